//! The real files behind the core's [`Files`].

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::{self, IsTerminal, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use input::{Files, Fingerprint, Seekable};
use nix::fcntl::{FcntlArg, OFlag, fcntl};

/// The kernel stamps files by a clock that ticks as seldom as every 10 ms, so two writes that close may get one time.
const FINE_TIMESTAMP_STEP: Duration = Duration::from_millis(20);
/// The same for a file system that keeps only whole seconds. FAT keeps only even ones.
const COARSE_TIMESTAMP_STEP: Duration = Duration::from_millis(2020);
/// Reading a file of this size a second time costs more than waiting [`FINE_TIMESTAMP_STEP`] for its fingerprint.
const LARGE_FILE_BYTES: u64 = 1 << 20;

pub struct Disk;

/// The disk, with a note of each file that has been looked at.
#[derive(Default)]
pub struct RecordingDisk {
    seen: RefCell<SeenFiles>,
}

/// The fingerprint that each file had before it was first read, or nothing if it had none.
#[derive(Default)]
pub struct SeenFiles(BTreeMap<PathBuf, Option<Fingerprint>>);

impl SeenFiles {
    /// The paths, without those that were looked for in vain.
    pub fn present(&self) -> impl Iterator<Item = &PathBuf> {
        self.0.iter().filter(|(_, then)| **then != Some(Fingerprint::Absent)).map(|(path, _)| path)
    }

    /// Whether every file is known to be as it was then.
    pub fn are_unchanged(&self) -> bool {
        self.0.iter().all(|(path, then)| then.is_some() && Disk.fingerprint(path) == *then)
    }
}

impl RecordingDisk {
    /// The files that have been noted so far.
    pub fn take_seen(&self) -> SeenFiles {
        self.seen.take()
    }

    fn note(&self, path: &Path) {
        self.seen.borrow_mut().0.entry(path.into()).or_insert_with(|| Disk.fingerprint(path));
    }
}

impl Files for RecordingDisk {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        self.note(path);
        Disk.read(path, limit)
    }

    fn read_text(&self, path: &Path, limit: u64) -> Result<Vec<u8>, String> {
        self.note(path);
        Disk.read_text(path, limit)
    }

    fn open(&self, path: &Path, limit: u64) -> io::Result<Box<dyn Seekable>> {
        self.note(path);
        Disk.open(path, limit)
    }

    fn fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        let fingerprint = Disk.fingerprint(path);
        self.seen.borrow_mut().0.entry(path.into()).or_insert(fingerprint);
        fingerprint
    }
}

/// Standard input can be read only once, and a reload reads the configuration again.
static STANDARD_INPUT: OnceLock<Vec<u8>> = OnceLock::new();

impl Files for Disk {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        read(path, limit).map_err(in_plain_words)
    }

    fn read_text(&self, path: &Path, limit: u64) -> Result<Vec<u8>, String> {
        if path == Path::new("-") {
            return standard_input(|| input::text::read(io::stdin(), 0, limit).map_err(io::Error::other))
                .map_err(|error| error.to_string())
                .and_then(input::text::normalise);
        }
        let file = open(path).map_err(|error| input::cause(&error))?;
        let size = file.metadata().map_err(|error| input::cause(&error))?.len();
        input::text::read(file, size, limit)
    }

    fn open(&self, path: &Path, limit: u64) -> io::Result<Box<dyn Seekable>> {
        if !is_regular_file(path) {
            return Ok(Box::new(io::Cursor::new(self.read(path, limit)?)));
        }
        let file = open(path).map_err(in_plain_words)?;
        if file.metadata().map_err(in_plain_words)?.len() > limit {
            return Err(io::Error::other(input::text::too_large(limit)));
        }
        Ok(Box::new(file))
    }

    fn fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        if !is_regular_file(path) {
            let is_absent = path != Path::new("-") && path.try_exists().is_ok_and(|exists| !exists);
            return is_absent.then_some(Fingerprint::Absent);
        }
        // Opening the file makes NFS ask its server, and shows whether this user may still read it.
        let file = open(path).ok()?;
        let size = file.metadata().ok()?.len();
        if size == 0 {
            // The files in /proc claim to be empty, whatever they hold.
            return read_up_to(file, 0, 0).ok().map(|content| Fingerprint::of_content(&content));
        }
        let settled = || {
            let now = SystemTime::now();
            settled_fingerprint(&file.metadata().ok()?, now)
        };
        match settled() {
            None if size >= LARGE_FILE_BYTES => {
                std::thread::sleep(FINE_TIMESTAMP_STEP);
                settled()
            }
            fingerprint => fingerprint,
        }
    }
}

