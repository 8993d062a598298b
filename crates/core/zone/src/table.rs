//! A finished zone, and the search for a name in it.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use dnssec::Signer;
use wire::{Name, Rtype, name};

use crate::descent::Descent;
use crate::node::{ALIAS, BELOW_CUT, CUT, DNAME, Node, SERVICE, WILDCARD_BELOW};
use crate::nodes::Nodes;
use crate::packed::Written;
use crate::records::{Record, Timers};
use crate::tally::Tally;

/// It never changes. An [edit](crate::edit) makes another zone, which shares nearly all its memory.
pub struct Zone {
    pub(crate) origin: Name,
    pub(crate) nodes: Nodes,
    /// Nothing longer can match, which bounds the search for an absent name's closest encloser.
    pub(crate) longest_name: usize,
    pub(crate) soa: Box<[u8]>,
    pub(crate) negative_ttl: u32,
    pub(crate) records: usize,
    /// If other servers answer what the services do not: the number by which the plan knows them.
    pub(crate) forward: Option<u32>,
    /// The service that gives the zone's own NS set.
    pub(crate) steered_ns: Option<u32>,
    /// The start and end of the signature that ends first, if the zone is signed.
    pub(crate) signed_span: Option<[u32; 2]>,
    /// Signs the sets that the zone's services make, if this node signs the zone.
    pub(crate) signer: Option<Arc<Signer>>,
    /// The zone's records come from a primary, so the plan knows only its services.
    pub(crate) is_secondary: bool,
    /// For a zone that changes while its plan does not: what is served, once something has been published.
    pub(crate) latest: Option<ArcSwapOption<Published>>,
    pub(crate) descent: Descent,
}

/// What is served in place of a zone as its plan has it.
pub enum Published {
    Served(Arc<Zone>),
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
    /// A zone of these nodes, without a signer. It gives nothing unless the apex has an SOA record.
    pub(crate) fn of_nodes(origin: &Name, nodes: Nodes, longest_name: usize) -> Option<Self> {
        let apex = nodes.get(origin.wire())?;
        let soa = apex.set(Rtype::SOA)?;
        let soa_data = soa.first_data()?;
        let first_to_end = apex.set(Rtype::RRSIG).and_then(|_| nodes.tally().spans().next());
        Some(Self {
            origin: origin.clone(),
            longest_name,
            soa: soa_data.into(),
            negative_ttl: soa.ttl.min(Timers::of(soa_data).minimum),
            records: nodes.tally().records,
            forward: None,
            steered_ns: None,
            signed_span: first_to_end.map(|span| [span.start, span.end]),
            signer: None,
            is_secondary: false,
            latest: None,
            descent: Descent::original(),
            nodes,
        })
    }

    /// The same zone, sharing all its nodes. What is [published](Self::publish) for one is not for the other.
    pub fn share(&self) -> Self {
        Self {
            origin: self.origin.clone(),
            nodes: self.nodes.clone(),
            soa: self.soa.clone(),
            signer: self.signer.clone(),
            latest: None,
            descent: self.descent.clone(),
            ..*self
        }
    }

    pub fn origin(&self) -> &Name {
        &self.origin
    }

    pub fn records(&self) -> usize {
        self.records
    }

