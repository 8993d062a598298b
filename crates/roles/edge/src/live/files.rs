//! A live event's files: on disk, with its playlists in memory too.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use cache::streams::{self, Stream};
use cache::{Millis, target};
use foldhash::HashSet;
use net::Clock;
use parking_lot::Mutex;
use plan::Event;
use stored::space::Writer;
use tokio::sync::watch;

use crate::MAX_PLAYLIST_BYTES;
use crate::store::ignore_not_found;

const LIVE_FILES: Writer = Writer::of_bulk("live_files");
const MAX_FILES: usize = 100_000;
const MAX_PLAYLISTS: usize = 256;
/// How long a segment is kept beyond the window. A player may still be working from the playlist before.
const GRACE: Millis = 30_000;
/// Stands for a slash in a file's name, and starts the name of an upload. No pushed name has it.
const MARK: &str = "%";

#[derive(Clone)]
pub struct Entry {
    pub arrived: Millis,
    pub size: u64,
    pub playlist: Option<Playlist>,
    /// The serial of the upload that brought it.
    pub serial: u64,
}

#[derive(Clone)]
pub struct Playlist {
    pub text: Bytes,
    pub stream: Stream,
    /// The hash of the text as it came, before the window was cut from it.
    pub hash: blake3::Hash,
}

impl Playlist {
    pub fn new(whole: Bytes, window: Millis) -> Self {
        let stream = Stream::of_playlist(&whole);
        let hash = blake3::hash(&whole);
        let trimmed = str::from_utf8(&whole).ok().and_then(|text| streams::trimmed(text, window));
        Self { text: trimmed.map_or(whole, Bytes::from), stream, hash }
    }
}

pub struct EventFiles {
    folder: PathBuf,
    files: Mutex<BTreeMap<String, Entry>>,
    uploads: watch::Sender<Uploads>,
    /// Held while the disk is changed, which readers of `files` need not wait for.
    writing: Mutex<()>,
    clock: Clock,
}

#[derive(Default)]
struct Uploads {
    /// Uploads are numbered in the order in which they begin.
    last_serial: u64,
    /// The name of each upload that is under way, by its serial.
    under_way: BTreeMap<u64, String>,
}

pub struct Totals {
    pub count: usize,
    pub bytes: u64,
    pub last_arrival: Option<Millis>,
}

/// A file that is being uploaded, under a temporary name. Dropping it removes what it left.
pub struct IncomingFile {
    event_files: Arc<EventFiles>,
    name: String,
    serial: u64,
    pub path: PathBuf,
}

impl EventFiles {
    pub fn open(folder: PathBuf, clock: Clock) -> Self {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten().take(MAX_FILES) {
            let name = entry.file_name().to_string_lossy().replace(MARK, "/");
            if name.starts_with('/') {
                // This is what a crash left of an upload. If it stays, it is still never served.
                let _ = fs::remove_file(entry.path());
            } else {
                files.extend(read_entry(&entry.path(), &name).map(|entry| (name, entry)));
            }
        }
        Self { folder, files: Mutex::new(files), uploads: watch::Sender::default(), writing: Mutex::default(), clock }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name.replace('/', MARK))
    }

    pub fn get(&self, name: &str) -> Option<Entry> {
        self.files.lock().get(name).cloned()
    }

    /// Waits until no upload of this name is under way. An encoder sends a playlist without waiting for the reply to
    /// the segment that it names.
    pub async fn await_upload(&self, name: &str, limit: Duration) {
        self.await_state(limit, |uploads| uploads.under_way.values().all(|other| other != name)).await;
    }

    /// Waits for the uploads that are under way now.
    pub async fn await_uploads(&self, limit: Duration) {
        let last_serial = self.uploads.borrow().last_serial;
        self.await_state(limit, |uploads| uploads.under_way.keys().all(|serial| *serial > last_serial)).await;
    }

    async fn await_state(&self, limit: Duration, is_reached: impl FnMut(&Uploads) -> bool) {
        let mut uploads = self.uploads.subscribe();
        // After the time limit, the caller goes on with the files that there are.
        let _ = tokio::time::timeout(limit, uploads.wait_for(is_reached)).await;
    }

    pub fn list(&self) -> Vec<(String, Entry)> {
        self.files.lock().clone().into_iter().collect()
    }

    pub fn totals(&self) -> Totals {
        let files = self.files.lock();
        Totals {
            count: files.len(),
            bytes: files.values().map(|entry| entry.size).sum(),
            last_arrival: files.values().map(|entry| entry.arrived).max(),
        }
    }

    pub fn begin_upload(self: &Arc<Self>, name: &str) -> IncomingFile {
        let mut serial = 0;
        self.uploads.send_modify(|uploads| {
            uploads.last_serial += 1;
            serial = uploads.last_serial;
            uploads.under_way.insert(serial, name.into());
        });
        IncomingFile { event_files: self.clone(), name: name.into(), serial, path: self.path(&format!("/{serial}")) }
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        let _writing = self.writing.lock();
        self.files.lock().remove(name);
        ignore_not_found(fs::remove_file(self.path(name)))
    }

    /// The segments that have left the window and the playlists, and the oldest others if there is no room for all.
    fn expired(files: &BTreeMap<String, Entry>, event: &Event, now: Millis) -> Vec<String> {
        let texts: Vec<_> =
            files.values().filter_map(|entry| Some(String::from_utf8_lossy(&entry.playlist.as_ref()?.text))).collect();
        let file_name = |path: &str| target::path(path).rsplit('/').next().unwrap_or_default().to_owned();
        let listed: HashSet<String> = texts.iter().flat_map(|text| streams::references(text)).map(file_name).collect();
        // An initialization segment comes once, and a DASH manifest names it only by a pattern.
        let is_initial = |name: &str| {
            name.split(|c: char| !c.is_alphabetic()).any(|word| word == "init" || word.starts_with("initial"))
        };
        let mut segments: Vec<_> =
            files.iter().filter(|(name, entry)| entry.playlist.is_none() && !is_initial(&file_name(name))).collect();
        segments.sort_by_key(|(_, entry)| entry.arrived);
        let mut bytes = files.values().map(|entry| entry.size).sum::<u64>();
        let mut count = files.len();
        let mut expired = Vec::new();
        for (name, entry) in segments {
            let is_old = entry.arrived + event.window + GRACE < now && !listed.contains(&file_name(name));
            if is_old || bytes > event.size || count >= MAX_FILES {
                bytes -= entry.size;
                count -= 1;
                expired.push(name.clone());
            }
        }
        expired
    }
}

