//! Writing to a client that may be slow.

use std::io::{self, IoSlice};
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncWrite, AsyncWriteExt, Interest, WriteHalf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use crate::body::Piece;

/// The most that one call of `sendfile` sends, so that a fast client cannot keep a worker to itself.
const MAX_SEND_BYTES: u64 = 1 << 20;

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

/// As `timeout`, but the clock is read only if there is a wait.
pub async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let mut work = pin!(work);
    match std::future::poll_fn(|context| Poll::Ready(work.as_mut().poll(context))).await {
        Poll::Ready(result) => result,
        Poll::Pending => tokio::time::timeout(limit, work).await?,
    }
}

/// Sends a piece between what goes before and after it, in one call where it can.
pub async fn send(
    wire: &mut impl ClientStream,
    before: &[u8],
    mut piece: Piece,
    after: &[u8],
    stall_timeout: Duration,
) -> io::Result<()> {
    match (&piece, wire.plain_socket()) {
        (Piece::Memory(bytes), _) => return write(wire, [before, bytes, after], stall_timeout).await,
        (Piece::File(file, range), Some(socket)) if !range.is_empty() => {
            let mut rest = before;
            let mut at = range.start as i64;
            while !rest.is_empty() {
                let send = || SockRef::from(socket).send_with_flags(rest, libc::MSG_MORE | libc::MSG_NOSIGNAL);
                rest = &rest[within(stall_timeout, socket.async_io(Interest::WRITABLE, send)).await?..];
            }
            while let left @ 1.. = (range.end - at as u64).min(MAX_SEND_BYTES) {
                let send = || Ok(nix::sys::sendfile::sendfile64(socket, file, Some(&mut at), left as usize)?);
                match within(stall_timeout, socket.async_io(Interest::WRITABLE, send)).await? as u64 {
                    0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                    MAX_SEND_BYTES => tokio::task::yield_now().await,
                    _ => {}
                }
            }
        }
        _ => {
            let first = piece.take().await?.unwrap_or_default();
            write(wire, [before, &first], stall_timeout).await?;
            while let Some(block) = piece.take().await? {
                write(wire, [&block], stall_timeout).await?;
            }
        }
    }
    write(wire, [after], stall_timeout).await
}

pub async fn write<const N: usize>(
    wire: &mut (impl AsyncWrite + Unpin),
    parts: [&[u8]; N],
    stall_timeout: Duration,
) -> io::Result<()> {
    let mut slices = parts.map(IoSlice::new);
    let mut rest = &mut slices[..];
    IoSlice::advance_slices(&mut rest, 0);
    while !rest.is_empty() {
        // One part goes by `send`, which takes the kernel less work than `writev`.
        let written = match &*rest {
            [only] => within(stall_timeout, wire.write(only)).await?,
            _ => within(stall_timeout, wire.write_vectored(rest)).await?,
        };
        match written {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut rest, written),
        }
    }
    within(stall_timeout, wire.flush()).await
}
