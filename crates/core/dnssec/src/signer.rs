//! Making keys and signatures.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, Ed25519KeyPair, KeyPair};
use serde::{Deserialize, Serialize};
use wire::{Name, Rtype, Set, name};

use crate::schedule::{Keyring, Role, Stage};
use crate::{Key, Signature, digest_of, signed_bytes};

/// A signature starts this long before it is made, for validators whose clocks are behind.
const BACKDATING: u32 = 3600;
const SHA_256: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    P256 = 13,
    Ed25519 = 15,
}

impl Algorithm {
    pub const NAMED: [(&str, Self); 2] = [("p256", Self::P256), ("ed25519", Self::Ed25519)];

    /// A new private key, as PKCS #8.
    pub(crate) fn generate(self) -> Option<Vec<u8>> {
        let document = match self {
            Self::P256 => EcdsaKeyPair::generate_pkcs8(&P256, &SystemRandom::new()),
            Self::Ed25519 => Ed25519KeyPair::generate_pkcs8v1(&SystemRandom::new()),
        };
        Some(document.ok()?.as_ref().to_vec())
    }
}

enum Private {
    P256(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

/// One key, ready to sign.
pub struct Pair {
    private: Private,
    /// Its DNSKEY record's data.
    pub public: Vec<u8>,
    pub tag: u16,
    pub role: Role,
    pub stage: Stage,
}

impl Pair {
    pub(crate) fn open(algorithm: Algorithm, key: &crate::schedule::Held) -> Option<Self> {
        let pkcs8 = data_encoding::BASE64.decode(key.pkcs8.as_bytes()).ok()?;
        let private = match algorithm {
            Algorithm::P256 => Private::P256(EcdsaKeyPair::from_pkcs8(&P256, &pkcs8).ok()?),
            Algorithm::Ed25519 => Private::Ed25519(Ed25519KeyPair::from_pkcs8(&pkcs8).ok()?),
        };
        let point = match &private {
            // Without the byte that says that it is not compressed (RFC 6605, section 4).
            Private::P256(pair) => &pair.public_key().as_ref()[1..],
            Private::Ed25519(pair) => pair.public_key().as_ref(),
        };
        // The flags (a zone key, and for a KSK an entry point), the protocol, the algorithm and the key.
        let public = [&[1, u8::from(key.role == Role::Ksk), 3, algorithm as u8], point].concat();
        Some(Self { tag: Key::parse(&public)?.tag, public, private, role: key.role, stage: key.stage })
    }

    /// The data of its DS record.
    pub fn ds(&self, zone: &Name) -> Vec<u8> {
        Key::parse(&self.public).and_then(|key| digest_of(zone.wire(), key, SHA_256)).unwrap_or_default()
    }
}

/// A zone's keys, and the span of the signatures that they make for now.
pub struct Signer {
    /// A random number that tells signers apart: even with the same keys and span, two make different signatures.
    pub id: u64,
    pub zone: Name,
    pub keys: Vec<Pair>,
    pub made: u32,
    pub expires: u32,
}

impl Signer {
    pub fn new(id: u64, zone: &Name, ring: &Keyring, now: u32, validity: u32) -> Result<Self, String> {
        Ok(Self { id, zone: zone.clone(), keys: ring.open()?, made: now, expires: now.wrapping_add(validity) })
    }

    /// The key that the parent should have a DS record for.
    pub fn entry_point(&self) -> Option<&Pair> {
        self.keys.iter().rfind(|key| key.role == Role::Ksk && key.stage != Stage::Published)
    }

    /// When its signatures start.
    pub fn inception(&self) -> u32 {
        self.made.wrapping_sub(BACKDATING)
    }

    /// The data of the zone's DNSKEY records, sorted.
    pub fn public_keys(&self) -> Vec<&[u8]> {
        let mut keys: Vec<&[u8]> = self.keys.iter().map(|key| &key.public[..]).collect();
        keys.sort_unstable();
        keys
    }

    /// The keys that sign anything: every key-signing key, and the active zone-signing key.
    pub fn signing_keys(&self) -> impl Iterator<Item = &Pair> {
        self.keys.iter().filter(|key| key.role == Role::Ksk || key.stage == Stage::Active)
    }

    /// The keys that sign one set. Every key-signing key signs the keys, and the CDS and CDNSKEY records, which must
    /// validate by whichever DS the parent has (RFC 7344, section 4.1).
    pub fn keys_for(&self, owner: &[u8], rtype: Rtype) -> impl Iterator<Item = &Pair> + use<'_> {
        let is_of_keys = matches!(rtype, Rtype::DNSKEY | Rtype::CDS | Rtype::CDNSKEY) && owner == self.zone.wire();
        self.signing_keys().filter(move |key| (key.role == Role::Ksk) == is_of_keys)
    }

    /// The data of the RRSIG records for a set.
    pub fn sign(&self, set: &Set) -> Vec<Vec<u8>> {
        self.keys_for(set.owner.wire(), set.rtype).filter_map(|key| self.sign_with(key, set)).collect()
    }

    fn sign_with(&self, key: &Pair, set: &Set) -> Option<Vec<u8>> {
        let labels = name::labels(set.owner.wire()) - usize::from(set.owner.wire().starts_with(b"\x01*"));
        // The type covered, the algorithm, the labels, the original TTL, the expiration, the inception, the tag, the signer.
        let mut data = [&set.rtype.0.to_be_bytes()[..], &[key.public[3], labels as u8]].concat();
        data.extend([set.ttl, self.expires, self.inception()].map(u32::to_be_bytes).as_flattened());
        data.extend(key.tag.to_be_bytes());
        data.extend(self.zone.wire());
        let message = signed_bytes(set, &Signature::parse(&data)?);
        let signature = match &key.private {
            Private::P256(pair) => pair.sign(&SystemRandom::new(), &message).ok()?,
            Private::Ed25519(pair) => pair.sign(&message),
        };
        data.extend(signature.as_ref());
        Some(data)
    }
}
