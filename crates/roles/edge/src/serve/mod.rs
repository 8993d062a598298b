//! Clients' connections: taking them, limiting them, and finding out what they speak.

mod http1;
mod http2;
pub mod parse;
mod wire;

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use protocol::Signal;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use wire::Pace;

use crate::Engine;
use crate::budget::Account;
use crate::message::{ConnectionContext, Interim};
use crate::origin::Logins;

const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_FIELDS: usize = 128;
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How often an idle connection looks whether it should make room.
const IDLE_CHECK_EVERY: Duration = Duration::from_secs(2);
/// After a failed accept, which mostly means no file descriptor is free.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);
const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nCache-Status: Waypost; detail=connections\r\n\
    Retry-After: 1\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    pub connections: usize,
    pub connections_per_client: usize,
    /// The bytes of requests and replies that may be on their way.
    pub buffers: u64,
    /// For a handshake or a request's head. Within a body, a client may be silent for three times as long.
    pub client_timeout: Duration,
}

impl Limits {
    /// How long a client may make no progress within a body.
    fn stall_timeout(&self) -> Duration {
        3 * self.client_timeout
    }
}

/// The clients' connections, counted over all protocols.
#[derive(Default)]
pub struct Connections {
    pub refused: AtomicU64,
    /// How many round-trip times have been reported to steering.
    pub round_trips: AtomicU64,
    /// The requests whose reply is not yet all sent.
    requests_in_progress: AtomicU64,
    is_closing: AtomicBool,
}

impl Connections {
    pub fn begin_request(&self) {
        self.requests_in_progress.fetch_add(1, Relaxed);
    }

    pub fn end_request(&self) {
        self.requests_in_progress.fetch_sub(1, Relaxed);
    }

    pub fn has_requests_in_progress(&self) -> bool {
        self.requests_in_progress.load(Relaxed) > 0
    }

    /// From now on each connection ends after the request that it is serving.
    pub fn begin_closing(&self) {
        self.is_closing.store(true, Relaxed);
    }

    fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }
}

/// A client's connection. It counts against the limits until it is dropped.
pub struct Connection {
    pub engine: Arc<Engine>,
    pub client: IpAddr,
    pub account: Arc<Account>,
    is_secure: bool,
    logins: Arc<Logins>,
}

impl Connection {
    fn admit(engine: &Arc<Engine>, client: IpAddr, is_secure: bool) -> Option<Self> {
        let Some(account) = Account::admit(&engine.budget, client) else {
            engine.connections.refused.fetch_add(1, Relaxed);
            return None;
        };
        Some(Self { engine: engine.clone(), client, account, is_secure, logins: Arc::default() })
    }

    /// Runs the connection's work in a task, which is ended if the connection must make room for others.
    pub fn spawn<F: Future<Output: Send> + Send + 'static>(self, work: impl FnOnce(Self) -> F) {
        let account = self.account.clone();
        account.set_task(tokio::spawn(work(self)).abort_handle());
    }

    fn pace(&self) -> Pace<'_> {
        Pace { account: &self.account, stall_timeout: self.engine.limits.stall_timeout() }
    }

    fn context(&self, interims: Option<mpsc::Sender<Interim>>) -> ConnectionContext {
        ConnectionContext { account: Some(self.account.clone()), logins: Some(self.logins.clone()), interims }
    }

    /// Whether a connection that has been idle for `time` should go.
    fn should_close_idle(&self, time: Duration) -> bool {
        let Engine { connections, budget, .. } = &*self.engine;
        let is_nearly_full = budget.open_connections() * 10 > budget.limits.connections * 9;
        time >= IDLE_TIMEOUT || is_nearly_full || connections.is_closing()
    }

    /// Tells steering how far away the client is.
    fn report_round_trip(&self, stream: &TcpStream) {
        if let Some(site) = self.engine.sites.load().measuring_from.clone()
            && let Some(time) = listen::tcp_info::round_trip(stream)
        {
            let address = self.client;
            let ms = 1000.0 * time.as_secs_f64();
            let at = self.engine.clock.now();
            let is_sent = self.engine.signals.offer(Signal::Latency { site, address, ms, partial: false, at });
            self.engine.connections.round_trips.fetch_add(is_sent.into(), Relaxed);
        }
    }

    async fn serve(self, stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<()> {
        stream.set_nodelay(true)?;
        self.report_round_trip(&stream);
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
        self.account.close();
    }
}

/// The next client for which there is room. Others are told `busy`.
pub async fn admit(
    engine: &Arc<Engine>,
    listener: &TcpListener,
    is_secure: bool,
    busy: &[u8],
) -> (Connection, TcpStream) {
    // A connection that has made room for the last one closes its socket only when its task next runs.
    if engine.budget.open_connections() >= engine.budget.limits.connections {
        tokio::task::yield_now().await;
    }
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => match Connection::admit(engine, peer.ip(), is_secure) {
                Some(connection) => return (connection, stream),
                // The client is turned away whether or not it hears why.
                None => _ = socket2::SockRef::from(&stream).send_with_flags(busy, libc::MSG_NOSIGNAL),
            },
            Err(_) => sleep(PAUSE_AFTER_ERROR).await,
        }
    }
}

/// Serves HTTP on a listener for ever.
pub async fn accept(
    engine: Arc<Engine>,
    listener: Arc<TcpListener>,
    tls: Option<TlsAcceptor>,
) -> Result<(), Infallible> {
    let is_secure = tls.is_some();
    // A client that expects a TLS handshake could not read a reply in plain text.
    let busy = if is_secure { b"" } else { BUSY };
    loop {
        let (connection, stream) = admit(&engine, &listener, is_secure, busy).await;
        // A connection's errors are its client's doing, such as a reset or a timeout, and are not worth a log line.
        connection.spawn(|connection| connection.serve(stream, tls.clone()));
    }
}
