//! Inputs that are the same file under two names.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

const CHUNK: u64 = 64 << 10;

/// Each file that has the same bytes as an earlier one, with that one.
pub fn copies(files: &[PathBuf]) -> Vec<(&Path, &Path)> {
    let (hasher, mut alike, mut copies) = (RandomState::new(), HashMap::<_, Vec<&Path>>::new(), Vec::new());
    for path in files {
        // Whoever reads the file reports what is wrong with it.
        let Ok(start) = File::open(path).and_then(|file| Ok((file.metadata()?.len(), chunk(&file)?))) else { continue };
        let earlier = alike.entry(hasher.hash_one(&start)).or_default();
        match earlier.iter().find(|other| start.0 > 0 && are_equal(path, other).unwrap_or(false)) {
            Some(original) => copies.push((path.as_path(), *original)),
            None => earlier.push(path),
        }
    }
    copies
}

fn are_equal(one: &Path, other: &Path) -> io::Result<bool> {
    let (one, other) = (File::open(one)?, File::open(other)?);
    loop {
        let (ours, theirs) = (chunk(&one)?, chunk(&other)?);
        if ours != theirs || ours.is_empty() {
            return Ok(ours == theirs);
        }
    }
}

fn chunk(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(CHUNK).read_to_end(&mut bytes).map(|_| bytes)
}
