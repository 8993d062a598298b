//! What must hold of any edition, said in the plainest way.

use std::collections::BTreeSet;
use std::sync::Arc;

use dnssec::{Checker, Key, Signer};
use wire::{Header, Name, Query, Reply, Rtype, Set, name};
use zone::{Catalog, Record, RecordSet, Services, Variants, Zone};

use crate::model::{self, NOW};

pub fn served(zone: &Zone) -> BTreeSet<Record> {
    zone.by_name().flatten().collect()
}

pub fn transferred(zone: &Zone) -> BTreeSet<Record> {
    zone.transferred_after(None).flatten().collect()
}

/// The two have the same nodes, with the same flags, and the same totals.
#[track_caller]
pub fn assert_same(one: &Zone, other: &Zone) {
    assert_eq!(served(one), served(other));
    assert_eq!(Vec::from_iter(zone::image::nodes_of(one)), Vec::from_iter(zone::image::nodes_of(other)));
    let totals = |zone: &Zone| (zone.records(), zone.signed_span(), zone.tally().extent, zone.tally().longest_ttl());
    assert_eq!(totals(one), totals(other));
}

/// Gives each service's number as its address.
struct Numbers([u8; 6]);

impl Services for Numbers {
    fn records(&mut self, service: u32, rtype: Rtype) -> Option<RecordSet<'_>> {
        self.0 = [4, 0, 10, 0, 0, service as u8];
        (rtype == Rtype::A).then_some(RecordSet { rtype, ttl: 20, records: &self.0 })
    }
}

/// The replies to questions with the DO bit, about these names and one that does not exist below each.
pub fn replies(zone: &Zone, names: &[Name]) -> Vec<Vec<u8>> {
    let catalog = Catalog::new(vec![Arc::new(zone.share())]);
    let mut variants = Variants::default();
    let mut reply_to = |owner: Vec<u8>| {
        let edns = b"\0\0\x29\x10\0\0\0\x80\0\0\0";
        let message = [&b"\0\0\0\0\0\x01\0\0\0\0\0\x01"[..], &owner, b"\0\x01\0\x01", edns].concat();
        let query = Query::parse(Header::parse(&message).unwrap(), &message);
        let mut out = vec![0; 4096];
        let mut reply = Reply::new(&query, &[], &mut out);
        let rcode = catalog.answer(&owner, Rtype::A, &mut reply, &mut Numbers([0; 6]), &mut variants);
        let len = reply.finish(rcode, 0);
        out[..len].to_vec()
    };
    names.iter().flat_map(|name| [name.wire().to_vec(), [b"\x01g", name.wire()].concat()]).map(&mut reply_to).collect()
}

/// Every set that the zone speaks for has a signature that validates, and the NSEC records make one ring through their
/// names. Signatures that are in `verified` are not checked again.
pub fn assert_signed(records: &BTreeSet<Record>, signer: &Signer, verified: &mut BTreeSet<Vec<Record>>) {
    let apex = model::name("");
    let records = Vec::from_iter(records.iter().cloned());
    let is_cut =
        |owner: &[u8]| owner != apex.wire() && records.iter().any(|ns| ns.rtype == Rtype::NS && *ns.owner == *owner);
    let by_name = records.chunk_by(|one, other| one.owner == other.owner);
    let (glue, links): (Vec<_>, Vec<_>) = by_name.partition(|at| name::suffixes(&at[0].owner).skip(1).any(is_cut));
    assert!(glue.iter().copied().flatten().all(|record| !matches!(record.rtype, Rtype::NSEC | Rtype::RRSIG)));

    let keys: Vec<Key<'_>> = signer.keys.iter().filter_map(|key| Key::parse(&key.public)).collect();
    for (position, at_name) in links.iter().enumerate() {
        let owner = &at_name[0].owner;
        let of_type = |rtype| at_name.iter().filter(move |record| record.rtype == rtype);
        let nsec = &of_type(Rtype::NSEC).next().expect("each name is in the chain").data;
        let bitmap = nsec.strip_prefix(&*links[(position + 1) % links.len()][0].owner).expect("the chain is in order");
        let listed =
            (0..8 * u16::from(bitmap[1])).filter(|bit| bitmap[2 + usize::from(bit / 8)] & 0x80 >> (bit % 8) != 0);
        let is_the_parents = |rtype: &Rtype| matches!(*rtype, Rtype::NS | Rtype::DS | Rtype::NSEC | Rtype::RRSIG);
        let types: BTreeSet<Rtype> =
            at_name.iter().map(|record| record.rtype).filter(|rtype| !is_cut(owner) || is_the_parents(rtype)).collect();
        assert_eq!(listed.map(Rtype).collect::<BTreeSet<_>>(), types);

        for rtype in types.into_iter().filter(|rtype| *rtype != Rtype::RRSIG && !(is_cut(owner) && *rtype == Rtype::NS))
        {
            let signatures = || at_name.iter().filter(|record| record.covered() == Some(rtype));
            if verified.insert(of_type(rtype).chain(signatures()).cloned().collect()) {
                let set = Set {
                    owner: Name::from_wire(owner),
                    rtype,
                    ttl: of_type(rtype).next().unwrap().ttl,
                    data: of_type(rtype).map(|record| record.data.to_vec()).collect(),
                    signatures: signatures().map(|record| record.data.to_vec()).collect(),
                };
                let checked = Checker { now: u64::from(NOW) + 1000, checks_left: 9 }.verify(&set, apex.wire(), &keys);
                assert!(checked.is_ok(), "{set:?}");
            }
        }
    }
}
