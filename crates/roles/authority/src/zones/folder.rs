//! What is kept of a zone in the data folder.
//!
//! ```text
//! keys/ZONE.json               its private keys
//! zones/ZONE/state.json        a ceiling on its serial, and what it last learnt from outside
//! zones/ZONE/signed.json       that it has had keys, so that their loss is noticed
//! zones/ZONE/updates.json      how dynamic updates have made it differ from its file
//! zones/ZONE/updates.journal   the updates since that was written
//! zones/ZONE/copy              a secondary's records
//! zones/ZONE/edition           what is served, with its serial, signatures and history
//! zones/ZONE/secondaries.json  in a cluster, the serial that each secondary was last sent
//! zones/ZONE/tenure.json       for a customer's zone, the epoch to which the rest belongs
//! ```

use std::collections::HashSet;
use std::fs::{self, DirBuilder};
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use wire::Name;

const KEYS_FOLDER: &str = "keys";
pub const ZONES_FOLDER: &str = "zones";
pub const FOLDERS: [&str; 2] = [KEYS_FOLDER, ZONES_FOLDER];
pub const VERSION: u32 = 1;
/// A file's name may have 255 bytes, and a zone's may have more once it is escaped.
const MAX_STEM: usize = 200;
/// Resolvers keep nothing for longer than a week, which is this many seconds (RFC 8767, section 4).
const LONGEST_CACHING: u64 = 7 * 86_400;

/// The content of `state.json`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    pub mark: SerialMark,
    pub caching: Caching,
    /// When a primary last confirmed the copy, in Unix time.
    pub refreshed: u64,
    pub alias: Option<ResolvedAlias>,
}

/// A serial that is no lower than any that has been served.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "struct Mark")] // The name that errors give it.
pub struct SerialMark {
    /// This count does not wrap. Its low 32 bits are the serial.
    pub serial: Option<u64>,
    /// Release 0.1.0 wrote the very serial that it served, and here a digest of that edition. A ceiling has 0.
    #[serde(rename = "content")]
    pub content_digest: u64,
    /// The serial has run ahead of the one in the zone's file, or of its primary's.
    pub is_ahead: bool,
}

impl SerialMark {
    pub fn ceiling(serial: u64, is_ahead: bool) -> Self {
        Self { serial: Some(serial), content_digest: 0, is_ahead }
    }

    /// Whether the serial that was last served is to be found in the stored edition.
    pub fn is_ceiling(self) -> bool {
        self.serial.is_some() && self.content_digest == 0
    }
}

/// An alias's target, and the addresses that are served for it. It is stored as an array of the two.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "(String, Vec<IpAddr>)", into = "(String, Vec<IpAddr>)")]
pub struct ResolvedAlias {
    pub target: String,
    pub addresses: Vec<IpAddr>,
}

impl From<(String, Vec<IpAddr>)> for ResolvedAlias {
    fn from((target, addresses): (String, Vec<IpAddr>)) -> Self {
        Self { target, addresses }
    }
}

impl From<ResolvedAlias> for (String, Vec<IpAddr>) {
    fn from(alias: ResolvedAlias) -> Self {
        (alias.target, alias.addresses)
    }
}

/// How long caches may keep what the zone has given out.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Caching {
    longest_ttl: u32,
    /// The Unix time until which caches may keep what earlier editions gave out with a longer TTL.
    earlier_until: u64,
}

impl State {
    /// Moves its times with a wall clock that has jumped, so that what they measure stays the same.
    pub fn shift(&mut self, seconds: i64) {
        for time in [&mut self.refreshed, &mut self.caching.earlier_until].into_iter().filter(|time| **time > 0) {
            *time = time.saturating_add_signed(seconds);
        }
    }
}

impl Caching {
    /// The state once an edition with this longest TTL is served.
    pub fn after(self, longest_ttl: u32, now: u64) -> Self {
        let until = if longest_ttl < self.longest_ttl { now + u64::from(self.longest_ttl) } else { 0 };
        Self { longest_ttl, earlier_until: self.earlier_until.max(until) }
    }

    /// For how many seconds from `now` caches may keep anything that has been given out.
    pub fn longest(self, now: u64) -> u32 {
        // The bound matters where `earlier_until` was written while the clock was ahead.
        self.longest_ttl.max(self.earlier_until.saturating_sub(now).min(LONGEST_CACHING) as u32)
    }
}

/// The paths of one zone's files.
#[derive(Clone)]
pub struct Folder {
    pub keys: PathBuf,
    pub state: PathBuf,
    pub updates: PathBuf,
    pub updates_journal: PathBuf,
    pub edition: PathBuf,
    pub secondaries: PathBuf,
    pub signed: PathBuf,
    pub copy: PathBuf,
    pub tenure: PathBuf,
}

impl Folder {
    pub fn of(data_dir: &Path, zone: &Name) -> Self {
        let stem = match zone.to_string().replace('/', "\\047") {
            root if root == "." => "@".into(),
            long if long.len() > MAX_STEM => format!("@{}", blake3::hash(zone.wire()).to_hex()),
            plain => plain,
        };
        let zone_folder = data_dir.join(ZONES_FOLDER).join(&stem);
        Self {
            keys: data_dir.join(KEYS_FOLDER).join(format!("{stem}.json")),
            state: zone_folder.join("state.json"),
            updates: zone_folder.join("updates.json"),
            updates_journal: zone_folder.join("updates.journal"),
            edition: zone_folder.join("edition"),
            secondaries: zone_folder.join("secondaries.json"),
            signed: zone_folder.join("signed.json"),
            copy: zone_folder.join("copy"),
            tenure: zone_folder.join("tenure.json"),
        }
    }

