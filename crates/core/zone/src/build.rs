//! Checks a draft's records against each other, and packs them into a [`Zone`].

use std::collections::{HashMap, HashSet};

use dnssec::Nsec3Parameters;
use input::{Place, Problems};
use wire::{FoldedName, Name, Rtype, name};

use crate::descent::Descent;
use crate::draft::{APEX, Draft, Record};
use crate::node::{self, ALIAS, END_OF_SETS, HASHED, Node, SERVICE, WILDCARD_BELOW};
use crate::nodes::Nodes;
use crate::packed::{Arrival, PackedWriter, Written};
use crate::records::same_data;
use crate::reuse::Loaded;
use crate::rules::{self, AtName, Culprit};
use crate::signing::{is_made_by_signing, why_left_out};
use crate::table::{self, Found};
use crate::tally::SignatureHead;
use crate::{Extent, Gives, Overlay, RecordSet, Source, Zone};

/// `complete` says whether every line was read. If not, what seems to be missing may only have been mistyped.
pub fn build(mut draft: Draft, source: &Source<'_>, complete: bool, problems: &mut Problems) -> Option<Loaded> {
    let services: HashMap<u32, &Overlay> =
        source.services.iter().map(|service| (draft.node(service.name.wire()), service)).collect();
    draft.drop_index();
    draft.records.sort_by_key(|record| (record.node, record.rtype, record.covered));
    check_nsec3_parameters(&draft, problems);

    let mut builder = Builder {
        draft: &draft,
        flags: flags_from_children(&draft),
        nodes: Vec::with_capacity(draft.bytes() + 3 * draft.nodes.len() + 10 * draft.records.len()),
        records: 0,
        hiding_services: HashSet::new(),
        problems,
    };
    let mut rest = &draft.records[..];
    for node in 0..draft.nodes.len() as u32 {
        let (records, after) = rest.split_at(rest.iter().take_while(|record| record.node == node).count());
        rest = after;
        builder.pack_node(node, records, services.get(&node).copied());
    }
    let Builder { nodes, records, hiding_services, .. } = builder;

    if !complete {
        return None;
    }
    let steered_ns =
        services.get(&APEX).filter(|service| service.gives == Gives::NameServers).map(|service| service.id);
    let soa = check_apex(&draft, source, steered_ns.is_some(), problems)?;
    let minimum = draft.data(soa).last_chunk().map_or(0, |minimum| u32::from_be_bytes(*minimum));
    let Some(Written { packed, longest_name }) = pack(&nodes, draft.nodes.len()) else {
        problems.error(&Place::whole(source.path), rules::size_fault());
        return None;
    };
    let zone = Zone {
        origin: source.origin.clone(),
        nodes: Nodes::new(packed),
        longest_name,
        soa: draft.data(soa).into(),
        negative_ttl: soa.ttl.min(minimum),
        records,
        forward: source.forward,
        steered_ns,
        signed_span: signed_span(&draft),
        signer: None,
        is_secondary: false,
        latest: None,
        descent: Descent::original(),
    };
    warn_of_missing_glue(&draft, &zone, problems);
    warn_of_mail_hosts(&draft, &zone, problems);
    let hosts_without_address = hosts_without_address(&draft, &zone);
    Some(Loaded { zone, services: source.services.into(), hiding_services, hosts_without_address })
}

fn pack(nodes: &[u8], count: usize) -> Option<Written> {
    let mut writer = PackedWriter::new(Extent { nodes: count, bytes: nodes.len() }, Arrival::Unsorted)?;
    node::each_in(nodes).try_for_each(|node| writer.push(node))?;
    writer.finish()
}

fn at_apex(draft: &Draft, rtype: Rtype) -> impl Iterator<Item = &Record> {
    draft.records.iter().take_while(|record| record.node == APEX).filter(move |record| record.rtype == rtype)
}

/// Looks only at the record that gives the zone its [chain](crate::chain::ChainKind).
fn check_nsec3_parameters(draft: &Draft, problems: &mut Problems) {
    if let Some(record) = at_apex(draft, Rtype::NSEC3PARAM).find(|record| draft.data(record).starts_with(&[1, 0]))
        && Nsec3Parameters::parse(draft.data(record)).is_some_and(|found| found.iterations > rules::MAX_ITERATIONS)
    {
        problems.error(&draft.place(record), rules::iterations_fault());
    }
}

/// The start and end of the signature that ends first, if the zone is signed.
fn signed_span(draft: &Draft) -> Option<[u32; 2]> {
    at_apex(draft, Rtype::RRSIG).next()?;
    let signatures = draft.records.iter().filter(|record| record.rtype == Rtype::RRSIG);
    let first_to_end = signatures.filter_map(|record| Some(SignatureHead::parse(draft.data(record))?.span)).min()?;
    Some([first_to_end.start, first_to_end.end])
}

