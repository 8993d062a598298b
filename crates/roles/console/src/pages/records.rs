//! Adding one record to the text of a zone, from the editor's fields.

use plan::names::is_within;
use plan::revision::Kind;

use crate::problem::{Problem, Result};

/// The fields, as they were typed.
pub struct Record<'a> {
    pub name: &'a str,
    pub ttl: &'a str,
    pub rtype: &'a str,
    pub data: &'a str,
}

/// The zone's text with the record at its end, where no line can inherit its owner or its TTL.
///
/// The record must not inherit what the last lines happen to leave either. So it follows a new `$ORIGIN` if the text
/// ends in another, and it states the zone's TTL if a later line has set another.
pub fn with_record(text: &str, zone: &str, record: &Record<'_>) -> Result<String> {
    let zone = if zone.is_empty() { None } else { Kind::Zone.spelling(zone).ok() };
    let mut extended = text.to_owned();
    if !text.is_empty() && !text.ends_with('\n') {
        extended.push('\n');
    }
    if let Some(origin) = arguments(text, "$ORIGIN").last() {
        let zone = zone.as_deref().ok_or(Problem::field("name", "give the zone's name first"))?;
        let apex = format!("{}.", zone.trim_end_matches('.'));
        if !origin.eq_ignore_ascii_case(&apex) {
            extended += &format!("$ORIGIN {apex}\n");
        }
    }
    let ttl = match record.ttl {
        "" => ttl_to_state(text).unwrap_or_default(),
        ttl if ttl.starts_with(|c: char| c.is_ascii_digit()) && ttl.chars().all(|c| c.is_ascii_alphanumeric()) => ttl,
        _ => return Err(Problem::field("record.ttl", "it must be a time such as 300 or 1h")),
    };
    let start = format!("{} {ttl}", owner(record.name, zone.as_deref())?);
    let data = if record.rtype == "TXT" { quoted(record.data) } else { record.data.into() };
    Ok(format!("{extended}{:8} {:5} {data}\n", start.trim_end(), record.rtype))
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split(';').next().unwrap_or_default().split([' ', '\t', '(', ')']).filter(|word| !word.is_empty())
}

/// The first argument of each use of a directive.
fn arguments<'a>(text: &'a str, directive: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines().filter_map(move |line| {
        let mut words = words(line);
        words.next()?.eq_ignore_ascii_case(directive).then(|| words.next().unwrap_or_default())
    })
}

/// The zone's own TTL, if a record at the end of the text might get another.
fn ttl_to_state(text: &str) -> Option<&str> {
    let Some(first) = arguments(text, "$TTL").next() else {
        // Without `$TTL`, a record has the last TTL that any record stated (RFC 1035 §5.1).
        return soa_ttl(text);
    };
    (arguments(text, "$TTL").last() != Some(first)).then_some(first)
}

/// The TTL that the SOA record states, or else its last field.
fn soa_ttl(text: &str) -> Option<&str> {
    let is_time = |word: &&str| word.starts_with(|c: char| c.is_ascii_digit()) && !word.contains('.');
    let is_type = |word: &str| word.eq_ignore_ascii_case("SOA");
    let lines = text.lines().skip_while(|line| !words(line).any(is_type));
    let mut words = lines.flat_map(words);
    let stated = words.by_ref().take_while(|word| !is_type(word)).find(is_time);
    stated.or_else(|| words.nth(6).filter(is_time))
}

/// A name that already ends in the zone's is meant whole, even without a final dot.
fn owner(name: &str, zone: Option<&str>) -> Result<String> {
    if name.starts_with('$') || name.contains(|c: char| c.is_whitespace() || ";()\"".contains(c)) {
        return Err(Problem::field("record.name", "it must be one name, such as www"));
    }
    let spelt = Kind::Zone.spelling(name.trim_start_matches("*.")).ok();
    Ok(match spelt.zip(zone) {
        _ if name.is_empty() => "@".into(),
        Some((spelt, zone)) if is_within(&spelt, zone) && !name.ends_with('.') => format!("{name}."),
        _ => name.into(),
    })
}

/// Text as strings of at most 255 bytes, unless it is quoted already.
fn quoted(data: &str) -> String {
    if data.starts_with('"') {
        return data.into();
    }
    let letters: Vec<char> = data.chars().collect();
    let size = if data.is_ascii() { 255 } else { 63 };
    let string = |part: &[char]| format!("\"{}\"", String::from_iter(part).replace('\\', "\\\\").replace('"', "\\\""));
    letters.chunks(size).map(string).collect::<Vec<_>>().join(" ")
}
