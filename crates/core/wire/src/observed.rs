//! Reading any message that was seen on a network, compressed names and all.

use crate::name::{MAX_LABEL_LEN, MAX_LEN};
use crate::{HEADER_LEN, Header, Rtype};

/// A name has at most this many labels, and no encoder needs more than one pointer for each.
const MAX_POINTERS: usize = 127;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broken {
    /// The bytes end too soon.
    Short,
    /// A pointer loop, or a reserved label type.
    Garbled,
    /// A name that is well formed but above 255 bytes, as a search suffix added again and again makes one.
    LongName,
}

/// A message, read from front to back.
pub struct Observed<'a> {
    pub header: Header,
    /// Of questions, answers, authority records and additional records.
    pub counts: [u16; 4],
    message: &'a [u8],
    at: usize,
}

pub struct Record<'a> {
    pub owner_at: usize,
    pub rtype: Rtype,
    pub ttl: u32,
    pub data_at: usize,
    pub data: &'a [u8],
}

impl<'a> Observed<'a> {
    #[inline]
    pub fn new(message: &'a [u8]) -> Result<Self, Broken> {
        let header = Header::parse(message).ok_or(Broken::Short)?;
        let counts = [4, 6, 8, 10].map(|at| u16::from_be_bytes([message[at], message[at + 1]]));
        Ok(Self { header, counts, message, at: HEADER_LEN })
    }

    /// Appends the next question's name to `out`, in lower case, and returns its type.
    #[inline]
    pub fn question(&mut self, out: &mut Vec<u8>) -> Result<Rtype, Broken> {
        self.at = self.name_at(self.at, out)?;
        let [a, b, _, _] = self.array()?;
        Ok(Rtype(u16::from_be_bytes([a, b])))
    }

    /// Passes over the questions, and returns the answer section.
    pub fn answers(&mut self) -> Result<Vec<Record<'a>>, Broken> {
        (0..self.counts[0]).try_for_each(|_| self.question(&mut Vec::new()).map(drop))?;
        (0..self.counts[1]).map(|_| self.record(true)).collect()
    }

    /// How much of the message has been read.
    pub fn position(&self) -> usize {
        self.at
    }

    /// The next record. Its owner's pointers are followed only if it is to be `checked`.
    #[inline]
    pub fn record(&mut self, checked: bool) -> Result<Record<'a>, Broken> {
        let owner_at = self.at;
        let is_question = self.counts[0] > 0 && self.message[owner_at..].starts_with(&[0xc0, HEADER_LEN as u8]);
        self.at = if is_question { owner_at + 2 } else { self.walk(owner_at, checked, |_| {})? };
        let [a, b, _, _, ttl @ .., c, d] = self.array::<10>()?;
        let data_at = self.at;
        let data = self.message[data_at..].get(..u16::from_be_bytes([c, d]).into()).ok_or(Broken::Short)?;
        self.at += data.len();
        Ok(Record { owner_at, rtype: Rtype(u16::from_be_bytes([a, b])), ttl: u32::from_be_bytes(ttl), data_at, data })
    }

    /// Appends the name at `at` to `out`, in lower case, and returns where it ends in the message.
    #[inline]
    pub fn name_at(&self, at: usize, out: &mut Vec<u8>) -> Result<usize, Broken> {
        self.walk(at, true, |labels| push_lower_case(labels, out))
    }

    /// As [`Observed::name_at`], in the case in which it is written.
    pub(crate) fn spelling_at(&self, at: usize, out: &mut Vec<u8>) -> Result<usize, Broken> {
        self.walk(at, true, |labels| out.extend(labels))
    }

    /// The length of the name at `at`, once it is uncompressed.
    #[inline]
    pub fn name_len(&self, at: usize) -> Result<usize, Broken> {
        let mut len = 0;
        self.walk(at, true, |labels| len += labels.len()).map(|_| len)
    }

    /// Gives `run` each stretch of labels between pointers.
    #[inline]
    fn walk(&self, mut at: usize, follow: bool, mut run: impl FnMut(&[u8])) -> Result<usize, Broken> {
        let mut end = None;
        let mut len = 0;
        for _ in 0..=MAX_POINTERS {
            let start = at;
            let last = loop {
                match usize::from(*self.message.get(at).ok_or(if end.is_some() {
                    Broken::Garbled
                } else {
                    Broken::Short
                })?) {
                    label @ 1..=MAX_LABEL_LEN => at += 1 + label,
                    other => break other,
                }
            };
            len += at - start;
            match last {
                0 if len >= MAX_LEN && end.is_none() => return Err(Broken::LongName),
                _ if len >= MAX_LEN => break,
                0 => {
                    run(&self.message[start..=at]);
                    return Ok(end.unwrap_or(at + 1));
                }
                0xc0.. => {
                    let low = *self.message.get(at + 1).ok_or(Broken::Short)?;
                    if !follow {
                        return Ok(at + 2);
                    }
                    run(&self.message[start..at]);
                    end.get_or_insert(at + 2);
                    at = (last & 0x3f) << 8 | usize::from(low);
                }
                _ => break,
            }
        }
        Err(Broken::Garbled)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Broken> {
        let bytes = *self.message[self.at..].first_chunk().ok_or(Broken::Short)?;
        self.at += N;
        Ok(bytes)
    }
}

/// Eight bytes at a time, since names are too short for the compiler's own vectors.
#[inline]
fn push_lower_case(bytes: &[u8], out: &mut Vec<u8>) {
    const EACH: u64 = u64::from_ne_bytes([1; 8]);
    let lower = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        let low = word & (0x7f * EACH);
        // Eight bytes at once: the top bit of each is set if it is from `A` to `Z`. Two places lower, that is the case bit.
        let is_capital =
            (low + u64::from(0x80 - b'A') * EACH) & !(low + u64::from(0x7f - b'Z') * EACH) & !word & (0x80 * EACH);
        (word | is_capital >> 2).to_ne_bytes()
    };
    let Some(last) = bytes.last_chunk() else { return out.extend(bytes.iter().map(u8::to_ascii_lowercase)) };
    // The last eight bytes are done as one word, which may overlap the word before.
    let end = out.len() + bytes.len();
    bytes.as_chunks().0.iter().for_each(|word| out.extend_from_slice(&lower(word)));
    out.truncate(end - 8);
    out.extend_from_slice(&lower(last));
}
