//! Records of a zone that cannot be served beside what the plan adds. None goes without a warning.

use super::world::*;

const DIGEST: &str =
    "@ ZONEMD 1 1 1 000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000\n";

#[test]
fn each_type_that_signing_drops_from_a_file_is_warned_of() {
    for (record, rtype) in [
        ("@ DNSKEY 257 3 13 AAAA\n@ DNSKEY 256 3 13 AAAA\n", "DNSKEY"),
        ("child DNSKEY 257 3 13 AAAA\n", "DNSKEY"),
        ("@ CDS 0 0 0 00\n", "CDS"),
        ("@ CDNSKEY 0 3 0 AA==\n", "CDNSKEY"),
        ("@ NSEC3PARAM 1 0 0 -\n", "NSEC3PARAM"),
        ("ns NSEC @ A NSEC\n", "NSEC"),
        ("ns RRSIG A 13 3 300 20300101000000 20200101000000 1 example.test. AAAA\n", "RRSIG"),
        (DIGEST, "ZONEMD"),
    ] {
        let signed = folder("file = 'example.zone'\nsign = true", record).run("check");
        let warning = format!("has `sign`, so its {rtype} records are not served");
        assert!(signed.code == 0 && signed.stderr.matches(&warning).count() == 1, "{record}{}", signed.stderr);
        assert!(!folder("file = 'example.zone'", record).run("check").stderr.contains("not served"));
    }
}

#[test]
fn a_digest_that_updates_would_make_untrue_is_warned_of() {
    let checked = folder("file = 'example.zone'\nupdate = 'one'", DIGEST).run("check");
    assert!(checked.code == 0 && checked.stderr.contains("the ZONEMD record of zone"), "{}", checked.stderr);
}

#[test]
fn keys_that_signing_drops_from_a_primarys_zone_are_warned_of() {
    let primary = folder("file = 'example.zone'\ntransfer_to = '127.0.0.0/8'", "@ DNSKEY 257 3 13 AAAA\n");
    let theirs = primary.serve();
    let secondary = folder(&format!("primary = '{}'\nsign = true", theirs.dns), "");
    let mut process = crate::support::node::Process::start(secondary.command("serve"));
    process.expect("its primary's DNSKEY records are not served");
}
