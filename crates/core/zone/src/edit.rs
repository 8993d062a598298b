//! Making a zone's next edition, in time that depends only on how many names change.
//!
//! The caller says which names may have changed, and what belongs at any name. Their neighbours are found here: the names
//! above, which come and go as empty non-terminals; all below a delegation or DNAME that comes or goes; and in a signed
//! zone, the name before in the NSEC chain.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use dnssec::Signer;
use wire::{Name, Rtype, name};

use crate::chain::ChainKind;
use crate::draft::MAX_RECORDS;
use crate::node::{BELOW_CUT, CUT, DNAME, HASHED, Node, OwnedNode, OwnedSet, WILDCARD_BELOW};
use crate::records::{self, Record};
use crate::rules::{self, AtName, Culprit};
use crate::signing::{self, NodeSigner};
use crate::sort_key::{SortKey, key_of};
use crate::table::wildcard_at;
use crate::{Gives, Overlay, Zone};

/// What belongs at one name.
#[derive(Default)]
pub struct Content<'a> {
    /// These leave out what the service hides, and in a zone that is signed here, what signing makes.
    pub records: Vec<Record>,
    pub service: Option<&'a Overlay>,
    /// What secondaries are given for the service, beside `records`. It is absent if the zone has no secondaries.
    pub offered: Option<Vec<Record>>,
}

/// The zone with other content at the `touched` names, or the first reason why that would not be a valid zone.
///
/// `content_at` is asked about their neighbours too. With a `signer`, the zone must have been [signed](signing::sign)
/// here, and its negative TTL must stay as it is. Only sets that have changed, or whose signatures are not that signer's,
/// are signed.
pub fn edit<'a>(
    zone: &'a Zone,
    touched: impl IntoIterator<Item = Name>,
    content_at: impl FnMut(&Name) -> Content<'a>,
    signer: Option<&Arc<Signer>>,
) -> Result<Zone, String> {
    let mut editor = Editor { zone, content_at, names: BTreeMap::new() };
    for name in touched.into_iter().filter(|name| name::is_within(name.wire(), zone.origin.wire())) {
        editor.include(name.wire());
    }
    editor.include_subtrees();
    editor.settle_existence();
    editor.settle_flags()?;
    if signer.is_some() {
        editor.settle_chain();
    }
    editor.finish(signer)
}

struct Editor<'a, C> {
    zone: &'a Zone,
    content_at: C,
    /// The names whose nodes are being made anew.
    names: BTreeMap<SortKey, Edited<'a>>,
}

/// One name, whose fields are filled in by the editor's steps.
struct Edited<'a> {
    name: Name,
    content: Content<'a>,
    old: Option<Node<'a>>,
    exists: bool,
    flags: u8,
    /// The next name of the NSEC chain, if this one is a link.
    successor: Option<Name>,
}

impl<'a> Edited<'a> {
    fn at_name(&self, parent_flags: Option<u8>) -> AtName<'a, impl Iterator<Item = Rtype> + Clone> {
        let types = self.content.records.iter().map(|record| record.rtype);
        AtName { types, service: self.content.service, parent_flags }
    }

    fn is_empty(&self) -> bool {
        self.content.records.is_empty() && self.content.service.is_none()
    }

    fn has_only_nsec3(&self) -> bool {
        let is_of_nsec3 = |record: &Record| record.covered().unwrap_or(record.rtype) == Rtype::NSEC3;
        !self.is_empty() && self.content.service.is_none() && self.content.records.iter().all(is_of_nsec3)
    }

    fn is_link(&self) -> bool {
        !self.is_empty() && self.flags & BELOW_CUT == 0
    }

    fn was_link(&self) -> bool {
        self.old.is_some_and(|old| ChainKind::Nsec.has_link_at(old))
    }
}

