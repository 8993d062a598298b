//! `rank`: the score, its options, and the other results.

use serde_json::json;

use crate::support::corpus;
use crate::support::lookups::folder;
use crate::support::node::Folder;
use crate::support::pcap::{self, Pcap, RAW, RESOLVER};

pub const EXAMPLE: [&str; 6] = [
    "1 1-3 www.shop.com",
    "1 1 shop.com",
    "1 1 www.news.org",
    "1 4 www.news.org",
    "1 2 news.org",
    "1 1-2 img.news.org",
];

#[test]
fn the_worked_example_in_each_format() {
    let folder = folder(&EXAMPLE);
    assert_eq!(
        folder.run("rank in --format csv").stdout,
        "rank,domain,score,bin,magnitude,www,exact,other,hits\n\
         1,shop.com,0.588235,100,7.924813,0.750000,0.500000,0.000000,4\n\
         2,news.org,0.558824,1,7.924813,0.500000,0.500000,1.000000,5\n"
    );
    assert_eq!(folder.run("rank in --format tranco --top 1").stdout, "1,shop.com\n");
    let list = folder.json("rank in");
    assert_eq!(
        (&list["total"], &list["from"], &list["domains"][1]["other"]),
        (&json!(2), &json!("2026-12-01"), &json!(1.0))
    );
    assert!(folder.run("rank in").stdout.contains("   1  shop.com  0.588235  100"));
    let page = folder.run("rank in --format html").stdout;
    assert!(
        ["news.org</td>", "bin 100: 1 domains", "4 to 7 hits: 20% other"].iter().all(|part| page.contains(part)),
        "{page}"
    );
}

#[test]
fn each_lookup_goes_to_its_registrable_domain_and_one_counter() {
    for (line, row) in [
        ("shop.at NS NODATA", "shop.at 0.000000 1.000000 0.000000"),
        ("shop.co.nz A 10.9.0.1", "shop.co.nz 0.000000 1.000000 0.000000"),
        ("_.Shop.COM A -", "shop.com 0.000000 1.000000 0.000000"),
        ("www.com A 10.9.0.1", "www.com 0.000000 1.000000 0.000000"),
        ("old-WWW2.eu.shop.com A 10.9.0.1", "shop.com 1.000000 0.000000 0.000000"),
        ("_.www.shop.com A NODATA", "shop.com 0.000000 0.000000 1.000000"),
        ("me.github.io A 10.9.0.1", "github.io 0.000000 0.000000 1.000000"),
        ("www.shop.com A NXDOMAIN", ""),
        ("8.8.8.8.in-addr.arpa PTR NODATA", ""),
        ("_.co.nz A NODATA", ""),
        ("wpad.corp A -", ""),
        ("2.0.0.127.bl.example.org A 127.0.0.2", ""),
    ] {
        assert_eq!(Pcap::new(RAW).lookups(&[line]).folder().ranked("in", "domain www exact other"), row, "{line}");
    }
}

#[test]
fn shares_are_daily_means_ties_go_by_name_and_missing_days_are_named() {
    let folder = folder(&["1 1-2 www.b.com", "1 2 www.c.com", "1 1 www.a.com", "4 1 a.com", "4 2 c.com"]);
    assert_eq!(
        folder.ranked("in", "domain www exact"),
        "b.com 0.500000 0.000000; a.com 0.250000 0.250000; c.com 0.250000 0.250000"
    );
    assert!(folder.run("rank in --to 2026-12-05").stderr.contains("2026-12-02 to 2026-12-03, 2026-12-05"));
    assert_eq!(folder.json("rank in")["missing_days"], json!(["2026-12-02", "2026-12-03"]));
    assert_eq!(folder.ranked("in --from 2026-12-04 --to 2026-12-04", "domain bin"), "a.com 100; c.com 100");
    assert_eq!(folder.ranked("in --history www.b.com", "day rank hits"), "2026-12-01 1 2; 2026-12-04  ");
    assert!(folder.refused("in --from 2026-12-04T10:00:00Z").contains("whole days"));
}

#[test]
fn stray_lookups_around_a_day_are_pointed_out() {
    let warnings = folder(&["1 1 stray.com", "2 1-50 big.com", "3 1 stray.com"]).run("rank in").stderr;
    assert!(warnings.contains("as much as any day: 2026-12-01, 2026-12-03"), "{warnings}");
}

#[test]
fn sets_are_networks_unless_told_otherwise() {
    let folder = Folder::with("");
    let clients = ["10.0.0.1", "10.0.0.2", "2001:db8:1:1::1", "2001:db8:1:2::1", "2001:db8:2::1"];
    folder.write(
        "in",
        format!("client,name\n10.0.1.1,b.com\n{}", clients.map(|client| format!("{client},a.com\n")).concat()),
    );
    assert_eq!(
        ["in", "in --by ip"].map(|flags| folder.ranked(flags, "exact")),
        ["0.750000; 0.250000", "0.833333; 0.166667"]
    );
    assert!(folder.refused("in --by asn").contains("--geo"));
}

