//! A Unix socket to which name servers send dnstap.

use std::io::Write;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;

use analysis::Batch;

use super::TICK;
use crate::dnstap::{ACCEPT, FINISH, Frames, READY, STOP, control_frame};
use crate::stream::Stream;
use crate::{Notes, Source};

/// Each has a thread. Further ones are closed at once.
const MAX_SENDERS: usize = 64;
/// Past this, senders wait, and drop frames by their own rules.
const MAX_BATCHES: usize = 64;

type Delivery = Result<Batch, String>;

pub struct Socket {
    path: PathBuf,
    listener: UnixListener,
    senders: Vec<JoinHandle<()>>,
    channel: (SyncSender<Delivery>, Receiver<Delivery>),
}

impl Socket {
    pub fn listen(path: &Path) -> Result<Self, String> {
        // A socket that nobody answers on was left by a crash. Anything else at the path is not ours to remove.
        if path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
            && UnixStream::connect(path).is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
        {
            let _ = std::fs::remove_file(path);
        }
        let listener = UnixListener::bind(path).and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
        let listener = listener.map_err(|error| format!("cannot listen on {}: {error}", path.display()))?;
        Ok(Self { path: path.into(), listener, senders: Vec::new(), channel: mpsc::sync_channel(MAX_BATCHES) })
    }
}

impl Source for Socket {
    fn fill(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<bool, String> {
        self.senders.retain(|sender| !sender.is_finished());
        if let Ok((stream, _)) = self.listener.accept()
            && self.senders.len() < MAX_SENDERS
        {
            let deliveries = self.channel.0.clone();
            self.senders.extend(std::thread::Builder::new().spawn(move || {
                converse(stream, &deliveries).unwrap_or_else(|why| _ = deliveries.send(Err(why)));
            }));
        }
        match self.channel.1.recv_timeout(TICK) {
            Ok(Ok(delivered)) => *batch = delivered,
            Ok(Err(why)) => notes.warn(None, || format!("a sender was dropped: {why}")),
            Err(_) => {}
        }
        Ok(true)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}

/// Reads one sender's frames, and makes the replies of the two-way handshake if it asks for them.
fn converse(mut stream: UnixStream, deliveries: &SyncSender<Delivery>) -> Result<(), String> {
    let mut frames = Frames::new(Stream::new(stream.try_clone().map_err(|error| error.to_string())?));
    let mut notes = Notes::default();
    loop {
        let mut batch = Batch::default();
        let more = frames.fill(&mut batch, &mut notes)?;
        if deliveries.send(Ok(batch)).is_err() || !more {
            return notes.warnings().pop().map_or(Ok(()), |_| Err("its stream is damaged or cut off".into()));
        }
        let reply = match frames.control.take() {
            Some(READY) => control_frame(ACCEPT),
            Some(STOP) => control_frame(FINISH),
            _ => continue,
        };
        // A one-way sender may have gone already.
        let _ = stream.write_all(&reply);
    }
}