/// The flags that each node has from its children. [`HASHED`] marks those that have none, and so may get that flag.
fn flags_from_children(draft: &Draft) -> Vec<u8> {
    let mut flags = vec![HASHED; draft.nodes.len()];
    for (node, child) in draft.nodes.iter().enumerate().skip(1) {
        let of_parent = &mut flags[child.parent as usize];
        *of_parent &= !HASHED;
        if draft.name(node as u32).starts_with(b"\x01*") {
            *of_parent |= WILDCARD_BELOW;
        }
    }
    flags
}

/// Checks the records at the apex, and returns the SOA.
fn check_apex<'a>(
    draft: &'a Draft,
    source: &Source<'_>,
    steered_ns: bool,
    problems: &mut Problems,
) -> Option<&'a Record> {
    let first = |rtype| at_apex(draft, rtype).next();
    let file = Place::whole(source.path);
    let origin = source.origin;
    if first(Rtype::NS).is_none() && !steered_ns && source.forward.is_none() {
        problems
            .warn(&file, format!("zone `{origin}` has no NS record; add one for each name server, as in `@ NS ns1`"));
    }
    if source.is_signed_here {
        warn_of_what_signing_drops(draft, origin, problems);
    }
    match (first(Rtype::RRSIG), source.services.first()) {
        (Some(signature), _) if source.is_signed_here => {
            let message = "has signatures and keys of its own, which `sign` replaces; the parent needs the new DS";
            problems.warn(&draft.place(signature), format!("zone `{origin}` {message}"));
        }
        (Some(signature), Some(Overlay { name, place, .. })) => {
            let at = draft.at_place(signature);
            let way = crate::SIGNED_WAY_OUT;
            problems.error(place, format!("service `{name}` would not validate, since its zone is signed elsewhere and has an RRSIG{at}; {way}"));
        }
        _ => {}
    }
    if first(Rtype::SOA).is_none() {
        problems.error(
            &file,
            format!("zone `{origin}` has no SOA record; add one such as `@ SOA ns1 hostmaster 1 2h 30m 2w 5m`"),
        );
    }
    first(Rtype::SOA)
}

/// Warns once of each type. The keys and the chain of a zone that is signed elsewhere share its own warning.
fn warn_of_what_signing_drops(draft: &Draft, origin: &Name, problems: &mut Problems) {
    let is_signed_elsewhere = at_apex(draft, Rtype::RRSIG).next().is_some();
    let mut warned = Vec::new();
    for record in draft.records.iter().filter(|record| is_made_by_signing(record.rtype)) {
        let rtype = record.rtype;
        if !warned.contains(&rtype) && (rtype == Rtype::ZONEMD || !is_signed_elsewhere) {
            warned.push(rtype);
            let message =
                format!("zone `{origin}` has `sign`, so its {rtype} records are not served: {}", why_left_out(rtype));
            problems.warn(&draft.place(record), message);
        }
    }
}

fn has_address(node: Node<'_>) -> bool {
    node.set(Rtype::A).or(node.set(Rtype::AAAA)).is_some()
}

/// The hosts within the zone whose warnings, or lack of them, a service could change without hiding a record.
fn hosts_without_address(draft: &Draft, zone: &Zone) -> Vec<Name> {
    let mut hosts = HashSet::new();
    for record in draft.records.iter().filter(|record| matches!(record.rtype, Rtype::NS | Rtype::MX)) {
        let host = FoldedName::new(table::target(record.rtype, draft.data(record)).unwrap_or(name::ROOT));
        if name::is_within(host.wire(), zone.origin.wire()) && !zone.node(host.wire()).is_some_and(has_address) {
            hosts.insert(Name::from_wire(host.wire()));
        }
    }
    hosts.into_iter().collect()
}

fn warn_of_missing_glue(draft: &Draft, zone: &Zone, problems: &mut Problems) {
    for record in draft.records.iter().filter(|record| record.rtype == Rtype::NS) {
        let host = FoldedName::new(draft.data(record));
        let host = host.wire();
        let reachable = !name::is_within(host, zone.origin.wire())
            || zone.node(host).is_some_and(has_address)
            || match zone.find(host, Rtype::A) {
                Found::Data(node) => has_address(node) || node.has(SERVICE),
                // Another child's own servers can say where it is.
                Found::Cut(cut) => cut.name != draft.name(record.node),
                Found::Dname(_) | Found::Nothing => false,
            };
        if !reachable {
            let host = Name::from_wire(host);
            problems.warn(
                &draft.place(record),
                format!("name server `{host}` has no glue; add an A or AAAA record for it"),
            );
        }
    }
}

fn warn_of_mail_hosts(draft: &Draft, zone: &Zone, problems: &mut Problems) {
    for record in draft.records.iter().filter(|record| record.rtype == Rtype::MX) {
        let host = FoldedName::new(&draft.data(record)[2..]);
        let fault = match zone.find(host.wire(), Rtype::A) {
            _ if host.wire() == name::ROOT || !name::is_within(host.wire(), zone.origin.wire()) => continue,
            Found::Data(node) if node.has(ALIAS) => {
                "is a CNAME, which RFC 2181 forbids; name the host that it leads to"
            }
            Found::Nothing => "does not exist; an MX record takes a host's name, which needs an A or AAAA record",
            _ => continue,
        };
        problems.warn(&draft.place(record), format!("mail host `{}` {fault}", Name::from_wire(host.wire())));
    }
}

