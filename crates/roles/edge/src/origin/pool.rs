//! Connections to one web server, kept for the next request.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::client::conn::http1::SendRequest;
use hyper_util::rt::TokioIo;
use net::http::client::{ConnectError, Options};
use net::tls::{Connector, HandshakeError, SetupError};
use parking_lot::Mutex;
use plan::WebServer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{Notify, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::dial::Dialer;
use crate::body::Upload;
use crate::budget::{Account, Charge, Resource};

const MAX_CONNECTIONS: usize = 4096;
const MAX_IDLE: usize = 128;
const KEEP_IDLE: Duration = Duration::from_secs(30);
/// The lookup of the name, the connection and the TLS handshake have this long together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// What a connection's buffers and the copies of its request take, before any body has come.
const EXCHANGE_BYTES: u64 = 24 << 10;
const OPTIONS: Options = Options { max_fields: Some(256), title_case_fields: true, ..Options::USUAL };

/// Why there is no response.
#[derive(Clone, Debug)]
pub struct Failure {
    pub kind: FailureKind,
    pub why: Arc<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    Unreachable,
    /// The TLS handshake failed. The reason may list the names in the certificate, which are not for clients to see.
    Tls,
    TimedOut,
    Broken,
    /// The client or the origin has had its share of the edge's descriptors, so nothing was sent.
    Busy,
    /// The fault is in the client's request.
    Upload,
}

impl Failure {
    pub fn new(kind: FailureKind, why: impl AsRef<str>) -> Self {
        Self { kind, why: why.as_ref().into() }
    }

    pub fn connect_timed_out() -> Self {
        Self::new(FailureKind::TimedOut, "it did not take the connection in time")
    }

    pub fn reply_timed_out(limit: Duration) -> Self {
        Self::new(FailureKind::TimedOut, format!("it did not reply within {}", humantime::format_duration(limit)))
    }

    fn of_connecting(error: &ConnectError) -> Self {
        let kind = match error {
            ConnectError::TlsHandshake(HandshakeError::BadCertificate { .. } | HandshakeError::Other(_)) => {
                FailureKind::Tls
            }
            _ => FailureKind::Unreachable,
        };
        Self::new(kind, error.to_string())
    }

    pub fn of_exchange(error: &hyper::Error) -> Self {
        match error {
            _ if error.is_user() => Self::new(FailureKind::Upload, "the request's body is malformed, or broke off"),
            _ if error.is_parse() => {
                Self::new(FailureKind::Broken, format!("its reply is not well-formed HTTP ({error})"))
            }
            _ => Self::new(FailureKind::Broken, "it closed the connection without a reply"),
        }
    }
}

/// What goes to a server behind a request's head.
pub enum Outgoing {
    Fixed(Option<Bytes>),
    /// A client's upload. The `Notify` is told of each piece, so that the server's time starts anew.
    Passed(Upload, Arc<Notify>),
}

impl hyper::body::Body for Outgoing {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let next = match self.get_mut() {
            Self::Fixed(bytes) => Ok(bytes.take()),
            Self::Passed(upload, moved) => {
                let next = std::task::ready!(upload.poll_next(context));
                moved.notify_one();
                next
            }
        };
        Poll::Ready(next.map(|chunk| chunk.map(Frame::data)).transpose())
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Fixed(None))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Fixed(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64),
            Self::Passed(upload, _) => upload.length.map(SizeHint::with_exact).unwrap_or_default(),
        }
    }
}

pub type Sender = SendRequest<Outgoing>;

/// The place of a connection that is one client's own, held for as long as a request uses it.
pub type Private = OwnedMutexGuard<Option<Sender>>;

pub struct Pool {
    pub server: WebServer,
    tls: Option<Result<Connector, SetupError>>,
    /// The connections that wait for a request. The newest is last.
    idle: Mutex<Vec<IdleConnection>>,
    /// Bounds the open connections, idle or not.
    permits: Arc<Semaphore>,
    /// Counts the leases: each holds a clone of this.
    leases: Arc<()>,
    dialer: Dialer,
}

/// The right to use one connection to a server. It counts against the client and the server until it is dropped.
pub struct Lease {
    pub account: Arc<Account>,
    _descriptor: Charge,
    _memory: Charge,
    _of_server: Arc<()>,
}

struct IdleConnection {
    sender: Sender,
    since: Instant,
    _permit: OwnedSemaphorePermit,
}

/// A connection that is ready for a request.
pub struct Link {
    pool: Arc<Pool>,
    sender: Sender,
    /// Where it goes after the request, if not to the pool.
    private: Option<Private>,
    pub is_reused: bool,
    /// Bounds the idle connections of all pools.
    idle_permits: Arc<Semaphore>,
}

impl Pool {
    /// `tls` is for the server's trust, if it has TLS.
    pub fn new(server: WebServer, tls: Option<Result<Connector, SetupError>>) -> Arc<Self> {
        Arc::new(Self {
            server,
            tls,
            idle: Mutex::default(),
            permits: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            leases: Arc::default(),
            dialer: Dialer::default(),
        })
    }

