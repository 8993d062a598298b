//! Finds the inputs that paths name.

use std::collections::HashSet;
use std::fs;
use std::io::{self, IsTerminal};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::Notes;
use crate::open::Input;

const MAX_FILES: usize = 1_000_000;
const MAX_DEPTH: usize = 16;

/// The regular files among the inputs.
pub fn files(paths: &[PathBuf]) -> Result<Vec<PathBuf>, String> {
    let paths: Vec<PathBuf> = paths.iter().filter(|path| socket(path).is_none()).cloned().collect();
    let inputs = find(&paths, &mut Notes::default())?;
    Ok(inputs.into_iter().filter(|input| input.size.is_some()).map(|input| input.path).collect())
}

/// Where to listen for dnstap, if that is what the input says.
pub fn socket(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("unix:")
}

/// The files that `paths` name, with folders opened. A file that is named twice is read once.
pub fn find(paths: &[PathBuf], notes: &mut Notes) -> Result<Vec<Input>, String> {
    let mut inputs = Vec::new();
    let mut seen = HashSet::new();
    let mut has_stdin = false;
    let mut pending: Vec<(PathBuf, usize)> = paths.iter().rev().map(|path| (path.clone(), 0)).collect();
    while let Some((path, depth)) = pending.pop() {
        notes.input = path.display().to_string();
        if path == Path::new("-") {
            if io::stdin().is_terminal() {
                return Err("standard input is a terminal; pipe a capture or log in".into());
            }
            if !has_stdin {
                inputs.push(Input { path, size: None, is_from_folder: false });
            }
            has_stdin = true;
            continue;
        }
        let cannot_read = |error: io::Error| format!("cannot read {}: {error}", path.display());
        let metadata = match fs::metadata(&path) {
            Err(error) if depth > 0 => {
                notes.warn(None, || format!("passed over: {error}"));
                continue;
            }
            result => result.map_err(cannot_read)?,
        };
        if !seen.insert((metadata.dev(), metadata.ino())) {
            notes.warn(None, || "it is named twice, and is read once".into());
        } else if inputs.len() >= MAX_FILES || depth > MAX_DEPTH {
            return Err(format!(
                "{} is past the limit of {MAX_FILES} files and {MAX_DEPTH} levels of folders",
                path.display()
            ));
        } else if metadata.is_dir() {
            let mut entries: Vec<PathBuf> = fs::read_dir(&path)
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
                .map_err(cannot_read)?;
            entries.retain(|entry| entry.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b".")));
            entries.sort();
            pending.extend(entries.into_iter().rev().map(|entry| (entry, depth + 1)));
        } else if metadata.is_file() || depth == 0 && metadata.file_type().is_fifo() {
            inputs.push(Input { size: metadata.is_file().then_some(metadata.len()), path, is_from_folder: depth > 0 });
        } else if depth == 0 {
            return Err(format!("{} is not a file; to listen for dnstap, write unix:PATH", path.display()));
        }
    }
    Ok(inputs)
}
