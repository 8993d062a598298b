//! The cells that are in memory, until they are written as runs.

use std::hash::BuildHasher;
use std::io;

use analysis::Hasher;

use super::Cell;
use super::keys::{self, VALUES};
use super::names::Names;
use super::runs::{Runs, Storage, Writer};
use crate::{Counter, Day, SetId};

/// How many domains are searched for together.
const GROUP: usize = 32;
/// With more rows than this, two threads share the sorting and writing: nothing else can go on meanwhile.
const WORTH_A_THREAD: usize = 1 << 18;

pub struct Buffer {
    /// Rows that wait for their domains' numbers. Until then, `domain` is where its text ends in `text`.
    waiting: Vec<Row>,
    /// The domains of the waiting rows, end to end.
    text: Vec<u8>,
    /// The [`Names::tag`] of each waiting row.
    tags: [u32; GROUP],
    rows: Vec<Row>,
    recent: RecentRows,
    names: Names,
    /// Rows and names each have a fixed share, because memory that one has used stays with it.
    max_rows: usize,
    max_name_bytes: usize,
    fullness: f64,
}

/// A cell, packed to be small and quick to sort.
#[derive(Clone, Copy)]
struct Row {
    domain: u32,
    day: u16,
    /// The high and the low half of the [`SetId`]. A `u128` would pad the row.
    set: [u64; 2],
    counter: u8,
    proven: bool,
    hits: u64,
    ttl: u64,
}

impl Buffer {
    pub fn within(bytes: u64) -> Self {
        let bytes = bytes.min(1 << 33) as usize;
        let max_rows = bytes / 3 * 2 / size_of::<Row>();
        let max_name_bytes = bytes / 3;
        Self {
            waiting: Vec::new(),
            text: Vec::new(),
            tags: [0; GROUP],
            rows: Vec::new(),
            recent: RecentRows::new(1 << 12),
            names: Names::new(),
            max_rows,
            max_name_bytes,
            fullness: 0.0,
        }
    }

    /// The larger of the used shares of rows and of names, from 0 to 1.
    #[inline]
    pub fn fullness(&self) -> f64 {
        self.fullness
    }

    #[inline]
    pub fn add(&mut self, domain: &[u8], Cell { day, set, counter, proven, hits, ttl }: Cell) {
        self.tags[self.waiting.len()] = self.names.tag(domain);
        self.text.extend_from_slice(domain);
        let set = [(set.0 >> 64) as u64, set.0 as u64];
        self.waiting.push(Row {
            domain: self.text.len() as u32,
            day: day.0,
            set,
            counter: counter.0,
            proven,
            hits,
            ttl,
        });
        if self.waiting.len() == GROUP {
            self.number_waiting_rows();
        }
    }

    /// Writes the rows in the order of domains, and their sums over all domains in the order of sets.
    pub fn drain(
        &mut self,
        by_domain: &mut Runs<VALUES>,
        by_set: &mut Runs<VALUES>,
        storage: Storage,
    ) -> io::Result<()> {
        self.number_waiting_rows();
        if self.rows.is_empty() {
            return Ok(());
        }
        // From here on, a row's `domain` is the domain's place in the alphabet.
        let order = self.names.in_order();
        for row in &mut self.rows {
            row.domain = order.place_by_number[row.domain as usize];
        }
        let domain_at = |place: u32| self.names.text(order.start_by_place[place as usize]);
        let new_writers =
            || io::Result::Ok(Writers { by_domain: by_domain.writer(storage)?, by_set: by_set.writer(storage)? });
        let written = if self.rows.len() < WORTH_A_THREAD {
            vec![write(&mut self.rows, domain_at, new_writers()?)]
        } else {
            let middle = self.rows.len() / 2;
            let high_writers = new_writers()?;
            let low_writers = new_writers()?;
            self.rows.select_nth_unstable_by_key(middle, |row| row.domain);
            let (low, high) = self.rows.split_at_mut(middle);
            std::thread::scope(|scope| {
                let thread = std::thread::Builder::new().spawn_scoped(scope, || write(low, domain_at, low_writers))?;
                let high_written = write(high, domain_at, high_writers);
                let low_written = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                io::Result::Ok(vec![high_written, low_written])
            })?
        };
        for writers in written {
            let writers = writers?;
            by_domain.add(writers.by_domain)?;
            by_set.add(writers.by_set)?;
        }
        self.rows.clear();
        self.names.clear();
        self.fullness = 0.0;
        Ok(())
    }

