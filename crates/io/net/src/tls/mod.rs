//! TLS: the certificates that a node shows as a server, and its side of the handshake as a client.

mod certificate;
mod client;
mod pair;

pub use certificate::{Certificate, Validity};
pub use client::{ClientStream, Connector, HandshakeError, SetupError};
pub use input::Trust;
pub use pair::Pair;
pub use tokio_rustls::TlsAcceptor as Acceptor;
