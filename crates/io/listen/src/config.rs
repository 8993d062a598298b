//! The keys that every role with DNS listeners has.

use std::net::SocketAddr;
use std::time::Duration;

use input::{Problems, Table};

use crate::{BindError, Sockets, TcpLimits};

const MAX_THREADS: u32 = 256;
/// Making room for a connection scans them all.
const MAX_TCP_CONNECTIONS: u32 = 20_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub threads: usize,
    pub tcp: TcpLimits,
}

impl Config {
    /// For a node that answers no queries, but still has a status.
    pub fn idle() -> Self {
        Self { listen: Vec::new(), threads: 0, tcp: TcpLimits::default() }
    }

    pub fn bind(&self) -> Result<Sockets, BindError> {
        Sockets::bind(&self.listen, self.threads)
    }

    pub fn read(table: &mut Table, default: SocketAddr, problems: &mut Problems) -> Self {
        let threads = threads(table, problems);
        let connections =
            table.count("tcp_connections", MAX_TCP_CONNECTIONS, problems).unwrap_or(TcpLimits::default().connections);
        let idle = table
            .take("tcp_idle")
            .and_then(|value| value.duration(Duration::from_millis(100)..=Duration::from_secs(3600), problems));
        let listen = table.listen(default, problems);

        Self { listen, threads, tcp: TcpLimits { connections, idle: idle.unwrap_or(TcpLimits::default().idle) } }
    }
}

/// A role's `threads`. The default is one a core.
pub fn threads(table: &mut Table, problems: &mut Problems) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS as usize);
    table.count("threads", MAX_THREADS, problems).unwrap_or(cores)
}
