//! The `[edge]` table.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use input::{Files, Problems, Table, Value, quote};
use net::tls::Pair;
use plan::tenure::Tenures;
use plan::{Batching, Origin, Plan, Tls};

use crate::ftp::Passive;
use crate::log::Format;
use crate::serve::Limits;
use crate::tls::acme::{Authority, Wanted, WantedCertificates};

const MAX_CONNECTIONS: u32 = 1_000_000;
/// Even a few connections of HTTP/2 can have many requests with the origins.
const MIN_DESCRIPTORS_WANTED: usize = 8192;
/// One reply may hold a few slices or a whole playlist, and that alone must not be a shortage.
const MIN_BUFFERS: u64 = 16 << 20;
const MIN_DEFAULT_BUFFERS: u64 = 128 << 20;
const MAX_CERTIFICATES: usize = 10_000;
const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

/// The addresses or the listeners of each protocol that the edge speaks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ByProtocol<T> {
    pub http: Vec<T>,
    pub https: Vec<T>,
    pub ftp: Vec<T>,
}

impl<T> Default for ByProtocol<T> {
    fn default() -> Self {
        Self { http: Vec::new(), https: Vec::new(), ftp: Vec::new() }
    }
}

impl<T> ByProtocol<T> {
    /// Every item, after the name of its protocol.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &T)> {
        let lists = [("HTTP", &self.http), ("HTTPS", &self.https), ("FTP", &self.ftp)];
        lists.into_iter().flat_map(|(protocol, items)| items.iter().map(move |item| (protocol, item)))
    }

    /// Converts every item. `convert` is also given the name of its protocol.
    pub(crate) fn try_map<U, E>(&self, convert: impl Fn(&'static str, &T) -> Result<U, E>) -> Result<ByProtocol<U>, E> {
        let convert_all =
            |protocol, items: &[T]| items.iter().map(|item| convert(protocol, item)).collect::<Result<Vec<U>, E>>();
        Ok(ByProtocol {
            http: convert_all("HTTP", &self.http)?,
            https: convert_all("HTTPS", &self.https)?,
            ftp: convert_all("FTP", &self.ftp)?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct AccessLog {
    pub path: PathBuf,
    pub format: Format,
}

/// What only a restart changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub listen: ByProtocol<SocketAddr>,
    pub(crate) threads: usize,
    pub(crate) memory: u64,
    pub(crate) disk: u64,
    pub(crate) limits: Limits,
    pub(crate) log: Option<AccessLog>,
    pub(crate) passive: Passive,
}

impl Config {
    /// Each client's connection may need another to an origin, or a file.
    pub fn descriptors_wanted(&self) -> usize {
        (2 * self.limits.connections).max(MIN_DESCRIPTORS_WANTED)
    }
}

/// What a reload changes.
pub struct Rules {
    pub(crate) origins: Vec<Arc<Origin>>,
    pub(crate) tenures: Arc<Tenures>,
    pub(crate) pairs: Vec<Pair>,
    pub(crate) acme: Wanted,
    pub(crate) is_measuring: bool,
    pub(crate) batching: Batching,
}

pub fn read_config(
    mut table: Table,
    plan: Option<&Plan>,
    is_clustered: bool,
    files: &dyn Files,
    problems: &mut Problems,
) -> (Config, Option<Rules>) {
    let local = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let listen = ByProtocol {
        http: table.addresses("listen", local(8080), problems).unwrap_or(vec![local(8080)]),
        https: table.addresses("listen_tls", local(8443), problems).unwrap_or_default(),
        ftp: table.addresses("listen_ftp", local(2121), problems).unwrap_or_default(),
    };
    let threads = listen::threads(&mut table, problems);
    let memory = table.take("memory").and_then(|value| value.size(1 << 20, problems)).unwrap_or(256 << 20);
    let disk = table.take("disk").and_then(|value| value.size(0, problems)).unwrap_or(10 << 30);
    let buffers = table.take("buffers").and_then(|value| value.size(MIN_BUFFERS, problems));
    let connections = table.count("connections", MAX_CONNECTIONS, problems).unwrap_or(10_000);
    let connections_per_client = table.count("connections_per_client", MAX_CONNECTIONS, problems).unwrap_or(2000);
    let timeout_range = Duration::from_millis(100)..=Duration::from_secs(600);
    let client_timeout = table.take("client_timeout").and_then(|value| value.duration(timeout_range, problems));
    let limits = Limits {
        connections,
        connections_per_client,
        buffers: buffers.unwrap_or(memory.saturating_mul(2).max(MIN_DEFAULT_BUFFERS)),
        client_timeout: client_timeout.unwrap_or(Duration::from_secs(10)),
    };
    let log = log(&mut table, problems);
    let passive = passive(&mut table, problems);
    let errors_before = problems.errors();
    let pairs = pairs(table.list("certificates"), files, problems);
    let authority = table.table("acme", problems).map(|table| authority(table, files, problems));

    let ordering: Vec<Arc<Origin>> =
        plan.iter().flat_map(|plan| &plan.origins).filter(|origin| origin.acme).cloned().collect();
    if let (Some(origin), None) = (ordering.first(), &authority) {
        let why = format!(
            "origin {} has acme = true; add an [edge.acme] table with accept_terms = true",
            quote(&origin.name)
        );
        problems.error(&table.place, why);
    }
    let has_certificates = !pairs.is_empty() || !ordering.is_empty();
    let are_certificates_known = plan.is_some() && problems.errors() == errors_before;
    if are_certificates_known {
        // In a cluster, another edge may have the certificates.
        if !listen.https.is_empty() && !has_certificates && !is_clustered {
            problems.error(
                &table.place,
                "`listen_tls` has no certificate; list one in `certificates`, or give an origin acme = true",
            );
        }
        if has_certificates && listen.https.is_empty() && listen.ftp.is_empty() {
            problems.warn(&table.place, "no certificate is used without `listen_tls`; add that");
        }
    }
    table.finish("[edge]", problems);
    let rules = plan.map(|plan| Rules {
        origins: plan.origins.clone(),
        tenures: plan.tenures.clone(),
        pairs,
        acme: authority.map(|authority| WantedCertificates { authority, origins: ordering }),
        is_measuring: plan.topology.measuring.passive,
        batching: plan.batching,
    });
    (Config { listen, threads, memory, disk, limits, log, passive }, rules)
}

fn log(table: &mut Table, problems: &mut Problems) -> Option<AccessLog> {
    let path = table.take("access_log");
    let format = table.take("access_log_format");
    if let (None, Some(format)) = (&path, &format) {
        problems.warn(&format.place, "`access_log_format` has no effect without `access_log`; name a file");
    }
    let formats = [("combined", Format::Combined), ("host_combined", Format::HostCombined), ("json", Format::Json)];
    let format = format.and_then(|value| value.choice(&formats, problems)).unwrap_or(Format::Combined);
    let path = path?;
    let path = if path.as_text() == Some("-") { "-".into() } else { path.path(problems)? };
    Some(AccessLog { path, format })
}

fn passive(table: &mut Table, problems: &mut Problems) -> Passive {
    let ports = table.take("ftp_ports").and_then(|value| {
        value.parsed("a range of ports, such as \"50000-50100\"", problems, |text| {
            let (first, last) = text.split_once('-')?;
            Some(first.trim().parse::<u16>().ok()?..=last.trim().parse().ok()?)
                .filter(|ports| 0 < *ports.start() && ports.start() < ports.end())
        })
    });
    let address =
        table.take("ftp_address").and_then(|value| value.parsed("an IPv4 address", problems, |text| text.parse().ok()));
    Passive { ports: ports.unwrap_or(49152..=65535), address }
}

fn pairs(values: Vec<Value>, files: &dyn Files, problems: &mut Problems) -> Vec<Pair> {
    if let Some(extra) = values.get(MAX_CERTIFICATES) {
        problems.error(&extra.place, format!("there are more than {MAX_CERTIFICATES} certificates; remove some"));
    }
    values.into_iter().take(MAX_CERTIFICATES).filter_map(|value| Pair::read_or_reuse(value, files, problems)).collect()
}

fn authority(mut table: Table, files: &dyn Files, problems: &mut Problems) -> Authority {
    let directory = table.take("directory").and_then(|value| {
        value.parsed("an https URL", problems, |text| {
            url::Url::parse(text).ok().filter(|url| url.scheme() == "https").map(String::from)
        })
    });
    let email = table.take("email").and_then(|value| {
        value.parsed("a mail address", problems, |text| {
            (text.contains('@') && !text.contains([' ', ',', '?', ':'])).then(|| text.into())
        })
    });
    let trust =
        table.take("ca").and_then(|value| plan::authorities(&value, files, problems)).unwrap_or(Tls::SystemRoots);
    if table.take("accept_terms").and_then(|value| value.flag(problems)) != Some(true) {
        problems.error(
            &table.place,
            "an account needs your consent to the authority's terms; read them, and add accept_terms = true",
        );
    }
    table.finish("[edge.acme]", problems);
    Authority { directory: directory.unwrap_or(LETS_ENCRYPT.into()), email, trust }
}
