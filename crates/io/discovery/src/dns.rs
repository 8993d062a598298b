//! Members from A, AAAA and SRV records.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use plan::discover::{DnsRecords, DnsSource};
use tokio::time::sleep;
use wire::{Name, Rtype, Set};

use crate::{Found, FoundSets, FoundTarget, Listing, Report, look_up_both_families};

const SHORTEST_WAIT_SECONDS: u32 = 2;
const LONGEST_WAIT_SECONDS: u32 = 60;

/// Asks a recursive resolver.
pub trait Resolver: Sync {
    /// The set at the end of any chain of CNAME records, with the least TTL along that chain. There is none if the name
    /// has no record of the type.
    fn resolve(&self, name: &Name, rtype: Rtype) -> impl Future<Output = Result<Option<Set>, LookupError>> + Send;
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{}{fault}", .resolver.map(|resolver| format!("resolver {resolver}: ")).unwrap_or_default())]
pub struct LookupError {
    /// The last resolver that was asked, if the fault is in its reply or its silence.
    pub resolver: Option<SocketAddr>,
    pub fault: LookupFault,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum LookupFault {
    #[error("it answers NXDOMAIN")]
    NoSuchName,
    #[error("{0}")]
    Other(String),
}

impl LookupError {
    /// A failure that is no one resolver's.
    pub fn other(why: impl Into<String>) -> Self {
        Self { resolver: None, fault: LookupFault::Other(why.into()) }
    }
}

/// How long to wait before asking again for records with this TTL. After a failure, the TTL counts as 0.
pub fn wait_for_ttl(ttl: u32) -> Duration {
    Duration::from_secs(ttl.clamp(SHORTEST_WAIT_SECONDS, LONGEST_WAIT_SECONDS).into())
}

/// With `public_only`, a customer may read the errors, so they do not give the address of the node's resolver.
pub async fn follow(
    source: &DnsSource,
    public_only: bool,
    resolver: &impl Resolver,
    mut last_addresses: Vec<IpAddr>,
    report: Report<'_>,
) {
    loop {
        let as_shown = |error: LookupError| LookupError { resolver: error.resolver.filter(|_| !public_only), ..error };
        let found = look_up(source, resolver).await.map_err(as_shown);
        let ttl = found.iter().flat_map(|found| &found.sets).map(|set| set.ttl).min().unwrap_or(0);
        let pause = match source.every {
            Some(every) if found.is_ok() => every,
            Some(every) => every.min(wait_for_ttl(0)),
            None => wait_for_ttl(ttl),
        };
        report(match found {
            Ok(FoundSets { sets, failed_family }) => {
                let mut listing = listing_of(&sets);
                if let Some(family) = failed_family {
                    let kept = last_addresses.iter().copied().filter(|address| family.has(*address));
                    listing.servers.extend(kept.map(Found::at));
                    listing.warn(|| family.to_string());
                }
                if !listing.servers.is_empty() {
                    last_addresses = addresses_in(&listing);
                }
                Ok(listing)
            }
            // Consul and CoreDNS deny the name of a service that has no healthy instance, so this is an empty list.
            Err(error) if error.fault == LookupFault::NoSuchName => {
                Ok(Listing { warning: Some(error.to_string()), ..Listing::default() })
            }
            Err(error) => Err(error.into()),
        });
        sleep(pause).await;
    }
}

async fn look_up(source: &DnsSource, resolver: &impl Resolver) -> Result<FoundSets, LookupError> {
    let rtype = match source.records {
        DnsRecords::BothFamilies => return look_up_both_families(resolver, &source.name).await,
        DnsRecords::A => Rtype::A,
        DnsRecords::Aaaa => Rtype::AAAA,
        DnsRecords::Srv => Rtype::SRV,
    };
    let set = resolver.resolve(&source.name, rtype).await?;
    Ok(FoundSets { sets: Vec::from_iter(set), failed_family: None })
}

fn addresses_in(listing: &Listing) -> Vec<IpAddr> {
    let addresses_of = |server: &Found| match &server.target {
        FoundTarget::Addresses(addresses) => addresses.clone(),
        FoundTarget::Host(_) => Vec::new(),
    };
    listing.servers.iter().flat_map(addresses_of).collect()
}

fn listing_of(sets: &[Set]) -> Listing {
    let mut listing = Listing::default();
    for (rtype, data) in sets.iter().flat_map(|set| set.data.iter().map(|data| (set.rtype, &data[..]))) {
        match (rtype, data) {
            // A target of `.` says that the service is decidedly not offered (RFC 2782).
            (Rtype::SRV, [_, _, _, _, _, _, 0]) => listing.has_withdrawn = true,
            (Rtype::SRV, [priority_high, priority_low, weight_high, weight_low, _, _, target @ ..])
                if wire::name::measure(target) == Some(target.len()) =>
            {
                listing.servers.push(Found {
                    tier: Some(u16::from_be_bytes([*priority_high, *priority_low]).into()),
                    weight: Some(u16::from_be_bytes([*weight_high, *weight_low]).into()),
                    ..srv_target(&Name::from_wire(target))
                });
            }
            (Rtype::A, &[a, b, c, d]) => listing.servers.push(Found::at(IpAddr::from([a, b, c, d]))),
            (Rtype::AAAA, data) if let Ok(octets) = <[u8; 16]>::try_from(data) => {
                listing.servers.push(Found::at(octets.into()));
            }
            _ => listing.warn(|| format!("a malformed {rtype} record is left out")),
        }
    }
    listing
}

/// The standard wants a name, but some registries write an address there.
fn srv_target(target: &Name) -> Found {
    target.to_string().parse().map_or_else(|_| Found::of_host(target), Found::at)
}
