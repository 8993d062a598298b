//! A finished zone: every name and its record sets packed end to end.
//!
//! ```text
//! node:  name length (1)  name  flags (1)  [service (4)]  set...  zero (2)
//! set:   type (2)  TTL (4)  length (2)  record...
//! record:  length (2)  data
//! ```
//!
//! All that an answer needs of a name is thus one run of memory. Empty non-terminals are nodes without sets.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use dnssec::Signer;
use wire::{Name, Rtype, name};

use crate::chain::Chain;
use crate::records::{self, Record, Timers};
use crate::store::Store;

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

/// A set's type, TTL and length.
const SET_HEADER_LEN: usize = 8;
const SERVICE_ID_LEN: usize = 4;

pub struct Zone {
    pub(crate) origin: Name,
    pub(crate) nodes: Store,
    /// Nothing longer can match, which bounds the search for an absent name's closest encloser.
    pub(crate) longest_name: usize,
    pub(crate) soa: Box<[u8]>,
    pub(crate) negative_ttl: u32,
    pub(crate) records: usize,
    /// If other servers answer what the services do not: the number by which the plan knows them.
    pub(crate) forward: Option<u32>,
    /// The service that gives the zone's own NS set.
    pub(crate) steered_ns: Option<u32>,
    /// How many nodes lie end to end.
    pub(crate) node_count: usize,
    pub(crate) chain: Chain,
    /// The start and end of the signature that ends first, if the zone is signed.
    pub(crate) signed_span: Option<[u32; 2]>,
    /// Signs the sets that the zone's services make, if this node signs the zone.
    pub(crate) signer: Option<Arc<Signer>>,
    /// The zone's records come from a primary, so the plan knows only its services.
    pub(crate) is_secondary: bool,
    /// For a zone that changes while its plan does not: the edition that is served, once one has been published.
    pub(crate) latest: Option<ArcSwapOption<Edition>>,
}

/// What is served in place of a zone as its plan has it.
pub enum Edition {
    Served(Box<Zone>),
    /// The zone cannot be answered for now, so its queries get SERVFAIL.
    Withheld,
}

/// Where a search for a name ends.
pub enum Found<'a> {
    /// At the name itself, or at the wildcard that stands for it.
    Data(Node<'a>),
    Cut(Node<'a>),
    Dname(Node<'a>),
    Nothing,
}

impl Zone {
    pub fn origin(&self) -> &Name {
        &self.origin
    }

    pub fn records(&self) -> usize {
        self.records
    }

    /// Whether the zone answers this itself, even if it forwards all else.
    pub(crate) fn steers(&self, name: &[u8], rtype: Rtype) -> bool {
        match self.find(name, rtype) {
            Found::Data(node) if node.has(ALIAS) => true,
            Found::Data(node) if node.name == self.origin.wire() && self.steered_ns.is_some() => rtype == Rtype::NS,
            Found::Data(node) => node.has(SERVICE) && matches!(rtype, Rtype::A | Rtype::AAAA | Rtype::ANY),
            Found::Cut(_) => true,
            Found::Dname(_) | Found::Nothing => false,
        }
    }

    pub fn serial(&self) -> u32 {
        Timers::of(&self.soa).serial
    }

    pub fn signed_span(&self) -> Option<[u32; 2]> {
        self.signed_span
    }

    /// Whether it has a ZONEMD record, which is a digest of all its records (RFC 8976).
    pub fn has_digest(&self) -> bool {
        self.node(self.origin.wire()).is_some_and(|apex| apex.set(Rtype::ZONEMD).is_some())
    }

    /// Makes the zone one for which editions can be [published](Self::publish).
    pub fn changing(self, is_secondary: bool) -> Self {
        Self { latest: Some(ArcSwapOption::empty()), is_secondary, ..self }
    }

    pub fn publish(&self, edition: Edition) {
        if let Some(latest) = &self.latest {
            latest.store(Some(edition.into()));
        }
    }

    /// Calls `read` with the zone as it is served, unless it is withheld.
    #[inline]
    pub fn with_latest<T>(&self, read: impl FnOnce(&Self) -> T) -> Option<T> {
        let latest = self.latest.as_ref().map(ArcSwapOption::load);
        Some(read(match latest.as_ref().and_then(|latest| latest.as_deref()) {
            None => self,
            Some(Edition::Served(zone)) => zone,
            Some(Edition::Withheld) => return None,
        }))
    }

    /// The zone's records, [tidy](records::tidy), and without those that services hide.
    pub fn to_records(&self) -> Vec<Record> {
        let mut all = Vec::with_capacity(self.records);
        let mut offset = 0;
        for _ in 0..self.node_count {
            let node = self.node_at(offset);
            let owner: Arc<[u8]> = node.name.into();
            for set in node.sets() {
                all.extend(set.map(|data| Record {
                    owner: owner.clone(),
                    rtype: set.rtype,
                    ttl: set.ttl,
                    data: data.into(),
                }));
            }
            offset += node.packed_len() as u32;
        }
        records::tidy(&mut all);
        all
    }

    pub(crate) fn node_at(&self, offset: u32) -> Node<'_> {
        let bytes = self.nodes.at(offset);
        let (name, rest) = bytes[1..].split_at(bytes[0].into());
        Node { name, flags: rest[0], rest: &rest[1..] }
    }

    #[inline]
    pub(crate) fn node(&self, name: &[u8]) -> Option<Node<'_>> {
        let (name, rest) = self.nodes.get(name)?.split_at(name.len());
        Some(Node { name, flags: rest[0], rest: &rest[1..] })
    }

    /// Searches for a lower-case name within the zone (RFC 1034 section 4.3.2, RFC 4592, RFC 6672).
    #[inline]
    pub(crate) fn find(&self, name: &[u8], rtype: Rtype) -> Found<'_> {
        let mut enclosers =
            name::suffixes(name).filter(|name| name.len() <= self.longest_name).filter_map(|name| self.node(name));
        let Some(closest) = enclosers.next() else { return Found::Nothing };
        let exact = closest.name.len() == name.len();
        if closest.has(BELOW_CUT) {
            enclosers.find(|node| node.has(CUT)).map_or(Found::Nothing, Found::Cut)
        } else if closest.has(CUT) && !(exact && rtype == Rtype::DS) {
            Found::Cut(closest)
        } else if exact {
            Found::Data(closest)
        } else if closest.has(DNAME) {
            Found::Dname(closest)
        } else if closest.has(WILDCARD_BELOW) {
            wildcard_at(closest.name, &mut [0; _]).and_then(|name| self.node(name)).map_or(Found::Nothing, Found::Data)
        } else {
            Found::Nothing
        }
    }
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub name: &'a [u8],
    flags: u8,
    rest: &'a [u8],
}

