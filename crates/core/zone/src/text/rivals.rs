//! What other servers' zone files have, and what stands for it here.

use super::lexer::Word;

/// How `cli53 export` starts the comment that is all there is of a record's routing policy.
pub const ROUTING_COMMENT: &[u8] = b" AWS routing=";
pub const ROUTED: &str =
    "a Route 53 routing policy is only a comment here, so every record of this name is given out; make it a service";

/// Why a record that cannot be read is another server's.
pub fn error(words: &[Word<'_>]) -> Option<&'static str> {
    let has = |text: &[u8]| words.iter().take(5).any(|word| !word.quoted && word.text == text);
    if has(b"DYNA") || has(b"DYNC") {
        Some("DYNA and DYNC are gdnsd's; take the record out, and add a service of its name")
    } else if has(b"AWS") && has(b"ALIAS") {
        Some("this alias is Route 53's; at the apex set `alias` in the zone's table, and elsewhere use a CNAME")
    } else {
        None
    }
}

/// gdnsd reads these as the zone's name and the file's first origin; the RFC reads them as labels.
pub fn has_shorthand(name: &Word<'_>) -> bool {
    matches!(name.text, [b'@', b'Z' | b'F'] | [.., b'.', b'@', b'Z' | b'F'])
}
