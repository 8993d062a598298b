//! One certificate chain with its key.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;
use x509_parser::time::ASN1Time;

#[derive(Clone, Debug)]
pub struct Certificate {
    pub key: Arc<CertifiedKey>,
    /// The DNS names that it is for, in lower case. A name may start with `*.`.
    pub names: Vec<String>,
    pub valid: Validity,
    /// The chain and the key, as they were given.
    pub pem: Arc<[String; 2]>,
}

/// When a certificate is valid, in milliseconds since 1970. Of two, the one that starts later is the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Validity {
    pub not_before: u64,
    pub not_after: u64,
}

impl Certificate {
    pub fn parse(chain_pem: &[u8], key_pem: &[u8]) -> Result<Self, String> {
        let chain: Vec<_> = CertificateDer::pem_slice_iter(chain_pem)
            .collect::<Result<_, _>>()
            .map_err(|_| "the certificate's PEM is damaged")?;
        let leaf = chain.first().ok_or("there is no PEM certificate")?;
        let (_, leaf) = x509_parser::parse_x509_certificate(leaf).map_err(|_| "the certificate is damaged")?;
        let names = dns_names(&leaf);
        let valid = Validity {
            not_before: unix_millis(leaf.validity().not_before),
            not_after: unix_millis(leaf.validity().not_after),
        };
        let key =
            PrivateKeyDer::from_pem_slice(key_pem).map_err(|_| "there is no PEM private key, or it has a password")?;
        let pem = Arc::new([chain_pem, key_pem].map(|text| String::from_utf8_lossy(text).into_owned()));
        match CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider()) {
            Ok(key) => Ok(Self { key: Arc::new(key), names, valid, pem }),
            Err(rustls::Error::InconsistentKeys(_)) => Err("the key is not that of the first certificate".into()),
            Err(error) => Err(format!("they cannot be used ({error})")),
        }
    }
}

fn dns_names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let Ok(Some(alternatives)) = certificate.subject_alternative_name() else { return Vec::new() };
    let mut names = Vec::new();
    for name in &alternatives.value.general_names {
        if let GeneralName::DNSName(name) = name {
            names.push(name.to_ascii_lowercase());
        }
    }
    names
}

fn unix_millis(time: ASN1Time) -> u64 {
    time.timestamp().max(0) as u64 * 1000
}
