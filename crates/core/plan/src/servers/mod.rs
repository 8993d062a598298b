//! One server as it is written, discovered or registered, before it joins a service.

mod clients;
mod keys;
mod read;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

pub use keys::KeyFault;
use netmap::{ClassId, Geography, Rule};
pub(crate) use read::{WrittenMember, read_all, read_one};
use steer::{MAX_ADDRESSES, SiteId};
use wire::Name;
use zone::Gives;

use crate::checks::Template;
use crate::{Plan, names};

/// The most servers that the plan may give one service. The rest of [`steer::MAX_SERVERS`] is room for live members.
pub const MAX_WRITTEN: usize = 10_000;
pub const MAX_WEIGHT: u32 = 1_000_000_000;
pub const MAX_TIER: u32 = 1_000_000;

/// One server of a service or a pool. It names its site and its classes, and so means the same under any plan.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    /// The server's [`steer::ServerId`] comes from this.
    pub name: String,
    pub target: MemberTarget,
    pub site: Option<String>,
    pub weight: u32,
    pub tier: u32,
    pub clients: Vec<Rule<String>>,
    /// Checks of its own, which take the place of its pool's and its service's.
    pub(crate) checks: Option<Arc<[Template]>>,
    pub(crate) capacity: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MemberTarget {
    Addresses(Vec<IpAddr>),
    /// The addresses of this name, which the authority looks up.
    Host(Name),
    /// Whatever this service chooses.
    Service(Name),
    Alias(Name),
    NameServer(Name),
}

/// Why a server cannot join a pool while the plan is being served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MemberFault {
    #[error("must have a name of 1 to {} visible characters, with no space at either end", names::MAX_LABEL_BYTES)]
    Name,
    #[error("has the name of a server that is written in the pool")]
    Written,
    #[error("must give addresses, a CNAME or a name server, as the pool's other servers do")]
    OtherKind,
    #[error("is a CNAME to a service of its own pool")]
    AliasToItself,
    #[error("must have 1 to {MAX_ADDRESSES} addresses")]
    AddressCount,
    #[error("has an address that is not public, so it may not be checked")]
    NotPublic,
    #[error("is at a site that the plan does not have")]
    UnknownSite,
    #[error("has a check from a site that the plan does not have")]
    UnknownCheckingSite,
    #[error("has `clients` by a class that the plan does not have, or by what no `geo` database gives")]
    UnknownClients,
    #[error("must have a weight of {MAX_WEIGHT} at most")]
    Weight,
    #[error("must have a tier of {MAX_TIER} at most")]
    Tier,
    #[error("has a `service` or a `capacity`, which only a server that is written in the plan may have")]
    OnlyWhenWritten,
}

impl Member {
    /// A server with the default of every other key.
    pub fn new(name: String, target: MemberTarget) -> Self {
        Self { name, target, site: None, weight: 1, tier: 1, clients: Vec::new(), checks: None, capacity: None }
    }

    /// The private address, if any, to which `checks` would go for this member.
    pub(crate) fn private_test(&self, checks: &[Template]) -> Option<PrivateTest> {
        let is_private =
            matches!(&self.target, MemberTarget::Addresses(all) if !all.iter().copied().all(netmap::is_public));
        if is_private && checks.iter().any(Template::tests_the_server) {
            return Some(PrivateTest::OfServer);
        }
        checks.iter().find_map(Template::private_address).map(PrivateTest::OfAddress)
    }
}

/// A check that `public_only` forbids.
pub(crate) enum PrivateTest {
    OfServer,
    /// The check has this as its own `address`.
    OfAddress(IpAddr),
}

impl PrivateTest {
    pub fn describe(&self, server: &str) -> String {
        let server = input::quote(server);
        let advice = "remove the check, or use a public address";
        match self {
            Self::OfServer => {
                format!("the address of server {server} is not public, so it may not be checked; {advice}")
            }
            Self::OfAddress(address) => {
                format!("a check of server {server} tests {address}, which is not public; {advice}")
            }
        }
    }
}

impl MemberTarget {
    /// This is unknown for a nested service, until all services have been read.
    pub(crate) fn gives(&self) -> Option<Gives> {
        match self {
            Self::Addresses(_) | Self::Host(_) => Some(Gives::Addresses),
            Self::Service(_) => None,
            Self::Alias(_) => Some(Gives::Alias),
            Self::NameServer(_) => Some(Gives::NameServers),
        }
    }
}

/// The parts of a plan that a server's entry may refer to.
#[derive(Clone, Copy)]
pub(crate) struct PlanNames<'a> {
    pub site_ids: &'a HashMap<String, SiteId>,
    pub class_ids: &'a HashMap<String, ClassId>,
    /// Absent if a database cannot be read. That has been reported, so no rule is refused for it.
    pub geography: Option<&'a Geography>,
}

impl<'a> PlanNames<'a> {
    pub fn of(plan: &'a Plan) -> Self {
        Self { site_ids: &plan.site_ids, class_ids: &plan.topology.class_ids, geography: Some(&plan.geography) }
    }

    /// Whether the plan has every site that these checks are made from.
    pub fn has_sites_of(&self, checks: &[Template]) -> bool {
        checks.iter().flat_map(Template::named_sites).all(|site| self.site_ids.contains_key(site))
    }

    /// Whether the plan has what it takes for some client to fit the rule.
    pub fn can_match(&self, rule: &Rule<String>) -> bool {
        let knows = |has: fn(&netmap::Facts) -> bool| self.geography.is_none_or(|geography| geography.knows(has));
        match rule {
            Rule::Network(_) | Rule::Anyone => true,
            Rule::Class(class) => self.class_ids.contains_key(class),
            Rule::Asn(_) => knows(|facts| facts.asn.is_some()),
            Rule::Region(_) => knows(|facts| facts.region.is_some()),
            Rule::Country(_) => knows(|facts| facts.country.is_some()),
            Rule::Continent(_) => knows(|facts| facts.continent.is_some()),
        }
    }
}
