//! The certificates that clients are shown, chosen by the name that they ask for.

pub mod acme;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use foldhash::{HashMap, HashSet};
use http::{StatusCode, header};
use net::Clock;
use net::tls::{Certificate, Pair};
use parking_lot::Mutex;
use protocol::{CertificateStatus, SharedCertificate};
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::body::Piece;
use crate::message::{Detail, Head, Reply, Request, Verdict, fields_of};
use crate::rfc3339;

const MAX_PROOFS: usize = 10_000;
/// How the cluster's key for a certificate from an authority starts.
const ORDERED_KEY: &str = "acme ";
const CHALLENGES: &str = "/.well-known/acme-challenge/";

#[derive(Debug, Default)]
struct Table {
    by_name: HashMap<String, Arc<CertifiedKey>>,
    /// The certificate for a client that asks for no known name.
    first: Option<Arc<CertifiedKey>>,
}

/// An origin that wants certificates from an authority. Its names may be spread over several.
#[derive(Clone, Debug, Default)]
struct Ordered {
    names: Vec<String>,
    fault: Option<String>,
}

/// The certificates that this edge has ordered, each by one of its names.
type Issued = BTreeMap<String, Arc<Certificate>>;

#[derive(Debug, Default)]
struct Sources {
    pairs: Vec<Pair>,
    /// What each origin wants, by its name.
    ordered: BTreeMap<String, Ordered>,
    issued: Issued,
    /// Counts the times that `ordered` and `issued` were replaced.
    generation: u64,
    /// The cluster's certificates, by their keys there.
    shared: BTreeMap<String, Arc<Certificate>>,
    /// For each name, the newest certificate that this edge or another has ordered.
    latest: HashMap<String, Arc<Certificate>>,
}

impl Sources {
    fn find_latest(&mut self) {
        let shared = self.shared.iter().filter(|(key, _)| key.starts_with(ORDERED_KEY));
        let mut all: Vec<&Arc<Certificate>> = shared.chain(&self.issued).map(|(_, certificate)| certificate).collect();
        all.sort_by_key(|certificate| certificate.valid);
        self.latest.clear();
        for certificate in all {
            self.latest.extend(certificate.names.iter().map(|name| (name.clone(), certificate.clone())));
        }
    }
}

#[derive(Debug)]
pub struct Certificates {
    clock: Clock,
    table: ArcSwap<Table>,
    sources: Mutex<Sources>,
    /// What to answer to each challenge that is under way, by its token.
    proofs: Mutex<HashMap<String, String>>,
    /// There may be certificates that the other edges have not been given.
    has_changed: AtomicBool,
}

