//! One server of a service, and the records that it gives.

use std::fmt;
use std::net::IpAddr;

use netmap::Rule;
use smallvec::SmallVec;
use wire::{Name, Rtype};

use crate::{Limit, SiteId};

/// Names a server within its service. It is a hash of the server's name, and so is the same in every plan, on every
/// node and in every release. Pins, sticky draws, drains and counts of answers go by it, and not by a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerId(pub(crate) u64);

impl ServerId {
    /// No ID sorts before this one.
    pub const FIRST: Self = Self(0);

    pub fn of(name: &str) -> Self {
        Self(wire::digest(0, name.as_bytes()))
    }
}

/// Most servers have one target, which is then stored in place.
pub type Targets = SmallVec<[Target; 1]>;

#[derive(Clone, PartialEq)]
pub struct Server {
    pub name: String,
    pub id: ServerId,
    /// What is given together when the server is drawn: up to [`crate::MAX_ADDRESSES`] addresses, or one name. It is
    /// empty for a nested service, and for a host that has not resolved.
    pub targets: Targets,
    pub backing: Backing,
    /// The clients that the server is for. Without any, it is for those that no other server is for.
    pub clients: Vec<Rule<String>>,
    pub site: Option<SiteId>,
    /// The server's share of the draw. With 0, it is drawn only when its tier has no other.
    pub weight: u32,
    pub tier: u32,
    /// The server's own capacity, then its site's.
    pub limits: [Option<Limit>; 2],
}

/// Where a server's records come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Backing {
    /// They are written in the server's entry.
    Listed,
    /// They are the addresses that this name has been found to have.
    Host { name: Name, state: HostState },
    /// They are whatever this service chooses for the client.
    Service(Name),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostState {
    /// The first lookup has not ended.
    Awaited,
    Resolved,
    /// The name has not resolved for so long that the server counts as down. It keeps any addresses that it last had.
    Lapsed,
}

impl Server {
    /// The service that the server stands for, if it is a nested one.
    #[inline]
    pub fn nested_service(&self) -> Option<&Name> {
        if let Backing::Service(name) = &self.backing { Some(name) } else { None }
    }

    pub fn host(&self) -> Option<&Name> {
        if let Backing::Host { name, .. } = &self.backing { Some(name) } else { None }
    }

    /// Whether the server has records of a lane, or may come to have some with no new plan.
    pub fn may_give(&self, lane: Lane) -> bool {
        match self.backing {
            Backing::Listed => self.targets.iter().any(|target| target.lane() == lane),
            Backing::Host { .. } => matches!(lane, Lane::V4 | Lane::V6),
            Backing::Service(_) => lane != Lane::Delegation,
        }
    }

    /// What the server's entry names: its addresses, its host or its service.
    pub fn target_text(&self) -> String {
        match &self.backing {
            Backing::Listed => self.targets.iter().map(Target::to_string).collect::<Vec<_>>().join(", "),
            Backing::Host { name, .. } | Backing::Service(name) => name.to_string(),
        }
    }

    /// Each of the server's `clients`, as in "country DE".
    pub fn clients_text(&self) -> Vec<String> {
        self.clients.iter().map(Rule::to_string).collect()
    }
}

/// The data of one record.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Address(IpAddr),
    Alias(Name),
    NameServer(Name),
}

/// The servers that can answer one kind of question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    V4,
    V6,
    Alias,
    Delegation,
}

/// One value for each lane, at the lane's number.
pub type ByLane<T> = [T; Lane::ALL.len()];

impl Lane {
    pub const ALL: [Self; 4] = [Self::V4, Self::V6, Self::Alias, Self::Delegation];

    #[inline]
    pub fn of(rtype: Rtype) -> Option<Self> {
        Self::ALL.into_iter().find(|lane| lane.rtype() == rtype)
    }

    #[inline]
    pub fn rtype(self) -> Rtype {
        match self {
            Self::V4 => Rtype::A,
            Self::V6 => Rtype::AAAA,
            Self::Alias => Rtype::CNAME,
            Self::Delegation => Rtype::NS,
        }
    }
}

impl Target {
    #[inline]
    pub fn lane(&self) -> Lane {
        match self {
            Self::Address(IpAddr::V4(_)) => Lane::V4,
            Self::Address(IpAddr::V6(_)) => Lane::V6,
            Self::Alias(_) => Lane::Alias,
            Self::NameServer(_) => Lane::Delegation,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Alias(name) | Self::NameServer(name) => name.fmt(f),
        }
    }
}
