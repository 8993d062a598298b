//! One certificate with its key.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use input::{Problems, Value, quote_path};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;
use x509_parser::extensions::GeneralName;

const MAX_PEM_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Certificate {
    pub key: Arc<CertifiedKey>,
    /// In lower case. One may start with `*.`.
    pub names: Vec<String>,
    /// From and until, in milliseconds since 1970.
    pub valid: [u64; 2],
    /// The chain and the key, as they were given.
    pub pem: Arc<[String; 2]>,
}

impl Certificate {
    pub fn parse(chain: &[u8], key: &[u8]) -> Result<Self, String> {
        let pem = Arc::new([chain, key].map(|text| String::from_utf8_lossy(text).into_owned()));
        let chain: Vec<_> = CertificateDer::pem_slice_iter(chain)
            .collect::<Result<_, _>>()
            .map_err(|_| "the certificate's PEM is damaged")?;
        let (_, leaf) = x509_parser::parse_x509_certificate(chain.first().ok_or("there is no PEM certificate")?)
            .map_err(|_| "the certificate is damaged")?;
        let name = |name: &GeneralName<'_>| {
            if let GeneralName::DNSName(name) = name { Some(name.to_ascii_lowercase()) } else { None }
        };
        let alternatives = leaf.subject_alternative_name().ok().flatten();
        let names = alternatives.iter().flat_map(|names| &names.value.general_names).filter_map(name).collect();
        let valid =
            [leaf.validity().not_before, leaf.validity().not_after].map(|time| time.timestamp().max(0) as u64 * 1000);
        let key =
            PrivateKeyDer::from_pem_slice(key).map_err(|_| "there is no PEM private key, or it has a password")?;
        match CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider()) {
            Ok(key) => Ok(Self { key: Arc::new(key), names, valid, pem }),
            Err(rustls::Error::InconsistentKeys(_)) => Err("the key is not that of the first certificate".into()),
            Err(error) => Err(format!("they cannot be used ({error})")),
        }
    }
}

/// A certificate that is read from files, and again when they change.
#[derive(Clone, Debug)]
pub struct Pair {
    /// The chain's, and the key's.
    pub paths: [PathBuf; 2],
    pub certificate: Certificate,
    /// Why the files as they are now cannot be used.
    pub fault: Option<String>,
    marks: Marks,
}

impl PartialEq for Pair {
    fn eq(&self, other: &Self) -> bool {
        self.paths == other.paths
    }
}

impl Eq for Pair {}

#[derive(Debug)]
struct Refreshing(Mutex<Pair>);

impl ResolvesServerCert for Refreshing {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let mut pair = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        pair.refresh();
        Some(pair.certificate.key.clone())
    }
}

type Marks = [Option<(u64, u64, i64, i64)>; 2];

fn marks(paths: &[PathBuf; 2]) -> Marks {
    paths
        .each_ref()
        .map(|path| fs::metadata(path).ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec())))
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let cannot = |why: String| format!("cannot read {}: {why}", quote_path(path));
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return Err(cannot("it is not a regular file".into()));
    }
    File::open(path)
        .and_then(|file| file.take(MAX_PEM_BYTES).read_to_end(&mut bytes))
        .map_err(|error| cannot(input::cause(&error)))?;
    input::text::normalise(bytes).map_err(cannot)
}

impl Pair {
    /// Reads `{ chain = "FILE", key = "FILE" }`.
    pub fn read(value: Value, problems: &mut Problems) -> Option<Self> {
        let mut table = value.into_table(problems)?;
        let place = table.place.clone();
        let [chain, key] = ["chain", "key"].map(|key| table.take(key));
        table.finish("a certificate", problems);
        let Some(chain) = chain else {
            let example = "{ chain = \"fullchain.pem\", key = \"privkey.pem\" }";
            problems.error(&place, format!("a certificate needs its files, as in {example}"));
            return None;
        };
        let chain = chain.path(problems)?;
        let key = key.map_or(Some(chain.clone()), |key| key.path(problems))?;
        let pair = Self::load([chain, key]).map_err(|why| problems.error(&place, why)).ok()?;
        let expiry = UNIX_EPOCH + Duration::from_millis(pair.certificate.valid[1]);
        if expiry < SystemTime::now() {
            let expiry = humantime::format_rfc3339_seconds(expiry);
            problems.warn(&place, format!("the certificate expired at {expiry}; renew it"));
        }
        Some(pair)
    }

    /// It looks at the files at each handshake.
    pub fn acceptor(self, protocols: &[&str]) -> Result<TlsAcceptor, rustls::Error> {
        let builder = rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions()?.with_no_client_auth();
        let mut config = builder.with_cert_resolver(Arc::new(Refreshing(self.into())));
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        Ok(Arc::new(config).into())
    }

    fn load(paths: [PathBuf; 2]) -> Result<Self, String> {
        let marks = marks(&paths);
        let [chain, key] = &paths;
        let certificate = Certificate::parse(&read(chain)?, &read(key)?);
        let certificate =
            certificate.map_err(|why| format!("in {} and {}, {why}", quote_path(chain), quote_path(key)))?;
        Ok(Self { paths, certificate, fault: None, marks })
    }

    /// Says whether the files have changed. If they are of no use now, the certificate stays.
    pub fn refresh(&mut self) -> bool {
        let marks = marks(&self.paths);
        if marks == self.marks {
            return false;
        }
        match Self::load(self.paths.clone()) {
            Ok(new) => {
                tracing::info!("loaded the certificate in {}", self.paths[0].display());
                *self = new;
            }
            Err(why) => {
                tracing::warn!("{}; the old certificate stays in use", input::printable(&why));
                self.fault = Some(why);
                self.marks = marks;
            }
        }
        true
    }
}
