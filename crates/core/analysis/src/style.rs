//! How names, addresses, codes and times are written.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, UNIX_EPOCH};

use wire::{Name, Rcode, name};

use crate::shape::labels;
use crate::{Addr, Micros, Prefix, SECOND};

const OPCODES: [&str; 7] = ["QUERY", "IQUERY", "STATUS", "", "NOTIFY", "UPDATE", "DSO"];
/// The end of the year 9999.
const LAST_TIME: Micros = 253_402_300_799 * SECOND;

/// Writes addresses as they are, or anonymised.
#[derive(Clone, Default)]
pub struct Style {
    /// A key that is made for one run and never shown.
    key: Option<RandomState>,
}

impl Style {
    pub fn plain() -> Self {
        Self { key: None }
    }

    pub fn anonymous() -> Self {
        Self { key: Some(RandomState::new()) }
    }

    pub fn anonymous_if(is_anonymous: bool) -> Self {
        if is_anonymous { Self::anonymous() } else { Self::plain() }
    }

    /// Empty if it is not known.
    pub fn address(&self, address: Addr) -> String {
        if address == Addr::UNKNOWN { String::new() } else { self.answer(address) }
    }

    /// An address in an answer, where `::` is an address like any other.
    pub fn answer(&self, address: Addr) -> String {
        self.disguise(address).ip().to_string()
    }

    pub fn prefix(&self, prefix: Prefix) -> String {
        let is_v4 = prefix.start.v4().is_some();
        match Prefix::around(self.disguise(prefix.start), prefix.len) {
            Prefix { start, len: 128 } => start.ip().to_string(),
            Prefix { start, len } => format!("{}/{}", start.ip(), if is_v4 { len - Prefix::IPV4.len } else { len }),
        }
    }

    /// Empty if there is none. When anonymising, labels that spell part of an address become `x`.
    pub fn name(&self, wire: &[u8]) -> String {
        if wire.is_empty() {
            return String::new();
        }
        if self.key.is_none() {
            return Name::from_wire(wire).to_string();
        }
        let mut masked = Vec::new();
        let nibbles =
            name::is_within(wire, b"\x03ip6\x04arpa\0") || labels(wire).filter(|label| label.len() == 1).count() >= 8;
        for label in labels(wire) {
            // As in `192-0-2-1.dsl.example`.
            let numbers = label.split(|byte| !byte.is_ascii_digit()).filter(|run| !run.is_empty()).count();
            let telling = label.iter().all(u8::is_ascii_digit)
                || nibbles && label.len() == 1
                || label.contains(&b':')
                || numbers >= 4 && label.contains(&b'-');
            let label = if telling { b"x" } else { label };
            masked.push(label.len() as u8);
            masked.extend(label);
        }
        masked.push(0);
        Name::from_wire(&masked).to_string()
    }

    /// Flips each bit by a keyed hash of those before it, so addresses that shared a prefix still share one as long.
    fn disguise(&self, address: Addr) -> Addr {
        let Some(key) = &self.key else { return address };
        let first = if address.v4().is_some() { Prefix::IPV4.len } else { 0 };
        let flips =
            (first..128).fold(0, |flips, bit| flips << 1 | u128::from(key.hash_one(Prefix::around(address, bit)) & 1));
        Addr::from_bits(address.bits() ^ flips)
    }
}

pub fn rcode_name(rcode: u16) -> String {
    Rcode::text(rcode)
}

pub fn opcode_name(opcode: u8) -> String {
    mnemonic(&OPCODES, opcode.into(), "OPCODE")
}

fn mnemonic(known: &[&str], code: u16, kind: &str) -> String {
    known
        .get(usize::from(code))
        .filter(|name| !name.is_empty())
        .map_or_else(|| format!("{kind}{code}"), |name| (*name).into())
}

/// A mnemonic, `RCODE12` or a number.
pub fn parse_rcode(text: &str) -> Option<u16> {
    let text = text.to_ascii_uppercase().replace("NOTIMPL", "NOTIMP");
    let known = Rcode::MNEMONICS.iter().position(|name| !name.is_empty() && *name == text).map(|code| code as u16);
    known.or_else(|| text.trim_start_matches("RCODE").parse().ok().filter(|code| *code < 4096))
}

/// RFC 3339 in UTC, to the microsecond or to the second.
pub fn time_text(time: Micros, fraction: bool) -> String {
    let time = UNIX_EPOCH + Duration::from_micros(time.min(LAST_TIME));
    if fraction { humantime::format_rfc3339_micros(time) } else { humantime::format_rfc3339_seconds(time) }.to_string()
}
