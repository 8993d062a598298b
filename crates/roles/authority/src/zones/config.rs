//! The keys of `[authority]` that are for its zones.

use std::net::SocketAddr;

use input::{Files, Problems, Table};

const MAX_RESOLVERS: usize = 8;
const LEAST_SECRET_BYTES: usize = 32;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Config {
    /// The resolvers that are asked for aliases and for the parent's DS records. If there are none, the host's are
    /// asked.
    pub(super) resolvers: Vec<SocketAddr>,
    /// The secret that seals a zone's keys on their way through a cluster.
    pub(super) seal: Option<[u8; 32]>,
    /// The configuration has `[cluster]`, so other authorities may serve the same zones. Keys then need a secret that all
    /// share, and a secondary may have had its copy from any of them.
    pub has_peers: bool,
}

impl Config {
    pub fn read(table: &mut Table, files: &dyn Files, problems: &mut Problems) -> Self {
        let resolvers = table.list("resolvers");
        let file = table.take("key_secret_file");
        if let Some(extra) = resolvers.get(MAX_RESOLVERS) {
            problems.error(&extra.place, format!("`resolvers` may list {MAX_RESOLVERS}; remove some"));
        }
        let secret = file.and_then(|value| {
            let secret = value.secret(files, problems)?;
            if secret.len() < LEAST_SECRET_BYTES {
                let wanted =
                    format!("must hold {LEAST_SECRET_BYTES} characters or more; `openssl rand -hex 32` makes one");
                problems.error(&value.place, format!("the file in `{}` {wanted}", value.key));
            }
            Some(secret)
        });
        Self {
            resolvers: resolvers.iter().filter_map(|value| plan::server(value, problems)).collect(),
            has_peers: false,
            seal: secret.map(|secret| blake3::derive_key("Waypost: the seal on a zone's keys", secret.as_bytes())),
        }
    }
}
