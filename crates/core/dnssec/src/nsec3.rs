//! Proofs by NSEC3 (RFC 5155, section 8).

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use wire::{Rtype, Set, name};

use crate::denial::Types;
use crate::{Claim, Flaw, Proof};

/// A zone that asks for more counts as unsigned (RFC 9276, section 3.2).
const MAX_ITERATIONS: u16 = 150;
/// The most hashes for one proof: enough for a name in ip6.arpa at the most iterations (CVE-2023-50868).
const MAX_ROUNDS: usize = 6000;

/// How a zone's names are hashed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Nsec3Parameters<'a> {
    pub iterations: u16,
    salt: &'a [u8],
}

struct Nsec3<'a> {
    owner_hash: Vec<u8>,
    next: &'a [u8],
    opts_out: bool,
    parameters: Nsec3Parameters<'a>,
    types: Types<'a>,
}

pub fn prove(claim: Claim, name: &[u8], zone: &[u8], sets: &[Set]) -> Result<Proof, Flaw> {
    let in_zone = |set: &&Set| set.rtype == Rtype::NSEC3 && name::parent(set.owner.wire()) == Some(zone);
    let mut records: Vec<Nsec3<'_>> = sets.iter().filter(in_zone).filter_map(Nsec3::of).collect();
    let parameters = records.first().filter(|_| name::is_within(name, zone)).ok_or(Flaw::NoProof)?.parameters;
    records.retain(|record| record.parameters == parameters);
    if parameters.iterations > MAX_ITERATIONS {
        return Ok(Proof::Insecure);
    } else if (name::labels(name) - name::labels(zone) + 3) * (usize::from(parameters.iterations) + 1) > MAX_ROUNDS {
        return Err(Flaw::TooMuchWork);
    }
    Chain { records, parameters }.prove(claim, name, zone).ok_or(Flaw::NoProof)
}

struct Chain<'a> {
    records: Vec<Nsec3<'a>>,
    parameters: Nsec3Parameters<'a>,
}

impl Chain<'_> {
    fn prove(&self, claim: Claim, name: &[u8], zone: &[u8]) -> Option<Proof> {
        // Proves that the next closer name, which is one label below an encloser of so many labels, does not exist.
        let absence = |labels: usize| {
            let record = self.covering(name::last_labels(name, labels + 1))?;
            Some(if record.opts_out { Proof::Insecure } else { Proof::Secure })
        };
        if let Claim::Wildcard(labels) = claim {
            return absence(labels);
        }
        let mut above = name::suffixes(name).take_while(|above| above.len() >= zone.len());
        let (closest, types) = above.find_map(|above| Some((above, self.matching(above)?)))?;
        if closest == name {
            return if let Claim::NoData(rtype) = claim { types.lacks(rtype, name) } else { None };
        }
        let proof = absence(name::labels(closest)).filter(|_| types.is_open_below())?;
        let wildcard = [b"\x01*", closest].concat();
        match claim {
            // An unsigned delegation, or an empty name above one, has no record of its own.
            Claim::NoData(_) if proof == Proof::Insecure => Some(proof),
            Claim::NoData(rtype) => {
                self.matching(&wildcard)?.lacks(rtype, &wildcard).filter(|of_wildcard| *of_wildcard == proof)
            }
            _ => self.covering(&wildcard).map(|_| proof),
        }
    }

    fn matching(&self, name: &[u8]) -> Option<Types<'_>> {
        let hash = self.parameters.hash(name);
        self.records.iter().find(|record| record.owner_hash == hash).map(|record| record.types)
    }

    fn covering(&self, name: &[u8]) -> Option<&Nsec3<'_>> {
        let hash = &self.parameters.hash(name)[..];
        self.records.iter().find(|record| {
            let is_after = &record.owner_hash[..] < hash;
            let is_before = hash < record.next;
            // The last record of the chain leads back to the first.
            if &record.owner_hash[..] < record.next { is_after && is_before } else { is_after || is_before }
        })
    }
}

impl<'a> Nsec3Parameters<'a> {
    /// Reads the parameters from the data of an NSEC3 or NSEC3PARAM record.
    pub fn parse(data: &'a [u8]) -> Option<Self> {
        let [1, _, high, low, salt_len, ref rest @ ..] = *data else { return None };
        Some(Self { iterations: u16::from_be_bytes([high, low]), salt: rest.get(..salt_len.into())? })
    }

    /// The first label of the NSEC3 record for a name in lower case.
    pub fn label(self, name: &[u8]) -> [u8; 32] {
        let mut label = [0; 32];
        data_encoding::BASE32_DNSSEC.encode_mut(&self.hash(name), &mut label);
        label
    }

    fn hash(self, name: &[u8]) -> [u8; 20] {
        let mut input = [0; 2 * name::MAX_LEN];
        let mut round = |first: &[u8]| {
            input[..first.len()].copy_from_slice(first);
            input[first.len()..][..self.salt.len()].copy_from_slice(self.salt);
            let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, &input[..first.len() + self.salt.len()]);
            hash.as_ref().try_into().unwrap_or([0; 20])
        };
        (0..self.iterations).fold(round(name), |hash, _| round(&hash))
    }
}

impl<'a> Nsec3<'a> {
    /// Reads a set's record. One with an unknown hash or flag is ignored (RFC 5155, sections 8.1 and 8.2).
    fn of(set: &'a Set) -> Option<Self> {
        let [1, flags @ 0..=1, high, low, salt_len, ref rest @ ..] = set.data.first()?[..] else { return None };
        let (salt, [20, rest @ ..]) = rest.split_at_checked(salt_len.into())? else { return None };
        let (next, types) = rest.split_at_checked(20)?;
        let label = set.owner.wire().strip_prefix(&[32])?.get(..32)?;
        let owner_hash = data_encoding::BASE32_DNSSEC.decode(label).ok()?;
        Some(Self {
            owner_hash,
            next,
            opts_out: flags == 1,
            parameters: Nsec3Parameters { iterations: u16::from_be_bytes([high, low]), salt },
            types: Types(types),
        })
    }
}