fn in_plain_words(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), input::cause(&error))
}

fn is_regular_file(path: &Path) -> bool {
    path != Path::new("-") && path.is_file()
}

/// Gives nothing for a file that has changed so lately that a further change might leave its times as they are.
fn settled_fingerprint(metadata: &Metadata, now: SystemTime) -> Option<Fingerprint> {
    let nanoseconds = |seconds: i64, fraction: i64| i128::from(seconds) * 1_000_000_000 + i128::from(fraction);
    let modified = nanoseconds(metadata.mtime(), metadata.mtime_nsec());
    let changed = nanoseconds(metadata.ctime(), metadata.ctime_nsec());
    let now = now.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_nanos() as i128;
    let step = if metadata.ctime_nsec() == 0 { COARSE_TIMESTAMP_STEP } else { FINE_TIMESTAMP_STEP };
    if now.abs_diff(changed) < step.as_nanos() || now.abs_diff(modified) < step.as_nanos() {
        return None;
    }
    Some(Fingerprint::Metadata {
        device: metadata.dev(),
        inode: metadata.ino(),
        size: metadata.len(),
        modified,
        changed,
    })
}

fn read(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    if path == Path::new("-") {
        return standard_input(|| read_up_to(io::stdin(), 0, limit));
    }
    let file = open(path)?;
    let size = file.metadata()?.len();
    read_up_to(file, size, limit)
}

/// `read` is called only the first time.
fn standard_input(read: impl FnOnce() -> io::Result<Vec<u8>>) -> io::Result<Vec<u8>> {
    if let Some(bytes) = STANDARD_INPUT.get() {
        return Ok(bytes.clone());
    } else if io::stdin().is_terminal() {
        return Err(io::Error::other("standard input is a terminal; pipe the file in"));
    }
    let bytes = read()?;
    Ok(STANDARD_INPUT.get_or_init(|| bytes).clone())
}

fn open(path: &Path) -> io::Result<File> {
    // Opened without waiting, so that a pipe with no writer reads as empty and cannot hang a reload.
    let file = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() && !metadata.file_type().is_fifo() {
        return Err(io::Error::other(if metadata.is_dir() {
            "it is a folder; name a file"
        } else {
            "it is not a regular file"
        }));
    }
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    Ok(file)
}

fn read_up_to(source: impl Read, expected: u64, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if expected <= limit {
        bytes.try_reserve_exact(expected as usize + 1)?;
        if source.take(limit + 1).read_to_end(&mut bytes)? as u64 <= limit {
            return Ok(bytes);
        }
    }
    Err(io::Error::other(input::text::too_large(limit)))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_link_that_is_turned_after_its_file_was_read_counts_as_a_change() {
        let folder = tempfile::tempdir().unwrap();
        let link = folder.path().join("current");
        // An empty file has a fingerprint as soon as it is written.
        fs::write(folder.path().join("old"), "").unwrap();
        symlink("old", &link).unwrap();
        let disk = RecordingDisk::default();
        disk.read(&link, 10).unwrap();
        assert!(disk.seen.borrow().are_unchanged());

        fs::remove_file(&link).unwrap();
        symlink("new", &link).unwrap();
        assert_eq!(disk.fingerprint(&link), Some(Fingerprint::Absent));
        assert!(!disk.take_seen().are_unchanged());
    }
}
