//! Cells in any order and number, to cells in order.

mod buffer;
mod keys;
mod names;
pub(crate) mod runs;
mod survey;

use std::collections::BTreeMap;
use std::io;

use buffer::Buffer;
pub use runs::{Medium, Scratch};
use runs::{Runs, Storage};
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
    /// The lookups that count towards a score.
    pub counted: u64,
    /// The counted lookups that look minimised.
    pub minimised: u64,
    /// The counted lookups of [`SetId::UNKNOWN`].
    pub unplaced: u64,
    pub parts: Parts,
    /// The totals, if the day is a summarised one.
    #[serde(skip)]
    pub summary: Option<Box<Figures>>,
}

impl DayFacts {
    pub fn absorb(&mut self, other: &Self) {
        self.lookups = self.lookups.saturating_add(other.lookups);
        self.counted = self.counted.saturating_add(other.counted);
        self.minimised = self.minimised.saturating_add(other.minimised);
        self.unplaced = self.unplaced.saturating_add(other.unplaced);
        self.parts = self.parts.with(&other.parts);
    }
}

/// Gathers cells in memory, and writes them out as sorted runs whenever that is full.
pub struct CellCollector {
    buffer: Buffer,
    sorted: SortedCells,
}

/// Every cell, to be read any number of times.
pub struct SortedCells {
    pub days: BTreeMap<Day, DayFacts>,
    by_domain: Runs<{ keys::VALUES }>,
    by_set: Runs<{ keys::VALUES }>,
    pub(crate) memory: u64,
    pub(crate) scratch: Scratch,
}

impl CellCollector {
    /// A quarter of `memory` is left for reading and pairing.
    pub fn new(memory: u64, scratch: Scratch) -> Self {
        let by_domain = Runs::new(scratch.clone());
        let by_set = Runs::new(scratch.clone());
        let sorted = SortedCells { days: BTreeMap::new(), by_domain, by_set, memory, scratch };
        Self { buffer: Buffer::within(memory / 4 * 3), sorted }
    }

    /// `domain` is a name as it is printed.
    #[inline]
    pub fn add(&mut self, domain: &[u8], cell: Cell) -> io::Result<()> {
        if self.fullness() >= 1.0 {
            self.spill(Storage::Scratch)?;
        }
        self.buffer.add(domain, cell);
        Ok(())
    }

    /// How full the memory is, from 0 to 1. At 1, what is in memory goes to scratch storage.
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
        self.spill(Storage::Scratch)?;
        self.sorted.days.retain(|day, _| !days.contains(day));
        self.sorted.by_domain.retain(|key| !days.contains(&keys::from_domain(key, &[0; _]).1.day))?;
        self.sorted.by_set.retain(|key| !days.contains(&keys::from_set(key, &[0; _]).day))
    }

    pub fn finish(mut self) -> io::Result<SortedCells> {
        let is_small = self.sorted.by_domain.is_empty() && self.fullness() < 0.25;
        self.spill(if is_small { Storage::Memory } else { Storage::Scratch })?;
        Ok(self.sorted)
    }

    fn spill(&mut self, storage: Storage) -> io::Result<()> {
        self.buffer.drain(&mut self.sorted.by_domain, &mut self.sorted.by_set, storage)
    }
}

impl SortedCells {
    /// Gives `take` each cell, in the order of domain, day, set and counter.
    #[inline]
    pub fn cells(&mut self, mut take: impl FnMut(&[u8], &Cell) -> io::Result<()>) -> io::Result<()> {
        self.by_domain.each(|key, values| {
            let (domain, cell) = keys::from_domain(key, values);
            take(domain, &cell).map(|()| true)
        })
    }
}
