//! What is kept of a zone in the data folder.
//!
//! ```text
//! keys/ZONE.json            its private keys
//! zones/ZONE/state.json     its serial, and what it last learnt from outside
//! zones/ZONE/signed.json    that it has had keys, so that their loss is noticed
//! zones/ZONE/updates.json   how dynamic updates have made it differ from its file
//! zones/ZONE/copy           a secondary's records
//! zones/ZONE/tenure.json    for a customer's zone, the epoch to which the rest belongs
//! ```

use std::collections::HashSet;
use std::fs::{self, DirBuilder};
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use wire::{Name, Rtype, name};
use zone::Record;

use super::build::ZoneVersion;

const KEYS_FOLDER: &str = "keys";
pub const ZONES_FOLDER: &str = "zones";
pub const FOLDERS: [&str; 2] = [KEYS_FOLDER, ZONES_FOLDER];
const VERSION: u32 = 1;
/// The copy starts with this and its version, and ends with the BLAKE3 hash of all before.
const MAGIC: &[u8] = b"Waypost zone\n";
/// A file's name may have 255 bytes, and a zone's may have more once it is escaped.
const MAX_STEM: usize = 200;
/// Resolvers keep nothing for longer than a week, which is this many seconds (RFC 8767, section 4).
const LONGEST_CACHING: u64 = 7 * 86_400;

/// The content of `state.json`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    #[serde(rename = "mark")]
    pub version: ZoneVersion,
    pub caching: Caching,
    /// When a primary last confirmed the copy, in Unix time.
    pub refreshed: u64,
    pub alias: Option<ResolvedAlias>,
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

/// What the data folder has of a secondary zone's records.
pub enum StoredCopy {
    Intact(Vec<Record>),
    Absent,
    /// The file may be written over, since the zone can be fetched again.
    Damaged,
}

/// The paths of one zone's files.
#[derive(Clone)]
pub struct Folder {
    pub keys: PathBuf,
    pub state: PathBuf,
    pub updates: PathBuf,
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

    /// An error means that the file must not be written over: it cannot be read, or is of another version.
    pub fn read_copy(&self, zone: &Name) -> Result<StoredCopy, String> {
        let path = self.copy.display();
        let bytes = match fs::read(&self.copy) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(StoredCopy::Absent),
            read => read.map_err(|error| format!("cannot read {path}: {}", input::cause(&error)))?,
        };
        let version = bytes.strip_prefix(MAGIC).and_then(<[u8]>::first_chunk).map(|four| u32::from_be_bytes(*four));
        let Some(version) = version else { return Ok(StoredCopy::Damaged) };
        stored::check_version(self.copy.display(), version, VERSION).map_err(|why| why.to_string())?;
        Ok(decode_copy(&bytes, zone).map_or(StoredCopy::Damaged, StoredCopy::Intact))
    }

    pub fn write_copy(&self, records: &[Record]) -> Result<(), String> {
        let mut bytes = [MAGIC, &VERSION.to_be_bytes()].concat();
        for Record { owner, rtype, ttl, data } in records {
            bytes.extend_from_slice(owner);
            bytes.extend(rtype.0.to_be_bytes());
            bytes.extend(ttl.to_be_bytes());
            bytes.extend((data.len() as u16).to_be_bytes());
            bytes.extend_from_slice(data);
        }
        bytes.extend(*blake3::hash(&bytes).as_bytes());
        make_parent_folder(&self.copy).and_then(|()| stored::replace(&self.copy, &bytes))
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

    /// The zone's last serial. It is absent if the state cannot be read: a zone that needs no state should not be
    /// withheld for that.
    pub fn last(&self, zone: &Name) -> Option<u32> {
        if self.folders.is_empty() {
            return None;
        }
        let folder = Folder::of(&self.data_dir, zone);
        if !self.folders.contains(folder.state.parent()?) {
            return None;
        }
        folder.read_state().ok()?.version.serial.map(|serial| serial as u32)
    }
}

/// Returns nothing unless the hash is right, and the records are well formed, sorted and within the zone.
fn decode_copy(bytes: &[u8], zone: &Name) -> Option<Vec<Record>> {
    fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
        rest.split_off(..N)?.try_into().ok()
    }
    let (body, hash) = bytes.split_last_chunk::<32>()?;
    if blake3::hash(body) != *hash {
        return None;
    }
    let mut rest = body.get(MAGIC.len() + size_of_val(&VERSION)..)?;
    let mut records = Vec::new();
    while !rest.is_empty() {
        let owner = Name::from_wire(rest.split_off(..name::measure(rest)?)?);
        let rtype = Rtype(u16::from_be_bytes(take(&mut rest)?));
        let ttl = u32::from_be_bytes(take(&mut rest)?);
        let data_len = u16::from_be_bytes(take(&mut rest)?);
        let data = rest.split_off(..usize::from(data_len))?;
        if !name::is_within(owner.wire(), zone.wire()) {
            return None;
        }
        records.push(Record::checked(&owner, rtype, ttl, data)?);
    }
    records.is_sorted().then_some(records)
}

pub fn read<T: DeserializeOwned>(path: &Path, effect_of_removal: &str) -> Result<Option<T>, String> {
    stored::read(path, VERSION, effect_of_removal).map_err(|why| format!("{why:#}"))
}

pub fn write(path: &Path, content: &impl Serialize) -> Result<(), String> {
    make_parent_folder(path).and_then(|()| stored::write(path, VERSION, content))
}

/// A new folder's name must be on disk too, or a power cut would take the file with it.
fn make_parent_folder(path: &Path) -> Result<(), String> {
    let Some(folder) = path.parent().filter(|folder| !folder.is_dir()) else { return Ok(()) };
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.map_err(|error| format!("cannot make {}: {}", folder.display(), input::cause(&error)))?;
    for above in folder.ancestors().skip(1).take(2) {
        // Not every file system can sync a folder, and that is no reason to refuse the write.
        let _ = fs::File::open(above).and_then(|opened| opened.sync_all());
    }
    Ok(())
}

/// Copies what is kept of every zone, and says whether there was any. Each file is replaced as a whole, so the node may
/// be running.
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
    let names = fs::read_dir(from)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    for name in names {
        let source = from.join(&name);
        if source.is_dir() || !name.as_encoded_bytes().ends_with(b".new") {
            copy_tree(&source, &to.join(&name))?;
        }
    }
    Ok(())
}
