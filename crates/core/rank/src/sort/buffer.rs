//! The cells that are in memory, until they are written as runs.

use std::hash::BuildHasher;
use std::io;

use analysis::Hasher;

use super::Cell;
use super::keys::{self, VALUES};
use super::names::Names;
use super::runs::{Runs, Writer};
use crate::{Counter, Day, SetId};

/// How many domains are searched for together.
const GROUP: usize = 32;
/// With more rows than this, two threads share the sorting and writing: nothing else can go on meanwhile.
const WORTH_A_THREAD: usize = 1 << 18;

pub struct Buffer {
    /// Rows that wait for their domains' numbers. Until then, `domain` is where its text ends in `text`.
    waiting: Vec<Row>,
    text: Vec<u8>,
    tags: [u32; GROUP],
    rows: Vec<Row>,
    recent: Recent,
    names: Names,
    /// Each kind has a fixed share, because memory that one has used stays with it.
    max_rows: usize,
    max_name_bytes: usize,
    fullness: f64,
}

#[derive(Clone, Copy)]
struct Row {
    domain: u32,
    day: u16,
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
        let (waiting, text, tags, rows) = Default::default();
        Self {
            waiting,
            text,
            tags,
            rows,
            recent: Recent::new(1 << 12),
            names: Names::new(),
            max_rows,
            max_name_bytes,
            fullness: 0.0,
        }
    }

    /// From 0 to 1.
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
            self.settle();
        }
    }

    /// Writes the rows in the order of domains, and their sums over all domains in the order of sets.
    pub fn drain(&mut self, [by_domain, by_set]: [&mut Runs<VALUES>; 2], in_memory: bool) -> io::Result<()> {
        self.settle();
        if self.rows.is_empty() {
            return Ok(());
        }
        let (order, places) = self.names.in_order();
        self.rows.iter_mut().for_each(|row| row.domain = places[row.domain as usize]);
        let writers = || io::Result::Ok([by_domain.writer(in_memory)?, by_set.writer(in_memory)?]);
        let write = |rows: &mut [Row], writers| write(rows, |place| self.names.text(order[place as usize]), writers);
        let written = if self.rows.len() < WORTH_A_THREAD {
            vec![write(&mut self.rows, writers()?)]
        } else {
            let middle = self.rows.len() / 2;
            let ours = writers()?;
            let theirs = writers()?;
            self.rows.select_nth_unstable_by_key(middle, |row| row.domain);
            let (low, high) = self.rows.split_at_mut(middle);
            std::thread::scope(|scope| {
                let other = std::thread::Builder::new().spawn_scoped(scope, || write(low, theirs))?;
                io::Result::Ok(vec![
                    write(high, ours),
                    other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                ])
            })?
        };
        for writers in written {
            let [domains, sets] = writers?;
            by_domain.add(domains)?;
            by_set.add(sets)?;
        }
        self.rows.clear();
        self.names.clear();
        self.fullness = 0.0;
        Ok(())
    }

    fn settle(&mut self) {
        self.names.warm(&self.tags);
        let mut start = 0;
        for (row, tag) in self.waiting.drain(..).zip(self.tags) {
            let text = &self.text[std::mem::replace(&mut start, row.domain as usize)..row.domain as usize];
            let row = Row { domain: self.names.number(text, tag), ..row };
            if !self.recent.fold(&row, &mut self.rows) {
                self.rows.push(row);
            }
        }
        self.text.clear();
        self.fullness =
            (self.rows.len() as f64 / self.max_rows as f64).max(self.names.bytes() as f64 / self.max_name_bytes as f64);
    }
}

fn write<'a>(
    rows: &mut [Row],
    text: impl Fn(u32) -> &'a [u8],
    [mut by_domain, mut by_set]: [Writer<VALUES>; 2],
) -> io::Result<[Writer<VALUES>; 2]> {
    let mut key = Vec::new();
    // In two steps, because the first key is so much cheaper to compare.
    rows.sort_unstable_by_key(|row| row.domain);
    for rows in rows.chunk_by_mut(|a, b| a.domain == b.domain) {
        rows.sort_unstable_by_key(Row::key);
        let domain = text(rows[0].domain);
        for cell in sums(rows) {
            keys::by_domain(domain, &cell, &mut key);
            by_domain.push(&key, &keys::values(&cell))?;
        }
    }

    let mut recent = Recent::new((rows.len() / 8).clamp(1, 1 << 17));
    let mut kept = 0;
    for at in 0..rows.len() {
        let row = Row { domain: 0, ..rows[at] };
        if !recent.fold(&row, &mut rows[..kept]) {
            rows[kept] = row;
            kept += 1;
        }
    }
    rows[..kept].sort_unstable_by_key(|row| (row.set[0], row.set[1], row.day, row.counter));
    for cell in sums(&rows[..kept]) {
        keys::by_set(&cell, &mut key);
        by_set.push(&key, &keys::values(&cell))?;
    }
    Ok([by_domain, by_set])
}

/// Sorted rows as cells.
#[inline]
fn sums(rows: &[Row]) -> impl Iterator<Item = Cell> {
    rows.chunk_by(|a, b| a.key() == b.key()).map(|like| {
        let mut sum = like[0];
        like[1..].iter().for_each(|row| sum.absorb(row));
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
struct Recent {
    /// A part of the row's hash, and its position.
    slots: Vec<(u32, u32)>,
    hasher: Hasher,
}

impl Recent {
    fn new(slots: usize) -> Self {
        Self { slots: vec![(0, 0); slots.next_power_of_two()], hasher: Hasher::default() }
    }

    /// Adds `row` to one like it. If none is known, the caller puts it after `rows`.
    #[inline]
    fn fold(&mut self, row: &Row, rows: &mut [Row]) -> bool {
        let hash = self.hasher.hash_one(row.key());
        let mask = self.slots.len() - 1;
        let slot = &mut self.slots[hash as usize & mask];
        let tag = (hash >> 32) as u32;
        if slot.0 == tag
            && let Some(like) = rows.get_mut(slot.1 as usize).filter(|like| like.key() == row.key())
        {
            like.absorb(row);
            return true;
        }
        *slot = (tag, rows.len() as u32);
        false
    }
}
