//! Transfers and updates, against plain sets of records.

use std::sync::Arc;

use proptest::prelude::*;
use transfer::tsig::{Algorithm, Key, Session};
use transfer::{Differences, Grant, History, Incoming, Outgoing, Received, Step, Target, Transferable};
use wire::message::Message;
use wire::{Name, Rtype};
use zone::{Record, Zone};

const APEX: &[u8] = b"\x01z\0";
const REQUEST: &[u8] = b"\0\x07\0\0\0\x01\0\0\0\0\0\0\x01z\0\0\xfb\0\x01";

fn zone(serial: u32, seeds: &[(u8, u8, u8)]) -> Arc<Zone> {
    let record = |&(owner, data, ttl): &(u8, u8, u8)| {
        let owner = [&[1, b'a' + owner][..], APEX].concat();
        match data % 2 {
            0 => Record::new(&owner, Rtype::MX, ttl.into(), &[&[0, data, 1, b'M'], APEX].concat()),
            _ => Record::new(&owner, Rtype::NULL, ttl.into(), &[data; 3000]),
        }
    };
    let soa = Record::new(APEX, Rtype::SOA, 9, &[0; 22]).with_serial(serial);
    zone::assemble(&Name::from_wire(APEX), seeds.iter().map(record).chain([soa])).unwrap().into()
}

fn records(zone: &Zone) -> Vec<Record> {
    let mut records: Vec<Record> = zone.by_name().flatten().collect();
    records.sort();
    records
}

fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_secondary_at_any_serial_comes_to_the_newest_zone(
        editions in prop::collection::vec(prop::collection::vec((0..6u8, 0..6u8, 1..3u8), 0..12), 2..6),
        has_our_copy: bool,
    ) {
        // The serials wrap.
        let serial = |at: usize| (at as u32).wrapping_sub(2);
        let zones: Vec<_> = editions.iter().enumerate().map(|(at, seeds)| zone(serial(at), seeds)).collect();
        let mut history = History::default();
        for pair in zones.windows(2) {
            history.push(Step::between(&pair[0], &pair[1], &zone::compare::changed_names(&pair[0], &pair[1])), &pair[1]);
        }
        let newest = Transferable { zone: zones[zones.len() - 1].clone(), history };
        for (at, old) in zones.iter().enumerate() {
            let mut incoming = Incoming::new(Name::from_wire(APEX), Some(old.clone()), true, u64::MAX);
            for message in Outgoing::new(REQUEST, &newest, Some(serial(at)), has_our_copy) {
                prop_assert!(!incoming.is_done());
                incoming.take(&message).unwrap();
            }
            match incoming.finish().unwrap() {
                Received::NothingNew(_) => prop_assert_eq!(at, zones.len() - 1),
                Received::Whole(zone) => prop_assert!(records(&zone) == records(&newest.zone) && !has_our_copy),
                Received::Changes { change, .. } => {
                    prop_assert!(records(&change.applied_to(old).unwrap()) == records(&newest.zone) && has_our_copy);
                }
            }
        }
    }

    #[test]
    fn no_altered_message_passes_for_signed_or_panics(at in 2..200usize, flip in 1..=255u8) {
        let key = Arc::new(Key::new(Name::from_wire(b"\x011\0"), Algorithm::named()[0].1, &[7; 32]));
        let sent = Transferable { zone: zone(1, &[(0, 0, 1), (1, 2, 1)]), history: History::default() };
        let mut message = Outgoing::new(REQUEST, &sent, None, true).next().unwrap();
        let keys = [(key.name.clone(), key.clone())].into();
        let signed = message.len();
        Session::new(key).sign(&mut message, 1000);
        prop_assert!(Session::accept(&message, &keys, 1300).is_ok() && Session::accept(&message, &keys, 1301).is_err());
        let at = at % message.len();
        message[at] ^= flip;
        prop_assert!(!(2..signed).contains(&at) || Session::accept(&message, &keys, 1000).is_err());
        let _ = Incoming::new(Name::from_wire(APEX), None, false, 1 << 20).take(&message);
        if let Ok(message) = Message::parse(&message) {
            let differences = &Differences::default();
            let grants = &[&Grant { key: Name::from_wire(APEX), names: Vec::new(), types: Vec::new() }];
            let _ = transfer::update(&message, &Target { file: &sent.zone, serial: 1, differences, grants, made_at: &|_| Vec::new() });
        }
    }
}
