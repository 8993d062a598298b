//! A zone's records as they are read, before they are checked against each other.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use input::Place;
use wire::{Name, Rtype, name};

/// The node of the zone's own name.
pub const APEX: u32 = 0;
pub const MAX_RECORDS: usize = 50_000_000;
/// Keeps every offset, here and in the finished table, within 32 bits.
const MAX_BYTES: usize = 2 << 30;

/// Only the operator's names are ever inserted, so a fixed seed gives a client nothing to flood.
#[inline]
pub fn hash(name: &[u8]) -> u64 {
    foldhash::fast::FixedState::default().hash_one(name)
}

pub struct Record {
    pub node: u32,
    pub rtype: Rtype,
    /// The type that an RRSIG covers. Signatures of different types are sets of their own, with their own TTLs.
    pub covered: u16,
    pub ttl: u32,
    data_at: u32,
    data_len: u16,
    file: u16,
    line: u32,
}

/// Where a record was written. The default is for a record that is from no file.
#[derive(Clone, Copy, Default)]
pub struct Position {
    /// An index into [`Draft::files`].
    pub file: u16,
    pub line: u32,
}

/// A name of the zone, with or without records.
pub struct Node {
    name_at: u32,
    /// Always an earlier node. The apex is node 0, and its own parent.
    pub parent: u32,
}

pub struct Draft {
    pub nodes: Vec<Node>,
    pub records: Vec<Record>,
    index: HashTable<u32>,
    /// The zone's file, and then those that it includes.
    pub files: Vec<Place>,
    /// Names in lower case, each after its length.
    names: Vec<u8>,
    data: Vec<u8>,
}

impl Draft {
    pub fn new(origin: &Name) -> Self {
        let mut draft = Self {
            nodes: vec![],
            records: vec![],
            index: HashTable::new(),
            files: vec![],
            names: vec![],
            data: vec![],
        };
        draft.insert(origin.wire(), APEX);
        draft
    }

    /// Makes room for a file of this many lines, so that the index is not rebuilt again and again.
    pub fn reserve(&mut self, lines: usize) {
        if self.nodes.len() == 1 {
            let apex = hash(self.name(APEX));
            self.index.reserve(lines.min(MAX_RECORDS) / 2, |_| apex);
        }
    }

    /// The node of a lower-case name within the zone. It is made if need be, and so are the names above it.
    pub fn node(&mut self, name: &[u8]) -> u32 {
        if let Some(node) = self.find(name) {
            return node;
        }
        let parent = name::parent(name).map_or(APEX, |parent| self.node(parent));
        self.insert(name, parent)
    }

    /// Frees what only adding needs.
    pub fn drop_index(&mut self) {
        self.index = HashTable::new();
    }

    fn find(&self, name: &[u8]) -> Option<u32> {
        self.index.find(hash(name), |&node| self.name(node) == name).copied()
    }

    fn insert(&mut self, name: &[u8], parent: u32) -> u32 {
        let node = self.nodes.len() as u32;
        self.nodes.push(Node { name_at: self.names.len() as u32, parent });
        self.names.push(name.len() as u8);
        self.names.extend_from_slice(name);
        self.index
            .insert_unique(hash(name), node, |&node| hash(counted(&self.names, self.nodes[node as usize].name_at)));
        node
    }

    pub fn add(&mut self, node: u32, rtype: Rtype, ttl: u32, data: &[u8], position: Position) {
        let Position { file, line } = position;
        let covered = if let (Rtype::RRSIG, [a, b, ..]) = (rtype, data) { u16::from_be_bytes([*a, *b]) } else { 0 };
        let data_at = self.data.len() as u32;
        let data_len = data.len() as u16;
        self.records.push(Record { node, rtype, covered, ttl, data_at, data_len, file, line });
        self.data.extend_from_slice(data);
    }

    pub fn is_full(&self) -> bool {
        self.records.len() >= MAX_RECORDS || self.bytes() >= MAX_BYTES || self.nodes.len() >= MAX_RECORDS
    }

    /// The size of all names and data.
    pub fn bytes(&self) -> usize {
        self.names.len() + self.data.len()
    }

    pub fn name(&self, node: u32) -> &[u8] {
        counted(&self.names, self.nodes[node as usize].name_at)
    }

    pub fn data(&self, record: &Record) -> &[u8] {
        &self.data[record.data_at as usize..][..record.data_len.into()]
    }

    pub fn place(&self, record: &Record) -> Place {
        self.files[usize::from(record.file)].at(record.line)
    }

    /// " at FILE:LINE", or nothing for a record that is from no file.
    pub fn at_place(&self, record: &Record) -> String {
        if record.line == 0 { String::new() } else { format!(" at {}", self.place(record)) }
    }
}

/// The bytes after the length byte at `at`.
#[inline]
pub fn counted(bytes: &[u8], at: u32) -> &[u8] {
    let at = at as usize;
    &bytes[at + 1..][..bytes[at].into()]
}
