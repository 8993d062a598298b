//! Zones that mean nothing outside a site, and whose names would only leak.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use wire::{Name, Rtype};

use super::layer::Layer;
use super::{List, NEGATIVE_TTL, Rule, data, negative, soa};
use crate::link::Says;

pub const LOCALHOST: &[u8] = b"\x09localhost\0";
/// RFC 6303, sections 4.1 and 4.2; the runs of 172.16/12 and 100.64/10 (RFC 7793) are added.
const REVERSE_V4: [&str; 9] =
    ["10", "168.192", "0", "127", "254.169", "2.0.192", "100.51.198", "113.0.203", "255.255.255.255"];
const REVERSE_V6: [&str; 6] = ["d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2"];
/// RFCs 8375, 9462, 6761 and 7686.
const OTHERS: [&str; 4] = ["home.arpa", "resolver.arpa", "invalid", "onion"];

pub fn list() -> List {
    let mut layer = Layer::default();
    let name = |text: &str| Name::parse(text).ok();
    let record = |rtype, bytes: &[u8]| data(rtype, NEGATIVE_TTL, [bytes], None);
    let answer = |links, otherwise| Arc::new(Rule::Answer { links, otherwise });
    let addresses =
        vec![record(Rtype::A, &Ipv4Addr::LOCALHOST.octets()), record(Rtype::AAAA, &Ipv6Addr::LOCALHOST.octets())];
    let localhost = answer(addresses, negative(Says::NoData, Some(LOCALHOST), None));
    layer.add(LOCALHOST, localhost.clone());
    layer.add(&[b"\x01*", LOCALHOST].concat(), localhost);
    let loopbacks = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    for reverse in loopbacks.into_iter().filter_map(|address| name(&wire::reverse_name(address))) {
        layer.add(reverse.wire(), answer(vec![record(Rtype::PTR, LOCALHOST)], negative(Says::NoData, None, None)));
    }

    let runs = (16..32).map(|second| format!("{second}.172")).chain((64..128).map(|second| format!("{second}.100")));
    let v4 = REVERSE_V4.map(String::from).into_iter().chain(runs).map(|zone| zone + ".in-addr.arpa");
    let v6 = REVERSE_V6
        .map(|zone| format!("{zone}.ip6.arpa"))
        .into_iter()
        .chain([wire::reverse_name(IpAddr::from([0; 16]))]);
    for zone in v4.chain(v6).chain(OTHERS.map(String::from)).filter_map(|zone| name(&zone)) {
        let no_data = negative(Says::NoData, Some(zone.wire()), None);
        let no_name = negative(Says::NoName, Some(zone.wire()), None);
        layer.add(zone.wire(), answer(vec![record(Rtype::SOA, &soa()), record(Rtype::NS, LOCALHOST)], no_data));
        layer.add(&[b"\x01*", zone.wire()].concat(), answer(Vec::new(), no_name));
    }
    List::of("the zones that are local everywhere".into(), layer)
}
