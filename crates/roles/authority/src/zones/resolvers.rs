//! What an authority asks of recursive resolvers: the addresses of aliases and hosts, the records of `dns` sources, and
//! the parent's DS records.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use discovery::{FailedFamily, FoundSets, LookupError, LookupFault, Resolver};
use dnssec::Signature;
use wire::{Header, Name, Rcode, Response, Rtype, Section, Set};

use super::jobs::{Workers, within};
use super::shares::{Limits, Shares};

const HOST_RESOLVERS: &str = "/etc/resolv.conf";
const MAX_HOST_RESOLVERS: usize = 3;
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
/// How many lookups may be under way. All names that share their last two labels are one party, since they fail together.
const UNDER_WAY: Limits = Limits { per_party: 8, parties: 32, further: 16 };
const MAX_ADDRESSES_PER_FAMILY: usize = 32;
/// How many questions one chain of CNAME records may take. A recursive resolver gives the whole chain at once.
const MAX_QUESTIONS: usize = 8;

pub struct Addresses {
    pub addresses: Vec<IpAddr>,
    pub ttl: u32,
    pub failed_family: Option<FailedFamily>,
}

#[derive(Default)]
pub struct DsRecords {
    /// The data of each record.
    pub records: Vec<Vec<u8>>,
    /// The whole TTL that the parent gives, rather than what is left of it in a cache.
    pub ttl: u32,
}

pub struct Resolvers {
    /// If this is empty, the host's resolvers are asked.
    configured: Vec<SocketAddr>,
    slots: Shares<Name>,
    workers: Arc<Workers>,
}

impl Resolvers {
    pub fn new(configured: Vec<SocketAddr>, workers: Arc<Workers>) -> Self {
        Self { configured, workers, slots: Shares::new(UNDER_WAY) }
    }

    /// One family's addresses are enough for this to succeed.
    pub async fn addresses_of(&self, host: &Name) -> Result<Addresses, LookupError> {
        let FoundSets { sets, failed_family } = discovery::look_up_both_families(self, host).await?;
        let ttl = sets.iter().map(|set| set.ttl).min().ok_or_else(|| LookupError::other("it has no address"))?;
        Ok(Addresses { addresses: sets.iter().flat_map(lowest_addresses).collect(), ttl, failed_family })
    }

    pub async fn ds_of(&self, zone: &Name) -> Result<DsRecords, String> {
        let reply = self.ask(zone, Rtype::DS).await.map_err(|error| error.to_string())?;
        let ChainEnd::Set(set) = reply else { return Ok(DsRecords::default()) };
        let ttl = Signature::of(&set).map(|signature| signature.original_ttl()).fold(set.ttl, u32::max);
        Ok(DsRecords { records: set.data, ttl })
    }

    /// Asks over TCP, since the answer is signed into the zone or decides a key roll, and a datagram is easier to
    /// forge.
    async fn ask(&self, name: &Name, rtype: Rtype) -> Result<ChainEnd, LookupError> {
        let _slot = self.slots.acquire(Name::from_wire(wire::name::last_labels(name.wire(), 2))).await;
        let query = ask::Query::new(name.wire(), rtype, Some(ask::Edns { udp_size: 1232, dnssec_ok: true }))
            .with_flags(Header::RECURSION_DESIRED);
        let mut last_error = LookupError::other(no_resolver());
        for resolver in self.servers().await {
            let reply = within(REPLY_TIMEOUT, query.over_tcp(resolver)).await.map_err(LookupFault::Other);
            match reply.and_then(|reply| answer_in(&reply, name, rtype)) {
                Ok(end) => return Ok(end),
                Err(fault) => last_error = LookupError { resolver: Some(resolver), fault },
            }
        }
        Err(last_error)
    }

    async fn servers(&self) -> Vec<SocketAddr> {
        if !self.configured.is_empty() {
            return self.configured.clone();
        }
        // The work cannot fail. If it panics there is no resolver, and the caller reports that.
        self.workers.run(|| Ok(host_resolvers())).await.unwrap_or_default()
    }
}

