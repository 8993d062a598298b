//! Signing a whole zone, with a chain of NSEC records.

use std::sync::Arc;

use dnssec::Signer;
use wire::{Name, Rtype, Set, name};

use crate::rdata::put_types;
use crate::records::{self, Record, Timers};

/// What signing makes, or would make untrue.
pub fn is_made_by_signing(rtype: Rtype) -> bool {
    use Rtype as T;
    matches!(rtype, T::RRSIG | T::NSEC | T::NSEC3 | T::NSEC3PARAM | T::DNSKEY | T::CDS | T::CDNSKEY | T::ZONEMD)
}

/// For a type that [`is_made_by_signing`], why a zone that is signed here cannot keep its own records, and what to do.
pub fn why_left_out(rtype: Rtype) -> &'static str {
    match rtype {
        Rtype::DNSKEY | Rtype::CDS | Rtype::CDNSKEY => {
            "only the keys made here are published; remove them, and give the parent what `waypost ds` prints"
        }
        Rtype::NSEC3 | Rtype::NSEC3PARAM => "it is signed with NSEC, which lets anyone list its names; remove them",
        Rtype::ZONEMD => "signing would make the digest untrue; remove them",
        _ => "signing makes its own; remove them",
    }
}

/// The TTL of a zone's keys: short enough that a roll takes hours and not days.
pub fn key_ttl(soa: &Record) -> u32 {
    soa.ttl.min(3600)
}

/// Stands for a set that is made for each query. The chain lists its type, and nothing else is kept of it.
pub fn placeholder(owner: &Name, rtype: Rtype) -> Record {
    Record::new(owner.wire(), rtype, 0, &[])
}

fn is_placeholder(record: &Record) -> bool {
    record.data.is_empty() && matches!(record.rtype, Rtype::A | Rtype::AAAA | Rtype::CNAME | Rtype::NS | Rtype::NSEC)
}

/// The zone with its keys, chain and signatures. A set that is the same in one of `earlier`, which this signer has
/// signed, keeps its signatures.
pub fn sign(mut zone: Vec<Record>, signer: &Signer, mut earlier: [&[Record]; 2]) -> Vec<Record> {
    let Some(soa) = records::soa(&zone).cloned() else { return zone };
    let at_apex = |rtype, data: &[u8]| Record::new(&soa.owner, rtype, key_ttl(&soa), data);
    zone.extend(signer.keys.iter().map(|key| at_apex(Rtype::DNSKEY, &key.public)));
    if let Some(key) = signer.entry_point() {
        zone.extend([at_apex(Rtype::CDS, &key.ds(&signer.zone)), at_apex(Rtype::CDNSKEY, &key.public)]);
    }
    zone.sort();

    let names = standings(&zone);
    let mut successors = names.iter().filter(|(_, standing)| *standing != Standing::Hidden).skip(1);
    let mut signed = Vec::with_capacity(zone.len() + 3 * names.len());
    for &(own, standing) in &names {
        let start = signed.len();
        signed.extend(own.iter().filter(|record| !is_placeholder(record)).cloned());
        if standing == Standing::Hidden {
            continue;
        }
        let is_cut = standing == Standing::Delegation;
        let listed = own.iter().map(|it| it.rtype).filter(|it| !is_cut || matches!(*it, Rtype::NS | Rtype::DS));
        let mut data = successors.next().map_or(&soa.owner, |(next, _)| &next[0].owner).to_vec();
        put_types(listed.chain([Rtype::RRSIG, Rtype::NSEC]), &mut data);
        // RFC 9077.
        let ttl = soa.ttl.min(Timers::of(&soa.data).minimum);
        signed.push(Record { owner: own[0].owner.clone(), rtype: Rtype::NSEC, ttl, data: data.into() });

        let before = earlier.each_mut().map(|rest| advance(rest, &own[0].owner));
        let sets = signed[start..].chunk_by(Record::is_in_set_with);
        let ours = sets.filter(|set| !is_cut || matches!(set[0].rtype, Rtype::DS | Rtype::NSEC));
        let signatures: Vec<Record> = ours.flat_map(|set| signatures(set, signer, before)).collect();
        signed.extend(signatures);
        signed[start..].sort();
    }
    signed
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Own,
    Delegation,
    /// Below a delegation.
    Hidden,
}

fn standings(zone: &[Record]) -> Vec<(&[Record], Standing)> {
    let mut cut: Option<&Arc<[u8]>> = None;
    let judge = |(at, own): (usize, _)| {
        let own: &[Record] = own;
        if cut.is_some_and(|cut| name::is_within(&own[0].owner, cut)) {
            return (own, Standing::Hidden);
        }
        cut = (at > 0 && own.iter().any(|record| record.rtype == Rtype::NS)).then_some(&own[0].owner);
        (own, if cut.is_some() { Standing::Delegation } else { Standing::Own })
    };
    zone.chunk_by(|a, b| a.owner == b.owner).enumerate().map(judge).collect()
}

/// Moves past a name in a tidy list, and returns its records.
fn advance<'a>(rest: &mut &'a [Record], owner: &[u8]) -> &'a [Record] {
    let skipped = rest.iter().take_while(|record| name::order(&record.owner, owner).is_lt()).count();
    let own;
    (own, *rest) = rest[skipped..].split_at(rest[skipped..].iter().take_while(|it| *it.owner == *owner).count());
    own
}

fn signatures(set: &[Record], signer: &Signer, before: [&[Record]; 2]) -> Vec<Record> {
    let Record { owner, rtype, ttl, .. } = &set[0];
    if let Some(old) = before.iter().find(|old| old.iter().filter(|record| record.rtype == *rtype).eq(set)) {
        return old.iter().filter(|record| record.covered() == Some(*rtype)).cloned().collect();
    }
    let data = set.iter().map(|record| record.data.to_vec()).collect();
    let made =
        signer.sign(&Set { owner: Name::from_wire(owner), rtype: *rtype, ttl: *ttl, data, signatures: Vec::new() });
    made.into_iter()
        .map(|data| Record { owner: owner.clone(), rtype: Rtype::RRSIG, ttl: *ttl, data: data.into() })
        .collect()
}
