//! What there is to read, and how it is read.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use discovery::{Found, FoundTarget, Listing, Report};
use input::quote;
use plan::discover::{FileContent, ListedBy, Source};
use plan::tenure::Epoch;
use plan::{Member, MemberTarget};
use tokio::time::Instant;
use wire::Name;

use crate::zones::{HostFollower, Resolvers};

const HOST_PREFIX: &str = "host ";
const SOURCE_PREFIX: &str = "source ";

/// What an authority needs to read sources and look up hosts.
#[derive(Clone)]
pub struct Lookups {
    pub resolvers: Arc<Resolvers>,
    /// How long a host that does not resolve keeps its last addresses.
    pub host_grace: Duration,
}

#[derive(Clone, PartialEq)]
pub enum SourceOrHost {
    Source(Arc<PoolSource>),
    /// It is read as a source that lists each of its addresses as a server.
    Host(Name),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Source,
    Host,
}

impl Kind {
    /// The kind of the source or host that has this [`SourceOrHost::key`].
    pub fn of(key: &str) -> Self {
        if key.starts_with(HOST_PREFIX) { Self::Host } else { Self::Source }
    }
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

impl SourceOrHost {
    /// The text that names this source or host in the table. It is the same at every node.
    pub fn key(&self) -> String {
        match self {
            Self::Source(it) => {
                format!("{SOURCE_PREFIX}{}", serde_json::json!([it.pool, it.epoch, it.source.listed_by.to_string()]))
            }
            Self::Host(host) => format!("{HOST_PREFIX}{host}"),
        }
    }

    /// Whether each node reads a file on its own disk, so that a change there is one that the publisher may never see.
    pub fn is_own_file(&self) -> bool {
        let Self::Source(it) = self else { return false };
        matches!(&it.source.listed_by, ListedBy::File(file) if matches!(file.content, FileContent::OnDisk(_)))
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

    /// Reads for as long as the future is polled. Lookups go on from the addresses that are being `served`.
    pub async fn read(&self, lookups: &Lookups, served: Vec<IpAddr>, report: Report<'_>) {
        match self {
            Self::Source(it) => {
                discovery::follow(&it.source, it.public_only, &*lookups.resolvers, served, report).await
            }
            Self::Host(host) => follow_host(host, lookups, served, report).await,
        }
    }
}

async fn follow_host(host: &Name, lookups: &Lookups, served: Vec<IpAddr>, report: Report<'_>) {
    let mut follower = HostFollower::new(served);
    let mut family_failing_since: Option<Instant> = None;
    loop {
        match lookups.resolvers.addresses_of(host).await {
            Ok(mut found) => {
                let warning = found.failed_family.as_ref().map(ToString::to_string);
                family_failing_since = warning.as_ref().map(|_| family_failing_since.unwrap_or_else(Instant::now));
                // A family that fails alone keeps its addresses no longer than a whole host would.
                if family_failing_since.is_some_and(|since| since.elapsed() >= lookups.host_grace) {
                    found.failed_family = None;
                }
                let servers = follower.observe(&found).iter().copied().map(Found::at);
                report(Ok(Listing { warning, ..Listing::of(servers.collect()) }));
            }
            Err(error) => {
                follower.note_failure();
                report(Err(error.into()));
            }
        }
        tokio::time::sleep(follower.wait()).await;
    }
}

impl std::fmt::Display for SourceOrHost {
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
