//! Record data as a zone file would have it.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::{Name, Rtype, name};

/// The common types in their own form, and any other in that of RFC 3597.
pub fn data_text(rtype: Rtype, data: &[u8]) -> String {
    let hex = || data.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    own_form(rtype, data).unwrap_or_else(|| format!("\\# {} {}", data.len(), hex()))
}

fn own_form(rtype: Rtype, mut data: &[u8]) -> Option<String> {
    // Each field is a number of so many bytes, or a name where that is 0.
    let fields: &[usize] = match rtype {
        Rtype::A => return Some(Ipv4Addr::from(<[u8; 4]>::try_from(data).ok()?).to_string()),
        Rtype::AAAA => return Some(Ipv6Addr::from(<[u8; 16]>::try_from(data).ok()?).to_string()),
        Rtype::TXT => return strings(data),
        Rtype::NS | Rtype::CNAME | Rtype::DNAME | Rtype::PTR => &[0],
        Rtype::MX => &[2, 0],
        Rtype::SRV => &[2, 2, 2, 0],
        Rtype::SOA => &[0, 0, 4, 4, 4, 4, 4],
        _ => return None,
    };
    let word = |width: &usize| match width {
        0 => Some(Name::from_wire(data.split_off(..name::measure(data)?)?).to_string()),
        _ => Some(data.split_off(..*width)?.iter().fold(0, |sum, byte| sum << 8 | u32::from(*byte)).to_string()),
    };
    Some(fields.iter().map(word).collect::<Option<Vec<_>>>()?.join(" "))
}

fn strings(mut data: &[u8]) -> Option<String> {
    let mut words = Vec::new();
    while let Some(len) = data.split_off_first() {
        let escaped = data.split_off(..usize::from(*len))?.iter().map(|byte| match byte {
            b'"' | b'\\' => format!("\\{}", char::from(*byte)),
            b' '..=b'~' => char::from(*byte).into(),
            _ => format!("\\{byte:03}"),
        });
        words.push(format!("\"{}\"", escaped.collect::<String>()));
    }
    Some(words.join(" "))
}