impl<'a, C: FnMut(&Name) -> Content<'a>> Editor<'a, C> {
    /// Adds a name to those being made anew. Until a step finds otherwise, it exists and has the flags that it had.
    fn include(&mut self, name: &[u8]) {
        self.names.entry(SortKey::of(name)).or_insert_with(|| {
            let name = Name::from_wire(name);
            let mut content = (self.content_at)(&name);
            records::tidy(&mut content.records);
            let old = self.zone.nodes.get_any(name.wire());
            Edited { name, content, old, exists: true, flags: old.map_or(0, |old| old.flags), successor: None }
        });
    }

    fn parent_of<'n>(&self, name: &'n Name) -> Option<&'n [u8]> {
        name::parent(name.wire()).filter(|_| *name != self.zone.origin)
    }

    /// The flags that a name is to have, as far as they are settled, if it is to exist.
    fn flags_of(&self, name: &[u8]) -> Option<u8> {
        match self.names.get(&key_of(name)[..]) {
            Some(edited) => edited.exists.then_some(edited.flags),
            None => self.zone.nodes.get_any(name).map(|node| node.flags),
        }
    }

    /// A delegation or a DNAME that comes or goes changes all the names below it.
    fn include_subtrees(&mut self) {
        let mut roots: Vec<Name> = Vec::new();
        for edited in self.names.values() {
            let Some(old) = edited.old else { continue };
            let parent_flags = self.parent_of(&edited.name).and_then(|parent| self.flags_of(parent));
            let has_changed = (edited.at_name(parent_flags).flags() ^ old.flags) & (CUT | DNAME) != 0;
            if has_changed && roots.last().is_none_or(|root| !name::is_within(old.name, root.wire())) {
                roots.push(edited.name.clone());
            }
        }
        let nodes = &self.zone.nodes;
        for root in roots {
            for node in nodes.after(Some(root.wire())).take_while(|node| name::is_within(node.name, root.wire())) {
                self.include(node.name);
            }
        }
    }

    /// A name without content exists only while some name below it does. So this goes from the bottom up.
    fn settle_existence(&mut self) {
        let mut next_key = self.names.keys().next_back().cloned();
        while let Some(key) = next_key {
            let edited = &self.names[&key];
            let name = edited.name.clone();
            let parent = self.parent_of(&name);
            let depends_on_children = parent.is_some() && (edited.is_empty() || edited.has_only_nsec3());
            let is_childless = depends_on_children && !self.has_child(&key, edited);
            let exists = !(is_childless && edited.is_empty());
            let existed = edited.old.is_some();
            if let Some(edited) = self.names.get_mut(&key) {
                edited.exists = exists;
                edited.flags = if is_childless { HASHED } else { 0 };
            }
            if let Some(parent) = parent.filter(|_| exists != existed) {
                self.include(parent);
            }
            next_key = self.names.range::<SortKey, _>(..&key).next_back().map(|(key, _)| key.clone());
        }
    }

    fn has_child(&self, key: &SortKey, edited: &Edited<'_>) -> bool {
        let following = self.names.range::<SortKey, _>((Excluded(key), Unbounded));
        let is_untouched = |node: Node<'_>| !self.names.contains_key(&key_of(node.name)[..]);
        following.take_while(|(other, _)| other.is_within(key)).any(|(_, below)| below.exists)
            || edited.old.is_some() && self.zone.nodes.has_below(edited.name.wire(), is_untouched)
    }

    /// A name's flags follow from those of the name above. So this goes from the top down.
    fn settle_flags(&mut self) -> Result<(), String> {
        let keys: Vec<SortKey> =
            self.names.iter().filter(|(_, edited)| edited.exists).map(|(key, _)| key.clone()).collect();
        for key in keys {
            let edited = &self.names[&key];
            let parent_flags = self.parent_of(&edited.name).map(|parent| self.flags_of(parent).unwrap_or(0));
            let at_name = edited.at_name(parent_flags);
            let mut flags = edited.flags | at_name.flags();
            if wildcard_at(edited.name.wire(), &mut [0; _]).is_some_and(|wildcard| self.flags_of(wildcard).is_some()) {
                flags |= WILDCARD_BELOW;
            }
            let mut first_fault = None;
            if flags & HASHED == 0 {
                let note = |culprit: Culprit<'_>, fault: &str| {
                    first_fault.get_or_insert_with(|| describe(&edited.name, &culprit, fault));
                };
                at_name.check(flags, |_| String::new(), note);
            }
            drop(at_name);
            if let Some(fault) = first_fault {
                return Err(fault);
            }
            if let Some(edited) = self.names.get_mut(&key) {
                edited.flags = flags;
            }
        }
        Ok(())
    }

    /// Gives each link that is being made anew its successor.
    fn settle_chain(&mut self) {
        let nodes = &self.zone.nodes;
        let joining_or_leaving = self.names.values().filter(|edited| edited.is_link() != edited.was_link());
        let predecessors: Vec<Node<'_>> =
            joining_or_leaving.filter_map(|edited| nodes.link_before(edited.name.wire())).collect();
        for predecessor in predecessors {
            self.include(predecessor.name);
        }

        let links: Vec<SortKey> =
            self.names.iter().filter(|(_, edited)| edited.is_link()).map(|(key, _)| key.clone()).collect();
        for (at, key) in links.iter().enumerate() {
            let next_edited = links.get(at + 1).map(|next| &self.names[next].name);
            let successor = self.successor_of(&self.names[key], next_edited);
            if let Some(edited) = self.names.get_mut(key) {
                edited.successor = Some(successor);
            }
        }
    }

    /// Follows the old chain past the links that leave it, but no further than the next link that is being made anew.
    fn successor_of(&self, link: &Edited<'a>, next_edited: Option<&Name>) -> Name {
        let apex = &self.zone.origin;
        let mut old_link = if link.was_link() { link.old } else { self.zone.nodes.link_before(link.name.wire()) };
        while let Some(old) = old_link
            && let Some(candidate) = signing::successor_in_nsec(old)
            && name::order(candidate, old.name).is_gt()
            && next_edited.is_none_or(|next| name::order(candidate, next.wire()).is_lt())
        {
            match self.names.get(&key_of(candidate)[..]) {
                Some(leaving) => old_link = leaving.old,
                None => return Name::from_wire(candidate),
            }
        }
        next_edited.unwrap_or(apex).clone()
    }

    fn finish(self, signer: Option<&Arc<Signer>>) -> Result<Zone, String> {
        let zone = self.zone;
        let node_signer = signer.map(|signer| NodeSigner::new(signer, zone.negative_ttl));
        let mut nodes = zone.nodes.clone();
        let mut longest_name = zone.longest_name;
        let mut steered_ns = zone.steered_ns;
        let mut changed_names = Vec::new();
        let mut bytes = Vec::new();
        for edited in self.names.into_values() {
            bytes.clear();
            if edited.exists {
                let mut node = unsigned_node(&edited)?;
                if let Some((signer, successor)) = node_signer.as_ref().zip(edited.successor.as_ref()) {
                    let is_offered = edited.content.offered.is_some();
                    signer.sign(
                        &mut node,
                        &signing::Link { successor: successor.wire(), service: edited.content.service, is_offered },
                        edited.old,
                    );
                }
                node.write(&mut bytes);
            }
            if edited.name == zone.origin {
                let service = edited.content.service.filter(|service| service.gives == Gives::NameServers);
                steered_ns = service.map(|service| service.id);
            }
            if edited.old.map_or(&[][..], Node::bytes) != bytes {
                nodes.put(edited.name.wire(), edited.exists.then(|| Node::at(&bytes)));
                longest_name = longest_name.max(edited.name.wire().len());
                changed_names.push(edited.name);
            }
        }
        if !nodes.tally().extent.fits() || nodes.tally().records > MAX_RECORDS {
            return Err(rules::size_fault());
        }

        let chain = nodes.get(zone.origin.wire()).map_or(ChainKind::Nsec, ChainKind::at_apex);
        if chain.iterations() > rules::MAX_ITERATIONS {
            return Err(rules::iterations_fault());
        }
        let edited = Zone {
            forward: zone.forward,
            steered_ns,
            signer: signer.cloned(),
            descent: zone.descent.child(changed_names),
            ..Zone::of_nodes(&zone.origin, nodes, longest_name).ok_or("it has no SOA record")?
        };
        // With other NSEC3 parameters, other nodes are the chain's links. Packing finds them.
        Ok(if chain == *zone.nodes.packed.chain() { edited } else { edited.packed() })
    }
}

