//! Nodes that are packed into one block and never change. Many editions of a zone can share them.

use std::sync::{Arc, OnceLock};

use wire::name;

use crate::chain::ChainKind;
use crate::node::{HASHED, Node};
use crate::sort_key::key_of;
use crate::store::{Extent, Store, StoreWriter};
use crate::tally::Tally;

/// Clones share everything.
#[derive(Clone)]
pub struct Packed {
    pub store: Store,
    index: Arc<Index>,
}

/// What an answer does not need, unless it has to prove an absence.
struct Index {
    node_count: usize,
    has_hashed_nodes: bool,
    chain: ChainKind,
    /// The offsets of the chain's nodes, in canonical order.
    links: Box<[u32]>,
    /// The offsets of all nodes, in canonical order. Only a zone that changes or is transferred needs this and the next.
    order: OnceLock<Box<[u32]>>,
    tally: OnceLock<Box<Tally>>,
}

impl Packed {
    pub fn node_count(&self) -> usize {
        self.index.node_count
    }

    pub fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.index, &other.index)
    }

    pub fn chain(&self) -> &ChainKind {
        &self.index.chain
    }

    pub fn links(&self) -> &[u32] {
        &self.index.links
    }

    /// The first call sorts all the names.
    pub fn order(&self) -> &[u32] {
        self.index.order.get_or_init(|| in_canonical_order(&self.store, self.store.offsets()))
    }

    /// The first call reads all the nodes.
    pub fn tally(&self) -> &Tally {
        self.index.tally.get_or_init(|| {
            let mut tally = Tally::default();
            for offset in self.store.offsets() {
                tally.add(self.store.at(offset));
            }
            tally.into()
        })
    }

    /// Finds a name's node, even one that is [`HASHED`].
    pub fn get_any(&self, name: &[u8]) -> Option<Node<'_>> {
        let found = self.store.get(name);
        if found.is_some() || !self.index.has_hashed_nodes {
            return found;
        }
        let order = self.order();
        let at = order.binary_search_by(|offset| name::order(self.store.at(*offset).name, name)).ok()?;
        Some(self.store.at(order[at]))
    }

    /// The offsets of the nodes that follow a name in canonical order. Those below it come first.
    pub fn after(&self, name: &[u8]) -> &[u32] {
        let order = self.order();
        &order[order.partition_point(|offset| name::order(self.store.at(*offset).name, name).is_le())..]
    }
}

/// Comparing names label by label is slow, so each is first turned into its sort key.
fn in_canonical_order(store: &Store, offsets: impl Iterator<Item = u32>) -> Box<[u32]> {
    struct Keyed {
        /// The first bytes of the key, which settle most comparisons without a read from `keys`.
        lead: u64,
        key_at: u32,
        key_len: u16,
        offset: u32,
    }
    let apex_key_len = store.offsets().next().map_or(0, |apex| key_of(store.at(apex).name).len());
    let mut keys = Vec::new();
    let mut keyed = Vec::new();
    for offset in offsets {
        let whole_key = key_of(store.at(offset).name);
        let key = &whole_key[apex_key_len..];
        let lead = u64::from_be_bytes(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0)));
        keyed.push(Keyed { lead, key_at: keys.len() as u32, key_len: key.len() as u16, offset });
        keys.extend_from_slice(key);
    }
    let key = |keyed: &Keyed| &keys[keyed.key_at as usize..][..keyed.key_len.into()];
    keyed.sort_unstable_by(|one, other| one.lead.cmp(&other.lead).then_with(|| key(one).cmp(key(other))));
    keyed.iter().map(|keyed| keyed.offset).collect()
}

/// Whether nodes come in canonical order. The apex comes first either way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    Sorted,
    Unsorted,
}

pub struct PackedWriter {
    store: StoreWriter,
    arrival: Arrival,
    node_count: usize,
    has_hashed_nodes: bool,
    longest_name: usize,
    /// Absent until the apex has come.
    chain: Option<ChainKind>,
    links: Vec<u32>,
    order: Vec<u32>,
}

/// What a [`PackedWriter`] makes.
pub struct Written {
    pub packed: Packed,
    pub longest_name: usize,
}

impl PackedWriter {
    /// Gives nothing unless the extent [fits](Extent::fits).
    pub fn new(extent: Extent, arrival: Arrival) -> Option<Self> {
        Some(Self {
            store: StoreWriter::new(extent)?,
            arrival,
            node_count: extent.nodes,
            has_hashed_nodes: false,
            longest_name: 0,
            chain: None,
            links: Vec::new(),
            order: Vec::new(),
        })
    }

    /// Gives nothing if the node is more than was announced.
    pub fn push(&mut self, node: Node<'_>) -> Option<()> {
        let offset = self.store.push(node)?;
        self.has_hashed_nodes |= node.has(HASHED);
        self.longest_name = self.longest_name.max(node.name.len());
        if self.chain.get_or_insert_with(|| ChainKind::at_apex(node)).has_link_at(node) {
            self.links.push(offset);
        }
        if self.arrival == Arrival::Sorted {
            self.order.push(offset);
        }
        Some(())
    }

    /// Gives nothing if less was pushed than was announced.
    pub fn finish(self) -> Option<Written> {
        let store = self.store.finish()?;
        let (links, order) = match self.arrival {
            Arrival::Sorted => (self.links.into(), OnceLock::from(self.order.into_boxed_slice())),
            Arrival::Unsorted if self.links.is_empty() => (Box::default(), OnceLock::new()),
            Arrival::Unsorted => (in_canonical_order(&store, self.links.into_iter()), OnceLock::new()),
        };
        let index = Index {
            node_count: self.node_count,
            has_hashed_nodes: self.has_hashed_nodes,
            chain: self.chain?,
            links,
            order,
            tally: OnceLock::new(),
        };
        Some(Written { packed: Packed { store, index: index.into() }, longest_name: self.longest_name })
    }
}
