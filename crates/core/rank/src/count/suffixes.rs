//! Registrable domains, by the ICANN part of the Public Suffix List.

use input::quote;
use psl::Psl;
use wire::{Name, name};

use crate::ParseError;

const BEGIN: &str = "===BEGIN ICANN DOMAINS===";
const END: &str = "===END ICANN DOMAINS===";
const PRIVATE: &str = "===BEGIN PRIVATE DOMAINS===";
const MAX_RULES: usize = 1_000_000;

/// The flags for what the rules say of a name.
const SUFFIX: u8 = 1;
const WILDCARD: u8 = 2;
const EXCEPTION: u8 = 4;

/// The default is the list that is built in.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Suffixes(Option<hashbrown::HashMap<Box<[u8]>, u8, analysis::Hasher>>);

impl Suffixes {
    pub const MAX_BYTES: u64 = 16 << 20;

    /// Reads the format of publicsuffix.org.
    pub fn parse(text: &[u8]) -> Result<Self, ParseError> {
        let text = input::text::decode(text);
        if text.contains(BEGIN) && !text.contains(END) {
            return Err(ParseError::of_file("the list is cut off before the end of its ICANN part; fetch it again"));
        }
        let mut rules = hashbrown::HashMap::<_, u8, _>::default();
        let mut in_icann_part = true;
        for (line, number) in text.lines().map(|line| line.trim().trim_start_matches('\u{feff}')).zip(1..) {
            if line.starts_with("//") {
                in_icann_part = line.contains(BEGIN) || in_icann_part && !line.contains(PRIVATE);
                continue;
            }
            if !in_icann_part {
                continue;
            }
            let Some(rule) = line.split_whitespace().next() else { continue };
            let (name, kind) = parse_rule(rule).ok_or_else(|| {
                ParseError::at_line(
                    number,
                    format!("{} is not a rule such as `co.uk`, `*.ck` or `!www.ck`, in UTF-8", quote(rule)),
                )
            })?;
            *rules.entry(name.wire().into()).or_default() |= kind;
            if rules.len() > MAX_RULES {
                return Err(ParseError::at_line(number, format!("there may be {MAX_RULES} rules at most")));
            }
        }
        if rules.is_empty() { Err(ParseError::of_file("the list has no rules")) } else { Ok(Self(Some(rules))) }
    }

    /// The public suffix with one more label. A name that is a suffix itself has none.
    #[inline]
    pub fn domain<'n>(&self, name: &'n [u8]) -> Option<&'n [u8]> {
        let suffix_len = match &self.0 {
            None => built_in_suffix_len(name),
            Some(rules) => listed_suffix_len(name, |name| rules.get(name).copied().unwrap_or(0)),
        };
        name::suffixes(name).take_while(|above| above.len() > suffix_len).last()
    }
}

fn parse_rule(rule: &str) -> Option<(Name, u8)> {
    let (name, kind) = match (rule.strip_prefix("*."), rule.strip_prefix('!')) {
        (Some(name), _) => (name, WILDCARD),
        (_, Some(name)) => (name, EXCEPTION),
        _ => (rule, SUFFIX),
    };
    let name = wire::name::to_ascii(name.trim_matches('.')).ok()?;
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    Some((Name::parse(&name).ok().filter(|_| plain)?, kind))
}

/// The suffix's length in wire form. The longest rule wins, and any top-level domain is a suffix.
#[inline]
fn listed_suffix_len(mut name: &[u8], rules_of: impl Fn(&[u8]) -> u8) -> usize {
    let mut rules = rules_of(name);
    while let Some(parent) = name::parent(name).filter(|parent| *parent != name::ROOT) {
        let parent_rules = rules_of(parent);
        if rules & EXCEPTION != 0 {
            return parent.len();
        } else if rules & SUFFIX != 0 || parent_rules & WILDCARD != 0 {
            break;
        }
        name = parent;
        rules = parent_rules;
    }
    name.len()
}

#[inline]
fn built_in_suffix_len(name: &[u8]) -> usize {
    /// No rule of the ICANN part has more labels.
    const DEEPEST: usize = 6;
    // The last labels of the name, gathered without allocating.
    let mut ring = [&name[..0]; DEEPEST];
    let mut count = 0;
    for label in analysis::labels(name) {
        ring[count % DEEPEST] = label;
        count += 1;
    }
    // The crate has both parts as one, so a private rule is escaped by asking with fewer labels.
    for depth in (2..=count.min(DEEPEST)).rev() {
        let found = psl::List.find((count - depth..count).rev().map(|at| ring[at % DEEPEST]));
        match found.typ {
            Some(psl::Type::Icann) => return found.len + 2,
            Some(psl::Type::Private) => {}
            None => break,
        }
    }
    analysis::top_level(name).map_or(name.len(), <[u8]>::len)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIST: &str = "// ===BEGIN ICANN DOMAINS===\nnz\nco.nz\n*.ck\n!www.ck\n公司.cn\n// ===END ICANN DOMAINS===\n\
                        // ===BEGIN PRIVATE DOMAINS===\ngithub.io\n";

    #[test]
    fn a_given_list_and_the_built_in_one_follow_the_same_rules() {
        for suffixes in [Suffixes::default(), Suffixes::parse(LIST.as_bytes()).unwrap()] {
            for (name, domain) in [
                ("a.b.c.d.e.f.shop.co.nz", Some("shop.co.nz")),
                ("shop.nz", Some("shop.nz")),
                ("me.github.io", Some("github.io")),
                ("a.b.c.ck", Some("b.c.ck")),
                ("a.www.ck", Some("www.ck")),
                ("a.b.xn--55qx5d.cn", Some("b.xn--55qx5d.cn")),
                ("www.example.test", Some("example.test")),
                ("co.nz", None),
                ("c.ck", None),
                ("nz", None),
                (".", None),
            ] {
                let name = Name::parse(name).unwrap();
                let found = suffixes.domain(name.wire()).map(|domain| Name::from_wire(domain).to_string());
                assert_eq!(found.as_deref(), domain, "{name}");
            }
        }
    }

    #[test]
    fn a_list_that_is_cut_off_or_is_something_else_is_refused() {
        assert!(Suffixes::parse(&LIST.as_bytes()[..40]).unwrap_err().why.contains("cut off"));
        assert_eq!(Suffixes::parse(b"\n<!doctype html>").unwrap_err().line, Some(2));
    }
}
