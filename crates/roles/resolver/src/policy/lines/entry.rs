//! What one line of a list asks for, whichever syntax it is written in.

use std::net::IpAddr;

use wire::{Name, name};

use crate::policy::layer::{Conditions, Reach};

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Entry {
    pub target: Target,
    pub action: Action,
    pub rank: Rank,
    pub conditions: Conditions,
}

impl Entry {
    pub fn new(target: Target, action: Action) -> Self {
        Self { target, action, rank: Rank::Ordinary, conditions: Conditions::default() }
    }

    pub fn block(target: Target) -> Self {
        Self::new(target, Action::Block)
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Target {
    Domain(Name, Reach),
    /// A regular expression, for the name without its final dot.
    Pattern(String),
}

impl Target {
    pub fn domain(text: &str, reach: Reach) -> Result<Self, Shortfall> {
        Ok(Self::Domain(host_name(text)?, reach))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Action {
    /// NXDOMAIN.
    Block,
    /// NOERROR without records.
    Empty,
    /// Neither this list nor a later one blocks the name.
    Pass,
    /// This list does not block the name, but a later one may.
    Spare,
    /// As `Spare`, for an exception whose condition cannot be seen in a query.
    SpareForConditionalException,
    /// As `Spare`, for a name that the list gives a real address or another server.
    Redirect,
}

/// Of the entries that cover a name, one of the first rank decides. Within a rank, the nearest domain's does.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Rank {
    ImportantException,
    Important,
    Exception,
    Ordinary,
}

/// Why a line cannot be followed as its author wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortfall {
    Cosmetic,
    PartOfSite,
    Conditional,
    ExceptionForPartOfSite,
    ConditionalException,
    Address,
    Redirect,
    HostsAddress,
    TooWide,
    Fragment,
    TopLevelDomain,
    Allowed,
    NothingToCancel,
    Include,
    Unreadable,
}

impl Shortfall {
    /// The rest of a sentence that starts with the line.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Cosmetic => "changes what a page shows, which DNS cannot do; such rules are passed over",
            Self::PartOfSite => "is about part of a site, and DNS can only block all of it; such rules are passed over",
            Self::Conditional => "depends on a page, a client or a kind of request; such rules are passed over",
            Self::ExceptionForPartOfSite => {
                "is an exception for part of a site; such exceptions are passed over, so a blocked name stays blocked"
            }
            Self::ConditionalException => {
                "is an exception for some pages, clients or requests; this list blocks such names for nobody"
            }
            Self::Address => "is an address, and lists go by names; such rules are passed over",
            Self::Redirect => {
                "sends a name elsewhere, for which there are `records` and `forward`; such names are not blocked"
            }
            Self::HostsAddress => {
                "has a real address, but a block list's names get NXDOMAIN; to give that address, use `records`"
            }
            Self::TooWide => "would cover every name; such rules are passed over",
            Self::Fragment => {
                "is a mere word, such as a title or the end of a cut-off download; such lines are passed over"
            }
            Self::TopLevelDomain => "blocks a whole top-level domain; if that is meant, write it with a dot before it",
            Self::Allowed => "is marked as allowed, and such lines are passed over; an exception is `@@||name^`",
            Self::NothingToCancel => "cancels a rule that is not in this file; such rules are passed over",
            Self::Include => "names another list, which is not fetched; download it, and add it to `block`",
            Self::Unreadable => "is in no form that is known; such lines are passed over",
        }
    }
}

pub fn is_name_byte(byte: u8) -> bool {
    !byte.is_ascii() || byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)
}

pub fn host_name(text: &str) -> Result<Name, Shortfall> {
    if text.parse::<IpAddr>().is_ok() {
        return Err(Shortfall::Address);
    }
    match Name::parse(text) {
        Ok(name) if name.wire() == name::ROOT => Err(Shortfall::TooWide),
        Ok(name) if text.bytes().all(is_name_byte) => Ok(name),
        _ => Err(Shortfall::Unreadable),
    }
}

/// Whether a list gives this address in order to lead nowhere.
pub fn is_sinkhole(address: IpAddr) -> bool {
    address.is_loopback() || address.is_unspecified()
}

pub fn is_sinkhole_text(address: &str) -> bool {
    address.parse().is_ok_and(is_sinkhole)
}
