//! Adblock Plus's syntax, with what uBlock Origin and AdGuard have added.
//!
//! Most of these rules are about URLs and pages. One is taken only if it covers every request to the hosts that it names.

use wire::Rtype;

use super::dialect::Dialect;
use super::entry::{Action, Entry, Rank, Shortfall, Target, host_name, is_name_byte, is_sinkhole_text};
use super::patterns::{self, LABEL_START};
use crate::policy::layer::Reach;

/// Options that limit a rule to some pages, clients or kinds of request. Any other that is not handled by name changes
/// a request or a page without blocking it, so an exception that has it lifts no block.
const CONDITIONS: &str = "domain from third-party 3p first-party 1p strict3p strict1p client ctag app method document doc \
    popup script image stylesheet css xmlhttprequest xhr subdocument frame media font object ping websocket other";
/// Where AdGuard's own lists send a name to show that it is blocked.
const BLOCK_PAGE: &str = "ad-block.dns.adguard.com";

pub struct NetworkRule {
    pub entry: Entry,
    /// It has `$badfilter`: the entry is not added, and cancels its equal.
    pub cancels: bool,
}

/// Whether text starts with a cosmetic rule's separator: `##`, `#@#`, `#?#`, `#$#`, `#%#` or a mixture such as `#@$?#`.
pub fn starts_with_separator(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|rest| rest.trim_start_matches(['@', '?', '$', '%']).starts_with('#'))
}

/// Whether a line is a rule that hides elements, or runs a script, on the sites that it starts with.
pub fn is_cosmetic_for_sites(line: &str) -> bool {
    if line.starts_with("[$") {
        return true;
    }
    let Some((sites, rest)) = line.find(['#', '$']).map(|at| line.split_at(at)) else { return false };
    let has_separator = starts_with_separator(rest) || rest.starts_with("$$") || rest.starts_with("$@$");
    has_separator && sites.ends_with(|last: char| !last.is_whitespace())
}

pub fn network_rule(line: &str, dialect: &Dialect) -> Result<NetworkRule, Shortfall> {
    let is_exception = line.starts_with("@@");
    let (pattern, options) = split_options(line.strip_prefix("@@").unwrap_or(line));
    let target = match target(pattern, is_exception, dialect) {
        Err(Shortfall::PartOfSite) if is_exception => return Err(Shortfall::ExceptionForPartOfSite),
        target => target?,
    };
    let entry = if is_exception {
        Entry { rank: Rank::Exception, ..Entry::new(target, Action::Pass) }
    } else {
        Entry::block(target)
    };
    let mut rule = NetworkRule { entry, cancels: false };
    for option in options.split(',').filter(|option| !option.trim_matches('_').is_empty()) {
        rule.apply(option.trim(), is_exception)?;
    }
    Ok(rule)
}

/// Splits a rule into its pattern and its options, at the `$`. A regular expression may have a `$` of its own.
fn split_options(rule: &str) -> (&str, &str) {
    let at = if !rule.starts_with('/') {
        rule.find('$')
    } else if rule.ends_with('/') {
        None
    } else {
        rule.rfind("/$").map(|at| at + 1)
    };
    at.map_or((rule, ""), |at| (&rule[..at], &rule[at + 1..]))
}

impl NetworkRule {
    fn apply(&mut self, option: &str, is_exception: bool) -> Result<(), Shortfall> {
        let entry = &mut self.entry;
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        match name {
            "all" | "match-case" | "reason" => {}
            "badfilter" => self.cancels = true,
            "important" => entry.rank = if is_exception { Rank::ImportantException } else { Rank::Important },
            "denyallow" => {
                entry.conditions.spared_domains = value.split('|').map(host_name).collect::<Result<_, _>>()?
            }
            "dnstype" => {
                for name in value.split('|') {
                    let rtype = Rtype::parse(name.trim_start_matches('~').as_bytes()).ok_or(Shortfall::Unreadable)?;
                    if name.starts_with('~') {
                        entry.conditions.spared_types.push(rtype);
                    } else {
                        entry.conditions.types.push(rtype);
                    }
                }
            }
            "dnsrewrite" if !is_exception => entry.action = rewrite(value)?,
            // To pass such an exception over would break the very pages that it was written for.
            _ if is_exception && is_condition(name) && matches!(entry.target, Target::Domain(..)) => {
                entry.action = Action::SpareForConditionalException;
            }
            _ => return Err(Shortfall::Conditional),
        }
        Ok(())
    }
}

fn is_condition(option: &str) -> bool {
    CONDITIONS.split(' ').any(|condition| condition == option.trim_start_matches('~'))
}