    /// For a zone that has never been edited, the first call reads all its nodes.
    pub fn tally(&self) -> &Tally {
        self.nodes.tally()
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

    pub fn soa(&self) -> Record {
        let ttl = self.node(self.origin.wire()).and_then(|apex| apex.set(Rtype::SOA)).map_or(0, |set| set.ttl);
        Record::new(self.origin.wire(), Rtype::SOA, ttl, &self.soa)
    }

    /// How long a negative answer lives, and so an NSEC record (RFC 9077).
    pub fn negative_ttl(&self) -> u32 {
        self.negative_ttl
    }

    pub fn signed_span(&self) -> Option<[u32; 2]> {
        self.signed_span
    }

    /// Whether a lower-case name has records of a type.
    pub fn has_set(&self, name: &[u8], rtype: Rtype) -> bool {
        self.nodes.get_any(name).is_some_and(|node| node.set(rtype).is_some())
    }

    /// Whether it has a ZONEMD record, which is a digest of all its records (RFC 8976).
    pub fn has_digest(&self) -> bool {
        self.has_set(self.origin.wire(), Rtype::ZONEMD)
    }

    /// Makes the zone one for which editions can be [published](Self::publish).
    pub fn changing(self, is_secondary: bool) -> Self {
        Self { latest: Some(ArcSwapOption::empty()), is_secondary, ..self }
    }

    pub fn publish(&self, published: Published) {
        if let Some(latest) = &self.latest {
            latest.store(Some(published.into()));
        }
    }

    /// Calls `read` with the zone as it is served, unless it is withheld.
    #[inline]
    pub fn with_latest<T>(&self, read: impl FnOnce(&Self) -> T) -> Option<T> {
        let latest = self.latest.as_ref().map(ArcSwapOption::load);
        Some(read(match latest.as_ref().and_then(|latest| latest.as_deref()) {
            None => self,
            Some(Published::Served(zone)) => zone,
            Some(Published::Withheld) => return None,
        }))
    }

    /// The records of a lower-case name, without those that its service hides.
    pub fn records_at(&self, name: &[u8]) -> Vec<Record> {
        self.nodes.get_any(name).map(|node| node.sets().into_records(name)).unwrap_or_default()
    }

    /// The records of a lower-case name, as secondaries are given them.
    pub fn transferred_at(&self, name: &[u8]) -> Vec<Record> {
        self.nodes.get_any(name).map(|node| node.transferred_sets().into_records(name)).unwrap_or_default()
    }

    /// The records of each name, with the names in canonical order.
    pub fn by_name(&self) -> impl Iterator<Item = Vec<Record>> {
        self.nodes.after(None).map(|node| node.sets().into_records(node.name))
    }

    /// As [`Self::by_name`], as secondaries are given them. It starts after `name`, or with `None` at the apex.
    pub fn transferred_after<'a>(&'a self, name: Option<&[u8]>) -> impl Iterator<Item = Vec<Record>> + use<'a> {
        self.nodes.after(name).map(|node| node.transferred_sets().into_records(node.name))
    }

    /// The types that the zone has records of. It reads all nodes.
    pub fn types(&self) -> std::collections::BTreeSet<Rtype> {
        let mut types = std::collections::BTreeSet::new();
        for node in self.nodes.after(None) {
            types.extend(node.sets().map(|set| set.rtype));
        }
        types
    }

    /// Whether so many names have changed that answers would be quicker after [`Self::packed`].
    pub fn is_due_for_packing(&self) -> bool {
        self.nodes.is_due_for_packing()
    }

    /// The same zone in one block of its own. That takes time and memory in proportion to its size.
    pub fn packed(&self) -> Self {
        // An edit refuses a zone that would not fit in a block, so packing does not fail.
        let Some(Written { packed, longest_name }) = self.nodes.pack() else { return self.share() };
        // The tally is made here, so that the next edit does not have to.
        packed.tally();
        Self { nodes: Nodes::new(packed), longest_name, ..self.share() }
    }

    /// This zone over the block of `packed`, which was made of its earlier edition `before` while edits went on. It gives
    /// nothing if this zone is not made from `before`.
    pub fn moved_onto(&self, packed: &Self, before: &Self) -> Option<Self> {
        let mut nodes = packed.nodes.clone();
        for name in self.nodes.changed_apart_from(&before.nodes)? {
            nodes.put(name.wire(), self.nodes.get_any(name.wire()));
        }
        Some(Self { nodes, ..self.share() })
    }

    #[inline]
    pub(crate) fn node(&self, name: &[u8]) -> Option<Node<'_>> {
        self.nodes.get(name)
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

/// The name `*` below another, unless that would be too long.
#[inline]
pub fn wildcard_at<'a>(above: &[u8], buffer: &'a mut [u8; name::MAX_LEN]) -> Option<&'a [u8]> {
    name_below(b"*", above, buffer)
}

/// The name that a label makes below another, unless that would be too long.
#[inline]
pub fn name_below<'a>(label: &[u8], above: &[u8], buffer: &'a mut [u8; name::MAX_LEN]) -> Option<&'a [u8]> {
    let whole = buffer.get_mut(..1 + label.len() + above.len())?;
    whole[0] = label.len() as u8;
    whole[1..=label.len()].copy_from_slice(label);
    whole[1 + label.len()..].copy_from_slice(above);
    Some(whole)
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
