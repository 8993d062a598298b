//! Domains to numbers.
//!
//! With millions of domains nearly every search misses the cache twice, which is most of the cost of counting. So the
//! table is laid out for [`Names::warm`] to take those misses many at a time.

use std::hash::BuildHasher;

use analysis::Hasher;

/// Before each domain's text: its number and its length.
const HEAD: usize = 4 + 2;
/// What a domain takes beside that: its slots just after the table has grown, and its place while they are sorted.
const OVERHEAD: usize = 32 + 32;

pub struct Names {
    /// A part of the hash, which is never 0, and where the domain's record starts. At most half are in use.
    slots: Vec<(u32, u32)>,
    records: Vec<u8>,
    count: u32,
    hasher: Hasher,
}

impl Names {
    pub fn new() -> Self {
        Self { slots: vec![(0, 0); 256], records: Vec::new(), count: 0, hasher: Hasher::default() }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.records.len() + self.count as usize * OVERHEAD
    }

    #[inline]
    pub fn tag(&self, domain: &[u8]) -> u32 {
        (self.hasher.hash_one(domain) as u32).max(1)
    }

    /// Reads the memory that the search for each will need. No read waits for another, so they overlap.
    #[inline]
    pub fn warm<const N: usize>(&self, tags: &[u32; N]) {
        let mask = self.slots.len() - 1;
        let slots = tags.map(|tag| [0, 1].map(|step| self.slots[(tag as usize + step) & mask]));
        let starts = slots.iter().zip(tags).map(|(slots, tag)| slots[usize::from(slots[0].0 != *tag)].1 as usize);
        let byte = |at: usize| self.records.get(at).copied().unwrap_or(0);
        std::hint::black_box(starts.fold(0, |sum, start| sum ^ byte(start) ^ byte(start + HEAD + 24)));
    }

    #[inline]
    pub fn number(&mut self, domain: &[u8], tag: u32) -> u32 {
        let at = self.search(tag, |start| self.text(start) == domain);
        if self.slots[at].0 != 0 {
            return self.head(self.slots[at].1).0;
        }
        self.slots[at] = (tag, self.records.len() as u32);
        self.records.extend(self.count.to_le_bytes());
        self.records.extend((domain.len() as u16).to_le_bytes());
        self.records.extend_from_slice(domain);
        self.count += 1;
        if self.count as usize > self.slots.len() / 2 {
            let larger = vec![(0, 0); 2 * self.slots.len()];
            for slot in std::mem::replace(&mut self.slots, larger).into_iter().filter(|(tag, _)| *tag != 0) {
                let at = self.search(slot.0, |_| false);
                self.slots[at] = slot;
            }
        }
        self.count - 1
    }

    /// By place in the alphabet, what [`Names::text`] takes; and by number, each one's place.
    pub fn in_order(&self) -> (Vec<u32>, Vec<u32>) {
        let mut order = Vec::with_capacity(self.count as usize);
        let mut start = 0;
        for number in 0..self.count {
            let text = self.text(start);
            let mut front = [0; 16];
            front.iter_mut().zip(text).for_each(|(to, from)| *to = *from);
            let front = u128::from_be_bytes(front);
            order.push((((front >> 64) as u64, front as u64), start, number));
            start += (HEAD + text.len()) as u32;
        }
        order.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| self.text(a.1).cmp(self.text(b.1))));
        let mut places = vec![0; order.len()];
        order.iter().zip(0..).for_each(|((.., number), place)| places[*number as usize] = place);
        (order.iter().map(|(_, start, _)| *start).collect(), places)
    }

    #[inline]
    pub fn text(&self, start: u32) -> &[u8] {
        &self.records[start as usize + HEAD..][..self.head(start).1]
    }

    pub fn clear(&mut self) {
        self.slots.fill((0, 0));
        self.records.clear();
        self.count = 0;
    }

    #[inline]
    fn head(&self, start: u32) -> (u32, usize) {
        let [number @ .., low, high] =
            self.records[start as usize..].first_chunk::<HEAD>().copied().unwrap_or_default();
        (u32::from_le_bytes(number), u16::from_le_bytes([low, high]).into())
    }

    /// The slot that has the wanted record, or the free one where it belongs.
    #[inline]
    fn search(&self, tag: u32, is_wanted: impl Fn(u32) -> bool) -> usize {
        let mask = self.slots.len() - 1;
        let mut at = tag as usize & mask;
        while self.slots[at].0 != 0 && !(self.slots[at].0 == tag && is_wanted(self.slots[at].1)) {
            at = (at + 1) & mask;
        }
        at
    }
}
