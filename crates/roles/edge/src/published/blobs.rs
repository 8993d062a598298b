//! Published files' contents, each named by its BLAKE3 hash. One gets its name only once it is whole, and verified.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use blake3::{Hash, Hasher};
use foldhash::{HashMap, HashSet};
use stored::space::Writer;

/// What no version names may belong to an upload that is yet to be resumed.
const KEEP_UNNAMED: Duration = Duration::from_secs(7 * 24 * 3600);
/// Past this many uploads at once, one must be read again to go on.
const MAX_UPLOADS: usize = 64;
const PART: &str = "part";
const FILES: Writer = Writer::of_bulk("published_files");
/// Removing files makes a new listing too, so that has to be possible after uploads have been stopped.
const LISTINGS: Writer = Writer::of_records("published_listings");

pub struct Blobs {
    folder: PathBuf,
    uploads: HashMap<Hash, Hasher>,
}

pub fn path(folder: &Path, hash: &Hash) -> PathBuf {
    folder.join(format!("files/{:02x}/{hash}", hash.as_bytes()[0]))
}

/// An error for bytes that are not what they should be. No system call fails with this kind.
fn bad_content(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// Whether the bytes are at fault, and not the disk.
pub fn is_bad_content(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}

impl Blobs {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, uploads: HashMap::default() }
    }

    pub fn size(&self, hash: &Hash) -> Option<u64> {
        fs::metadata(path(&self.folder, hash)).ok().map(|metadata| metadata.len())
    }

    /// How many bytes of an incomplete file have come. `None` if the file is complete.
    pub fn lacking(&self, hash: &Hash) -> Option<u64> {
        let part = path(&self.folder, hash).with_extension(PART);
        self.size(hash).is_none().then(|| fs::metadata(part).map_or(0, |metadata| metadata.len()))
    }

    pub fn append(&mut self, hash: &Hash, offset: u64, bytes: &[u8], is_last: bool) -> io::Result<()> {
        self.append_as(FILES, hash, offset, bytes, is_last)
    }

    fn append_as(&mut self, writer: Writer, hash: &Hash, offset: u64, bytes: &[u8], is_last: bool) -> io::Result<()> {
        let Some(held) = self.lacking(hash) else { return Ok(()) };
        let whole = path(&self.folder, hash);
        // Someone else may be sending the same file.
        let known = held.checked_sub(offset).ok_or_else(|| bad_content("the start of a file has gone missing"))?;
        let part = whole.with_extension(PART);
        writer.claim(&self.folder, bytes.len() as u64)?;
        fs::create_dir_all(whole.with_file_name(""))?;
        let mut file = File::options().create(true).read(true).append(true).open(&part)?;
        let mut hasher = match self.uploads.remove(hash).filter(|hasher| hasher.count() == held) {
            Some(hasher) => hasher,
            None => Hasher::new().update_reader(&file)?.clone(),
        };
        let new = bytes.get(known as usize..).unwrap_or_default();
        file.write_all(new)?;
        hasher.update(new);
        if !is_last {
            if self.uploads.len() < MAX_UPLOADS {
                self.uploads.insert(*hash, hasher);
            }
            return Ok(());
        }
        if hasher.finalize() != *hash {
            fs::remove_file(part)?;
            return Err(bad_content("a file does not match its hash; it may have changed while it was sent"));
        }
        file.sync_all()?;
        fs::rename(part, whole)
    }

    pub fn put(&mut self, bytes: &[u8]) -> io::Result<Hash> {
        let hash = blake3::hash(bytes);
        self.append_as(LISTINGS, &hash, 0, bytes, true).map(|()| hash)
    }

    pub fn read(&self, hash: &Hash, limit: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        File::open(path(&self.folder, hash))?.take(limit).read_to_end(&mut bytes)?;
        if blake3::hash(&bytes) == *hash { Ok(bytes) } else { Err(bad_content("it does not match its hash")) }
    }

    pub fn piece(&self, hash: &Hash, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        std::os::unix::fs::FileExt::read_exact_at(&File::open(path(&self.folder, hash))?, &mut bytes, offset)
            .map(|()| bytes)
    }

    pub fn remove(&self, hash: &Hash) {
        // A file that stays only takes space, and a later sweep tries again.
        let _ = fs::remove_file(path(&self.folder, hash));
    }

    fn folders(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(self.folder.join("files")).into_iter().flatten().flatten().map(|entry| entry.path())
    }

    /// Makes the files' names survive a power cut.
    pub fn sync(&self) {
        for folder in self.folders().chain([self.folder.join("files")]) {
            // Some file systems cannot sync a folder.
            let _ = File::open(folder).and_then(|folder| folder.sync_all());
        }
    }

    /// Removes what is old and not `named`.
    pub fn sweep(&self, named: &HashSet<Hash>) {
        for entry in self.folders().flat_map(fs::read_dir).flatten().flatten() {
            let is_named = Hash::from_hex(entry.file_name().as_encoded_bytes()).is_ok_and(|hash| named.contains(&hash));
            let age = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
            if !is_named && age().is_some_and(|age| age > KEEP_UNNAMED) {
                // The next sweep tries again.
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}
