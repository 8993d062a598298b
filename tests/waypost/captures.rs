//! Public captures, against tshark's counts, their own twins, and dnstop.

use std::collections::BTreeSet;
use std::process::Command;

use crate::support::corpus;
use crate::support::node::BINARY;
use crate::support::peer::output;

fn waypost(arguments: &str, file: &str) -> Vec<String> {
    output(Command::new(BINARY).args(arguments.split(' ')).arg(corpus(&format!("captures/{file}"))))
}

fn counts(file: &str) -> [u64; 3] {
    let report: serde_json::Value =
        serde_json::from_str(&waypost("report --format json --port 8053", file).concat()).unwrap();
    ["queries", "responses", "undecodable"].map(|field| report[field].as_u64().unwrap())
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn counts_equal_tsharks() {
    let index = std::fs::read_to_string(corpus("captures/INDEX.tsv")).unwrap();
    let mut wrong = Vec::new();
    for row in
        index.lines().skip(1).map(|line| line.split('\t').collect::<Vec<_>>()).filter(|row| !row[0].ends_with(".text"))
    {
        let [queries, responses, undecodable] = counts(row[0]);
        let expected = match row[0] {
            // tshark reads no query after the gap, though it shows 39 segments that each hold a whole one.
            "dnscap/dnso1tcp-bighole.pcap" => Some((39, 38)),
            _ => row[1].parse().ok().zip(row[2].parse().ok()),
        };
        if expected.map_or(queries + responses == 0, |expected| expected != (queries, responses)) {
            wrong.push(format!("{}: {queries} and {responses} ({undecodable} undecodable), not {expected:?}", row[0]));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn a_c_dns_file_gives_the_rows_of_its_pcap_twin() {
    let [pcap, cdns] = ["pcap", "cbor"]
        .map(|kind| BTreeSet::from_iter(waypost("dump --format csv", &format!("compactor/gold.{kind}.xz"))));
    assert_eq!(pcap.symmetric_difference(&cdns).take(4).collect::<Vec<_>>(), [""; 0]);
    assert_eq!(pcap.len(), 1999);
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn dnstap_gives_what_bind_decodes_of_it() {
    let decoded = std::fs::read_to_string(corpus("captures/bind9/dnstap.text")).unwrap();
    let theirs = decoded
        .lines()
        .map(|line| line.split(' ').collect::<Vec<_>>())
        .map(|words| format!("{} {}", words[2].ends_with('R'), words[6].to_lowercase()));
    let ours = waypost("dump --format csv", "bind9/dnstap.saved");
    let ours = ours[1..]
        .iter()
        .map(|line| line.split(',').collect::<Vec<_>>())
        .map(|cells| format!("{} {}", cells[7], cells[5]));
    assert_eq!(ours.collect::<Vec<_>>(), theirs.collect::<Vec<_>>());
}

#[test]
#[ignore = "needs dnstop, libpcap and WAYPOST_CORPUS"]
fn tables_equal_dnstops_on_udp_captures() {
    // Rows of equal count come in another order, and so with other running sums. A table that is cut at 50 rows may then
    // end in other ones too.
    let tables = |lines: Vec<String>| {
        let tables = lines.split(|line| line.ends_with("cum%")).filter(|table| table.len() > 1).map(|table| {
            let rows: Vec<&str> = table[1..]
                .iter()
                .take_while(|line| !line.starts_with("=="))
                .map(|line| line.rsplit_once(' ').unwrap().0)
                .collect();
            let last_count = rows.get(49).map(|row| row.rsplit(' ').nth(1));
            rows.iter()
                .filter(|row| Some(row.rsplit(' ').nth(1)) != last_count)
                .map(|row| row.to_string())
                .collect::<BTreeSet<_>>()
        });
        tables.filter(|rows| !rows.is_empty()).collect::<Vec<_>>()
    };
    for file in [
        "dnscap/dns.pcap",
        "dnscap/dns6.pcap",
        "dnscap/edns.pcap",
        "dnscollector/dnsdump_udp.pcap",
        "pcapplusplus/example2.pcap",
    ] {
        for flags in
            ["-l 3", "-R -l 2", "-Q -R -l 4", "-Q -R -X -n com", "-4 -i 172.17.0.10", "-b ip6", "-f rfc1918-ptr"]
        {
            let theirs = output(Command::new("dnstop").args(flags.split(' ')).arg(corpus(&format!("captures/{file}"))));
            assert_eq!(tables(waypost(&format!("top {flags}"), file)), tables(theirs), "{file} {flags}");
        }
    }
}
