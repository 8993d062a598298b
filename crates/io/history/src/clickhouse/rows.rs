//! RowBinary: numbers are little-endian, and text follows its length in LEB128.

use std::io::{self, BufRead, Read};

const MAX_TEXT_BYTES: u64 = 16 << 20;

pub trait Column {
    fn write(&self, out: &mut Vec<u8>);
}

macro_rules! numbers {
    ($($kind:ty)*) => {$(
        impl Column for $kind {
            #[inline]
            fn write(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_le_bytes());
            }
        }
    )*};
}
numbers!(u8 u16 u32 u64 i64);

impl Column for [u8] {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        let mut length = self.len();
        while length >= 0x80 {
            out.push(length as u8 | 0x80);
            length >>= 7;
        }
        out.push(length as u8);
        out.extend_from_slice(self);
    }
}

impl Column for str {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        self.as_bytes().write(out);
    }
}

/// As a `FixedString(16)`.
impl Column for u128 {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.to_be_bytes());
    }
}

/// Appends one row.
macro_rules! row {
    ($out:expr; $($column:expr),*) => {{
        use $crate::clickhouse::rows::Column;
        $($column.write($out);)*
    }};
}
pub(super) use row;

pub struct Reader<'a>(pub &'a mut dyn BufRead);

impl Reader<'_> {
    pub fn each(
        source: &mut dyn BufRead,
        take: &mut dyn FnMut(&mut Reader<'_>) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        while !source.fill_buf()?.is_empty() {
            take(&mut Reader(source))?;
        }
        Ok(())
    }

    pub fn bytes<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Every number in a result is cast to this.
    pub fn number(&mut self) -> io::Result<i64> {
        self.bytes().map(i64::from_le_bytes)
    }

    pub fn length(&mut self) -> io::Result<u64> {
        let mut length = 0;
        for shift in (0..28).step_by(7) {
            let [byte] = self.bytes()?;
            length |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 && length <= MAX_TEXT_BYTES {
                return Ok(length);
            }
        }
        Err(io::Error::other("a text in a row is too long"))
    }

    pub fn text(&mut self) -> io::Result<String> {
        let mut bytes = vec![0; self.length()? as usize];
        Read::read_exact(self.0, &mut bytes).map(|()| String::from_utf8_lossy(&bytes).into_owned())
    }
}
