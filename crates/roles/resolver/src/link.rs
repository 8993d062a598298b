//! One step of an answer: what is known of one name and type. A CNAME chain is several, each cached for its own audience.

use std::sync::atomic::{AtomicBool, AtomicU8};

use ipnet::IpNet;
use wire::{Rtype, Section, Set};

/// Milliseconds since the resolver started.
pub type Millis = u64;
/// The expiry of the records that the operator has written.
pub const NEVER: Millis = Millis::MAX;

/// Extended DNS Errors (RFC 8914), beside those of DNSSEC.
pub mod code {
    pub const OTHER: u16 = 0;
    pub const STALE: u16 = 3;
    pub const FORGED: u16 = 4;
    pub const BLOCKED: u16 = 15;
    pub const PROHIBITED: u16 = 18;
    pub const STALE_NXDOMAIN: u16 = 19;
    pub const NOT_AUTHORITATIVE: u16 = 20;
    pub const NOT_SUPPORTED: u16 = 21;
    pub const UNREACHABLE: u16 = 22;
}

/// Why an answer is not the ordinary one, as an Extended DNS Error (RFC 8914).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExtendedError {
    pub code: u16,
    pub text: String,
}

impl ExtendedError {
    pub fn new(code: u16, text: impl Into<String>) -> Self {
        Self { code, text: text.into() }
    }
}

/// Who may be given a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Audience {
    Everyone,
    /// The clients for whom no subnet is sent, where one is for others.
    WithoutSubnet,
    /// The clients for whom just this subnet is sent.
    Exact(IpNet),
    /// The clients whose own subnet lies within it.
    Within(IpNet),
}

/// What a link is for. Only the first two are ever shown to a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LinkKind {
    Answer,
    /// A failure to resolve. It has the records, if they came but did not validate.
    Failure,
    /// A parent's NS set and glue; or, without records, that the name is no zone cut.
    Delegation,
    /// A DS set or its absence, as a referral showed it.
    Referral,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub kind: LinkKind,
    pub rtype: Rtype,
    pub audience: Audience,
}

impl Key {
    pub const DELEGATION: Self = Self::shared(LinkKind::Delegation, Rtype::NS);

    pub const fn shared(kind: LinkKind, rtype: Rtype) -> Self {
        Self { kind, rtype, audience: Audience::Everyone }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Says {
    Data,
    /// A CNAME to follow, perhaps made from a DNAME.
    Alias,
    NoData,
    NoName,
    /// A DNAME whose result would not fit in a name.
    TooLong,
    /// A failure without records.
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    Insecure,
    Secure,
    /// Secure, and it shows a delegation that has no DS.
    UnsignedCut,
}

pub struct Link {
    pub key: Key,
    pub says: Says,
    pub trust: Trust,
    pub note: Option<Box<ExtendedError>>,
    /// All the records of a link share one TTL.
    pub ttl: u32,
    pub expires: Millis,
    /// The subnet with which it was asked for.
    pub sent: Option<IpNet>,
    /// How many chances the link has against eviction.
    pub uses: AtomicU8,
    /// Whether a prefetch has been started for it.
    pub is_refreshing: AtomicBool,
    packed: Box<[u8]>,
}

#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub section: Section,
    /// Absent for the name that was asked.
    pub owner: Option<&'a [u8]>,
    pub rtype: Rtype,
    pub data: &'a [u8],
}

/// A link's name and records in one allocation.
///
/// The name comes first, after a byte with its length. Each record then has its section (1 byte), its owner's length
/// (1), its type (2), its data's length (2), its owner and its data. An owner that is the link's name is left empty.
#[derive(Clone)]
pub struct Packed(Vec<u8>);

impl Packed {
    pub fn new(name: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(256);
        bytes.push(name.len() as u8);
        bytes.extend(name);
        Self(bytes)
    }

