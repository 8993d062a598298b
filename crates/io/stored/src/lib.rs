//! State in the data folder: small JSON files that have a format version and are replaced as a whole, journals, and spools.

mod journal;
pub mod space;
mod spool;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
pub use journal::{Durability, Format, Journal, JournalReader, Rewrite};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use spool::{LineSpool, Numbered, Portion, Spool};

const MAX_BYTES: u64 = 512 << 20;

#[derive(Deserialize)]
struct Version {
    version: u32,
}

#[derive(Serialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// The error for a file that a later release has written.
#[derive(Debug)]
pub struct Newer {
    subject: String,
    version: u32,
    newest: u32,
}

impl std::fmt::Display for Newer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { subject, version, newest } = self;
        write!(f, "{subject} has format version {version}, and this release reads up to {newest}; use a newer release")
    }
}

/// Fails with [`Newer`] if `subject` has a later format version than the `newest` that this release reads.
pub fn check_version(subject: impl std::fmt::Display, version: u32, newest: u32) -> anyhow::Result<()> {
    ensure!(version <= newest, Newer { subject: subject.to_string(), version, newest });
    Ok(())
}

/// Reads a file that [`write`] made, if it is there. A later version than `newest` is refused.
///
/// `effect_of_removal` ends the advice for a damaged file: "mend it, or remove it to ...".
pub fn read<T: DeserializeOwned>(path: &Path, newest: u32, effect_of_removal: &str) -> anyhow::Result<Option<T>> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        result => result.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let damaged = || damaged(path, effect_of_removal);
    let bytes = input::text::normalise(bytes).map_err(anyhow::Error::msg).with_context(damaged)?;
    let Version { version } = serde_json::from_slice(&bytes).with_context(damaged)?;
    check_version(path.display(), version, newest)?;
    serde_json::from_slice(&bytes).map(Some).with_context(damaged)
}

/// The message for a file that cannot be parsed.
pub fn damaged(path: &Path, effect_of_removal: &str) -> String {
    format!("{} is damaged; mend it, or remove it to {effect_of_removal}", path.display())
}

/// Writes `content` as JSON, with its format version. Returns once the new file would survive a power cut.
pub fn write(path: &Path, version: u32, content: &impl Serialize) -> Result<(), String> {
    stage(path, version, content)?.commit()
}

/// As [`write`], for any bytes. Only the owner may read the file.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<(), String> {
    Staged::write(path, bytes)?.commit()
}

/// The half of [`write`] that needs room on the disk. The file at `path` stays as it is until the commit.
pub fn stage(path: &Path, version: u32, content: &impl Serialize) -> Result<Staged, String> {
    let mut json = serde_json::to_vec_pretty(&Versioned { version, content }).map_err(|error| error.to_string())?;
    json.push(b'\n');
    Staged::write(path, &json)
}

/// A file's new content, which is on disk under another name.
pub struct Staged {
    temporary: PathBuf,
    path: PathBuf,
}

impl Staged {
    fn write(path: &Path, bytes: &[u8]) -> Result<Self, String> {
        let temporary = path.with_added_extension("new");
        let write = || {
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
            file.write_all(bytes)?;
            file.sync_all()
        };
        let is_full = |error: &io::Error| error.kind() == io::ErrorKind::StorageFull;
        let mut result = write();
        // Something else may have used up the reserve since a cache last looked.
        if result.as_ref().is_err_and(is_full) && space::ask_caches_for(bytes.len() as u64) {
            result = write();
        }
        if let Err(error) = result {
            // What has been written only takes room. There may be no such file.
            let _ = fs::remove_file(&temporary);
            return Err(cannot_write(path, &error));
        }
        Ok(Self { temporary, path: path.into() })
    }

    pub fn commit(self) -> Result<(), String> {
        fs::rename(&self.temporary, &self.path).map_err(|error| cannot_write(&self.path, &error))?;
        // The change stands from here on, and some file systems cannot sync a folder.
        let _ = File::open(self.path.with_file_name(".")).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> String {
    format!("cannot write {}: {error}", path.display())
}