impl Certificates {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            table: ArcSwap::default(),
            sources: Mutex::default(),
            proofs: Mutex::default(),
            has_changed: AtomicBool::new(true),
        }
    }

    pub fn note_change(&self) {
        self.has_changed.store(true, Relaxed);
    }

    /// Whether a change has been noted since this was last called.
    pub fn take_has_changed(&self) -> bool {
        self.has_changed.swap(false, Relaxed)
    }

    pub fn server_config(self: &Arc<Self>, protocols: &[&[u8]]) -> Result<Arc<ServerConfig>, rustls::Error> {
        let builder = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let mut config =
            builder.with_safe_default_protocol_versions()?.with_no_client_auth().with_cert_resolver(self.clone());
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        config.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new()?;
        Ok(Arc::new(config))
    }

    pub fn has_any(&self) -> bool {
        self.table.load().first.is_some()
    }

    pub fn set_pairs(&self, pairs: Vec<Pair>) {
        self.change(|sources| sources.pairs = pairs);
    }

    /// Reads the files that have changed, and says whether any had.
    pub fn refresh(&self) -> bool {
        let paths = |pairs: &[Pair]| pairs.iter().map(|pair| pair.paths.clone()).collect::<Vec<_>>();
        let mut pairs = self.sources.lock().pairs.clone();
        let mut has_changed = false;
        for pair in &mut pairs {
            has_changed |= pair.refresh();
        }
        if has_changed {
            // A reload may have named other files meanwhile.
            self.change(|sources| {
                if paths(&sources.pairs) == paths(&pairs) {
                    sources.pairs = pairs;
                }
            });
        }
        has_changed
    }

    /// The certificates that this edge has from its files or has ordered, for the cluster to share.
    pub fn own(&self) -> Vec<SharedCertificate> {
        let sources = self.sources.lock();
        let files =
            sources.pairs.iter().map(|pair| (format!("file {}", pair.certificate.names.join(" ")), &pair.certificate));
        let orders = sources.issued.iter().map(|(name, certificate)| (format!("{ORDERED_KEY}{name}"), &**certificate));
        files
            .chain(orders)
            .map(|(key, certificate)| SharedCertificate {
                key,
                issued: certificate.valid.not_before,
                pem: (*certificate.pem).clone(),
            })
            .collect()
    }

    /// Replaces the certificates that the cluster shares. Those that are malformed or have expired are left out.
    pub fn trust(&self, shared: Vec<SharedCertificate>) {
        let now = self.clock.unix_millis();
        let parse = |SharedCertificate { key, pem: [chain, secret], .. }| {
            let certificate = Certificate::parse(chain.as_bytes(), secret.as_bytes()).ok()?;
            (certificate.valid.not_after > now).then(|| (key, Arc::new(certificate)))
        };
        let shared = shared.into_iter().filter_map(parse).collect();
        self.change(|sources| sources.shared = shared);
    }

    fn set_orders(&self, ordered: BTreeMap<String, Ordered>, issued: Issued) {
        self.change(|sources| {
            sources.ordered = ordered;
            sources.issued = issued;
            sources.generation += 1;
        });
    }

    fn generation(&self) -> u64 {
        self.sources.lock().generation
    }

    fn add_issued(&self, issued: Issued) {
        self.change(|sources| sources.issued.extend(issued));
    }

    fn set_fault(&self, origin: &str, fault: Option<String>) {
        if let Some(ordered) = self.sources.lock().ordered.get_mut(origin) {
            ordered.fault = fault;
        }
    }

    /// The newest certificate from an authority that has this name.
    fn latest(&self, name: &str) -> Option<Arc<Certificate>> {
        self.sources.lock().latest.get(name).cloned()
    }

    /// Answers a challenge from now on. A proof is no secret, and is of no use once its order has ended.
    pub fn expect(&self, token: String, proof: String) {
        let mut proofs = self.proofs.lock();
        if proofs.len() >= MAX_PROOFS {
            proofs.clear();
        }
        proofs.insert(token, proof);
    }

    fn change(&self, change: impl FnOnce(&mut Sources)) {
        let mut sources = self.sources.lock();
        let mut table = Table::default();
        change(&mut sources);
        sources.find_latest();
        let mut all: Vec<&Certificate> = sources.pairs.iter().map(|pair| &pair.certificate).collect();
        all.extend(sources.issued.values().chain(sources.shared.values()).map(Arc::as_ref));
        table.first = all.first().map(|certificate| certificate.key.clone());
        // Of two for one name, the one that lasts longer is shown.
        all.reverse();
        all.sort_by_key(|certificate| certificate.valid.not_after);
        for Certificate { key, names, .. } in all {
            table.by_name.extend(names.iter().map(|name| (name.clone(), key.clone())));
        }
        self.table.store(Arc::new(table));
    }

    /// The reply to an authority's challenge (RFC 8555, section 8.3), if the request is one of ours.
    pub fn proof(&self, request: &Request) -> Option<Reply> {
        let token = request.target.strip_prefix(CHALLENGES)?;
        let proof = self.proofs.lock().get(token)?.clone();
        let head = Head::new(fields_of([(header::CONTENT_TYPE, "text/plain"), (header::CACHE_CONTROL, "no-store")]));
        let reply = Reply::new(
            StatusCode::OK,
            head,
            Some(proof.len() as u64),
            Verdict { detail: Detail::Acme, ..Verdict::default() },
        );
        Some(reply.filled(request, Piece::Memory(proof.into())))
    }

    pub fn status(&self) -> Vec<CertificateStatus> {
        let sources = self.sources.lock();
        let expiry = |certificate: &Certificate| rfc3339(certificate.valid.not_after);
        let of_pair = |Pair { paths, certificate, fault, .. }: &Pair| CertificateStatus {
            names: certificate.names.clone(),
            source: paths[0].to_string_lossy().into(),
            expires: Some(expiry(certificate)),
            fault: fault.clone(),
        };
        let of_order = |Ordered { names, fault }: &Ordered| CertificateStatus {
            names: names.clone(),
            source: "acme".into(),
            expires: names
                .iter()
                .filter_map(|name| sources.latest.get(name))
                .map(|latest| latest.valid.not_after)
                .min()
                .map(rfc3339),
            fault: fault.clone(),
        };
        let wanted: HashSet<&String> = sources.ordered.values().flat_map(|ordered| &ordered.names).collect();
        let is_listed = |key: &str, shared: &Certificate| {
            key.starts_with(ORDERED_KEY) && shared.names.iter().any(|name| wanted.contains(name))
                || sources.pairs.iter().any(|pair| pair.certificate.names == shared.names)
        };
        let others = sources.shared.iter().filter(|(key, shared)| !is_listed(key, shared)).map(|(_, shared)| {
            CertificateStatus {
                names: shared.names.clone(),
                source: "cluster".into(),
                expires: Some(expiry(shared)),
                fault: None,
            }
        });
        sources.pairs.iter().map(of_pair).chain(sources.ordered.values().map(of_order)).chain(others).collect()
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let table = self.table.load();
        let name = hello.server_name().unwrap_or_default();
        let wildcard = || table.by_name.get(&format!("*.{}", name.split_once('.')?.1));
        table.by_name.get(name).or_else(wildcard).or(table.first.as_ref()).cloned()
    }
}
