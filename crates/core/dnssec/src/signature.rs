//! RRSIG records (RFC 4034, section 3, and RFC 4035, section 5.3).

use wire::{CLASS_IN, Name, Set, name};

use crate::{Flaw, Key};

/// The most keys, and DS records, of one zone that are looked at. Without this limit and the next, many keys with one tag,
/// and as many signatures, would cost their product (CVE-2023-50387).
pub(crate) const MAX_KEYS: usize = 32;
const MAX_CHECKS_PER_SET: usize = 8;
/// Clocks differ, so a signature is accepted early by a tenth of its life, and at most by this many seconds.
const MAX_SKEW: u32 = 3600;
/// The fixed fields that start an RRSIG record's data, and where each lies (RFC 4034, section 3.1).
const HEAD_LEN: usize = 18;
const ALGORITHM_AT: usize = 2;
const LABELS_AT: usize = 3;
const ORIGINAL_TTL_AT: usize = 4;
const EXPIRATION_AT: usize = 8;
const INCEPTION_AT: usize = 12;
const KEY_TAG_AT: usize = 16;

pub struct Signature<'a> {
    pub signer: Name,
    /// How many labels the signed name has, less any leading `*`.
    pub labels: usize,
    head: &'a [u8; HEAD_LEN],
    signed: &'a [u8],
}

impl<'a> Signature<'a> {
    pub fn parse(data: &'a [u8]) -> Option<Self> {
        let (head, rest) = data.split_first_chunk::<HEAD_LEN>()?;
        let (signer, signed) = rest.split_at(name::measure(rest)?);
        Some(Self { signer: Name::from_wire(signer), labels: head[LABELS_AT].into(), head, signed })
    }

    pub fn of(set: &'a Set) -> impl Iterator<Item = Self> {
        set.signatures.iter().filter_map(|data| Self::parse(data))
    }

    /// Whether a set of this owner was made from a wildcard.
    pub fn is_expanded(&self, owner: &[u8]) -> bool {
        self.labels < name::labels(owner) - usize::from(owner.starts_with(b"\x01*"))
    }

    /// When it starts and ends, in Unix time.
    pub fn span(&self) -> [u32; 2] {
        [self.number(INCEPTION_AT), self.number(EXPIRATION_AT)]
    }

    pub fn original_ttl(&self) -> u32 {
        self.number(ORIGINAL_TTL_AT)
    }

    fn number(&self, at: usize) -> u32 {
        u32::from_be_bytes([0, 1, 2, 3].map(|byte| self.head[at + byte]))
    }

    fn is_by(&self, key: Key<'_>) -> bool {
        self.head[ALGORITHM_AT] == key.algorithm() && self.head[KEY_TAG_AT..] == key.tag.to_be_bytes()
    }

    /// How long what it signs may be kept. Times are compared as serial numbers.
    fn life(&self, now: u32) -> Result<u32, Flaw> {
        let [start, end] = self.span();
        let skew = (end.wrapping_sub(start) / 10).min(MAX_SKEW) as i32;
        let age = now.wrapping_sub(start) as i32;
        let left = end.wrapping_sub(now) as i32;
        if left < 0 {
            Err(Flaw::Expired)
        } else if age < -skew {
            Err(Flaw::NotYetValid)
        } else {
            Ok(self.original_ttl().min(left as u32))
        }
    }
}

pub struct Verified {
    /// The most that the set's TTL may be.
    pub ttl: u32,
    /// If it was made from a wildcard: the labels of the name above that.
    pub expanded_from: Option<usize>,
}

/// The time, in seconds since 1970, and how many more signatures may be checked.
pub struct Checker {
    pub now: u64,
    pub checks_left: usize,
}

impl Checker {
    /// One good signature by one of `zone`'s `keys` is enough (RFC 6840, section 5.11).
    pub fn verify(&mut self, set: &Set, zone: &[u8], keys: &[Key<'_>]) -> Result<Verified, Flaw> {
        let owner = set.owner.wire();
        if !name::is_within(owner, zone) {
            return Err(Flaw::NoSignature);
        }
        let mut checks = 0;
        let fits = |signature: &Signature<'_>| {
            signature.signer.wire() == zone && (name::labels(zone)..=name::labels(owner)).contains(&signature.labels)
        };
        let mut flaw = Flaw::NoSignature;
        for signature in Signature::of(set).filter(fits) {
            if flaw == Flaw::NoSignature {
                flaw = Flaw::NoKey;
            }
            for key in keys.iter().take(MAX_KEYS).filter(|key| key.is_supported() && signature.is_by(**key)) {
                let ttl = match signature.life(self.now as u32) {
                    Ok(ttl) => ttl,
                    Err(untimely) => {
                        flaw = untimely;
                        break;
                    }
                };
                if checks == MAX_CHECKS_PER_SET || self.checks_left == 0 {
                    return Err(Flaw::TooMuchWork);
                }
                checks += 1;
                self.checks_left -= 1;
                if key.has_signed(&signed_bytes(set, &signature), signature.signed) {
                    return Ok(Verified {
                        ttl,
                        expanded_from: signature.is_expanded(owner).then_some(signature.labels),
                    });
                }
                flaw = Flaw::WrongSignature;
            }
        }
        Err(flaw)
    }
}

/// What a signature is made over: its own fields, then the set's records in canonical form and order (RFC 4034, section
/// 3.1.8.1).
pub fn signed_bytes(set: &Set, signature: &Signature<'_>) -> Vec<u8> {
    let owner = if signature.is_expanded(set.owner.wire()) {
        [b"\x01*", name::last_labels(set.owner.wire(), signature.labels)].concat()
    } else {
        set.owner.wire().to_vec()
    };
    let mut records = set.data.clone();
    for data in &mut records {
        let names = wire::names_in(set.rtype, data).unwrap_or(0..0);
        data[names].make_ascii_lowercase();
    }
    records.sort_unstable();
    records.dedup();
    let mut bytes = [signature.head, signature.signer.wire()].concat();
    for data in records {
        bytes.extend_from_slice(&owner);
        bytes.extend(set.rtype.0.to_be_bytes());
        bytes.extend(CLASS_IN.to_be_bytes());
        bytes.extend(signature.original_ttl().to_be_bytes());
        bytes.extend((data.len() as u16).to_be_bytes());
        bytes.extend_from_slice(&data);
    }
    bytes
}
