//! The client's side of TLS, for DNS and for https checks.

use std::sync::Arc;

use plan::Tls;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

#[derive(Clone)]
pub struct Connector(TlsConnector);

impl Connector {
    /// `protocol` is offered by ALPN, unless it is empty.
    pub fn new(tls: &Tls, protocol: &[u8]) -> Result<Self, String> {
        let provider = Arc::new(crypto::aws_lc_rs::default_provider());
        let trusting = |certificates: Vec<CertificateDer<'_>>, whose: &str| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates);
            let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
            verifier
                .map_err(|_| format!("{whose} has no usable certificate authority; set `ca` to a PEM file that has"))
        };
        let own: Vec<CertificateDer<'static>> = if let Tls::Roots(pem) = tls {
            CertificateDer::pem_slice_iter(pem).flatten().collect()
        } else {
            Vec::new()
        };
        let chains = match tls {
            Tls::SystemRoots => Some(trusting(rustls_native_certs::load_native_certs().certs, "this system")?),
            Tls::Roots(_) => Some(trusting(own.clone(), "the `ca` file")?),
            Tls::Unverified => None,
        };
        let verifier = Arc::new(Verifier { chains, own, algorithms: provider.signature_verification_algorithms });
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| error.to_string())?;
        let mut config = builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
        // A resumed session skips the certificate, and so would hide one that has expired or been replaced.
        config.resumption = Resumption::disabled();
        config.alpn_protocols.extend((!protocol.is_empty()).then(|| protocol.to_vec()));
        Ok(Self(Arc::new(config).into()))
    }

    /// `keys` are those of the configuration that bear on the certificate.
    pub async fn connect(&self, name: String, stream: TcpStream, keys: &str) -> Result<TlsStream<TcpStream>, String> {
        let name = ServerName::try_from(name).map_err(|_| format!("its name cannot be used for TLS (see {keys})"))?;
        self.0.connect(name, stream).await.map_err(|error| {
            match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(Error::InvalidCertificate(_)) => {
                    format!("TLS: {error} (see {keys})")
                }
                Some(Error::InvalidMessage(_)) => "the port does not speak TLS".into(),
                _ => format!("TLS: {error}"),
            }
        })
    }
}

/// The server must hold the key of whatever certificate it shows, even where that is not verified.
#[derive(Debug)]
struct Verifier {
    /// Absent for `verify = false`.
    chains: Option<Arc<WebPkiServerVerifier>>,
    /// The certificates in `ca`.
    own: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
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
        match self.chains.as_ref().map(|chains| chains.verify_server_cert(shown, intermediates, name, ocsp, now)) {
            // `openssl req -x509` marks a self-signed certificate as an authority, which a server's may not be. This
            // error comes only after the dates have passed, and the operator has named this very certificate.
            Some(Err(error)) if self.own.contains(shown) && format!("{error:?}").contains("CaUsedAsEndEntity") => {
                rustls::client::verify_server_name(&shown.try_into()?, name)?;
            }
            Some(result) => _ = result?,
            None => {}
        }
        Ok(ServerCertVerified::assertion())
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
