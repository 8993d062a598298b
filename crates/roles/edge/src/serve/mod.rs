//! Clients' connections: taking them, limiting them, and finding out what they speak.

mod http1;
mod http2;
pub mod parse;
mod wire;

use std::collections::hash_map::Entry;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use bus::Signal;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::Engine;
use crate::origin::Logins;

const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_FIELDS: usize = 128;
const IDLE: Duration = Duration::from_secs(60);
/// How often an idle connection looks whether it should make room.
const IDLE_TURN: Duration = Duration::from_secs(2);
/// After a failed accept, which mostly means no file descriptor is free.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);
const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nCache-Status: Waypost; detail=connections\r\n\
    Retry-After: 1\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    pub connections: usize,
    pub connections_per_client: usize,
    /// For a handshake or a request's head. Within a body, a client may be silent for three times as long.
    pub client_timeout: Duration,
}

impl Limits {
    fn stall(&self) -> Duration {
        3 * self.client_timeout
    }
}

/// Who is connected.
#[derive(Default)]
pub struct Gate {
    pub open: AtomicU64,
    pub refused: AtomicU64,
    /// Requests whose reply is not yet all sent.
    pub in_hand: AtomicU64,
    pub round_trips: AtomicU64,
    pub is_closing: AtomicBool,
    by_client: Mutex<HashMap<IpAddr, usize>>,
}

/// A place among the connections.
pub struct Connection {
    pub engine: Arc<Engine>,
    pub client: IpAddr,
    is_secure: bool,
    logins: Arc<Logins>,
}

/// An IPv6 client has a whole /64 to itself.
fn owner(client: IpAddr) -> IpAddr {
    match client {
        IpAddr::V6(address) => std::net::Ipv6Addr::from(address.to_bits() >> 64 << 64).into(),
        _ => client,
    }
}

impl Connection {
    fn admit(engine: &Arc<Engine>, client: IpAddr, is_secure: bool) -> Option<Self> {
        let gate = &engine.gate;
        let limits = &engine.limits;
        let mut by_client = engine.gate.by_client.lock();
        let theirs = by_client.get(&owner(client)).copied().unwrap_or(0);
        if gate.open.load(Relaxed) >= limits.connections as u64 || theirs >= limits.connections_per_client {
            gate.refused.fetch_add(1, Relaxed);
            return None;
        }
        by_client.insert(owner(client), theirs + 1);
        gate.open.fetch_add(1, Relaxed);
        Some(Self { engine: engine.clone(), client, is_secure, logins: Arc::default() })
    }

    /// Whether a connection that has been idle for `time` should go.
    fn has_idled(&self, time: Duration) -> bool {
        let Engine { gate, limits, .. } = &*self.engine;
        time >= IDLE || gate.open.load(Relaxed) * 10 > limits.connections as u64 * 9 || gate.is_closing.load(Relaxed)
    }

    /// Tells steering how far away the client is.
    fn report(&self, stream: &TcpStream) {
        if let Some(site) = self.engine.sites.load().measuring_from.clone()
            && let Some(time) = listen::tcp_info::round_trip(stream)
        {
            let address = self.client;
            let ms = 1000.0 * time.as_secs_f64();
            let at = SystemTime::now();
            let is_sent = self.engine.signals.offer(Signal::Latency { site, address, ms, partial: false, at });
            self.engine.gate.round_trips.fetch_add(is_sent.into(), Relaxed);
        }
    }

    async fn serve(self, stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<()> {
        stream.set_nodelay(true)?;
        self.report(&stream);
        let Some(tls) = tls else { return http1::serve(Arc::new(self), stream).await };
        let stream = Box::new(timeout(self.engine.limits.client_timeout, Box::pin(tls.accept(stream))).await??);
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            Box::pin(http2::serve(Arc::new(self), stream)).await
        } else {
            Box::pin(http1::serve(Arc::new(self), stream)).await
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.engine.gate.open.fetch_sub(1, Relaxed);
        if let Entry::Occupied(mut theirs) = self.engine.gate.by_client.lock().entry(owner(self.client)) {
            *theirs.get_mut() -= 1;
            if *theirs.get() == 0 {
                theirs.remove();
            }
        }
    }
}

/// The next client for which there is room. Others are told `busy`.
pub async fn admit(
    engine: &Arc<Engine>,
    listener: &TcpListener,
    is_secure: bool,
    busy: &[u8],
) -> (Connection, TcpStream) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => match Connection::admit(engine, peer.ip(), is_secure) {
                Some(connection) => return (connection, stream),
                None => _ = socket2::SockRef::from(&stream).send_with_flags(busy, libc::MSG_NOSIGNAL),
            },
            Err(_) => sleep(PAUSE_AFTER_ERROR).await,
        }
    }
}

pub async fn accept(engine: Arc<Engine>, listener: TcpListener, tls: Option<TlsAcceptor>) {
    loop {
        let (connection, stream) =
            admit(&engine, &listener, tls.is_some(), if tls.is_some() { b"" } else { BUSY }).await;
        tokio::spawn(connection.serve(stream, tls.clone()));
    }
}
