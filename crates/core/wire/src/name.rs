//! Domain names. A bare `&[u8]` here is a whole, valid, uncompressed name in wire form.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::net::IpAddr;

pub const MAX_LEN: usize = 255;
pub const MAX_LABEL_LEN: usize = 63;
pub const ROOT: &[u8] = &[0];

/// An absolute name in lower case. It prints without the final dot.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(Box<[u8]>);

impl Name {
    /// Reads a name as users type it, with or without the final dot.
    pub fn parse(text: &str) -> Result<Self, NameError> {
        let mut wire = Vec::new();
        parse_into(text.as_bytes(), ROOT, &mut wire)?;
        Ok(Self::from_wire(&wire))
    }

    pub fn from_wire(wire: &[u8]) -> Self {
        // No length byte is as high as `A`, so all bytes can be folded alike.
        Self(wire.to_ascii_lowercase().into())
    }

    pub fn wire(&self) -> &[u8] {
        &self.0
    }
}

impl std::borrow::Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::with_capacity(self.0.len());
        write_text(&self.0, &mut text);
        f.write_str(&String::from_utf8_lossy(&text))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NameError {
    EmptyLabel,
    LongLabel,
    LongName,
    BadEscape,
    NotInternational,
}

impl fmt::Display for NameError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::EmptyLabel => "it has an empty label; remove the stray dot",
            Self::LongLabel => "it has a label of more than 63 bytes; shorten it",
            Self::LongName => "it is longer than 255 bytes; shorten it",
            Self::BadEscape => "a backslash must be followed by one character, or by three digits up to 255",
            Self::NotInternational => "it is not a valid international name; write odd bytes as \\DDD",
        })
    }
}

impl std::error::Error for NameError {}

/// With each international label in its `xn--` form (UTS 46). The others stay as they are.
pub fn to_ascii(text: &str) -> Result<Cow<'_, str>, NameError> {
    if text.is_ascii() {
        return Ok(text.into());
    } else if text.len() > 4 * MAX_LEN {
        return Err(NameError::LongName);
    }
    let convert = |label| match label {
        ascii if str::is_ascii(ascii) => Ok(ascii.into()),
        _ => idna::domain_to_ascii_cow(label.as_bytes(), idna::AsciiDenyList::URL).or(Err(NameError::NotInternational)),
    };
    Ok(text.split('.').map(convert).collect::<Result<Vec<_>, _>>()?.join(".").into())
}

/// Appends the wire form of `text` to `out`, keeping its case. Without a final dot it is taken below `origin`.
pub fn parse_into(text: &[u8], origin: &[u8], out: &mut Vec<u8>) -> Result<(), NameError> {
    if !text.is_ascii() {
        return parse_into(
            to_ascii(str::from_utf8(text).or(Err(NameError::NotInternational))?)?.as_bytes(),
            origin,
            out,
        );
    }
    let start = out.len();
    out.push(0);
    if text == b"." {
        return Ok(());
    }
    let mut label = start;
    let mut rest = text;
    while let [byte, after @ ..] = rest {
        rest = after;
        let byte = match byte {
            b'.' if out[label] == 0 => return Err(NameError::EmptyLabel),
            b'.' => {
                label = out.len();
                out.push(0);
                continue;
            }
            b'\\' => unescape(&mut rest).ok_or(NameError::BadEscape)?,
            _ => *byte,
        };
        if usize::from(out[label]) == MAX_LABEL_LEN {
            return Err(NameError::LongLabel);
        }
        out[label] += 1;
        out.push(byte);
    }
    if text.is_empty() {
        return Err(NameError::EmptyLabel);
    }
    if out[label] > 0 {
        out.extend_from_slice(origin);
    }
    if out.len() - start > MAX_LEN { Err(NameError::LongName) } else { Ok(()) }
}

