//! What zones ask of recursive resolvers: the addresses of an alias's target, and the parent's DS records.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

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

pub struct Addresses {
    pub addresses: Vec<IpAddr>,
    pub ttl: u32,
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

    /// The lookups of both families must succeed, or one family would be answered as having no addresses.
    pub async fn addresses_of(&self, host: &Name) -> Result<Addresses, String> {
        let ipv4 = self.resolve(host, Rtype::A).await?;
        let ipv6 = self.resolve(host, Rtype::AAAA).await?;
        let sets: Vec<Set> = ipv4.into_iter().chain(ipv6).collect();
        let ttl = sets.iter().map(|set| set.ttl).min().ok_or("it has no address")?;
        Ok(Addresses { addresses: sets.iter().flat_map(lowest_addresses).collect(), ttl })
    }

    pub async fn ds_of(&self, zone: &Name) -> Result<DsRecords, String> {
        let Some(set) = self.resolve(zone, Rtype::DS).await? else { return Ok(DsRecords::default()) };
        let ttl = Signature::of(&set).map(|signature| signature.original_ttl()).fold(set.ttl, u32::max);
        Ok(DsRecords { records: set.data, ttl })
    }

    /// Asks over TCP, since the answer is signed into the zone or decides a key roll, and a datagram is easier to
    /// forge.
    async fn resolve(&self, name: &Name, rtype: Rtype) -> Result<Option<Set>, String> {
        let _slot = self.slots.acquire(Name::from_wire(wire::name::last_labels(name.wire(), 2))).await;
        let query = ask::Query::new(name.wire(), rtype, Some(ask::Edns { udp_size: 1232, dnssec_ok: true }))
            .with_flags(Header::RECURSION_DESIRED);
        let mut last_error = format!("{HOST_RESOLVERS} names no resolver; set `resolvers` in [authority]");
        for resolver in self.servers().await {
            let reply = within(REPLY_TIMEOUT, query.over_tcp(resolver)).await;
            match reply.and_then(|reply| answer_in(&reply, name, rtype)) {
                Ok(set) => return Ok(set),
                Err(why) => last_error = format!("resolver {resolver}: {why}"),
            }
        }
        Err(last_error)
    }

    async fn servers(&self) -> Vec<SocketAddr> {
        if !self.configured.is_empty() {
            return self.configured.clone();
        }
        // A file that cannot be read names no resolver, and the caller reports that.
        let text = self
            .workers
            .run(|| std::fs::read_to_string(HOST_RESOLVERS).map_err(|why| why.to_string()))
            .await
            .unwrap_or_default();
        let address_in = |line: &str| line.strip_prefix("nameserver")?.split_whitespace().next()?.parse().ok();
        let addresses = text.lines().filter_map(address_in);
        addresses.map(|address| SocketAddr::new(address, 53)).take(MAX_HOST_RESOLVERS).collect()
    }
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

/// The set that a reply has at the end of any chain of CNAME records, with the least TTL along that chain.
fn answer_in(reply: &[u8], name: &Name, rtype: Rtype) -> Result<Option<Set>, String> {
    let response = Response::parse(reply).or(Err("its reply is malformed"))?;
    if response.rcode != 0 {
        return Err(format!("it answers {}", Rcode::text(response.rcode)));
    } else if !response.header.has(Header::RECURSION_AVAILABLE | Header::AUTHORITATIVE) {
        return Err("it does not recurse".into());
    }
    let sets = response.sets(Section::Answer);
    let mut name = name.clone();
    let mut ttl = u32::MAX;
    for _ in sets {
        if let Some(alias) = sets.iter().find(|set| set.rtype == Rtype::CNAME && set.owner == name) {
            name = Name::from_wire(&alias.data[0]);
            ttl = ttl.min(alias.ttl);
        }
    }
    let set = sets.iter().find(|set| set.rtype == rtype && set.owner == name);
    Ok(set.map(|set| Set { ttl: ttl.min(set.ttl), ..set.clone() }))
}
