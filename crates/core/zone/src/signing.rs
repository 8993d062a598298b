//! Signing with a chain of NSEC records: one node at a time for an edit, or a whole zone.

use std::sync::Arc;

use dnssec::Signer;
use wire::{Name, Rtype, Set, name};

use crate::node::{self, BELOW_CUT, CUT, Node, OwnedNode, OwnedSet, RecordSet, SERVICE};
use crate::nodes::Nodes;
use crate::packed::{Arrival, PackedWriter, Written};
use crate::rdata::put_types;
use crate::tally::{SignatureHead, Span};
use crate::{Extent, Overlay, Zone, rules};

/// A whole zone's signed nodes wait in buffers of about this size, each of which is freed as soon as it has been packed.
const BUFFER_BYTES: usize = 32 << 20;

/// Whether signing makes records of this type, or would make them untrue.
pub fn is_made_by_signing(rtype: Rtype) -> bool {
    use Rtype as T;
    matches!(rtype, T::RRSIG | T::NSEC | T::NSEC3 | T::NSEC3PARAM | T::DNSKEY | T::CDS | T::CDNSKEY | T::ZONEMD)
}

/// For a type that [`is_made_by_signing`], why a zone that is signed here cannot keep its own records, and what to do.
pub fn why_left_out(rtype: Rtype) -> &'static str {
    match rtype {
        Rtype::DNSKEY | Rtype::CDS | Rtype::CDNSKEY => {
            "only the keys made here are published; remove them, and give the parent what `waypost ds` prints"
        }
        Rtype::NSEC3 | Rtype::NSEC3PARAM => "it is signed with NSEC, which lets anyone list its names; remove them",
        Rtype::ZONEMD => "signing would make the digest untrue; remove them",
        _ => "signing makes its own; remove them",
    }
}

/// The TTL of a zone's keys: short enough that a roll takes hours and not days.
pub fn key_ttl(soa_ttl: u32) -> u32 {
    soa_ttl.min(3600)
}

/// What a whole zone is signed with.
pub struct Signing<'a> {
    pub signer: &'a Arc<Signer>,
    /// Finds the service of a name.
    pub service_at: &'a dyn Fn(&[u8]) -> Option<&'a Overlay>,
    /// Whether secondaries are given records in place of the services.
    pub has_secondaries: bool,
    /// An earlier edition. A set that is the same there keeps its signatures, if those are the signer's.
    pub earlier: Option<&'a Zone>,
}

/// The zone with its keys, chain and signatures. It must have no records that [signing makes](is_made_by_signing).
pub fn sign(zone: &Zone, signing: &Signing<'_>) -> Result<Zone, String> {
    let node_signer = NodeSigner::new(signing.signer, zone.negative_ttl);
    let is_link = |node: &Node<'_>| !node.has(BELOW_CUT) && (node.has(SERVICE) || node.sets().next().is_some());
    let mut successors = zone.nodes.after(None).filter(is_link).skip(1);
    let mut full_buffers = Vec::new();
    let mut buffer = Vec::new();
    let mut node_count = 0;
    for unsigned in zone.nodes.after(None) {
        let mut node = OwnedNode::copy_of(unsigned);
        if is_link(&unsigned) {
            let successor = successors.next().map_or(zone.origin.wire(), |next| next.name);
            let service = unsigned.service().and_then(|_| (signing.service_at)(unsigned.name));
            let link = Link { successor, service, is_offered: service.is_some() && signing.has_secondaries };
            node_signer.sign(&mut node, &link, signing.earlier.and_then(|earlier| earlier.nodes.get(unsigned.name)));
        }
        node.write(&mut buffer);
        node_count += 1;
        if buffer.len() >= BUFFER_BYTES {
            full_buffers.push(std::mem::take(&mut buffer));
        }
    }
    full_buffers.push(buffer);
    let Written { packed, longest_name } = pack(full_buffers, node_count).ok_or_else(rules::size_fault)?;
    let signed = Zone::of_nodes(&zone.origin, Nodes::new(packed), longest_name).ok_or("it has no SOA record")?;
    Ok(Zone { steered_ns: zone.steered_ns, signer: Some(signing.signer.clone()), ..signed })
}

fn pack(buffers: Vec<Vec<u8>>, nodes: usize) -> Option<Written> {
    let mut writer = PackedWriter::new(Extent { nodes, bytes: buffers.iter().map(Vec::len).sum() }, Arrival::Sorted)?;
    for buffer in buffers {
        node::each_in(&buffer).try_for_each(|node| writer.push(node))?;
    }
    writer.finish()
}

/// The span of the signatures that a signer makes.
pub fn span_of(signer: &Signer) -> Span {
    Span { start: signer.inception(), end: signer.expires }
}

fn signs_with(signer: &Signer, key_tag: u16) -> bool {
    signer.signing_keys().any(|key| key.tag == key_tag)
}

/// Whether some signature of the zone is from an earlier signer, and so is to be renewed.
pub fn has_stale_signatures(zone: &Zone, signer: &Signer) -> bool {
    let tally = zone.tally();
    tally.spans().any(|span| span != span_of(signer)) || tally.key_tags().any(|tag| !signs_with(signer, tag))
}

/// The names that have such signatures, in canonical order. It starts after `name`, or with `None` at the apex.
pub fn stale_names(zone: &Zone, signer: &Signer, name: Option<&Name>) -> impl Iterator<Item = Name> {
    let is_stale =
        |signature: SignatureHead| signature.span != span_of(signer) || !signs_with(signer, signature.key_tag);
    let nodes = zone.nodes.after(name.map(Name::wire));
    nodes.filter(move |node| SignatureHead::all_at(*node).any(is_stale)).map(|node| Name::from_wire(node.name))
}

