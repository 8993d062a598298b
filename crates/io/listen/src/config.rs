//! The keys that every role with DNS listeners has.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use input::{Problems, Table};
use ipnet::IpNet;
use net::tls::Pair;

use crate::proxy::Balancers;
use crate::{BindError, Protocol, Sockets, TcpLimits};

const MAX_THREADS: u32 = 256;
/// This is bounded because making room for a connection scans them all.
const MAX_TCP_CONNECTIONS: u32 = 20_000;
/// This is bounded because each query's source is compared with every balancer's network.
const MAX_BALANCERS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub encrypted: EncryptedAddresses,
    certificate: Option<Pair>,
    balancers: Vec<IpNet>,
    pub threads: usize,
    pub tcp: TcpLimits,
}

/// Where DNS over TLS and DNS over HTTPS are served.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EncryptedAddresses {
    pub tls: Vec<SocketAddr>,
    pub https: Vec<SocketAddr>,
}

impl EncryptedAddresses {
    pub fn iter(&self) -> impl Iterator<Item = &SocketAddr> {
        self.tls.iter().chain(&self.https)
    }
}

impl Config {
    /// The files that are read again while the node runs.
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.certificate.iter().flat_map(|pair| &pair.paths)
    }

    pub fn bind(&self) -> Result<Sockets, BindError> {
        let mut sockets = Sockets::bind(&self.listen, self.threads)?;
        sockets.add_encrypted(&self.encrypted.tls, Protocol::Tls, "TLS")?;
        sockets.add_encrypted(&self.encrypted.https, Protocol::Https, "HTTPS")?;
        sockets.certificate = self.certificate.clone();
        sockets.balancers = Balancers::new(&self.balancers);
        Ok(sockets)
    }

    pub fn read(table: &mut Table, default: SocketAddr, problems: &mut Problems) -> Self {
        let threads = threads(table, problems);
        let connections =
            table.count("tcp_connections", MAX_TCP_CONNECTIONS, problems).unwrap_or(TcpLimits::default().connections);
        let idle = table
            .take("tcp_idle")
            .and_then(|value| value.duration(Duration::from_millis(100)..=Duration::from_secs(3600), problems));
        let listen = table.listen(default, problems);

        let mut addresses = |key, port| table.addresses(key, (default.ip(), port).into(), problems).unwrap_or_default();
        let encrypted = EncryptedAddresses { tls: addresses("listen_tls", 853), https: addresses("listen_https", 443) };
        let certificate = certificate(table, encrypted.iter().next().is_some(), problems);
        let tcp = TcpLimits { connections, idle: idle.unwrap_or(TcpLimits::default().idle) };
        Self { listen, encrypted, certificate, balancers: balancers(table, problems), threads, tcp }
    }
}

fn certificate(table: &mut Table, is_needed: bool, problems: &mut Problems) -> Option<Pair> {
    let value = table.take("certificate");
    match &value {
        None if is_needed => {
            let way = "add certificate = { chain = \"fullchain.pem\", key = \"privkey.pem\" }";
            problems.error(&table.place, format!("`listen_tls` and `listen_https` need a certificate; {way}"));
        }
        Some(value) if !is_needed => {
            problems.warn(&value.place, "`certificate` does nothing without `listen_tls` or `listen_https`")
        }
        _ => {}
    }
    Pair::read(value?, problems)
}

fn balancers(table: &mut Table, problems: &mut Problems) -> Vec<IpNet> {
    let values = table.list("proxy_from");
    if let Some(extra) = values.get(MAX_BALANCERS) {
        problems
            .error(&extra.place, format!("`proxy_from` may have {MAX_BALANCERS} networks; join some into wider ones"));
    }
    let read = |value: &input::Value| {
        let network = input::network(value, problems)?;
        if network.prefix_len() == 0 {
            problems
                .error(&value.place, "this lets anyone claim any address; list only your balancers in `proxy_from`");
        }
        Some(network)
    };
    values.iter().take(MAX_BALANCERS).filter_map(read).collect()
}

/// A role's `threads`. The default is one a core.
pub fn threads(table: &mut Table, problems: &mut Problems) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS as usize);
    table.count("threads", MAX_THREADS, problems).unwrap_or(cores)
}
