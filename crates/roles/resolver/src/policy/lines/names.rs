//! The plain forms: a line of a hosts file, a name, a URL, and a table's column of names or URLs.

use std::net::{IpAddr, Ipv4Addr};

use input::text::cells;
use ipnet::IpNet;

use super::dialect::Dialect;
use super::entry::{Shortfall, Target, is_name_byte};
use super::patterns;
use crate::policy::layer::Reach;

/// The likeliest first: beside a `domain`, a `name` is that of a company or a threat.
/// ThreatFox has `ioc_value`, and CERT Polska `AdresDomeny`.
const HEADINGS: [&str; 12] = [
    "domain",
    "domains",
    "domainname",
    "adresdomeny",
    "hostname",
    "host",
    "fqdn",
    "url",
    "iocvalue",
    "indicator",
    "name",
    "site",
];
/// As a cell of a table or the title of a section, these say that names are not to be blocked.
const ALLOWING_WORDS: [&str; 8] =
    ["allow", "allowed", "allowlist", "exception", "exceptions", "permit", "whitelist", "whitelisted"];

pub fn is_allowing(word: &str) -> bool {
    ALLOWING_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word))
}

pub fn is_word(text: &str) -> bool {
    !text.is_empty() && text.chars().all(char::is_alphabetic)
}

/// The address that a line of a hosts file starts with. Some lists write `0` for `0.0.0.0`, to be smaller.
pub fn hosts_address(line: &str) -> Option<IpAddr> {
    match line.split_once(char::is_whitespace)? {
        ("0", _) => Some(Ipv4Addr::UNSPECIFIED.into()),
        (address, _) => address.split('%').next()?.parse().ok(),
    }
}

pub fn is_hosts(line: &str) -> bool {
    hosts_address(line).is_some()
}

/// The names in a line of a hosts file, less those that it has for its own machine.
pub fn hosts<'a>(line: &'a str, dialect: &'a Dialect) -> impl Iterator<Item = Result<Target, Shortfall>> {
    let is_local_machine = |word: &str| {
        let first_label = word.split('.').next().unwrap_or_default();
        !word.contains('.') || ["localhost", "localhost4", "localhost6"].contains(&first_label)
    };
    let words = line.split_whitespace().skip(1).take_while(|word| !word.starts_with(['#', ';']));
    // A comment that is attached to a name ends the line too.
    let mut has_ended = false;
    let names = words.map_while(move |word| {
        if has_ended {
            return None;
        }
        let name = without_attached_comment(word);
        has_ended = name != word;
        Some(name)
    });
    names.filter(move |name| !is_local_machine(name) && name.parse::<IpAddr>().is_err()).map(|name| {
        match name.strip_prefix("*.") {
            Some(domain) => Target::domain(domain, dialect.star_reach),
            None => Target::domain(name, Reach::Alone),
        }
    })
}

/// Takes off a `#` or `;` comment that follows a name at once. In `a.example;b.example` the second name is no comment.
pub fn without_attached_comment(text: &str) -> &str {
    let name_len = text.bytes().take_while(|byte| is_name_byte(*byte) || *byte == b'*').count();
    let (name, rest) = text.split_at(name_len);
    let is_name = |text: &str| {
        !text.contains(' ') && text.rsplit_once('.').is_some_and(|(_, last)| last.starts_with(char::is_alphabetic))
    };
    let is_comment = rest.starts_with('#') || rest.strip_prefix(';').is_some_and(|after| !is_name(after));
    if is_comment { name } else { text }
}

/// A name stands for all below it too. So does Squid's `.name`; dnscrypt-proxy's `=name` stands for itself alone.
pub fn name_or_url(text: &str, dialect: &Dialect) -> Result<Target, Shortfall> {
    if text.parse::<IpNet>().is_ok() {
        Err(Shortfall::Address)
    } else if text.contains('/') {
        url(text)
    } else if let Some(name) = text.strip_prefix('=') {
        Target::domain(name, Reach::Alone)
    } else if let Some(domain) = text.strip_prefix("*.").filter(|domain| !domain.contains('*')) {
        Target::domain(domain, dialect.star_reach)
    } else if text.contains('*') {
        Ok(Target::Pattern(format!("^{}$", patterns::from_wildcards(text)?)))
    } else {
        Target::domain(text.strip_prefix('.').unwrap_or(text), Reach::AndBelow)
    }
}

/// Only a URL that is a whole site can be blocked. A path may be one user's file on a host that millions share.
pub fn url(text: &str) -> Result<Target, Shortfall> {
    if text.contains(char::is_whitespace) {
        return Err(Shortfall::Unreadable);
    }
    let rest = ["http://", "https://"].iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(text);
    let host = rest.strip_suffix('/').unwrap_or(rest);
    if !host.contains('.') || !host.bytes().all(is_name_byte) {
        return Err(Shortfall::PartOfSite);
    }
    Target::domain(host, Reach::Alone)
}

/// Whether the first line that is no comment is a title: a sentence or a capitalised word, and not a name.
pub fn is_title(line: &str) -> bool {
    let first_word = line.split_whitespace().next().unwrap_or_default();
    let is_capitalised = first_word.starts_with(char::is_uppercase) && first_word.contains(char::is_lowercase);
    is_capitalised && first_word.trim_end_matches(':').chars().all(char::is_alphabetic)
}

/// The column of a CSV or TSV file that has its names.
pub struct Column {
    separator: u8,
    position: usize,
    columns: usize,
}

impl Column {
    pub fn from_header(line: &str) -> Option<Self> {
        let separator = b",\t;".iter().copied().find(|separator| line.as_bytes().contains(separator)).unwrap_or(b',');
        let headings = cells(line, separator);
        let plain: Vec<String> = headings.iter().map(|cell| cell.to_lowercase().replace([' ', '_'], "")).collect();
        let position = HEADINGS.iter().find_map(|known| plain.iter().position(|heading| heading == known))?;
        let is_row = headings.iter().any(|cell| cell.contains('.'));
        (!is_row).then_some(Self { separator, position, columns: headings.len() })
    }

    pub fn has_neighbours(&self) -> bool {
        self.columns > 1
    }

    /// Nothing for a line that is no row of this table, or has a mere word such as `Google` for its name. That would block
    /// a whole top-level domain.
    pub fn row(&self, line: &str) -> Option<Row> {
        let mut cells = cells(line, self.separator);
        if !self.has_neighbours() || cells.len() != self.columns {
            return None;
        }
        let name = cells.swap_remove(self.position);
        let is_allowed = cells.iter().any(|cell| is_allowing(cell));
        (name.is_empty() || name.contains('.')).then_some(Row { name, is_allowed })
    }
}

pub struct Row {
    pub name: String,
    /// Another cell says that it is not to be blocked.
    pub is_allowed: bool,
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_semicolon_starts_a_comment_unless_it_joins_two_names() {
        let lines = ["a.test;b.test", "a.test ;b.test", "a.test;2024.01.05", "a.test;see b.test", "a.test;"];
        let kept = lines.map(|line| super::without_attached_comment(super::super::without_spaced_comment(line)));
        assert_eq!(kept, ["a.test;b.test", "a.test", "a.test", "a.test", "a.test"]);
    }
}
