//! A certificate in a pair of files, `{ chain = "FILE", key = "FILE" }`, which are read again when they change.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use input::{Files, MemoryFiles, Problems, Value, quote_path, reuse};
use parking_lot::Mutex;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::{Acceptor, Certificate};
use crate::Clock;

const MAX_PEM_BYTES: u64 = 1 << 20;

/// The files of a certificate, and what was last read from them.
#[derive(Clone, Debug)]
pub struct Pair {
    /// The chain's file and the key's file, which may be the same.
    pub paths: [PathBuf; 2],
    pub certificate: Certificate,
    /// Why the files as they are now cannot be used.
    pub fault: Option<String>,
    /// The version of each of `paths` that was last read, or nothing for a file that was missing.
    versions: [Option<FileVersion>; 2],
}

impl PartialEq for Pair {
    fn eq(&self, other: &Self) -> bool {
        self.paths == other.paths
    }
}

impl Eq for Pair {}

impl Pair {
    /// Reads the table in the configuration, and the files that it names.
    pub fn read(value: Value, problems: &mut Problems) -> Option<Self> {
        Self::read_or_reuse(value, &MemoryFiles::default(), problems)
    }

    /// As [`Self::read`], for one of many: it is not parsed again while `files` finds it unchanged.
    pub fn read_or_reuse(value: Value, files: &dyn Files, problems: &mut Problems) -> Option<Self> {
        let mut table = value.into_table(problems)?;
        let place = table.place.clone();
        let chain = table.take("chain");
        let key = table.take("key");
        table.finish("a certificate", problems);
        let Some(chain) = chain else {
            let example = "{ chain = \"fullchain.pem\", key = \"privkey.pem\" }";
            problems.error(&place, format!("a certificate needs its files, as in {example}"));
            return None;
        };
        let chain = chain.path(problems)?;
        let key = match key {
            Some(key) => key.path(problems)?,
            None => chain.clone(),
        };
        let paths = [chain, key];
        let pair = reuse(files, paths.clone(), problems, |files, problems| {
            // The files are read from the disk itself, as they are while the node runs.
            for path in &paths {
                files.fingerprint(path);
            }
            Self::load(paths).map_err(|why| problems.error(&place, why)).ok()
        })?;
        let expiry = UNIX_EPOCH + Duration::from_millis(pair.certificate.valid.not_after);
        if expiry < Clock::SYSTEM.now() {
            let expiry = humantime::format_rfc3339_seconds(expiry);
            problems.warn(&place, format!("the certificate expired at {expiry}; renew it"));
        }
        Some(pair)
    }

    /// An acceptor that offers `protocols` by ALPN, and looks at each handshake whether the files have changed.
    pub fn acceptor(self, protocols: &[&str]) -> Result<Acceptor, rustls::Error> {
        let mut config =
            rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_cert_resolver(Arc::new(RefreshingResolver(Mutex::new(self))));
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        Ok(Arc::new(config).into())
    }

    /// Reads the files again if they have changed, and says whether they have. If they cannot be used now, the old
    /// certificate stays.
    pub fn refresh(&mut self) -> bool {
        let versions = FileVersion::of_each(&self.paths);
        if versions == self.versions {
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
                self.versions = versions;
            }
        }
        true
    }

    fn load(paths: [PathBuf; 2]) -> Result<Self, String> {
        let versions = FileVersion::of_each(&paths);
        let [chain, key] = &paths;
        let certificate = Certificate::parse(&read_pem(chain)?, &read_pem(key)?)
            .map_err(|why| format!("in {} and {}, {why}", quote_path(chain), quote_path(key)))?;
        Ok(Self { paths, certificate, fault: None, versions })
    }
}

#[derive(Debug)]
struct RefreshingResolver(Mutex<Pair>);

impl ResolvesServerCert for RefreshingResolver {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let mut pair = self.0.lock();
        pair.refresh();
        Some(pair.certificate.key.clone())
    }
}

/// The metadata that changes when a file is written or replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct FileVersion {
    inode: u64,
    bytes: u64,
    changed_seconds: i64,
    changed_nanos: i64,
}

impl FileVersion {
    fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        Some(Self {
            inode: file.ino(),
            bytes: file.len(),
            changed_seconds: file.ctime(),
            changed_nanos: file.ctime_nsec(),
        })
    }

    fn of_each(paths: &[PathBuf; 2]) -> [Option<Self>; 2] {
        paths.each_ref().map(|path| Self::of(path))
    }
}

fn read_pem(path: &Path) -> Result<Vec<u8>, String> {
    let cannot_read = |why: String| format!("cannot read {}: {why}", quote_path(path));
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return Err(cannot_read("it is not a regular file".into()));
    }
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_PEM_BYTES).read_to_end(&mut bytes))
        .map_err(|error| cannot_read(input::cause(&error)))?;
    input::text::normalise(bytes).map_err(cannot_read)
}