    pub fn add(&mut self, Record { section, owner, rtype, data }: Record<'_>) {
        let owner = owner.filter(|owner| *owner != &self.0[1..=self.0[0].into()]).unwrap_or_default();
        self.0.extend([section as u8, owner.len() as u8]);
        self.0.extend(rtype.0.to_be_bytes());
        self.0.extend((data.len() as u16).to_be_bytes());
        self.0.extend(owner);
        self.0.extend(data);
    }

    pub fn add_set(&mut self, section: Section, set: &Set) {
        for (rtype, records) in [(set.rtype, &set.data), (Rtype::RRSIG, &set.signatures)] {
            for data in records {
                self.add(Record { section, owner: Some(set.owner.wire()), rtype, data });
            }
        }
    }
}

impl Link {
    /// Unless its TTL is tiny, a link ends on a whole second, so that no TTL that is shown outlasts the one given.
    /// With `now` as [`NEVER`], it keeps its whole TTL for good.
    pub fn new(key: Key, says: Says, packed: Packed, ttl: u32, now: Millis) -> Self {
        let expires =
            (if ttl <= 2 || now == NEVER { now } else { now - now % 1000 }).saturating_add(1000 * Millis::from(ttl));
        let packed = packed.0.as_slice().into();

        Self {
            key,
            says,
            trust: Trust::Insecure,
            note: None,
            ttl,
            expires,
            sent: None,
            uses: AtomicU8::new(0),
            is_refreshing: AtomicBool::new(false),
            packed,
        }
    }

    pub fn failure(name: &[u8], key: Key, note: ExtendedError, ttl: u32, now: Millis) -> Self {
        Self::new(Key { kind: LinkKind::Failure, ..key }, Says::Nothing, Packed::new(name), ttl, now).noting(note)
    }

    pub fn noting(self, note: ExtendedError) -> Self {
        Self { note: Some(note.into()), ..self }
    }

    #[inline]
    pub fn name(&self) -> &[u8] {
        &self.packed[1..=self.packed[0].into()]
    }

    #[inline]
    pub fn is_failure(&self) -> bool {
        self.key.kind == LinkKind::Failure
    }

    /// Whether the link is a failure, or says that its name does not exist.
    pub fn is_negative(&self) -> bool {
        self.is_failure() || self.says == Says::NoName
    }

    /// The reason, if the link is a failure.
    pub fn fault(&self) -> Option<&ExtendedError> {
        if self.is_failure() { self.note.as_deref() } else { None }
    }

    /// The TTL that is left, in seconds, rounded up.
    #[inline]
    pub fn remaining(&self, now: Millis) -> u32 {
        self.expires.saturating_sub(now).div_ceil(1000).min(self.ttl.into()) as u32
    }

    #[inline]
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        let mut rest = &self.packed[1 + self.name().len()..];
        std::iter::from_fn(move || {
            let &[section, owner_len, type_high, type_low, len_high, len_low] = rest.split_off(..6)? else {
                return None;
            };
            let owner = Some(rest.split_off(..owner_len.into())?).filter(|owner| !owner.is_empty());
            let section = [Section::Answer, Section::Authority, Section::Additional][usize::from(section)];
            let data = rest.split_off(..u16::from_be_bytes([len_high, len_low]).into())?;
            Some(Record { section, owner, rtype: Rtype(u16::from_be_bytes([type_high, type_low])), data })
        })
    }

    #[inline]
    pub fn data(&self, rtype: Rtype) -> impl Iterator<Item = &[u8]> {
        self.records().filter(move |record| record.rtype == rtype && record.owner.is_none()).map(|record| record.data)
    }

    /// Where an alias leads.
    #[inline]
    pub fn target(&self) -> Option<&[u8]> {
        if self.says == Says::Alias { self.data(Rtype::CNAME).next() } else { None }
    }

    /// The memory that the link takes, with the allocator's and the table's overhead.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.packed.len() + 72 + self.note.as_ref().map_or(0, |note| 64 + note.text.capacity())
    }
}
