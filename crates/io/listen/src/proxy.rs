//! The PROXY protocol, by which a balancer tells whose query it passes on. A listed balancer must send its
//! header, and no other peer is believed.

use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Once};

use ipnet::IpNet;
use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// No header of either version is shorter.
const MIN_HEADER_LEN: usize = 15;
/// The fixed part of a version 2 header, which ends with the length of the rest.
const V2_FIXED_LEN: usize = 16;
const MAX_V1_LEN: usize = 107;
const MAX_V2_LEN: usize = 4096;

/// The networks in `proxy_from`.
#[derive(Clone)]
pub struct Balancers {
    networks: Box<[IpNet]>,
    warning: Arc<Once>,
}

impl Balancers {
    pub fn new(networks: &[IpNet]) -> Self {
        Self { networks: networks.into(), warning: Arc::new(Once::new()) }
    }

    #[inline]
    pub fn contains(&self, peer: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(&peer))
    }

    /// The query in a datagram, and its client's address. A balancer's datagram without a valid header has neither.
    #[inline]
    pub fn unwrap_datagram<'a>(&self, datagram: &'a [u8], peer: IpAddr) -> Option<(&'a [u8], IpAddr)> {
        if !self.contains(peer) {
            return Some((datagram, peer));
        }
        let (len, client) = parse_v2(datagram, peer).or_else(|| self.warn_once(peer))?;
        Some((datagram.get(len..)?, client))
    }

    /// Reads the header and no more, since TLS may follow.
    pub async fn client_of(&self, stream: &mut TcpStream, peer: IpAddr) -> io::Result<IpAddr> {
        let mut header = vec![0; MIN_HEADER_LEN];
        stream.read_exact(&mut header).await?;
        let client = if header.starts_with(v2::PROTOCOL_PREFIX) {
            header.push(stream.read_u8().await?);
            let len = V2_FIXED_LEN + usize::from(u16::from_be_bytes([header[14], header[15]]));
            if len <= MAX_V2_LEN {
                header.resize(len, 0);
                stream.read_exact(&mut header[V2_FIXED_LEN..]).await?;
            }
            parse_v2(&header, peer).map(|(_, client)| client)
        } else {
            while header.starts_with(b"PROXY ") && !header.ends_with(b"\n") && header.len() < MAX_V1_LEN {
                header.push(stream.read_u8().await?);
            }
            parse_v1(&header, peer)
        };
        client.or_else(|| self.warn_once(peer)).ok_or(io::ErrorKind::InvalidData.into())
    }

    #[cold]
    fn warn_once<T>(&self, peer: IpAddr) -> Option<T> {
        self.warning.call_once(|| {
            tracing::warn!("{peer} is in `proxy_from`, but sent no valid PROXY header; such queries get no reply, and this is logged once");
        });
        None
    }
}

/// The header's length, and the client's address. A header that names no client is for a query of the balancer's own.
fn parse_v2(bytes: &[u8], peer: IpAddr) -> Option<(usize, IpAddr)> {
    let header = v2::Header::try_from(bytes).ok()?;
    let client = match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => ends.source_address.into(),
        (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => ends.source_address.to_canonical(),
        _ => peer,
    };
    Some((header.len(), client))
}

fn parse_v1(bytes: &[u8], peer: IpAddr) -> Option<IpAddr> {
    if !bytes.is_ascii() || !bytes.ends_with(b"\r\n") {
        return None;
    }
    Some(match v1::Header::try_from(bytes).ok()?.addresses {
        v1::Addresses::Tcp4(ends) => ends.source_address.into(),
        v1::Addresses::Tcp6(ends) => ends.source_address.to_canonical(),
        v1::Addresses::Unknown => peer,
    })
}
