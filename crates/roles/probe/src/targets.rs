//! Which address of a client network to probe, and whether to probe at all.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use steer::Network;

use crate::methods::RoundTrip;

const MAX_ADDRESSES_PER_NETWORK: usize = 3;
/// The size of each of two generations, so twice this many networks are remembered at most. One that is forgotten is only probed sooner.
const GENERATION: usize = 100_000;

#[derive(Default)]
pub struct Targets {
    recent: HashMap<Network, Vec<Target>>,
    older: HashMap<Network, Vec<Target>>,
}

struct Target {
    address: IpAddr,
    tried: SystemTime,
    result: Option<RoundTrip>,
}

/// What to do about a request for a network's latency.
#[derive(Debug, PartialEq, Eq)]
pub enum ProbeDecision {
    Probe(IpAddr),
    /// A figure that is still good, and when it was taken.
    Known(RoundTrip, SystemTime),
    /// Nothing is known, and no address of the network may be tried yet.
    Wait,
}

impl Targets {
    /// A query has come from `address`, and its network's figure is wanted.
    pub fn plan(&mut self, address: IpAddr, refresh: Duration, now: SystemTime) -> ProbeDecision {
        let targets = self.of_network(address);
        let is_due = |target: &Target| !now.duration_since(target.tried).is_ok_and(|age| age < refresh);
        // Once an address has given a full figure, the network is measured by that one.
        let full = targets.iter().position(|target| target.result.is_some_and(|result| !result.partial));
        let at = full.or(targets.iter().position(|target| target.address == address)).unwrap_or_else(|| {
            targets.retain(|target| !is_due(target));
            targets.len()
        });
        match targets.get_mut(at) {
            Some(target) if is_due(target) => {
                target.tried = now;
                ProbeDecision::Probe(target.address)
            }
            Some(target) => {
                target.result.map_or(ProbeDecision::Wait, |result| ProbeDecision::Known(result, target.tried))
            }
            None if at == MAX_ADDRESSES_PER_NETWORK => ProbeDecision::Wait,
            None => {
                targets.push(Target { address, tried: now, result: None });
                ProbeDecision::Probe(address)
            }
        }
    }

    pub fn learn(&mut self, address: IpAddr, result: Option<RoundTrip>) {
        for target in self.of_network(address) {
            if target.address == address {
                target.result = result;
            }
        }
    }

    /// The addresses that have been tried in an address's network.
    fn of_network(&mut self, address: IpAddr) -> &mut Vec<Target> {
        if self.recent.len() >= GENERATION {
            self.older = std::mem::take(&mut self.recent);
        }
        let network = Network::of(address);
        self.recent.entry(network).or_insert_with(|| self.older.remove(&network).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_tries_three_addresses_and_stays_with_one_that_gives_a_full_figure() {
        let mut targets = Targets::default();
        let host = |last: u8| IpAddr::from([10, 0, 0, last]);
        let mut probed = |last: u8, minute: u64, partial: bool| {
            let ProbeDecision::Probe(address) = targets.plan(
                host(last),
                Duration::from_secs(3600),
                SystemTime::UNIX_EPOCH + Duration::from_secs(60 * minute),
            ) else {
                return None;
            };
            targets.learn(address, Some(RoundTrip { time: Duration::from_millis(5), partial }));
            Some(address)
        };
        assert_eq!(
            [1, 1, 2, 3, 4].map(|last| probed(last, 0, true)),
            [Some(host(1)), None, Some(host(2)), Some(host(3)), None]
        );
        assert_eq!(
            [probed(4, 60, false), probed(5, 61, false), probed(5, 120, true)],
            [Some(host(4)), None, Some(host(4))]
        );
        assert_eq!(probed(5, 121, false), Some(host(5)));
    }
}
