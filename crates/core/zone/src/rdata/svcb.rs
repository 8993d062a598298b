//! The parameters of SVCB and HTTPS (RFC 9460).

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use input::{did_you_mean, quote};

use super::words::{Encoding, Words, number, text};
use crate::text::lexer::Word;

/// Each key at its number, with what its value must be.
const KEYS: [(&str, &str); 10] = [
    ("mandatory", "other keys, each once, joined by commas"),
    ("alpn", "protocols joined by commas, such as h2,h3"),
    ("no-default-alpn", "left out"),
    ("port", "a number from 0 to 65535"),
    ("ipv4hint", "IPv4 addresses joined by commas"),
    ("ech", "base64"),
    ("ipv6hint", "IPv6 addresses joined by commas"),
    ("dohpath", "a path such as /dns-query{?dns}"),
    ("ohttp", "left out"),
    ("tls-supported-groups", "numbers joined by commas"),
];
const MANDATORY: u16 = 0;
const ALPN: u16 = 1;
const NO_DEFAULT_ALPN: u16 = 2;

pub fn parse(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    let mut parameters = BTreeMap::new();
    while let Some(word) = words.next_if(|_| true) {
        let mut halves = word.text.splitn(2, |&byte| byte == b'=');
        let name = halves.next().unwrap_or_default();
        let bare = halves.next();
        let quoted = words.next_if(|next| next.quoted && next.attached && bare == Some(b""));
        let mut value = Vec::new();
        text(quoted.unwrap_or(&Word { text: bare.unwrap_or_default(), ..*word }), &mut value)?;

        let key = key(name).ok_or_else(|| {
            let hint = did_you_mean(&String::from_utf8_lossy(name), KEYS.map(|(name, _)| name));
            format!(
                "{} is not a parameter; {}",
                quote(name),
                hint.as_deref().unwrap_or("one without a name is written `key123`")
            )
        })?;
        // Under a `key123` name the value is in wire form already.
        if !name.starts_with(b"key") {
            let wanted = KEYS[usize::from(key)].1;
            value = encode(key, &value)
                .ok_or_else(|| format!("{} is {}; it must be {wanted}", quote(name), quote(&value)))?;
        }
        if parameters.insert(key, value).is_some() {
            return Err(format!("{} is given twice; keep one", quote(name)));
        }
    }
    let needed = parameters.get(&MANDATORY).map_or(&[][..], |keys| keys.as_chunks().0);
    if needed.iter().any(|key| !parameters.contains_key(&u16::from_be_bytes(*key))) {
        return Err("`mandatory` names a parameter that is not given; add it".into());
    }
    if parameters.contains_key(&NO_DEFAULT_ALPN) && !parameters.contains_key(&ALPN) {
        return Err("`no-default-alpn` leaves no protocol; add `alpn`".into());
    }
    for (key, value) in parameters {
        out.extend([key, value.len() as u16].map(u16::to_be_bytes).as_flattened());
        out.extend(value);
    }
    Ok(())
}

fn key(name: &[u8]) -> Option<u16> {
    match name.strip_prefix(b"key") {
        Some(digits) => number(digits),
        None => KEYS.iter().position(|(known, _)| known.as_bytes() == name).map(|at| at as u16),
    }
}

fn encode(key_number: u16, value: &[u8]) -> Option<Vec<u8>> {
    let each =
        |item: fn(&[u8]) -> Option<Vec<u8>>| items(value)?.iter().map(|text| item(text)).collect::<Option<Vec<_>>>();
    let parts = match KEYS[usize::from(key_number)].0 {
        "mandatory" => {
            let mut keys = each(|name| Some(key(name).filter(|key| *key != MANDATORY)?.to_be_bytes().into()))?;
            keys.sort();
            keys.windows(2).all(|pair| pair[0] != pair[1]).then_some(keys)?
        }
        "alpn" => each(|id| Some([&[u8::try_from(id.len()).ok()?], id].concat()))?,
        "port" => vec![number::<u16>(value)?.to_be_bytes().into()],
        "ipv4hint" => each(|text| Some(str::from_utf8(text).ok()?.parse::<Ipv4Addr>().ok()?.octets().into()))?,
        "ipv6hint" => each(|text| Some(str::from_utf8(text).ok()?.parse::<Ipv6Addr>().ok()?.octets().into()))?,
        "tls-supported-groups" => each(|text| Some(number::<u16>(text)?.to_be_bytes().into()))?,
        "ech" => vec![Encoding::Base64.decode(value)?],
        "dohpath" => vec![value.into()],
        _ => value.is_empty().then(Vec::new)?,
    };
    Some(parts.concat())
}

/// Splits at commas. This is a second level of escaping, below the zone file's (RFC 9460, appendix A.1).
fn items(value: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut items = vec![Vec::new()];
    let mut bytes = value.iter();
    while let Some(&byte) = bytes.next() {
        match byte {
            b',' => items.push(Vec::new()),
            b'\\' => items.last_mut()?.push(*bytes.next()?),
            _ => items.last_mut()?.push(byte),
        }
    }
    items.iter().all(|item| !item.is_empty()).then_some(items)
}
