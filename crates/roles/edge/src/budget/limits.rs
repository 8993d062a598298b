//! The edge's share of the process's file descriptors, divided among its own needs.

/// The most threads that read and write files. Each has one open while it works.
const MAX_DISK_THREADS: usize = 64;
const MIN_DISK_THREADS: usize = 4;
/// A session of FTP needs four at once, and a client may take only four fifths of those that are free.
const MIN_DESCRIPTORS: usize = 8;

#[derive(Clone, Copy)]
pub struct Limits {
    pub connections: usize,
    pub connections_per_client: usize,
    /// The bytes of requests and replies that may be on their way.
    pub buffers: u64,
    /// For the connections to origins and the files that requests are using.
    pub descriptors: u64,
    pub idle_origin_connections: usize,
    /// For copies of popular bodies, which `sendfile` sends.
    pub hot_files: usize,
    pub disk_threads: usize,
}

impl Limits {
    /// The limits as they are configured, as far as `share` descriptors allow.
    pub fn new(configured: &crate::serve::Limits, share: usize) -> Self {
        let connections = configured.connections.min(share / 5 * 3).max(1);
        let rest = share.saturating_sub(connections);
        let idle_origin_connections = rest / 8;
        let hot_files = rest / 16;
        let disk_threads = (rest / 16).clamp(MIN_DISK_THREADS, MAX_DISK_THREADS);
        let descriptors = rest.saturating_sub(idle_origin_connections + hot_files + disk_threads);
        Self {
            connections,
            connections_per_client: configured.connections_per_client,
            buffers: configured.buffers,
            descriptors: descriptors.max(MIN_DESCRIPTORS) as u64,
            idle_origin_connections,
            hot_files,
            disk_threads,
        }
    }
}
