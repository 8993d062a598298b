//! A secondary's copy of a zone that is signed elsewhere with NSEC3.

use std::collections::BTreeSet;

use dnssec::Nsec3Parameters;
use fastrand::Rng;
use wire::{Name, Rtype, name};
use zone::{Change, Record};

use crate::checks::{assert_same, replies};
use crate::model;

/// The zone with an address at each of these names. Its records have the right shapes, but only the chain's order is true.
fn hashed_zone(hosts: &BTreeSet<Name>, salt: u8) -> BTreeSet<Record> {
    let apex = model::name("");
    let parameters = [1, 0, 0, 0, 1, salt];
    let signature = [&[0, 6][..], &[0; 16], apex.wire(), &[7; 8]].concat();
    let mut records = BTreeSet::from([
        model::soa(1, 60),
        Record::new(apex.wire(), Rtype::NSEC3PARAM, 0, &parameters),
        Record::new(apex.wire(), Rtype::RRSIG, 300, &signature),
    ]);
    records.extend(hosts.iter().map(|host| Record::address(host.wire(), 60, [192, 0, 2, 1].into())));
    let existing =
        hosts.iter().chain([&apex]).flat_map(|host| name::suffixes(host.wire())).filter(|name| name.len() > 1);
    let labels = Vec::from_iter(BTreeSet::from_iter(
        existing.map(|name| Nsec3Parameters::parse(&parameters).unwrap().label(name)),
    ));
    for (at, label) in labels.iter().enumerate() {
        let data = [&parameters[..], &[20], &labels[(at + 1) % labels.len()][..20], &[0, 1, 0x40]].concat();
        records.insert(Record::new(&[&[32], &label[..], apex.wire()].concat(), Rtype::NSEC3, 60, &data));
    }
    records
}

#[test]
fn changes_to_a_chain_of_nsec3_records_give_the_proofs_that_a_whole_transfer_gives() {
    let mut rng = Rng::with_seed(1);
    let apex = model::name("");
    let mut hosts = BTreeSet::new();
    let mut records = hashed_zone(&hosts, 0);
    let mut copy = zone::assemble(&apex, records.clone()).unwrap();
    for step in 0..100 {
        for host in rng.choose_multiple(model::names(), 3) {
            if !hosts.remove(&host) {
                hosts.insert(host);
            }
        }
        // Each new salt replaces the whole chain.
        let next = hashed_zone(&hosts, step / 20);
        let mut change = Change::default();
        records.difference(&next).for_each(|record| change.at(&record.owner).removed.push(record.clone()));
        next.difference(&records).for_each(|record| change.at(&record.owner).added.push(record.clone()));
        copy = change.applied_to(&copy).unwrap();
        records = next;

        let afresh = zone::assemble(&apex, records.clone()).unwrap();
        let asked = Vec::from_iter(
            model::names().into_iter().chain(
                records
                    .iter()
                    .filter(|record| record.rtype == Rtype::NSEC3)
                    .take(2)
                    .map(|record| Name::from_wire(&record.owner)),
            ),
        );
        assert_same(&copy, &afresh);
        assert_eq!(replies(&copy, &asked), replies(&afresh, &asked), "step {step}");
    }
}
