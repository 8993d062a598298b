//! Tables that are parsed only if someone asks for their keys.
//!
//! A reader that has seen a table's digest before can use what it made of the table then, and spare the parsing.

use std::fmt;
use std::hash::{Hash, Hasher};

use crate::{Problems, Table};

/// A table as it is written.
pub trait UnreadTable: Send + Sync {
    /// Tables with equal digests have the same name, keys and values. They may stand in different places.
    fn digest(&self) -> Digest;

    /// Gives nothing, and reports why, if the text is not a table in TOML.
    fn read(&self, problems: &mut Problems) -> Option<Table>;
}

impl fmt::Debug for dyn UnreadTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("UnreadTable").field(&self.digest()).finish()
    }
}

/// The first half of a BLAKE3 hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest(pub [u8; Self::LEN]);

impl Digest {
    pub const LEN: usize = 16;

    pub fn of(bytes: &[u8]) -> Self {
        Self::of_hash(&blake3::hash(bytes))
    }

    /// The digest of a list, which differs from that of any other list, and from that of any text.
    pub fn of_parts<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut hasher = blake3::Hasher::new();
        for part in parts {
            hasher.update(&(part.len() as u64).to_be_bytes());
            hasher.update(part);
        }
        Self::of_hash(&hasher.finalize())
    }

    fn of_hash(hash: &blake3::Hash) -> Self {
        Self(std::array::from_fn(|at| hash.as_bytes()[at]))
    }
}

impl Hash for Digest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(u128::from_le_bytes(self.0) as u64);
    }
}
