//! Local records, block lists, and the zones that are local everywhere.

use crate::servers::zone;
use crate::world::{LEAF, World, compile, rules};

const RULES: &str = "@ SOA ns h 1 1 1 1 1\n@ NS ns\nads.test CNAME .\n*.ads.test CNAME .\nfine.ads.test CNAME rpz-passthru.\nempty.test CNAME *.
quiet.test CNAME rpz-drop.\ntcp.test CNAME rpz-tcp-only.\nwalled.test CNAME www.example.test.\nsink.test A 0.0.0.0\n32.1.0.0.9.rpz-ip CNAME .\n";

#[tokio::test(start_paused = true)]
async fn a_policy_zone_applies_to_each_name_of_a_chain() {
    for origin in ["", "$ORIGIN rpz.example.\n"] {
        let (rules, problems) = compile("block = 'rpz'", &[("rpz", &format!("{origin}$TTL 60\n{RULES}"))]);
        assert!(problems.warnings() == 1 && problems.to_string().contains("passed over"));
        let world = World::of(rules.unwrap());
        world.add(LEAF, "cloak.example.test CNAME x.ads.test");
        for (question, answer) in [
            ("ADS.test", "NXDOMAIN ede=15"),
            ("cloak.example.test", "NXDOMAIN x.ads.test. ede=15"),
            ("fine.ads.test", "NXDOMAIN"),
            ("empty.test", "ede=15"),
            ("quiet.test", "silence"),
            ("tcp.test", "tc"),
            ("tcp.test +tcp", "NXDOMAIN"),
            ("walled.test", "www.example.test. 9.0.0.1 ede=4"),
            ("sink.test AAAA", "ede=4"),
        ] {
            assert_eq!(world.ask(question).await, answer, "{question}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_class_has_its_own_records_and_blocks_before_everyones() {
    let config = "records = ['printer.lan A 10.0.0.9', '*.dev.lan 60 CNAME printer.lan']\nblock = 'hosts'\ntrusted_forwarders = '23.0.0.1'
        [resolver.class.kids]\nblock = 'names'\nrecords = 'printer.lan A 10.0.0.8'\n[class.kids]\nnetworks = '20.1.0.0/16'";
    let world = World::of(rules(
        config,
        &[("names", "# games\nexample.test\n"), ("hosts", "127.0.0.1 localhost\n0.0.0.0 bad.test worse.test\n")],
    ));
    for (question, answer) in [
        ("a.dev.lan", "printer.lan. 10.0.0.9"),
        ("a.dev.lan @20.1.0.1", "printer.lan. 10.0.0.8"),
        ("www.example.test", "9.0.0.1"),
        ("www.example.test 20.1.2.0/24", "NXDOMAIN 20.1.2.0/24/16 ede=15"),
        ("www.example.test @20.1.0.1 0.0.0.0/0", "NXDOMAIN 0.0.0.0/0/0 ede=15"),
        ("worse.test @20.1.0.1", "NXDOMAIN ede=15"),
        ("localhost", "127.0.0.1"),
    ] {
        assert_eq!(world.ask(question).await, answer, "{question}");
    }
}

#[tokio::test(start_paused = true)]
async fn private_reverse_zones_stay_here_unless_they_are_sent_somewhere() {
    let world = World::with("[resolver.zone.'1.10.in-addr.arpa']\nstub = '1.0.0.4'");
    world.serve("1.0.0.4", zone("1.10.in-addr.arpa", "3.2.1.10.in-addr.arpa PTR Host.lan"));
    for (name, answer) in [
        ("1.0.0.10.in-addr.arpa", "NXDOMAIN"),
        ("31.172.in-addr.arpa", ""),
        ("1.d.f.ip6.arpa", "NXDOMAIN"),
        ("1.0.0.127.in-addr.arpa", "localhost."),
    ] {
        assert_eq!(world.ask(&format!("{name} PTR")).await, answer);
    }
    assert_eq!(world.sent(), [""; 0]);
    assert_eq!(world.ask("3.2.1.10.in-addr.arpa PTR").await, "Host.lan.");
}

#[test]
fn each_slip_is_named_at_its_line() {
    for (config, told) in [
        ("records = 'a.lan A 10.0.0'", "config:5: A record"),
        ("records = ['a.lan A 10.0.0.1', 'a.lan CNAME b.lan']", "`a.lan` has a CNAME beside other records"),
        ("block = 'absent'", "config:5: cannot read `absent`"),
        ("forward = 'dns.example'", "it must be an IP address"),
        ("forward = '127.0.0.1:5301'", "another server than this resolver itself"),
        ("unclassed = 'network'", "no `geo` database gives AS numbers"),
        ("probers = '99.0.0.1'", "is not served; add it to `allow`"),
        ("[resolver.class.kid]\n[class.kids]\nnetworks = '20.0.0.0/8'", "did you mean `kids`?"),
        ("[resolver.zone.corp.example]\nstub = '10.0.0.1'", "quote the name"),
        ("trust_anchor = 'hints'", "has no DS or DNSKEY record"),
    ] {
        let problems = compile(config, &[]).1.to_string();
        assert!(problems.contains(told), "{problems}");
    }
}
