//! Zone files: what they mean, and what is said of faulty ones.

use std::path::Path;

use hickory_proto::op::Message;
use input::{MemoryFiles, Place, Problems};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use wire::{Header, Name, Query, Reply, Rtype};
use zone::{Catalog, RecordSet, Services, Source};

const HEAD: &str = "@ 60 SOA ns hostmaster 1 2h 30m 2w 5m\n@ NS ns.example.net.\n";

struct NoServices;

impl Services for NoServices {
    fn records(&mut self, _: u32, _: Rtype) -> Option<RecordSet<'_>> {
        None
    }
}

/// The body starts at line 3.
fn load(body: &str, files: MemoryFiles) -> (Catalog, String) {
    let origin = Name::parse("test").unwrap();
    let named_at = Place::whole(Path::new("config"));
    let mut problems = Problems::default();
    let source = Source {
        origin: &origin,
        path: Path::new("zones/z"),
        named_at: &named_at,
        services: &[],
        forward: None,
        is_signed_here: false,
    };
    let zone =
        zone::load(&source, &files.with("zones/z", format!("{HEAD}{body}")), &mut problems).map(|loaded| loaded.zone);
    assert_eq!(zone.is_none(), problems.errors() > 0);
    (Catalog::new(zone.into_iter().map(Into::into).collect()), problems.to_string())
}

fn reply(catalog: &Catalog, name: &str, rtype: Rtype) -> Vec<u8> {
    let name = Name::parse(name).unwrap();
    let mut out = vec![0; wire::MAX_TCP_LEN];
    let query = Query {
        header: Header { id: 0, flags: 0 },
        name: name.wire(),
        rtype,
        class: 1,
        edns: None,
        fault: None,
        options: &[],
        has_tsig: false,
    };
    let mut reply = Reply::new(&query, b"", &mut out);
    let rcode = catalog.answer(name.wire(), rtype, &mut reply, &mut NoServices, &mut Default::default());
    let len = reply.finish(rcode, 0);
    out[..len].to_vec()
}

fn answers(catalog: &Catalog, name: &str, rtype: Rtype) -> Vec<String> {
    let message = Message::from_vec(&reply(catalog, name, rtype)).unwrap();
    message.answers.iter().map(|record| format!("{} {}", record.ttl, record.data)).collect()
}

fn loaded(body: &str) -> Catalog {
    let (catalog, problems) = load(body, MemoryFiles::default());
    assert_eq!(problems, "");
    catalog
}

#[test]
fn a_txt_record_over_several_lines_keeps_its_strings_in_order() {
    let catalog =
        loaded("k._domainkey IN TXT ( \"v=DKIM1; k=rsa; \" ; a comment\n\t\"p=(MIIB\\\"\"\n \"\" bare\\032\\255 )\n");
    assert!(
        reply(&catalog, "k._domainkey.test", Rtype::TXT)
            .ends_with(b"\x10v=DKIM1; k=rsa; \x08p=(MIIB\"\x00\x06bare \xff")
    );
}

#[test]
fn a_ttl_comes_from_the_record_then_the_directive_then_the_last_one_stated() {
    let catalog = loaded("a A 10.0.0.1\nb IN 1h30M A 10.0.0.1\nc A 10.0.0.1\n$TTL 1w\nd 5 IN A 10.0.0.1\ne A 10.0.0.1");
    let ttls = ["a", "b", "c", "d", "e"]
        .map(|host| answers(&catalog, &format!("{host}.test"), Rtype::A)[0].replace(" 10.0.0.1", ""));
    assert_eq!(ttls, ["60", "5400", "5400", "5", "604800"]);
}

