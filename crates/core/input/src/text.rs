//! Text as editors save it: with a byte-order mark, in UTF-16, or with any line ending.

use std::io::Read;

/// More than the longest record of a zone needs.
pub const MAX_LINE_BYTES: usize = 1 << 20;
pub const NOT_TEXT: &str = "the file has NUL bytes in it, so it is not text";

pub fn too_large(limit: u64) -> String {
    format!("it is larger than the limit of {} MiB", limit >> 20)
}

pub fn line_too_long() -> String {
    format!("it has a line longer than the limit of {} MiB", MAX_LINE_BYTES >> 20)
}

/// Reads a file of lines, and [`normalise`]s it. What is no such file is refused as soon as that shows, so that it takes
/// neither the time nor the memory of `limit` bytes. `expected` is its size, or 0 if that is not known.
pub fn read(mut source: impl Read, expected: u64, limit: u64) -> Result<Vec<u8>, String> {
    if expected > limit {
        return Err(too_large(limit));
    }
    let mut bytes = Vec::new();
    let mut line_start = 0;
    loop {
        let start = bytes.len();
        let read = source.by_ref().take(MAX_LINE_BYTES as u64).read_to_end(&mut bytes);
        if read.map_err(|error| crate::cause(&error))? < MAX_LINE_BYTES && bytes.len() as u64 <= limit {
            return normalise(bytes);
        } else if bytes.len() as u64 > limit {
            return Err(too_large(limit));
        }
        let new = &bytes[start..];
        // UTF-16 has NUL bytes too, but never four in a row.
        if new.contains(&0) && new.windows(4).any(|window| window == [0; 4]) {
            return Err(NOT_TEXT.into());
        }
        let is_line_end = |byte: &u8| matches!(byte, b'\n' | b'\r');
        if start + new.iter().position(is_line_end).unwrap_or(new.len()) - line_start > MAX_LINE_BYTES {
            return Err(line_too_long());
        }
        line_start = new.iter().rposition(is_line_end).map_or(line_start, |at| start + at + 1);
        let unread = (expected as usize).saturating_sub(bytes.len());
        if start > 0 && unread > 0 {
            bytes.try_reserve_exact(unread + 1).map_err(|_| "there is not enough memory to read it")?;
        }
    }
}

/// Turns a file into ASCII-compatible bytes whose lines end in LF. Other bytes are left as they are.
pub fn normalise(bytes: Vec<u8>) -> Result<Vec<u8>, String> {
    let mut bytes = match bytes.as_slice() {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("the file is UTF-32; save it as UTF-8".into()),
        [0x1f, 0x8b, ..] => return Err("the file is compressed with gzip; unpack it first".into()),
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        [1..=127, 0, 1..=127, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0, 1..=127, 0, 1..=127, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };
    // DOS tools end a file with Ctrl-Z.
    if bytes.last() == Some(&0x1a) {
        bytes.pop();
    }
    if bytes.contains(&0) {
        return Err(NOT_TEXT.into());
    }
    if bytes.contains(&b'\r') {
        end_lines_with_lf(&mut bytes);
    }
    Ok(bytes)
}

/// Normalised text as characters. What is not UTF-8 is taken to be Windows-1252.
pub fn decode(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    /// Where it differs from Latin-1: from 0x80 on.
    const OWN: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";
    let letter = |&byte: &u8| byte.checked_sub(0x80).and_then(|at| OWN.chars().nth(at.into())).unwrap_or(byte.into());
    str::from_utf8(bytes).map_or_else(|_| bytes.iter().map(letter).collect(), Into::into)
}

/// For comparing words: in lower case, with each accent joined to its letter, which some systems save apart.
pub fn folded(text: &str) -> String {
    icu_normalizer::ComposingNormalizerBorrowed::new_nfc().normalize(text).to_lowercase()
}

/// One line of CSV, with the spaces around each cell taken off.
pub fn cells(line: &str, separator: u8) -> Vec<String> {
    let tidy = |cell: &str| cell.trim().trim_matches('"').into();
    // Making a reader takes far longer than reading a line.
    if !line.contains('"') {
        return line.split(char::from(separator)).map(tidy).collect();
    }
    let mut reader = csv::ReaderBuilder::new().delimiter(separator).has_headers(false).from_reader(line.as_bytes());
    reader.records().next().and_then(Result::ok).unwrap_or_default().iter().map(tidy).collect()
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, String> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if odd.is_empty() => Ok(text.into_bytes()),
        _ => Err("the file starts as UTF-16 but is damaged; save it as UTF-8".into()),
    }
}

/// Carriage returns before a line feed go; any other ends a line itself.
fn end_lines_with_lf(bytes: &mut Vec<u8>) {
    let mut kept = 0;
    let mut returns = 0;
    for at in 0..=bytes.len() {
        match bytes.get(at).copied() {
            Some(b'\r') => returns += 1,
            byte => {
                if byte != Some(b'\n') {
                    bytes[kept..kept + returns].fill(b'\n');
                    kept += returns;
                }
                returns = 0;
                if let Some(byte) = byte {
                    bytes[kept] = byte;
                    kept += 1;
                }
            }
        }
    }
    bytes.truncate(kept);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_encodings_and_line_endings_give_the_same_text() {
        let wide = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
        for saved in [
            "\u{feff}ab\n\né\n".into(),
            "ab\r\r\u{e9}\r".into(),
            "ab\r\r\n\r\né\r\n\x1a".into(),
            wide("\u{feff}ab\r\n\r\né\r\n", u16::to_le_bytes),
            wide("ab\n\né\n", u16::to_be_bytes),
        ] {
            assert_eq!(normalise(saved).unwrap(), "ab\n\né\n".as_bytes());
        }
    }

    #[test]
    fn what_is_not_utf_8_is_windows_1252() {
        assert_eq!(decode(b"\x80 \x8akoda \x9f \xe9"), "€ Škoda Ÿ é");
    }

    #[test]
    fn a_binary_file_is_named_as_such() {
        assert!(normalise(vec![0, 0, 0, 2, 0, 0, 0, 1]).unwrap_err().contains("not text"));
    }
}
