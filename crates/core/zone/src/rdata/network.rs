//! The fields that hold addresses, prefixes and ports in forms of their own.

use std::net::IpAddr;

use super::words::{Encoding, Words, name, number};

const PROTOCOLS: &[(&str, u8)] = &[("tcp", 6), ("udp", 17)];
const PORTS: &[(&str, u16)] = &[
    ("ftp-data", 20),
    ("ftp", 21),
    ("ssh", 22),
    ("telnet", 23),
    ("smtp", 25),
    ("domain", 53),
    ("finger", 79),
    ("http", 80),
    ("www", 80),
    ("pop3", 110),
    ("nntp", 119),
    ("ntp", 123),
    ("imap", 143),
    ("https", 443),
];

/// RFC 7043.
pub fn eui(text: &str, len: usize) -> Option<Vec<u8>> {
    let pairs = text.split('-').all(|pair| pair.len() == 2);
    Encoding::Hex.decode(text.replace('-', "").as_bytes()).filter(|bytes| pairs && bytes.len() == len)
}

/// RFC 6742.
pub fn locator(text: &str) -> Option<Vec<u8>> {
    let groups: Vec<u16> = text.split(':').map(|group| u16::from_str_radix(group, 16).ok()).collect::<Option<_>>()?;
    (groups.len() == 4).then(|| groups.into_iter().flat_map(u16::to_be_bytes).collect())
}

/// RFC 1706.
pub fn nsap(text: &str) -> Option<Vec<u8>> {
    Encoding::Hex.decode(text.to_ascii_lowercase().strip_prefix("0x")?.replace('.', "").as_bytes())
}

/// APL (RFC 3123).
pub fn prefixes(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    while !words.is_empty() {
        words.parsed("prefix", "like `1:192.0.2.0/24` or `!2:2001:db8::/32`", |text| {
            let (negated, text) = text.strip_prefix('!').map_or((0, text), |text| (0x80, text));
            let (family, prefix) = text.split_once(':')?;
            let (address, len) = prefix.split_once('/')?;
            let (family, mut bytes) = match (family, address.parse().ok()?) {
                ("1", IpAddr::V4(address)) => (1, address.octets().to_vec()),
                ("2", IpAddr::V6(address)) => (2, address.octets().to_vec()),
                _ => return None,
            };
            let len = number::<u8>(len.as_bytes()).filter(|len| usize::from(*len) <= bytes.len() * 8)?;
            while bytes.pop_if(|byte| *byte == 0).is_some() {}
            out.extend([0, family, len, negated | bytes.len() as u8]);
            out.extend(bytes);
            Some(())
        })?;
    }
    Ok(())
}

/// WKS's protocol and ports (RFC 1035, section 3.4.2).
pub fn ports(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    out.push(words.named("protocol", PROTOCOLS)?);
    let mut ports = Vec::new();
    while !words.is_empty() {
        ports.push(words.named("port", PORTS)?);
    }
    out.extend(super::bitmap(ports));
    Ok(())
}

/// IPSECKEY's gateway type, algorithm and gateway (RFC 4025).
pub fn gateway(words: &mut Words<'_>, origin: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    let kind = host_kind(words)?;
    out.extend([kind, words.number("algorithm")?]);
    host(kind, words, origin, out)
}

/// AMTRELAY's discovery bit, relay type and relay (RFC 8777).
pub fn relay(words: &mut Words<'_>, origin: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    let optional =
        words.parsed("discovery bit", "0 or 1", |text| number::<u8>(text.as_bytes()).filter(|bit| *bit <= 1))?;
    let kind = host_kind(words)?;
    out.push(optional << 7 | kind);
    host(kind, words, origin, out)
}

fn host_kind(words: &mut Words<'_>) -> Result<u8, String> {
    words.parsed("gateway type", "0, 1, 2 or 3", |text| number(text.as_bytes()).filter(|kind| *kind <= 3))
}

fn host(kind: u8, words: &mut Words<'_>, origin: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    match kind {
        0 => words.parsed("gateway", "`.` where its type is 0", |text| (text == ".").then_some(()))?,
        1 => out.extend(words.ipv4("gateway")?),
        2 => out.extend(words.ipv6("gateway")?),
        _ => name(words.next("gateway")?, origin, out)?,
    }
    Ok(())
}
