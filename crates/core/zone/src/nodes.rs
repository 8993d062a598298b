//! All of a zone's nodes: a packed block, and the names that have changed since that was packed.
//!
//! A change copies only a path through the map of changed names, so it costs the same in a zone of any size, and the
//! edition before it stays whole for the queries and transfers that are still reading it.

use std::cmp::Ordering;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use wire::{Name, name};

use crate::PersistentMap;
use crate::draft::{counted, hash};
use crate::node::{HASHED, Node};
use crate::packed::{Arrival, Packed, PackedWriter, Written};
use crate::sort_key::{KeyBuffer, SortKey, key_of};
use crate::tally::Tally;

/// Nodes are due to be packed again when one in this many has changed. Packing copies every node, so on average
/// a change costs 16 copies.
const NODES_PER_CHANGE: usize = 16;
/// Fewer changed names than this are never worth packing.
const FEW_CHANGES: usize = 256;

#[derive(Clone)]
pub struct Nodes {
    pub packed: Packed,
    changed: Option<Arc<Changed>>,
}

#[derive(Clone)]
struct Changed {
    filter: Arc<Filter>,
    nodes: PersistentMap<SortKey, Replacement>,
    /// Those of the changed nodes that are links of the NSEC or NSEC3 chain.
    links: PersistentMap<SortKey, Arc<[u8]>>,
    /// This counts all of the zone's nodes, not only the changed ones.
    tally: Tally,
}

/// What stands in place of a packed node, or beside the packed nodes.
#[derive(Clone, PartialEq, Eq)]
enum Replacement {
    Node(Arc<[u8]>),
    /// It holds the name, after its length.
    Removed(Arc<[u8]>),
}

impl Replacement {
    fn name(&self) -> &[u8] {
        let (Self::Node(bytes) | Self::Removed(bytes)) = self;
        counted(bytes, 0)
    }

    fn node(&self) -> Option<Node<'_>> {
        match self {
            Self::Node(bytes) => Some(Node::at(bytes)),
            Self::Removed(_) => None,
        }
    }
}

/// Tells with one read that a name has not changed, which spares most queries a search of the map.
///
/// Bits are only ever set, so all editions over one packed block can share them: to an earlier edition, a later one's bit
/// only costs a needless search. Publishing an edition orders its bits before any read of it.
struct Filter(Box<[AtomicU64]>);

impl Filter {
    fn for_nodes(count: usize) -> Self {
        let bits = (2 * count).max(32 * FEW_CHANGES).next_power_of_two();
        Self((0..bits / 64).map(|_| AtomicU64::new(0)).collect())
    }

    #[inline]
    fn word_and_bit(&self, name: &[u8]) -> (&AtomicU64, u64) {
        let hash = hash(name) as usize;
        (&self.0[(hash / 64) & (self.0.len() - 1)], 1 << (hash % 64))
    }

    fn add(&self, name: &[u8]) {
        let (word, bit) = self.word_and_bit(name);
        word.fetch_or(bit, Relaxed);
    }

    #[inline]
    fn may_have(&self, name: &[u8]) -> bool {
        let (word, bit) = self.word_and_bit(name);
        word.load(Relaxed) & bit != 0
    }
}

/// The keys up to this one, and this one too. It holds the key itself, so that a query can search without an allocation.
struct UpTo(KeyBuffer);

impl RangeBounds<[u8]> for UpTo {
    fn start_bound(&self) -> Bound<&[u8]> {
        Unbounded
    }

    fn end_bound(&self) -> Bound<&[u8]> {
        Included(&self.0)
    }
}

impl Changed {
    #[inline(never)]
    fn search(&self, name: &[u8]) -> Option<&Replacement> {
        self.nodes.get(&key_of(name)[..])
    }
}

impl Nodes {
    pub fn new(packed: Packed) -> Self {
        Self { packed, changed: None }
    }

    #[inline]
    fn replacement(&self, name: &[u8]) -> Option<&Replacement> {
        self.changed.as_deref().filter(|changed| changed.filter.may_have(name))?.search(name)
    }