    pub fn read_state(&self) -> Result<State, String> {
        read(&self.state, "start its serial again from the zone's own").map(Option::unwrap_or_default)
    }

    pub fn has_had_keys(&self) -> bool {
        self.signed.try_exists().unwrap_or(true)
    }

    pub fn note_having_keys(&self) -> Result<(), String> {
        write(&self.signed, &serde_json::Map::new())
    }

    /// The fault of a zone that has had keys, and has none now.
    pub fn missing_keys(&self) -> String {
        let keys = self.keys.display();
        let signed = self.signed.display();
        format!(
            "its keys in {keys} are missing; put them back from a backup. For new ones, have the parent drop its DS \
             record, wait for that record's TTL, remove {signed}, and restart"
        )
    }

    /// About how many records its files hold, to tell whether reading them will take long. This blocks.
    pub fn estimated_records(&self) -> usize {
        const BYTES_PER_RECORD: u64 = 100;
        let files = [&self.updates, &self.updates_journal, &self.edition, &self.copy];
        let bytes: u64 = files.into_iter().filter_map(|path| path.metadata().ok()).map(|metadata| metadata.len()).sum();
        (bytes / BYTES_PER_RECORD) as usize
    }
}

/// The serials that a node has served, for the zones of which its data folder has any record.
pub struct ServedSerials {
    data_dir: PathBuf,
    /// The zones' folders. They are listed once, since a plan may have a million zones that have none.
    folders: HashSet<PathBuf>,
}

impl ServedSerials {
    pub fn of(data_dir: &Path) -> Self {
        let entries = fs::read_dir(data_dir.join(ZONES_FOLDER)).into_iter().flatten().flatten();
        Self { data_dir: data_dir.into(), folders: entries.map(|entry| entry.path()).collect() }
    }

    /// A serial that the zone has not passed. It is absent if the state cannot be read: a zone that needs no state should not be
    /// withheld for that.
    pub fn ceiling(&self, zone: &Name) -> Option<u32> {
        if self.folders.is_empty() {
            return None;
        }
        let folder = Folder::of(&self.data_dir, zone);
        if !self.folders.contains(folder.state.parent()?) {
            return None;
        }
        folder.read_state().ok()?.mark.serial.map(|serial| serial as u32)
    }
}

pub fn read<T: DeserializeOwned>(path: &Path, effect_of_removal: &str) -> Result<Option<T>, String> {
    stored::read(path, VERSION, effect_of_removal).map_err(|why| format!("{why:#}"))
}

pub fn write(path: &Path, content: &impl Serialize) -> Result<(), String> {
    make_parent_folder(path).and_then(|()| stored::write(path, VERSION, content))
}

/// Asks for the room to write a file whole. A small one may use the disk's reserve, which is kept for such writes. A large one
/// has the edge's cache evict for it, and must leave some of the reserve to other zones.
pub fn claim_room(path: &Path, bytes: usize) -> Result<(), String> {
    const SMALL_BYTES: usize = 1 << 20;
    if bytes <= SMALL_BYTES {
        return Ok(());
    }
    stored::space::Writer::of_records("zone_files").claim(path, bytes as u64).map_err(|error| error.to_string())
}

/// Removes a file if it is there, so that a power cut cannot bring it back.
pub fn remove(path: &Path) -> Result<(), String> {
    match fs::remove_file(path).and_then(|()| fs::File::open(path.with_file_name("."))?.sync_all()) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(format!("cannot remove {}: {}", path.display(), input::cause(&error)))
        }
        _ => Ok(()),
    }
}

/// A new folder's name must be on disk too, or a power cut would take the file with it.
pub fn make_parent_folder(path: &Path) -> Result<(), String> {
    let Some(folder) = path.parent().filter(|folder| !folder.is_dir()) else { return Ok(()) };
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.map_err(|error| format!("cannot make {}: {}", folder.display(), input::cause(&error)))?;
    for above in folder.ancestors().skip(1).take(2) {
        // Not every file system can sync a folder, and that is no reason to refuse the write.
        let _ = fs::File::open(above).and_then(|opened| opened.sync_all());
    }
    Ok(())
}

/// Copies what is kept of every zone, and says whether there was any. The node may be running, since each file is
/// either replaced as a whole, or is a journal that can end anywhere.
pub fn back_up(data_dir: &Path, to: &Path) -> io::Result<bool> {
    let mut has_any = false;
    // The keys are copied last, because a zone's folder may say that it has keys only once they are there.
    for name in [ZONES_FOLDER, KEYS_FOLDER] {
        if data_dir.join(name).is_dir() {
            copy_tree(&data_dir.join(name), &to.join(name))?;
            has_any = true;
        }
    }
    Ok(has_any)
}

/// Copies a file or a folder, without the files that are still being written.
fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    if !from.is_dir() {
        fs::copy(from, to)?;
        return Ok(());
    }
    DirBuilder::new().mode(0o700).create(to)?;
    let mut names = fs::read_dir(from)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    // `edition` comes before the files that it is made from, and `updates.journal` before `updates.json`. The later of each
    // may be newer than the earlier, but must not be older.
    names.sort_by_key(|name| (name != "edition", name.clone()));
    for name in names {
        let source = from.join(&name);
        if source.is_dir() || !name.as_encoded_bytes().ends_with(b".new") {
            copy_tree(&source, &to.join(&name))?;
        }
    }
    Ok(())
}
