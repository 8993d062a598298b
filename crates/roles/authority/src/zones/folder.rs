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

use crate::zones::press::Mark;

pub const FOLDERS: [&str; 2] = ["keys", "zones"];
const VERSION: u32 = 1;
/// The copy starts with this and its version, and ends with the BLAKE3 hash of all before.
const MAGIC: &[u8] = b"Waypost zone\n";
/// A file's name may have 255 bytes, and a zone's may have more once it is escaped.
const MAX_STEM: usize = 200;
/// In seconds. Resolvers keep nothing for longer than a week (RFC 8767, section 4).
const LONGEST_CACHING: u64 = 7 * 86_400;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    pub mark: Mark,
    pub caching: Caching,
    /// When a primary last confirmed the copy, in Unix time.
    pub refreshed: u64,
    /// The alias's target, and what it last resolved to.
    pub alias: Option<(String, Vec<IpAddr>)>,
}

/// How long caches may keep what the zone has given out.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Caching {
    longest_ttl: u32,
    /// In Unix time, for what earlier editions with a longer TTL gave.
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
    pub fn after(self, longest_ttl: u32, now: u64) -> Self {
        let until = if longest_ttl < self.longest_ttl { now + u64::from(self.longest_ttl) } else { 0 };
        Self { longest_ttl, earlier_until: self.earlier_until.max(until) }
    }

    pub fn longest(self, now: u64) -> u32 {
        // The bound matters where `earlier_until` was written while the clock was ahead.
        self.longest_ttl.max(self.earlier_until.saturating_sub(now).min(LONGEST_CACHING) as u32)
    }
}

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
        let [state, updates, signed, copy, tenure] =
            ["state.json", "updates.json", "signed.json", "copy", "tenure.json"]
                .map(|file| data_dir.join(FOLDERS[1]).join(&stem).join(file));
        Self { keys: data_dir.join(FOLDERS[0]).join(format!("{stem}.json")), state, updates, signed, copy, tenure }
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

    pub fn missing_keys(&self) -> String {
        let keys = self.keys.display();
        let signed = self.signed.display();
        format!(
            "its keys in {keys} are missing; put them back from a backup. For new ones, have the parent drop its DS \
             record, wait for that record's TTL, remove {signed}, and restart"
        )
    }

    /// The outer error is of a file that must not be written over. A damaged one is only fetched again.
    pub fn read_copy(&self, zone: &Name) -> Result<Result<Option<Vec<Record>>, String>, String> {
        let path = self.copy.display();
        let bytes = match fs::read(&self.copy) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Ok(None)),
            read => read.map_err(|error| format!("cannot read {path}: {}", input::cause(&error)))?,
        };
        let version = bytes.strip_prefix(MAGIC).and_then(<[u8]>::first_chunk).map(|four| u32::from_be_bytes(*four));
        if let Some(version) = version {
            stored::check_version(self.copy.display(), version, VERSION).map_err(|why| why.to_string())?;
        }
        Ok(version.and_then(|_| unpack(&bytes, zone)).map(Some).ok_or(format!("{path} is damaged")))
    }

    pub fn write_copy(&self, records: &[Record]) -> Result<(), String> {
        let mut bytes = [MAGIC, &VERSION.to_be_bytes()].concat();
        for Record { owner, rtype, ttl, data } in records {
            let rtype = rtype.0.to_be_bytes();
            let len = (data.len() as u16).to_be_bytes();
            [owner, &rtype[..], &ttl.to_be_bytes(), &len, data].iter().for_each(|part| bytes.extend(*part));
        }
        bytes.extend(*blake3::hash(&bytes).as_bytes());
        make_above(&self.copy).and_then(|()| stored::replace(&self.copy, &bytes))
    }
}

/// The serials that a node has served, for the zones of which its data folder has any record.
pub struct ServedSerials {
    data_dir: PathBuf,
    /// Listed once, since a plan may have a million zones that have none.
    folders: HashSet<PathBuf>,
}

impl ServedSerials {
    pub fn of(data_dir: &Path) -> Self {
        let entries = fs::read_dir(data_dir.join(FOLDERS[1])).into_iter().flatten().flatten();
        Self { data_dir: data_dir.into(), folders: entries.map(|entry| entry.path()).collect() }
    }

    /// Nothing where the record cannot be read: a zone that needs none should not be withheld for it.
    pub fn last(&self, zone: &Name) -> Option<u32> {
        if self.folders.is_empty() {
            return None;
        }
        let folder = Folder::of(&self.data_dir, zone);
        self.folders.get(folder.state.parent()?)?;
        folder.read_state().ok()?.mark.serial.map(|serial| serial as u32)
    }
}

fn unpack(bytes: &[u8], zone: &Name) -> Option<Vec<Record>> {
    let (body, hash) = bytes.split_last_chunk::<32>()?;
    let mut rest = body.get(MAGIC.len() + 4..).filter(|_| blake3::hash(body) == *hash)?;
    let mut records = Vec::new();
    while !rest.is_empty() {
        let owner = Name::from_wire(rest.split_off(..name::measure(rest)?)?);
        let [a, b, ttl @ .., c, d] = <[u8; 8]>::try_from(rest.split_off(..8)?).ok()?;
        let data = rest.split_off(..u16::from_be_bytes([c, d]).into())?;
        let record = Record::checked(&owner, Rtype(u16::from_be_bytes([a, b])), u32::from_be_bytes(ttl), data);
        records.push(record.filter(|_| name::is_within(owner.wire(), zone.wire()))?);
    }
    records.is_sorted().then_some(records)
}

pub fn read<T: DeserializeOwned>(path: &Path, without: &str) -> Result<Option<T>, String> {
    stored::read(path, VERSION, without).map_err(|why| format!("{why:#}"))
}

pub fn write(path: &Path, content: &impl Serialize) -> Result<(), String> {
    make_above(path).and_then(|()| stored::write(path, VERSION, content))
}

/// A new folder's name must be on disk too, or a power cut would take the file with it.
fn make_above(path: &Path) -> Result<(), String> {
    let Some(folder) = path.parent().filter(|folder| !folder.is_dir()) else { return Ok(()) };
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.map_err(|error| format!("cannot make {}: {}", folder.display(), input::cause(&error)))?;
    folder.ancestors().skip(1).take(2).for_each(|above| _ = fs::File::open(above).and_then(|it| it.sync_all()));
    Ok(())
}

/// Copies what is kept of every zone, and says whether there was any. Each file is replaced as a whole, so the node may
/// be running.
pub fn back_up(data_dir: &Path, to: &Path) -> io::Result<bool> {
    fn copy(from: &Path, to: &Path) -> io::Result<()> {
        if !from.is_dir() {
            return fs::copy(from, to).map(drop);
        }
        DirBuilder::new().mode(0o700).create(to)?;
        let names = fs::read_dir(from)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
        let is_whole =
            |name: &&std::ffi::OsString| from.join(name).is_dir() || !name.as_encoded_bytes().ends_with(b".new");
        names.iter().filter(is_whole).try_for_each(|name| copy(&from.join(name), &to.join(name)))
    }
    // The keys last: a zone's folder may say that it has some only once they are there.
    let mut present = FOLDERS.into_iter().rev().filter(|name| data_dir.join(name).is_dir());
    present.try_fold(false, |_, name| copy(&data_dir.join(name), &to.join(name)).map(|()| true))
}
