//! A zone as secondaries are given it, and the steps that led there.

use std::cmp::Ordering;
use std::sync::Arc;

use wire::Rtype;
use zone::Record;
use zone::records::{self, Timers};

const MAX_STEPS: usize = 100;
/// Steps are kept while they hold no more than the zone itself, or than this. Past that the whole zone is less to send.
const LEAST_KEPT: usize = 1000;

pub struct History {
    pub soa: Record,
    /// Tidy, with the SOA record.
    pub records: Arc<[Record]>,
    /// The oldest first. Each is as IXFR sends it: the old SOA, what went, the new SOA, what came.
    steps: Vec<Arc<[Record]>>,
}

impl History {
    /// Nothing for records without an SOA.
    pub fn new(records: Arc<[Record]>, before: Option<&Self>) -> Option<Self> {
        let mut history = Self { soa: records::soa(&records)?.clone(), records, steps: Vec::new() };
        let Some(before) = before.filter(|before| records::is_later(history.serial(), before.serial())) else {
            return Some(history);
        };
        let all = before.steps.iter().cloned().chain([step(before, &history)]).rev().take(MAX_STEPS);
        let mut room = Some(history.records.len().max(LEAST_KEPT));
        let fits = |step: &Arc<[Record]>| {
            room = room.and_then(|room| room.checked_sub(step.len()));
            room.is_some()
        };
        history.steps = all.take_while(fits).collect();
        history.steps.reverse();
        Some(history)
    }

    pub fn serial(&self) -> u32 {
        Timers::of(&self.soa.data).serial
    }

    pub(crate) fn steps_since(&self, serial: u32) -> Option<&[Arc<[Record]>]> {
        Some(&self.steps[self.steps.iter().position(|step| Timers::of(&step[0].data).serial == serial)?..])
    }
}

fn step(before: &History, after: &History) -> Arc<[Record]> {
    let [mut old, mut new] = [before, after].map(|it| it.records.iter().filter(|it| it.rtype != Rtype::SOA).peekable());
    let mut gone = vec![before.soa.clone()];
    let mut come = vec![after.soa.clone()];
    loop {
        let order = match (old.peek(), new.peek()) {
            (Some(old), Some(new)) => old.cmp(new),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (None, None) => return gone.into_iter().chain(come).collect(),
        };
        match order {
            Ordering::Less => gone.extend(old.next().cloned()),
            Ordering::Greater => come.extend(new.next().cloned()),
            Ordering::Equal => _ = (old.next(), new.next()),
        }
    }
}