fn describe(owner: &Name, culprit: &Culprit<'_>, fault: &str) -> String {
    match culprit {
        Culprit::Record(rtype) => format!("the {rtype} record of `{owner}` {fault}"),
        Culprit::Service(service) => format!("service `{}` {fault}", service.name),
    }
}

fn unsigned_node<'e>(edited: &'e Edited<'_>) -> Result<OwnedNode<'e>, String> {
    let Content { records, service, offered } = &edited.content;
    let mut stand_in_sets = Vec::new();
    if let Some(offered) = offered.as_ref().filter(|offered| !offered.is_empty()) {
        let mut all = [&records[..], offered].concat();
        records::tidy(&mut all);
        stand_in_sets = to_sets(edited, &all)?;
    }
    let sets = to_sets(edited, records)?;
    Ok(OwnedNode {
        name: edited.name.wire(),
        flags: edited.flags,
        service: service.map(|service| service.id),
        sets,
        stand_in_sets,
    })
}

/// Packs a name's tidy records. A set that the name had already keeps its order, so that it does not seem to have changed.
fn to_sets(edited: &Edited<'_>, records: &[Record]) -> Result<Vec<OwnedSet>, String> {
    let mut sets = Vec::new();
    for records in records.chunk_by(Record::is_in_set_with) {
        let Record { rtype, ttl, .. } = records[0];
        let fail = |fault: String| Err(describe(&edited.name, &Culprit::Record(rtype), &fault));
        if records.iter().map(|record| rules::RECORD_OVERHEAD + record.data.len()).sum::<usize>() > rules::MAX_SET_BYTES
        {
            return fail(rules::large_set_fault());
        }
        if records.len() > 1 && rules::is_singleton(rtype) {
            return fail(rules::second_singleton_fault(""));
        }
        let set = OwnedSet::new(rtype, ttl, records.iter().map(|record| &record.data));
        let old = edited.old.and_then(|old| old.sets().find(|old| old.is_equivalent(set.borrowed())));
        sets.push(old.map_or(set, OwnedSet::from));
    }
    Ok(sets)
}
