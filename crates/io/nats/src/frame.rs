//! Messages as bytes: a version, and JSON that is compressed if it is long. Readers pass over fields that they do not
//! know, so the version rises only for a change that an older node must not misread.

use std::io::Read;

use serde::Serialize;
use serde::de::DeserializeOwned;

const VERSION: u8 = 1;
/// A revision may have half of this.
pub const MAX_BYTES: usize = 256 << 20;
const PACKED_FROM: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Newer,
    Damaged(String),
}

impl std::fmt::Display for Unreadable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Newer => f.write_str("a message is of a newer release; upgrade this node"),
            Self::Damaged(why) => {
                write!(f, "a message cannot be read ({}); is it another release's?", input::printable(why))
            }
        }
    }
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let json = serde_json::to_vec(message).unwrap_or_default();
    match (json.len() >= PACKED_FROM).then(|| zstd::bulk::compress(&json, 1)) {
        Some(Ok(packed)) => [&[VERSION, 1], &packed[..]].concat(),
        _ => [&[VERSION, 0], &json[..]].concat(),
    }
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Unreadable> {
    let damaged = |why: &dyn std::fmt::Display| Unreadable::Damaged(why.to_string().chars().take(200).collect());
    let mut unpacked = Vec::new();
    let json = match bytes {
        [VERSION, 0, json @ ..] => json,
        [VERSION, 1, packed @ ..] => {
            let read = zstd::Decoder::new(packed).and_then(|it| it.take(MAX_BYTES as u64).read_to_end(&mut unpacked));
            read.map_err(|why| damaged(&why))?;
            &unpacked
        }
        [2..32, ..] => return Err(Unreadable::Newer),
        _ => return Err(damaged(&"it is not Waypost's")),
    };
    serde_json::from_slice(json).map_err(|why| damaged(&why))
}

#[test]
fn a_message_comes_back_whole_and_a_newer_or_cut_one_is_told_apart() {
    for length in [0, 5000] {
        let text = "é".repeat(length);
        let mut rng = fastrand::Rng::with_seed(1);
        let mut bytes = encode(&text);
        assert_eq!(decode(&bytes), Ok(text));
        assert!(matches!(decode::<String>(&bytes[..rng.usize(..bytes.len())]), Err(Unreadable::Damaged(_))));
        bytes[0] += 1;
        assert_eq!(decode::<String>(&bytes), Err(Unreadable::Newer));
    }
}
