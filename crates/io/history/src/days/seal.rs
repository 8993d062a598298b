//! The format's version and two checksums, as one value in a file's footer.
//!
//! Parquet has no checksum of its footer, and a changed byte in a page can decode to other numbers. So both are checked
//! here before Parquet's decoder sees them. The footer has a checksum of its own, so that a day outside the period is
//! never read whole.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;

use anyhow::{Context, bail, ensure};

use super::format::VERSION;

pub const KEY: &str = "waypost.seal";
pub const MAGIC: &[u8; 4] = b"PAR1";
const MARK: &str = "waypost day, version ";
/// The length of a checksum, in hexadecimal digits.
const SUM_LEN: usize = 32;
/// A footer of this size is enough for a day of several thousand million rows.
const MAX_FOOTER: u64 = 128 << 20;
pub const DAMAGED: &str = "it is damaged";

/// What is written until [`close`] fills it in.
pub fn blank() -> String {
    format!("{MARK}{VERSION}, {}", "0".repeat(2 * SUM_LEN))
}

/// Fills in the checksums of a file that has been written.
pub fn close(file: &File) -> anyhow::Result<()> {
    let mut footer = Footer::read(file)?;
    let at = footer.sums_at;
    footer.bytes[at..][..SUM_LEN].copy_from_slice(&body_sum(file, footer.start)?);
    let footer_sum = footer.sum();
    footer.bytes[at + SUM_LEN..][..SUM_LEN].copy_from_slice(&footer_sum);
    Ok(file.write_all_at(&footer.bytes[at..][..2 * SUM_LEN], footer.start + at as u64)?)
}

/// How much of a file is checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Footer,
    WholeFile,
}

pub fn check(file: &File, extent: Extent) -> anyhow::Result<()> {
    let footer = Footer::read(file)?;
    let (stated_body_sum, stated_footer_sum) = footer.bytes[footer.sums_at..][..2 * SUM_LEN].split_at(SUM_LEN);
    ensure!(
        stated_footer_sum == footer.sum()
            && (extent == Extent::Footer || stated_body_sum == body_sum(file, footer.start)?),
        "{DAMAGED}, or another program has changed it: its checksum is wrong"
    );
    Ok(())
}

struct Footer {
    start: u64,
    /// The bytes from `start` to the end of the file.
    bytes: Vec<u8>,
    /// Where the two checksums are in `bytes`: that of the body, and then that of the footer.
    sums_at: usize,
}

impl Footer {
    fn read(file: &File) -> anyhow::Result<Self> {
        let len = file.metadata()?.len();
        let mut end = [0; 8];
        let cut = || format!("{DAMAGED}, or cut off: it does not end as a Parquet file does");
        file.read_exact_at(&mut end, len.checked_sub(8).with_context(cut)?)?;
        let size = u64::from(u32::from_le_bytes([end[0], end[1], end[2], end[3]])) + 8;
        ensure!(end.ends_with(MAGIC) && size <= MAX_FOOTER && size <= len, cut());
        let start = len - size;
        let mut bytes = vec![0; size as usize];
        file.read_exact_at(&mut bytes, start)?;
        // The last mark is taken, because names from the network stand earlier in the footer, among the statistics.
        let Some(mark) = bytes.windows(MARK.len()).rposition(|window| window == MARK.as_bytes()) else {
            bail!("{DAMAGED}, or is a Parquet file that Waypost did not save");
        };
        let digits = bytes[mark + MARK.len()..].iter().take_while(|byte| byte.is_ascii_digit()).take(9).count();
        let version: u32 = str::from_utf8(&bytes[mark + MARK.len()..][..digits])?.parse().ok().context(DAMAGED)?;
        stored::check_version("it", version, VERSION)?;
        let sums_at = mark + MARK.len() + digits + 2;
        ensure!(sums_at + 2 * SUM_LEN <= bytes.len(), DAMAGED);
        Ok(Self { start, bytes, sums_at })
    }

    /// The checksum of all of the footer but the place where this checksum stands.
    fn sum(&self) -> [u8; SUM_LEN] {
        let (before, rest) = self.bytes.split_at(self.sums_at + SUM_LEN);
        text(blake3::Hasher::new().update(before).update(&rest[SUM_LEN..]))
    }
}

fn body_sum(mut file: &File, len: u64) -> anyhow::Result<[u8; SUM_LEN]> {
    file.rewind()?;
    Ok(text(blake3::Hasher::new().update_reader(file.take(len))?))
}

fn text(hasher: &blake3::Hasher) -> [u8; SUM_LEN] {
    let hex = hasher.finalize().to_hex();
    std::array::from_fn(|at| hex.as_bytes()[at])
}
