//! A command's end of the socket to a running node.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use bus::{Reply, Request};

use crate::config;
use crate::node::control::{PATIENCE, SOCKET, with_short_path};

/// `--node`: the one of the cluster that this command is about.
pub static NODE: std::sync::OnceLock<String> = std::sync::OnceLock::new();

/// Nothing listens on this socket.
#[derive(Debug)]
pub struct NotRunning(PathBuf);

impl std::fmt::Display for NotRunning {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let socket = self.0.display();
        write!(f, "no node is running at {socket}; start one with `waypost serve`, or name its configuration with -c")
    }
}

/// Sends a request to the node that `config` describes.
pub fn ask(config: &Path, request: &Request) -> anyhow::Result<Reply> {
    Client::of(config)?.ask(request)
}

/// For many requests to one node.
pub struct Client {
    data_dir: PathBuf,
}

impl Client {
    pub fn of(config: &Path) -> anyhow::Result<Self> {
        Ok(Self { data_dir: config::find_data_dir(config)? })
    }

    pub fn ask(&self, request: &Request) -> anyhow::Result<Reply> {
        let redirected = NODE.get().map(|node| request.clone().at(Some(node)));
        let socket = self.data_dir.join(SOCKET);
        let request = redirected.as_ref().unwrap_or(request);
        let connected = with_short_path(&self.data_dir, SOCKET, UnixStream::connect);
        let mut stream = connected.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => anyhow!(NotRunning(socket.clone())),
            io::ErrorKind::PermissionDenied => {
                anyhow!("only the node's own user and root may use {}", socket.display())
            }
            _ => anyhow!("cannot reach the node at {}: {error}", socket.display()),
        })?;
        let mut reply = Vec::new();
        let mut exchange = || {
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.write_all(&[serde_json::to_vec(request)?, b"\n".into()].concat())?;
            stream.read_to_end(&mut reply)
        };
        exchange().with_context(|| format!("the node at {} did not reply", socket.display()))?;
        let reply: Result<Reply, String> = serde_json::from_slice(&reply)
            .context("the node's reply cannot be read; it may have stopped, or be another version")?;
        reply.map_err(anyhow::Error::msg)
    }
}
