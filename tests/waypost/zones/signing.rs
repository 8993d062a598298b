use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;

use wire::{Rtype, Section};

use super::world::*;
use crate::support::wait_until;

const SIGNED: &str = "file = 'example.zone'\nsign = true\n";

#[test]
fn every_kind_of_answer_validates_through_a_failover_and_an_emptying() {
    for sign in ["true", "{ algorithm = 'ed25519' }"] {
        let (server, www) = checked_service("www", "server.spare = { address = '127.0.0.2', tier = 2 }");
        let (other, empty) = checked_service("*.any", "all_down = 'empty'\nserver.six.address = '::1'");
        let more = "[service.'to.example.test']\nserver.a.cname = 'www.example.test'\n\
                    [service.'example.test'.server]\na.ns = 'ns.example.test'\n";
        let folder = folder(&format!("file = 'example.zone'\nsign = {sign}\n{www}{empty}{more}"), RECORDS);
        let node = folder.serve();
        let ask = |owner: &str, rtype| validated(node.dns, owner, rtype);
        for (owner, rtype, expected) in [
            ("static", Rtype::A, "NOERROR 192.0.2.7"),
            ("@", Rtype::MX, "NOERROR 5 static.example.test"),
            ("@", Rtype::NS, "NOERROR ns.example.test"),
            ("to", Rtype::A, "NOERROR 127.0.0.1"),
            ("a.b.hop", Rtype::A, "NOERROR 127.0.0.1"),
            ("a.any", Rtype::A, "NOERROR 127.0.0.1"),
            ("alias", Rtype::TXT, "NOERROR \"any\""),
            ("a.old", Rtype::TXT, "NOERROR \"any\""),
            ("a.wild", Rtype::A, "NOERROR"),
            ("www", Rtype::AAAA, "NOERROR"),
            ("below.empty", Rtype::A, "NOERROR"),
            ("open", Rtype::DS, "NOERROR"),
            ("a.real.wild", Rtype::TXT, "NXDOMAIN"),
            ("0", Rtype::A, "NXDOMAIN"),
            ("zzz.zzz", Rtype::A, "NXDOMAIN"),
        ] {
            assert_eq!(ask(owner, rtype), expected);
        }
        let referral = |owner| {
            Vec::from_iter(
                lookup(node.dns, owner, Rtype::A)
                    .sets(Section::Authority)
                    .iter()
                    .map(|it| (it.rtype, it.signatures.len())),
            )
        };
        assert_eq!(
            [referral("a.open"), referral("closed")],
            [Rtype::NSEC, Rtype::DS].map(|it| [(Rtype::NS, 0), (it, 1)])
        );

        let _spare = std::net::TcpListener::bind(("127.0.0.2", server.local_addr().unwrap().port())).unwrap();
        drop((server, other));
        wait_until("the spare answers", || answer(node.dns, "www", Rtype::A) == "NOERROR 127.0.0.2");
        assert_eq!(ask("www", Rtype::A), "NOERROR 127.0.0.2");
        wait_until("the wildcard is empty", || answer(node.dns, "a.any", Rtype::A) == "NOERROR");
        assert_eq!([ask("a.any", Rtype::A), ask("*.any", Rtype::AAAA)], ["NOERROR"; 2]);
        assert!(lookup(node.dns, "*.any", Rtype::A).sets(Section::Authority).iter().all(|set| set.ttl == 30));
        folder.run("drain a");
        assert_eq!([ask("to", Rtype::A), ask("to", Rtype::TXT)], ["NOERROR"; 2]);
    }
}

#[test]
fn a_steered_set_is_signed_once_and_too_many_different_ones_are_cut_to_one_address() {
    let servers = |count| (1..=count).map(|at| format!("server.s{at}.address = '192.0.2.{at}'\n")).collect::<String>();
    let plan = format!(
        "[service.'few.{APEX}']\nanswers = 2\n{}[service.'many.{APEX}']\nanswers = 8\n{}",
        servers(3),
        servers(200)
    );
    let folder = folder(&format!("{SIGNED}{plan}"), "");
    folder.write("waypost.toml", folder.read("waypost.toml").replace("threads = 2", "threads = 1"));
    let node = folder.serve();
    let set = |owner| lookup(node.dns, owner, Rtype::A).sets(Section::Answer)[0].clone();
    // Each ECDSA signature differs from any other.
    assert_eq!(BTreeSet::from_iter((0..200).map(|_| set("few").signatures)).len(), 3);
    assert_eq!(validated(node.dns, "many", Rtype::A).split(' ').count(), 1 + 8);
    let mut stream = crate::support::dns::connect(node.dns);
    let query = ask::Query::new(name("many").wire(), Rtype::A, Some(ask::Edns { udp_size: 1232, dnssec_ok: true }));
    wait_until("an answer is cut", || {
        (0..100).for_each(|_| frame(&mut stream, query.bytes()));
        (0..100).filter(|_| unframe(&mut stream)[7] == 2).count() > 0
    });
    validated(node.dns, "many", Rtype::A);
}