impl Resolver for Resolvers {
    async fn resolve(&self, name: &Name, rtype: Rtype) -> Result<Option<Set>, LookupError> {
        let mut name = name.clone();
        let mut least_ttl = u32::MAX;
        for _ in 0..MAX_QUESTIONS {
            match self.ask(&name, rtype).await? {
                ChainEnd::Set(set) => return Ok(Some(Set { ttl: least_ttl.min(set.ttl), ..set })),
                ChainEnd::NoData => return Ok(None),
                ChainEnd::Unfollowed { target, ttl } => {
                    name = target;
                    least_ttl = least_ttl.min(ttl);
                }
            }
        }
        Err(LookupError::other("its chain of CNAME records is too long, or a loop"))
    }
}

/// Why nothing can be looked up with this configuration, if that is so. This blocks.
pub fn lacks_resolver(config: &super::Config) -> Option<String> {
    (config.resolvers.is_empty() && host_resolvers().is_empty()).then(no_resolver)
}

fn no_resolver() -> String {
    format!("{HOST_RESOLVERS} names no resolver; set `resolvers` in [authority]")
}

/// A file that cannot be read names none. This blocks.
fn host_resolvers() -> Vec<SocketAddr> {
    let text = std::fs::read_to_string(HOST_RESOLVERS).unwrap_or_default();
    let address_in = |line: &str| line.strip_prefix("nameserver")?.split_whitespace().next()?.parse().ok();
    let addresses = text.lines().filter_map(address_in);
    addresses.map(|address| SocketAddr::new(address, 53)).take(MAX_HOST_RESOLVERS).collect()
}

/// The addresses of an A or AAAA set, sorted, and cut off at the limit.
fn lowest_addresses(set: &Set) -> Vec<IpAddr> {
    let address_in = |data: &Vec<u8>| match data[..] {
        [a, b, c, d] => Some(IpAddr::from([a, b, c, d])),
        _ => <[u8; 16]>::try_from(&data[..]).ok().map(IpAddr::from),
    };
    let mut addresses: Vec<_> = set.data.iter().filter_map(address_in).collect();
    addresses.sort();
    addresses.truncate(MAX_ADDRESSES_PER_FAMILY);
    addresses
}

/// What a reply has at the end of any chain of CNAME records. Each TTL is the least along that chain.
enum ChainEnd {
    Set(Set),
    NoData,
    /// The reply says nothing of the chain's last name, as that of a server which does not have its zone.
    Unfollowed {
        target: Name,
        ttl: u32,
    },
}

fn answer_in(reply: &[u8], asked: &Name, rtype: Rtype) -> Result<ChainEnd, LookupFault> {
    let response = Response::parse(reply).map_err(|_| LookupFault::Other("its reply is malformed".into()))?;
    if response.rcode == Rcode::NxDomain as u16 {
        return Err(LookupFault::NoSuchName);
    } else if response.rcode != 0 {
        return Err(LookupFault::Other(format!("it answers {}", Rcode::text(response.rcode))));
    } else if !response.header.has(Header::RECURSION_AVAILABLE | Header::AUTHORITATIVE) {
        return Err(LookupFault::Other("it does not recurse".into()));
    }
    let sets = response.sets(Section::Answer);
    let mut name = asked.clone();
    let mut ttl = u32::MAX;
    for _ in sets {
        if let Some(alias) = sets.iter().find(|set| set.rtype == Rtype::CNAME && set.owner == name) {
            name = Name::from_wire(&alias.data[0]);
            ttl = ttl.min(alias.ttl);
        }
    }
    let has_denial = response.sets(Section::Authority).iter().any(|set| set.rtype == Rtype::SOA);
    Ok(match sets.iter().find(|set| set.rtype == rtype && set.owner == name) {
        Some(set) => ChainEnd::Set(Set { ttl: ttl.min(set.ttl), ..set.clone() }),
        None if name == *asked || has_denial => ChainEnd::NoData,
        None => ChainEnd::Unfollowed { target: name, ttl },
    })
}
