//! The census's files: the tables that it reads, and the log that it writes.

use std::fs::{File, TryLockError};
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use audience::log::{HEADER, format_row};
use audience::{MAX_TABLE_BYTES, Observation, TableText};
use capture::Pieces;
use stored::space::Writer;

/// How much of a file is looked at for the header of a table of flow start times.
const HEAD_BYTES: u64 = 1 << 16;
/// How much of each end of a log is looked at before it is added to. It is far more than a row.
const END_BYTES: u64 = 4096;

/// Opens a log or a list, which may be compressed. `-` is standard input. A failure shows once the text is read.
pub fn open_table(path: &Path) -> TableText {
    let mut opened = Pieces::open(path, MAX_TABLE_BYTES);
    TableText::in_pieces(path, move || opened.as_mut().map_err(|why| why.clone())?.next_piece())
}

/// A file that cannot be read is not such a table. Its fault is reported when it is then read as traffic.
pub fn is_table_of_starts(path: &Path) -> bool {
    path.is_file()
        && capture::read_start(path, HEAD_BYTES)
            .and_then(input::text::normalise)
            .is_ok_and(|head| audience::is_table_of_starts(&input::text::decode(&head)))
}

/// Adds rows to a log, and holds it locked against other runs.
pub(crate) struct LogWriter {
    file: BufWriter<File>,
    path: PathBuf,
}

impl LogWriter {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let shown = path.display();
        ensure!(path != Path::new("-"), "the log must be a file, since the run reads it too");
        let file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| format!("cannot open {shown}"))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another run is writing {shown}; give this one a log of its own"),
            locked => locked.with_context(|| format!("cannot lock {shown}"))?,
        }
        let len = file.metadata()?.len();
        let mut head = vec![0; len.min(END_BYTES) as usize];
        let mut tail = head.clone();
        file.read_exact_at(&mut head, 0)?;
        file.read_exact_at(&mut tail, len.saturating_sub(END_BYTES))?;
        ensure!(
            String::from_utf8_lossy(&head)
                .lines()
                .next()
                .is_none_or(|line| line.trim_start_matches('\u{feff}') == HEADER),
            "{shown} does not start with `{HEADER}`; name a new log, and give both to `census estimate`"
        );
        let mut writer = Self { file: BufWriter::new(file), path: path.into() };
        match tail.last() {
            None => writeln!(writer.file, "{HEADER}")?,
            Some(b'\n') => {}
            // A row that was cut off could pass for a miss, or for a shorter time. It stays, but cannot be read as either.
            Some(_) if len > HEADER.len() as u64 + 3 => writeln!(writer.file, "?")?,
            Some(_) => writeln!(writer.file)?,
        }
        writer.flush()?;
        Ok(writer)
    }

    pub fn add(&mut self, resolver: &str, name: &str, observation: Observation) -> anyhow::Result<()> {
        self.file.write_all(format_row(resolver, name, observation).as_bytes()).context("cannot write the log")
    }

    pub fn flush(&mut self) -> anyhow::Result<()> {
        Writer::of_bulk("census_log")
            .claim(&self.path, self.file.buffer().len() as u64)
            .context("cannot write the log")?;
        self.file.flush().context("cannot write the log")
    }
}
