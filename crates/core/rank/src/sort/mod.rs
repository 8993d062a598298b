//! Cells in any order and number, to cells in order.

mod buffer;
mod keys;
mod names;
pub(crate) mod runs;
mod survey;

use std::collections::BTreeMap;
use std::io;

use buffer::Buffer;
use runs::Runs;
pub use runs::{Medium, Scratch};
use serde::{Deserialize, Serialize};
pub use survey::{Figures, Survey, Trust};

use crate::{Counter, Day, Parts, SetId};

/// What one resolver set asked of one domain, on one day and under one counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    pub day: Day,
    /// On a summarised day, the number of sets.
    pub set: SetId,
    pub counter: Counter,
    pub proven: bool,
    pub hits: u64,
    /// The sum of the hits' TTLs.
    pub ttl: u64,
}

/// What is known of a day beside its cells.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DayFacts {
    pub lookups: u64,
    /// Those that count towards a score.
    pub counted: u64,
    /// Of the counted: those that look minimised, and those of the unknown set.
    pub minimised: u64,
    pub unplaced: u64,
    pub parts: Parts,
    /// The totals, if the day is a summarised one.
    #[serde(skip)]
    pub summary: Option<Box<Figures>>,
}

impl DayFacts {
    pub fn absorb(&mut self, other: &Self) {
        let ours = [&mut self.lookups, &mut self.counted, &mut self.minimised, &mut self.unplaced];
        for (ours, theirs) in ours.into_iter().zip([other.lookups, other.counted, other.minimised, other.unplaced]) {
            *ours = ours.saturating_add(theirs);
        }
        self.parts = self.parts.with(&other.parts);
    }
}

pub struct Tallies {
    buffer: Buffer,
    sorted: Sorted,
}

/// Every cell, to be read any number of times.
pub struct Sorted {
    pub days: BTreeMap<Day, DayFacts>,
    by_domain: Runs<{ keys::VALUES }>,
    by_set: Runs<{ keys::VALUES }>,
    pub(crate) memory: u64,
    pub(crate) scratch: Scratch,
}

impl Tallies {
    /// A quarter of `memory` is left for reading and pairing.
    pub fn new(memory: u64, scratch: Scratch) -> Self {
        let [by_domain, by_set] = [(); 2].map(|()| Runs::new(scratch.clone()));
        let sorted = Sorted { days: BTreeMap::new(), by_domain, by_set, memory, scratch };
        Self { buffer: Buffer::within(memory / 4 * 3), sorted }
    }

    /// `domain` is a name as it is printed.
    #[inline]
    pub fn add(&mut self, domain: &[u8], cell: Cell) -> io::Result<()> {
        if self.fullness() >= 1.0 {
            self.spill(false)?;
        }
        self.buffer.add(domain, cell);
        Ok(())
    }

    /// At 1, what is in memory goes to scratch storage.
    #[inline]
    pub fn fullness(&self) -> f64 {
        self.buffer.fullness()
    }

    #[inline]
    pub fn facts(&mut self, day: Day) -> &mut DayFacts {
        self.sorted.days.entry(day).or_default()
    }

    pub fn days(&self) -> &BTreeMap<Day, DayFacts> {
        &self.sorted.days
    }

    /// Drops all that it has of these days.
    pub fn forget(&mut self, days: &[Day]) -> io::Result<()> {
        if days.is_empty() {
            return Ok(());
        }
        self.spill(false)?;
        self.sorted.days.retain(|day, _| !days.contains(day));
        self.sorted.by_domain.retain(|key| !days.contains(&keys::from_domain(key, &[0; _]).1.day))?;
        self.sorted.by_set.retain(|key| !days.contains(&keys::from_set(key, &[0; _]).day))
    }

    pub fn finish(mut self) -> io::Result<Sorted> {
        self.spill(self.sorted.by_domain.is_empty() && self.fullness() < 0.25)?;
        Ok(self.sorted)
    }

    fn spill(&mut self, in_memory: bool) -> io::Result<()> {
        self.buffer.drain([&mut self.sorted.by_domain, &mut self.sorted.by_set], in_memory)
    }
}

impl Sorted {
    /// In the order of domain, day, set and counter.
    #[inline]
    pub fn cells(&mut self, mut take: impl FnMut(&[u8], &Cell) -> io::Result<()>) -> io::Result<()> {
        self.by_domain.each(|key, values| {
            let (domain, cell) = keys::from_domain(key, values);
            take(domain, &cell).map(|()| true)
        })
    }
}
