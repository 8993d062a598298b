//! Each seed is one long story of updates, edits, services, offers and signers. `WAYPOST_SEEDS=a..b` tells others.

use std::collections::BTreeSet;
use std::sync::Arc;

use edition::{Built, Circumstances, Edition, SerialStart};
use fastrand::Rng;
use transfer::{Incoming, Outgoing, Received, Transferable};
use zone::image::{self, ImageReader};
use zone::records::is_later;
use zone::signing::is_made_by_signing;
use zone::{Record, Zone};

use crate::checks::{assert_same, assert_signed, replies, served, transferred};
use crate::model::{self, Model};

const STEPS: usize = 120;
const RENEWING: Circumstances = Circumstances { serial_in_use: None, renews_signatures: true };

fn seeds() -> std::ops::Range<u64> {
    let chosen = std::env::var("WAYPOST_SEEDS").unwrap_or("0..8".into());
    let (first, end) = chosen.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

fn read_back(zone: &Zone) -> Zone {
    let mut reader = ImageReader::new(zone.origin(), zone.tally().extent).unwrap();
    image::nodes_of(zone).try_for_each(|node| reader.take(node)).unwrap();
    reader.finish().unwrap()
}

/// A secondary's copy after it has asked for the changes since its serial.
fn refreshed(copy: Option<Arc<Zone>>, edition: &Edition) -> Arc<Zone> {
    const REQUEST: &[u8] = b"\0\x07\0\0\0\x01\0\0\0\0\0\0\x01z\0\0\xfb\0\x01";
    let transferable = Transferable { zone: edition.zone.clone(), history: edition.history.clone() };
    let mut incoming = Incoming::new(model::name(""), copy.clone(), true, u64::MAX);
    for message in Outgoing::new(REQUEST, &transferable, copy.as_ref().map(|copy| copy.serial()), true) {
        incoming.take(&message).unwrap();
    }
    match incoming.finish().unwrap() {
        Received::NothingNew(_) => copy.unwrap(),
        Received::Whole(zone) => zone.into(),
        Received::Changes { change, .. } => change.applied_to(&copy.unwrap()).unwrap().into(),
    }
}

struct Story {
    model: Model,
    edition: Edition,
    /// The edition as a start would read it from the disk.
    stored: Zone,
    /// An earlier edition that is being packed in the background, and the result.
    packing: Option<(Arc<Zone>, Zone)>,
    secondary: Option<Arc<Zone>>,
    verified: BTreeSet<Vec<Record>>,
}

impl Story {
    fn new(is_signed: bool) -> Self {
        let model = Model::new(is_signed);
        let edition = Edition::first(model.sources.clone(), SerialStart::default(), RENEWING).unwrap().edition;
        Self {
            model,
            stored: read_back(&edition.zone),
            edition,
            packing: None,
            secondary: None,
            verified: BTreeSet::new(),
        }
    }

    /// Says whether the change was taken.
    fn step(&mut self, rng: &mut Rng) -> bool {
        let Some(mut model) = self.model.changed(rng) else { return false };
        let is_restart = rng.u8(..12) == 0;
        if is_restart {
            model.sources.offered = None;
            model.sources.is_offer_current = false;
        }
        let last = &self.edition;
        let restored =
            Edition::restored(self.stored.share().into(), last.serial, last.history.clone(), last.is_signed_here);
        let next = if is_restart { &restored } else { last }.next(model.sources.clone(), RENEWING);
        let afresh = |serial_in_use| {
            Edition::first(model.sources.clone(), SerialStart::default(), Circumstances { serial_in_use, ..RENEWING })
        };
        let Ok(Built { edition, amendment }) = next else {
            assert!(afresh(None).is_err(), "{:?}", next.err());
            return false;
        };

        // A first edition counts as a change, so it comes to this serial from the one before.
        let afresh = afresh(edition.serial.count.checked_sub(1)).unwrap().edition;
        assert_eq!((served(&edition.zone), &edition.left_out), (served(&afresh.zone), &afresh.left_out));
        assert_eq!(replies(&edition.zone, &model::names()), replies(&afresh.zone.packed(), &model::names()));
        if edition.is_transferable() || !model.sources.has_secondaries {
            assert_same(&edition.zone, &afresh.zone);
        }
        if model.sources.signer.is_none() && !model.sources.has_secondaries {
            let records = served(&edition.zone).into_iter().filter(|record| !is_made_by_signing(record.rtype));
            assert_same(&edition.zone, &model::load(records, &model.services).unwrap().zone);
        }
        if served(&edition.zone) != served(&last.zone) {
            assert!(is_later(edition.zone.serial(), last.zone.serial()));
        }

        self.stored = match amendment {
            Some(amendment) => {
                let mut patch = Vec::new();
                image::write_patch(&edition.zone, &amendment.names, &mut patch);
                image::patched(self.stored.share(), &patch).unwrap()
            }
            None => read_back(&edition.zone),
        };
        assert_eq!(
            (served(&self.stored), transferred(&self.stored)),
            (served(&edition.zone), transferred(&edition.zone))
        );
        self.model = model;
        self.edition = edition;
        self.check_transfer(rng);
        self.pack(rng);
        true
    }

    fn check_transfer(&mut self, rng: &mut Rng) {
        if !self.edition.is_transferable() {
            return;
        }
        let records = transferred(&self.edition.zone);
        if let Some(signer) = &self.model.sources.signer {
            assert_signed(&records, signer, &mut self.verified);
        }
        if rng.bool() {
            let copy = refreshed(self.secondary.take(), &self.edition);
            let afresh = zone::assemble(copy.origin(), records).unwrap();
            assert_same(&copy, &afresh);
            assert_eq!(replies(&copy, &model::names()), replies(&afresh, &model::names()));
            self.secondary = Some(copy);
        }
    }

    fn pack(&mut self, rng: &mut Rng) {
        if rng.u8(..4) > 0 {
            return;
        }
        let zone = &mut self.edition.zone;
        match self.packing.take() {
            None => self.packing = Some((zone.clone(), zone.packed())),
            Some((before, packed)) => {
                if let Some(moved) = zone.moved_onto(&packed, &before) {
                    assert_same(&moved, zone);
                    *zone = moved.into();
                }
            }
        }
    }
}

#[test]
fn a_zone_that_is_changed_step_by_step_equals_one_built_afresh_and_its_signatures_and_chain_hold() {
    for seed in seeds() {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let mut story = Story::new(seed % 4 != 0);
        let taken = (0..STEPS).filter(|_| story.step(&mut rng)).count();
        assert!(taken > STEPS / 4, "only {taken} changes were valid");
    }
}