#[test]
fn an_include_has_its_own_origin_and_leaves_the_owner_alone() {
    let files = MemoryFiles::default()
        .with("zones/my part", "a A 10.0.0.2\n$ORIGIN deep\n$INCLUDE keys")
        .with("keys", "@ A 10.0.0.3");
    let (catalog, problems) = load("a A 10.0.0.1\n$INCLUDE \"my part\" sub\n  A 10.0.0.4\nb A 10.0.0.5", files);
    assert_eq!(problems, "");
    assert_eq!(answers(&catalog, "a.test", Rtype::A), ["60 10.0.0.1", "60 10.0.0.4"]);
    for (name, expected) in [("a.sub.test", "60 10.0.0.2"), ("deep.sub.test", "60 10.0.0.3"), ("b.test", "60 10.0.0.5")]
    {
        assert_eq!(answers(&catalog, name, Rtype::A), [expected]);
    }
}

#[test]
fn a_file_that_includes_itself_many_times_is_refused_at_once() {
    let (_, problems) = load("$INCLUDE loop", MemoryFiles::default().with("zones/loop", "$INCLUDE loop\n".repeat(9)));
    assert!(problems.contains("include itself"), "{problems}");
}

#[test]
fn generate_counts_pads_and_takes_quoted_data() {
    let catalog =
        loaded("$GENERATE 8-12/2 h${0,3,x} 9 A 10.0.0.${-8}\n$GENERATE 26-26 ${0,5,n} MX \"$ m$.example.net.\"");
    assert_eq!(answers(&catalog, "h00c.test", Rtype::A), ["9 10.0.0.4"]);
    assert_eq!(answers(&catalog, "h00b.test", Rtype::A), [""; 0]);
    assert_eq!(answers(&catalog, "a.1.0.test", Rtype::MX), ["9 26 m26.example.net."]);
}

#[test]
fn the_generic_form_joins_the_same_set_and_duplicates_go() {
    let catalog = loaded("a A 10.0.0.1\na CLASS1 TYPE1 \\# 4 0A00 0002\nA A \\# 4 0a000001\nb TYPE65280 \\# 2 beef");
    assert_eq!(answers(&catalog, "a.test", Rtype::A), ["60 10.0.0.1", "60 10.0.0.2"]);
    assert!(reply(&catalog, "b.test", Rtype(65280)).ends_with(b"\x00\x02\xbe\xef"));
}

