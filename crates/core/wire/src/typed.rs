//! Names as people type them.

use crate::Name;

/// Reads a domain name, and refuses what is more likely a URL, a mail address or a list. The error says why.
pub fn domain(text: &str) -> Result<Name, String> {
    if text.contains("://") {
        return Err("it is a URL; give the host name alone".into());
    }
    if text.contains(|c: char| c.is_ascii_whitespace() || c.is_ascii_control() || "@:,".contains(c)) {
        return Err("it holds a space or one of `@:,`; write the whole name alone, with `\\DDD` for odd bytes".into());
    }
    Name::parse(text).map_err(|why| why.to_string())
}