/// The value of `$dnsrewrite`: a code, an address or a name; or `CODE;TYPE;DATA`.
fn rewrite(value: &str) -> Result<Action, Shortfall> {
    match value.split(';').collect::<Vec<_>>()[..] {
        ["NXDOMAIN" | "REFUSED" | "SERVFAIL", ..] => Ok(Action::Block),
        ["NOERROR"] | ["NOERROR", "", ""] => Ok(Action::Empty),
        [data] | ["NOERROR", _, data] if is_sinkhole_text(data) || data == BLOCK_PAGE => Ok(Action::Block),
        _ => Err(Shortfall::Redirect),
    }
}

/// Where in a host's name a pattern begins to match.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    Name,
    Label,
    Anywhere,
}

/// The hosts for which a URL pattern matches every URL.
fn target(pattern: &str, is_exception: bool, dialect: &Dialect) -> Result<Target, Shortfall> {
    if let Some(expression) = pattern.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
        return expression_target(expression, dialect);
    }
    if ["", "*"].contains(&pattern) {
        return Ok(Target::Pattern(String::new()));
    }
    let starts = [("||", Start::Label), ("|", Start::Name), ("://", Start::Name)];
    let anchored = starts.into_iter().find_map(|(mark, start)| Some((pattern.strip_prefix(mark)?, start)));
    let (rest, start) = anchored.unwrap_or((pattern, Start::Anywhere));
    let host_len = rest.bytes().take_while(|byte| is_name_byte(*byte) || *byte == b'*').count();
    let (host, tail) = rest.split_at(host_len);
    let has_wildcard = host.contains('*');
    let is_closed = match tail {
        "" => false,
        "^" | "^|" | "^*" => true,
        // After a wildcard, or without an anchor, these may as well be the end of a folder's or a file's name.
        "/" | "/*" | "|" if start != Start::Anywhere && !has_wildcard => true,
        _ => return Err(Shortfall::PartOfSite),
    };
    if host.contains('.') && host.bytes().all(|byte| byte.is_ascii_digit() || b".*".contains(&byte)) {
        return Err(Shortfall::Address);
    }
    let wildcards = |start: &str| {
        let end = if is_closed { "$" } else { "" };
        Ok(Target::Pattern(format!("{start}{}{end}", patterns::from_wildcards(host)?)))
    };
    let subdomains_of = host.strip_prefix("*.").or(host.strip_prefix('.')).filter(|domain| !domain.contains('*'));
    match (start, subdomains_of) {
        // Such as `*.ads.example` or `.ads.example^`.
        (Start::Anywhere, Some(domain)) if is_whole_name(domain) && (is_closed || has_wildcard) => {
            let reach = if has_wildcard { dialect.star_reach } else { Reach::Below };
            Target::domain(domain, reach)
        }
        // A browser finds `ads.example^` in `downloads.example` too. Its author seldom means that of a block, and an
        // exception is the safer for it.
        (Start::Anywhere, _) if is_whole_name(host) && !(is_exception && is_closed) => {
            Target::domain(host, Reach::AndBelow)
        }
        // Such as `ads*.example^`.
        (Start::Anywhere, _) if is_closed && host.trim_matches(['.', '*']).contains('.') => wildcards(""),
        // Such as `banner` or `-ads.`.
        (Start::Anywhere, _) => Err(Shortfall::PartOfSite),
        // Such as `||*.ads.example^`.
        (_, Some(domain)) if is_closed || is_whole_name(domain) => Target::domain(domain, Reach::Below),
        // Such as `||ads.example^` or `|ads.example^`.
        _ if !has_wildcard && (is_closed || is_whole_name(host)) => {
            Target::domain(host, if start == Start::Label { Reach::AndBelow } else { Reach::Alone })
        }
        // `||co` would match `shop.com`.
        (Start::Label, _) if !has_wildcard && !host.contains('.') => Err(Shortfall::Fragment),
        // Such as `||metric*.example^` or `||ads.`.
        (Start::Label, _) => wildcards(LABEL_START),
        // `|http` is the start of a URL, and not that of a host's name.
        (Start::Name, _) if !host.contains('.') => Err(Shortfall::PartOfSite),
        (Start::Name, _) => wildcards("^"),
    }
}

/// Whether text looks like a host's name, and not like a piece of one such as `-ads.` or `banner`.
pub fn is_whole_name(text: &str) -> bool {
    let is_bounded = text.starts_with(char::is_alphanumeric) && text.ends_with(char::is_alphanumeric);
    is_bounded && text.contains('.') && !text.contains('*')
}

/// What stands between two slashes. A browser matches it against whole URLs, where `\.zip$` means a file. No URL starts
/// with a host's name, so in a list for browsers only an expression with `^` can be meant for names.
fn expression_target(expression: &str, dialect: &Dialect) -> Result<Target, Shortfall> {
    let is_folder = expression.bytes().all(is_name_byte);
    let is_for_urls = expression.contains('/') || expression.starts_with("^http");
    if is_folder || is_for_urls || dialect.is_for_browsers && !expression.trim_start_matches('(').starts_with('^') {
        return Err(Shortfall::PartOfSite);
    }
    Ok(patterns::from_expression(expression))
}
