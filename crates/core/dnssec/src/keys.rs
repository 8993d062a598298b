//! DNSKEY and DS records (RFC 4034, sections 2 and 5).

use aws_lc_rs::{digest, signature};

use crate::short_rsa;

const ZONE_KEY: u16 = 0x0100;
const REVOKED: u16 = 0x0080;
const ENTRY_POINT: u16 = 0x0001;
/// RSA with SHA-1, SHA-256 and SHA-512; ECDSA with P-256 and P-384; Ed25519. A zone signed with others counts as unsigned.
const ALGORITHMS: [u8; 7] = [5, 7, 8, 10, 13, 14, 15];
const SHA_1: u8 = 1;

/// A DNSKEY record's data.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub data: &'a [u8],
    pub tag: u16,
    flags: u16,
}

impl<'a> Key<'a> {
    /// Gives nothing for data that is malformed, or lacks the flag of a zone key.
    pub fn parse(data: &'a [u8]) -> Option<Self> {
        let [high, low, 3, _, _, ..] = *data else { return None };
        // The key tag is a checksum of the data (RFC 4034, appendix B).
        let sum: u32 = data.iter().zip([8, 0].iter().cycle()).map(|(byte, shift)| u32::from(*byte) << shift).sum();
        let flags = u16::from_be_bytes([high, low]);
        (flags & ZONE_KEY != 0).then_some(Self { data, tag: (sum + (sum >> 16)) as u16, flags })
    }

    pub fn algorithm(self) -> u8 {
        self.data[3]
    }

    pub fn is_supported(self) -> bool {
        ALGORITHMS.contains(&self.algorithm())
    }

    pub fn is_revoked(self) -> bool {
        self.flags & REVOKED != 0
    }

    pub(crate) fn is_entry_point(self) -> bool {
        self.flags & ENTRY_POINT != 0
    }

    /// Its data as it was before it was revoked.
    pub(crate) fn unrevoked(self) -> Vec<u8> {
        [&(self.flags & !REVOKED).to_be_bytes(), &self.data[2..]].concat()
    }

    /// Whether one of these DS records is for it.
    pub fn is_named_by(self, zone: &[u8], digests: &[&[u8]]) -> bool {
        let has_tag = |ds: &&&[u8]| ds.starts_with(&self.tag.to_be_bytes());
        digests
            .iter()
            .filter(has_tag)
            .any(|ds| ds.get(3).and_then(|kind| digest_of(zone, self, *kind)).as_deref() == Some(ds))
    }

    pub(crate) fn has_signed(self, message: &[u8], signed: &[u8]) -> bool {
        let key = &self.data[4..];
        let rsa = |parameters, hash| match rsa_parts(key) {
            Some(key) if short_rsa::is_needed(key.n, key.e) => short_rsa::verify(key.n, key.e, hash, message, signed),
            Some(key) => key.verify(parameters, message, signed).is_ok(),
            None => false,
        };
        let curve = |algorithm: &'static dyn signature::VerificationAlgorithm, key: &[u8]| {
            signature::UnparsedPublicKey::new(algorithm, key).verify(message, signed).is_ok()
        };
        match self.algorithm() {
            5 | 7 => rsa(&signature::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY, &short_rsa::SHA_1),
            8 => rsa(&signature::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY, &short_rsa::SHA_256),
            10 => rsa(&signature::RSA_PKCS1_1024_8192_SHA512_FOR_LEGACY_USE_ONLY, &short_rsa::SHA_512),
            13 => curve(&signature::ECDSA_P256_SHA256_FIXED, &[&[4], key].concat()),
            14 => curve(&signature::ECDSA_P384_SHA384_FIXED, &[&[4], key].concat()),
            15 => curve(&signature::ED25519, key),
            _ => false,
        }
    }
}

/// The exponent and the modulus of an RSA key, without leading zeros (RFC 3110, section 2).
fn rsa_parts(key: &[u8]) -> Option<signature::RsaPublicKeyComponents<&[u8]>> {
    let (e, n) = match key {
        [0, high, low, rest @ ..] => rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())?,
        [len, rest @ ..] => rest.split_at_checked((*len).into())?,
        [] => return None,
    };
    let [e, n] = [e, n].map(|number| &number[number.iter().take_while(|byte| **byte == 0).count()..]);
    Some(signature::RsaPublicKeyComponents { n, e })
}

/// The data of the key's DS record with that kind of digest.
pub fn digest_of(zone: &[u8], key: Key<'_>, kind: u8) -> Option<Vec<u8>> {
    let digest = digest::digest(hash(kind)?, &[zone, key.data].concat());
    Some([&key.tag.to_be_bytes(), &[key.algorithm(), kind], digest.as_ref()].concat())
}

/// The DS records that can be followed. SHA-1 counts only where there is nothing better (RFC 4509, section 3).
pub fn usable_digests<'a>(records: impl Iterator<Item = &'a [u8]>) -> Vec<&'a [u8]> {
    let is_usable = |ds: &&[u8]| matches!(ds, [_, _, algorithm, kind, ..] if ALGORITHMS.contains(algorithm) && hash(*kind).is_some());
    let mut usable: Vec<_> = records.filter(is_usable).collect();
    if usable.iter().any(|ds| ds[3] != SHA_1) {
        usable.retain(|ds| ds[3] != SHA_1);
    }
    usable.truncate(crate::signature::MAX_KEYS);
    usable
}

fn hash(kind: u8) -> Option<&'static digest::Algorithm> {
    match kind {
        SHA_1 => Some(&digest::SHA1_FOR_LEGACY_USE_ONLY),
        2 => Some(&digest::SHA256),
        4 => Some(&digest::SHA384),
        _ => None,
    }
}
