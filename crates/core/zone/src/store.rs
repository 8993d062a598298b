//! A zone's packed nodes behind a hash index, in one block of memory.
//!
//! Outside the kernel, an answer's time goes mostly on waiting for memory. So a slot holds part of the hash beside the
//! node's offset, which makes a search two reads, and a large zone lies in huge pages, which spares both a page walk.

use std::sync::Arc;

use memmap2::{Advice, MmapMut};

use crate::draft::{counted, hash};
use crate::node::{HASHED, Node};

const HUGE_PAGE: usize = 2 << 20;
const SLOT: usize = size_of::<u32>();

/// How much there is of some nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    pub nodes: usize,
    pub bytes: usize,
}

/// Where things are in a block. It has the slots, and then the nodes. Slots are probed in order, and an empty one is 0.
#[derive(Clone, Copy)]
struct Layout {
    slots: usize,
    /// The bits of a slot that hold its node's offset in the block. The rest are from the hash.
    offset_mask: u32,
    len: u32,
}

impl Layout {
    /// Gives nothing if an offset would not fit in 32 bits.
    fn of(extent: Extent) -> Option<Self> {
        let slots = extent.nodes.checked_mul(2)?.checked_add(1)?;
        let len = u32::try_from(slots.checked_mul(SLOT)?.checked_add(extent.bytes)?).ok()?;
        Some(Self { slots, offset_mask: u32::MAX >> len.leading_zeros(), len })
    }

    /// The first slot to try, and the hash bits that the right one has.
    #[inline]
    fn start(self, name: &[u8]) -> (usize, u32) {
        let hash = hash(name);
        ((((hash >> 32) * self.slots as u64) >> 32) as usize, hash as u32 & !self.offset_mask)
    }

    #[inline]
    fn after(self, at: usize) -> usize {
        if at + 1 == self.slots { 0 } else { at + 1 }
    }
}

impl Extent {
    /// Whether so much can be packed.
    pub fn fits(self) -> bool {
        Layout::of(self).is_some()
    }
}

#[inline]
fn slot(block: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(block.as_chunks().0[at])
}

/// Clones share the block.
#[derive(Clone)]
pub struct Store {
    block: Block,
    layout: Layout,
}

#[derive(Clone)]
enum Block {
    Heap(Arc<[u8]>),
    Huge(Arc<MmapMut>),
}

impl Store {
    #[inline]
    fn block(&self) -> &[u8] {
        match &self.block {
            Block::Heap(bytes) => bytes,
            Block::Huge(pages) => pages,
        }
    }

    /// Finds a name's node, unless that is [`HASHED`].
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Node<'_>> {
        let block = self.block();
        let (mut at, tag) = self.layout.start(name);
        loop {
            let slot = slot(block, at);
            if slot == 0 {
                return None;
            }
            let offset = slot & self.layout.offset_mask;
            if slot ^ offset == tag && counted(block, offset) == name {
                return Some(Node::at(&block[offset as usize..]));
            }
            at = self.layout.after(at);
        }
    }

    /// The node at an offset that [`StoreWriter::push`] gave.
    #[inline]
    pub fn at(&self, offset: u32) -> Node<'_> {
        Node::at(&self.block()[offset as usize..])
    }

    /// The offset of each node, in the order in which they were pushed.
    pub fn offsets(&self) -> impl Iterator<Item = u32> {
        let first = (self.layout.slots * SLOT) as u32;
        let next =
            |offset: &u32| Some(offset + self.at(*offset).bytes().len() as u32).filter(|at| *at < self.layout.len);
        std::iter::successors(Some(first).filter(|at| *at < self.layout.len), next)
    }
}

/// Fills a block whose size is known ahead, so that a large zone is never in memory twice.
pub struct StoreWriter {
    block: WritableBlock,
    layout: Layout,
    nodes_left: usize,
    next_offset: usize,
}

enum WritableBlock {
    Heap(Vec<u8>),
    Huge(MmapMut),
}

impl WritableBlock {
    fn zeroed(len: usize) -> Self {
        if len >= HUGE_PAGE
            && let Ok(pages) = MmapMut::map_anon(len.next_multiple_of(HUGE_PAGE))
        {
            // Only a hint: where huge pages are off, these are ordinary ones.
            let _ = pages.advise(Advice::HugePage);
            return Self::Huge(pages);
        }
        Self::Heap(vec![0; len])
    }

    fn bytes(&mut self) -> &mut [u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Huge(pages) => pages,
        }
    }
}

impl StoreWriter {
    /// Gives nothing unless the extent [fits](Extent::fits).
    pub fn new(extent: Extent) -> Option<Self> {
        let layout = Layout::of(extent)?;
        let block = WritableBlock::zeroed(layout.len as usize);
        Some(Self { block, layout, nodes_left: extent.nodes, next_offset: layout.slots * SLOT })
    }

    /// Returns the node's offset, or nothing if it is more than was announced.
    pub fn push(&mut self, node: Node<'_>) -> Option<u32> {
        let bytes = node.bytes();
        let offset = self.next_offset;
        let block = &mut self.block.bytes()[..self.layout.len as usize];
        self.nodes_left = self.nodes_left.checked_sub(1)?;
        block.get_mut(offset..offset + bytes.len())?.copy_from_slice(bytes);
        self.next_offset += bytes.len();
        if !node.has(HASHED) {
            let (mut at, tag) = self.layout.start(node.name);
            while slot(block, at) != 0 {
                at = self.layout.after(at);
            }
            block[at * SLOT..][..SLOT].copy_from_slice(&(tag | offset as u32).to_ne_bytes());
        }
        Some(offset as u32)
    }

    /// Gives nothing if less was pushed than was announced.
    pub fn finish(self) -> Option<Store> {
        if self.nodes_left > 0 || self.next_offset < self.layout.len as usize {
            return None;
        }
        let block = match self.block {
            WritableBlock::Heap(bytes) => Block::Heap(bytes.into()),
            WritableBlock::Huge(pages) => Block::Huge(pages.into()),
        };
        Some(Store { block, layout: self.layout })
    }
}
