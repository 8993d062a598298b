//! A request's path and query.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

pub const MAX_BYTES: usize = 8 << 10;
/// Clients send these bare, though a URI cannot hold them.
const UNFIT: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

pub fn path(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}

pub fn decoded(text: &str) -> Cow<'_, [u8]> {
    percent_decode_str(text).into()
}

/// As rules, events and purges see it: decoded, and with each run of slashes as one, which is how most servers read it.
pub fn plain(target: &str) -> Cow<'_, [u8]> {
    let mut plain = decoded(target);
    if plain.windows(2).any(|pair| pair == b"//") {
        plain.to_mut().dedup_by(|byte, before| [*before, *byte] == *b"//");
    }
    plain
}

pub fn encoded(target: &str) -> Cow<'_, str> {
    utf8_percent_encode(target, UNFIT).into()
}

/// What follows the last dot of the file's name.
pub fn extension(path: &str) -> &str {
    path.rsplit('/').next().and_then(|name| name.rsplit_once('.')).map_or("", |(_, extension)| extension)
}

/// What comes before a `*` that was surely meant as a wildcard: one that ends the path, or starts one of its segments.
pub fn before_wildcard(target: &str) -> Option<&str> {
    let path = path(target);
    let is_wildcard = path.contains("/*") || path.ends_with('*');
    if is_wildcard { path.split('*').next() } else { None }
}

/// Why the target cannot be served, if so. A dot segment is refused in any spelling that some server would obey.
pub fn fault(target: &str) -> Option<&'static str> {
    let path = decoded(path(target));
    let is_dots = |segment: &[u8]| matches!(segment.split(|byte| *byte == b';').next(), Some(b"." | b".."));
    if !target.starts_with('/') || target.contains('#') {
        Some("the request's target is not a path")
    } else if path.contains(&0) {
        Some("the path holds a zero byte")
    } else if path.split(|byte| matches!(byte, b'/' | b'\\')).any(is_dots) {
        Some("the path has a `.` or `..` segment")
    } else {
        None
    }
}
