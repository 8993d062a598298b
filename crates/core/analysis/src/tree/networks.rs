//! The address tree. Only its leaves are stored; the branches are worked out when it is read.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{Branch, Heavy, WARM, threshold};
use crate::tally::median;
use crate::{Addr, Hasher, Map, Prefix};

/// An address keeps its number until it is folded away.
pub struct AddressTree<T> {
    /// A leaf with a count of 0 is not in use.
    leaves: Vec<Leaf<T>>,
    index: HashTable<u32>,
    hasher: Hasher,
    free: Vec<u32>,
    /// What cold addresses have been folded into.
    networks: Map<Prefix, u64>,
    limit: usize,
    pub has_folded: bool,
}

pub struct Leaf<T> {
    pub address: Addr,
    pub count: u64,
    pub extra: T,
}

impl<T: Default> AddressTree<T> {
    pub fn new(limit: usize) -> Self {
        Self {
            leaves: Vec::new(),
            free: Vec::new(),
            networks: Map::default(),
            index: HashTable::new(),
            hasher: Hasher::default(),
            limit,
            has_folded: false,
        }
    }

    /// Adds a `weight` above 0, and returns the address's number. The caller folds the tree when it is full.
    #[inline]
    pub fn add(&mut self, address: Addr, weight: u64) -> (u32, &mut T) {
        let hash = self.hasher.hash_one(address.bits());
        let id = self.index.find(hash, |id| self.leaves[*id as usize].address == address).copied();
        let id = id.unwrap_or_else(|| self.insert(address, hash));
        let leaf = &mut self.leaves[id as usize];
        leaf.count += weight;
        (id, &mut leaf.extra)
    }

    /// See [`WARM`].
    pub fn warm(&self, addresses: impl Iterator<Item = Addr>) {
        let hashes: SmallVec<[u64; WARM]> = addresses.map(|address| self.hasher.hash_one(address.bits())).collect();
        let ids: SmallVec<[u32; WARM]> =
            hashes.iter().filter_map(|hash| self.index.find(*hash, |_| true).copied()).collect();
        std::hint::black_box(ids.iter().fold(0, |sum, id| sum ^ self.leaves[*id as usize].count));
    }

    fn insert(&mut self, address: Addr, hash: u64) -> u32 {
        let id = self.free.pop().unwrap_or(self.leaves.len() as u32);
        let leaf = Leaf { address, count: 0, extra: T::default() };
        match self.leaves.get_mut(id as usize) {
            Some(unused) => *unused = leaf,
            None => self.leaves.push(leaf),
        }
        self.index.insert_unique(hash, id, |id| self.hasher.hash_one(self.leaves[*id as usize].address.bits()));
        id
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.index.len() >= self.limit
    }

    /// Folds the colder half or more of the addresses into their /24 or /64, and cold networks into wider ones.
    pub fn fold(&mut self) {
        self.has_folded = true;
        let cold = median(self.leaves().map(|(_, leaf)| leaf.count));
        for (id, leaf) in (0..).zip(&mut self.leaves).filter(|(_, leaf)| (1..=cold).contains(&leaf.count)) {
            let network = Prefix::around(leaf.address, if leaf.address.v4().is_some() { 120 } else { 64 });
            *self.networks.entry(network).or_default() += std::mem::take(&mut leaf.count);
            self.free.push(id);
        }
        self.index.retain(|id| self.leaves[*id as usize].count > 0);
        while self.networks.len() > (self.limit / 4).max(4) {
            let cold = median(
                self.networks.iter().filter(|(network, _)| wider(**network) != **network).map(|(_, count)| *count),
            );
            for (network, count) in std::mem::take(&mut self.networks) {
                *self.networks.entry(if count <= cold { wider(network) } else { network }).or_default() += count;
            }
        }
    }

    pub fn leaves(&self) -> impl Iterator<Item = (u32, &Leaf<T>)> {
        (0..).zip(&self.leaves).filter(|(_, leaf)| leaf.count > 0)
    }

    pub fn has(&self, id: u32) -> bool {
        self.leaves[id as usize].count > 0
    }

    /// One more than the highest number.
    pub fn id_bound(&self) -> usize {
        self.leaves.len()
    }

    /// The IPv4 tree and then the IPv6 tree. A network is a row once it has `percent` of the whole that no row below it
    /// accounts for.
    pub fn rolled_up(&self, percent: f64) -> Vec<Branch<Prefix>> {
        let leaves =
            self.leaves().map(|(_, leaf)| Counted { prefix: Prefix::around(leaf.address, 128), count: leaf.count });
        let mut all: Vec<Counted> = leaves
            .chain(self.networks.iter().map(|(network, count)| Counted { prefix: *network, count: *count }))
            .collect();
        all.sort_unstable_by_key(|item| (item.prefix.start.v4().is_none(), item.prefix));
        let threshold = threshold(all.iter().map(|item| item.count).sum(), percent);
        let (v4, v6) = all.split_at(all.partition_point(|item| item.prefix.start.v4().is_some()));
        let mut rows = Vec::new();
        for (key, family) in [(Prefix::IPV4, v4), (Prefix::around(Addr::UNKNOWN, 0), v6)]
            .into_iter()
            .filter(|(_, family)| !family.is_empty())
        {
            let (subtree, mut children) = gather(family, threshold);
            let root = children.pop_if(|only| only.key == key).unwrap_or(Heavy { key, exact: 0, subtree, children });
            root.flatten(0, &mut rows);
        }
        rows
    }
}

/// An address, or a network that addresses were folded into.
struct Counted {
    prefix: Prefix,
    count: u64,
}

/// The weight of some sorted prefixes, and the topmost rows among them.
fn gather(items: &[Counted], threshold: u64) -> (u64, Vec<Heavy<Prefix>>) {
    let subtree = items.iter().map(|item| item.count).sum();
    if subtree < threshold {
        return (subtree, Vec::new());
    }
    let first = items[0].prefix;
    let last = items[items.len() - 1].prefix;
    let key =
        Prefix::around(first.start, first.len.min((first.start.bits() ^ last.start.bits()).leading_zeros() as u8));
    let below = &items[usize::from(first == key)..];
    // The items part by the first bit after the prefix that they all share.
    let (low, high) = below.split_at(below.partition_point(|item| item.prefix.start.bits() << key.len >> 127 == 0));
    let children: Vec<_> = [low, high].into_iter().flat_map(|half| gather(half, threshold).1).collect();
    if subtree - children.iter().map(|child| child.subtree).sum::<u64>() < threshold {
        return (subtree, children);
    }
    (subtree, vec![Heavy { key, exact: if key.len == 128 { subtree } else { 0 }, subtree, children }])
}

/// The network that is eight bits shorter, but within its family.
fn wider(network: Prefix) -> Prefix {
    let least = if network.start.v4().is_some() { Prefix::IPV4.len } else { 0 };
    Prefix::around(network.start, network.len.saturating_sub(8).max(least))
}
