//! A long text, read a piece at a time, so that a fault in it is found without holding the rest.

use std::io::BufRead;
use std::path::Path;

use input::text::{self, MAX_LINE_BYTES};

use crate::stream::Stream;

const PIECE_BYTES: usize = 256 << 10;

/// Gives whole lines that end in LF, whatever the file's compression, encoding and line ends.
pub struct Pieces {
    stream: Stream,
    limit: u64,
    taken: u64,
}

impl Pieces {
    /// `-` is standard input. `limit` is the most that the text may have once it is unpacked.
    pub fn open(path: &Path, limit: u64) -> Result<Self, String> {
        Ok(Self { stream: crate::open::unpacked(path)?.transcoded(), limit, taken: 0 })
    }

    /// Returns `None` at the end of the text.
    pub fn next_piece(&mut self) -> Result<Option<String>, String> {
        let len = self.whole_lines()?;
        self.taken += len as u64;
        if self.taken > self.limit {
            return Err(text::too_large(self.limit));
        }
        let bytes = text::normalise(self.stream.available()[..len].to_vec())?;
        self.stream.consume(len);
        Ok((len > 0).then(|| text::decode(&bytes).into_owned()))
    }

    /// Reads on, and says how many of the bytes at hand are whole lines.
    fn whole_lines(&mut self) -> Result<usize, String> {
        let mut wanted = PIECE_BYTES;
        while self.stream.need(wanted) {
            let bytes = self.stream.available();
            // A carriage return at the very end may be the first half of a line's end.
            let last_end = memchr::memrchr(b'\n', bytes).or_else(|| memchr::memrchr(b'\r', &bytes[..bytes.len() - 1]));
            match last_end {
                Some(at) => return Ok(at + 1),
                None if bytes.contains(&0) => return Err(text::NOT_TEXT.into()),
                None if bytes.len() > MAX_LINE_BYTES => return Err(text::line_too_long()),
                None => wanted = bytes.len() + PIECE_BYTES,
            }
        }
        match self.stream.error() {
            Some(error) => Err(format!("it cannot be read to its end: {error}")),
            None => Ok(self.stream.available().len()),
        }
    }
}
