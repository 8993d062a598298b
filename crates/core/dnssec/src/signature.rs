//! RRSIG records (RFC 4034, section 3, and RFC 4035, section 5.3).

use wire::{CLASS_IN, Name, Set, name};

use crate::{Flaw, Key};

/// Of one zone's keys and DS records, and of the checks for one set. Many keys with one tag, and as many signatures, would
/// otherwise cost their product (CVE-2023-50387).
pub(crate) const MAX_KEYS: usize = 32;
const MAX_CHECKS_A_SET: usize = 8;
/// For clocks that differ: a tenth of a signature's life, within this many seconds.
const MAX_SKEW: u32 = 3600;
const HEAD_LEN: usize = 18;

pub struct Signature<'a> {
    pub signer: Name,
    /// Of the name that was signed, less any leading `*`.
    pub labels: usize,
    head: &'a [u8; HEAD_LEN],
    signed: &'a [u8],
}

impl<'a> Signature<'a> {
    pub fn parse(data: &'a [u8]) -> Option<Self> {
        let (head, rest) = data.split_first_chunk::<HEAD_LEN>()?;
        let (signer, signed) = rest.split_at(name::measure(rest)?);
        Some(Self { signer: Name::from_wire(signer), labels: head[3].into(), head, signed })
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
        [12, 8].map(|at| self.number(at))
    }

    pub fn original_ttl(&self) -> u32 {
        self.number(4)
    }

    fn number(&self, at: usize) -> u32 {
        u32::from_be_bytes([0, 1, 2, 3].map(|byte| self.head[at + byte]))
    }

    fn is_by(&self, key: Key<'_>) -> bool {
        self.head[2] == key.algorithm() && self.head[16..] == key.tag.to_be_bytes()
    }

    /// How long what it signs may be kept. Times are compared as serial numbers.
    fn life(&self, now: u32) -> Result<u32, Flaw> {
        let [ttl, end, start] = [4, 8, 12].map(|at| self.number(at));
        let skew = (end.wrapping_sub(start) / 10).min(MAX_SKEW) as i32;
        match (now.wrapping_sub(start) as i32, end.wrapping_sub(now) as i32) {
            (_, ..0) => Err(Flaw::Expired),
            (age, _) if age < -skew => Err(Flaw::NotYetValid),
            (_, left) => Ok(ttl.min(left as u32)),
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
        let mut checks = 0;
        let fits = |signature: &Signature<'_>| {
            signature.signer.wire() == zone && (name::labels(zone)..=name::labels(owner)).contains(&signature.labels)
        };
        let mut flaw = Flaw::NoSignature;
        for signature in Signature::of(set).filter(fits).filter(|_| name::is_within(owner, zone)) {
            flaw = if flaw == Flaw::NoSignature { Flaw::NoKey } else { flaw };
            for key in keys.iter().take(MAX_KEYS).filter(|key| key.is_supported() && signature.is_by(**key)) {
                let Ok(ttl) = signature.life(self.now as u32).inspect_err(|untimely| flaw = *untimely) else { break };
                if checks == MAX_CHECKS_A_SET || self.checks_left == 0 {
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

/// What the signature is made over.
pub fn signed_bytes(set: &Set, signature: &Signature<'_>) -> Vec<u8> {
    let owner = match signature.is_expanded(set.owner.wire()) {
        true => [b"\x01*", name::last_labels(set.owner.wire(), signature.labels)].concat(),
        false => set.owner.wire().to_vec(),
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
        let [rtype, class, len] = [set.rtype.0, CLASS_IN, data.len() as u16].map(u16::to_be_bytes);
        [&owner[..], &rtype, &class, &signature.head[4..8], &len, &data].iter().for_each(|part| bytes.extend(*part));
    }
    bytes
}
