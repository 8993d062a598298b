//! The steps that led to a zone, as IXFR sends them.

use std::sync::Arc;

use wire::{Name, Rtype};
use zone::records::Timers;
use zone::{PersistentMap, Record, Zone};

const MAX_STEPS: usize = 100_000;
/// Steps are kept while they are no larger than the zone itself, within these bounds. Past that the zone is less to send.
const MIN_BYTES_KEPT: usize = 256 << 10;
const MAX_BYTES_KEPT: usize = 32 << 20;

/// The difference between two serials: the old SOA, what went, the new SOA, and what came.
#[derive(Clone)]
pub struct Step {
    from_serial: u32,
    /// The [encoded](Record::encode) records.
    bytes: Arc<[u8]>,
}

impl Step {
    /// The two editions must differ at no other names than `changed`.
    pub fn between(before: &Zone, after: &Zone, changed: &[Name]) -> Self {
        let mut removed = Vec::new();
        let mut added = Vec::new();
        for name in changed {
            let sorted_records = |zone: &Zone| {
                let mut records = zone.transferred_at(name.wire());
                records.retain(|record| record.rtype != Rtype::SOA);
                records.sort();
                records
            };
            let old = sorted_records(before);
            let new = sorted_records(after);
            removed.extend(old.iter().filter(|record| new.binary_search(record).is_err()).cloned());
            added.extend(new.iter().filter(|record| old.binary_search(record).is_err()).cloned());
        }
        removed.sort();
        added.sort();
        let mut bytes = Vec::new();
        for record in [before.soa()].iter().chain(&removed).chain([&after.soa()]).chain(&added) {
            record.encode(&mut bytes);
        }
        Self { from_serial: before.serial(), bytes: bytes.into() }
    }

    /// Reads a step's [bytes](Self::bytes) back, unless they do not start with an SOA record.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let soa = Record::decode(&mut &*bytes).filter(|record| record.rtype == Rtype::SOA)?;
        Some(Self { from_serial: Timers::of(&soa.data).serial, bytes: bytes.into() })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn into_records(self) -> impl Iterator<Item = Record> {
        let mut at = 0;
        std::iter::from_fn(move || {
            let mut rest = &self.bytes[at..];
            let record = Record::decode(&mut rest)?;
            at = self.bytes.len() - rest.len();
            Some(record)
        })
    }
}

/// A zone's latest steps. It is cheap to clone.
#[derive(Clone, Default)]
pub struct History {
    /// Numbered from the oldest.
    steps: PersistentMap<u64, Step>,
    next_number: u64,
    bytes: usize,
}

impl History {
    /// Adds the step that has led to `zone`, and forgets the oldest if there is no room for them.
    pub fn push(&mut self, step: Step, zone: &Zone) {
        self.bytes += step.bytes.len();
        self.steps.insert_cow(self.next_number, step);
        self.next_number += 1;
        let room = zone.tally().extent.bytes.clamp(MIN_BYTES_KEPT, MAX_BYTES_KEPT);
        while self.bytes > room || self.steps.len() > MAX_STEPS {
            let oldest = self.next_number - self.steps.len() as u64;
            let Some(forgotten) = self.steps.remove_cow(&oldest) else { break };
            self.bytes -= forgotten.bytes.len();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.steps.len() == 0
    }

    /// The oldest first.
    pub fn steps(&self) -> impl DoubleEndedIterator<Item = &Step> {
        self.steps.into_iter().map(|(_, step)| step)
    }

    pub(crate) fn steps_since(&self, serial: u32) -> Option<Vec<Step>> {
        let count = 1 + self.steps().rev().position(|step| step.from_serial == serial)?;
        let mut steps: Vec<Step> = self.steps().rev().take(count).cloned().collect();
        steps.reverse();
        Some(steps)
    }
}

/// What secondaries can be sent.
pub struct Transferable {
    pub zone: Arc<Zone>,
    pub history: History,
}
