//! The real files behind the core's [`Files`].

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use input::Files;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

pub struct Disk;

/// The disk, with a note of each file that has been read.
#[derive(Default)]
pub struct RecordingDisk {
    paths: RefCell<Vec<PathBuf>>,
}

impl RecordingDisk {
    /// The files that have been read so far, in order.
    pub fn take_paths(&self) -> Vec<PathBuf> {
        self.paths.take()
    }
}

impl Files for RecordingDisk {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        let bytes = Disk.read(path, limit)?;
        self.paths.borrow_mut().push(path.into());
        Ok(bytes)
    }

    fn read_text(&self, path: &Path, limit: u64) -> Result<Vec<u8>, String> {
        let text = Disk.read_text(path, limit)?;
        self.paths.borrow_mut().push(path.into());
        Ok(text)
    }
}

/// Standard input can be read only once, and a reload reads the configuration again.
static STANDARD_INPUT: OnceLock<Vec<u8>> = OnceLock::new();

impl Files for Disk {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        read(path, limit).map_err(|error| io::Error::new(error.kind(), input::cause(&error)))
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
