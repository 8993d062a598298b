//! A zone as secondaries are given it, and the steps that led there.

use std::cmp::Ordering;
use std::sync::Arc;

use wire::Rtype;
use zone::Record;
use zone::records::{self, Timers};

const MAX_STEPS: usize = 100;
/// Steps are kept while they hold no more than the zone itself, or than this. Past that the whole zone is less to send.
const MIN_RECORDS_KEPT: usize = 1000;

pub struct History {
    pub soa: Record,
    /// The whole zone, [tidy](records::tidy), with its SOA record.
    pub records: Arc<[Record]>,
    /// The oldest first. Each is as IXFR sends it: the old SOA, what went, the new SOA, what came.
    steps: Vec<Arc<[Record]>>,
}

impl History {
    /// The history of a zone that now has `records`. It continues `before` if the serial has advanced. Gives nothing
    /// for records without an SOA.
    pub fn new(records: Arc<[Record]>, before: Option<&Self>) -> Option<Self> {
        let mut history = Self { soa: records::soa(&records)?.clone(), records, steps: Vec::new() };
        let Some(before) = before.filter(|before| records::is_later(history.serial(), before.serial())) else {
            return Some(history);
        };
        let newest_first = before.steps.iter().cloned().chain([step(before, &history)]).rev().take(MAX_STEPS);
        let mut room = history.records.len().max(MIN_RECORDS_KEPT);
        for step in newest_first {
            let Some(left) = room.checked_sub(step.len()) else { break };
            room = left;
            history.steps.push(step);
        }
        history.steps.reverse();
        Some(history)
    }

    pub fn serial(&self) -> u32 {
        Timers::of(&self.soa.data).serial
    }

    pub(crate) fn steps_since(&self, serial: u32) -> Option<&[Arc<[Record]>]> {
        let first = self.steps.iter().position(|step| Timers::of(&step[0].data).serial == serial)?;
        Some(&self.steps[first..])
    }
}

/// The difference between two editions, found in one pass over their sorted records.
fn step(before: &History, after: &History) -> Arc<[Record]> {
    let mut old = before.records.iter().filter(|record| record.rtype != Rtype::SOA).peekable();
    let mut new = after.records.iter().filter(|record| record.rtype != Rtype::SOA).peekable();
    let mut removed = vec![before.soa.clone()];
    let mut added = vec![after.soa.clone()];
    loop {
        let order = match (old.peek(), new.peek()) {
            (Some(old), Some(new)) => old.cmp(new),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (None, None) => return removed.into_iter().chain(added).collect(),
        };
        match order {
            Ordering::Less => removed.extend(old.next().cloned()),
            Ordering::Greater => added.extend(new.next().cloned()),
            Ordering::Equal => {
                old.next();
                new.next();
            }
        }
    }
}
