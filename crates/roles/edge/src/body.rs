//! Bodies, on their way out and on their way in.

use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use rustix::io::{ReadWriteFlags, preadv2};
use tokio::sync::{mpsc, oneshot};

use crate::budget::{Account, Budget, Charge, Resource};
use crate::caching::Reader;
use crate::origin::{Download, Tunnel};

/// The most of a file that one slow client holds in memory.
const BLOCK_BYTES: u64 = 128 << 10;
/// The same while over half of `buffers` is in use. It is what one TLS record or one frame of HTTP/2 carries.
const SMALL_BLOCK_BYTES: u64 = 16 << 10;

pub enum Body {
    Empty,
    /// All of the body is at hand.
    Whole(Piece),
    /// A body that is in the cache, or on its way there, slice by slice.
    Sliced(Box<Reader>),
    /// The origin's body, passed on without being stored.
    Relayed(Box<Download>),
    /// The origin's end of a WebSocket.
    Tunnel(Box<Tunnel>),
}

impl Body {
    /// An error means that the body breaks off here.
    pub async fn next(&mut self) -> io::Result<Option<Piece>> {
        match self {
            Self::Sliced(reader) => Box::pin(reader.next()).await,
            Self::Relayed(download) => Ok(download.next().await?.map(Piece::Memory)),
            _ => Ok(self.take_whole()),
        }
    }

    /// Reads the whole body. It is an error if that is longer than `limit`.
    pub async fn collect(&mut self, limit: usize, account: &Arc<Account>) -> io::Result<Bytes> {
        let mut blocks = Vec::new();
        let mut room = limit as u64;
        let mut collected = account.charge(Resource::Bodies, 0);
        while let Some(mut piece) = self.next().await? {
            room = room.checked_sub(piece.size()).ok_or(io::ErrorKind::FileTooLarge)?;
            collected.resize(limit as u64 - room);
            while piece.size() > 0 {
                blocks.push(piece.take(BLOCK_BYTES).await?);
            }
        }
        Ok(if blocks.len() == 1 { blocks.remove(0) } else { blocks.concat().into() })
    }

    pub fn take_whole(&mut self) -> Option<Piece> {
        let Self::Whole(piece) = self else { return None };
        let piece = std::mem::replace(piece, Piece::Memory(Bytes::new()));
        *self = Self::Empty;
        Some(piece)
    }
}

/// A run of a body's bytes.
#[derive(Clone)]
pub enum Piece {
    Memory(Bytes),
    /// The kernel sends this by itself, where there is no TLS.
    File(Arc<OpenFile>, Range<u64>),
}

/// A file that counts against some limit for as long as it is open.
pub struct OpenFile {
    file: File,
    _permit: Box<dyn Send + Sync>,
}

impl OpenFile {
    pub fn new(file: File, permit: impl Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self { file, _permit: Box::new(permit) })
    }
}

impl Deref for OpenFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

/// Bytes on their way to a client, which count against it meanwhile.
pub struct Block {
    pub bytes: Bytes,
    pub charge: Charge,
}

/// A part of a buffer. A small part is copied, since it would keep all of the buffer in memory, and count as far less.
pub fn part_of(bytes: &Bytes, range: Range<usize>) -> Bytes {
    if 2 * range.len() < bytes.len() && bytes.len() as u64 > SMALL_BLOCK_BYTES {
        Bytes::copy_from_slice(&bytes[range])
    } else {
        bytes.slice(range)
    }
}

fn block_bytes(budget: &Budget) -> u64 {
    if budget.is_memory_over_half() { SMALL_BLOCK_BYTES } else { BLOCK_BYTES }
}

impl Piece {
    pub fn size(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }

    /// The bytes in `range`, as far as the piece has them.
    pub fn part(self, range: Range<u64>) -> Self {
        let end = range.end.min(self.size());
        let start = range.start.min(end);
        match self {
            Self::Memory(bytes) if end - start == bytes.len() as u64 => Self::Memory(bytes),
            Self::Memory(bytes) => Self::Memory(part_of(&bytes, start as usize..end as usize)),
            Self::File(file, whole) => Self::File(file, whole.start + start..whole.start + end),
        }
    }

