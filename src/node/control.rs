//! The socket by which commands reach a node's bus: one line of JSON each way.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bus::{Bus, NetworkChange};
use net::accept::accept_each;
use nix::unistd::Uid;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use super::audit::Auditor;

pub const SOCKET: &str = "control.sock";
/// A push has its zones in it.
const MAX_REQUEST_BYTES: u64 = 256 << 20;
/// A push waits for every node three times.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The caller holds the folder's lock, so a socket that is there was left by a crash.
pub fn bind(data_dir: &Path, name: &str) -> anyhow::Result<UnixListener> {
    let path = data_dir.join(name);
    let _ = fs::remove_file(&path);
    let listener = with_short_path(data_dir, name, UnixListener::bind);
    let listener =
        listener.and_then(|listener| fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| listener));
    listener.with_context(|| format!("cannot listen on {}", path.display()))
}

pub async fn serve(listener: UnixListener, bus: Bus, auditor: Arc<Auditor>) {
    let converse = |stream| converse(stream, bus.clone(), auditor.clone());
    accept_each(|context| listener.poll_accept(context), PATIENCE, converse).await;
}

/// The file's mode says the same, but only from a moment after it is made.
pub fn is_owner(stream: &UnixStream) -> io::Result<bool> {
    Ok([0, Uid::effective().as_raw()].contains(&stream.peer_cred()?.uid()))
}

async fn converse(mut stream: UnixStream, bus: Bus, auditor: Arc<Auditor>) -> io::Result<()> {
    if !is_owner(&stream)? {
        return Ok(());
    }
    let mut line = Vec::new();
    BufReader::new(&mut stream).take(MAX_REQUEST_BYTES).read_until(b'\n', &mut line).await?;
    let reply = match serde_json::from_slice(&line) {
        Ok(request) => {
            let change = NetworkChange::of(&request);
            let reply = bus.request(request).await;
            if let Some(change) = change {
                auditor.record_command(stream.peer_cred()?, change, &reply).await;
            }
            reply
        }
        Err(error) => Err(format!("the node cannot read the request ({error}); is it another version?")),
    };
    stream.write_all(&serde_json::to_vec(&reply)?).await
}

/// A socket's path may have only 107 bytes, so a longer one is reached through an open handle on its folder.
pub fn with_short_path<T>(data_dir: &Path, name: &str, act: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let path = data_dir.join(name);
    if path.as_os_str().len() < 100 {
        return act(path);
    }
    let folder = File::open(data_dir)?;
    act(format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()).into())
}
