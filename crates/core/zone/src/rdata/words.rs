//! The words of one record, read as numbers, names, text and bytes.

use std::net::{Ipv4Addr, Ipv6Addr};

use input::quote;

use crate::text::lexer::Word;

/// The words that are left.
pub struct Words<'a>(&'a [Word<'a>]);

#[derive(Clone, Copy)]
pub enum Encoding {
    Hex,
    Base32,
    Base64,
}

impl Encoding {
    pub fn decode(self, text: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Hex => data_encoding::HEXLOWER_PERMISSIVE.decode(text),
            Self::Base32 => data_encoding::BASE32HEX_NOPAD.decode(&text.to_ascii_uppercase()),
            Self::Base64 => data_encoding::BASE64_MIME_PERMISSIVE.decode(text),
        }
        .ok()
    }

    fn wanted(self) -> &'static str {
        match self {
            Self::Hex => "an even number of hex digits",
            Self::Base32 => "base32 with the digits 0-9 and A-V",
            Self::Base64 => "base64, with its `=` padding",
        }
    }
}

/// An unsigned type that a field holds.
pub trait Unsigned: TryFrom<u64> + Copy {
    const MOST: u32;
}

impl Unsigned for u8 {
    const MOST: u32 = Self::MAX as u32;
}

impl Unsigned for u16 {
    const MOST: u32 = Self::MAX as u32;
}

impl Unsigned for u32 {
    const MOST: u32 = Self::MAX;
}

impl<'a> Words<'a> {
    pub fn new(words: &'a [Word<'a>]) -> Self {
        Self(words)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_slice(&self) -> &'a [Word<'a>] {
        self.0
    }

    pub fn peek(&self) -> Option<&'a Word<'a>> {
        self.0.first()
    }

    pub fn next(&mut self, what: &str) -> Result<&'a Word<'a>, String> {
        self.0.split_off_first().ok_or_else(|| format!("the line ends before the {what}; add it"))
    }

    pub fn next_if(&mut self, test: impl FnOnce(&Word<'_>) -> bool) -> Option<&'a Word<'a>> {
        if test(self.0.first()?) { self.0.split_off_first() } else { None }
    }

    pub fn parsed<T>(&mut self, what: &str, wanted: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, String> {
        let word = self.next(what)?;
        str::from_utf8(word.text).ok().and_then(parse).ok_or_else(|| wrong(what, word, wanted))
    }

    pub fn number<T: Unsigned>(&mut self, what: &str) -> Result<T, String> {
        self.named(what, &[])
    }

    /// A number, or one of its mnemonics.
    pub fn named<T: Unsigned>(&mut self, what: &str, names: &[(&str, T)]) -> Result<T, String> {
        let word = self.next(what)?;
        let named = || names.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(word.text)).map(|(_, n)| *n);
        number(word.text).or_else(named).ok_or_else(|| wrong(what, word, &format!("a number from 0 to {}", T::MOST)))
    }

    pub fn ipv4(&mut self, what: &str) -> Result<[u8; 4], String> {
        self.parsed(what, "an IPv4 address such as 192.0.2.1", |text| text.parse().ok()).map(|a: Ipv4Addr| a.octets())
    }

    pub fn ipv6(&mut self, what: &str) -> Result<[u8; 16], String> {
        self.parsed(what, "an IPv6 address such as 2001:db8::1", |text| text.parse().ok()).map(|a: Ipv6Addr| a.octets())
    }

    pub fn one_encoded(&mut self, what: &str, encoding: Encoding) -> Result<Vec<u8>, String> {
        self.parsed(what, encoding.wanted(), |text| encoding.decode(text.as_bytes()))
    }

    /// Decodes all the words that are left as one.
    pub fn encoded(&mut self, what: &str, encoding: Encoding, out: &mut Vec<u8>) -> Result<(), String> {
        let first = self.next(what)?;
        let text: Vec<u8> = std::iter::once(first).chain(self).flat_map(|word| word.text).copied().collect();
        // RFC 8078 first gave the request to delete a DS with a lone zero, and zones still have it.
        let bytes = if text == b"0" { Some(vec![0]) } else { encoding.decode(&text) };
        out.extend(bytes.ok_or_else(|| wrong(what, &Word { text: &text, ..*first }, encoding.wanted()))?);
        Ok(())
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a Word<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.split_off_first()
    }
}

pub fn wrong(what: &str, word: &Word<'_>, wanted: &str) -> String {
    format!("the {what} is {}; it must be {wanted}", quote(word.text))
}

/// Decimal digits alone.
pub fn number<T: TryFrom<u64>>(text: &[u8]) -> Option<T> {
    let digit = |sum: u64, byte: &u8| sum.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into());
    text.iter().try_fold(0, digit).filter(|_| !text.is_empty())?.try_into().ok()
}

/// Seconds, or BIND's units in any case: `90`, `1h30m`, `2W`.
pub fn seconds(word: &Word<'_>) -> Result<u32, String> {
    let part = |sum: u32, part: &[u8]| {
        let (digits, unit) = match part.split_last()? {
            (unit, digits) if unit.is_ascii_alphabetic() => (digits, unit.to_ascii_lowercase()),
            _ => (part, b's'),
        };
        let (_, scale) = [(b's', 1), (b'm', 60), (b'h', 3600), (b'd', 86_400), (b'w', 604_800)]
            .into_iter()
            .find(|known| known.0 == unit)?;
        sum.checked_add(number::<u32>(digits)?.checked_mul(scale)?)
    };
    let sum = word.text.split_inclusive(u8::is_ascii_alphabetic).try_fold(0, part).filter(|_| !word.text.is_empty());
    sum.ok_or_else(|| wrong("time", word, "seconds below 2^32, or have the units s, m, h, d and w, as in `1h30m`"))
}

pub fn name(word: &Word<'_>, origin: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    if word.text == b"@" {
        out.extend_from_slice(origin);
        return Ok(());
    }
    wire::name::parse_into(word.text, origin, out).map_err(|why| format!("{} is not a name: {why}", quote(word.text)))
}

/// Appends a word with its escapes resolved.
pub fn text(word: &Word<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    let mut rest = word.text;
    while let Some(at) = rest.iter().position(|&byte| byte == b'\\') {
        out.extend_from_slice(&rest[..at]);
        rest = &rest[at + 1..];
        let byte = wire::name::unescape(&mut rest);
        out.push(byte.ok_or_else(|| format!("in {}, {}", quote(word.text), wire::name::NameError::BadEscape))?);
    }
    out.extend_from_slice(rest);
    Ok(())
}
