//! The ID that a forwarder adds to a subscriber's queries.

use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};

/// The options of dnsmasq's `--add-mac`, `--add-mac=base64|text` and `--add-cpe-id`.
const OPTION_MAC: u16 = 65001;
const OPTION_DEVICE: u16 = 65073;
const OPTION_CPE: u16 = 65074;

/// In lower case, and a MAC address as its bytes, so that each spelling is the same ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Subscriber {
    bytes: [u8; Self::MAX_LEN],
    len: u8,
}

impl Subscriber {
    pub const MAX_LEN: usize = 63;

    pub fn of_text(text: &[u8]) -> Option<Self> {
        if let Some(mac) = mac(text) {
            return Self::of_bytes(&mac);
        }
        let mut id = Self::of_bytes(text)?;
        id.bytes.make_ascii_lowercase();
        Some(id)
    }

    pub fn of_option(code: u16, data: &[u8]) -> Option<Self> {
        let mut mac = [0; 6];
        match code {
            OPTION_MAC => Self::of_bytes(data),
            OPTION_DEVICE if data.len() == 8 && BASE64.decode_mut(data, &mut mac) == Ok(6) => Self::of_bytes(&mac),
            OPTION_DEVICE | OPTION_CPE => Self::of_text(data),
            _ => None,
        }
    }

    fn of_bytes(bytes: &[u8]) -> Option<Self> {
        let mut id = Self { bytes: [0; _], len: bytes.len() as u8 };
        id.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        (!bytes.is_empty()).then_some(id)
    }
}

fn mac(text: &[u8]) -> Option<[u8; 6]> {
    let mut mac = [0; 6];
    let mut pairs = text.split(|byte| b":-".contains(byte));
    for byte in mac.chunks_mut(1) {
        HEXLOWER_PERMISSIVE.decode_mut(pairs.next().filter(|pair| pair.len() == 2)?, byte).ok()?;
    }
    pairs.next().is_none().then_some(mac)
}
