//! Which clients asked for which names.
//!
//! Pairs are appended, and sorted only when the list is full or is read, which is far cheaper than a hash set's cache
//! miss for each. Past the limit only a sample of the pairs is kept, and counts become estimates.

use wire::mix;

pub struct Pairs {
    /// The name's number, then the client's.
    pairs: Vec<u64>,
    limit: usize,
    /// One pair in 2^this is kept.
    thinning: u32,
    /// Some names or clients were folded away, and their pairs with them.
    forgot: bool,
}

impl Pairs {
    pub fn new(limit: usize) -> Self {
        Self { pairs: Vec::new(), limit, thinning: 0, forgot: false }
    }

    #[inline]
    pub fn add(&mut self, name: u32, client: u32) {
        let pair = u64::from(name) << 32 | u64::from(client);
        if is_sampled(pair, self.thinning) {
            self.pairs.push(pair);
            if self.pairs.len() >= self.limit {
                self.settle();
                while self.pairs.len() > self.limit / 4 * 3 {
                    self.thinning += 1;
                    self.pairs.retain(|pair| is_sampled(*pair, self.thinning));
                }
            }
        }
    }

    fn settle(&mut self) {
        self.pairs.sort_unstable();
        self.pairs.dedup();
    }

    /// Drops the pairs of names and clients that are gone. Those that stay keep their numbers.
    pub fn retain(&mut self, keep: impl Fn(u32, u32) -> bool) {
        self.pairs.retain(|pair| keep((pair >> 32) as u32, *pair as u32));
        self.forgot = true;
    }

    pub fn is_exact(&self) -> bool {
        self.thinning == 0 && !self.forgot
    }

    /// Clients for each name's number, and names for each client's.
    pub fn counts(&mut self, names: usize, clients: usize) -> [Vec<u32>; 2] {
        self.settle();
        let mut counts = [vec![0u32; names], vec![0; clients]];
        let step = 1u32 << self.thinning.min(31);
        for pair in &self.pairs {
            for (counts, at) in counts.iter_mut().zip([pair >> 32, pair & 0xffff_ffff]) {
                counts[at as usize] = counts[at as usize].saturating_add(step);
            }
        }
        counts
    }
}

#[inline]
fn is_sampled(pair: u64, thinning: u32) -> bool {
    thinning == 0 || mix(pair).leading_zeros() >= thinning
}
