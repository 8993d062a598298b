//! A file to which entries are appended, and which a crash at any moment leaves readable up to its last whole entry.
//!
//! ```text
//! file:   magic  version (4)  entry...
//! entry:  length (4)  CRC-32 of the length (4)  CRC-32 of the content (4)  content
//! ```
//!
//! Numbers are big-endian. No descriptor is held between writes, since a node may have a journal for each of many zones.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::{cannot_write, check_version};

const HEAD_LEN: usize = 12;
const BUFFER_BYTES: usize = 256 << 10;

/// What a journal's file starts with.
#[derive(Clone, Copy)]
pub struct Format {
    pub magic: &'static [u8],
    pub version: u32,
}

/// When an entry has to be on the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// It survives a power cut once the append has returned, and so do all before it.
    Now,
    /// It survives the end of the process, but perhaps not a power cut.
    Eventually,
}

fn head_of(content: &[u8]) -> io::Result<[u8; HEAD_LEN]> {
    let len = u32::try_from(content.len()).map_err(|_| io::ErrorKind::FileTooLarge)?.to_be_bytes();
    let fields = [len, crc32fast::hash(&len).to_be_bytes(), crc32fast::hash(content).to_be_bytes()];
    Ok(std::array::from_fn(|at| fields[at / 4][at % 4]))
}

/// The length that an entry's head gives, if the head is sound.
fn length_in(head: &[u8; HEAD_LEN]) -> Option<usize> {
    let len = *head.first_chunk::<4>()?;
    (head[4..8] == crc32fast::hash(&len).to_be_bytes()).then_some(u32::from_be_bytes(len) as usize)
}

fn is_content_of(head: &[u8; HEAD_LEN], content: &[u8]) -> bool {
    head[8..] == crc32fast::hash(content).to_be_bytes()
}

/// The writing end. Only one value for a file may be written through at a time.
#[derive(Clone)]
pub struct Journal {
    path: PathBuf,
    /// Where the last whole entry ends.
    len: u64,
    /// The file may have bytes after that.
    has_remnant: bool,
}

impl Journal {
    pub fn bytes(&self) -> u64 {
        self.len
    }

    /// If this fails, the entry is not in the journal, and a later append may still succeed.
    pub fn append(&mut self, content: &[u8], durability: Durability) -> Result<(), String> {
        self.try_append(content, durability).map_err(|error| cannot_write(&self.path, &error))
    }

    fn try_append(&mut self, content: &[u8], durability: Durability) -> io::Result<()> {
        let entry = [&head_of(content)?, content].concat();
        let file = File::options().write(true).open(&self.path)?;
        if self.has_remnant {
            file.set_len(self.len)?;
        }
        let written = file.write_all_at(&entry, self.len);
        let written = written.and_then(|()| if durability == Durability::Now { file.sync_data() } else { Ok(()) });
        self.has_remnant = written.is_err() && file.set_len(self.len).is_err();
        written?;
        self.len += entry.len() as u64;
        Ok(())
    }
}

/// A journal that is written from its start under another name, to take the place of any that is at its path.
pub struct Rewrite {
    path: PathBuf,
    file: BufWriter<File>,
    len: u64,
    temporary: Temporary,
}

/// Removes a file that has not been renamed, so that a rewrite that fails leaves the disk no fuller.
struct Temporary(Option<PathBuf>);

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            // If the file stays, the next rewrite replaces it.
            let _ = fs::remove_file(path);
        }
    }
}

