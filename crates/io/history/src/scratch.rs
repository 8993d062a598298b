//! Temporary files for what does not fit in memory. They have no name, so nothing is left behind.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

use rank::Scratch;

pub fn scratch_in(folder: &Path) -> Scratch {
    let folder: Arc<Path> = folder.into();
    Arc::new(move || {
        let file = tempfile::tempfile_in(&folder).map_err(|error| blame(&folder, error))?;
        Ok(Box::new(Temporary(file, folder.clone())))
    })
}

struct Temporary(File, Arc<Path>);

fn blame(folder: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot use a temporary file in {}: {error}", folder.display()))
}

impl Read for Temporary {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(out).map_err(|error| blame(&self.1, error))
    }
}

impl Write for Temporary {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).map_err(|error| blame(&self.1, error))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Temporary {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}