/// The next name that a node's NSEC record gives.
pub(crate) fn successor_in_nsec(node: Node<'_>) -> Option<&[u8]> {
    let data = node.set(Rtype::NSEC)?.first_data()?;
    data.get(..name::measure(data)?)
}

/// A node's place in the chain, and its service.
pub(crate) struct Link<'a> {
    pub successor: &'a [u8],
    pub service: Option<&'a Overlay>,
    /// Secondaries are given the node's stand-in sets, or its usual ones if it has none, and nothing of its service.
    pub is_offered: bool,
}

pub(crate) struct NodeSigner<'a> {
    signer: &'a Signer,
    nsec_ttl: u32,
}

impl<'a> NodeSigner<'a> {
    pub fn new(signer: &'a Signer, nsec_ttl: u32) -> Self {
        Self { signer, nsec_ttl }
    }

    /// Adds what signing makes to a link of the chain. `earlier` is the same name's node in an earlier edition.
    pub fn sign(&self, node: &mut OwnedNode<'_>, link: &Link<'_>, earlier: Option<Node<'_>>) {
        let owner = Owner { name: node.name, is_cut: node.flags & CUT != 0 };
        if link.is_offered && node.stand_in_sets.is_empty() {
            node.stand_in_sets.clone_from(&node.sets);
        }
        let served_earlier: Vec<RecordSet<'_>> = earlier.into_iter().flat_map(Node::sets).collect();
        // The served NSEC record lists every type that the service has servers for.
        let service_types = link.service.map_or(&[][..], |service| &service.types);
        self.add_keys_and_nsec(&mut node.sets, owner, link.successor, service_types);
        self.add_signatures(&mut node.sets, owner, &[&served_earlier]);
        if link.is_offered {
            // What secondaries have already comes first, so that they are sent no signature again.
            let transferred_earlier: Vec<RecordSet<'_>> =
                earlier.into_iter().flat_map(Node::transferred_sets).collect();
            let served: Vec<RecordSet<'_>> = node.sets.iter().map(OwnedSet::borrowed).collect();
            self.add_keys_and_nsec(&mut node.stand_in_sets, owner, link.successor, &[]);
            self.add_signatures(&mut node.stand_in_sets, owner, &[&transferred_earlier, &served]);
        }
    }

    fn add_keys_and_nsec(&self, sets: &mut Vec<OwnedSet>, owner: Owner<'_>, successor: &[u8], more_types: &[Rtype]) {
        // Only the apex has an SOA record.
        if let Some(ttl) = sets.iter().find(|set| set.rtype == Rtype::SOA).map(|soa| key_ttl(soa.ttl)) {
            sets.push(OwnedSet::new(Rtype::DNSKEY, ttl, self.signer.public_keys()));
            if let Some(key) = self.signer.entry_point() {
                sets.push(OwnedSet::new(Rtype::CDS, ttl, [key.ds(&self.signer.zone)]));
                sets.push(OwnedSet::new(Rtype::CDNSKEY, ttl, [&key.public]));
            }
        }
        // At a delegation the parent lists only NS and DS (RFC 4035, section 2.3).
        let types = sets.iter().map(|set| set.rtype).chain(more_types.iter().copied());
        let listed = types.filter(|rtype| !owner.is_cut || matches!(*rtype, Rtype::NS | Rtype::DS));
        let mut data = successor.to_vec();
        put_types(listed.chain([Rtype::RRSIG, Rtype::NSEC]), &mut data);
        sets.push(OwnedSet::new(Rtype::NSEC, self.nsec_ttl, [data]));
    }

    /// Takes each set's signatures from the first of the `earlier` lists of sets that has them, or else makes them.
    fn add_signatures(&self, sets: &mut Vec<OwnedSet>, owner: Owner<'_>, earlier: &[&[RecordSet<'_>]]) {
        let mut all_signatures = Vec::new();
        // At a delegation the parent signs only DS and NSEC (RFC 4035, section 2.2).
        for set in sets.iter().filter(|set| !owner.is_cut || matches!(set.rtype, Rtype::DS | Rtype::NSEC)) {
            let set = set.borrowed();
            let signatures = match earlier.iter().find_map(|earlier| self.reusable(earlier, owner, set)) {
                Some(signatures) => signatures.into(),
                None => OwnedSet::new(Rtype::RRSIG, set.ttl, signatures_of(self.signer, owner.name, set)),
            };
            all_signatures.push(signatures);
        }
        sets.extend(all_signatures.into_iter().filter(|signatures| !signatures.records.is_empty()));
    }

    /// The signatures that an earlier list has for the same set, if they are the ones that the signer would make.
    fn reusable<'e>(&self, earlier: &[RecordSet<'e>], owner: Owner<'_>, set: RecordSet<'_>) -> Option<RecordSet<'e>> {
        earlier.iter().find(|old| old.is_equivalent(set))?;
        let signatures = *earlier.iter().find(|old| old.covered() == Some(set.rtype))?;
        let heads = || signatures.filter_map(SignatureHead::parse);
        let wanted_tags = self.signer.keys_for(owner.name, set.rtype).map(|key| key.tag);
        let is_current = heads().all(|head| head.span == span_of(self.signer));
        (is_current && heads().map(|head| head.key_tag).eq(wanted_tags)).then_some(signatures)
    }
}

#[derive(Clone, Copy)]
struct Owner<'a> {
    name: &'a [u8],
    is_cut: bool,
}

/// The data of new RRSIG records for a set.
pub(crate) fn signatures_of(signer: &Signer, owner: &[u8], set: RecordSet<'_>) -> Vec<Vec<u8>> {
    let data = set.map(Vec::from).collect();
    signer.sign(&Set { owner: Name::from_wire(owner), rtype: set.rtype, ttl: set.ttl, data, signatures: Vec::new() })
}
