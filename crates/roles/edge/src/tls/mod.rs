//! The certificates that clients are shown, chosen by the name that they ask for.

pub mod acme;

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bus::{CertificateStatus, SharedCertificate};
use foldhash::HashMap;
use http::{StatusCode, header};
use listen::{Certificate, Pair};
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::body::Piece;
use crate::message::{Head, Reply, Request, Verdict, fields_of};
use crate::rfc3339;

const MAX_PROOFS: usize = 10_000;
const CHALLENGES: &str = "/.well-known/acme-challenge/";

#[derive(Debug, Default)]
struct Table {
    by_name: HashMap<String, Arc<CertifiedKey>>,
    /// For a client that names nothing known.
    first: Option<Arc<CertifiedKey>>,
}

/// An origin's certificate from an authority.
#[derive(Clone, Debug, Default)]
struct Ordered {
    names: Vec<String>,
    certificate: Option<Certificate>,
    fault: Option<String>,
}

#[derive(Debug, Default)]
struct Sources {
    pairs: Vec<Pair>,
    ordered: BTreeMap<String, Ordered>,
    /// The cluster's, by their keys there.
    shared: BTreeMap<String, Certificate>,
}

fn shared_key(origin: &str) -> String {
    format!("acme {origin}")
}

impl Sources {
    /// With the later of this edge's certificate and the cluster's.
    fn orders(&self) -> BTreeMap<String, Ordered> {
        let mut orders = self.ordered.clone();
        for (origin, order) in &mut orders {
            let is_later =
                |shared: &&Certificate| order.certificate.as_ref().is_none_or(|own| own.valid[0] < shared.valid[0]);
            if let Some(shared) = self.shared.get(&shared_key(origin)).filter(is_later) {
                (order.certificate, order.fault) = (Some(shared.clone()), None);
            }
        }
        orders
    }
}

#[derive(Debug, Default)]
pub struct Certificates {
    table: ArcSwap<Table>,
    sources: Mutex<Sources>,
    /// What to answer to each challenge that is under way, by its token.
    proofs: Mutex<HashMap<String, String>>,
}

impl Certificates {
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
        let has_changed = pairs.iter_mut().map(Pair::refresh).filter(|has_changed| *has_changed).count() > 0;
        if has_changed {
            // A reload may have named other files meanwhile.
            self.change(|sources| _ = (paths(&sources.pairs) == paths(&pairs)).then(|| sources.pairs = pairs));
        }
        has_changed
    }

    pub fn own(&self) -> Vec<SharedCertificate> {
        let sources = self.sources.lock();
        let files =
            sources.pairs.iter().map(|pair| (format!("file {}", pair.certificate.names.join(" ")), &pair.certificate));
        let orders =
            sources.ordered.iter().filter_map(|(origin, it)| Some((shared_key(origin), it.certificate.as_ref()?)));
        files
            .chain(orders)
            .map(|(key, it)| SharedCertificate { key, issued: it.valid[0], pem: (*it.pem).clone() })
            .collect()
    }

    pub fn trust(&self, shared: Vec<SharedCertificate>) {
        let parse = |SharedCertificate { key, pem: [chain, secret], .. }| {
            Some((
                key,
                Certificate::parse(chain.as_bytes(), secret.as_bytes()).ok().filter(|it| it.valid[1] > crate::now())?,
            ))
        };
        let shared = shared.into_iter().filter_map(parse).collect();
        self.change(|sources| sources.shared = shared);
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
        let (mut sources, mut table) = (self.sources.lock(), Table::default());
        change(&mut sources);
        let mut all: Vec<&Certificate> = sources.pairs.iter().map(|pair| &pair.certificate).collect();
        all.extend(sources.ordered.values().filter_map(|ordered| ordered.certificate.as_ref()));
        all.extend(sources.shared.values());
        table.first = all.first().map(|certificate| certificate.key.clone());
        // Of two for one name, the one that lasts longer is shown.
        all.reverse();
        all.sort_by_key(|certificate| certificate.valid[1]);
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
            Verdict { detail: "acme", ..Verdict::default() },
        );
        Some(reply.filled(request, Piece::Memory(proof.into())))
    }

    pub fn status(&self) -> Vec<CertificateStatus> {
        let (sources, expiry) = (self.sources.lock(), |certificate: &Certificate| rfc3339(certificate.valid[1]));
        let of_pair = |Pair { paths, certificate, fault, .. }: &Pair| CertificateStatus {
            names: certificate.names.clone(),
            source: paths[0].to_string_lossy().into(),
            expires: Some(expiry(certificate)),
            fault: fault.clone(),
        };
        let of_order = |Ordered { names, certificate, fault }: &Ordered| CertificateStatus {
            names: names.clone(),
            source: "acme".into(),
            expires: certificate.as_ref().map(expiry),
            fault: fault.clone(),
        };
        let is_listed = |key: &str, shared: &Certificate| {
            key.strip_prefix(&shared_key("")).is_some_and(|origin| sources.ordered.contains_key(origin))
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
        sources.pairs.iter().map(of_pair).chain(sources.orders().values().map(of_order)).chain(others).collect()
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (table, name) = (self.table.load(), hello.server_name().unwrap_or_default());
        let wildcard = || table.by_name.get(&format!("*.{}", name.split_once('.')?.1));
        table.by_name.get(name).or_else(wildcard).or(table.first.as_ref()).cloned()
    }
}