#[test]
fn weights_added_counters_and_a_newer_suffix_list_change_the_score() {
    let folder =
        folder(&["1 1 www.a.com", "1 1 webmail.b.com", "1 1 mail.x.y.c.com", "1 2 x.y.c.com", "1 1 www-mail.d.e.com"]);
    let counted =
        folder.ranked("in --weights 1,0,0 --counter mail=2 --counter labels:4=1", "domain score first:mail labels:4");
    assert_eq!(
        counted,
        "c.com 0.750000 1.000000 1.000000; b.com 0.500000 1.000000 0.000000; a.com 0.250000 0.000000 0.000000; e.com 0.250000 0.000000 0.000000"
    );
    folder.write("list", "com\ne.com\n");
    assert_eq!(folder.ranked("in --suffixes list --domain e.com", "rank domain"), "1 d.e.com");
    for (flags, cause) in
        [("--weights 0,0,0", "above 0"), ("--weights 1,nan,1", "three numbers"), ("--counter other=1", "--weights")]
    {
        assert!(folder.refused(&format!("in {flags}")).contains(cause), "{flags}");
    }
}

#[test]
fn a_boost_raises_other_only_for_a_domain_with_an_audience() {
    let folder = folder(&["1 1-10 img.big.com", "1 1 img.small.com"]);
    assert_eq!(folder.ranked("in --weights 1,0,1 --other-boost 2", "score"), "1.000000; 0.0500000");
}

#[test]
fn hits_can_be_weighted_by_their_ttl() {
    let mut capture = Pcap::new(RAW);
    for (name, ttl) in [("a.com", 60), ("a.com", 60), ("b.com", 180), ("b.com", 180)] {
        let mut response = pcap::response(&pcap::query(1, name, "A"), &["10.9.0.1"]);
        let at = response.len() - 7;
        response[at] = ttl;
        capture.frame(&pcap::udp(RESOLVER, 53, "10.0.0.1", 4000, &response));
    }
    let shares = ["1", "0.5"].map(|mix| capture.folder().ranked(&format!("in --ttl-hits {mix}"), "domain exact"));
    assert_eq!(shares, ["b.com 0.750000; a.com 0.250000", "b.com 0.875000; a.com 0.625000"]);
    assert!(folder(&EXAMPLE).refused("in --ttl-hits 1").contains("no TTLs"));
}

#[test]
fn forged_sources_do_not_count_where_proof_is_asked_for() {
    let folder =
        folder(&["1 10-90 forged.com", "1 1 tcp.com NOERROR tcp", "1 1 udp.com", "1 2 twice.com", "2 2 twice.com"]);
    let lists = ["--proven", "--min-days 2", "--proven --min-days 2"]
        .map(|flags| folder.ranked(&format!("in {flags}"), "domain"));
    assert_eq!(lists, ["tcp.com; udp.com", "twice.com", "twice.com; tcp.com; udp.com"]);

    let with_cookie = |mut message: Vec<u8>, cookie: &[u8]| {
        message[11] = 1;
        [&message[..], &[0, 0, 41, 4, 0, 0, 0, 0, 0, 0, cookie.len() as u8 + 4, 0, 10, 0, cookie.len() as u8], cookie]
            .concat()
    };
    let mut capture = Pcap::new(RAW);
    for (client, name, sent, given) in [
        ("10.0.1.1", "real.com", &[1; 8][..], [1; 24]),
        ("10.0.1.1", "real.com", &[1; 24], [2; 24]),
        ("10.0.2.1", "stolen.com", &[1; 24], [3; 24]),
        ("10.0.3.1", "invented.com", &[4; 24], [5; 24]),
    ] {
        let query = pcap::query(1, name, "A");
        capture.frame(&pcap::udp(client, 4000, RESOLVER, 53, &with_cookie(query.clone(), sent)));
        capture.frame(&pcap::udp(RESOLVER, 53, client, 4000, &with_cookie(pcap::response(&query, &[]), &given)));
    }
    let query = pcap::query(2, "segment.com", "A");
    capture.frame(&pcap::tcp(1, false, &[&[0, query.len() as u8], &query[..]].concat()));
    assert_eq!(capture.folder().ranked("in --proven", "domain hits"), "real.com 2");
}

