//! Kinds, trees, bytes by name and the rest of `report`.

use serde_json::{Value, json};

use crate::support::pcap::*;

fn sum(list: &Value, field: &str) -> u64 {
    list.as_array().unwrap().iter().map(|row| row[field].as_u64().unwrap()).sum()
}

#[test]
fn each_lookup_gets_its_reason() {
    let nibbles = "0.".repeat(32) + "bl.example.org A 127.0.0.2";
    for (line, expected) in [
        ("2.0.0.127.bl.example.org A 127.0.0.2", "blocklist"),
        (&nibbles, "blocklist"),
        ("spam.com.dbl.example.org A 127.0.1.2", "blocklist"),
        ("1.0.0.127.dnsbugtest.1.0.0.127.in-addr.arpa PTR NXDOMAIN", "dnsbugtest"),
        ("192.0.2.1 A NXDOMAIN", "a_for_a"),
        ("1.0.16.172.in-addr.arpa PTR NXDOMAIN", "private_ptr"),
        ("wpad.lan A NXDOMAIN", "unknown_tld"),
        ("workgroup A -", "unknown_tld"),
        ("www.example.com.corp.example.org A NXDOMAIN", "nested_tld"),
        ("www.bbc.co.uk.example.org A NXDOMAIN", "nested_tld"),
        ("10.mx.example.com A 127.0.0.1", ""),
        ("cdn.ads.tracker.com A 127.0.0.2", ""),
        ("ad.example.net.edge.example.com A 0.0.0.0", ""),
        ("127.0.0.5.nip.io A 127.0.0.5", ""),
        ("api.dev.example.org A NXDOMAIN", ""),
        ("absent.example.com.au A NXDOMAIN", ""),
        ("www.example.com.edge.example.net A 192.0.2.1", ""),
        ("printer.lan A 10.0.0.9", ""),
        ("printer.lan AAAA NODATA", ""),
        ("1.0.32.172.in-addr.arpa PTR NXDOMAIN", ""),
        ("absent.co.za A NXDOMAIN", ""),
        ("absent.xn--p1ai A NXDOMAIN", ""),
        (". NS -", ""),
    ] {
        assert_eq!(column(&Pcap::new(RAW).lookups(&[line]).report("")["causes"], "reason"), expected, "{line}");
    }
}

#[test]
fn a_list_claims_its_earlier_misses_even_past_the_memory_bound_and_can_be_saved() {
    let mut pcap = Pcap::new(RAW);
    (0..2000).for_each(|n| _ = pcap.lookups(&[&format!("{}.{}.0.10.bl.example.org A NXDOMAIN", n % 250, n / 250)]));
    let misses = pcap.bytes.clone();
    let folder =
        pcap.lookups(&["spam.com.dbl.example.org A NXDOMAIN", "2.0.0.127.bl.example.org A 127.0.0.2"]).folder();
    for memory in ["256MiB", "1MiB"] {
        let report = folder.json(&format!("report in --memory {memory} --save-blocklists lists"));
        assert_eq!(report["blocklists"], json!([{"zone": "bl.example.org", "listed": 1, "unlisted": 2000}]));
    }
    assert_eq!(folder.read("lists"), "# waypost blocklists, version 1\nbl.example.org\n");
    folder.write("misses", misses);
    assert_eq!(folder.json("report misses --blocklists lists")["kinds"]["overloaded"], 2000);

    folder.write("lists", "# waypost blocklists, version 2\n");
    assert!(folder.run("report in --save-blocklists lists").stderr.contains("format version 2"));
    assert_eq!(folder.read("lists"), "# waypost blocklists, version 2\n");
}

#[test]
fn a_sinkhole_is_no_list_whichever_of_its_names_comes_first() {
    let mut lines = ["ads.com.edge.net A 127.0.0.2", "tracker.net A 127.0.0.2"];
    for _ in 0..2 {
        assert_eq!(Pcap::new(RAW).lookups(&lines).report("")["kinds"]["overloaded"], 0);
        lines.reverse();
    }
}

#[test]
fn the_domain_tree_compresses_chains_and_counts_distinct_clients() {
    let mut pcap = Pcap::new(RAW);
    pcap.lookups(&["a.b.c.example.com A -", "a.b.c.example.com A -", "example.com A -", "x.org A -"]).lookup_by(
        "10.0.0.2",
        RESOLVER,
        "a.b.c.example.com A -",
    );
    let report = pcap.report("--threshold 10");
    let tree = ["name", "exact", "subtree"].map(|field| column(&report["domain_tree"], field));
    assert_eq!(tree, [". example.com a.b.c.example.com x.org", "0 1 3 1", "5 4 3 1"]);
    assert_eq!([column(&report["names"], "clients"), column(&report["clients"], "names")], ["2 1 1", "3 1"]);
    assert_eq!(column(&pcap.report("--threshold 90")["address_tree"], "name"), "0.0.0.0/0 10.0.0.0/30");
}

