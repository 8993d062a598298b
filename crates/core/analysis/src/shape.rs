//! What a name looks like: an address, a reversed address, or one domain inside another.

use std::net::{Ipv4Addr, Ipv6Addr};

use psl::Psl;
use smallvec::SmallVec;
use wire::name;

/// Top-level domains that are seldom anything else when they stand inside a name.
const PLAIN_TLDS: [&[u8]; 8] = [b"com", b"net", b"org", b"edu", b"gov", b"mil", b"biz", b"arpa"];
/// Country codes that are common as regions and stages within a company's own names.
const COMMON_LABELS: [&[u8]; 8] = [b"us", b"eu", b"qa", b"ci", b"cd", b"ad", b"id", b"my"];

/// A name's labels, without the root.
pub struct Labels<'a> {
    name: &'a [u8],
    labels: SmallVec<[&'a [u8]; 12]>,
}

impl<'a> Labels<'a> {
    pub fn of(name: &'a [u8]) -> Self {
        Self { name, labels: labels(name).collect() }
    }

    pub fn len(&self) -> usize {
        self.labels.len()
    }

    /// The name without its first `count` labels.
    fn after(&self, count: usize) -> &'a [u8] {
        name::suffixes(self.name).nth(count).unwrap_or(name::ROOT)
    }

    /// The first four labels as an IPv4 address, in the order written.
    pub fn leading_quad(&self) -> Option<Ipv4Addr> {
        let [a, b, c, d] = self.labels.first_chunk::<4>()?.map(octet);
        Some(Ipv4Addr::new(a?, b?, c?, d?))
    }

    pub fn is_address(&self) -> bool {
        match self.labels[..] {
            [label] => {
                label.contains(&b':')
                    && str::from_utf8(label).is_ok_and(|text| text.trim_matches(['[', ']']).parse::<Ipv6Addr>().is_ok())
            }
            _ => self.len() == 4 && self.leading_quad().is_some(),
        }
    }

    /// Whether it lies in the reverse tree of private, shared or link-local space (RFC 6303, RFC 7793).
    pub fn is_private_reverse(&self) -> bool {
        match self.labels[..] {
            [.., b"10", b"in-addr", b"arpa"] | [.., b"c" | b"d", b"f", b"ip6", b"arpa"] => true,
            [.., b"8" | b"9" | b"a" | b"b", b"e", b"f", b"ip6", b"arpa"] => true,
            [.., second, first, b"in-addr", b"arpa"] => {
                matches!(
                    octet(first).zip(octet(second)),
                    Some((172, 16..=31) | (192, 168) | (169, 254) | (100, 64..=127))
                )
            }
            _ => false,
        }
    }

    pub fn is_rfc1918_reverse(&self) -> bool {
        self.is_private_reverse() && matches!(self.labels[..], [.., b"10" | b"172" | b"192", b"in-addr", b"arpa"])
    }

    pub fn has_unknown_tld(&self) -> bool {
        self.labels.last().is_some_and(|tld| !is_tld(tld))
    }

    /// The zone after a leading reversed address.
    pub fn zone_after_address(&self) -> Option<&'a [u8]> {
        let nibble = |label: &&[u8]| matches!(label, [digit] if digit.is_ascii_hexdigit());
        let count = if self.len() > 32 && self.labels[..32].iter().all(nibble) {
            32
        } else {
            self.leading_quad().map(|_| 4)?
        };
        (self.len() > count && self.labels.last() != Some(&&b"arpa"[..])).then(|| self.after(count))
    }

    /// The zone after a leading domain. Many ordinary words are top-level domains, so one counts only before a zone that
    /// is more than a bare registered domain, as `dbl.example.org` is; and older domains are the likelier.
    pub fn zone_after_domain(&self) -> Option<&'a [u8]> {
        let registered_at = self.registered_at();
        let ends = (1..registered_at)
            .filter(|&at| is_tld(self.labels[at]) && (at + 1 < registered_at || PLAIN_TLDS.contains(&self.labels[at])));
        let end = ends.max_by_key(|&at| {
            (at + 1 < registered_at, PLAIN_TLDS.contains(&self.labels[at]) || self.labels[at].len() == 2)
        })?;
        Some(self.after(end + 1))
    }

    /// Whether it is a whole domain with a search suffix added, as far as the name alone can show.
    pub fn is_nested(&self) -> bool {
        (1..self.registered_at()).any(|at| {
            let inner = &self.labels[..=at];
            let label = self.labels[at];
            let country = label.len() == 2 && !COMMON_LABELS.contains(&label);
            let repeated = || inner[at - 1..] == self.labels[self.len() - 2..];
            PLAIN_TLDS.contains(&label) || is_tld(label) && (at >= 2 && (country || inner[0] == b"www") || repeated())
        })
    }

    /// Where the registered domain starts: one label before the suffix that ICANN's registries run.
    fn registered_at(&self) -> usize {
        let is_suffix = |count: usize| {
            let ending = &self.labels[self.len() - count..];
            let info = psl::List.find(ending.iter().rev().copied());
            info.typ == Some(psl::Type::Icann) && info.len + 1 == ending.iter().map(|label| label.len() + 1).sum()
        };
        let suffix_labels = (2..=self.len().min(3)).rev().find(|count| is_suffix(*count)).unwrap_or(1);
        self.len().saturating_sub(1 + suffix_labels)
    }
}

#[inline]
pub fn labels(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    name::suffixes(name).filter(|suffix| suffix.len() > 1).map(|suffix| &suffix[1..=usize::from(suffix[0])])
}

/// The name's top-level domain, unless it is the root.
pub fn top_level(name: &[u8]) -> Option<&[u8]> {
    name::suffixes(name).filter(|suffix| suffix.len() > 1).last()
}

/// Some countries are in the Public Suffix List only by what lies below them, such as `co.za`.
fn is_tld(label: &[u8]) -> bool {
    psl::List.find([label, b"co"].into_iter()).typ.is_some()
}

fn octet(label: &[u8]) -> Option<u8> {
    if label.len() > 3 || label.starts_with(b"+") {
        return None;
    }
    str::from_utf8(label).ok()?.parse().ok()
}