/// Appends the name as it is printed, in ASCII.
#[inline]
pub fn write_text(name: &[u8], out: &mut Vec<u8>) {
    /// The bytes that need no escape.
    const PLAIN: [bool; 256] = {
        let mut plain = [false; 256];
        let mut byte = b'!';
        while byte <= b'~' {
            plain[byte as usize] = !matches!(byte, b'.' | b'\\' | b'"' | b'(' | b')' | b';' | b'@' | b'$');
            byte += 1;
        }
        plain
    };
    if name == ROOT {
        return out.push(b'.');
    }
    for (index, suffix) in suffixes(name).take_while(|suffix| *suffix != ROOT).enumerate() {
        out.extend((index > 0).then_some(b'.'));
        let label = &suffix[1..=usize::from(suffix[0])];
        if label.iter().all(|byte| PLAIN[usize::from(*byte)]) {
            out.extend_from_slice(label);
            continue;
        }
        for byte in label {
            if PLAIN[usize::from(*byte)] {
                out.push(*byte);
            } else {
                out.extend([b'\\', b'0' + byte / 100, b'0' + byte / 10 % 10, b'0' + byte % 10]);
            }
        }
    }
}

/// Takes what follows a backslash: `DDD`, or one character (RFC 1035, section 5.1).
pub fn unescape(rest: &mut &[u8]) -> Option<u8> {
    match **rest {
        [a @ b'0'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', ..] => {
            *rest = &rest[3..];
            u8::try_from([a, b, c].iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0'))).ok()
        }
        [] | [b'0'..=b'9', ..] => None,
        [byte, ..] => {
            *rest = &rest[1..];
            Some(byte)
        }
    }
}

/// The length of the uncompressed name at the start of `bytes`, if there is a valid one.
pub fn measure(bytes: &[u8]) -> Option<usize> {
    let mut at = 0;
    while at < MAX_LEN {
        match usize::from(*bytes.get(at)?) {
            0 => return Some(at + 1),
            len @ 1..=MAX_LABEL_LEN => at += 1 + len,
            _ => return None,
        }
    }
    None
}

pub fn parent(name: &[u8]) -> Option<&[u8]> {
    match name {
        [len @ 1..=63, rest @ ..] => rest.get(usize::from(*len)..),
        _ => None,
    }
}

/// The name itself, then each name above it, up to the root.
pub fn suffixes(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(name), |name| parent(name))
}

/// The root has none.
pub fn labels(name: &[u8]) -> usize {
    suffixes(name).count() - 1
}

/// The name above that has `count` labels, or the name itself if it has no more.
pub fn last_labels(name: &[u8], count: usize) -> &[u8] {
    suffixes(name).nth(labels(name).saturating_sub(count)).unwrap_or(name)
}

/// The name that holds an address's PTR record, as text.
pub fn reverse_name(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => {
            address.octets().iter().rev().map(|octet| format!("{octet}.")).collect::<String>() + "in-addr.arpa"
        }
        IpAddr::V6(address) => {
            format!("{:032x}", address.to_bits()).chars().rev().flat_map(|digit| [digit, '.']).collect::<String>()
                + "ip6.arpa"
        }
    }
}

/// Whether `name` is `above` or lies below it. Both are in the same case.
pub fn is_within(name: &[u8], above: &[u8]) -> bool {
    suffixes(name).find(|suffix| suffix.len() <= above.len()) == Some(above)
}

/// The canonical order of RFC 4034, section 6.1, for names in lower case.
pub fn order(a: &[u8], b: &[u8]) -> Ordering {
    fn labels<'a>(name: &'a [u8], starts: &'a mut [u8; MAX_LEN / 2 + 1]) -> impl Iterator<Item = &'a [u8]> {
        let count =
            suffixes(name).zip(&mut *starts).map(|(rest, start)| *start = (name.len() - rest.len()) as u8).count();
        starts[..count].iter().rev().map(|start| usize::from(*start)).map(|at| &name[at + 1..][..name[at].into()])
    }
    if a == b { Ordering::Equal } else { labels(a, &mut [0; _]).cmp(labels(b, &mut [0; _])) }
}

/// A name in lower case, on the stack: the key by which zones are searched.
#[derive(Clone)]
pub struct FoldedName {
    bytes: [u8; MAX_LEN + 1],
    len: u8,
}

impl FoldedName {
    #[inline]
    pub fn new(name: &[u8]) -> Self {
        let mut folded = Self { bytes: [0; MAX_LEN + 1], len: name.len().min(MAX_LEN) as u8 };
        for (to, from) in folded.bytes.iter_mut().zip(name) {
            *to = from.to_ascii_lowercase();
        }
        folded
    }

    #[inline]
    pub fn wire(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}
