//! Sorted runs of records on scratch storage, and their merge.
//!
//! A record is a key of bytes and `N` numbers. Records with the same key are one, with the sums of their numbers.

use std::io::{self, Cursor, Read, Seek, Write};
use std::sync::Arc;

/// So many runs of one size are merged into one, which bounds the open files and their buffers.
const FAN_IN: usize = 24;
const BUFFER: usize = 64 << 10;
/// No record takes this much. The longest has a name whose every byte is escaped, and twenty numbers.
const MAX_RECORD: usize = 2048;

pub trait Medium: Read + Write + Seek + Send {}

impl<T: Read + Write + Seek + Send> Medium for T {}

/// Gives an empty temporary file.
pub type Scratch = Arc<dyn Fn() -> io::Result<Box<dyn Medium>> + Send + Sync>;

pub struct Runs<const N: usize> {
    scratch: Scratch,
    /// [`Run::merges`] never rises along this list.
    runs: Vec<Run>,
}

struct Run {
    /// How many rounds of merging made it. Runs with the same number are of about one size.
    merges: u8,
    medium: Box<dyn Medium>,
}

/// Where a run is written.
#[derive(Clone, Copy)]
pub enum Storage {
    Memory,
    Scratch,
}

impl<const N: usize> Runs<N> {
    pub fn new(scratch: Scratch) -> Self {
        Self { scratch, runs: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn writer(&self, storage: Storage) -> io::Result<Writer<N>> {
        let medium = match storage {
            Storage::Memory => Box::new(Cursor::new(Vec::new())),
            Storage::Scratch => (self.scratch)()?,
        };
        Ok(Writer { medium, buffer: Vec::new(), key: Vec::new() })
    }

    /// The writer has been given its records in order.
    pub fn add(&mut self, writer: Writer<N>) -> io::Result<()> {
        self.runs.push(Run { merges: 0, medium: writer.finish()? });
        while let Some(start) = self.runs.len().checked_sub(FAN_IN)
            && self.runs[start].merges == self.runs[self.runs.len() - 1].merges
        {
            self.join(start, |_| true)?;
        }
        Ok(())
    }

    pub fn retain(&mut self, keep: impl Fn(&[u8]) -> bool) -> io::Result<()> {
        if self.is_empty() { Ok(()) } else { self.join(0, keep) }
    }

    /// Gives `take` each record in order, for as long as it says to go on.
    pub fn each(&mut self, take: impl FnMut(&[u8], &[u64; N]) -> io::Result<bool>) -> io::Result<()> {
        merge(&mut self.runs, take)
    }

    /// Replaces the runs from `start` on with one, which has the records whose keys pass `keep`.
    fn join(&mut self, start: usize, keep: impl Fn(&[u8]) -> bool) -> io::Result<()> {
        let mut writer = self.writer(Storage::Scratch)?;
        merge(&mut self.runs[start..], |key, values| {
            if keep(key) {
                writer.push(key, values)?;
            }
            Ok(true)
        })?;
        let merges = self.runs[start].merges + 1;
        self.runs.truncate(start);
        self.runs.push(Run { merges, medium: writer.finish()? });
        Ok(())
    }
}

pub struct Writer<const N: usize> {
    medium: Box<dyn Medium>,
    buffer: Vec<u8>,
    key: Vec<u8>,
}

impl<const N: usize> Writer<N> {
    /// A key is stored as what it adds to the start that it shares with the last.
    #[inline]
    pub fn push(&mut self, key: &[u8], values: &[u64; N]) -> io::Result<()> {
        let shared = key.iter().zip(&self.key).take_while(|(new, old)| new == old).count();
        for mut number in [shared as u64, (key.len() - shared) as u64].into_iter().chain(*values) {
            while number >= 0x80 {
                self.buffer.push(number as u8 | 0x80);
                number >>= 7;
            }
            self.buffer.push(number as u8);
        }
        self.buffer.extend_from_slice(&key[shared..]);
        self.key.truncate(shared);
        self.key.extend_from_slice(&key[shared..]);
        if self.buffer.len() >= BUFFER {
            self.medium.write_all(&self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }

    fn finish(mut self) -> io::Result<Box<dyn Medium>> {
        self.medium.write_all(&self.buffer).map(|()| self.medium)
    }
}

fn merge<const N: usize>(
    runs: &mut [Run],
    mut take: impl FnMut(&[u8], &[u64; N]) -> io::Result<bool>,
) -> io::Result<()> {
    // The readers are kept in falling order of their keys, so that the next record is the last reader's.
    let mut readers: Vec<Box<Reader<'_, N>>> = Vec::new();
    for Run { medium, .. } in runs {
        medium.rewind()?;
        let mut reader = Box::new(Reader {
            medium: &mut **medium,
            buffer: Vec::new(),
            at: 0,
            ended: false,
            key: Vec::new(),
            values: [0; N],
        });
        if reader.advance()? {
            readers.push(reader);
        }
    }
    readers.sort_by(|a, b| b.key.cmp(&a.key));
    while let Some(mut reader) = readers.pop() {
        if let Some(next) = readers.last_mut()
            && next.key == reader.key
        {
            for (sum, more) in next.values.iter_mut().zip(reader.values) {
                *sum = sum.saturating_add(more);
            }
        } else if !take(&reader.key, &reader.values)? {
            break;
        }
        if reader.advance()? {
            let is_next = readers.last().is_none_or(|next| next.key > reader.key);
            let at = if is_next { readers.len() } else { readers.partition_point(|other| other.key > reader.key) };
            readers.insert(at, reader);
        }
    }
    Ok(())
}

struct Reader<'a, const N: usize> {
    medium: &'a mut dyn Medium,
    buffer: Vec<u8>,
    at: usize,
    ended: bool,
    key: Vec<u8>,
    values: [u64; N],
}

impl<const N: usize> Reader<'_, N> {
    /// Reads the next record into `key` and `values`, and says whether there was one.
    #[inline]
    fn advance(&mut self) -> io::Result<bool> {
        if self.buffer.len() - self.at < MAX_RECORD && !self.ended {
            self.buffer.drain(..std::mem::take(&mut self.at));
            self.ended = self.medium.take(BUFFER as u64).read_to_end(&mut self.buffer)? < BUFFER;
        }
        if self.at == self.buffer.len() {
            return Ok(false);
        }
        self.decode()
            .map(|()| true)
            .ok_or_else(|| io::Error::other("a temporary file did not read back as it was written"))
    }

    #[inline]
    fn decode(&mut self) -> Option<()> {
        let mut rest = &self.buffer[self.at..];
        let mut number = || {
            let mut number = 0;
            for shift in (0..64).step_by(7) {
                let byte = *rest.split_off_first()?;
                number |= u64::from(byte & 0x7f) << shift;
                if byte < 0x80 {
                    break;
                }
            }
            Some(number)
        };
        let shared = number()? as usize;
        let added = number()? as usize;
        for value in &mut self.values {
            *value = number()?;
        }
        self.key.truncate(shared);
        self.key.extend_from_slice(rest.split_off(..added)?);
        self.at = self.buffer.len() - rest.len();
        Some(())
    }
}
