//! A new process taking over from a running node, on the same sockets.
//!
//! ```text
//! old -> new   its sockets, and its servers' health
//! new -> old   RELEASE, once it has compiled its configuration and bound what else it needs
//! old -> new   RELEASED, once it has stopped writing in the data folder. It goes on answering DNS
//! new -> old   SERVING. The old one finishes the queries in hand, and ends
//! ```
//!
//! Two releases speak this to each other, so it can only ever be added to.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use authority::KnownHealth;
use listen::inherited;
use node::control_socket;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::spawn_blocking;

pub const SOCKET: &str = "handover.sock";
const VERSION: u32 = 1;
const MAX_GREETING_BYTES: u32 = 256 << 20;
/// For each step that takes no work.
const PATIENCE: Duration = Duration::from_secs(30);
const RELEASE: u8 = b'R';
const RELEASED: u8 = b'F';
const SERVING: u8 = b'S';

/// It follows its length. Then comes one byte for each address, with that socket attached.
#[derive(Serialize, Deserialize)]
struct Greeting {
    version: u32,
    addresses: Vec<SocketAddr>,
    health: Vec<KnownHealth>,
}

/// The new process's end.
pub struct Predecessor(tokio::net::UnixStream);

impl Predecessor {
    /// Nothing if no node is running. Otherwise its sockets are from now on what binding gives.
    pub async fn find(data_dir: &Path) -> anyhow::Result<Option<(Self, Vec<KnownHealth>)>> {
        let cannot = || format!("cannot take over from the node at {}", data_dir.display());
        let stream = match control_socket::with_short_path(data_dir, SOCKET, UnixStream::connect) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            connected => connected.with_context(cannot)?,
        };
        let (stream, health) =
            spawn_blocking(move || receive(&stream).map(|health| (stream, health))).await?.with_context(cannot)?;
        stream.set_nonblocking(true)?;
        Ok(Some((Self(tokio::net::UnixStream::from_std(stream)?), health)))
    }

    /// Returns once the data folder is free, unless the other has died; and then it is too.
    pub async fn release(&mut self) {
        let _ = self.0.write_u8(RELEASE).await;
        let _ = self.0.read_u8().await;
    }

    /// Returns once it has stopped answering, and so has closed its end.
    pub async fn dismiss(mut self) {
        let _ = self.0.write_u8(SERVING).await;
        let _ = tokio::time::timeout(PATIENCE, self.0.read_u8()).await;
    }
}

fn receive(mut stream: &UnixStream) -> anyhow::Result<Vec<KnownHealth>> {
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut len = [0; 4];
    stream.read_exact(&mut len).context("it does not offer its sockets")?;
    let mut bytes = Vec::new();
    stream.take(u32::from_be_bytes(len).min(MAX_GREETING_BYTES).into()).read_to_end(&mut bytes)?;
    let Greeting { version, addresses, health } = serde_json::from_slice(&bytes)?;
    ensure!(version <= VERSION, "it is of a newer release; stop it, and start this one");
    let one = |address| {
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut attached = RecvAncillaryBuffer::new(&mut room);
        rustix::net::recvmsg(stream, &mut [IoSliceMut::new(&mut [0])], &mut attached, RecvFlags::CMSG_CLOEXEC)?;
        let first = |message| if let RecvAncillaryMessage::ScmRights(mut all) = message { all.next() } else { None };
        let socket: Option<OwnedFd> = attached.drain().find_map(first);
        anyhow::Ok((address, socket.context("one of its sockets did not arrive")?))
    };
    inherited::open(addresses.into_iter().map(one).collect::<Result<_, _>>()?);
    Ok(health)
}

/// The running node's end.
pub struct Successor {
    stream: tokio::net::UnixStream,
    pub process: Option<i32>,
}

impl Successor {
    /// Returns once it has asked for the data folder. Until then the node has given nothing up.
    pub async fn greet(stream: tokio::net::UnixStream, health: Vec<KnownHealth>) -> io::Result<Self> {
        if !control_socket::is_owner(&stream)? {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let process = stream.peer_cred()?.pid();
        let stream = stream.into_std()?;
        let stream = spawn_blocking(move || offer(&stream, health).map(|()| stream)).await??;
        Ok(Self { stream: tokio::net::UnixStream::from_std(stream)?, process })
    }

    /// Says that the data folder is free, and returns whether it has come to serve.
    pub async fn takes_over(&mut self) -> bool {
        self.stream.write_u8(RELEASED).await.is_ok() && self.stream.read_u8().await.ok() == Some(SERVING)
    }
}

fn offer(mut stream: &UnixStream, health: Vec<KnownHealth>) -> io::Result<()> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE)))?;
    let (addresses, sockets): (Vec<_>, Vec<_>) = inherited::copies()?.into_iter().unzip();
    let greeting = serde_json::to_vec(&Greeting { version: VERSION, addresses, health })?;
    stream.write_all(&[&(greeting.len() as u32).to_be_bytes(), &greeting[..]].concat())?;
    for socket in &sockets {
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let socket = [socket.as_fd()];
        let mut attached = SendAncillaryBuffer::new(&mut room);
        attached.push(SendAncillaryMessage::ScmRights(&socket));
        rustix::net::sendmsg(stream, &[IoSlice::new(&[0])], &mut attached, SendFlags::NOSIGNAL)?;
    }
    let mut answer = [0];
    match stream.read_exact(&mut answer) {
        Ok(()) if answer == [RELEASE] => stream.set_nonblocking(true),
        _ => Err(io::Error::other("it gave up before it had started")),
    }
}
