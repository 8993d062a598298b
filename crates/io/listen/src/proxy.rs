//! The PROXY protocol, by which a balancer tells whose query it passes on. A listed one must send it, and no other is believed.

use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Once};

use ipnet::IpNet;
use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// No header of either version is shorter.
const SHORTEST: usize = 15;
/// Version 2 gives its length at the end of these.
const FIXED_LEN: usize = 16;
const LONGEST_TEXT: usize = 107;
const LONGEST_BINARY: usize = 4096;

#[derive(Clone)]
pub struct Balancers {
    networks: Box<[IpNet]>,
    complaint: Arc<Once>,
}

impl Balancers {
    pub fn new(networks: &[IpNet]) -> Self {
        Self { networks: networks.into(), complaint: Arc::new(Once::new()) }
    }

    #[inline]
    pub fn has(&self, peer: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(&peer))
    }

    /// The query in a datagram, and whose it is.
    #[inline]
    pub fn open<'a>(&self, datagram: &'a [u8], peer: IpAddr) -> Option<(&'a [u8], IpAddr)> {
        if !self.has(peer) {
            return Some((datagram, peer));
        }
        let (len, client) = binary(datagram, peer).or_else(|| self.complain(peer))?;
        Some((datagram.get(len..)?, client))
    }

    /// Reads the header and no more, since TLS may follow.
    pub async fn client_of(&self, stream: &mut TcpStream, peer: IpAddr) -> io::Result<IpAddr> {
        let mut header = vec![0; SHORTEST];
        stream.read_exact(&mut header).await?;
        let client = if header.starts_with(v2::PROTOCOL_PREFIX) {
            header.push(stream.read_u8().await?);
            let len = FIXED_LEN + usize::from(u16::from_be_bytes([header[14], header[15]]));
            if len <= LONGEST_BINARY {
                header.resize(len, 0);
                stream.read_exact(&mut header[FIXED_LEN..]).await?;
            }
            binary(&header, peer).map(|(_, client)| client)
        } else {
            while header.starts_with(b"PROXY ") && !header.ends_with(b"\n") && header.len() < LONGEST_TEXT {
                header.push(stream.read_u8().await?);
            }
            text(&header, peer)
        };
        client.or_else(|| self.complain(peer)).ok_or(io::ErrorKind::InvalidData.into())
    }

    #[cold]
    fn complain<T>(&self, peer: IpAddr) -> Option<T> {
        self.complaint.call_once(|| {
            tracing::warn!("{peer} is in `proxy_from`, but sent no valid PROXY header; such queries get no reply, and this is logged once");
        });
        None
    }
}

/// The header's length, and the client. One that names none is for a query of the balancer's own.
fn binary(bytes: &[u8], peer: IpAddr) -> Option<(usize, IpAddr)> {
    let header = v2::Header::try_from(bytes).ok()?;
    let client = match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => ends.source_address.into(),
        (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => ends.source_address.to_canonical(),
        _ => peer,
    };
    Some((header.len(), client))
}

fn text(bytes: &[u8], peer: IpAddr) -> Option<IpAddr> {
    if !bytes.is_ascii() || !bytes.ends_with(b"\r\n") {
        return None;
    }
    Some(match v1::Header::try_from(bytes).ok()?.addresses {
        v1::Addresses::Tcp4(ends) => ends.source_address.into(),
        v1::Addresses::Tcp6(ends) => ends.source_address.to_canonical(),
        v1::Addresses::Unknown => peer,
    })
}
