//! The client's side of TLS, for every outbound connection that has it.

use std::io;
use std::sync::Arc;

use input::Trust;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::SingleCertAndKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::Certificate;

pub type ClientStream = tokio_rustls::client::TlsStream<TcpStream>;

/// Why there can be no [`Connector`].
#[derive(Clone, Debug, thiserror::Error)]
pub enum SetupError {
    #[error("this system has no usable certificate authority; set `ca` to a PEM file that has")]
    NoSystemRoots,
    #[error("the `ca` file has no usable certificate authority; set `ca` to a PEM file that has")]
    NoRootsInFile,
    #[error("{0}")]
    Library(Error),
}

/// Why a handshake did not succeed. `settings` names the keys of the configuration that bear on the certificate.
#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error("its name cannot be used for TLS (see {settings})")]
    UnusableName { settings: &'static str },
    #[error("the port does not speak TLS")]
    NotTls,
    /// The cause may list the names in the server's certificate.
    #[error("TLS: {cause} (see {settings})")]
    BadCertificate { cause: io::Error, settings: &'static str },
    #[error("TLS: {0}")]
    Other(io::Error),
}

#[derive(Clone)]
pub struct Connector(TlsConnector);

impl Connector {
    /// `protocol` is offered by ALPN, unless it is empty. Trusting the system's roots reads them from disk.
    pub fn new(trust: &Trust, protocol: &[u8]) -> Result<Self, SetupError> {
        Self::showing(None, trust, protocol)
    }

    /// As [`Self::new`], for a client that shows `certificate` to a server that asks for one.
    pub fn showing(certificate: Option<&Certificate>, trust: &Trust, protocol: &[u8]) -> Result<Self, SetupError> {
        let provider = Arc::new(crypto::aws_lc_rs::default_provider());
        let verifier = Verifier::new(trust, &provider)?;
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(SetupError::Library)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        if let Some(certificate) = certificate {
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(certificate.key.clone()));
        }
        // A resumed session skips the certificate, and so would hide one that has expired or been replaced.
        config.resumption = Resumption::disabled();
        if !protocol.is_empty() {
            config.alpn_protocols.push(protocol.to_vec());
        }
        Ok(Self(Arc::new(config).into()))
    }

    /// Makes the handshake with a server whose certificate must be for `name`. An error points the operator to `settings`.
    pub async fn connect(
        &self,
        name: String,
        stream: TcpStream,
        settings: &'static str,
    ) -> Result<ClientStream, HandshakeError> {
        let name = ServerName::try_from(name).map_err(|_| HandshakeError::UnusableName { settings })?;
        self.0.connect(name, stream).await.map_err(|cause| {
            match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(Error::InvalidCertificate(_)) => HandshakeError::BadCertificate { cause, settings },
                Some(Error::InvalidMessage(_)) => HandshakeError::NotTls,
                _ => HandshakeError::Other(cause),
            }
        })
    }
}

/// The server must hold the key of whatever certificate it shows, even where that is not verified.
#[derive(Debug)]
struct Verifier {
    /// Verifies the chain up to a trusted root. There is none for `verify = false`.
    chains: Option<Arc<WebPkiServerVerifier>>,
    /// The certificates in the `ca` file.
    named_roots: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn new(trust: &Trust, provider: &Arc<CryptoProvider>) -> Result<Self, SetupError> {
        let trusting = |certificates: Vec<CertificateDer<'static>>| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates);
            WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build()
        };
        let mut named_roots = Vec::new();
        let chains = match trust {
            Trust::SystemRoots => {
                Some(trusting(rustls_native_certs::load_native_certs().certs).map_err(|_| SetupError::NoSystemRoots)?)
            }
            Trust::Roots(pem) => {
                named_roots.extend(CertificateDer::pem_slice_iter(pem).flatten());
                Some(trusting(named_roots.clone()).map_err(|_| SetupError::NoRootsInFile)?)
            }
            Trust::Unverified => None,
        };
        Ok(Self { chains, named_roots, algorithms: provider.signature_verification_algorithms })
    }
}

/// Whether a server's certificate was refused for being marked as that of an authority.
fn is_ca_used_as_end_entity(error: &Error) -> bool {
    let Error::InvalidCertificate(CertificateError::Other(other)) = error else { return false };
    matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(chains) = &self.chains else { return Ok(ServerCertVerified::assertion()) };
        match chains.verify_server_cert(shown, intermediates, name, ocsp, now) {
            // `openssl req -x509` marks a self-signed certificate as an authority, which a server's may not be. This
            // error comes only after the dates have been checked, and the operator has named this very certificate.
            Err(error) if self.named_roots.contains(shown) && is_ca_used_as_end_entity(&error) => {
                rustls::client::verify_server_name(&shown.try_into()?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            result => result,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
