//! Where files come from. The core opens none itself.

use std::collections::HashMap;
use std::io;
use std::path::{Component, Path, PathBuf};

use crate::LoadCache;

/// A folder that is on no disk. No path that is written in a file within it leads out of it.
pub const CLOSED_ROOT: &str = "(revision)";

/// The disk, or a stand-in for it. One that wraps another must pass on [`Files::fingerprint`] and
/// [`Files::load_cache`], or nothing that is read through it is reused.
pub trait Files {
    /// Returns the whole file, or an error if it holds more than `limit` bytes.
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>>;

    /// As [`Files::read`], for text in any form that [`crate::text::read`] takes.
    fn read_text(&self, path: &Path, limit: u64) -> Result<Vec<u8>, String> {
        let bytes = self.read(path, limit).map_err(|error| error.to_string())?;
        crate::text::read(&bytes[..], bytes.len() as u64, limit)
    }

    /// As [`Files::read`], for a file so large that it is better read in parts.
    fn open(&self, path: &Path, limit: u64) -> io::Result<Box<dyn Seekable>> {
        Ok(Box::new(io::Cursor::new(self.read(path, limit)?)))
    }

    /// Tells cheaply whether a file has changed. Gives nothing if that cannot be told, as of a pipe.
    fn fingerprint(&self, _path: &Path) -> Option<Fingerprint> {
        None
    }

    /// Where [`crate::reuse`] finds what earlier compiles have made.
    fn load_cache(&self) -> Option<&LoadCache> {
        None
    }
}

/// An open file.
pub trait Seekable: io::Read + io::Seek {}

impl<T: io::Read + io::Seek> Seekable for T {}

/// While a file's fingerprint stays the same, so does its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fingerprint {
    /// What the file system says of the file. The times are in nanoseconds since 1970.
    Metadata {
        device: u64,
        inode: u64,
        size: u64,
        modified: i128,
        changed: i128,
    },
    Digest([u8; 32]),
    /// There is no such file.
    Absent,
}

impl Fingerprint {
    pub fn of_content(content: &[u8]) -> Self {
        Self::Digest(blake3::hash(content).into())
    }
}

/// Files held in memory.
#[derive(Clone, Default)]
pub struct MemoryFiles(HashMap<PathBuf, Vec<u8>>);

impl MemoryFiles {
    pub fn with(mut self, path: impl Into<PathBuf>, content: impl Into<Vec<u8>>) -> Self {
        self.0.insert(path.into(), content.into());
        self
    }
}

impl Files for MemoryFiles {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        match self.0.get(path) {
            Some(content) if content.len() as u64 > limit => Err(io::ErrorKind::FileTooLarge.into()),
            Some(content) => Ok(content.clone()),
            None => Err(io::ErrorKind::NotFound.into()),
        }
    }

    fn fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        Some(self.0.get(path).map_or(Fingerprint::Absent, |content| Fingerprint::of_content(content)))
    }
}

/// Resolves a `path` that is written inside `file`.
pub fn beside(file: &Path, path: &Path) -> PathBuf {
    let path = if file.starts_with(CLOSED_ROOT) { path.strip_prefix("/").unwrap_or(path) } else { path };
    let joined = file.parent().unwrap_or(Path::new("")).join(path);
    let tidy: PathBuf = joined.components().filter(|part| *part != Component::CurDir).collect();
    if tidy.as_os_str().is_empty() { ".".into() } else { tidy }
}

/// Whether a file or folder of this name is left out of what is published, unless the user asks for it. Such names
/// hold secrets and history, as `.env` and `.git` do; but `.well-known` is meant to be served (RFC 8615).
pub fn is_hidden_name(name: &[u8]) -> bool {
    name.starts_with(b".") && name != b".well-known"
}