impl Rewrite {
    /// Only the owner may read the file.
    pub fn begin(path: &Path, format: Format) -> Result<Self, String> {
        let temporary = path.with_added_extension("new");
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&temporary);
        let file = BufWriter::with_capacity(BUFFER_BYTES, file.map_err(|error| cannot_write(path, &error))?);
        let mut rewrite = Self { path: path.into(), file, len: 0, temporary: Temporary(Some(temporary)) };
        rewrite.write(&[format.magic, &format.version.to_be_bytes()].concat())?;
        Ok(rewrite)
    }

    pub fn bytes(&self) -> u64 {
        self.len
    }

    pub fn add(&mut self, content: &[u8]) -> Result<(), String> {
        self.write(&head_of(content).map_err(|error| cannot_write(&self.path, &error))?)?;
        self.write(content)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), String> {
        self.len += bytes.len() as u64;
        self.file.write_all(bytes).map_err(|error| cannot_write(&self.path, &error))
    }

    /// Adds the entries that `journal` has got since it had so many bytes.
    pub fn add_entries_since(&mut self, journal: &Journal, earlier_bytes: u64) -> Result<(), String> {
        let wanted = journal.len.saturating_sub(earlier_bytes);
        let mut copy = || {
            let mut old = File::open(&journal.path)?;
            old.seek(SeekFrom::Start(earlier_bytes))?;
            let copied = io::copy(&mut old.take(wanted), &mut self.file)?;
            if copied == wanted { Ok(()) } else { Err(io::Error::from(io::ErrorKind::UnexpectedEof)) }
        };
        copy().map_err(|error| cannot_write(&self.path, &error))?;
        self.len += wanted;
        Ok(())
    }

    /// Puts what has been added on the disk, so that [`Self::commit`] has little left to do.
    pub fn sync(&mut self) -> Result<(), String> {
        self.file
            .flush()
            .and_then(|()| self.file.get_ref().sync_all())
            .map_err(|error| cannot_write(&self.path, &error))
    }

    /// Returns once the new journal would survive a power cut.
    pub fn commit(mut self) -> Result<Journal, String> {
        self.sync()?;
        if let Some(temporary) = &self.temporary.0 {
            fs::rename(temporary, &self.path).map_err(|error| cannot_write(&self.path, &error))?;
        }
        self.temporary.0 = None;
        // The change stands from here on, and some file systems cannot sync a folder.
        let _ = File::open(self.path.with_file_name(".")).and_then(|folder| folder.sync_all());
        Ok(Journal { path: self.path, len: self.len, has_remnant: false })
    }
}

pub struct JournalReader {
    path: PathBuf,
    file: BufReader<File>,
    file_len: u64,
    /// Absent if the file does not start as one of this format does.
    version: Option<u32>,
    /// Where the last entry that was read ends.
    position: u64,
    content: Vec<u8>,
}

