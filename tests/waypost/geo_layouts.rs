//! Databases with the fields of each publisher, made here.

use serde_json::{Value, json};

use crate::support::node::{AUTHORITY, EXAMPLE, Folder};

/// A value in the format of a database's data section. No text or map here has more than 28 bytes or fields.
fn encode(value: &Value) -> Vec<u8> {
    let head = |kind: u8, size: usize| if kind < 8 { vec![kind << 5 | size as u8] } else { vec![size as u8, kind - 7] };
    match value {
        Value::String(text) => [head(2, text.len()), text.clone().into_bytes()].concat(),
        Value::Number(number) => match number.as_u64() {
            Some(whole) => [head(6, 4), (whole as u32).to_be_bytes().into()].concat(),
            None => [head(15, 4), (number.as_f64().unwrap() as f32).to_be_bytes().into()].concat(),
        },
        Value::Object(fields) => {
            let fields_encoded = fields.iter().flat_map(|(key, value)| [encode(&json!(key)), encode(value)].concat());
            head(7, fields.len()).into_iter().chain(fields_encoded).collect()
        }
        Value::Array(items) => head(11, items.len()).into_iter().chain(items.iter().flat_map(encode)).collect(),
        Value::Bool(flag) => head(14, usize::from(*flag)),
        Value::Null => unreachable!("the format has no null"),
    }
}

/// An IPv4 database in which 128.0.0.0/1 has this record.
fn database(record: &Value) -> Vec<u8> {
    let tree = [1u32, 1 + 16].map(u32::to_be_bytes).concat();
    let short = |number: u8| vec![5 << 5 | 1, number];
    let metadata = [
        ("node_count", encode(&json!(1))),
        ("record_size", short(32)),
        ("ip_version", short(4)),
        ("database_type", encode(&json!("Test"))),
        ("languages", encode(&json!([]))),
        ("binary_format_major_version", short(2)),
        ("binary_format_minor_version", short(0)),
        ("build_epoch", vec![1, 2, 1]),
        ("description", encode(&json!({}))),
    ];
    let mut bytes = [&tree[..], &[0; 16], &encode(record), b"\xab\xcd\xefMaxMind.com"].concat();
    bytes.push(7 << 5 | metadata.len() as u8);
    bytes.extend(metadata.into_iter().flat_map(|(key, value)| [encode(&json!(key)), value].concat()));
    bytes
}

fn folder(record: &Value, class: &str) -> Folder {
    let service = "[service.'www.example.test']\nserver.a.address = '192.0.2.1'";
    let folder = Folder::with(&format!("geo = 'geo.mmdb'\n{AUTHORITY}{EXAMPLE}{class}\n{service}"));
    folder.write("geo.mmdb", database(record));
    folder
}

#[test]
fn the_facts_are_read_from_each_publishers_fields() {
    const COUNTRY: (&str, &str) = ("countries = 'DE'", "country DE");
    const CONTINENT: (&str, &str) = ("continents = 'EU'", "continent EU");
    const ASN: (&str, &str) = ("asns = 64500", "asn 64500");
    let frankfurt = json!([50.11, 8.68]);
    let nested = |latitude: f64, longitude: f64| {
        json!({"continent": {"code": "EU", "names": {"en": "Europe"}}, "subdivisions": [{"names": {"en": "Hesse"}}],
               "country": {"iso_code": "DE", "is_in_european_union": true},
               "location": {"latitude": latitude, "longitude": longitude}})
    };
    let layouts = [
        (
            "IPinfo Lite",
            json!({"country": "Germany", "country_code": "DE", "continent": "Europe", "continent_code": "EU", "asn": "AS64500"}),
            vec![COUNTRY, CONTINENT, ASN],
            Value::Null,
        ),
        (
            "IPinfo, country and ASN",
            json!({"country": "DE", "country_name": "Germany", "continent": "EU", "asn": "AS64500"}),
            vec![COUNTRY, CONTINENT, ASN],
            Value::Null,
        ),
        ("IPinfo, location", json!({"country": "DE", "lat": "50.11", "lng": "8.68"}), vec![COUNTRY], frankfurt.clone()),
        (
            "IPinfo Core",
            json!({"country_code": "DE", "region_code": "HE", "latitude": "50.11", "longitude": "8.68", "asn": ""}),
            vec![COUNTRY],
            frankfurt.clone(),
        ),
        (
            "ip-location-db, city",
            json!({"country_code": "DE", "state1": "Hesse", "latitude": 50.11, "longitude": 8.68}),
            vec![COUNTRY],
            frankfurt.clone(),
        ),
        ("ip-location-db, ASN", json!({"autonomous_system_number": 64500}), vec![ASN], Value::Null),
        ("IPLocate, country", json!({"continent_code": "EU", "country_code": "DE"}), vec![CONTINENT], Value::Null),
        ("IPLocate, ASN", json!({"asn": "64500", "org": "Example"}), vec![ASN], Value::Null),
        ("DB-IP", nested(50.11, 8.68), vec![COUNTRY, CONTINENT], frankfurt.clone()),
        ("IP2Location, without a place", nested(0.0, 0.0), vec![COUNTRY], Value::Null),
    ];
    for (publisher, record, classes, location) in layouts {
        for (members, matched_by) in classes {
            let folder = folder(&record, &format!("[class.known]\n{members}"));
            let checked = folder.run("check");
            assert!(checked.code == 0 && !checked.stderr.contains("warning:"), "{publisher}: {}", checked.stderr);
            let _node = folder.serve();
            let explanation = folder.json("explain www.example.test --client 198.51.100.1");
            assert_eq!(
                (&explanation["matched_by"], &explanation["location"]),
                (&json!(matched_by), &location),
                "{publisher}"
            );
        }
    }
}

#[test]
fn a_database_that_gives_no_fact_is_warned_of() {
    for record in [json!({"is_vpn": true}), json!({"country": "Germany", "asn": 0, "latitude": "north"}), json!("text")]
    {
        let checked = folder(&record, "").run("check");
        assert!(
            checked.code == 0 && checked.stderr.contains("has no country, continent, AS number"),
            "{}",
            checked.stderr
        );
    }
}

#[test]
fn any_value_in_any_known_field_loads() {
    let keys =
        ["country", "continent", "iso_code", "code", "location", "latitude", "lng", "asn", "subdivisions", "traits"];
    fn any_value(random: &mut fastrand::Rng, keys: &[&str], depth: u8) -> Value {
        match random.u8(..if depth == 0 { 4 } else { 7 }) {
            0 => json!(["DE", "é", "", "AS1", "-", "NaN", "1e999"][random.usize(..7)]),
            1 => json!(random.u32(..)),
            2 => json!(random.f64() * 400.0 - 200.0),
            3 => json!(random.bool()),
            4 => (0..random.u8(..3)).map(|_| any_value(random, keys, depth - 1)).collect(),
            _ => (0..4).map(|_| (keys[random.usize(..keys.len())], any_value(random, keys, depth - 1))).collect(),
        }
    }
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let record = any_value(&mut random, &keys, 3);
        netmap::Geography::default()
            .add(std::io::Cursor::new(database(&record)))
            .unwrap_or_else(|why| panic!("{record}: {why}"));
    }
}
