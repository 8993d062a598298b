//! What a list as a whole says about how its lines are meant.
//!
//! The same line can mean different things. `ads` is a top-level domain in a list of names, and a piece of a URL in an
//! Adblock list.

use super::{adblock, names};
use crate::policy::layer::Reach;

const ADBLOCK_HEADERS: [&str; 4] = ["[Adblock", "[AdGuard", "[uBlock", "! Title:"];
const ADBLOCK_RULES: [&str; 2] = ["||", "@@"];
/// Words in the opening comments of lists whose `*.example.com` covers `example.com` too: HaGeZi's, OISD's and 1Hosts's.
const STAR_COVERS_DOMAIN: [&str; 3] =
    ["syntax: domains wildcard", "\"*.example.com\" should block access to \"example.com\"", "title: 1hosts"];

pub struct Dialect {
    pub is_adblock: bool,
    /// It has Adblock rules, but nothing says that all its lines are, as in a list that an operator keeps by hand.
    pub is_mixed: bool,
    /// It has rules that only a browser can follow.
    pub is_for_browsers: bool,
    /// What `*.` before a domain covers.
    pub star_reach: Reach,
}

impl Dialect {
    pub fn of(text: &str) -> Self {
        let lines = || text.lines().map(str::trim);
        let is_cosmetic = |line: &str| match line.strip_prefix("##.") {
            Some(class) => class.starts_with(char::is_alphabetic),
            None => {
                !line.starts_with(['!', ';', '/']) && adblock::is_cosmetic_for_sites(line) && !names::is_hosts(line)
            }
        };
        let is_for_browsers = lines().any(is_cosmetic);
        let has_line_starting =
            |starts: &[&str]| lines().any(|line| starts.iter().any(|start| line.starts_with(start)));
        let is_all_adblock = is_for_browsers || has_line_starting(&ADBLOCK_HEADERS);
        let is_mixed = !is_all_adblock && has_line_starting(&ADBLOCK_RULES);
        let star_covers_domain = lines()
            .take_while(|line| line.is_empty() || line.starts_with(['#', '!', ';']))
            .map(str::to_lowercase)
            .any(|comment| STAR_COVERS_DOMAIN.iter().any(|words| comment.contains(words)));
        Self {
            is_adblock: is_all_adblock || is_mixed,
            is_mixed,
            is_for_browsers,
            star_reach: if star_covers_domain { Reach::AndBelow } else { Reach::Below },
        }
    }
}
