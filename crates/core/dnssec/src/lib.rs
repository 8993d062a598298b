//! DNSSEC: whether a signature holds, what NSEC and NSEC3 records prove, and which keys an anchor trusts; and a
//! zone's own keys.
//!
//! Nothing here fetches anything. The resolver brings the records, the time, and a budget of work.

mod anchor;
mod denial;
mod keys;
mod nsec;
mod nsec3;
mod schedule;
mod short_rsa;
mod signature;
mod signer;

use std::fmt;

pub use anchor::{Anchor, KeyState, Learnt};
pub use denial::{Claim, Proof, prove};
pub use keys::{Key, digest_of, usable_digests};
pub use nsec3::Nsec3Parameters;
pub use schedule::{Keyring, Parent, Policy, Role, Stage, Ttls};
pub use signature::{Checker, Signature, Verified, signed_bytes};
pub use signer::{Algorithm, Pair, Signer};

/// Why data from a signed zone cannot be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    WrongSignature,
    Expired,
    NotYetValid,
    NoKey,
    /// Of a zone's DNSKEY set: there is none.
    MissingKeys,
    NoSignature,
    NoProof,
    TooMuchWork,
}

impl Flaw {
    /// Its Extended DNS Error (RFC 8914).
    pub fn code(self) -> u16 {
        match self {
            Self::WrongSignature | Self::TooMuchWork => 6,
            Self::Expired => 7,
            Self::NotYetValid => 8,
            Self::NoKey | Self::MissingKeys => 9,
            Self::NoSignature => 10,
            Self::NoProof => 12,
        }
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::WrongSignature => "its signature is wrong",
            Self::Expired => "its signature has expired",
            Self::NotYetValid => "its signature is not valid yet",
            Self::NoKey => "no trusted key has signed it",
            Self::MissingKeys => "the zone has no keys, though a DS record or a trust anchor says that it is signed",
            Self::NoSignature => "it has no signature, but lies in a signed zone",
            Self::NoProof => "no NSEC or NSEC3 record proves it",
            Self::TooMuchWork => "validating it takes too much work",
        })
    }
}
