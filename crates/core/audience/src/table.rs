//! The rows of a log or a list, read a piece at a time so that the whole text need not fit in memory.

use std::path::Path;

use input::Place;
use input::sheet::Sheet;

/// The largest log or list that should be read, once it is unpacked.
pub const MAX_TABLE_BYTES: u64 = 2 << 30;
/// A spreadsheet may save a million empty rows after the real ones, which is about half of this.
const MAX_BYTES_WITHOUT_A_ROW: usize = 16 << 20;

/// Why a log or a list cannot be used. The text names the place.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    /// The text cannot be read to its end, or is not what was expected at all.
    #[error("{0}")]
    Unreadable(String),
    /// A list has mistakes for the user to mend, each on a line of its own.
    #[error("{0}")]
    InvalidList(String),
}

/// A named text that holds a table.
pub struct TableText {
    pub(crate) place: Place,
    source: Box<dyn FnMut() -> Result<Option<String>, String>>,
}

impl TableText {
    /// A text that is in memory already.
    pub fn whole(name: &Path, text: String) -> Self {
        let mut text = Some(text);
        Self::in_pieces(name, move || Ok(text.take()))
    }

    /// `next_piece` gives some whole lines each time and `None` at the end, or else says why it cannot.
    pub fn in_pieces(name: &Path, next_piece: impl FnMut() -> Result<Option<String>, String> + 'static) -> Self {
        Self { place: Place::whole(name), source: Box::new(next_piece) }
    }

    /// Takes the first lines, from which a [`Sheet`] learns the layout.
    pub(crate) fn first_piece(&mut self) -> Result<String, ReadError> {
        Ok(self.next_piece()?.unwrap_or_default())
    }

    /// Gives `take` each row with the number of its line: first those that `sheet` was made from, then all the others.
    pub(crate) fn each_row<const N: usize>(
        mut self,
        sheet: &Sheet<'_, N>,
        mut take: impl FnMut(u32, [Option<String>; N]) -> Result<(), ReadError>,
    ) -> Result<(), ReadError> {
        for (line, cells) in sheet.rows() {
            take(line, cells)?;
        }
        let mut lines_before = sheet.line_count();
        let mut bytes_without_a_row = 0;
        while let Some(piece) = self.next_piece()? {
            bytes_without_a_row += piece.len();
            if !piece.trim_ascii().is_empty() {
                for (line, cells) in sheet.rows_of(piece.lines().zip(lines_before + 1..)) {
                    take(line, cells)?;
                    bytes_without_a_row = 0;
                }
            }
            if bytes_without_a_row > MAX_BYTES_WITHOUT_A_ROW {
                return Err(ReadError::Unreadable(format!(
                    "{}: it is past the limit of {} MiB of empty lines and comments",
                    self.place,
                    MAX_BYTES_WITHOUT_A_ROW >> 20
                )));
            }
            lines_before += piece.bytes().filter(|byte| *byte == b'\n').count() as u32;
        }
        Ok(())
    }

    fn next_piece(&mut self) -> Result<Option<String>, ReadError> {
        (self.source)().map_err(|why| ReadError::Unreadable(format!("{}: {why}", self.place)))
    }
}
