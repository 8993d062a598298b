//! A buffer over a file or pipe, with any compression taken off.

use std::io::{self, BufRead, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::{Meter, Notes};

/// One read is small enough to stay in a core's cache between the read and the decoding.
const CHUNK: usize = 128 << 10;
/// This much memory is enough to unpack what `xz -9` makes.
const MAX_XZ_KIB: u32 = 128 << 10;
const MAX_LAYERS: usize = 3;

/// A read error ends the stream, so that a damaged file still gives what comes before the damage.
pub struct Stream {
    source: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    ended: bool,
    broken: Option<io::Error>,
}

struct Metered<R> {
    source: R,
    meter: Arc<Meter>,
}

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(out)?;
        self.meter.read.fetch_add(len as u64, Relaxed);
        Ok(len)
    }
}

impl Stream {
    pub fn new(source: impl Read + Send + 'static) -> Self {
        Self { source: Box::new(source), buffer: vec![0; CHUNK], start: 0, end: 0, ended: false, broken: None }
    }

    pub fn unpacked(source: impl Read + Send + 'static, meter: Arc<Meter>) -> io::Result<Self> {
        let mut stream = Self::new(Metered { source, meter });
        for _ in 0..MAX_LAYERS {
            stream.need(6);
            stream = match stream.available() {
                [0x1f, 0x8b, ..] => Self::new(flate2::bufread::MultiGzDecoder::new(stream)),
                [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                    Self::new(lzma_rust2::XzReader::new_mem_limit(stream, true, MAX_XZ_KIB))
                }
                // The second is a skippable frame, with which pzstd starts.
                [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                    Self::new(zstd::Decoder::with_buffer(stream)?)
                }
                _ => break,
            };
        }
        Ok(stream)
    }

    /// Converts the stream to UTF-8, if it starts like text in UTF-16.
    pub fn transcoded(self) -> Self {
        let encoding = match self.available() {
            [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0, 1..=127, 0, ..] => encoding_rs::UTF_16LE,
            [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, 0, 1..=127, ..] => encoding_rs::UTF_16BE,
            _ => return self,
        };
        let mut stream = Self::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(self));
        stream.need(8);
        stream
    }

    #[inline]
    pub fn available(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Reads once, and says whether that gave anything. Callers bound how much they leave unconsumed.
    pub fn more(&mut self) -> bool {
        self.buffer.copy_within(self.start..self.end, 0);
        self.end -= self.start;
        self.start = 0;
        if self.end == self.buffer.len() {
            self.buffer.resize(2 * self.end, 0);
        }
        while !self.ended {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.ended = true,
                Ok(len) => {
                    self.end += len;
                    return true;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    self.ended = true;
                    self.broken = Some(error);
                }
            }
        }
        false
    }

    /// Reads until `len` bytes are available, and says whether they are.
    pub fn need(&mut self, len: usize) -> bool {
        while self.available().len() < len && self.more() {}
        self.available().len() >= len
    }

    pub fn error(&self) -> Option<&io::Error> {
        self.broken.as_ref()
    }

    /// Warns if the stream has ended anywhere but between two of its `unit`s.
    pub fn warn_if_cut(&self, unit: &str, notes: &mut Notes) {
        let cause = match &self.broken {
            Some(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                format!("cannot be read to its end ({error})")
            }
            None if self.available().is_empty() => return,
            _ => format!("is cut off in the middle of a {unit}"),
        };
        notes.warn(None, || format!("the file {cause}; the results are for what comes before"));
    }
}

impl Read for Stream {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}

impl BufRead for Stream {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if !self.need(1)
            && let Some(error) = &self.broken
        {
            return Err(io::Error::new(error.kind(), error.to_string()));
        }
        Ok(self.available())
    }

    #[inline]
    fn consume(&mut self, len: usize) {
        self.start += len;
    }
}
