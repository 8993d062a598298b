//! Addresses of both families as one kind of number.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// An IPv6 address, or an IPv4 one mapped into ::ffff:0:0/96. Two words, since a `u128` would pad every event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Addr([u64; 2]);

impl Addr {
    /// What a source that does not record an address gives.
    pub const UNKNOWN: Self = Self([0; 2]);

    #[inline]
    pub fn from_bits(bits: u128) -> Self {
        Self([(bits >> 64) as u64, bits as u64])
    }

    #[inline]
    pub fn bits(self) -> u128 {
        u128::from(self.0[0]) << 64 | u128::from(self.0[1])
    }

    /// From the 4 or 16 bytes of a packet or record.
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        match *bytes {
            [a, b, c, d] => Some(IpAddr::from([a, b, c, d]).into()),
            _ => Some(Self::from_bits(u128::from_be_bytes(bytes.try_into().ok()?))),
        }
    }

    #[inline]
    pub fn v4(self) -> Option<Ipv4Addr> {
        (self.bits() >> 32 == 0xffff).then(|| Ipv4Addr::from_bits(self.0[1] as u32))
    }

    /// Whether it is an IPv4-mapped address in an IPv6 packet, as the packet's `other` address shows.
    #[inline]
    pub fn is_mapped_beside(self, other: Self) -> bool {
        self.v4().is_some() && other != Self::UNKNOWN && other.v4().is_none()
    }

    pub fn ip(self) -> IpAddr {
        Ipv6Addr::from_bits(self.bits()).to_canonical()
    }
}

impl From<IpAddr> for Addr {
    #[inline]
    fn from(address: IpAddr) -> Self {
        Self::from_bits(match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
            IpAddr::V6(address) => address.to_bits(),
        })
    }
}

/// A network. Its length counts all 128 bits, so an IPv4 /24 has 120.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    pub start: Addr,
    pub len: u8,
}

impl Prefix {
    pub const IPV4: Self = Self { start: Addr([0, 0xffff << 32]), len: 96 };

    #[inline]
    pub fn around(address: Addr, len: u8) -> Self {
        Self { start: Addr::from_bits(address.bits() & !u128::MAX.unbounded_shr(len.into())), len }
    }

    #[inline]
    pub fn contains(self, address: Addr) -> bool {
        Self::around(address, self.len) == self
    }
}

impl From<IpNet> for Prefix {
    fn from(network: IpNet) -> Self {
        Self::around(network.addr().into(), 128 - network.max_prefix_len() + network.prefix_len())
    }
}