    /// The node that a query for this name finds.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Node<'_>> {
        match self.replacement(name) {
            None => self.packed.store.get(name),
            Some(replacement) => replacement.node().filter(|node| !node.has(HASHED)),
        }
    }

    /// Finds a name's node, even one that is [`HASHED`].
    pub fn get_any(&self, name: &[u8]) -> Option<Node<'_>> {
        self.replacement(name).map_or_else(|| self.packed.get_any(name), Replacement::node)
    }

    pub fn tally(&self) -> &Tally {
        self.changed.as_ref().map_or_else(|| self.packed.tally(), |changed| &changed.tally)
    }

    /// Sets the node of a name, or with `None` removes it. Keeping the nodes in agreement is the caller's job.
    pub fn put(&mut self, name: &[u8], node: Option<Node<'_>>) {
        let packed = &self.packed;
        let changed = Arc::make_mut(self.changed.get_or_insert_with(|| {
            let filter = Filter::for_nodes(packed.node_count()).into();
            Changed { filter, nodes: PersistentMap::new(), links: PersistentMap::new(), tally: packed.tally().clone() }
                .into()
        }));
        let key = SortKey::of(name);
        let packed_node = packed.get_any(name);
        let bytes: Option<Arc<[u8]>> = node.map(|node| node.bytes().into());
        changed.filter.add(name);

        let replaced = match &bytes {
            Some(bytes) => changed.nodes.insert_cow(key.clone(), Replacement::Node(bytes.clone())),
            None if packed_node.is_none() => changed.nodes.remove_cow(&key),
            None => {
                changed.nodes.insert_cow(key.clone(), Replacement::Removed([&[name.len() as u8], name].concat().into()))
            }
        };
        if let Some(old) = replaced.as_ref().map_or(packed_node, Replacement::node) {
            changed.tally.remove(old);
        }
        if let Some(new) = node {
            changed.tally.add(new);
        }
        match bytes.filter(|bytes| packed.chain().has_link_at(Node::at(bytes))) {
            Some(link) => changed.links.insert_cow(key, link),
            None => changed.links.remove_cow(&key),
        };
    }

    /// The nodes that follow a name in canonical order, or with `None` all nodes.
    pub fn after<'a>(&'a self, name: Option<&[u8]>) -> impl Iterator<Item = Node<'a>> + use<'a> {
        let offsets = name.map_or_else(|| self.packed.order(), |name| self.packed.after(name));
        let start = name.map_or(Unbounded, |name| Excluded(SortKey::of(name)));
        let mut packed = offsets.iter().map(|offset| self.packed.store.at(*offset)).peekable();
        let changed = self.changed.as_ref().map(|changed| changed.nodes.range::<SortKey, _>((start, Unbounded)));
        let mut changed = changed.into_iter().flatten().map(|(_, replacement)| replacement).peekable();
        std::iter::from_fn(move || {
            loop {
                let Some(replacement) = changed.peek() else { return packed.next() };
                match packed.peek().map(|node| name::order(node.name, replacement.name())) {
                    Some(Ordering::Less) => return packed.next(),
                    Some(Ordering::Equal) => {
                        packed.next();
                    }
                    Some(Ordering::Greater) | None => {}
                }
                if let Some(node) = changed.next()?.node() {
                    return Some(node);
                }
            }
        })
    }

    /// Whether some node below a name is one that `counts`.
    pub fn has_below(&self, name: &[u8], counts: impl Fn(Node<'_>) -> bool) -> bool {
        let following = self.packed.after(name);
        let below = &following[..following.partition_point(|at| name::is_within(self.packed.store.at(*at).name, name))];
        // Names are often deleted in order. A search that always began at the first would pass them all, again and again.
        let start = wire::mix(self.changed_count() as u64) as usize % below.len().max(1);
        let mut packed = below[start..].iter().chain(&below[..start]).map(|offset| self.packed.store.at(*offset));
        if packed.any(|node| self.replacement(node.name).is_none() && counts(node)) {
            return true;
        }
        let Some(changed) = &self.changed else { return false };
        let key = SortKey::of(name);
        let following = changed.nodes.range::<SortKey, _>((Excluded(key.clone()), Unbounded));
        following.take_while(|(other, _)| other.is_within(&key)).filter_map(|(_, changed)| changed.node()).any(counts)
    }

    /// The chain's last link that is not after `name`. `order` compares the owner of a packed link with that name.
    ///
    /// If the last such packed link has been removed, there is no need to go further back among those: the link before it
    /// has a new successor, and so is among the changed ones.
    pub fn link_up_to(&self, name: &[u8], order: impl Fn(&[u8]) -> Ordering) -> Option<Node<'_>> {
        let links = self.packed.links();
        let packed = links[..links.partition_point(|link| order(self.packed.store.at(*link).name).is_le())].last();
        let Some(changed) = &self.changed else { return Some(self.packed.store.at(*packed?)) };
        let changed_link = changed.links.range::<[u8], _>(UpTo(key_of(name))).next_back();
        self.later_link(packed, changed_link.map(|(_, link)| link))
    }

    /// As [`Self::link_up_to`], but never the link of the name itself.
    pub fn link_before(&self, name: &[u8]) -> Option<Node<'_>> {
        let links = self.packed.links();
        let before = links.partition_point(|link| name::order(self.packed.store.at(*link).name, name).is_lt());
        let bounds = (Unbounded, Excluded(SortKey::of(name)));
        let changed_link =
            self.changed.as_ref().and_then(|changed| changed.links.range::<SortKey, _>(bounds).next_back());
        self.later_link(links[..before].last(), changed_link.map(|(_, link)| link))
    }

    pub fn last_link(&self) -> Option<Node<'_>> {
        let changed_link = self.changed.as_ref().and_then(|changed| changed.links.into_iter().next_back());
        self.later_link(self.packed.links().last(), changed_link.map(|(_, link)| link))
    }

    fn later_link<'a>(&'a self, packed: Option<&u32>, changed: Option<&'a Arc<[u8]>>) -> Option<Node<'a>> {
        let packed = packed.map(|offset| self.packed.store.at(*offset));
        let packed = packed.filter(|link| self.replacement(link.name).is_none());
        let changed = changed.map(|bytes| Node::at(bytes));
        packed.into_iter().chain(changed).max_by(|one, other| name::order(one.name, other.name))
    }

    pub fn changed_count(&self) -> usize {
        self.changed.as_ref().map_or(0, |changed| changed.nodes.len())
    }

    pub fn is_due_for_packing(&self) -> bool {
        self.changed_count() > FEW_CHANGES.max(self.packed.node_count() / NODES_PER_CHANGE)
    }

    /// All nodes in one block, unless they are too many for that.
    pub fn pack(&self) -> Option<Written> {
        let mut writer = PackedWriter::new(self.tally().extent, Arrival::Sorted)?;
        for node in self.after(None) {
            writer.push(node)?;
        }
        writer.finish()
    }

    /// The names whose nodes differ, if the two have one packed block. It reads the changed names only.
    pub fn changed_apart_from(&self, other: &Self) -> Option<Vec<Name>> {
        if !self.packed.is_shared_with(&other.packed) {
            return None;
        }
        let both = [self, other].into_iter().flat_map(|nodes| &nodes.changed);
        let mut names: Vec<Name> = both
            .flat_map(|changed| &changed.nodes)
            .map(|(_, replacement)| replacement.name())
            .filter(|name| self.get_any(name).map(Node::bytes) != other.get_any(name).map(Node::bytes))
            .map(Name::from_wire)
            .collect();
        names.sort_unstable();
        names.dedup();
        Some(names)
    }

    /// The names that only one of the two has, and those whose nodes are not `alike`. It reads all nodes of both.
    pub fn unlike(&self, other: &Self, alike: impl Fn(Node<'_>, Node<'_>) -> bool) -> Vec<Name> {
        let mut names = Vec::new();
        let mut others = other.after(None).peekable();
        for node in self.after(None) {
            while let Some(earlier) = others.next_if(|other| name::order(other.name, node.name).is_lt()) {
                names.push(Name::from_wire(earlier.name));
            }
            if others.next_if(|other| other.name == node.name).is_none_or(|other| !alike(node, other)) {
                names.push(Name::from_wire(node.name));
            }
        }
        names.extend(others.map(|node| Name::from_wire(node.name)));
        names
    }
}
