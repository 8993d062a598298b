//! Signing a whole zone, with a chain of NSEC records.

use dnssec::Signer;
use wire::{Name, Rtype, Set, name};

use crate::rdata::put_types;
use crate::records::{self, Record, Timers};

/// Whether signing makes records of this type, or would make them untrue.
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

    let names = by_owner(&zone);
    let mut successors = names.iter().filter(|name| name.authority != Authority::BelowDelegation).skip(1);
    let mut signed = Vec::with_capacity(zone.len() + 3 * names.len());
    for &OwnerRecords { records, authority } in &names {
        let start = signed.len();
        signed.extend(records.iter().filter(|record| !is_placeholder(record)).cloned());
        if authority == Authority::BelowDelegation {
            continue;
        }
        let is_cut = authority == Authority::Delegation;
        // At a delegation the parent lists only NS and DS, and signs only DS and NSEC (RFC 4035, sections 2.2 and 2.3).
        let listed = records
            .iter()
            .map(|record| record.rtype)
            .filter(|rtype| !is_cut || matches!(*rtype, Rtype::NS | Rtype::DS));
        let mut data = successors.next().map_or(&soa.owner, |next| &next.records[0].owner).to_vec();
        put_types(listed.chain([Rtype::RRSIG, Rtype::NSEC]), &mut data);
        // An NSEC record lives no longer than a negative answer (RFC 9077).
        let ttl = soa.ttl.min(Timers::of(&soa.data).minimum);
        signed.push(Record { owner: records[0].owner.clone(), rtype: Rtype::NSEC, ttl, data: data.into() });

        let before = earlier.each_mut().map(|rest| advance(rest, &records[0].owner));
        let sets = signed[start..].chunk_by(Record::is_in_set_with);
        let authoritative = sets.filter(|set| !is_cut || matches!(set[0].rtype, Rtype::DS | Rtype::NSEC));
        let signatures: Vec<Record> = authoritative.flat_map(|set| signatures(set, signer, before)).collect();
        signed.extend(signatures);
        signed[start..].sort();
    }
    signed
}

/// How far the zone speaks for a name, which decides what is signed there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Authority {
    Full,
    Delegation,
    BelowDelegation,
}

/// All the records of one name.
struct OwnerRecords<'a> {
    records: &'a [Record],
    authority: Authority,
}

/// Divides a sorted zone by name. In that order, the names below a delegation follow it directly.
fn by_owner(zone: &[Record]) -> Vec<OwnerRecords<'_>> {
    let mut names = Vec::new();
    let mut last_cut: Option<&[u8]> = None;
    for records in zone.chunk_by(|a, b| a.owner == b.owner) {
        let owner = &*records[0].owner;
        let is_apex = names.is_empty();
        let authority = if last_cut.is_some_and(|cut| name::is_within(owner, cut)) {
            Authority::BelowDelegation
        } else if !is_apex && records.iter().any(|record| record.rtype == Rtype::NS) {
            last_cut = Some(owner);
            Authority::Delegation
        } else {
            last_cut = None;
            Authority::Full
        };
        names.push(OwnerRecords { records, authority });
    }
    names
}

/// Moves past a name in a tidy list, and returns its records.
fn advance<'a>(rest: &mut &'a [Record], owner: &[u8]) -> &'a [Record] {
    let skipped = rest.iter().take_while(|record| name::order(&record.owner, owner).is_lt()).count();
    let from_owner = &rest[skipped..];
    let (records, after) = from_owner.split_at(from_owner.iter().take_while(|record| *record.owner == *owner).count());
    *rest = after;
    records
}

/// The RRSIG records of a set. `before` has the same name's records in earlier editions, whose signatures are reused if
/// the set is unchanged.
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
