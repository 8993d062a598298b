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
use parking_lot::Mutex;
use plan::Event;
use tokio::sync::watch;

use crate::store::absent_is_fine;
use crate::{MAX_PLAYLIST_BYTES, now};

const MAX_FILES: usize = 100_000;
const MAX_PLAYLISTS: usize = 256;
/// A player may still be working from the playlist before.
const GRACE: Millis = 30_000;
/// Stands for a slash in a file's name, and starts the name of an upload. No pushed name has it.
const MARK: &str = "%";

#[derive(Clone)]
pub struct Entry {
    pub arrived: Millis,
    pub size: u64,
    pub playlist: Option<Playlist>,
    /// Of the upload that brought it.
    pub serial: u64,
}

#[derive(Clone)]
pub struct Playlist {
    pub text: Bytes,
    pub stream: Stream,
    /// Of the text as it came, before the window was cut from it.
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

pub struct Shelf {
    folder: PathBuf,
    files: Mutex<BTreeMap<String, Entry>>,
    /// The last serial, and the uploads that are under way.
    uploads: watch::Sender<(u64, BTreeMap<u64, String>)>,
    /// Held while the disk is changed, which readers of `files` need not wait for.
    writing: Mutex<()>,
}

/// An upload's place in the order. Dropping it removes what it left.
pub struct Arrival {
    shelf: Arc<Shelf>,
    name: String,
    serial: u64,
    pub path: PathBuf,
}

impl Shelf {
    pub fn open(folder: PathBuf) -> Self {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten().take(MAX_FILES) {
            let name = entry.file_name().to_string_lossy().replace(MARK, "/");
            if name.starts_with('/') {
                let _ = fs::remove_file(entry.path());
            } else {
                files.extend(read_entry(&entry.path(), &name).map(|entry| (name, entry)));
            }
        }
        Self { folder, files: Mutex::new(files), uploads: watch::Sender::default(), writing: Mutex::default() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name.replace('/', MARK))
    }

    pub fn get(&self, name: &str) -> Option<Entry> {
        self.files.lock().get(name).cloned()
    }

    /// An encoder sends a playlist without waiting for the reply to the segment that it names.
    pub async fn await_upload(&self, name: &str, patience: Duration) {
        let mut uploads = self.uploads.subscribe();
        let _ =
            tokio::time::timeout(patience, uploads.wait_for(|(_, names)| names.values().all(|other| other != name)))
                .await;
    }

    /// Waits for those that are under way now.
    pub async fn await_uploads(&self, patience: Duration) {
        let mut uploads = self.uploads.subscribe();
        let last = uploads.borrow().0;
        let _ =
            tokio::time::timeout(patience, uploads.wait_for(|(_, names)| names.keys().all(|serial| *serial > last)))
                .await;
    }

    pub fn list(&self) -> Vec<(String, Entry)> {
        self.files.lock().clone().into_iter().collect()
    }

    /// The files, their bytes, and when the last came.
    pub fn totals(&self) -> (usize, u64, Option<Millis>) {
        let files = self.files.lock();
        (files.len(), files.values().map(|entry| entry.size).sum(), files.values().map(|entry| entry.arrived).max())
    }

    pub fn expect(self: &Arc<Self>, name: &str) -> Arrival {
        let mut serial = 0;
        self.uploads.send_modify(|(last, names)| {
            *last += 1;
            serial = *last;
            names.insert(serial, name.into());
        });
        Arrival { shelf: self.clone(), name: name.into(), serial, path: self.path(&format!("/{serial}")) }
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        let _turn = self.writing.lock();
        self.files.lock().remove(name);
        absent_is_fine(fs::remove_file(self.path(name)))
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
        let is_expired = |(name, entry): &(&String, &Entry)| {
            let is_old = entry.arrived + event.window + GRACE < now && !listed.contains(&file_name(name));
            let goes = is_old || bytes > event.size || count >= MAX_FILES;
            (bytes, count) = if goes { (bytes - entry.size, count - 1) } else { (bytes, count) };
            goes
        };
        segments.into_iter().filter(is_expired).map(|(name, _)| name.clone()).collect()
    }
}

fn read_entry(path: &Path, name: &str) -> Option<Entry> {
    let metadata = fs::metadata(path).ok()?;
    let arrived = metadata.modified().ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_millis() as Millis;
    let is_playlist = streams::is_playlist(name, "") && metadata.len() <= MAX_PLAYLIST_BYTES as u64;
    let playlist = if is_playlist { Some(Playlist::new(fs::read(path).ok()?.into(), Millis::MAX)) } else { None };
    Some(Entry { arrived, size: metadata.len(), playlist, serial: 0 })
}

impl Arrival {
    pub fn create(&self) -> io::Result<fs::File> {
        fs::create_dir_all(&self.shelf.folder).and_then(|()| fs::File::create(&self.path))
    }

    pub fn place_playlist(self, playlist: Playlist, event: &Event) -> io::Result<()> {
        io::Write::write_all(&mut self.create()?, &playlist.text)?;
        self.place(playlist.text.len() as u64, Some(playlist), event)
    }

    /// Gives the file its name, unless an upload that began later has that already.
    pub fn place(self, size: u64, playlist: Option<Playlist>, event: &Event) -> io::Result<()> {
        let shelf = &self.shelf;
        let now = now();
        let _turn = self.shelf.writing.lock();
        let mut files = shelf.files.lock().clone();
        if files.get(&self.name).is_some_and(|other| other.serial > self.serial) {
            return Ok(());
        }
        files.insert(self.name.clone(), Entry { arrived: now, size, playlist, serial: self.serial });
        let expired = Shelf::expired(&files, event, now);
        expired.iter().for_each(|name| _ = files.remove(name));
        let playlists = files.values().filter(|entry| entry.playlist.is_some()).count();
        let bytes: u64 = files.values().map(|entry| entry.size).sum();
        if playlists > MAX_PLAYLISTS
            || files.len() >= MAX_FILES
            || bytes > event.size
            || !files.contains_key(&self.name)
        {
            return Err(io::Error::other("the event has no room for it; raise its `size`, or delete files"));
        }
        fs::rename(&self.path, shelf.path(&self.name))?;
        *shelf.files.lock() = files;
        expired.iter().for_each(|name| _ = fs::remove_file(shelf.path(name)));
        Ok(())
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        self.shelf.uploads.send_modify(|(_, names)| _ = names.remove(&self.serial));
    }
}
