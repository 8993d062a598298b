//! The rows of a log or a list, read without holding the whole file.

use std::path::Path;

use anyhow::{anyhow, ensure};
use capture::Pieces;
use input::Place;
use input::sheet::Sheet;

const MAX_BYTES: u64 = 2 << 30;
/// A spreadsheet may save a million empty rows after the real ones, which is about half of this.
const MAX_BYTES_WITHOUT_A_ROW: usize = 16 << 20;

pub struct TableFile {
    pub place: Place,
    pieces: Option<Pieces>,
}

impl TableFile {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let place = Place::whole(path);
        let pieces = Pieces::open(path, MAX_BYTES).map_err(|why| anyhow!("{place}: {why}"))?;
        Ok(Self { place, pieces: Some(pieces) })
    }

    /// One that has nothing more to read, for a text that is in memory already.
    pub fn ended(name: &Path) -> Self {
        Self { place: Place::whole(name), pieces: None }
    }

    /// The first lines, from which a [`Sheet`] learns the layout.
    pub fn start(&mut self) -> anyhow::Result<String> {
        Ok(self.next_piece()?.unwrap_or_default())
    }

    /// Gives `take` each row with the number of its line: first those that `sheet` was made from, then the file's others.
    pub fn each_row<const N: usize>(
        mut self,
        sheet: &Sheet<'_, N>,
        mut take: impl FnMut(u32, [Option<String>; N]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        sheet.rows().try_for_each(|(line, cells)| take(line, cells))?;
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
            ensure!(
                bytes_without_a_row <= MAX_BYTES_WITHOUT_A_ROW,
                "{}: it is past the limit of {} MiB of empty lines and comments",
                self.place,
                MAX_BYTES_WITHOUT_A_ROW >> 20
            );
            lines_before += piece.bytes().filter(|byte| *byte == b'\n').count() as u32;
        }
        Ok(())
    }

    fn next_piece(&mut self) -> anyhow::Result<Option<String>> {
        let Some(pieces) = &mut self.pieces else { return Ok(None) };
        pieces.next_piece().map_err(|why| anyhow!("{}: {why}", self.place))
    }
}