    /// Takes its next bytes for a client, if any are left.
    pub async fn next_block(&mut self, account: &Arc<Account>) -> io::Result<Option<Block>> {
        let charge = match &*self {
            _ if self.size() == 0 => return Ok(None),
            Self::Memory(bytes) => account.hold(bytes),
            Self::File(..) => account.charge(Resource::Bodies, self.size().min(block_bytes(&account.budget))),
        };
        Ok(Some(Block { bytes: self.take(charge.amount()).await?, charge }))
    }

    /// Takes all that is in memory, or up to `limit` bytes of a file.
    async fn take(&mut self, limit: u64) -> io::Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(std::mem::take(bytes)),
            Self::File(file, range) => {
                let at = range.start;
                let size = (range.end - range.start).min(limit);
                range.start += size;
                let mut block = vec![0; size as usize];
                if read_if_cached(file, &mut block, at) {
                    return Ok(block.into());
                }
                let file = file.clone();
                blocking(move || file.read_exact_at(&mut block, at).map(|()| block.into())).await
            }
        }
    }
}

/// Fills `buffer`, if the kernel has those bytes in memory. That costs less than handing the read to another thread.
pub fn read_if_cached(file: &File, buffer: &mut [u8], at: u64) -> bool {
    let wanted = buffer.len();
    preadv2(file, &mut [io::IoSliceMut::new(buffer)], at, ReadWriteFlags::NOWAIT) == Ok(wanted)
}

/// Runs what may wait for the disk on a thread that nothing else needs.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// A request's body. The connection reads it only as it is taken.
pub struct Upload {
    pub length: Option<u64>,
    wanted: Option<oneshot::Sender<()>>,
    /// `None` marks the end. If the channel closes before that, the body has broken off.
    chunks: mpsc::Receiver<Option<Bytes>>,
    /// What was read to have a look, and has yet to be given out.
    ahead: Option<Bytes>,
    is_whole: bool,
}

/// The connection's end of an [`Upload`]. Dropped before [`Uploader::finish`], it breaks the body off.
pub struct Uploader(mpsc::Sender<Option<Bytes>>);

/// The two ends of a request's body.
pub struct UploadChannel {
    pub upload: Upload,
    pub uploader: Uploader,
    /// Hears when the body is first asked for, which is the time to send `100 Continue`.
    pub is_wanted: oneshot::Receiver<()>,
}

impl Upload {
    pub fn channel(length: Option<u64>) -> UploadChannel {
        let (sender, chunks) = mpsc::channel(2);
        let (wanted, is_wanted) = oneshot::channel();
        let upload = Self { length, wanted: Some(wanted), chunks, ahead: None, is_whole: false };
        UploadChannel { upload, uploader: Uploader(sender), is_wanted }
    }

    pub fn poll_next(&mut self, context: &mut std::task::Context<'_>) -> std::task::Poll<io::Result<Option<Bytes>>> {
        if let Some(wanted) = self.wanted.take() {
            // Only a connection whose client expects `100 Continue` listens for this.
            let _ = wanted.send(());
        }
        if self.ahead.is_some() || self.is_whole {
            return Ok(self.ahead.take()).into();
        }
        self.chunks.poll_recv(context).map(|chunk| {
            self.is_whole = matches!(chunk, Some(None));
            chunk.ok_or_else(|| {
                io::Error::new(io::ErrorKind::InvalidData, "the request's body is malformed, or broke off")
            })
        })
    }

    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        std::future::poll_fn(|context| self.poll_next(context)).await
    }

    /// Waits for its first byte or its end, and takes nothing out of it.
    pub async fn is_empty(&mut self) -> bool {
        loop {
            match self.next().await {
                Ok(None) => return true,
                Ok(Some(chunk)) if chunk.is_empty() => {}
                // The next to read it gets the error again.
                first => {
                    self.ahead = first.ok().flatten();
                    return false;
                }
            }
        }
    }
}

impl Uploader {
    /// Fails once nobody wants the rest.
    pub async fn send(&self, chunk: Bytes) -> io::Result<()> {
        self.0.send(Some(chunk)).await.map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    pub async fn finish(self) {
        // This fails only if nobody wants the rest of the body.
        let _ = self.0.send(None).await;
    }
}
