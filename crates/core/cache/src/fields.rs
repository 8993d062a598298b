//! Header fields: their lists, numbers and dates, and which of them travel on.

use std::time::SystemTime;

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName};

use crate::Millis;

/// RFC 9110, section 7.6.1, and RFC 9111, section 3.1. Trailers are not passed on, so neither is their announcement.
const ONE_HOP: [&str; 10] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
/// They describe the stored bytes, so a 304 cannot change them (RFC 9111, section 3.2).
const OF_THE_BYTES: [&str; 5] = ["content-encoding", "content-length", "content-md5", "content-range", "etag"];

/// The members of a list, over all its lines. A comma within quotes parts nothing.
pub fn members(fields: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    fields.get_all(name).into_iter().flat_map(|line| split(line.as_bytes()))
}

fn split(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let mut is_escaped = false;
    let parts = line.split(move |&byte| {
        is_quoted ^= byte == b'"' && !is_escaped;
        is_escaped = is_quoted && byte == b'\\' && !is_escaped;
        byte == b',' && !is_quoted
    });
    parts.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

pub fn lists(fields: &HeaderMap, name: impl AsHeaderName, word: &str) -> bool {
    members(fields, name).any(|member| member.eq_ignore_ascii_case(word.as_bytes()))
}

pub fn text(fields: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    fields.get(name)?.to_str().ok()
}

/// Digits alone. Too many give the greatest number.
pub fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit)).then(|| digits.iter().fold(0, add))
}

/// RFC 9111, section 1.2.2.
pub(crate) fn delta_seconds(digits: &[u8]) -> Option<Millis> {
    number(digits).map(|seconds| seconds.min(1 << 31) * 1000)
}

pub fn date(fields: &HeaderMap, name: impl AsHeaderName) -> Option<Millis> {
    let time = httpdate::parse_http_date(text(fields, name)?).ok()?;
    Some(time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs() * 1000)
}

/// The type without its parameters, in lower case.
pub fn media_type(fields: &HeaderMap) -> String {
    let whole = text(fields, header::CONTENT_TYPE).unwrap_or_default();
    whole.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

/// An entity tag as the weak comparison sees it.
pub fn opaque_tag<T: AsRef<[u8]> + ?Sized>(tag: &T) -> &[u8] {
    tag.as_ref().strip_prefix(b"W/").unwrap_or(tag.as_ref())
}

fn is_one_hop(name: &HeaderName) -> bool {
    ONE_HOP.contains(&name.as_str())
}

/// Takes out what concerns one connection only.
pub fn remove_one_hop(fields: &mut HeaderMap) {
    if fields.keys().any(is_one_hop) {
        let named: Vec<_> = members(fields, header::CONNECTION).flat_map(HeaderName::from_bytes).collect();
        for name in named.iter().map(HeaderName::as_str).chain(ONE_HOP) {
            fields.remove(name);
        }
    }
}

/// The stored fields as a 304 leaves them.
pub fn updated(stored: &HeaderMap, newer: &HeaderMap) -> HeaderMap {
    let may_change = |name: &HeaderName| !OF_THE_BYTES.contains(&name.as_str());
    let kept = stored.iter().filter(|(name, _)| !(may_change(name) && newer.contains_key(*name)));
    let changed = newer.iter().filter(|(name, _)| may_change(name));
    kept.chain(changed).map(|(name, value)| (name.clone(), value.clone())).collect()
}
