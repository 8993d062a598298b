//! Rules with wildcards or regular expressions.

use regex::bytes::{RegexSet, RegexSetBuilder};
use wire::Rtype;

use super::entry::{Entry, Shortfall, Target, is_name_byte};
use crate::policy::layer::Reach;

const MAX_PATTERN_LEN: usize = 1000;
/// The compiled size of one pattern, and that of a set of them.
const MAX_PATTERN_BYTES: usize = 100 << 10;
const MAX_SET_BYTES: usize = 32 << 20;
/// Matches at the start of any label.
pub const LABEL_START: &str = r"(^|\.)";
/// How lists begin an expression that is only a domain. Such a rule is looked up, which is far quicker than matching it.
const DOMAIN_STARTS: [(&str, Reach); 5] = [
    (LABEL_START, Reach::AndBelow),
    (r"(\.|^)", Reach::AndBelow),
    (r"^(.+\.)?", Reach::AndBelow),
    (r"^(.*\.)?", Reach::AndBelow),
    ("^", Reach::Alone),
];

pub fn compile(patterns: &[String]) -> Result<RegexSet, regex::Error> {
    let size_limit = MAX_SET_BYTES.min(patterns.len() * MAX_PATTERN_BYTES);
    let mut builder = RegexSetBuilder::new(patterns);
    builder.unicode(false).case_insensitive(true).size_limit(size_limit).dfa_size_limit(MAX_SET_BYTES).build()
}

/// Refuses a pattern that does not compile, or that has no conditions and matches two names with nothing in common.
pub fn check(entry: &Entry) -> Result<(), Shortfall> {
    let Target::Pattern(pattern) = &entry.target else { return Ok(()) };
    if pattern.len() > MAX_PATTERN_LEN {
        return Err(Shortfall::Unreadable);
    }
    let set = compile(std::slice::from_ref(pattern)).or(Err(Shortfall::Unreadable))?;
    let matches_anything = set.is_match(b"www.example.com") && set.is_match(b"fjord.biz");
    if matches_anything && entry.conditions.is_empty() { Err(Shortfall::TooWide) } else { Ok(()) }
}

/// The expression for a name in which `*` stands for any text. It has no anchors.
pub fn from_wildcards(text: &str) -> Result<String, Shortfall> {
    if !text.bytes().all(|byte| byte == b'*' || byte.is_ascii() && is_name_byte(byte)) {
        return Err(Shortfall::Unreadable);
    }
    Ok(text.replace('.', r"\.").replace('*', ".*"))
}

pub fn from_expression(expression: &str) -> Target {
    let as_domain = |(start, reach): (&str, Reach)| {
        let escaped = expression.strip_prefix(start)?.strip_suffix('$')?;
        let has_any_character = escaped.replace(r"\.", "").contains('.');
        if has_any_character { None } else { Target::domain(&escaped.replace(r"\.", "."), reach).ok() }
    };
    DOMAIN_STARTS.into_iter().find_map(as_domain).unwrap_or_else(|| Target::Pattern(expression.into()))
}

/// A line of Pi-hole's: an expression, and perhaps `;querytype=A,AAAA` or `;querytype=!A`.
pub fn pi_hole(line: &str) -> Result<Entry, Shortfall> {
    let (expression, option) = line.split_once(';').unwrap_or((line, ""));
    let mut entry = Entry::block(from_expression(expression));
    if !option.is_empty() {
        let names = option.strip_prefix("querytype=").ok_or(Shortfall::Unreadable)?;
        let types =
            if names.starts_with('!') { &mut entry.conditions.spared_types } else { &mut entry.conditions.types };
        for name in names.trim_start_matches('!').split(',') {
            types.push(Rtype::parse(name.as_bytes()).ok_or(Shortfall::Unreadable)?);
        }
    }
    Ok(entry)
}
