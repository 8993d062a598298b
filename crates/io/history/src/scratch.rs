//! Temporary files for what does not fit in memory. They have no name, so nothing is left behind.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

use rank::Scratch;

pub fn scratch_in(folder: &Path) -> Scratch {
    let folder: Arc<Path> = folder.into();
    Arc::new(move || {
        let file = tempfile::tempfile_in(&folder).map_err(|error| naming_folder(&folder, error))?;
        Ok(Box::new(Temporary { file, folder: folder.clone() }))
    })
}

/// A temporary file whose errors name its folder.
struct Temporary {
    file: File,
    folder: Arc<Path>,
}

fn naming_folder(folder: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot use a temporary file in {}: {error}", folder.display()))
}

impl Read for Temporary {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.file.read(out).map_err(|error| naming_folder(&self.folder, error))
    }
}

impl Write for Temporary {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map_err(|error| naming_folder(&self.folder, error))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Temporary {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}
