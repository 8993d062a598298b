//! One name of a zone, with all its record sets, as one run of bytes.
//!
//! ```text
//! node:    name length (1)  name  flags (1)  sets                        or, with a service:
//!          name length (1)  name  flags (1)  service (4)  sets  sets
//! sets:    set...  zero (2)
//! set:     type (2)  TTL (4)  length (2)  record...
//! record:  length (2)  data
//! ```
//!
//! Numbers are little-endian. Sets are in the order of their types, and the signatures of each type are a set of their
//! own. An empty non-terminal is a node without sets. The second list of a service's node is what secondaries are given
//! in place of the first, and is empty if there is nothing different to give.
//!
//! Stored editions hold nodes in this form, so a change to it needs a new version of that format.

use wire::{Rtype, name};

use crate::rdata;
use crate::records::{self, Record};

/// The node is a delegation, and lies below no other.
pub const CUT: u8 = 1;
/// The node lies below a delegation, so its records are glue at most.
pub const BELOW_CUT: u8 = 1 << 1;
pub const DNAME: u8 = 1 << 2;
/// The node has a child named `*`.
pub const WILDCARD_BELOW: u8 = 1 << 3;
/// The node has a CNAME, from the file or from its service.
pub const ALIAS: u8 = 1 << 4;
/// A service answers for the node, and its ID follows the flags.
pub const SERVICE: u8 = 1 << 5;
pub const BELOW_DNAME: u8 = 1 << 6;
/// The node only holds an NSEC3 record, so queries do not find it (RFC 5155, section 7.2.8).
pub const HASHED: u8 = 1 << 7;

/// A set's type, TTL and length.
const SET_HEADER_LEN: usize = 8;
const SERVICE_ID_LEN: usize = 4;
pub const END_OF_SETS: [u8; 2] = [0, 0];

#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub name: &'a [u8],
    pub flags: u8,
    /// The bytes from the node's start on. They may go on past its end.
    from_start: &'a [u8],
}

impl<'a> Node<'a> {
    /// The node that starts these bytes, which must have been written here or [checked](Self::checked).
    #[inline]
    pub fn at(bytes: &'a [u8]) -> Self {
        let flags_at = 1 + usize::from(bytes[0]);
        Self { name: &bytes[1..flags_at], flags: bytes[flags_at], from_start: bytes }
    }

    /// The node that starts these bytes, if it is whole and each of its records has the shape of its type.
    pub fn checked(bytes: &'a [u8]) -> Option<Self> {
        let owner = checked_name(bytes)?;
        let (&flags, mut rest) = bytes[1 + owner.len()..].split_first()?;
        if flags & SERVICE != 0 {
            rest = skip_checked_sets(rest.get(SERVICE_ID_LEN..)?)?;
        }
        skip_checked_sets(rest)?;
        Some(Self::at(bytes))
    }

    /// The node's own bytes, and no more.
    pub fn bytes(self) -> &'a [u8] {
        let mut rest = self.sets().end();
        if self.has(SERVICE) {
            rest = Sets(rest).end();
        }
        &self.from_start[..self.from_start.len() - rest.len()]
    }

    /// Whether the node has any of these flags.
    #[inline]
    pub fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    #[inline]
    fn after_flags(self) -> &'a [u8] {
        &self.from_start[self.name.len() + 2..]
    }

    #[inline]
    pub fn service(self) -> Option<u32> {
        self.after_flags().first_chunk().filter(|_| self.has(SERVICE)).map(|id| u32::from_le_bytes(*id))
    }

    /// The sets that queries are answered from.
    #[inline]
    pub fn sets(self) -> Sets<'a> {
        let rest = self.after_flags();
        Sets(if self.has(SERVICE) { &rest[SERVICE_ID_LEN..] } else { rest })
    }

    /// The sets that secondaries are given in place of a service's. There are none if the usual sets will do.
    pub fn stand_in_sets(self) -> Sets<'a> {
        Sets(if self.has(SERVICE) { self.sets().end() } else { &END_OF_SETS })
    }

    /// The sets that secondaries are given.
    pub fn transferred_sets(self) -> Sets<'a> {
        if self.stand_in_sets().next().is_some() { self.stand_in_sets() } else { self.sets() }
    }

    #[inline]
    pub fn set(self, rtype: Rtype) -> Option<RecordSet<'a>> {
        self.sets().find(|set| set.rtype == rtype)
    }

    /// The RRSIG records that cover the node's set of this type.
    pub fn signatures(self, rtype: Rtype) -> Option<RecordSet<'a>> {
        self.sets().find(|set| set.covered() == Some(rtype))
    }

    /// Whether the two differ at most in the number by which the plan knows their service.
    pub fn is_same_but_for_service_id(self, other: Node<'_>) -> bool {
        self.flags == other.flags && self.sets().eq(other.sets()) && self.stand_in_sets().eq(other.stand_in_sets())
    }
}