#[test]
fn keys_are_the_owners_alone_and_lost_ones_are_never_replaced() {
    let folder = folder(&format!("{SIGNED}[zone.'other.test']\nfile = 'example.zone'"), "");
    let node = folder.serve();
    let path = "data/keys/example.test.json";
    let ds = folder.run("ds example.test").stdout;
    let keys = folder.read(path);
    let first = serial(node.dns);
    let cds = lookup(node.dns, "@", Rtype::CDS).sets(Section::Answer)[0].data[0].clone();
    let digest = data_encoding::HEXUPPER.encode(&cds[4..]);
    assert_eq!(ds, format!("example.test. IN DS {} 13 2 {digest}\n", u16::from_be_bytes([cds[0], cds[1]])));
    assert_eq!(std::fs::metadata(folder.0.path().join(path)).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(folder.run("ds other.test").stderr.contains("does not sign zone `other.test`"));
    assert_eq!((folder.run("backup saved").code, folder.read("saved/keys/example.test.json")), (0, keys.clone()));
    drop(node);

    let newer = keys.replace("\"version\": 1", "\"version\": 2");
    for (content, cause) in
        [(None, "are missing"), (Some(&keys[..200]), "is damaged"), (Some(&*newer), "format version 2")]
    {
        std::fs::remove_file(folder.0.path().join(path)).unwrap();
        content.iter().for_each(|content| folder.write(path, content));
        let checked = folder.run("check");
        let node = folder.serve();
        assert!(checked.code == 2 && checked.stderr.contains(cause), "{}", checked.stderr);
        assert!(fault(&folder).contains(cause) && folder.run("status").stdout.contains("WITHHELD"));
        assert_eq!(
            [answer(node.dns, "ns", Rtype::A), answer(node.dns, "ns.other.test.", Rtype::A)],
            ["SERVFAIL", "NOERROR 127.0.0.1"]
        );
        assert_eq!(std::fs::read_to_string(folder.0.path().join(path)).ok().as_deref(), content);
        folder.write(path, &keys);
        wait_until("it is served again", || serial(node.dns) == first);
        assert_eq!(folder.run("ds").stdout, ds);
    }
}

#[test]
fn signatures_renew_themselves_and_the_zone_signing_key_rolls() {
    let sign = "sign = { validity = '8s', zsk_lifetime = '3s', propagation = '1s' }";
    let folder = folder(
        &format!("file = 'example.zone'\n{sign}\n[service.'www.{APEX}']\nttl = 1\nserver.a.address = '192.0.2.1'"),
        "",
    );
    folder.write("example.zone", zone_file(1, 1, ""));
    let mut node = folder.serve();
    for stages in ["active published", "retired active", "active"] {
        let line = match node.process.log.lines().find(|line| line.ends_with("published")) {
            Some(line) if stages.ends_with("published") => line.into(),
            _ => node.process.expect("its keys are now"),
        };
        let keys = line.split(", ").skip(1).filter_map(|key| key.rsplit(' ').next());
        assert_eq!(keys.collect::<Vec<_>>().join(" "), stages);
        assert_eq!(validated(node.dns, "www", Rtype::A), "NOERROR 192.0.2.1");
    }
    // With no more rolls, only renewal changes them.
    folder.write("waypost.toml", folder.read("waypost.toml").replace("'3s'", "'1d'"));
    node.reload();
    let first = net::Clock::SYSTEM.unix_seconds();
    let expiry = || status(&folder)["signatures_expire"].as_str().unwrap().to_owned();
    wait_until("the signatures are renewed", || expiry() > input::time_text(first + 8 + 2));
    assert_eq!(validated(node.dns, "www", Rtype::A), "NOERROR 192.0.2.1");
}

#[test]
fn a_signature_from_elsewhere_that_is_about_to_expire_is_a_fault() {
    let signature = |end: u64| {
        format!("@ RRSIG SOA 13 2 300 {end} {} 1 example.test. AAAA\n", net::Clock::SYSTEM.unix_seconds() - 20 * 86_400)
    };
    let folder = folder(
        "file = 'example.zone'\n[metrics]\nlisten = '127.0.0.1:0'",
        &signature(net::Clock::SYSTEM.unix_seconds() + 5 * 86_400),
    );
    let mut node = folder.serve();
    let end = net::Clock::SYSTEM.unix_seconds() + 86_400;
    assert_eq!((fault(&folder), &status(&folder)["features"][0]), (String::new(), &"signed elsewhere".into()));
    folder.write("example.zone", zone_file(300, 2, &signature(end)));
    node.reload();
    assert!(folder.run("status").stdout.contains("zone example.test: a signature expires at"));
    let metrics = node.metrics();
    assert!(metrics.contains(&format!("signature_expiry_seconds{{zone=\"example.test\"}} {end}\n")));
    assert!(metrics.contains("zone_fault{zone=\"example.test\"} 1"));
}
