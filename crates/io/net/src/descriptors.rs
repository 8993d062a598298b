//! The process's file descriptors, divided among the parts of a node that others can make busy.
//!
//! A node calls [`divide`] once, before its roles start. Each part then keeps within its [`share`] by its own means, so
//! that none can take the descriptors that another needs. What is in no share is the reserve. That is for work which is
//! bounded by a small number: files of state, zone journals and transfers, databases and the bus.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// The reserve is an eighth of the limit, within these bounds. Of a very low limit it is a quarter.
const MIN_RESERVE: usize = 256;
const MAX_RESERVE: usize = 2048;
/// No part can work with fewer than this, so it is given them however low the limit is.
const MIN_SHARE: usize = 4;

static SHARES: Mutex<BTreeMap<Use, usize>> = Mutex::new(BTreeMap::new());

/// A part of a node that has a share of the descriptors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// The sockets of checks that are under way.
    Checks,
    /// The connections to the control socket.
    Commands,
    /// The connections to one of the console's listeners.
    Console,
    /// One role's connections from clients of DNS over TCP, TLS and HTTPS.
    DnsConnections,
    /// The edge's connections from clients and to origins, and its open files.
    Edge,
    /// The sockets by which an authority forwards queries.
    Forwarding,
    /// The sockets by which a probe measures latency.
    Latency,
    /// The connections to one listener for `/metrics`.
    Metrics,
    /// The resolver's sockets to other servers.
    Upstream,
}

impl Use {
    pub fn name(self) -> &'static str {
        match self {
            Self::Checks => "checks",
            Self::Commands => "commands",
            Self::Console => "console",
            Self::DnsConnections => "dns_connections",
            Self::Edge => "edge",
            Self::Forwarding => "forwarding",
            Self::Latency => "latency",
            Self::Metrics => "metrics",
            Self::Upstream => "upstream",
        }
    }

    /// When there are too few descriptors for all, the shares are in these proportions.
    fn weight(self) -> usize {
        match self {
            Self::Commands | Self::Metrics => 1,
            Self::Latency => 2,
            Self::Console | Self::Forwarding => 4,
            Self::DnsConnections => 8,
            Self::Checks | Self::Upstream => 12,
            Self::Edge => 32,
        }
    }

    /// Whether it has a use for the descriptors that are left once all have what they want.
    fn takes_surplus(self) -> bool {
        matches!(self, Self::Checks | Self::Edge | Self::Upstream)
    }
}

/// How many descriptors one part would like. A use may have several parts, such as one for each listener.
#[derive(Clone, Copy)]
pub struct Demand {
    pub part: Use,
    pub wanted: usize,
}

/// Sets the shares for this process. `limit` is its limit on open files, of which `in_use` are open for good.
pub fn divide(limit: usize, in_use: usize, demands: &[Demand]) {
    let reserve = (limit / 8).clamp(MIN_RESERVE, MAX_RESERVE).min(limit / 4);
    *SHARES.lock() = fair_shares(limit.saturating_sub(in_use + reserve), demands);
}

/// The most descriptors that one part of this kind may have open. It may be more than the part has a use for, so the
/// caller takes the lower of this and its own limit. Where no share has been set, as in a command, it is `usize::MAX`.
pub fn share(part: Use) -> usize {
    SHARES.lock().get(&part).copied().unwrap_or(usize::MAX)
}

/// Each share that has been set, by the name of its use.
pub fn shares() -> BTreeMap<String, u64> {
    SHARES.lock().iter().map(|(part, share)| (part.name().into(), *share as u64)).collect()
}

/// Weighted max-min fairness: a part that wants less than its proportion leaves the rest to the others.
fn fair_shares(mut available: usize, demands: &[Demand]) -> BTreeMap<Use, usize> {
    let mut most_modest_first = demands.to_vec();
    most_modest_first.sort_by_key(|demand| demand.wanted / demand.part.weight());
    let mut weight_left: usize = demands.iter().map(|demand| demand.part.weight()).sum();
    let mut shares = BTreeMap::new();
    for Demand { part, wanted } in most_modest_first {
        let granted = wanted.min(available.saturating_mul(part.weight()) / weight_left);
        available -= granted;
        weight_left -= part.weight();
        let share = shares.entry(part).or_insert(MIN_SHARE);
        *share = granted.max(*share);
    }
    let surplus_weight: usize = shares.keys().filter(|part| part.takes_surplus()).map(|part| part.weight()).sum();
    for (part, share) in shares.iter_mut().filter(|(part, _)| part.takes_surplus()) {
        *share += available / surplus_weight * part.weight();
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEMANDS: [Demand; 4] = [
        Demand { part: Use::Edge, wanted: 20_000 },
        Demand { part: Use::Checks, wanted: 4096 },
        Demand { part: Use::DnsConnections, wanted: 1024 },
        Demand { part: Use::DnsConnections, wanted: 16 },
    ];

    #[test]
    fn the_parts_never_have_more_than_there_is_and_none_goes_without() {
        for available in [200, 700, 3500, 19_000, 1_000_000] {
            let shares = fair_shares(available, &DEMANDS);
            let modest_listener = shares[&Use::DnsConnections].min(16);
            let total = shares.values().sum::<usize>() + modest_listener;
            assert!(total <= available && total > available - 64, "{shares:?}");
            assert!(shares[&Use::Checks] >= available / 5 && shares[&Use::Edge] >= available / 2, "{shares:?}");
            assert!(shares[&Use::DnsConnections] >= (available / 8).min(1024), "{shares:?}");
        }
    }
}
