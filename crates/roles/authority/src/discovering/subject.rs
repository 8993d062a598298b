//! What there is to read, and the task that reads it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use discovery::{Found, FoundTarget, Listing, SourceError};
use input::quote;
use plan::discover::{ListedBy, Source};
use plan::tenure::Epoch;
use plan::{Member, MemberTarget};
use wire::Name;

use crate::zones::{HostFollower, Resolvers};

/// What an authority needs to read subjects.
#[derive(Clone)]
pub struct Lookups {
    pub resolvers: Arc<Resolvers>,
    /// How long a host that does not resolve keeps its last addresses.
    pub host_grace: Duration,
}

#[derive(Clone, PartialEq)]
pub enum Subject {
    Source(Arc<PoolSource>),
    /// It is read as a source that lists each of its addresses as a server.
    Host(Name),
}

/// A source, with what the rest of its plan says about it.
#[derive(PartialEq)]
pub struct PoolSource {
    pub pool: String,
    /// It changes when a customer's pool changes hands, so that the next holder inherits no members.
    pub epoch: Epoch,
    pub public_only: bool,
    pub source: Source,
    /// The names of all the plan's sites.
    pub sites: Arc<BTreeSet<String>>,
}

/// The members of one source.
#[derive(Default)]
pub struct Converted {
    pub members: Vec<Member>,
    pub warning: Option<String>,
}

impl Subject {
    /// It is the same at every node, and names the subject's rows in the table.
    pub fn key(&self) -> String {
        match self {
            Self::Source(it) => serde_json::json!([it.pool, it.epoch, it.source.listed_by.to_string()]).to_string(),
            Self::Host(host) => host.to_string(),
        }
    }

    /// Each node has a file of its own, so a change there is news that the reader may never see.
    pub fn is_local(&self) -> bool {
        matches!(self, Self::Source(it) if matches!(it.source.listed_by, ListedBy::File(_)))
    }

    pub fn allows_empty(&self) -> bool {
        matches!(self, Self::Source(it) if it.source.allow_empty)
    }

    /// Whether the task that reads `other` reads this too.
    pub fn is_read_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Source(one), Self::Source(other)) => {
                one.source == other.source && one.public_only == other.public_only
            }
            _ => self == other,
        }
    }

    /// Reads for as long as the future is polled. A host goes on from the addresses that are being `served`.
    pub async fn read(
        &self,
        resolvers: &Resolvers,
        served: Vec<IpAddr>,
        report: &(dyn Fn(Result<Listing, SourceError>) + Sync),
    ) {
        match self {
            Self::Source(it) => discovery::follow(&it.source, it.public_only, resolvers, report).await,
            Self::Host(host) => {
                let mut follower = HostFollower::new(served);
                loop {
                    match resolvers.addresses_of(host).await {
                        Ok(found) => {
                            let servers = follower.observe(&found).iter().copied().map(Found::at);
                            report(Ok(Listing::of(servers.collect())));
                        }
                        Err(error) => {
                            follower.note_failure();
                            report(Err(error.into()));
                        }
                    }
                    tokio::time::sleep(follower.wait()).await;
                }
            }
        }
    }
}

impl std::fmt::Display for Subject {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Source(it) => write!(f, "source `{}` of pool {}", it.source.listed_by, quote(&it.pool)),
            Self::Host(host) => write!(f, "host `{host}`"),
        }
    }
}

impl PoolSource {
    /// A server whose site the plan lacks is served all the same, since lists that were made for Prometheus have `site`
    /// labels of their own.
    pub fn members(&self, servers: &[Found]) -> Converted {
        let mut converted = Converted::default();
        for server in servers {
            let target = match &server.target {
                FoundTarget::Addresses(addresses) => MemberTarget::Addresses(addresses.clone()),
                FoundTarget::Host(host) if let Ok(host) = Name::parse(host) => MemberTarget::Host(host),
                FoundTarget::Host(_) => {
                    converted.warning.get_or_insert_with(|| format!("{} has no valid host", quote(&server.name)));
                    continue;
                }
            };
            let known_site = server.site.clone().filter(|site| self.sites.contains(site));
            if let (Some(site), None) = (&server.site, &known_site) {
                let unknown = || {
                    format!(
                        "the plan has no site {}, so that label of {} is passed over",
                        quote(site),
                        quote(&server.name)
                    )
                };
                converted.warning.get_or_insert_with(unknown);
            }
            let mut member = Member::new(server.name.clone(), target);
            member.site = known_site.or_else(|| self.source.site.clone());
            member.weight = server.weight.or(self.source.weight).unwrap_or(member.weight);
            member.tier = server.tier.or(self.source.tier).unwrap_or(member.tier);
            converted.members.push(member);
        }
        converted
    }
}
