//! Checks a draft's records against each other, and packs them into a [`Zone`].

use std::collections::HashMap;

use dnssec::{Nsec3Parameters, Signature};
use input::{Place, Problems};
use wire::{FoldedName, Name, Rtype, name};

use crate::chain::Chain;
use crate::draft::{APEX, Draft, Record, counted};
use crate::records::same_data;
use crate::signing::{is_made_by_signing, why_left_out};
use crate::store::Store;
use crate::table::{self, ALIAS, BELOW_CUT, CUT, DNAME, Found, SERVICE, WILDCARD_BELOW};
use crate::{Gives, Overlay, RecordSet, Source, Zone};

/// What a record set may take in a reply: a TCP message, less the longest question and OPT record.
const MAX_SET_BYTES: usize = wire::MAX_TCP_LEN - 512;
/// A record's owner as a pointer, its type, class, TTL and length.
const RECORD_OVERHEAD: usize = 12;
/// The most that RFC 5155 allows. Each name that does not exist costs three times as many hashes.
const MAX_ITERATIONS: u16 = 2500;
/// Flags that matter only here, above those of `table`.
const BELOW_DNAME: u8 = 1 << 6;
const HAS_CHILD: u8 = 1 << 7;

/// `complete` says whether every line was read. If not, what seems to be missing may only have been mistyped.
pub fn build(mut draft: Draft, source: &Source<'_>, complete: bool, problems: &mut Problems) -> Option<Zone> {
    let services: HashMap<u32, &Overlay> =
        source.services.iter().map(|service| (draft.node(service.name.wire()), service)).collect();
    draft.drop_index();
    draft.records.sort_by_key(|record| (record.node, record.rtype, record.covered));

    let nodes = Vec::with_capacity(draft.bytes() + 3 * draft.nodes.len() + 10 * draft.records.len());
    let chain = Chain { parameters: nsec3_parameters(&draft, problems), links: Vec::new() };
    let mut builder = Builder { draft: &draft, flags: flags_from_children(&draft), nodes, records: 0, chain, problems };
    let mut rest = &draft.records[..];
    let mut offsets = Vec::new();
    for node in 0..draft.nodes.len() as u32 {
        let (records, after) = rest.split_at(rest.iter().take_while(|record| record.node == node).count());
        rest = after;
        offsets.extend(builder.pack_node(node, records, services.get(&node).copied()));
    }
    let Builder { nodes, records, mut chain, .. } = builder;
    chain.links.sort_by(|a, b| name::order(counted(&nodes, *a), counted(&nodes, *b)));

    if !complete {
        return None;
    }
    let steered_ns =
        services.get(&APEX).filter(|service| service.gives == Gives::NameServers).map(|service| service.id);
    let soa = check_apex(&draft, source, steered_ns.is_some(), problems)?;
    let minimum = draft.data(soa).last_chunk().map_or(0, |minimum| u32::from_be_bytes(*minimum));
    let zone = Zone {
        origin: source.origin.clone(),
        nodes: Store::new(&nodes, &offsets),
        longest_name: (0..draft.nodes.len() as u32).map(|node| draft.name(node).len()).max().unwrap_or(0),
        soa: draft.data(soa).into(),
        negative_ttl: soa.ttl.min(minimum),
        records,
        forward: source.forward,
        steered_ns,
        node_count: draft.nodes.len(),
        chain,
        signed_span: signed_span(&draft),
        signer: None,
        is_secondary: false,
        latest: None,
    };
    warn_of_missing_glue(&draft, &zone, problems);
    warn_of_mail_hosts(&draft, &zone, problems);
    Some(zone)
}

fn at_apex(draft: &Draft, rtype: Rtype) -> impl Iterator<Item = &Record> {
    draft.records.iter().take_while(|record| record.node == APEX).filter(move |record| record.rtype == rtype)
}

/// The data of the zone's NSEC3PARAM record. One with a flag set is for a chain that is not finished, and is passed
/// over (RFC 5155, section 4.1.2).
fn nsec3_parameters(draft: &Draft, problems: &mut Problems) -> Option<Box<[u8]>> {
    let record = at_apex(draft, Rtype::NSEC3PARAM).find(|record| draft.data(record).starts_with(&[1, 0]))?;
    if Nsec3Parameters::parse(draft.data(record))?.iterations > MAX_ITERATIONS {
        let message = format!("NSEC3 may have {MAX_ITERATIONS} iterations; sign the zone with 0, as RFC 9276 advises");
        problems.error(&draft.place(record), message);
    }
    Some(draft.data(record).into())
}

/// The start and end of the signature that ends first, if the zone is signed.
fn signed_span(draft: &Draft) -> Option<[u32; 2]> {
    at_apex(draft, Rtype::RRSIG).next()?;
    let signatures = draft.records.iter().filter(|record| record.rtype == Rtype::RRSIG);
    signatures.filter_map(|record| Some(Signature::parse(draft.data(record))?.span())).min_by_key(|[_, end]| *end)
}