impl JournalReader {
    /// Opens a journal, if it is there. A later version than the format's is refused.
    pub fn open(path: &Path, format: Format) -> anyhow::Result<Option<Self>> {
        let cannot_read = || format!("cannot read {}", path.display());
        let file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened.with_context(cannot_read)?,
        };
        let file_len = file.metadata().with_context(cannot_read)?.len();
        let mut file = BufReader::with_capacity(BUFFER_BYTES.min(file_len as usize), file);
        let mut start = Vec::new();
        file.by_ref().take(format.magic.len() as u64 + 4).read_to_end(&mut start).with_context(cannot_read)?;
        let version =
            start.strip_prefix(format.magic).and_then(<[u8]>::first_chunk).map(|four| u32::from_be_bytes(*four));
        if let Some(version) = version {
            check_version(path.display(), version, format.version)?;
        }
        let position = if version.is_some() { start.len() as u64 } else { 0 };
        Ok(Some(Self { path: path.into(), file, file_len, version, position, content: Vec::new() }))
    }

    /// Absent if the file does not start as one of this format does. It then gives no entries.
    pub fn version(&self) -> Option<u32> {
        self.version
    }

    pub fn file_bytes(&self) -> u64 {
        self.file_len
    }

    /// Where the last entry that was read ends.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The next entry, unless the whole ones have ended. It must not be called again after that.
    pub fn next_entry(&mut self) -> anyhow::Result<Option<&[u8]>> {
        let is_whole = self.read_entry().with_context(|| format!("cannot read {}", self.path.display()))?;
        Ok(is_whole.then_some(&self.content[..]))
    }

    fn read_entry(&mut self) -> io::Result<bool> {
        let Some(room) = (self.file_len - self.position).checked_sub(HEAD_LEN as u64) else { return Ok(false) };
        let mut head = [0; HEAD_LEN];
        self.file.read_exact(&mut head)?;
        let Some(len) = length_in(&head).filter(|len| self.version.is_some() && *len as u64 <= room) else {
            return Ok(false);
        };
        self.content.resize(len, 0);
        self.file.read_exact(&mut self.content)?;
        if !is_content_of(&head, &self.content) {
            return Ok(false);
        }
        self.position += (HEAD_LEN + len) as u64;
        Ok(true)
    }

    /// Once the whole entries have ended: whether another lies further on. A crash tears only a journal's end, so that is
    /// a sign of damage.
    pub fn has_entries_beyond(&mut self) -> anyhow::Result<bool> {
        // What a running writer has appended since the file was opened is no sign of damage.
        let unread_bytes = self.file_len - self.position;
        let mut rest = Vec::new();
        let read = self
            .file
            .seek(SeekFrom::Start(self.position))
            .and_then(|_| self.file.by_ref().take(unread_bytes).read_to_end(&mut rest));
        read.with_context(|| format!("cannot read {}", self.path.display()))?;
        let starts_whole_entry = |bytes: &[u8]| {
            let Some((head, after)) = bytes.split_first_chunk() else { return false };
            length_in(head).and_then(|len| after.get(..len)).is_some_and(|content| is_content_of(head, content))
        };
        Ok((1..rest.len()).any(|at| starts_whole_entry(&rest[at..])))
    }

    /// Goes on after the last entry that was read. Whatever follows that is cut off at the first append.
    pub fn into_journal(self) -> Journal {
        Journal { has_remnant: self.position < self.file_len, path: self.path, len: self.position }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT: Format = Format { magic: b"test\n", version: 1 };
    const ENTRIES: [&[u8]; 3] = [b"first", b"", b"the third"];

    fn written(path: &Path) -> Vec<u64> {
        let mut journal = Rewrite::begin(path, FORMAT).unwrap().commit().unwrap();
        let append = |entry| journal.append(entry, Durability::Eventually).map(|()| journal.bytes()).unwrap();
        ENTRIES.map(append).into()
    }

    fn read(path: &Path) -> (Vec<Vec<u8>>, JournalReader) {
        let mut reader = JournalReader::open(path, FORMAT).unwrap().unwrap();
        let entries = std::iter::from_fn(|| reader.next_entry().unwrap().map(Vec::from)).collect();
        (entries, reader)
    }

    #[test]
    fn a_journal_that_is_torn_at_any_byte_ends_at_its_last_whole_entry_and_can_go_on() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("journal");
        let ends = written(&path);
        let whole = fs::read(&path).unwrap();
        for cut in 9..=whole.len() {
            for filling in [&[][..], &[0xee; 40]] {
                fs::write(&path, [&whole[..cut], filling].concat()).unwrap();
                let (entries, mut reader) = read(&path);
                let kept = ends.iter().filter(|end| **end <= cut as u64).count();
                assert!(entries == ENTRIES[..kept] && !reader.has_entries_beyond().unwrap(), "cut at {cut}");
                reader.into_journal().append(b"more", Durability::Eventually).unwrap();
                assert_eq!(read(&path).0, [&ENTRIES[..kept], &[b"more"]].concat());
            }
        }
    }

    #[test]
    fn entries_that_are_appended_during_a_reading_are_not_taken_for_damage() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("journal");
        written(&path);
        let (_, mut reader) = read(&path);
        let mut journal = read(&path).1.into_journal();
        ENTRIES.iter().for_each(|entry| journal.append(entry, Durability::Eventually).unwrap());
        assert!(!reader.has_entries_beyond().unwrap());
    }

    #[test]
    fn damage_before_the_last_entry_is_told_from_a_tear_and_a_newer_version_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("journal");
        let ends = written(&path);
        let whole = fs::read(&path).unwrap();
        for at in (0..5).chain(9..ends[1] as usize) {
            let mut damaged = whole.clone();
            damaged[at] ^= 4;
            fs::write(&path, damaged).unwrap();
            let (entries, mut reader) = read(&path);
            assert!(entries.len() < 2 && reader.has_entries_beyond().unwrap(), "byte {at}");
        }
        Rewrite::begin(&path, Format { version: 2, ..FORMAT }).unwrap().commit().unwrap();
        assert!(JournalReader::open(&path, FORMAT).is_err_and(|error| error.is::<crate::Newer>()));
    }
}
