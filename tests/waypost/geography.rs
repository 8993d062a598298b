//! Geography, with MaxMind's test databases.

use crate::support::corpus;
use crate::support::dns::{WWW, ask};
use crate::support::node::{AUTHORITY, EXAMPLE, Folder};

fn with_databases(classes: &str) -> Folder {
    let [city, asn] = ["City", "ASN"].map(|kind| corpus(&format!("geo/GeoLite2-{kind}-Test.mmdb")));
    Folder::with(&format!(
        "geo = [{city:?}, {asn:?}]\n{AUTHORITY}{EXAMPLE}{classes}
        [site.fra]\nlocation = [50.11, 8.68]\n[site.sfo]\nlocation = [37.77, -122.42]\n[site.tyo]\nlocation = [35.68, 139.69]
        [service.'www.example.test']\nanswers = 3\nserver.fra = {{ address = '192.0.2.1', site = 'fra' }}
        server.sfo = {{ address = '192.0.2.2', site = 'sfo' }}\nserver.tyo = {{ address = '192.0.2.3', site = 'tyo' }}"
    ))
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn a_client_gets_the_nearest_site_unless_its_class_states_otherwise() {
    let folder = with_databases("[class.swedes]\ncountries = ['se']\nlatency = { tyo = '1ms' }");
    let node = folder.serve();
    for (subnet, expected) in [
        ("81.2.69.160/27", "192.0.2.1"),
        ("216.160.83.56/29", "192.0.2.2"),
        ("2001:480::/56", "192.0.2.2"),
        ("175.16.199.0/24", "192.0.2.3"),
        ("89.160.20.128/25", "192.0.2.3"),
        ("198.51.100.0/24", "192.0.2.1 192.0.2.2 192.0.2.3"),
    ] {
        assert_eq!(ask(node.dns, WWW, Some(subnet)), expected, "{subnet}");
    }
    let explanation = folder.json("explain www.example.test --client 175.16.199.1");
    assert!(
        explanation["scope"] == 24 && explanation["servers"][2]["score"]["latency_source"] == "estimated",
        "{explanation}"
    );
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn network_beats_asn_beats_country_beats_continent() {
    let folder = with_databases(
        "[class.europe]\ncontinents = ['EU']\n[class.swedes]\ncountries = ['SE']\n[class.isp]\nasns = [29518, 'AS1221']
        [class.lab]\nnetworks = ['89.160.20.192/26']",
    );
    let _node = folder.serve();
    for (client, class, by) in [
        ("81.2.69.160", "europe", "continent EU"),
        ("2a02:d040::1", "swedes", "country SE"),
        ("89.160.20.128", "isp", "asn 29518"),
        ("1.128.0.1", "isp", "asn 1221"),
        ("89.160.20.200", "lab", "network"),
    ] {
        let explanation = folder.json(&format!("explain www.example.test --client {client}"));
        assert!(explanation["class"] == class && explanation["matched_by"] == by, "{explanation}");
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn a_damaged_database_loads_or_is_an_error() {
    let whole = std::fs::read(corpus("geo/GeoLite2-City-Test.mmdb")).unwrap();
    let folder = Folder::with("geo = ['city.mmdb']");
    let codes = (0..whole.len()).step_by(whole.len() / 40).map(|at| {
        let mut damaged = whole.clone();
        damaged[at..(at + 8).min(whole.len())].fill(if at % 2 == 0 { 0 } else { 0xff });
        folder.write("city.mmdb", damaged);
        folder.run("check").code
    });
    assert_eq!(codes.collect::<std::collections::BTreeSet<_>>(), [0, 2].into());
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn a_service_has_its_own_geography_down_to_regions_and_falls_back_to_the_wider_place() {
    let folder = with_databases(
        "[service.'shop.example.test'.server]
        washington = { address = '192.0.2.1', clients = { regions = ['US-WA'] } }
        usa = { address = '192.0.2.2', clients = { countries = ['US'] } }
        europe = { address = '192.0.2.3', clients = { continents = ['EU'] } }
        isp = { address = '192.0.2.4', clients = { asns = [29518] } }
        rest = { address = '192.0.2.5' }",
    );
    let node = folder.serve();
    let shop = |subnet| ask(node.dns, "shop.example.test.", Some(subnet));
    let subnets = ["216.160.83.56/29", "2001:480::/56", "81.2.69.160/27", "89.160.20.128/25", "175.16.199.0/24"];
    assert_eq!(subnets.map(shop), [1, 2, 3, 4, 5].map(|last| format!("192.0.2.{last}")));
    assert_eq!(folder.run("drain washington").code, 0);
    assert_eq!(shop(subnets[0]), "192.0.2.2");
    let explained = folder.run("explain shop.example.test --client 216.160.83.56").stdout;
    assert!(explained.contains("the servers for country US, since none for region US-WA is left"), "{explained}");
}
