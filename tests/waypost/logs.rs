//! Query logs. The fixtures were written by BIND 9.18, Unbound 1.17 and dnsmasq 2.90, each asked the same ten questions.

use serde_json::{Value, json};

use crate::support::node::Folder;

fn report(log: &str) -> Value {
    let folder = Folder::with("");
    folder
        .write("log", std::fs::read(format!("{}/tests/fixtures/logs/{log}.log", env!("CARGO_MANIFEST_DIR"))).unwrap());
    folder.json("report log")
}

#[test]
fn every_daemons_log_gives_the_same_lookups() {
    for log in ["bind", "bind-iso", "unbound", "unbound-tagged", "dnsmasq", "dnsmasq-extra"] {
        let report = report(log);
        assert_eq!(report["types"], json!({"A": 5, "AAAA": 1, "MX": 1, "PTR": 1, "SOA": 1, "TYPE65280": 1}), "{log}");
        assert_eq!(report["names"][0], json!({"name": "www.example.test", "lookups": 3, "clients": 1}), "{log}");
        assert_eq!(
            (&report["responses"], &report["undecodable"]),
            (&json!(if log.starts_with("bind") { 0 } else { 10 }), &json!(0)),
            "{log}"
        );
        assert!(report["first"].as_str().unwrap().contains("-12-2"), "{log}");
    }
    assert_eq!(report("bind-iso")["first"], "2026-12-21T10:18:33.195000Z");
}

#[test]
fn dnsmasqs_replies_find_their_queries_with_or_without_serial_numbers() {
    for log in ["dnsmasq", "dnsmasq-extra"] {
        let report = report(log);
        assert_eq!(report["rcodes"], json!({"NOERROR": 7, "NXDOMAIN": 2, "REFUSED": 1}), "{log}");
        assert_eq!(report["blocklists"], json!([{"zone": "bl.example.test", "listed": 1, "unlisted": 0}]), "{log}");
    }
}

#[test]
fn a_bad_row_is_named_and_counted_and_the_rest_are_read() {
    let folder = Folder::with("");
    folder.write("t.csv", "Time,Client,QName,Count\n01/02/2026 10:00,10.0.0.1,a.com,1\n1800000000,10.0.0.1,b.com,7\n");
    assert!(
        folder.run("report t.csv").stderr.contains("t.csv:2: the time is `01/02/2026 10:00`; it must be year first")
    );
    let report = folder.json("report t.csv");
    assert_eq!((&report["lookups"], &report["undecodable"]), (&json!(7), &json!(1)));
}

#[test]
fn dnsmasqs_replies_without_serial_numbers_go_to_the_right_query() {
    let log = "00:00 query[A] slow.com from 10.0.0.1\n30:00 query[A] slow.com from 10.0.0.2\n30:00 reply slow.com is 192.0.2.1
        30:00 query[PTR] 2.0.0.10.in-addr.arpa from 10.0.0.2\n30:00 DHCP 10.0.0.2 is foo.lan
        30:00 query[A] nx.com from 10.0.0.2\n30:00 query[AAAA] nx.com from 10.0.0.2\n30:00 reply nx.com is NXDOMAIN\n30:00 reply nx.com is NXDOMAIN
        30:00 query[A] a.com from 10.0.0.2\n30:00 query[HTTPS] a.com from 10.0.0.2\n30:00 reply a.com is <CNAME>\n30:00 reply b.com is NODATA
        30:00 reply a.com is <CNAME>\n30:00 reply b.com is 192.0.2.2\n30:00 query[A] ad.com from 10.0.0.2\n30:00 gravity blocked ad.com is 0.0.0.0";
    let folder = Folder::with("");
    let line = |line: &str| format!("<30>Dec 21 10:{}\n", line.trim().replacen(' ', " dnsmasq[1]: ", 1));
    folder.write("log", log.lines().map(line).collect::<String>());
    let dump = folder.run("dump log").stdout;
    let replies: Vec<&str> =
        dump.lines().filter_map(|line| line.split_once("> 10.0.0.2 - - reply ")).map(|(_, reply)| reply).collect();
    let expected = [
        "slow.com A NOERROR 192.0.2.1",
        "2.0.0.10.in-addr.arpa PTR NOERROR",
        "nx.com A NXDOMAIN",
        "nx.com AAAA NXDOMAIN",
        "a.com HTTPS NOERROR",
        "a.com A NOERROR 192.0.2.2",
        "ad.com A NOERROR 0.0.0.0",
    ];
    assert_eq!(replies, expected, "{dump}");
}
