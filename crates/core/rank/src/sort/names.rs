//! Domains to numbers.
//!
//! With millions of domains nearly every search misses the cache twice, which is most of the cost of counting. So the
//! table is laid out for [`Names::warm`] to take those misses many at a time.

use std::hash::BuildHasher;

use analysis::Hasher;

/// Each domain's record starts with its number and the length of its text.
const HEAD: usize = 4 + 2;
/// What a domain takes beside its record: its slots just after the table has grown, and its place while they are sorted.
const OVERHEAD: usize = 32 + 32;

pub struct Names {
    /// A hash table with linear probing. At most half of the slots are in use.
    slots: Vec<Slot>,
    records: Vec<u8>,
    count: u32,
    hasher: Hasher,
}

#[derive(Clone, Copy)]
struct Slot {
    /// A part of the domain's hash. It is 0 only in a free slot.
    tag: u32,
    /// Where the domain's record starts.
    start: u32,
}

impl Slot {
    const FREE: Self = Self { tag: 0, start: 0 };

    #[inline]
    fn is_used(self) -> bool {
        self.tag != 0
    }
}

struct Head {
    number: u32,
    text_len: usize,
}

/// The domains in the order of the alphabet.
pub struct Order {
    /// What [`Names::text`] takes, for each place in that order.
    pub start_by_place: Vec<u32>,
    pub place_by_number: Vec<u32>,
}

struct SortEntry {
    /// The first 16 bytes of the text, which settle most comparisons without a look at the record.
    prefix: (u64, u64),
    start: u32,
    number: u32,
}

impl Names {
    pub fn new() -> Self {
        Self { slots: vec![Slot::FREE; 256], records: Vec::new(), count: 0, hasher: Hasher::default() }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.records.len() + self.count as usize * OVERHEAD
    }

    /// The part of the domain's hash by which it is searched for.
    #[inline]
    pub fn tag(&self, domain: &[u8]) -> u32 {
        (self.hasher.hash_one(domain) as u32).max(1)
    }

    /// Reads the memory that the search for each will need. No read waits for another, so they overlap.
    #[inline]
    pub fn warm<const N: usize>(&self, tags: &[u32; N]) {
        let mask = self.slots.len() - 1;
        let first_two = tags.map(|tag| [0, 1].map(|step| self.slots[(tag as usize + step) & mask]));
        let starts =
            first_two.iter().zip(tags).map(|(slots, tag)| slots[usize::from(slots[0].tag != *tag)].start as usize);
        let byte = |at: usize| self.records.get(at).copied().unwrap_or(0);
        std::hint::black_box(starts.fold(0, |sum, start| sum ^ byte(start) ^ byte(start + HEAD + 24)));
    }

    /// The domain's number, which is the next unused one if the domain is new.
    #[inline]
    pub fn number(&mut self, domain: &[u8], tag: u32) -> u32 {
        let at = self.search(tag, |start| self.text(start) == domain);
        if self.slots[at].is_used() {
            return self.head(self.slots[at].start).number;
        }
        self.slots[at] = Slot { tag, start: self.records.len() as u32 };
        self.records.extend(self.count.to_le_bytes());
        self.records.extend((domain.len() as u16).to_le_bytes());
        self.records.extend_from_slice(domain);
        self.count += 1;
        if self.count as usize > self.slots.len() / 2 {
            self.grow();
        }
        self.count - 1
    }

    fn grow(&mut self) {
        let larger = vec![Slot::FREE; 2 * self.slots.len()];
        for slot in std::mem::replace(&mut self.slots, larger) {
            if slot.is_used() {
                let at = self.search(slot.tag, |_| false);
                self.slots[at] = slot;
            }
        }
    }

    pub fn in_order(&self) -> Order {
        let mut entries = Vec::with_capacity(self.count as usize);
        let mut start = 0;
        for number in 0..self.count {
            let text = self.text(start);
            let mut prefix = [0; 16];
            prefix.iter_mut().zip(text).for_each(|(to, from)| *to = *from);
            let prefix = u128::from_be_bytes(prefix);
            entries.push(SortEntry { prefix: ((prefix >> 64) as u64, prefix as u64), start, number });
            start += (HEAD + text.len()) as u32;
        }
        entries
            .sort_unstable_by(|a, b| a.prefix.cmp(&b.prefix).then_with(|| self.text(a.start).cmp(self.text(b.start))));
        let mut place_by_number = vec![0; entries.len()];
        for (entry, place) in entries.iter().zip(0..) {
            place_by_number[entry.number as usize] = place;
        }
        Order { start_by_place: entries.iter().map(|entry| entry.start).collect(), place_by_number }
    }

    #[inline]
    pub fn text(&self, start: u32) -> &[u8] {
        &self.records[start as usize + HEAD..][..self.head(start).text_len]
    }

    pub fn clear(&mut self) {
        self.slots.fill(Slot::FREE);
        self.records.clear();
        self.count = 0;
    }

    #[inline]
    fn head(&self, start: u32) -> Head {
        let [number @ .., low, high] =
            self.records[start as usize..].first_chunk::<HEAD>().copied().unwrap_or_default();
        Head { number: u32::from_le_bytes(number), text_len: u16::from_le_bytes([low, high]).into() }
    }

    /// The slot that has the wanted record, or the free one where it belongs.
    #[inline]
    fn search(&self, tag: u32, is_wanted: impl Fn(u32) -> bool) -> usize {
        let mask = self.slots.len() - 1;
        let mut at = tag as usize & mask;
        while self.slots[at].is_used() && !(self.slots[at].tag == tag && is_wanted(self.slots[at].start)) {
            at = (at + 1) & mask;
        }
        at
    }
}