    fn number_waiting_rows(&mut self) {
        self.names.warm(&self.tags);
        let mut start = 0;
        for (row, tag) in self.waiting.drain(..).zip(self.tags) {
            let end = row.domain as usize;
            let text = &self.text[start..end];
            start = end;
            let row = Row { domain: self.names.number(text, tag), ..row };
            if !self.recent.absorb(&row, &mut self.rows) {
                self.rows.push(row);
            }
        }
        self.text.clear();
        self.fullness =
            (self.rows.len() as f64 / self.max_rows as f64).max(self.names.bytes() as f64 / self.max_name_bytes as f64);
    }
}

struct Writers {
    by_domain: Writer<VALUES>,
    by_set: Writer<VALUES>,
}

/// Sorts the rows, and writes them as one run of each order. The rows are overwritten on the way.
fn write<'a>(rows: &mut [Row], domain_at: impl Fn(u32) -> &'a [u8], writers: Writers) -> io::Result<Writers> {
    let Writers { mut by_domain, mut by_set } = writers;
    let mut key = Vec::new();
    // The sort has two steps, because the first key is so much cheaper to compare.
    rows.sort_unstable_by_key(|row| row.domain);
    for rows in rows.chunk_by_mut(|a, b| a.domain == b.domain) {
        rows.sort_unstable_by_key(Row::key);
        let domain = domain_at(rows[0].domain);
        for cell in sums(rows) {
            keys::by_domain(domain, &cell, &mut key);
            by_domain.push(&key, &keys::values(&cell))?;
        }
    }

    // Without their domains most rows repeat an earlier one. Those are summed first, which leaves far fewer to sort.
    let mut recent = RecentRows::new((rows.len() / 8).clamp(1, 1 << 17));
    let mut kept = 0;
    for at in 0..rows.len() {
        let row = Row { domain: 0, ..rows[at] };
        if !recent.absorb(&row, &mut rows[..kept]) {
            rows[kept] = row;
            kept += 1;
        }
    }
    rows[..kept].sort_unstable_by_key(|row| (row.set[0], row.set[1], row.day, row.counter));
    for cell in sums(&rows[..kept]) {
        keys::by_set(&cell, &mut key);
        by_set.push(&key, &keys::values(&cell))?;
    }
    Ok(Writers { by_domain, by_set })
}

/// Sorted rows as cells.
#[inline]
fn sums(rows: &[Row]) -> impl Iterator<Item = Cell> {
    rows.chunk_by(|a, b| a.key() == b.key()).map(|equal| {
        let mut sum = equal[0];
        equal[1..].iter().for_each(|row| sum.absorb(row));
        let Row { day, set: [high, low], counter, proven, hits, ttl, .. } = sum;
        Cell {
            day: Day(day),
            set: SetId(u128::from(high) << 64 | u128::from(low)),
            counter: Counter(counter),
            proven,
            hits,
            ttl,
        }
    })
}

impl Row {
    #[inline]
    fn key(&self) -> (u64, u64, u64, u8) {
        (u64::from(self.domain) << 16 | u64::from(self.day), self.set[0], self.set[1], self.counter)
    }

    #[inline]
    fn absorb(&mut self, other: &Self) {
        self.hits = self.hits.saturating_add(other.hits);
        self.ttl = self.ttl.saturating_add(other.ttl);
        self.proven |= other.proven;
    }
}

/// Where some recent rows are, so that a repeat of one takes no room.
struct RecentRows {
    slots: Vec<Slot>,
    hasher: Hasher,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// A part of the row's hash.
    tag: u32,
    position: u32,
}

impl RecentRows {
    fn new(slots: usize) -> Self {
        Self { slots: vec![Slot::default(); slots.next_power_of_two()], hasher: Hasher::default() }
    }

    /// Adds `row` to a recent one with the same key, and says whether there was one. If not, the caller must put it at the
    /// end of `rows`.
    #[inline]
    fn absorb(&mut self, row: &Row, rows: &mut [Row]) -> bool {
        let hash = self.hasher.hash_one(row.key());
        let mask = self.slots.len() - 1;
        let slot = &mut self.slots[hash as usize & mask];
        let tag = (hash >> 32) as u32;
        if slot.tag == tag
            && let Some(equal) = rows.get_mut(slot.position as usize).filter(|equal| equal.key() == row.key())
        {
            equal.absorb(row);
            return true;
        }
        *slot = Slot { tag, position: rows.len() as u32 };
        false
    }
}