#[test]
fn service_parameters_are_sorted_and_unescaped_twice() {
    let catalog = loaded(r#"a SVCB 1 . port=53 alpn="f\\\\oo\\,bar,h2" mandatory=port key667="\210""#);
    let expected = b"\x00\x01\x00\0\0\0\x02\0\x03\0\x01\0\x0c\x08f\\oo,bar\x02h2\0\x03\0\x02\0\x35\x02\x9b\0\x01\xd2";
    assert!(reply(&catalog, "a.test", Rtype::SVCB).ends_with(expected));
}

#[test]
fn reading_goes_on_after_an_error() {
    let (_, problems) = load("a A 10.0.0.256\nb CNAEM a\nc TXT \"open\nd MX mail\n", MemoryFiles::default());
    let expected = "zones/z:3: A record: the address is `10.0.0.256`; it must be an IPv4 address such as 192.0.2.1
zones/z:4: `CNAEM` is not a record type; did you mean `CNAME`?
zones/z:5: a quote is not closed on its line; close it, and put long text in ( \"several\" \"parts\" )
zones/z:6: MX record: the preference is `mail`; it must be a number from 0 to 65535\n";
    assert_eq!(problems, expected);
}

#[test]
fn each_fault_gives_one_problem_that_names_it() {
    let long = format!("a TXT {}", "x".repeat(256));
    let many = format!("$GENERATE 1-300 a TXT ${}", "x".repeat(250));
    for (body, expected) in [
        (
            "a CNAME b\na TXT x",
            "z:3: the CNAME record of `a.test` must stand alone, but the name also has TXT at zones/z:4",
        ),
        ("a CNAME b\na CNAME c", "z:4: the CNAME record of `a.test` comes after another"),
        ("a DNAME b\nx.y.a A 10.0.0.1", "z:4: the A record of `x.y.a.test` lies below a DNAME"),
        ("a SOA ns h 1 1 1 1 1", "is not at the zone's apex"),
        ("a.other. A 10.0.0.1\n  AAAA ::1", "`a.other` is outside zone `test`"),
        ("a TXT ( x\nb A 10.0.0.1", "z:3: a `(` is never closed"),
        ("a A 10.0.0.1 # web", "comments start with `;`"),
        (" www A 10.0.0.1", "it must start its line"),
        ("a CH TXT x", "class `CH` is not served"),
        ("a NS \\# 2 c00c", "not valid data of this type"),
        ("a OPT \\# 0", "exists only in messages"),
        ("a HTTPS 1 . alpm=h2", "did you mean `alpn`?"),
        ("a HTTPS 1 . mandatory=port", "names a parameter that is not given"),
        ("a LOC 90 1 N 0 E 0m", "the latitude is `1`"),
        ("$ORIGN a", "did you mean `$ORIGIN`?"),
        ("$INCLUDE absent", "z:3: cannot read `zones/absent`"),
        ("$GENERATE 0-4000000000 a$ A 10.0.0.1", "more than 1048576 steps"),
        ("$GENERATE 250-999 a$ A 10.0.0.$", "the address is `10.0.0.256`"),
        (&long, "has 256 bytes; split it"),
        (&many, "bytes that a reply can carry"),
        ("sub NS ns.sub", "warning: name server `ns.sub.test` has no glue"),
        ("a CNAME www.test", "warning: this names `www.test.test`"),
        ("a 5 A 10.0.0.1\na 9 A 10.0.0.2", "warning: the A record of `a.test` has TTL 9, but an earlier one has 5"),
        ("@ MX 10 10.0.0.1", "warning: mail host `10.0.0.1.test` does not exist"),
        ("$ORIGIN eu.@Z\na A 10.0.0.1", "warning: `eu.@Z` is read as it is"),
        ("a CNAME b.@F", "warning: `b.@F` is read as it is"),
        ("a 300/30 DYNA geoip!www", "DYNA and DYNC are gdnsd's"),
        ("a 86400 AWS ALIAS A b.example. Z1 false", "this alias is Route 53's"),
        ("a A 10.0.0.1 ; AWS routing=\"FAILOVER\"", "warning: a Route 53 routing policy"),
        ("#old A 10.0.0.1", "warning: `#old` is read as a name"),
        ("a DS 1 8 2 0123", "warning: this DS digest should have 32 bytes"),
        ("a\u{a0}b A 10.0.0.1", "is not a valid international name"),
    ] {
        let (_, problems) = load(body, MemoryFiles::default());
        assert!(problems.contains(expected) && problems.lines().count() == 1, "{body}\n{problems}");
    }
}

fn word() -> impl Strategy<Value = String> {
    let known = [
        "\\#", "0", "1", "2", "3", "00", "255", "65536", "-", ".", "@", "N", "E", "1.5m", "10.0.0.1", "::1", "AA==",
        "A", "alpn=", "key1",
    ];
    prop_oneof![4 => prop::sample::select(known.to_vec()).prop_map(String::from), 1 => "[a0é\\\\\"().;$={},:/!-]{1,6}"]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_record_is_refused_or_answered(
        start in prop::sample::select(vec!["a", "a", "a", "$GENERATE 1-2 a"]),
        (mnemonic, rtype) in prop::sample::select(Rtype::NAMED),
        words in prop::collection::vec(word(), 0..7),
    ) {
        let (catalog, problems) = load(&format!("{start} {mnemonic} {}", words.join(" ")), MemoryFiles::default());
        if catalog.zones().is_empty() {
            prop_assert!(problems.contains("zones/z:3: "), "{}", problems);
        } else {
            let reply = reply(&catalog, "a.test", rtype);
            prop_assert!(reply[7] > 0 || rtype == Rtype::NS && reply[9] > 0 || rtype == Rtype::NSEC3 || rtype == Rtype::RRSIG);
        }
    }
}
