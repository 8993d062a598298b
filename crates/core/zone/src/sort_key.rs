//! Names in a form that compares as plain bytes, in the canonical order of RFC 4034, section 6.1.
//!
//! The labels stand from the root down, and each ends in a zero. So the key of a name starts the keys of all below it.

use std::borrow::Borrow;
use std::sync::Arc;

use arrayvec::ArrayVec;
use wire::name;

/// Within a label, the bytes 0 and 1 are written as this byte, and then themselves plus one.
const ESCAPE: u8 = 1;

/// A key on the stack, for searching without an allocation.
pub type KeyBuffer = ArrayVec<u8, { 2 * name::MAX_LEN }>;

/// The key of a lower-case name.
pub fn key_of(name: &[u8]) -> KeyBuffer {
    let labels = name::suffixes(name).filter(|suffix| suffix.len() > 1).map(|suffix| &suffix[1..=suffix[0].into()]);
    let labels: ArrayVec<&[u8], { name::MAX_LEN / 2 }> = labels.collect();
    let mut key = KeyBuffer::new();
    for label in labels.iter().rev() {
        for &byte in *label {
            if byte <= ESCAPE {
                key.push(ESCAPE);
                key.push(byte + 1);
            } else {
                key.push(byte);
            }
        }
        key.push(0);
    }
    key
}

/// A key that a map can hold. It is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SortKey(Arc<[u8]>);

impl SortKey {
    pub fn of(name: &[u8]) -> Self {
        Self(key_of(name)[..].into())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Whether this is the key of `above`'s name, or of a name below that.
    pub fn is_within(&self, above: &Self) -> bool {
        self.0.starts_with(&above.0)
    }
}

impl Borrow<[u8]> for SortKey {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

#[test]
fn keys_compare_as_their_names_do_in_canonical_order() {
    let labels: [&[u8]; 8] = [b"\0", b"\x01", b"\x02", b"a", b"a\0", b"a\x01", b"aa", b"\xff"];
    let below = |label: &[u8], above: &[u8]| [&[label.len() as u8], label, above].concat();
    let mut names = vec![name::ROOT.to_vec()];
    for top in labels.map(|label| below(label, name::ROOT)) {
        names.extend(labels.map(|label| below(label, &top)));
        names.push(top);
    }
    for one in &names {
        for other in &names {
            assert_eq!(SortKey::of(one).cmp(&SortKey::of(other)), name::order(one, other));
            assert_eq!(SortKey::of(one).is_within(&SortKey::of(other)), name::is_within(one, other));
        }
    }
}