#[test]
fn minimised_traffic_is_pointed_out() {
    let says = |lines: &[&str]| Pcap::new(RAW).lookups(lines).folder().run("rank in").stderr.contains("RFC 9156");
    assert!(says(&["a.com NS NODATA", "_.b.com A NODATA", "www.c.com A 10.9.0.1"]));
    assert!(!says(&["a.com A 10.9.0.1", "_.b.com A NODATA", "www.c.com A 10.9.0.1"]));
}

#[test]
fn only_a_rise_beyond_chance_is_listed() {
    let before = ["1 1-500 steady.com", "1 1-20 hot.com", "1 1 noise.com", "1 1-200 fading.com", "1 1-100 wobbly.com"];
    let now = [
        "2 1-1000 steady.com",
        "2 1-200 hot.com",
        "2 1-6 noise.com",
        "2 1-20 fading.com",
        "2 1-220 wobbly.com",
        "2 1-60 new.com",
    ];
    let folder = folder(&[&before[..], &now].concat());
    assert_eq!(folder.ranked("in --rising", "domain rank previous_rank"), "hot.com 3 4; new.com 4 ");
    assert!(folder.refused("in --rising --from 2026-12-01").contains("no lookup of 2026-11-29 to 2026-11-30"));

    folder.write("card", "rank,price\n3,12.50\n4,3\n");
    let offers = "in --reached-rank 4 --rates card --from 2026-12-02 --against 2026-11-01..2026-12-01";
    assert_eq!(folder.ranked(offers, "domain price"), "new.com 3");
    assert_eq!(folder.ranked("in --reached-bin 60", "domain bin previous_bin"), "hot.com 69 49");
    assert_eq!(folder.ranked("in --rates card", "price"), "12.50; 12.50; 12.50; 3; ; ");
}

#[test]
fn unregistered_domains_are_those_that_do_not_exist_themselves() {
    let denied =
        ["1 1-2 wanted.com NXDOMAIN", "1 3 www.wanted.com NXDOMAIN", "1 1 rare.com NXDOMAIN", "1 1 rare.com NXDOMAIN"];
    let others =
        ["1 1-9 typo.real.com NXDOMAIN", "1 1-9 sold.com NXDOMAIN", "2 1 sold.com", "1 1-9 wpad.corp NXDOMAIN"];
    let folder = folder(&[denied, others].concat());
    assert_eq!(folder.ranked("in --unregistered", "domain hits"), "wanted.com 3; rare.com 2");
    assert_eq!(folder.ranked("in --unregistered --level tld", "domain hits"), "corp 9");

    let mut capture = Pcap::new(RAW);
    for (name, zone_at) in [("www.hosted.com", 16), ("a.b.free.com", 21)] {
        let mut response = pcap::response(&pcap::query(1, name, "A"), &["NXDOMAIN"]);
        response[9] = 1;
        response.extend([&[0xc0, zone_at, 0, 6, 0, 1, 0, 0, 0, 60, 0, 22][..], &[0; 22]].concat());
        capture.frame(&pcap::udp(RESOLVER, 53, "10.0.0.1", 4000, &response));
    }
    assert_eq!(capture.folder().ranked("in --unregistered", "domain"), "free.com");
}

#[test]
fn names_stay_text_in_spreadsheets_and_pages() {
    let folder = folder(&["1 1-2 =1+1,<b>.com", "1 1 \\027[2J.com"]);
    assert_eq!(folder.run("rank in --format tranco").stdout, "1,\"\\0611+1,<b>.com\"\n2,\\027[2j.com\n");
    assert!(!folder.run("rank in --format html").stdout.contains("<b>.com"));
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn icanns_capture_has_its_published_sets() {
    let input = corpus("captures/icann-dnsmag/test1.pcap.gz");
    let magnitude = |sets: f64| 10.0 * sets.ln() / 69f64.ln();
    let rows = [("org", 22.0), ("net", 14.0), ("arpa", 12.0), ("com", 12.0)]
        .map(|(tld, sets)| format!("{tld} {:.6}", magnitude(sets)));
    assert_eq!(
        Folder::with("").ranked(&format!("{} --level tld", input.display()), "domain magnitude"),
        rows.join("; ")
    );
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn sets_can_be_countries_or_autonomous_systems() {
    let folder = Folder::with(&format!("geo = [{:?}]", corpus("geo/GeoLite2-ASN-Test.mmdb")));
    folder.write(
        "in",
        "client,name\n81.2.69.142,a.com\n2.125.160.216,a.com\n89.160.20.112,b.com\n1.128.0.1,c.com\n1.129.0.1,c.com\n",
    );
    let countries = format!("in --by country --geo {}", corpus("geo/GeoLite2-City-Test.mmdb").display());
    assert_eq!(folder.ranked(&countries, "exact"), "0.333333; 0.333333; 0.333333");
    assert_eq!(folder.ranked("in --by asn --domain c.com", "exact"), "0.333333");
}
