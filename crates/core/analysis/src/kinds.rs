//! The three kinds of lookup, and the reasons for the two that are not canonical.

use serde::{Deserialize, Serialize};
use wire::Rtype;

use crate::blocklists::listing_code;
use crate::shape::{Labels, labels};
use crate::{Blocklists, Lookup, NonCanonical, Verdict};

pub const NOERROR: Option<u16> = Some(0);
pub const NXDOMAIN: Option<u16> = Some(3);

/// Whether a response code says that the server would not or could not answer, and so says nothing of the name.
#[inline]
pub fn is_failure(rcode: u16) -> bool {
    ![NOERROR, NXDOMAIN].contains(&Some(rcode))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Canonical,
    Overloaded,
    Unwanted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Blocklist,
    Dnsbugtest,
    UnknownTld,
    NestedTld,
    PrivatePtr,
    AForA,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Canonical, Self::Overloaded, Self::Unwanted];

    pub fn name(self) -> &'static str {
        ["canonical", "overloaded", "unwanted"][self as usize]
    }

    #[inline]
    pub fn of(reason: Option<Reason>) -> Self {
        match reason {
            None => Self::Canonical,
            Some(Reason::Blocklist | Reason::Dnsbugtest) => Self::Overloaded,
            Some(_) => Self::Unwanted,
        }
    }
}

impl Reason {
    pub const ALL: [Self; 6] =
        [Self::Blocklist, Self::Dnsbugtest, Self::UnknownTld, Self::NestedTld, Self::PrivatePtr, Self::AForA];

    pub fn name(self) -> &'static str {
        ["blocklist", "dnsbugtest", "unknown_tld", "nested_tld", "private_ptr", "a_for_a"][self as usize]
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::Blocklist => "Addresses and domains looked up in blocklists.",
            Self::Dnsbugtest => "Self-tests with which Apple's resolver looks for broken routers.",
            Self::UnknownTld => "Names under a top-level domain that does not exist.",
            Self::NestedTld => "Whole domains with a search suffix added, which then do not exist.",
            Self::PrivatePtr => "Reverse lookups of private addresses that nobody answered.",
            Self::AForA => "Lookups of names that are addresses already.",
        }
    }

    /// What usually makes it go away.
    pub fn remedy(self) -> &'static str {
        match self {
            Self::Blocklist => "Give busy mail servers a cache of their own, or a local copy of the lists.",
            Self::Dnsbugtest => "Nothing: they are few and harmless.",
            Self::UnknownTld => {
                "Answer private domains on the resolver, correct the search domain that DHCP hands out, and turn on \
                 aggressive NSEC caching (RFC 8198) or a local root (RFC 8806)."
            }
            Self::NestedTld => {
                "Shorten the search list, lower `ndots`, or end names in configuration files with a dot."
            }
            Self::PrivatePtr => "Serve the private reverse zones on the resolver (RFC 6303), even if empty.",
            Self::AForA => "Update the program on the worst clients: it should see that it has an address.",
        }
    }
}

#[inline]
pub fn classify<'n>(lookup: &Lookup<'n>, lists: &Blocklists) -> Verdict<'n> {
    if labels(lookup.name).any(|label| label == b"dnsbugtest") {
        return Some(NonCanonical { reason: Reason::Dnsbugtest, zone: &[] });
    }
    let listed = listing_code(lookup).is_some();
    if (listed || lookup.answers.is_empty())
        && let Some(zone) = lists.zone_of(lookup.name)
        && (listed || lookup.rcode == NXDOMAIN || is_shaped_for_a_list(lookup.name))
    {
        return Some(NonCanonical { reason: Reason::Blocklist, zone });
    }
    if lookup.rcode == NOERROR && !lookup.referral || !lookup.answers.is_empty() || lookup.opcode != 0 {
        return None;
    }
    // Most of a registry's traffic: only the first two rules below can fit a referral, and they seldom do.
    let may_be_address = lookup.name.get(1).is_some_and(u8::is_ascii_digit) || lookup.name.contains(&b':');
    if lookup.referral && !may_be_address && lookup.rtype != Some(Rtype::PTR) {
        return None;
    }
    let labels = Labels::of(lookup.name);
    let reason = if labels.is_address() {
        Reason::AForA
    } else if lookup.rtype == Some(Rtype::PTR) && labels.is_private_reverse() {
        Reason::PrivatePtr
    } else if !lookup.referral && labels.has_unknown_tld() {
        Reason::UnknownTld
    } else if lookup.rcode == NXDOMAIN && labels.is_nested() {
        Reason::NestedTld
    } else {
        return None;
    };
    Some(NonCanonical { reason, zone: &[] })
}

/// Whether a list that is found later could change this lookup's kind.
#[inline]
pub fn may_prove_blocklist(lookup: &Lookup<'_>) -> bool {
    let has_labels = |count: usize| labels(lookup.name).nth(count - 1).is_some();
    lookup.answers.is_empty()
        && if lookup.rcode == NXDOMAIN { has_labels(3) } else { has_labels(4) && is_shaped_for_a_list(lookup.name) }
}

fn is_shaped_for_a_list(name: &[u8]) -> bool {
    let labels = Labels::of(name);
    labels.zone_after_address().or_else(|| labels.zone_after_domain()).is_some()
}
