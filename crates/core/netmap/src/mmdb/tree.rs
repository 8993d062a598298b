//! A database's search tree, walked from the lowest address to the highest.

use std::collections::VecDeque;
use std::io::{Read, Seek};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{DatabaseError, Metadata, SEPARATOR_BYTES, read_part};

/// Several times what the largest commercial city databases hold. A damaged tree can describe far more.
pub const MAX_NETWORKS: usize = 100_000_000;
/// A block is 12 to 16 KiB.
const NODES_PER_BLOCK: u32 = 2048;
/// Enough for a block at each of the 128 levels, should the file have its nodes level by level.
const FIRST_CAPACITY: usize = 256;
/// An IPv6 database has its IPv4 addresses at `::/96`.
const IPV4_DEPTH: u32 = 96;

/// The tree's nodes, of which only the blocks that were read last are in memory.
pub struct Tree<F> {
    file: F,
    metadata: Metadata,
    /// By block number. A block that is not in memory is empty.
    blocks: Vec<Vec<u8>>,
    /// The numbers of the blocks in memory, the oldest first.
    held: VecDeque<usize>,
    capacity: usize,
    /// How many blocks have been read since `capacity` last grew.
    reads: usize,
}

/// The addresses from `start` up to the next network of their family.
pub struct Network {
    pub start: IpAddr,
    /// Where in the data section its record is, if it has one.
    pub record: Option<u32>,
}

impl<F: Read + Seek> Tree<F> {
    pub(super) fn new(file: F, metadata: Metadata) -> Self {
        let blocks = vec![Vec::new(); metadata.node_count.div_ceil(NODES_PER_BLOCK) as usize];
        Self { file, metadata, blocks, held: VecDeque::new(), capacity: FIRST_CAPACITY, reads: 0 }
    }

    /// Visits every network, each family's in order. The IPv6 prefixes that only lead to the IPv4 addresses again, such
    /// as that of 6to4, have no record.
    pub fn walk(self, visit: impl FnMut(Network) -> Result<(), DatabaseError>) -> Result<(), DatabaseError> {
        let root = Prefix { bits: 0, len: 0, is_ipv6: self.metadata.has_ipv6 };
        Walk { tree: self, visit, ipv4_root: None, networks: 0 }.descend(0, root)
    }

    /// The two records of a node below the node count.
    fn children(&mut self, node: u32) -> Result<[u32; 2], DatabaseError> {
        let block = (node / NODES_PER_BLOCK) as usize;
        if self.blocks[block].is_empty() {
            self.read_block(block)?;
        }
        let node_bytes = self.metadata.node_bytes;
        let start = (node % NODES_PER_BLOCK) as usize * node_bytes;
        let records = match self.blocks[block][start..start + node_bytes] {
            [a, b, c, x, y, z] => [[0, a, b, c], [0, x, y, z]],
            [a, b, c, shared, x, y, z] => [[shared >> 4, a, b, c], [shared & 0xf, x, y, z]],
            [a, b, c, d, w, x, y, z] => [[a, b, c, d], [w, x, y, z]],
            _ => return Err(DatabaseError::DamagedTree),
        };
        Ok(records.map(u32::from_be_bytes))
    }

    /// The usual writers put the nodes in the order of the walk, so that each block is read about once. With another
    /// order the same blocks are read again and again, and then more of them are kept, up to the whole tree.
    fn read_block(&mut self, block: usize) -> Result<(), DatabaseError> {
        self.reads += 1;
        if self.reads > 2 * self.blocks.len() {
            self.capacity *= 2;
            self.reads = 0;
        }
        if self.held.len() >= self.capacity
            && let Some(oldest) = self.held.pop_front()
        {
            self.blocks[oldest] = Vec::new();
        }
        let first_node = block as u32 * NODES_PER_BLOCK;
        let nodes = NODES_PER_BLOCK.min(self.metadata.node_count - first_node);
        let node_bytes = self.metadata.node_bytes as u64;
        self.blocks[block] =
            read_part(&mut self.file, u64::from(first_node) * node_bytes, u64::from(nodes) * node_bytes)?;
        self.held.push_back(block);
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Prefix {
    /// The address, in the top bits.
    bits: u128,
    len: u32,
    is_ipv6: bool,
}

impl Prefix {
    fn start(self) -> IpAddr {
        if self.is_ipv6 {
            Ipv6Addr::from_bits(self.bits).into()
        } else {
            Ipv4Addr::from_bits((self.bits >> 96) as u32).into()
        }
    }

    /// Nothing for a single address.
    fn halves(self) -> Option<[Self; 2]> {
        let max_len = if self.is_ipv6 { 128 } else { 32 };
        let half = |bit: u128| Self { bits: self.bits | bit << (127 - self.len), len: self.len + 1, ..self };
        (self.len < max_len).then(|| [half(0), half(1)])
    }
}

struct Walk<F, V> {
    tree: Tree<F>,
    visit: V,
    /// The node at `::/96`. It comes before any other way to it, since it is the leftmost.
    ipv4_root: Option<u32>,
    networks: usize,
}

impl<F: Read + Seek, V: FnMut(Network) -> Result<(), DatabaseError>> Walk<F, V> {
    /// A `record` of the tree is a node's number; or the node count, for no data; or a pointer past that.
    fn descend(&mut self, record: u32, prefix: Prefix) -> Result<(), DatabaseError> {
        match record.checked_sub(self.tree.metadata.node_count) {
            Some(0) => self.found(prefix, None),
            Some(pointer) => {
                let offset = pointer.checked_sub(SEPARATOR_BYTES).ok_or(DatabaseError::DamagedTree)?;
                self.found(prefix, Some(offset))
            }
            None if prefix.is_ipv6 && prefix.bits == 0 && prefix.len == IPV4_DEPTH => {
                self.ipv4_root = Some(record);
                self.descend(record, Prefix { bits: 0, len: 0, is_ipv6: false })
            }
            None if prefix.is_ipv6 && self.ipv4_root == Some(record) => self.found(prefix, None),
            None => {
                // A tree that is deeper than an address is long has a cycle.
                let [lower, upper] = prefix.halves().ok_or(DatabaseError::DamagedTree)?;
                let [left, right] = self.tree.children(record)?;
                self.descend(left, lower)?;
                self.descend(right, upper)
            }
        }
    }

    fn found(&mut self, prefix: Prefix, record: Option<u32>) -> Result<(), DatabaseError> {
        self.networks += 1;
        if self.networks > MAX_NETWORKS {
            return Err(DatabaseError::TooManyNetworks);
        }
        (self.visit)(Network { start: prefix.start(), record })
    }
}