#[test]
fn ever_changing_clients_fold_with_right_totals_and_alike_on_one_thread_or_two() {
    let mut pcap = Pcap::new(RAW);
    for n in 0..20_000 {
        pcap.lookup_by(&format!("2001:db8:0:{}::{n:x}", n % 4), "2001:db8::53", &format!("h{n}.example.com A -"));
        pcap.micros += 20_000_000;
    }
    let report = pcap.report("--memory 1MiB --threads 1");
    assert_eq!(report, pcap.report("--memory 1MiB --threads 2"));
    assert!(
        report["exact"] == false && report["distinct_clients"].as_u64() < Some(1000),
        "{}",
        report["distinct_clients"]
    );
    assert_eq!(
        [
            sum(&report["domain_tree"], "own"),
            sum(&report["address_tree"], "own"),
            sum(&report["active_clients"], "clients")
        ],
        [20_000; 3]
    );
    assert!(column(&report["address_tree"], "name").contains("2001:db8:0:3::/64"));
}

#[test]
fn bytes_go_to_the_name_that_each_client_asked_and_every_byte_to_one_place() {
    let mut pcap = Pcap::new(RAW);
    let server = "192.0.2.7";
    let data = |from, to, len: usize| udp(from, 4000, to, 443, &vec![0; len - 28]);
    pcap.lookups(&["video.example.com A 192.0.2.7"]).lookup_by("10.0.0.2", "10.0.0.54", "mail.example.com A 192.0.2.7");
    let dns = pcap.bytes.len() - 24 - 4 * 16;
    pcap.frame(&data(CLIENT, server, 100)).frame(&data(server, CLIENT, 900)).frame(&data("10.0.0.2", server, 300));
    pcap.frame(&data("10.0.0.3", server, 200)).frame(&data(CLIENT, "192.0.2.8", 50));
    pcap.micros += 61_000_000;
    let bytes = &pcap.frame(&data(CLIENT, server, 70)).report("")["bytes"];
    assert_eq!(
        [column(&bytes["by_name"], "name"), column(&bytes["by_name"], "bytes")],
        ["video.example.com mail.example.com example.com", "1070 300 200"]
    );
    assert_eq!((&bytes["unnamed"], &bytes["dns"]), (&json!(50), &json!(dns)));
    assert_eq!(bytes["stale_by_client"], json!([{"address": CLIENT, "bytes": 70}]));
    assert_eq!(
        pcap.report("--resolver 10.0.0.53")["bytes"]["by_name"],
        json!([{"name": "video.example.com", "bytes": 1570}])
    );
    let names_at = |time| column(&pcap.report(&format!("--names-of {server} --at {time}"))["address_names"], "name");
    assert_eq!(
        [names_at("2027-01-15T08:00:30Z"), names_at("2027-01-15T08:02:00Z")],
        ["video.example.com mail.example.com", ""]
    );

    let folder = pcap.folder();
    folder.write("flows", "ts,te,sa,da,sp,dp,pr,ibyt,obyt\n2027-01-15T08:00:00Z,,10.0.0.2,192.0.2.7,4000,443,TCP,9000,1\nSummary\nflows,bytes\n1,9001\n");
    assert_eq!(
        folder.json("report flows in")["bytes"]["by_name"][0],
        json!({"name": "mail.example.com", "bytes": 9301})
    );
}

#[test]
fn times_unanswered_queries_conflicts_and_services_are_reported() {
    let mut pcap = Pcap::new(RAW);
    pcap.lookups(&["a.com A 192.0.2.1", "b.com A 192.0.2.1 192.0.2.2", "lost.com A -"]);
    pcap.lookup_by(CLIENT, "10.0.0.54", "a.com A 192.0.2.9").lookup_by(
        CLIENT,
        "10.0.0.54",
        "b.com A 192.0.2.2 192.0.2.1",
    );
    let report = pcap.frame(&udp(CLIENT, 5353, "224.0.0.251", 5353, &query(0, "_ipp._tcp.local", "PTR"))).report("");
    let lists = [
        column(&report["unanswered"]["names"], "name"),
        column(&report["conflicts"], "name"),
        column(&report["services"], "service"),
    ];
    assert_eq!(lists, ["lost.com", "a.com", "_ipp._tcp.local"]);
    assert_eq!((&report["queries"], &report["response_times"]["median_ms"]), (&json!(5), &json!(1.0)));
}

#[test]
fn filters_narrow_the_lookups_and_anonymising_hides_every_address() {
    let mut pcap = Pcap::new(RAW);
    pcap.lookups(&["a.com A 192.0.2.1", "b.org MX NXDOMAIN"]).lookup_by(
        "10.1.0.1",
        RESOLVER,
        "9.0.0.10.in-addr.arpa PTR NXDOMAIN",
    );
    for (flags, expected) in [
        ("--domain com,org", 2),
        ("--type mx", 1),
        ("--rcode nxdomain", 2),
        ("--kind unwanted", 1),
        ("--network 10.1.0.0/16", 1),
        ("--from 2027-01-15T08:00:00.003Z", 2),
        ("--to 2027-01-14", 0),
        ("--to 2027-01-15T00:00:00Z", 0),
    ] {
        assert_eq!(pcap.report(flags)["lookups"], expected, "{flags}");
    }
    for command in ["report in --anonymise --format json", "dump in --anonymise", "top in -a -l 9"] {
        let text = pcap.folder().run(command).stdout;
        assert!(
            text.contains("in-addr.arpa")
                && ["10.0.0.", "192.0.2.1", "9.0.0.10"].iter().all(|address| !text.contains(address)),
            "{text}"
        );
    }
}
