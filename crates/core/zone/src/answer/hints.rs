//! The address hints of HTTPS and SVCB records whose target is a service (RFC 9460, section 7.3).
//!
//! A client may connect to a hint before it has the addresses. Hints that are written in a zone file would send it to a
//! server that is down or far away, so they are drawn from the service for each query instead.

use wire::{FoldedName, Full, Owner, Rtype, Section, name};

use super::{Search, Services};
use crate::node::{ALIAS, Node};
use crate::table::Found;
use crate::{RecordSet, Zone};

const MANDATORY: u16 = 0;
const IPV4_HINT: u16 = 4;
const IPV6_HINT: u16 = 6;
/// The most hints of each family. A client needs only enough to start with.
const MAX_HINTS: usize = 8;
/// A set that is larger than this with its hints is given as the zone has it.
const MAX_SET_BYTES: usize = 4096;

/// The addresses of one family, sorted, so that the same servers make the same record and share its signature.
#[derive(Clone, Copy)]
struct Addresses<const LEN: usize> {
    all: [[u8; LEN]; MAX_HINTS],
    count: usize,
}

impl<const LEN: usize> Addresses<LEN> {
    const NONE: Self = Self { all: [[0; LEN]; MAX_HINTS], count: 0 };

    fn of(set: Option<RecordSet<'_>>) -> Self {
        let mut addresses = Self::NONE;
        for address in set.into_iter().flatten().filter_map(<[u8]>::first_chunk).take(MAX_HINTS) {
            addresses.all[addresses.count] = *address;
            addresses.count += 1;
        }
        addresses.all[..addresses.count].sort_unstable();
        addresses
    }

    fn bytes(&self) -> &[u8] {
        self.all[..self.count].as_flattened()
    }
}

#[derive(Clone, Copy)]
struct Hints {
    ipv4: Addresses<4>,
    ipv6: Addresses<16>,
}

impl Hints {
    const NONE: Self = Self { ipv4: Addresses::NONE, ipv6: Addresses::NONE };

    /// The value of a parameter, if it is one of the two hints. An empty one is left out of the record.
    fn value_of(&self, key: u16) -> Option<&[u8]> {
        match key {
            IPV4_HINT => Some(self.ipv4.bytes()),
            IPV6_HINT => Some(self.ipv6.bytes()),
            _ => None,
        }
    }
}

impl<S: Services> Search<'_, '_, S> {
    /// Writes a node's HTTPS or SVCB set with the hints of its targets' services. Returns false, and writes nothing, if no
    /// record of the set has a service as its target.
    pub(super) fn write_with_hints(
        &mut self,
        owner: Owner<'_>,
        node: Node<'_>,
        set: RecordSet<'_>,
    ) -> Result<bool, Full> {
        let zone = self.zone;
        let mut records = set;
        if !records.any(|data| Binding::of(data, node, zone).is_some()) {
            return Ok(false);
        }
        let mut ttl = set.ttl;
        let mut note_ttl = |set: &RecordSet<'_>| ttl = ttl.min(set.ttl);
        let services = &mut *self.services;
        let draw = |service| Hints {
            ipv4: Addresses::of(services.hints(service, Rtype::A).inspect(&mut note_ttl)),
            ipv6: Addresses::of(services.hints(service, Rtype::AAAA).inspect(&mut note_ttl)),
        };
        let mut buffer = [0; MAX_SET_BYTES];
        let Some(records) = rewrite(set, node, zone, draw, &mut buffer) else { return Ok(false) };
        let ttl = ttl.min(self.services.negative_ttl());
        let hinted = RecordSet { rtype: set.rtype, ttl, records };

        let Some(signer) = zone.signer.as_deref().filter(|_| self.is_secure) else {
            return self.write(Section::Answer, owner, hinted).map(|()| true);
        };
        if let Some(signature) = self.variants.signature_if_affordable(signer, node.name, hinted) {
            self.reply.records(Section::Answer, owner, set.rtype, ttl, hinted)?;
            return self.reply.records(Section::Answer, owner, Rtype::RRSIG, ttl, [signature]).map(|()| true);
        }
        // Too many new sets have been signed in this second. A record without hints is always right, and always the same.
        let Some(records) = rewrite(set, node, zone, |_| Hints::NONE, &mut buffer) else { return Ok(false) };
        let bare = RecordSet { rtype: set.rtype, ttl, records };
        self.write(Section::Answer, owner, bare)?;
        let signature = self.variants.lasting_signature(signer, node.name, bare);
        self.reply.records(Section::Answer, owner, Rtype::RRSIG, ttl, [signature]).map(|()| true)
    }
}

/// A record in service mode, whose target is a service of the zone that gives addresses.
struct Binding<'d> {
    service: u32,
    /// The record's priority and target.
    head: &'d [u8],
    parameters: &'d [u8],
}