/// The flags that a node has from its children.
fn flags_from_children(draft: &Draft) -> Vec<u8> {
    let mut flags = vec![0; draft.nodes.len()];
    for (node, child) in draft.nodes.iter().enumerate().skip(1) {
        let wildcard = draft.name(node as u32).starts_with(b"\x01*");
        flags[child.parent as usize] |= HAS_CHILD | if wildcard { WILDCARD_BELOW } else { 0 };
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

fn warn_of_missing_glue(draft: &Draft, zone: &Zone, problems: &mut Problems) {
    let has_address = |node: table::Node<'_>| node.set(Rtype::A).or(node.set(Rtype::AAAA)).is_some();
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
    chain: Chain,
    problems: &'a mut Problems,
}

impl Builder<'_> {
    /// Packs one name, whose parent must have been packed. Returns its offset, unless queries are not to find the name.
    fn pack_node(&mut self, node: u32, records: &[Record], service: Option<&Overlay>) -> Option<u32> {
        let flags = self.flags(node, records, service);
        // The hashed names of NSEC3 records are not names of the zone (RFC 5155, section 7.2.8).
        let hashed = |record: &Record| record.rtype == Rtype::NSEC3 || record.covered == Rtype::NSEC3.0;
        let is_found =
            node == APEX || flags & (HAS_CHILD | SERVICE) != 0 || records.is_empty() || !records.iter().all(hashed);
        if is_found {
            self.check(flags, records, service);
        }

        let offset = self.nodes.len() as u32;
        let name = self.draft.name(node);
        self.nodes.push(name.len() as u8);
        self.nodes.extend_from_slice(name);
        self.nodes.push(flags);
        self.nodes.extend(service.iter().flat_map(|service| service.id.to_le_bytes()));
        for set in records.chunk_by(|a, b| (a.rtype, a.covered) == (b.rtype, b.covered)) {
            match service {
                // The file's own NS records are what a zone is expected to have, so they give way without a word.
                Some(service) if service.gives == Gives::NameServers && set[0].rtype == Rtype::NS => {}
                Some(service) if service.hides(set[0].rtype) => {
                    let message =
                        format!("is not served: the service at {} answers in its place; remove it", service.place);
                    self.problems.warn(&self.draft.place(&set[0]), format!("{} {message}", self.describe(&set[0])));
                }
                _ => self.pack_set(set),
            }
        }
        self.nodes.extend([0, 0]);
        let parameters = self.chain.parameters.as_deref().map(Nsec3Parameters::parse);
        let is_link = |record: &Record| {
            record.rtype == self.chain.rtype()
                && parameters.is_none_or(|parameters| parameters == Nsec3Parameters::parse(self.draft.data(record)))
        };
        if flags & BELOW_CUT == 0 && records.iter().any(is_link) {
            self.chain.links.push(offset);
        }
        is_found.then_some(offset)
    }

    /// Completes a node's flags from its parent's, its records and its service.
    fn flags(&mut self, node: u32, records: &[Record], service: Option<&Overlay>) -> u8 {
        let above = if node == APEX { 0 } else { self.flags[self.draft.nodes[node as usize].parent as usize] };
        let has = |rtype| records.iter().any(|record| record.rtype == rtype);
        let below_cut = above & (CUT | BELOW_CUT) != 0;
        let is_delegated = has(Rtype::NS) || service.is_some_and(|service| service.gives == Gives::NameServers);
        let flags = &mut self.flags[node as usize];
        if below_cut {
            *flags |= BELOW_CUT;
        } else if node != APEX && is_delegated {
            *flags |= CUT;
        }
        if above & (DNAME | BELOW_DNAME) != 0 {
            *flags |= BELOW_DNAME;
        }
        if has(Rtype::DNAME) {
            *flags |= DNAME;
        }
        if service.map_or_else(|| has(Rtype::CNAME), |service| service.gives == Gives::Alias) {
            *flags |= ALIAS;
        }
        if service.is_some() {
            *flags |= SERVICE;
        }
        *flags
    }

    /// Reports the records that may not stand at this name, or beside each other.
    fn check(&mut self, flags: u8, records: &[Record], service: Option<&Overlay>) {
        if flags & BELOW_DNAME != 0
            && let Some(record) = records.first()
        {
            self.error(record, "lies below a DNAME, where nothing may stand; move it under the DNAME's target");
        }
        if let Some(soa) = records.iter().find(|record| record.rtype == Rtype::SOA && record.node != APEX) {
            self.error(soa, "is not at the zone's apex; give that zone a file of its own, or correct the zone's name");
        }
        let beside_alias = |record: &&Record| {
            let allowed = matches!(
                record.rtype,
                Rtype::CNAME | Rtype::RRSIG | Rtype::NSEC | Rtype::KEY | Rtype::SIG | Rtype::NXT
            );
            flags & ALIAS != 0 && !allowed && !service.is_some_and(|service| service.hides(record.rtype))
        };
        let other = records.iter().find(beside_alias);
        match service {
            None => {
                if let Some((other, alias)) = other.zip(records.iter().find(|record| record.rtype == Rtype::CNAME)) {
                    let rtype = other.rtype;
                    let place = self.draft.at_place(other);
                    let fault = if alias.node == APEX {
                        "cannot stand at the zone's apex; remove it, and set `alias` in the zone's table".into()
                    } else {
                        format!("must stand alone, but the name also has {rtype}{place}; keep one of the two")
                    };
                    self.error(alias, &fault);
                }
            }
            Some(service) => {
                let fault = if flags & (BELOW_CUT | BELOW_DNAME) != 0
                    || flags & CUT != 0 && service.gives != Gives::NameServers
                {
                    "lies at or below a delegation or a DNAME, where it would never be asked; move one of them".into()
                } else if let Some(other) = other {
                    let place = self.draft.at_place(other);
                    format!("gives CNAMEs, but the name also has {}{place}; remove that, or use addresses", other.rtype)
                } else {
                    return;
                };
                self.problems.error(&service.place, format!("service `{}` {fault}", service.name));
            }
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
            if reply_bytes > 0 && matches!(rtype, Rtype::CNAME | Rtype::DNAME | Rtype::SOA) {
                let first = self.draft.at_place(&set[0]);
                self.error(record, &format!("comes after another{first}; a name can have only one"));
                break;
            }
            reply_bytes += RECORD_OVERHEAD + data.len();
            if reply_bytes > MAX_SET_BYTES {
                self.error(record, &format!("takes its set past the {MAX_SET_BYTES} bytes that a reply can carry"));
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
