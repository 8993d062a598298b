//! Which clients asked for which names.
//!
//! Pairs are appended, and sorted only when the list is full or is read, which is far cheaper than a hash set's cache
//! miss for each. Past the limit only a sample of the pairs is kept, and counts become estimates.

use wire::mix;

pub struct Pairs {
    /// Each has the name's number in its high half, and the client's in its low half.
    pairs: Vec<u64>,
    limit: usize,
    /// One pair in 2^this is kept.
    thinning: u32,
    /// Some names or clients were folded away, and their pairs with them.
    forgot: bool,
}

pub struct DistinctCounts {
    /// How many clients asked for each name, by the name's number.
    pub clients_by_name: Vec<u32>,
    /// How many names each client asked for, by the client's number.
    pub names_by_client: Vec<u32>,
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
                self.deduplicate();
                while self.pairs.len() > self.limit / 4 * 3 {
                    self.thinning += 1;
                    self.pairs.retain(|pair| is_sampled(*pair, self.thinning));
                }
            }
        }
    }

    fn deduplicate(&mut self) {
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

    /// Every name's number is below `names`, and every client's below `clients`.
    pub fn counts(&mut self, names: usize, clients: usize) -> DistinctCounts {
        self.deduplicate();
        let mut clients_by_name = vec![0u32; names];
        let mut names_by_client = vec![0u32; clients];
        let weight = 1u32 << self.thinning.min(31);
        for pair in &self.pairs {
            let name = (pair >> 32) as usize;
            let client = *pair as u32 as usize;
            clients_by_name[name] = clients_by_name[name].saturating_add(weight);
            names_by_client[client] = names_by_client[client].saturating_add(weight);
        }
        DistinctCounts { clients_by_name, names_by_client }
    }
}

#[inline]
fn is_sampled(pair: u64, thinning: u32) -> bool {
    thinning == 0 || mix(pair).leading_zeros() >= thinning
}