impl<'d> Binding<'d> {
    /// `node` has the record, and is what the target `.` stands for.
    fn of(data: &'d [u8], node: Node<'_>, zone: &Zone) -> Option<Self> {
        let (_, after_priority) = data.split_first_chunk::<2>().filter(|(priority, _)| **priority != [0, 0])?;
        let (head, parameters) = data.split_at_checked(2 + name::measure(after_priority)?)?;
        let target = FoldedName::new(&head[2..]);
        let service_of = |node: Node<'_>| node.service().filter(|_| !node.has(ALIAS));
        let service = if target.wire() == name::ROOT {
            service_of(node)
        } else if name::is_within(target.wire(), zone.origin.wire())
            && let Found::Data(node) = zone.find(target.wire(), Rtype::A)
        {
            service_of(node)
        } else {
            None
        };
        Some(Self { service: service.filter(|service| zone.steered_ns != Some(*service))?, head, parameters })
    }
}

/// The set's records, each [`Binding`] with its service's hints in place of any that it has, unless they do not fit in
/// `buffer`.
fn rewrite<'b>(
    set: RecordSet<'_>,
    node: Node<'_>,
    zone: &Zone,
    mut hints_of: impl FnMut(u32) -> Hints,
    buffer: &'b mut [u8],
) -> Option<&'b [u8]> {
    let mut out = Output { buffer, len: 0 };
    for data in set {
        let start = out.len;
        out.put(&[0, 0])?;
        match Binding::of(data, node, zone) {
            Some(Binding { service, head, parameters }) => {
                out.put(head)?;
                write_parameters(parameters, &hints_of(service), &mut out)?;
            }
            None => out.put(data)?,
        }
        out.end_record(start);
    }
    Some(&out.buffer[..out.len])
}

/// Keys must rise, so each hint goes in before the first key that is not below its own.
fn write_parameters(mut parameters: &[u8], hints: &Hints, out: &mut Output<'_>) -> Option<()> {
    let mut unwritten = [IPV4_HINT, IPV6_HINT].into_iter().peekable();
    while let Some((&[key_high, key_low, len_high, len_low], rest)) = parameters.split_first_chunk() {
        let key = u16::from_be_bytes([key_high, key_low]);
        let (value, rest) = rest.split_at_checked(u16::from_be_bytes([len_high, len_low]).into())?;
        parameters = rest;
        while let Some(hint) = unwritten.next_if(|hint| *hint <= key) {
            out.put_hint(hint, hints)?;
        }
        if key == MANDATORY {
            write_mandatory(value, hints, out)?;
        } else if hints.value_of(key).is_none() {
            out.put_parameter(key, value)?;
        }
    }
    unwritten.try_for_each(|hint| out.put_hint(hint, hints))
}

/// A record is invalid if it calls a key mandatory that it lacks (RFC 9460, section 8).
fn write_mandatory(value: &[u8], hints: &Hints, out: &mut Output<'_>) -> Option<()> {
    let is_present = |key: &&[u8; 2]| hints.value_of(u16::from_be_bytes(**key)).is_none_or(|hint| !hint.is_empty());
    let mut keys = value.as_chunks().0.iter().filter(is_present);
    let count = keys.clone().count() as u16;
    if count > 0 {
        out.put(&MANDATORY.to_be_bytes())?;
        out.put(&(2 * count).to_be_bytes())?;
    }
    keys.try_for_each(|key| out.put(key))
}

/// Records as [`RecordSet::pack`] writes them, in a buffer that cannot grow. A write that does not fit gives `None`.
struct Output<'b> {
    buffer: &'b mut [u8],
    len: usize,
}

impl Output<'_> {
    fn put(&mut self, bytes: &[u8]) -> Option<()> {
        self.buffer.get_mut(self.len..self.len + bytes.len())?.copy_from_slice(bytes);
        self.len += bytes.len();
        Some(())
    }

    fn put_parameter(&mut self, key: u16, value: &[u8]) -> Option<()> {
        self.put(&key.to_be_bytes())?;
        self.put(&(value.len() as u16).to_be_bytes())?;
        self.put(value)
    }

    fn put_hint(&mut self, key: u16, hints: &Hints) -> Option<()> {
        hints.value_of(key).filter(|value| !value.is_empty()).map_or(Some(()), |value| self.put_parameter(key, value))
    }

    /// Fills in the length of the record that began at `start`. One that differed from an earlier record only in its
    /// hints is now the same, and is taken back.
    fn end_record(&mut self, start: usize) {
        let (earlier, record) = self.buffer[..self.len].split_at_mut(start);
        let (length, data) = record.split_at_mut(2);
        length.copy_from_slice(&(data.len() as u16).to_le_bytes());
        let mut earlier = RecordSet { rtype: Rtype::SVCB, ttl: 0, records: earlier };
        if earlier.any(|other| other == data) {
            self.len = start;
        }
    }
}