struct Builder<'a> {
    draft: &'a Draft,
    flags: Vec<u8>,
    nodes: Vec<u8>,
    records: usize,
    hiding_services: HashSet<Name>,
    problems: &'a mut Problems,
}

impl Builder<'_> {
    /// Packs one name, whose parent must have been packed.
    fn pack_node(&mut self, node: u32, records: &[Record], service: Option<&Overlay>) {
        let parent_flags = (node != APEX).then(|| self.flags[self.draft.nodes[node as usize].parent as usize]);
        let at_name = AtName { types: records.iter().map(|record| record.rtype), service, parent_flags };
        let mut flags = self.flags[node as usize] | at_name.flags();
        let is_of_nsec3 = |record: &Record| record.rtype == Rtype::NSEC3 || record.covered == Rtype::NSEC3.0;
        if node == APEX || service.is_some() || records.is_empty() || !records.iter().all(is_of_nsec3) {
            flags &= !HASHED;
        }
        self.flags[node as usize] = flags;
        if flags & HASHED == 0 {
            let draft = self.draft;
            let first = |rtype| records.iter().find(|record| record.rtype == rtype);
            let place_of = |rtype| first(rtype).map(|record| draft.at_place(record)).unwrap_or_default();
            at_name.check(flags, place_of, |culprit, fault| match culprit {
                Culprit::Record(rtype) => self.error(first(rtype).unwrap_or(&records[0]), fault),
                Culprit::Service(service) => {
                    self.problems.error(&service.place, format!("service `{}` {fault}", service.name));
                }
            });
        }

        node::write_head(self.draft.name(node), flags, service.map(|service| service.id), &mut self.nodes);
        for set in records.chunk_by(|a, b| (a.rtype, a.covered) == (b.rtype, b.covered)) {
            match service {
                // The file's own NS records are what a zone is expected to have, so they give way without a word.
                Some(service) if service.gives == Gives::NameServers && set[0].rtype == Rtype::NS => {}
                Some(service) if service.hides(set[0].rtype) => {
                    self.hiding_services.insert(service.name.clone());
                    let message =
                        format!("is not served: the service at {} answers in its place; remove it", service.place);
                    self.problems.warn(&self.draft.place(&set[0]), format!("{} {message}", self.describe(&set[0])));
                }
                _ => self.pack_set(set),
            }
        }
        self.nodes.extend(END_OF_SETS);
        if service.is_some() {
            // The node has no stand-in sets.
            self.nodes.extend(END_OF_SETS);
        }
    }

    /// Packs one record set, without its duplicates, under its lowest TTL (RFC 2181, section 5).
    fn pack_set(&mut self, set: &[Record]) {
        let rtype = set[0].rtype;
        let ttl = set.iter().map(|record| record.ttl).min().unwrap_or(0);
        if let Some(odd) = set.iter().find(|record| record.ttl != set[0].ttl) {
            let message = format!("has TTL {}, but an earlier one has {}; {ttl} is used for all", odd.ttl, set[0].ttl);
            self.problems.warn(&self.draft.place(odd), format!("{} {message}", self.describe(odd)));
        }
        self.nodes.extend_from_slice(&rtype.0.to_le_bytes());
        self.nodes.extend_from_slice(&ttl.to_le_bytes());
        self.nodes.extend_from_slice(&[0, 0]);
        let start = self.nodes.len();
        let mut reply_bytes = 0;
        for record in set {
            let data = self.draft.data(record);
            if (RecordSet { rtype, ttl, records: &self.nodes[start..] }).any(|kept| same_data(rtype, kept, data)) {
                continue;
            }
            if reply_bytes > 0 && rules::is_singleton(rtype) {
                self.error(record, &rules::second_singleton_fault(&self.draft.at_place(&set[0])));
                break;
            }
            reply_bytes += rules::RECORD_OVERHEAD + data.len();
            if reply_bytes > rules::MAX_SET_BYTES {
                self.error(record, &rules::large_set_fault());
                break;
            }
            RecordSet::pack(data, &mut self.nodes);
            self.records += 1;
        }
        let len = (self.nodes.len() - start) as u16;
        self.nodes[start - 2..start].copy_from_slice(&len.to_le_bytes());
    }

    fn describe(&self, record: &Record) -> String {
        format!("the {} record of `{}`", record.rtype, Name::from_wire(self.draft.name(record.node)))
    }

    fn error(&mut self, record: &Record, fault: &str) {
        self.problems.error(&self.draft.place(record), format!("{} {fault}", self.describe(record)));
    }
}
