//! Writing to a client that may be slow.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncWrite, AsyncWriteExt, Interest, WriteHalf};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::server::TlsStream;

use crate::body::Piece;
use crate::budget::{Account, Resource};

/// The most that one call of `sendfile` sends, so that a fast client cannot keep a worker to itself.
const MAX_SEND_BYTES: u64 = 1 << 20;

/// What the TLS library has encrypted ahead, by the time that a write must wait.
const TLS_BUFFER_BYTES: u64 = 64 << 10;

/// What a client is held to while the edge waits for it.
#[derive(Clone, Copy)]
pub struct Pace<'a> {
    pub account: &'a Arc<Account>,
    /// How long it may make no progress.
    pub stall_timeout: Duration,
}

pub trait ClientStream: AsyncWrite + Unpin + Send {
    /// The socket, if bytes go onto it as they are.
    fn plain_socket(&self) -> Option<&TcpStream> {
        None
    }

    /// Whether the client is known to have closed its end, or its half of it.
    fn has_hung_up(&self) -> bool {
        false
    }
}

impl ClientStream for TcpStream {
    fn plain_socket(&self) -> Option<&TcpStream> {
        Some(self)
    }

    fn has_hung_up(&self) -> bool {
        match pin!(self.ready(Interest::READABLE)).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(ready)) => ready.is_read_closed(),
            Poll::Ready(Err(_)) => true,
            Poll::Pending => false,
        }
    }
}

impl ClientStream for Box<TlsStream<TcpStream>> {
    fn has_hung_up(&self) -> bool {
        self.get_ref().0.has_hung_up()
    }
}

impl<W: AsyncWrite + Send> ClientStream for WriteHalf<W> {}

/// Runs `work`. If that has to wait, `on_wait` is called, and what it returns is kept until the work is done.
pub async fn while_waiting<T, K>(mut work: Pin<&mut impl Future<Output = T>>, on_wait: impl FnOnce() -> K) -> T {
    if let Poll::Ready(result) = poll_once(work.as_mut()).await {
        return result;
    }
    let _kept = on_wait();
    work.await
}

pub fn poll_once<F: Future>(mut work: Pin<&mut F>) -> impl Future<Output = Poll<F::Output>> {
    std::future::poll_fn(move |context| Poll::Ready(work.as_mut().poll(context)))
}

/// As `timeout`, but the clock is read only if there is a wait. A stall is measured from the start of the wait.
pub async fn within<T>(pace: Pace<'_>, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let mut work = pin!(work);
    match poll_once(work.as_mut()).await {
        Poll::Ready(result) => result,
        Poll::Pending => {
            pace.account.note_progress(Instant::now());
            tokio::time::timeout(pace.stall_timeout, work).await?
        }
    }
}

/// Sends a piece between what goes before and after it, in one call where it can.
pub async fn send(
    wire: &mut impl ClientStream,
    before: &[u8],
    mut piece: Piece,
    after: &[u8],
    pace: Pace<'_>,
) -> io::Result<()> {
    match (&piece, wire.plain_socket()) {
        (Piece::Memory(bytes), socket) => {
            let buffered = if socket.is_some() { 0 } else { TLS_BUFFER_BYTES };
            let charges = || [pace.account.hold(bytes), pace.account.charge(Resource::Bodies, buffered)];
            return while_waiting(pin!(write(wire, [before, bytes, after], pace)), charges).await;
        }
        (Piece::File(file, range), Some(socket)) if !range.is_empty() => {
            let mut rest = before;
            let mut at = range.start as i64;
            while !rest.is_empty() {
                let send = || SockRef::from(socket).send_with_flags(rest, libc::MSG_MORE | libc::MSG_NOSIGNAL);
                rest = &rest[within(pace, socket.async_io(Interest::WRITABLE, send)).await?..];
            }
            while let left @ 1.. = (range.end - at as u64).min(MAX_SEND_BYTES) {
                let send = || Ok(nix::sys::sendfile::sendfile64(socket, file.as_fd(), Some(&mut at), left as usize)?);
                match within(pace, socket.async_io(Interest::WRITABLE, send)).await? as u64 {
                    0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                    MAX_SEND_BYTES => tokio::task::yield_now().await,
                    _ => {}
                }
            }
        }
        _ => {
            let _buffered = pace.account.charge(Resource::Bodies, TLS_BUFFER_BYTES);
            let mut before = before;
            while let Some(block) = piece.next_block(pace.account).await? {
                write(wire, [std::mem::take(&mut before), &block.bytes], pace).await?;
            }
            write(wire, [before], pace).await?;
        }
    }
    write(wire, [after], pace).await
}

pub async fn write<const N: usize>(
    wire: &mut (impl AsyncWrite + Unpin),
    parts: [&[u8]; N],
    pace: Pace<'_>,
) -> io::Result<()> {
    let mut slices = parts.map(IoSlice::new);
    let mut rest = &mut slices[..];
    IoSlice::advance_slices(&mut rest, 0);
    while !rest.is_empty() {
        // One part goes by `send`, which takes the kernel less work than `writev`.
        let written = match &*rest {
            [only] => within(pace, wire.write(only)).await?,
            _ => within(pace, wire.write_vectored(rest)).await?,
        };
        match written {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut rest, written),
        }
    }
    within(pace, wire.flush()).await
}
