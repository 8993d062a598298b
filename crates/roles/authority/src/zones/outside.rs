//! What is asked of resolvers, and told to secondaries.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use dnssec::Signature;
use transfer::tsig::{Key, Session};
use wire::{CLASS_IN, Header, Name, Rcode, Response, Rtype, Section, Set};
use zone::Record;

use crate::zones::primaries::within;
use crate::zones::report::Event;
use crate::zones::{Household, blocking, now};

const HOST_RESOLVERS: &str = "/etc/resolv.conf";
const PATIENCE: Duration = Duration::from_secs(3);
const MAX_ALIAS_ADDRESSES: usize = 32;
const NOTIFY_TRIES: u32 = 5;

impl Household {
    /// With how long they may be kept. Both families must be known, or one would be answered as having none.
    pub(in crate::zones) async fn addresses_of(&self, host: &Name) -> Result<(Vec<IpAddr>, u32), String> {
        let sets = [self.resolve(host, Rtype::A).await?, self.resolve(host, Rtype::AAAA).await?];
        let address = |data: &Vec<u8>| match data[..] {
            [a, b, c, d] => Some(IpAddr::from([a, b, c, d])),
            _ => <[u8; 16]>::try_from(&data[..]).ok().map(IpAddr::from),
        };
        let of_family = |set: &Set| {
            let mut addresses: Vec<_> = set.data.iter().filter_map(address).collect();
            addresses.sort();
            addresses.into_iter().take(MAX_ALIAS_ADDRESSES)
        };
        let ttl = sets.iter().flatten().map(|set| set.ttl).min().ok_or("it has no address")?;
        Ok((sets.iter().flatten().flat_map(of_family).collect(), ttl))
    }

    /// The parent's DS records, and their whole TTL: a cache gives only what is left of it.
    pub(in crate::zones) async fn ds_of(&self, zone: &Name) -> Result<(Vec<Vec<u8>>, u32), String> {
        let Some(set) = self.resolve(zone, Rtype::DS).await? else { return Ok(Default::default()) };
        let ttl = Signature::of(&set).map(|signature| signature.original_ttl()).fold(set.ttl, u32::max);
        Ok((set.data, ttl))
    }

    /// Over TCP, since what comes of it is signed or decides a roll, and a datagram is easier to forge.
    async fn resolve(&self, name: &Name, rtype: Rtype) -> Result<Option<Set>, String> {
        let _turn = self.errands.acquire().await;
        let query = ask::Query::new(name.wire(), rtype, Some((1232, true))).with_flags(Header::RECURSION_DESIRED);
        let mut fault = format!("{HOST_RESOLVERS} names no resolver; set `resolvers` in [authority]");
        for resolver in self.resolvers().await {
            let reply = within(PATIENCE, query.over_tcp(resolver)).await;
            match reply.and_then(|reply| answer(&reply, name, rtype)) {
                Ok(set) => return Ok(set),
                Err(why) => fault = format!("resolver {resolver}: {why}"),
            }
        }
        Err(fault)
    }

    async fn resolvers(&self) -> Vec<SocketAddr> {
        if !self.config.resolvers.is_empty() {
            return self.config.resolvers.clone();
        }
        let text =
            blocking(|| Ok(std::fs::read_to_string(HOST_RESOLVERS).unwrap_or_default())).await.unwrap_or_default();
        let address = |line: &str| line.strip_prefix("nameserver")?.split_whitespace().next()?.parse().ok();
        text.lines().filter_map(address).map(|address| SocketAddr::new(address, 53)).take(3).collect()
    }

    /// RFC 1996. It comes from an address that the authority listens on, which is the one that a secondary knows.
    pub(in crate::zones) async fn notify(&self, secondary: SocketAddr, soa: &Record, key: Option<Arc<Key>>) {
        let is_alike =
            |own: &IpAddr| own.is_ipv4() == secondary.is_ipv4() && own.is_loopback() == secondary.ip().is_loopback();
        let source = self.addresses.iter().map(SocketAddr::ip).find(is_alike);
        let mut fault = String::new();
        for attempt in 0..NOTIFY_TRIES {
            let query =
                ask::Query::new(&soa.owner, Rtype::SOA, None).with_flags(Header::NOTIFY | Header::AUTHORITATIVE);
            let query = query.amended(|bytes| {
                wire::message::append(bytes, Section::Answer, (&soa.owner, Rtype::SOA, CLASS_IN), &soa.data);
                key.iter().for_each(|key| Session::new(key.clone()).sign(bytes, now()));
            });
            let turn = self.notifications.acquire().await;
            let reply = within(PATIENCE, query.over_udp(secondary, source)).await;
            drop(turn);
            match reply.map(|reply| u16::from(reply[3] & 0xf)) {
                Ok(0) => return self.events.count(Event::NotifySent),
                Ok(rcode) => {
                    fault = format!("it answers {}", Rcode::text(rcode));
                    break;
                }
                Err(why) => fault = why,
            }
            tokio::time::sleep(Duration::from_secs(1 << attempt)).await;
        }
        self.events.count(Event::NotifyFailed);
        tracing::warn!("zone `{}`: cannot notify {secondary}: {fault}", Name::from_wire(&soa.owner));
    }
}

/// The set at the end of any aliases.
fn answer(reply: &[u8], name: &Name, rtype: Rtype) -> Result<Option<Set>, String> {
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
