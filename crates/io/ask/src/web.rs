//! Connections to servers that a user names, and HTTP/1.1 over them.

use std::io;
use std::net::{IpAddr, SocketAddr};

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::client::conn::http1;
use hyper::header::{HOST, USER_AGENT};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use url::{Position, Url};

use crate::{Connector, happy_eyeballs};

const MAX_HEAD_BYTES: usize = 128 << 10;

pub type Sender = http1::SendRequest<Full<Bytes>>;

/// A host's addresses, from the system's resolver.
pub async fn addresses(host: &str, port: u16, public_only: bool) -> io::Result<Vec<SocketAddr>> {
    let host = host.trim_matches(['[', ']']);
    let found = match host.parse::<IpAddr>() {
        Ok(address) => vec![(address, port).into()],
        Err(_) => tokio::net::lookup_host((host, port)).await?.collect(),
    };
    permitted(found, public_only)
}

/// The addresses that are tested here are the ones connected to, so a name cannot change in between.
pub fn permitted(mut found: Vec<SocketAddr>, public_only: bool) -> io::Result<Vec<SocketAddr>> {
    if found.is_empty() {
        return Err(io::Error::other("its name has no address"));
    }
    found.retain(|address| !public_only || netmap::is_public(address.ip()));
    if found.is_empty() { Err(io::Error::other("its address is not public")) } else { Ok(found) }
}

/// Every TCP connection to a name is made here or by [`happy_eyeballs::connect`], so one silent address delays none.
pub async fn connect(host: &str, port: u16, public_only: bool) -> io::Result<TcpStream> {
    happy_eyeballs::connect(addresses(host, port, public_only).await?, &[]).await
}

/// Makes the TLS handshake, if `url` asks for one. The connection ends when the sender is dropped.
pub async fn open(stream: TcpStream, url: &Url, tls: &Result<Connector, String>) -> Result<Sender, String> {
    async fn start(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Result<Sender, String> {
        let opened = http1::Builder::new().max_buf_size(MAX_HEAD_BYTES).handshake(TokioIo::new(stream)).await;
        let (sender, connection) = opened.map_err(|error| error.to_string())?;
        tokio::spawn(connection);
        Ok(sender)
    }
    let _ = stream.set_nodelay(true);
    if url.scheme() != "https" {
        return start(stream).await;
    }
    let name = url.host_str().unwrap_or_default().trim_matches(['[', ']']).into();
    start(tls.as_ref()?.connect(name, stream, "the URL").await?).await
}

pub fn request(method: hyper::Method, url: &Url) -> hyper::http::request::Builder {
    hyper::Request::builder()
        .method(method)
        .uri(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(USER_AGENT, "Waypost")
}