impl<'a> Node<'a> {
    /// How far the next node is from the start of this one.
    fn packed_len(self) -> usize {
        // The name has its length before it, and the flags after it.
        let head = 1 + self.name.len() + 1;
        let service = if self.has(SERVICE) { SERVICE_ID_LEN } else { 0 };
        let sets: usize = self.sets().map(|set| SET_HEADER_LEN + set.records.len()).sum();
        let final_zero = 2;
        head + service + sets + final_zero
    }

    /// Whether the node has any of these flags.
    #[inline]
    pub fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    #[inline]
    pub fn service(self) -> Option<u32> {
        self.rest.first_chunk().filter(|_| self.has(SERVICE)).map(|id| u32::from_le_bytes(*id))
    }

    #[inline]
    pub fn sets(self) -> impl Iterator<Item = RecordSet<'a>> {
        let mut rest = if self.has(SERVICE) { &self.rest[SERVICE_ID_LEN..] } else { self.rest };
        std::iter::from_fn(move || {
            let (&[type_low, type_high, ttl @ .., len_low, len_high], after) =
                rest.split_first_chunk::<SET_HEADER_LEN>().filter(|(head, _)| head[..2] != [0, 0])?;
            let (records, after) = after.split_at(u16::from_le_bytes([len_low, len_high]).into());
            rest = after;
            Some(RecordSet {
                rtype: Rtype(u16::from_le_bytes([type_low, type_high])),
                ttl: u32::from_le_bytes(ttl),
                records,
            })
        })
    }

    #[inline]
    pub fn set(self, rtype: Rtype) -> Option<RecordSet<'a>> {
        self.sets().find(|set| set.rtype == rtype)
    }

    /// The RRSIG records that cover the node's set of this type.
    pub fn signatures(self, rtype: Rtype) -> Option<RecordSet<'a>> {
        self.sets().find(|set| set.first_data().and_then(|data| records::covered(set.rtype, data)) == Some(rtype))
    }
}

/// The records of one name and type. It iterates over their data.
#[derive(Clone, Copy)]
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

/// The name `*` below another, unless that would be too long.
#[inline]
pub fn wildcard_at<'a>(above: &[u8], buffer: &'a mut [u8; name::MAX_LEN]) -> Option<&'a [u8]> {
    let wildcard = buffer.get_mut(..2 + above.len())?;
    wildcard[..2].copy_from_slice(b"\x01*");
    wildcard[2..].copy_from_slice(above);
    Some(wildcard)
}

/// The host that a record names, for the types whose data ends in one.
#[inline]
pub fn target(rtype: Rtype, data: &[u8]) -> Option<&[u8]> {
    match rtype {
        Rtype::NS | Rtype::CNAME | Rtype::DNAME | Rtype::PTR => Some(data),
        Rtype::MX => data.get(2..),
        Rtype::SRV => data.get(6..),
        _ => None,
    }
}
