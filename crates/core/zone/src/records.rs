//! Single records: the form in which a zone is changed and transferred.

use std::cmp::Ordering;
use std::net::IpAddr;
use std::sync::Arc;

use wire::{Name, Rtype, name};

use crate::rdata;

/// It is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// In lower case.
    pub owner: Arc<[u8]>,
    pub rtype: Rtype,
    pub ttl: u32,
    pub data: Arc<[u8]>,
}

impl Ord for Record {
    fn cmp(&self, other: &Self) -> Ordering {
        name::order(&self.owner, &other.owner)
            .then_with(|| (self.rtype, &self.data, self.ttl).cmp(&(other.rtype, &other.data, other.ttl)))
    }
}

impl PartialOrd for Record {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The numbers that end an SOA record.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timers {
    pub serial: u32,
    pub refresh: u32,
    pub retry: u32,
    pub expire: u32,
    pub minimum: u32,
}

impl Timers {
    pub fn of(soa: &[u8]) -> Self {
        let numbers = soa.last_chunk::<20>().unwrap_or(&[0; 20]).as_chunks().0;
        let number = |at: usize| u32::from_be_bytes(numbers[at]);
        Self { serial: number(0), refresh: number(1), retry: number(2), expire: number(3), minimum: number(4) }
    }
}

/// Whether one serial comes after another, in the arithmetic of RFC 1982.
pub fn is_later(serial: u32, than: u32) -> bool {
    serial.wrapping_sub(than) as i32 > 0
}

impl Record {
    pub fn new(owner: &[u8], rtype: Rtype, ttl: u32, data: &[u8]) -> Self {
        Self { owner: owner.into(), rtype, ttl, data: data.into() }
    }

    pub fn address(owner: &[u8], ttl: u32, address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::new(owner, Rtype::A, ttl, &address.octets()),
            IpAddr::V6(address) => Self::new(owner, Rtype::AAAA, ttl, &address.octets()),
        }
    }

    /// A record from another server, if its type and data can stand in a zone. A TTL with its top bit set counts as 0
    /// (RFC 2181, section 8).
    pub fn checked(owner: &Name, rtype: Rtype, ttl: u32, data: &[u8]) -> Option<Self> {
        let ttl = if ttl > i32::MAX as u32 { 0 } else { ttl };
        (rtype.is_data() && rdata::has_shape(rtype, data)).then(|| Self::new(owner.wire(), rtype, ttl, data))
    }

    /// Writes the record as in a message, but without a class or compression.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.owner);
        out.extend(self.rtype.0.to_be_bytes());
        out.extend(self.ttl.to_be_bytes());
        out.extend((self.data.len() as u16).to_be_bytes());
        out.extend_from_slice(&self.data);
    }

    /// Takes one [encoded](Self::encode) record off the front of `rest`, if that is well formed.
    pub fn decode(rest: &mut &[u8]) -> Option<Self> {
        fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
            rest.split_off(..N)?.try_into().ok()
        }
        let owner = Name::from_wire(rest.split_off(..name::measure(rest)?)?);
        let rtype = Rtype(u16::from_be_bytes(take(rest)?));
        let ttl = u32::from_be_bytes(take(rest)?);
        let data_len = u16::from_be_bytes(take(rest)?);
        Self::checked(&owner, rtype, ttl, rest.split_off(..usize::from(data_len))?)
    }

    /// Whether the two are of one record set. Signatures of different types are sets of their own.
    pub fn is_in_set_with(&self, other: &Self) -> bool {
        self.rtype == other.rtype && self.covered() == other.covered() && self.owner == other.owner
    }

    /// Whether the two are the same record, whatever their TTLs and the case of the names in their data.
    pub fn is_same(&self, other: &Self) -> bool {
        self.is_in_set_with(other) && same_data(self.rtype, &self.data, &other.data)
    }

    /// The type that it signs, if it is a signature.
    pub fn covered(&self) -> Option<Rtype> {
        covered(self.rtype, &self.data)
    }

    /// This SOA record with another serial.
    pub fn with_serial(&self, serial: u32) -> Self {
        let mut data = self.data.to_vec();
        if let Some(numbers) = data.last_chunk_mut::<20>() {
            numbers[..4].copy_from_slice(&serial.to_be_bytes());
        }
        Self { data: data.into(), ..self.clone() }
    }
}

#[inline]
pub(crate) fn covered(rtype: Rtype, data: &[u8]) -> Option<Rtype> {
    if rtype != Rtype::RRSIG {
        return None;
    }
    Some(Rtype(u16::from_be_bytes(*data.first_chunk()?)))
}

/// Whether two records of a type have the same data. A host name that ends the data compares without case.
pub(crate) fn same_data(rtype: Rtype, a: &[u8], b: &[u8]) -> bool {
    let lead = a.len() - crate::table::target(rtype, a).map_or(0, <[u8]>::len);
    a.len() == b.len() && a[..lead] == b[..lead] && a[lead..].eq_ignore_ascii_case(&b[lead..])
}

/// Puts records in canonical order, without duplicates, and each set under its lowest TTL. Such a list is called tidy.
pub fn tidy(records: &mut Vec<Record>) {
    records.sort();
    for set in records.chunk_by_mut(Record::is_in_set_with) {
        let ttl = set.iter().map(|record| record.ttl).min().unwrap_or(0);
        for record in set {
            record.ttl = ttl;
        }
    }
    records.dedup();
}
