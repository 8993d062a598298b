//! Which address of a client network to probe, and whether to probe at all.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use steer::Network;

use crate::methods::RoundTrip;

const ADDRESSES_A_NETWORK: usize = 3;
/// Twice this many are remembered at most. One that is forgotten is only probed sooner.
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

#[derive(Debug, PartialEq, Eq)]
pub enum Errand {
    Probe(IpAddr),
    /// A figure that is still good, and when it was taken.
    Known(RoundTrip, SystemTime),
    Wait,
}

impl Targets {
    /// A query has come from `address`, and its network's figure is wanted.
    pub fn plan(&mut self, address: IpAddr, refresh: Duration, now: SystemTime) -> Errand {
        let targets = self.of(address);
        let is_due = |target: &Target| !now.duration_since(target.tried).is_ok_and(|age| age < refresh);
        let full = targets.iter().position(|target| target.result.is_some_and(|result| !result.partial));
        let at = full.or(targets.iter().position(|target| target.address == address)).unwrap_or_else(|| {
            targets.retain(|target| !is_due(target));
            targets.len()
        });
        match targets.get_mut(at) {
            Some(target) if is_due(target) => {
                target.tried = now;
                Errand::Probe(target.address)
            }
            Some(target) => target.result.map_or(Errand::Wait, |result| Errand::Known(result, target.tried)),
            None if at == ADDRESSES_A_NETWORK => Errand::Wait,
            None => {
                targets.push(Target { address, tried: now, result: None });
                Errand::Probe(address)
            }
        }
    }

    pub fn learn(&mut self, address: IpAddr, result: Option<RoundTrip>) {
        self.of(address)
            .iter_mut()
            .filter(|target| target.address == address)
            .for_each(|target| target.result = result);
    }

    fn of(&mut self, address: IpAddr) -> &mut Vec<Target> {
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
            let Errand::Probe(address) = targets.plan(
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
