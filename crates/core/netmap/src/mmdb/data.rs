//! The encoding of a database's records and of its metadata.

use super::DatabaseError;
use crate::layouts::Value;

/// No field that is wanted lies nearly so deep, pointers included. What lies deeper is passed over.
const MAX_DEPTH: u8 = 16;
/// A city's record has about a hundred values. Through pointers, a few damaged bytes could stand for any number.
const MAX_VALUES: u32 = 100_000;

const POINTER: u8 = 1;
const TEXT: u8 = 2;
const DOUBLE: u8 = 3;
const BYTES: u8 = 4;
const UINT16: u8 = 5;
const UINT32: u8 = 6;
const MAP: u8 = 7;
const INT32: u8 = 8;
const UINT64: u8 = 9;
const UINT128: u8 = 10;
const ARRAY: u8 = 11;
const BOOLEAN: u8 = 14;
const FLOAT: u8 = 15;

pub struct DataSection(pub(super) Vec<u8>);

impl DataSection {
    /// The record at `offset`, with only those fields of its maps that are wanted, and the first item of its arrays.
    pub fn record(&self, offset: u32, is_wanted: impl Fn(&[u8]) -> bool) -> Result<Value<'_>, DatabaseError> {
        let mut decoder = Decoder { section: &self.0, at: offset as usize, values_left: MAX_VALUES, is_wanted };
        decoder.value(0).ok_or(DatabaseError::DamagedRecord)
    }
}

/// The start of a value.
enum Head<'a> {
    Pointer { target: usize },
    Map { fields: usize },
    Array { items: usize },
    Scalar { kind: u8, payload: &'a [u8] },
}

/// Each method gives nothing if the data is damaged.
struct Decoder<'a, W> {
    section: &'a [u8],
    at: usize,
    values_left: u32,
    is_wanted: W,
}

impl<'a, W: Fn(&[u8]) -> bool> Decoder<'a, W> {
    fn value(&mut self, depth: u8) -> Option<Value<'a>> {
        if depth == MAX_DEPTH {
            self.skip(1)?;
            return Some(Value::Other);
        }
        match self.head()? {
            Head::Pointer { target } => self.follow(target, |decoder| decoder.value(depth + 1)),
            Head::Map { fields } => {
                let mut wanted = Vec::new();
                for _ in 0..fields {
                    let key = self.key()?;
                    if (self.is_wanted)(key) {
                        wanted.push((key, self.value(depth + 1)?));
                    } else {
                        self.skip(1)?;
                    }
                }
                Some(Value::Map(wanted))
            }
            Head::Array { items: 0 } => Some(Value::Other),
            Head::Array { items } => {
                let first = self.value(depth + 1)?;
                self.skip(items - 1)?;
                Some(first)
            }
            Head::Scalar { kind, payload } => scalar(kind, payload),
        }
    }

    fn key(&mut self) -> Option<&'a [u8]> {
        let head = match self.head()? {
            Head::Pointer { target } => self.follow(target, Self::head)?,
            head => head,
        };
        if let Head::Scalar { kind: TEXT, payload } = head { Some(payload) } else { None }
    }

    /// Reads at `target`, and then goes on after the pointer.
    fn follow<T>(&mut self, target: usize, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let after_pointer = std::mem::replace(&mut self.at, target);
        let found = read(self);
        self.at = after_pointer;
        found
    }

    fn skip(&mut self, mut values: usize) -> Option<()> {
        while values > 0 {
            values -= 1;
            match self.head()? {
                Head::Map { fields } => values += 2 * fields,
                Head::Array { items } => values += items,
                Head::Pointer { .. } | Head::Scalar { .. } => {}
            }
        }
        Some(())
    }

    fn head(&mut self) -> Option<Head<'a>> {
        self.values_left = self.values_left.checked_sub(1)?;
        let control = self.byte()?;
        let kind = match control >> 5 {
            0 => self.byte()?.checked_add(MAP)?,
            kind => kind,
        };
        let low_bits = usize::from(control & 0x1f);
        if kind == POINTER {
            let top = low_bits & 7;
            let target = match low_bits >> 3 {
                0 => top << 8 | self.number(1)?,
                1 => (top << 16 | self.number(2)?) + 2048,
                2 => (top << 24 | self.number(3)?) + 526_336,
                _ => self.number(4)?,
            };
            return Some(Head::Pointer { target });
        }
        let size = match low_bits {
            29 => 29 + self.number(1)?,
            30 => 285 + self.number(2)?,
            31 => 65_821 + self.number(3)?,
            size => size,
        };
        Some(match kind {
            MAP => Head::Map { fields: size },
            ARRAY => Head::Array { items: size },
            // A boolean's size is its value.
            BOOLEAN => Head::Scalar { kind, payload: &[] },
            TEXT..=UINT128 | FLOAT => Head::Scalar { kind, payload: self.bytes(size)? },
            _ => return None,
        })
    }

    fn byte(&mut self) -> Option<u8> {
        self.bytes(1)?.first().copied()
    }

    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        let bytes = self.section.get(self.at..)?.get(..len)?;
        self.at += len;
        Some(bytes)
    }

    fn number(&mut self, len: usize) -> Option<usize> {
        Some(big_endian(self.bytes(len)?) as usize)
    }
}

fn scalar(kind: u8, payload: &[u8]) -> Option<Value<'_>> {
    Some(match (kind, payload.len()) {
        (TEXT, _) => Value::Text(str::from_utf8(payload).ok()?),
        (DOUBLE, _) => Value::Number(f64::from_be_bytes(payload.try_into().ok()?)),
        (FLOAT, _) => Value::Number(f32::from_be_bytes(payload.try_into().ok()?).into()),
        (UINT16, ..=2) | (UINT32, ..=4) | (UINT64, ..=8) => Value::Number(big_endian(payload) as f64),
        (INT32, ..=4) => Value::Number((big_endian(payload) as i32).into()),
        (BYTES | BOOLEAN, _) | (UINT128, ..=16) => Value::Other,
        _ => return None,
    })
}

#[inline]
fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}
