//! The world outside: real sockets and the real date, or a test's.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use net::descriptors::{self, Use};
use wire::{Rtype, Transport};

/// Each socket takes a port, and Linux has some 28,000 of those for all of a host's outgoing UDP.
const MAX_SOCKETS: usize = 16_384;

#[derive(Clone, PartialEq)]
pub struct Server {
    pub address: SocketAddr,
    pub(crate) tls: Option<Arc<ask::TlsClient>>,
}

impl Server {
    pub(crate) fn at(address: IpAddr) -> Self {
        Self { address: (address, 53).into(), tls: None }
    }
}

pub trait Network: Send + Sync {
    /// The reply that matches the query's ID and question. The caller sets the time limit.
    fn exchange<'a>(
        &'a self,
        server: &'a Server,
        query: &'a ask::Query,
        over: Transport,
    ) -> BoxFuture<'a, io::Result<Vec<u8>>>;

    /// The time in seconds since 1970, against which signatures are checked.
    fn seconds(&self) -> u64;

    /// How many exchanges may have a socket at once.
    fn max_sockets(&self) -> usize;
}

pub struct Internet {
    max_sockets: usize,
}

impl Internet {
    /// The process's descriptors must have been divided by now.
    pub fn within_descriptor_share() -> Self {
        Self { max_sockets: MAX_SOCKETS.min(descriptors::share(Use::Upstream)) }
    }
}

impl Network for Internet {
    fn exchange<'a>(
        &'a self,
        server: &'a Server,
        query: &'a ask::Query,
        over: Transport,
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        match (&server.tls, over) {
            (Some(pipe), _) => Box::pin(pipe.exchange(query)),
            (None, Transport::Udp) => Box::pin(query.over_udp(server.address, None)),
            (None, Transport::Tcp) => Box::pin(query.over_tcp(server.address)),
        }
    }

    fn seconds(&self) -> u64 {
        net::Clock::SYSTEM.unix_seconds()
    }

    fn max_sockets(&self) -> usize {
        self.max_sockets
    }
}

pub fn address_in(rtype: Rtype, data: &[u8]) -> Option<IpAddr> {
    match rtype {
        Rtype::A => Some(<[u8; 4]>::try_from(data).ok()?.into()),
        Rtype::AAAA => Some(IpAddr::from(<[u8; 16]>::try_from(data).ok()?).to_canonical()),
        _ => None,
    }
}
