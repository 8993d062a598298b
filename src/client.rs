//! A command's end of the socket to a running node.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use node::control_socket::{self, with_short_path};
use protocol::envelope::{self, Request, Response};
use protocol::node::{GetNetworkStatus, GetOwnStatus};
use protocol::version_1::{self, Channel, OldRequest};
use protocol::{CallError, Command, Role, Searched, Status};
use serde::Serialize;
use serde_json::Value;

use crate::config;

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

/// Makes a call of the node that `config` describes. If the node refuses it, the error is a [`CallError`].
pub fn ask<C: Command>(config: &Path, call: C) -> anyhow::Result<C::Reply> {
    Client::of(config)?.ask(call)
}

/// As [`ask`], for a command that can read a file instead of the node's own traffic.
pub fn ask_for_traffic<C: Command>(config: &Path, call: C) -> anyhow::Result<C::Reply> {
    ask(config, call).map_err(|error| match error.downcast_ref() {
        Some(CallError::NoRole { role: Role::Traffic, searched: Searched::OneNode }) => {
            anyhow!("the node does not analyse its traffic; name a file, or add a [traffic] table and restart it")
        }
        _ => error,
    })
}

/// For many requests to one node.
pub struct Client {
    data_dir: PathBuf,
}

impl Client {
    pub fn of(config: &Path) -> anyhow::Result<Self> {
        Ok(Self { data_dir: config::find_data_dir(config)? })
    }

    /// The status of the whole network, or of the node that `--node` names.
    pub fn status(&self) -> anyhow::Result<Status> {
        if NODE.get().is_some() { self.ask(GetOwnStatus::WHOLE) } else { self.ask(GetNetworkStatus) }
    }

    pub fn ask<C: Command>(&self, call: C) -> anyhow::Result<C::Reply> {
        self.ask_at(None, call)
    }

    /// Has the call passed on to the node of that name, if one is given.
    pub fn ask_at<C: Command>(&self, node: Option<&str>, call: C) -> anyhow::Result<C::Reply> {
        let node = node.map(String::from).or_else(|| NODE.get().cloned());
        let request = Request { node, ..Request::of(&call)? };
        let response = self.exchange(&request)?;
        let reply = if version_1::is_reply(&response) {
            // The running node is of the first release, as it is between installing a new one and the handover.
            let old_request = version_1::write_request(&request, Channel::ControlSocket);
            let OldRequest { message, exchange } = old_request.ok_or_else(|| envelope::unknown_call(C::NAME))?;
            exchange.read_reply(&self.exchange(&message)?)
        } else {
            envelope::from_json::<Response>(response)?.into()
        };
        Ok(envelope::from_json(reply?)?)
    }

    fn exchange(&self, request: &impl Serialize) -> anyhow::Result<Value> {
        let socket = self.data_dir.join(control_socket::NAME);
        let connected = with_short_path(&self.data_dir, control_socket::NAME, UnixStream::connect);
        let mut stream = connected.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => anyhow!(NotRunning(socket.clone())),
            io::ErrorKind::PermissionDenied => {
                anyhow!("only the node's own user and root may use {}", socket.display())
            }
            _ => anyhow!("cannot reach the node at {}: {error}", socket.display()),
        })?;
        let mut reply = Vec::new();
        let mut exchange = || {
            stream.set_read_timeout(Some(control_socket::TIMEOUT))?;
            stream.write_all(&[serde_json::to_vec(request)?, b"\n".into()].concat())?;
            stream.read_to_end(&mut reply)
        };
        exchange().with_context(|| format!("the node at {} did not reply", socket.display()))?;
        serde_json::from_slice(&reply)
            .context("the node's reply cannot be read; it may have stopped, or be another version")
    }
}