/// The lower-case name that starts these bytes, after its length.
pub fn checked_name(bytes: &[u8]) -> Option<&[u8]> {
    let (&len, rest) = bytes.split_first()?;
    let owner = rest.get(..len.into())?;
    (name::measure(owner) == Some(owner.len()) && !owner.iter().any(u8::is_ascii_uppercase)).then_some(owner)
}

/// The bytes after a list of sets, if that is well formed.
fn skip_checked_sets(mut rest: &[u8]) -> Option<&[u8]> {
    while !rest.starts_with(&END_OF_SETS) {
        let mut sets = Sets(rest);
        let mut set = sets.next().filter(|set| !set.records.is_empty())?;
        let rtype = set.rtype;
        if !set.by_ref().all(|data| rdata::has_shape(rtype, data)) || !set.records.is_empty() {
            return None;
        }
        rest = sets.0;
    }
    Some(&rest[END_OF_SETS.len()..])
}

/// One of a node's lists of sets.
#[derive(Clone)]
pub struct Sets<'a>(&'a [u8]);

impl<'a> Sets<'a> {
    /// The bytes after the list.
    fn end(mut self) -> &'a [u8] {
        while self.next().is_some() {}
        &self.0[END_OF_SETS.len()..]
    }

    pub fn into_records(self, owner: &[u8]) -> Vec<Record> {
        let owner: std::sync::Arc<[u8]> = owner.into();
        let mut all = Vec::new();
        for set in self {
            let RecordSet { rtype, ttl, .. } = set;
            all.extend(set.map(|data| Record { owner: owner.clone(), rtype, ttl, data: data.into() }));
        }
        all
    }
}

impl<'a> Iterator for Sets<'a> {
    type Item = RecordSet<'a>;

    #[inline]
    fn next(&mut self) -> Option<RecordSet<'a>> {
        let (&[type_low, type_high, ttl @ .., len_low, len_high], after) =
            self.0.split_first_chunk::<SET_HEADER_LEN>().filter(|(head, _)| head[..2] != END_OF_SETS)?;
        let (records, after) = after.split_at_checked(u16::from_le_bytes([len_low, len_high]).into())?;
        self.0 = after;
        Some(RecordSet {
            rtype: Rtype(u16::from_le_bytes([type_low, type_high])),
            ttl: u32::from_le_bytes(ttl),
            records,
        })
    }
}

/// The records of one name and type. It iterates over their data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct RecordSet<'a> {
    pub rtype: Rtype,
    pub ttl: u32,
    /// As [`RecordSet::pack`] writes them.
    pub records: &'a [u8],
}

