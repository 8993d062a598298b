//! A Unix socket to which name servers send dnstap.

use std::io::Write;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;

use analysis::Batch;
use net::Supervisor;

use super::TICK;
use crate::dnstap::{ACCEPT, FINISH, Frames, READY, STOP, control_frame};
use crate::stream::Stream;
use crate::{Notes, Source};

/// Each sender has a thread. Further senders are closed at once.
const MAX_SENDERS: usize = 64;
/// Once so many batches are unread, senders wait, and drop frames by their own rules.
const MAX_BATCHES: usize = 64;

type Delivery = Result<Batch, String>;

pub struct Socket {
    path: PathBuf,
    listener: UnixListener,
    senders: Vec<JoinHandle<()>>,
    /// Each sender's thread gets a clone of this.
    deliver: SyncSender<Delivery>,
    deliveries: Receiver<Delivery>,
}

impl Socket {
    pub fn listen(path: &Path) -> Result<Self, String> {
        // A socket that nobody answers on was left by a crash. Anything else at the path is not ours to remove.
        if path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
            && UnixStream::connect(path).is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
        {
            // If the socket cannot be removed, binding fails and says so.
            let _ = std::fs::remove_file(path);
        }
        let listener = UnixListener::bind(path).and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
        let listener = listener.map_err(|error| format!("cannot listen on {}: {error}", path.display()))?;
        let (deliver, deliveries) = mpsc::sync_channel(MAX_BATCHES);
        Ok(Self { path: path.into(), listener, senders: Vec::new(), deliver, deliveries })
    }
}

impl Source for Socket {
    fn fill(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<bool, String> {
        self.senders.retain(|sender| !sender.is_finished());
        if let Ok((stream, _)) = self.listener.accept()
            && self.senders.len() < MAX_SENDERS
        {
            let deliver = self.deliver.clone();
            let thread = Supervisor::of_process().thread("dnstap sender", move || {
                if let Err(why) = read_sender(stream, &deliver) {
                    // This fails only once the socket has been dropped, and then nobody is left to tell.
                    let _ = deliver.send(Err(why));
                }
            });
            match thread {
                Ok(thread) => self.senders.push(thread),
                Err(error) => notes.warn(None, || format!("a sender was dropped: {error}")),
            }
        }
        match self.deliveries.recv_timeout(TICK) {
            Ok(Ok(delivered)) => *batch = delivered,
            Ok(Err(why)) => notes.warn(None, || format!("a sender was dropped: {why}")),
            Err(_timeout) => {}
        }
        Ok(true)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // A socket that stays behind is removed by the next listener.
        let _ = std::fs::remove_file(&self.path);
    }
}

/// Reads one sender's frames, and makes the replies of the two-way handshake if it asks for them.
fn read_sender(mut stream: UnixStream, deliver: &SyncSender<Delivery>) -> Result<(), String> {
    let mut frames = Frames::new(Stream::new(stream.try_clone().map_err(|error| error.to_string())?));
    let mut notes = Notes::default();
    loop {
        let mut batch = Batch::default();
        let more = frames.fill(&mut batch, &mut notes)?;
        if deliver.send(Ok(batch)).is_err() || !more {
            return if notes.warnings().is_empty() { Ok(()) } else { Err("its stream is damaged or cut off".into()) };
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
