//! A zone's packed nodes behind a hash index, in one block of memory.
//!
//! Outside the kernel, an answer's time goes mostly on waiting for memory. So a slot holds part of the hash beside the
//! node's offset, which makes a search two reads, and a large zone lies in huge pages, which spares both a page walk.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};

use crate::draft::{counted, hash};

const HUGE_PAGE: usize = 2 << 20;
const SLOT: usize = size_of::<u32>();

pub struct Store {
    /// The slots, then the nodes. Slots are probed in order, and an empty one is 0.
    block: Block,
    slots: usize,
    /// The bits of a slot that hold its node's offset in the block. The rest are from the hash.
    offset_mask: u32,
}

impl Store {
    /// Each of `offsets` is where a node starts in `nodes`, with its name after its length.
    pub fn new(nodes: &[u8], offsets: &[u32]) -> Self {
        let slots = 2 * offsets.len() + 1;
        let len = slots * SLOT + nodes.len();
        let mut store =
            Self { block: Block::zeroed(len), slots, offset_mask: u32::MAX >> (len as u32).leading_zeros() };
        store.block[slots * SLOT..len].copy_from_slice(nodes);
        for &offset in offsets {
            let (mut at, tag) = store.start(counted(nodes, offset));
            while store.slot(at) != 0 {
                at = store.after(at);
            }
            let slot = tag | (offset + (slots * SLOT) as u32);
            store.block[at * SLOT..][..SLOT].copy_from_slice(&slot.to_ne_bytes());
        }
        store
    }

    /// Finds a name's node, and gives the block from the start of that name on.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        let (mut at, tag) = self.start(name);
        loop {
            let slot = self.slot(at);
            if slot == 0 {
                return None;
            }
            let offset = slot & self.offset_mask;
            if slot ^ offset == tag && counted(&self.block, offset) == name {
                return Some(&self.block[offset as usize + 1..]);
            }
            at = self.after(at);
        }
    }

    /// The bytes from an offset in the nodes on.
    #[inline]
    pub fn at(&self, offset: u32) -> &[u8] {
        &self.block[self.slots * SLOT + offset as usize..]
    }

    /// The first slot to try, and the hash bits that the right one has.
    #[inline]
    fn start(&self, name: &[u8]) -> (usize, u32) {
        let hash = hash(name);
        ((((hash >> 32) * self.slots as u64) >> 32) as usize, hash as u32 & !self.offset_mask)
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.slots { 0 } else { at + 1 }
    }

    #[inline]
    fn slot(&self, at: usize) -> u32 {
        u32::from_ne_bytes(self.block.as_chunks().0[at])
    }
}

enum Block {
    Heap(Box<[u8]>),
    Huge(MmapMut),
}

impl Block {
    fn zeroed(len: usize) -> Self {
        if len >= HUGE_PAGE
            && let Ok(pages) = MmapMut::map_anon(len.next_multiple_of(HUGE_PAGE))
        {
            // Only a hint: where huge pages are off, these are ordinary ones.
            let _ = pages.advise(Advice::HugePage);
            return Self::Huge(pages);
        }
        Self::Heap(vec![0; len].into())
    }
}

impl Deref for Block {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Huge(pages) => pages,
        }
    }
}

impl DerefMut for Block {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Huge(pages) => pages,
        }
    }
}
