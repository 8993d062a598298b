//! The HTTP/1.1 client, for checks, webhooks, ClickHouse and ACME. Each caller sets its own time limits.

use std::io;

use hyper::client::conn::http1;
use hyper::header::{HOST, USER_AGENT};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use url::{Position, Url};

use super::{Incoming, Method, WholeBody};
use crate::tcp;
use crate::tls::{Connector, HandshakeError, SetupError, Trust};

/// The name of HTTP/1.1 in ALPN.
pub const ALPN: &[u8] = b"http/1.1";

/// Why a request that was sent has no whole response.
pub type ExchangeError = hyper::Error;
/// Why a request cannot be built, such as a field with a character that is not allowed.
pub type RequestError = hyper::http::Error;

/// The step at which connecting to a web server failed.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    /// The name has no address that may be used, or none of them took the connection.
    #[error("{}", input::cause(.0))]
    Tcp(io::Error),
    /// The URL is `https`, and the client was made by [`Client::without_tls`].
    #[error("TLS is not set up")]
    NoTls,
    #[error("{0}")]
    TlsSetup(SetupError),
    #[error("{0}")]
    TlsHandshake(HandshakeError),
    #[error("{0}")]
    Http(hyper::Error),
}

/// How a connection writes requests, and how large a response's head it takes.
#[derive(Clone, Copy)]
pub struct Options {
    pub max_head_bytes: usize,
    /// Without this, a head may have 100 fields.
    pub max_fields: Option<usize>,
    /// Whether to write `User-Agent` in place of `user-agent`.
    pub title_case_fields: bool,
}

impl Options {
    pub const USUAL: Self = Self { max_head_bytes: 128 << 10, max_fields: None, title_case_fields: false };

    /// For a caller that needs more than a [`Connection`] offers, such as streamed uploads or upgrades.
    pub fn builder(self) -> http1::Builder {
        let mut builder = http1::Builder::new();
        builder.max_buf_size(self.max_head_bytes).title_case_headers(self.title_case_fields);
        if let Some(max_fields) = self.max_fields {
            builder.max_headers(max_fields);
        }
        builder
    }
}

/// Opens connections to the servers that URLs name.
#[derive(Clone)]
pub struct Client {
    /// An error here is reported only for an `https` URL, so that a system without roots can still use `http`.
    tls: Option<Result<Connector, SetupError>>,
    /// The keys of the configuration to which an error about a certificate points.
    tls_settings: &'static str,
    options: Options,
}

impl Client {
    /// This may block, to read the system's roots.
    pub fn new(trust: &Trust) -> Self {
        Self { tls: Some(Connector::new(trust, ALPN)), ..Self::without_tls() }
    }

    /// A client for `http` URLs only, which saves reading the roots.
    pub fn without_tls() -> Self {
        Self { tls: None, tls_settings: "the URL", options: Options::USUAL }
    }

    /// `tls_settings` names the keys of the configuration that bear on the server's certificate.
    pub fn with_connector(connector: Connector, tls_settings: &'static str, options: Options) -> Self {
        Self { tls: Some(Ok(connector)), tls_settings, options }
    }

    /// Looks up the URL's host and connects to it, whether or not its address is public.
    pub async fn connect(&self, url: &Url) -> Result<Connection, ConnectError> {
        let host = url.host_str().unwrap_or_default();
        let port = url.port_or_known_default().unwrap_or(80);
        let stream = tcp::connect(host, port, false).await.map_err(ConnectError::Tcp)?;
        self.connect_over(stream, url).await
    }

    /// For a caller that has chosen the address and connected to it. Makes the TLS handshake, if `url` asks for one.
    pub async fn connect_over(&self, stream: TcpStream, url: &Url) -> Result<Connection, ConnectError> {
        tcp::send_without_delay(&stream);
        if url.scheme() != "https" {
            return Connection::start(stream, self.options).await.map_err(ConnectError::Http);
        }
        let connector = match &self.tls {
            Some(Ok(connector)) => connector,
            Some(Err(error)) => return Err(ConnectError::TlsSetup(error.clone())),
            None => return Err(ConnectError::NoTls),
        };
        let name = url.host_str().unwrap_or_default().trim_matches(['[', ']']).into();
        let stream = connector.connect(name, stream, self.tls_settings).await.map_err(ConnectError::TlsHandshake)?;
        Connection::start(stream, self.options).await.map_err(ConnectError::Http)
    }
}

/// A connection to a web server. Dropping it closes it, so it must be kept until the response's body has been read.
pub struct Connection {
    sender: http1::SendRequest<WholeBody>,
    /// The task that reads and writes the socket. Its errors reach the request or the body that they concern.
    driver: AbortHandle,
}

impl Connection {
    /// Starts HTTP on a stream that is connected, and past its TLS handshake if it has one.
    pub async fn start(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        options: Options,
    ) -> hyper::Result<Self> {
        let (sender, connection) = options.builder().handshake(TokioIo::new(stream)).await?;
        Ok(Self { sender, driver: tokio::spawn(connection).abort_handle() })
    }

    /// Returns once the response's head has come.
    pub async fn send(&mut self, request: Request<WholeBody>) -> hyper::Result<Response<Incoming>> {
        self.sender.send_request(request).await
    }

    /// Waits until the last exchange is over, and says whether the connection can carry another.
    pub async fn is_reusable(&mut self) -> bool {
        self.sender.ready().await.is_ok()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// The start of a request for `url`, with `Host` and `User-Agent`.
pub fn request(method: Method, url: &Url) -> hyper::http::request::Builder {
    Request::builder()
        .method(method)
        .uri(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(USER_AGENT, "Waypost")
}