fn read_entry(path: &Path, name: &str) -> Option<Entry> {
    let metadata = fs::metadata(path).ok()?;
    let arrived = metadata.modified().ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_millis() as Millis;
    let is_playlist = streams::is_playlist(name, "") && metadata.len() <= MAX_PLAYLIST_BYTES as u64;
    let playlist = if is_playlist { Some(Playlist::new(fs::read(path).ok()?.into(), Millis::MAX)) } else { None };
    Some(Entry { arrived, size: metadata.len(), playlist, serial: 0 })
}

impl IncomingFile {
    pub fn create(&self) -> io::Result<fs::File> {
        fs::create_dir_all(&self.event_files.folder).and_then(|()| fs::File::create(&self.path))
    }

    /// Fails unless `bytes` more fit on the disk beside its reserve. Segments expire when another arrives, so those
    /// that are due go first here; otherwise an event that had once filled the disk could never go on.
    pub fn claim_room(&self, bytes: u64, event: &Event) -> io::Result<()> {
        let event_files = &self.event_files;
        if !LIVE_FILES.has_room(&event_files.folder, bytes) {
            let files = event_files.files.lock().clone();
            let expired = EventFiles::expired(&files, event, event_files.clock.unix_millis());
            expired.iter().try_for_each(|name| event_files.remove(name))?;
        }
        LIVE_FILES.claim(&event_files.folder, bytes)
    }

    pub fn place_playlist(self, playlist: Playlist, event: &Event) -> io::Result<()> {
        self.claim_room(playlist.text.len() as u64, event)?;
        io::Write::write_all(&mut self.create()?, &playlist.text)?;
        self.place(playlist.text.len() as u64, Some(playlist), event)
    }

    /// Gives the file its name, unless an upload that began later has that already.
    pub fn place(self, size: u64, playlist: Option<Playlist>, event: &Event) -> io::Result<()> {
        let event_files = &self.event_files;
        let now = event_files.clock.unix_millis();
        let _writing = self.event_files.writing.lock();
        let mut files = event_files.files.lock().clone();
        if files.get(&self.name).is_some_and(|other| other.serial > self.serial) {
            return Ok(());
        }
        files.insert(self.name.clone(), Entry { arrived: now, size, playlist, serial: self.serial });
        let expired = EventFiles::expired(&files, event, now);
        for name in &expired {
            files.remove(name);
        }
        let playlists = files.values().filter(|entry| entry.playlist.is_some()).count();
        let bytes: u64 = files.values().map(|entry| entry.size).sum();
        if playlists > MAX_PLAYLISTS
            || files.len() >= MAX_FILES
            || bytes > event.size
            || !files.contains_key(&self.name)
        {
            return Err(io::Error::other("the event has no room for it; raise its `size`, or delete files"));
        }
        fs::rename(&self.path, event_files.path(&self.name))?;
        *event_files.files.lock() = files;
        for name in &expired {
            // A file that stays is no longer served, and expires again after the next start.
            let _ = fs::remove_file(event_files.path(name));
        }
        Ok(())
    }
}

impl Drop for IncomingFile {
    fn drop(&mut self) {
        // There is no such file if the upload was placed, or never began to write.
        let _ = fs::remove_file(&self.path);
        self.event_files.uploads.send_modify(|uploads| _ = uploads.under_way.remove(&self.serial));
    }
}
