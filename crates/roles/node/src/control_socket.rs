//! The socket by which commands reach a node's bus: one line of JSON each way.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use net::accept::accept_each;
use net::descriptors::Use;
use nix::unistd::Uid;
use protocol::CallError;
use protocol::envelope::{self, Request, Response};
use protocol::version_1::{self, Channel, TranslatedRequest};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::commands::Commands;

/// The socket's name in the data folder.
pub const NAME: &str = "control.sock";
/// The longest that a command may take. A push waits for every node three times.
pub const TIMEOUT: Duration = Duration::from_secs(120);
/// A push has its zones in it.
const MAX_REQUEST_BYTES: u64 = 256 << 20;
/// A socket's path may have 107 bytes.
const MAX_PATH_BYTES: usize = 100;

/// Makes a socket in the data folder that only the node's user can use. The caller holds the folder's lock, so a socket
/// that is there already was left by a crash.
pub fn bind(data_dir: &Path, name: &str) -> anyhow::Result<UnixListener> {
    let path = data_dir.join(name);
    // If an old socket cannot be removed, binding fails and says so.
    let _ = fs::remove_file(&path);
    let bound = with_short_path(data_dir, name, UnixListener::bind).and_then(|listener| {
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        Ok(listener)
    });
    bound.with_context(|| format!("cannot listen on {}", path.display()))
}

/// Whether the other end is root or the node's own user. The file's mode says the same, but only from a moment after
/// the socket is made.
pub fn is_owner(stream: &UnixStream) -> io::Result<bool> {
    Ok([0, Uid::effective().as_raw()].contains(&stream.peer_cred()?.uid()))
}

/// Calls `act` with a path to a socket in the data folder. One that is too long is reached through a handle on the folder.
pub fn with_short_path<T>(data_dir: &Path, name: &str, act: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let path = data_dir.join(name);
    if path.as_os_str().len() < MAX_PATH_BYTES {
        return act(path);
    }
    let folder = File::open(data_dir)?;
    act(format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()).into())
}

pub(crate) async fn serve(listener: UnixListener, commands: Commands) {
    let serve = |stream| converse(stream, commands.clone());
    accept_each(|context| listener.poll_accept(context), Use::Commands, TIMEOUT, serve).await;
}

/// The reply is in the request's own version, since a command may be of another release than the running node.
async fn converse(mut stream: UnixStream, commands: Commands) -> io::Result<()> {
    if !is_owner(&stream)? {
        return Ok(());
    }
    let caller = stream.peer_cred()?;
    let mut line = Vec::new();
    BufReader::new(&mut stream).take(MAX_REQUEST_BYTES).read_until(b'\n', &mut line).await?;
    let reply = match serde_json::from_slice::<Value>(&line) {
        Ok(message) if Request::is_envelope(&message) => {
            let result = async { commands.run(envelope::from_json(message)?, caller).await }.await;
            serde_json::to_vec(&Response::from(result))
        }
        Ok(message) => serde_json::to_vec(&match version_1::read_request(&message, Channel::ControlSocket) {
            Ok(TranslatedRequest { request, exchange }) => exchange.write_reply(commands.run(request, caller).await),
            Err(error) => version_1::write_error(&error),
        }),
        Err(why) => {
            let error =
                CallError::OtherRelease(format!("the node cannot read the request ({why}); is it another version?"));
            serde_json::to_vec(&version_1::write_error(&error))
        }
    };
    stream.write_all(&reply?).await
}
