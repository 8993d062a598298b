//! A datagram to a port on which nothing listens, which the host says with an ICMP message.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::time::Instant;

use nix::sys::socket::{setsockopt, sockopt};

use super::{Measurement, RoundTrip, best_of_two};
use crate::path::{Path, REPLY_TIMEOUT};

/// Traceroute's, which firewalls know.
const PORT: u16 = 33_434;

pub async fn measure(path: &Path, address: IpAddr) -> Measurement {
    best_of_two(path, || async {
        Ok(send(path, address, None).await?.filter(|reply| !reply.partial).map(|reply| reply.time))
    })
    .await
}

/// A reply from anyone but the host itself is partial.
pub async fn send(path: &Path, address: IpAddr, hops: Option<u8>) -> Measurement {
    let socket = match ask::connect_udp((address, PORT).into(), path.source(address)?).await {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable | ErrorKind::PermissionDenied
            ) =>
        {
            return Ok(None);
        }
        result => result.map_err(|error| format!("cannot open a socket: {}", input::cause(&error)))?,
    };
    // With these, a router's "time exceeded" shows as an error on the socket, so no raw socket is needed.
    let prepared = match (hops.map(i32::from), address) {
        (None, _) => Ok(()),
        (Some(hops), IpAddr::V4(_)) => {
            setsockopt(&socket, sockopt::Ipv4RecvErr, &true).and(setsockopt(&socket, sockopt::Ipv4Ttl, &hops))
        }
        (Some(hops), IpAddr::V6(_)) => {
            setsockopt(&socket, sockopt::Ipv6RecvErr, &true).and(setsockopt(&socket, sockopt::Ipv6Ttl, &hops))
        }
    };
    prepared.map_err(|error| format!("cannot set a packet's TTL: {}", error.desc()))?;
    let sent = Instant::now();
    if socket.send(b"waypost latency probe").await.is_err() {
        return Ok(None);
    }
    let reply = tokio::time::timeout(REPLY_TIMEOUT, ask::receive(&socket)).await.ok();
    Ok(reply.map(|reply| RoundTrip {
        time: sent.elapsed(),
        partial: reply.is_err_and(|error| error.kind() != ErrorKind::ConnectionRefused),
    }))
}
