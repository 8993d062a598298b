//! The unit in which clients are measured, pinned and shed.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

const V4: u64 = 1 << 48;
const V6: u64 = 2 << 48;

/// A /24 or a /48. Its number is the prefix, aligned to the top of the low 48 bits, with a bit for the family above
/// them. So the number is never 0, which marks a free slot in the tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Network(pub(crate) u64);

impl Network {
    #[inline]
    pub fn of(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self(V4 | u64::from(address.to_bits() >> 8) << 24),
            IpAddr::V6(address) => Self(V6 | (address.to_bits() >> 80) as u64),
        }
    }

    #[inline]
    pub fn prefix_len(self) -> u8 {
        if self.0 & V6 == 0 { 24 } else { 48 }
    }

    #[inline]
    pub fn number(self) -> u64 {
        self.0
    }

    /// A number that is unique to the prefix of length `len` around this network.
    #[inline]
    pub(crate) fn ancestor(self, len: u8) -> u64 {
        self.0 >> (48 - len) << 8 | u64::from(len)
    }

    /// A number from 0 up to 1 that looks random, but depends only on the network and `salt`, so every node has the
    /// same.
    #[inline]
    pub(crate) fn fraction(self, salt: u64) -> f64 {
        (wire::mix(wire::mix(self.0) ^ salt) >> 11) as f64 / (1u64 << 53) as f64
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.prefix_len() {
            24 => write!(f, "{}/24", Ipv4Addr::from_bits((self.0 >> 16) as u32)),
            _ => write!(f, "{}/48", Ipv6Addr::from_bits(u128::from(self.0) << 80)),
        }
    }
}
