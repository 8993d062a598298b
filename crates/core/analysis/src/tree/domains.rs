//! The domain tree.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use smallvec::SmallVec;
use wire::name;

use super::{Branch, Heavy, WARM, threshold};
use crate::tally::median;
use crate::{Hasher, Map};

/// The room for names is this many bytes a node; a tree of longer names is full sooner.
const NAME_BYTES: usize = 28;
const FREE: u32 = u32::MAX;

/// Nodes are found by their whole name, so a name that has been seen costs one search however deep it is. A node keeps
/// its number until it is folded away. Node 0 is the root.
pub struct DomainTree<T> {
    nodes: Vec<Node<T>>,
    /// The nodes' names in wire form, each after a byte with its length.
    names: Vec<u8>,
    index: HashTable<IndexEntry>,
    hasher: Hasher,
    free: Vec<u32>,
    limit: usize,
    pub has_folded: bool,
}

#[derive(Clone, Copy)]
struct IndexEntry {
    /// Half of the name's hash is kept here, so that growing and most misses never touch a node.
    hash: u32,
    id: u32,
}

struct Node<T> {
    name_at: u32,
    /// [`FREE`] in a node that is not in use.
    parent: u32,
    exact: u64,
    /// The counts of names below it that have been folded away.
    folded: u64,
    extra: T,
}

impl<T: Default> DomainTree<T> {
    pub fn new(limit: usize) -> Self {
        let mut tree = Self {
            nodes: Vec::new(),
            names: Vec::new(),
            free: Vec::new(),
            index: HashTable::new(),
            hasher: Hasher::default(),
            limit,
            has_folded: false,
        };
        tree.node(name::ROOT);
        tree
    }

    /// Adds to a name's exact count, and returns its number. The caller folds the tree when it is full.
    #[inline]
    pub fn add(&mut self, name: &[u8], weight: u64) -> u32 {
        let id = self.node(name);
        self.nodes[id as usize].exact += weight;
        id
    }

    #[inline]
    fn node(&mut self, name: &[u8]) -> u32 {
        let hash = self.hasher.hash_one(name) as u32;
        match self.index.find(widen(hash), |entry| entry.hash == hash && self.name(entry.id) == name) {
            Some(entry) => entry.id,
            None => self.insert(name, hash),
        }
    }

    /// See [`WARM`].
    pub fn warm<'n>(&self, names: impl Iterator<Item = &'n [u8]>) {
        // Each entry is first a name's hash, then its node's number, and then the position of its text.
        let mut steps: SmallVec<[u32; WARM]> = names.map(|name| self.hasher.hash_one(name) as u32).collect();
        for step in &mut steps {
            *step = self.index.find(widen(*step), |entry| entry.hash == *step).map_or(0, |entry| entry.id);
        }
        for step in &mut steps {
            *step = self.nodes[*step as usize].name_at;
        }
        std::hint::black_box(steps.iter().fold(0, |sum, at| sum ^ self.names[*at as usize]));
    }

    fn insert(&mut self, name: &[u8], hash: u32) -> u32 {
        let parent = name::parent(name).map_or(0, |parent| self.node(parent));
        let node = Node { name_at: self.names.len() as u32, parent, exact: 0, folded: 0, extra: T::default() };
        self.names.push(name.len() as u8);
        self.names.extend_from_slice(name);
        let id = self.free.pop().unwrap_or(self.nodes.len() as u32);
        match self.nodes.get_mut(id as usize) {
            Some(unused) => *unused = node,
            None => self.nodes.push(node),
        }
        self.index.insert_unique(widen(hash), IndexEntry { hash, id }, |entry| widen(entry.hash));
        id
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= self.limit || self.names.len() >= self.limit * NAME_BYTES
    }

    /// Folds the colder half or more of the nodes into their parents.
    pub fn fold(&mut self) {
        self.has_folded = true;
        let subtrees = self.subtrees();
        let cold = median(self.ids().map(|id| subtrees[id as usize]));
        let stays = |id: u32| id == 0 || subtrees[id as usize] > cold;
        let mut names = Vec::with_capacity(self.names.len());
        for id in 0..self.nodes.len() as u32 {
            let parent = self.nodes[id as usize].parent;
            if parent != FREE && stays(id) {
                let name = self.name(id);
                let at = names.len() as u32;
                names.push(name.len() as u8);
                names.extend_from_slice(name);
                self.nodes[id as usize].name_at = at;
            } else if parent != FREE {
                // A parent is never colder than its child, so only the top of what goes needs to be carried up.
                if stays(parent) {
                    self.nodes[parent as usize].folded += subtrees[id as usize];
                }
                self.nodes[id as usize].parent = FREE;
                self.free.push(id);
            }
        }
        self.names = names;
        let kept: Vec<IndexEntry> = self.index.drain().filter(|entry| stays(entry.id)).collect();
        for entry in kept {
            self.index.insert_unique(widen(entry.hash), entry, |entry| widen(entry.hash));
        }
    }

    /// The subtrees that have `percent` of the whole.
    pub fn rolled_up(&self, percent: f64) -> Vec<Branch<&[u8]>> {
        let subtrees = self.subtrees();
        let threshold = threshold(subtrees[0], percent);
        let mut children: Map<u32, Vec<u32>> = Map::default();
        for id in self.ids().skip(1).filter(|id| subtrees[*id as usize] >= threshold) {
            children.entry(self.nodes[id as usize].parent).or_default().push(id);
        }
        let mut rows = Vec::new();
        if subtrees[0] > 0 {
            self.heavy(0, &children, &subtrees).flatten(0, &mut rows);
        }
        rows
    }

    fn heavy(&self, id: u32, children: &Map<u32, Vec<u32>>, subtrees: &[u64]) -> Heavy<&[u8]> {
        let below = children.get(&id).into_iter().flatten().map(|child| self.heavy(*child, children, subtrees));
        Heavy { key: self.name(id), exact: self.exact(id), subtree: subtrees[id as usize], children: below.collect() }
    }

    /// The sum of each node's subtree, by the node's number.
    fn subtrees(&self) -> Vec<u64> {
        let mut sums: Vec<u64> =
            self.nodes.iter().map(|node| if node.parent == FREE { 0 } else { node.exact + node.folded }).collect();
        // A parent is made before its child, so until numbers are reused, it also has the lower one.
        let mut order: Vec<u32> = self.ids().skip(1).collect();
        if self.has_folded {
            order.sort_by_cached_key(|id| self.name(*id).len() as u8);
        }
        for &id in order.iter().rev() {
            sums[self.nodes[id as usize].parent as usize] += sums[id as usize];
        }
        sums
    }

    pub fn ids(&self) -> impl Iterator<Item = u32> {
        (0..self.nodes.len() as u32).filter(|id| self.has(*id))
    }

    #[inline]
    pub fn has(&self, id: u32) -> bool {
        self.nodes[id as usize].parent != FREE
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// One more than the highest number.
    pub fn id_bound(&self) -> usize {
        self.nodes.len()
    }

    #[inline]
    pub fn name(&self, id: u32) -> &[u8] {
        let at = self.nodes[id as usize].name_at as usize;
        &self.names[at + 1..][..self.names[at].into()]
    }

    pub fn exact(&self, id: u32) -> u64 {
        self.nodes[id as usize].exact
    }

    pub fn folded(&self, id: u32) -> u64 {
        self.nodes[id as usize].folded
    }

    #[inline]
    pub fn extra(&mut self, id: u32) -> &mut T {
        &mut self.nodes[id as usize].extra
    }
}

/// The table takes its slot from a hash's low bits and its tag from the high ones.
#[inline]
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