impl<'a> RecordSet<'a> {
    /// The data of the set's first record.
    #[inline]
    pub(crate) fn first_data(mut self) -> Option<&'a [u8]> {
        self.next()
    }

    /// The set with only its first record.
    #[inline]
    pub fn first(self) -> Self {
        Self { records: &self.records[..self.first_data().map_or(0, |data| 2 + data.len())], ..self }
    }

    #[inline]
    pub fn pack(data: &[u8], records: &mut Vec<u8>) {
        records.extend_from_slice(&(data.len() as u16).to_le_bytes());
        records.extend_from_slice(data);
    }

    /// The type that it signs, if it is a set of signatures.
    #[inline]
    pub(crate) fn covered(self) -> Option<Rtype> {
        records::covered(self.rtype, self.first_data()?)
    }

    /// Whether the two have the same records, in any order.
    pub(crate) fn is_equivalent(self, other: RecordSet<'_>) -> bool {
        fn sorted(set: RecordSet<'_>) -> Vec<&[u8]> {
            let mut all: Vec<&[u8]> = set.collect();
            all.sort_unstable();
            all
        }
        self.rtype == other.rtype
            && self.ttl == other.ttl
            && self.records.len() == other.records.len()
            && (self.records == other.records || sorted(self) == sorted(other))
    }
}

impl<'a> Iterator for RecordSet<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, rest) = self.records.split_first_chunk()?;
        let (data, rest) = rest.split_at_checked(u16::from_le_bytes(*len).into())?;
        self.records = rest;
        Some(data)
    }
}

/// A set that is yet to be written into a node.
#[derive(Clone)]
pub struct OwnedSet {
    pub rtype: Rtype,
    pub ttl: u32,
    pub records: Vec<u8>,
}

impl OwnedSet {
    pub fn new(rtype: Rtype, ttl: u32, all_data: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut records = Vec::new();
        for data in all_data {
            RecordSet::pack(data.as_ref(), &mut records);
        }
        Self { rtype, ttl, records }
    }

    pub fn borrowed(&self) -> RecordSet<'_> {
        RecordSet { rtype: self.rtype, ttl: self.ttl, records: &self.records }
    }
}

impl From<RecordSet<'_>> for OwnedSet {
    fn from(set: RecordSet<'_>) -> Self {
        Self { rtype: set.rtype, ttl: set.ttl, records: set.records.into() }
    }
}

/// A node that is yet to be written.
pub struct OwnedNode<'a> {
    pub name: &'a [u8],
    pub flags: u8,
    /// This must be present if, and only if, the flags have [`SERVICE`].
    pub service: Option<u32>,
    pub sets: Vec<OwnedSet>,
    pub stand_in_sets: Vec<OwnedSet>,
}

impl<'a> OwnedNode<'a> {
    pub fn copy_of(node: Node<'a>) -> Self {
        Self {
            name: node.name,
            flags: node.flags,
            service: node.service(),
            sets: node.sets().map(OwnedSet::from).collect(),
            stand_in_sets: node.stand_in_sets().map(OwnedSet::from).collect(),
        }
    }

    pub fn write(mut self, out: &mut Vec<u8>) {
        write_head(self.name, self.flags, self.service, out);
        write_sets(&mut self.sets, out);
        if self.service.is_some() {
            write_sets(&mut self.stand_in_sets, out);
        }
    }
}

/// Writes what comes before a node's sets.
pub fn write_head(name: &[u8], flags: u8, service: Option<u32>, out: &mut Vec<u8>) {
    out.push(name.len() as u8);
    out.extend_from_slice(name);
    out.push(flags);
    if let Some(id) = service {
        out.extend(id.to_le_bytes());
    }
}

fn write_sets(sets: &mut [OwnedSet], out: &mut Vec<u8>) {
    sets.sort_by_key(|set| (set.rtype, set.borrowed().covered()));
    for set in sets {
        out.extend(set.rtype.0.to_le_bytes());
        out.extend(set.ttl.to_le_bytes());
        out.extend((set.records.len() as u16).to_le_bytes());
        out.extend_from_slice(&set.records);
    }
    out.extend(END_OF_SETS);
}

/// The nodes that lie end to end in these bytes.
pub fn each_in(mut bytes: &[u8]) -> impl Iterator<Item = Node<'_>> {
    std::iter::from_fn(move || {
        if bytes.is_empty() {
            return None;
        }
        let node = Node::at(bytes);
        bytes = &bytes[node.bytes().len()..];
        Some(node)
    })
}
