//! A DNS message, as a query to a signed zone, a response, a transfer and an update.
#![no_main]

use std::sync::{Arc, LazyLock};

use dnssec::{Algorithm, Claim, Keyring, Signer};
use transfer::{Differences, Grant, Incoming, Target, tsig};
use wire::message::Message;
use wire::{Header, Name, Query, Reply, Response, Rtype, Section};
use zone::{Catalog, Record, RecordSet, Services, Zone};

const APEX: &[u8] = b"\x01z\0";

static ZONE: LazyLock<Arc<Zone>> = LazyLock::new(|| {
    let records = [
        Record::new(APEX, Rtype::SOA, 9, &[0; 22]),
        Record::new(b"\x01*\x01w\x01z\0", Rtype::CNAME, 9, b"\x01a\x01d\x01z\0"),
        Record::new(b"\x01d\x01z\0", Rtype::DNAME, 9, APEX),
        Record::new(b"\x01n\x01z\0", Rtype::NS, 9, b"\x01n\x01z\0"),
    ];
    zone::assemble(&Name::from_wire(APEX), records).unwrap().into()
});

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let apex = Name::from_wire(APEX);
    let signer = Signer::new(0, &apex, &Keyring::new(Algorithm::Ed25519, 0).unwrap(), 0, 9).unwrap();
    let signing =
        zone::signing::Signing { signer: &signer.into(), service_at: &|_| None, has_secondaries: false, earlier: None };
    Catalog::new(vec![zone::signing::sign(&ZONE, &signing).unwrap().into()])
});

struct NoServices;

impl Services for NoServices {
    fn records(&mut self, _: u32, _: Rtype) -> Option<RecordSet<'_>> {
        None
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (Some(header), apex) = (Header::parse(bytes), Name::from_wire(APEX)) else { return };
    let query = Query::parse(header, bytes);
    let mut out = [0; 1232];
    let mut reply = Reply::new(&query, b"node", &mut out[..query.reply_limit(wire::Transport::Udp)]);
    if query.fault.is_none() {
        let rcode = CATALOG.answer(query.name, query.rtype, &mut reply, &mut NoServices, &mut Default::default());
        let len = reply.finish(rcode, 0);
        assert!(Message::parse(&out[..len]).is_ok());
    }
    if let Ok(response) = Response::parse(bytes) {
        for set in response.sets(Section::Answer) {
            wire::data_text(set.rtype, &set.data[0]);
            let keys: Vec<_> = set.data.iter().filter_map(|data| dnssec::Key::parse(data)).collect();
            let _ = dnssec::Checker { now: 0, checks_left: 2 }.verify(set, APEX, &keys);
            for claim in [Claim::NoName, Claim::NoData(set.rtype), Claim::Wildcard(1)] {
                let _ = dnssec::prove(claim, set.owner.wire(), APEX, response.sets(Section::Authority));
            }
        }
    }
    let key = Arc::new(tsig::Key::new(apex.clone(), tsig::Algorithm::named()[0].1, &[7; 32]));
    assert!(
        tsig::Session::accept(bytes, &[(apex.clone(), key)].into(), 0)
            .map_err(|it| it.finish(&mut vec![0; 12]))
            .is_err()
    );
    let mut incoming = Incoming::new(apex.clone(), Some(ZONE.clone()), true, 1 << 20);
    if let Ok(transfer::Received::Changes { change, .. }) = incoming.take(bytes).and_then(|()| incoming.finish()) {
        let _ = change.applied_to(&ZONE);
    }
    let differences = &Differences::default();
    let grants = &[&Grant { key: apex.clone(), names: Vec::new(), types: Vec::new() }];
    let target = Target { file: &ZONE, serial: 0, differences, grants, made_at: &|_| Vec::new() };
    if let Ok(Ok(change)) = Message::parse(bytes).map(|message| transfer::update(&message, &target)) {
        let _ = differences.effect_of(&change, &ZONE);
        let _ = change.applied_to(&ZONE);
    }
    // The same bytes as a patch of a stored edition, which may be damaged in any way.
    if let Some(patched) = zone::image::patched(ZONE.share(), bytes) {
        patched.packed().by_name().for_each(drop);
    }
});
