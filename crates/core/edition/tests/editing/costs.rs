//! How much of a zone a change touches. P-256 never gives the same signature twice, so each signing shows.

use dnssec::{Algorithm, Keyring};
use edition::{Circumstances, Edition, SerialStart, Sources};
use wire::{Name, Rtype};
use zone::{Change, Record};

use crate::checks::served;
use crate::model::{self, name};

fn host(relative: &str) -> Record {
    Record::address(name(relative).wire(), 60, [192, 0, 2, 1].into())
}

fn signed_zone(hosts: usize, ring: &Keyring) -> (Sources, Edition) {
    let records = (0..hosts).map(|number| host(&format!("h{number:04}"))).chain([model::soa(1, 60)]);
    let sources = Sources {
        signer: Some(model::signer(0, ring)),
        ..model::sources_of(zone::assemble(&name(""), records).unwrap())
    };
    let edition = Edition::first(sources.clone(), SerialStart::default(), Circumstances::default()).unwrap().edition;
    (sources, edition)
}

/// The sets that have signatures in `later` which `earlier` lacks.
fn newly_signed(earlier: &Edition, later: &Edition) -> Vec<String> {
    let describe = |record: &Record| Some(format!("{} {}", Name::from_wire(&record.owner), record.covered()?));
    served(&later.zone).difference(&served(&earlier.zone)).filter_map(describe).collect()
}

#[test]
fn only_the_changed_sets_and_their_neighbours_in_the_chain_are_signed() {
    let (mut sources, mut edition) = signed_zone(50, &Keyring::new(Algorithm::P256, 0).unwrap());
    let mut add = Change::default();
    add.at(name("h0020a").wire()).added.push(host("h0020a"));
    let mut delete = Change::default();
    delete.at(name("h0030").wire()).cleared.push(Rtype::ANY);
    for (change, signed) in
        [(add, &["z SOA", "h0020.z NSEC", "h0020a.z A", "h0020a.z NSEC"][..]), (delete, &["z SOA", "h0029.z NSEC"])]
    {
        sources.differences = sources.differences.with(sources.differences.effect_of(&change, &sources.base).unwrap());
        let next = edition.next(sources.clone(), Circumstances::default()).unwrap().edition;
        assert_eq!(newly_signed(&edition, &next), signed);
        edition = next;
    }

    let restored = Edition::restored(edition.zone.clone(), edition.serial, edition.history.clone(), true);
    let restarted =
        restored.next(sources, Circumstances { serial_in_use: None, renews_signatures: true }).unwrap().edition;
    assert_eq!((served(&restarted.zone), restarted.history.steps().count()), (served(&edition.zone), 2));
}

#[test]
fn a_large_zones_signatures_are_renewed_a_slice_at_a_time_and_each_only_once() {
    let ring = Keyring::new(Algorithm::P256, 0).unwrap();
    let (mut sources, mut edition) = signed_zone(1500, &ring);
    let signatures = served(&edition.zone).iter().filter(|record| record.rtype == Rtype::RRSIG).count();
    sources.signer = Some(model::signer(1, &ring));
    let mut slices = Vec::new();
    while slices.is_empty() || edition.has_stale_signatures() {
        let next = edition
            .next(sources.clone(), Circumstances { serial_in_use: None, renews_signatures: true })
            .unwrap()
            .edition;
        slices.push(newly_signed(&edition, &next).len());
        edition = next;
    }
    // The second slice has a new serial, and so signs the SOA record again.
    assert_eq!((slices.len(), slices.iter().sum::<usize>()), (2, signatures + 1));
}