    /// Waits a moment, if need be, until both the client and the server are within their shares of the descriptors. So
    /// the requests that a dead server keeps waiting leave some for the other servers.
    pub async fn lease(&self, account: &Arc<Account>) -> Result<Lease, Failure> {
        let descriptor = account.descriptor_when(|| account.is_within_share_of_server(self.leased())).await;
        Ok(Lease {
            _descriptor: descriptor
                .ok_or_else(|| Failure::new(FailureKind::Busy, "too many requests are under way"))?,
            _memory: account.charge(Resource::Heads, EXCHANGE_BYTES),
            _of_server: self.leases.clone(),
            account: account.clone(),
        })
    }

    /// Whether [`Self::lease`] would succeed without waiting.
    pub fn has_room_for(&self, account: &Account) -> bool {
        account.is_within_share_of_server(self.leased()) && account.has_room_for_descriptor()
    }

    fn leased(&self) -> u64 {
        Arc::strong_count(&self.leases) as u64 - 1
    }

    pub fn close_idle(&self) {
        self.idle.lock().retain(|idle| idle.sender.is_ready() && idle.since.elapsed() < KEEP_IDLE);
    }

    /// With a `private` place, the connection neither comes from the pool nor goes to it.
    pub async fn link(
        self: &Arc<Self>,
        lease: &Lease,
        may_reuse: bool,
        mut private: Option<Private>,
    ) -> Result<Link, Failure> {
        let account = &lease.account;
        let idle_permits = account.budget.idle_origin_connections.clone();
        let mut take_idle = || match &mut private {
            Some(place) => place.take(),
            None => self.idle.lock().pop().map(|idle| idle.sender),
        };
        while may_reuse && let Some(sender) = take_idle() {
            if sender.is_ready() {
                return Ok(Link { pool: self.clone(), sender, private, is_reused: true, idle_permits });
            }
        }
        let Ok(permit) = self.permits.clone().try_acquire_owned() else {
            return Err(Failure::new(
                FailureKind::Unreachable,
                format!("it already has {MAX_CONNECTIONS} connections"),
            ));
        };
        // A private connection stays open between requests, and only its client can use it.
        let descriptor = private.is_some().then(|| account.charge(Resource::Descriptors, 1));
        let permit = ConnectionPermit { _of_pool: permit, _descriptor: descriptor };
        let sender = timeout(CONNECT_TIMEOUT.min(self.server.timeout), self.connect(account, permit))
            .await
            .map_err(|_| Failure::connect_timed_out())?
            .map_err(|error| Failure::of_connecting(&error))?;
        Ok(Link { pool: self.clone(), sender, private, is_reused: false, idle_permits })
    }

    async fn connect(&self, account: &Arc<Account>, permit: ConnectionPermit) -> Result<Sender, ConnectError> {
        let server = &self.server;
        let stream = self.dialer.connect(server, account).await.map_err(ConnectError::Tcp)?;
        net::tcp::send_without_delay(&stream);
        let Some((connector, (_, name))) = self.tls.as_ref().zip(server.tls.as_ref()) else {
            return start_http(stream, permit).await;
        };
        let connector = connector.as_ref().map_err(|error| ConnectError::TlsSetup(error.clone()))?;
        let stream = connector.connect(name.clone(), stream, "`sni` and `ca`").await;
        start_http(stream.map_err(ConnectError::TlsHandshake)?, permit).await
    }
}

struct ConnectionPermit {
    _of_pool: OwnedSemaphorePermit,
    _descriptor: Option<Charge>,
}

/// The connection holds `permit` for as long as it is open.
async fn start_http<S>(stream: S, permit: ConnectionPermit) -> Result<Sender, ConnectError>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let (sender, connection) = OPTIONS.builder().handshake(TokioIo::new(stream)).await.map_err(ConnectError::Http)?;
    tokio::spawn(async move {
        let _permit = permit;
        connection.with_upgrades().await
    });
    Ok(sender)
}

impl Link {
    /// The server's time runs from when the request last moved.
    pub async fn send(self, request: http::Request<Outgoing>) -> Result<http::Response<Incoming>, Failure> {
        let Self { pool, mut sender, private, idle_permits, .. } = self;
        let moved = if let Outgoing::Passed(_, moved) = request.body() { moved.clone() } else { Arc::default() };
        let mut responding = std::pin::pin!(sender.send_request(request));
        let response = loop {
            tokio::select! {
                response = &mut responding => break response.map_err(|error| Failure::of_exchange(&error))?,
                moved = timeout(pool.server.timeout, moved.notified()) => if moved.is_err() {
                    return Err(Failure::reply_timed_out(pool.server.timeout));
                },
            }
        };
        // The connection is ready for another request once the body of this response has been read.
        tokio::spawn(async move {
            if sender.ready().await.is_err() {
                return;
            }
            if let Some(mut place) = private {
                *place = Some(sender);
                return;
            }
            let mut idle = pool.idle.lock();
            if idle.len() < MAX_IDLE
                && let Ok(permit) = idle_permits.try_acquire_owned()
            {
                idle.push(IdleConnection { sender, since: Instant::now(), _permit: permit });
            }
        });
        Ok(response)
    }
}
