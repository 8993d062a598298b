//! RowBinary: numbers are little-endian, and text follows its length in LEB128.

use std::io::{self, BufRead, Read};

use super::error::first_line;

const MAX_TEXT_BYTES: u64 = 16 << 20;
/// The first byte of each row of a result. A server that fails after it has sent its status puts the exception's text
/// after the rows, which RowBinary cannot tell from more rows. No UTF-8 text has this byte.
const ROW_MARK: u8 = 0xff;
const MAX_EXCEPTION_BYTES: u64 = 4096;

/// A `SELECT` whose result [`Reader::each`] can read. The query may not start with `SELECT DISTINCT`.
pub fn marked(query: &str) -> String {
    query.replacen("SELECT ", &format!("SELECT toUInt8({ROW_MARK}) AS row_mark, "), 1) + " FORMAT RowBinary"
}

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
        while let Some(&first) = source.fill_buf()?.first() {
            if first != ROW_MARK {
                let mut rest = Vec::new();
                // The server may well cut the connection here, and what came until then is the reason.
                let _ = source.take(MAX_EXCEPTION_BYTES).read_to_end(&mut rest);
                anyhow::bail!("ClickHouse broke off its result: {}", first_line(&String::from_utf8_lossy(&rest)));
            }
            source.consume(1);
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

#[test]
fn an_exception_at_any_place_in_a_result_is_an_error() {
    let mut result = Vec::new();
    (0..5i64).for_each(|number| row!(&mut result; ROW_MARK, number, "name"));
    let read = |mut bytes: &[u8]| Reader::each(&mut bytes, &mut |row| row.number().and_then(|_| row.text()).map(drop));
    assert!(read(&result).is_ok());
    for place in 0..=result.len() {
        let exception = b"Code: 241. DB::Exception: Memory limit (for query) exceeded. (MEMORY_LIMIT_EXCEEDED)\n";
        assert!(read(&[&result[..place], exception].concat()).is_err(), "{place}");
    }
}
