//! Messages as bytes: a version, and JSON that is compressed if it is long. Readers pass over fields that they do not
//! know, so the version rises only for a change that an older node must not misread.

use std::io::Read;

use serde::Serialize;
use serde::de::DeserializeOwned;

const VERSION: u8 = 1;
/// The limit on a message once it is unpacked. A revision may have half of this.
pub const MAX_BYTES: usize = 256 << 20;
/// Shorter messages are not worth compressing.
const PACKED_FROM: usize = 1024;
/// The second byte of a message says which of these its JSON is.
const PLAIN: u8 = 0;
const PACKED: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("a message is of a newer release; upgrade this node")]
    Newer,
    #[error("a message cannot be read ({}); is it another release's?", input::printable(.0))]
    Damaged(String),
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let json = serde_json::to_vec(message).unwrap_or_default();
    match (json.len() >= PACKED_FROM).then(|| zstd::bulk::compress(&json, 1)) {
        Some(Ok(packed)) => [&[VERSION, PACKED], &packed[..]].concat(),
        _ => [&[VERSION, PLAIN], &json[..]].concat(),
    }
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Unreadable> {
    let damaged = |why: &dyn std::fmt::Display| Unreadable::Damaged(why.to_string().chars().take(200).collect());
    let mut unpacked = Vec::new();
    let json = match bytes {
        [VERSION, PLAIN, json @ ..] => json,
        [VERSION, PACKED, packed @ ..] => {
            let read = zstd::Decoder::new(packed)
                .and_then(|decoder| decoder.take(MAX_BYTES as u64).read_to_end(&mut unpacked));
            read.map_err(|why| damaged(&why))?;
            &unpacked
        }
        // Versions are control characters, so that no text passes for a message.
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
