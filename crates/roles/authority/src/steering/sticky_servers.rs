//! What pins need to know of the servers of all sticky services together.
//!
//! A pin's mark comes from its server's ID alone, and a pin does not tell its service. So all sticky services count.

use std::collections::BTreeMap;
use std::time::Duration;

use steer::Standing;

use crate::answering::snapshot::ServedService;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Status {
    Running,
    Drained,
    /// The server is down, or its first check has not ended.
    InDoubt,
}

#[derive(Default)]
pub struct StickyServers {
    /// How many servers have each pin mark and status.
    marks: BTreeMap<(u32, Status), u32>,
    /// How many checks take each length of time to bring a server up.
    rise_times: BTreeMap<Duration, u32>,
    has_changed: bool,
}

impl StickyServers {
    pub fn add(&mut self, served: &ServedService) {
        if served.service.steering.sticky.is_some() {
            marks(served).for_each(|mark| *self.marks.entry(mark).or_default() += 1);
            rise_times(served).for_each(|time| *self.rise_times.entry(time).or_default() += 1);
            self.has_changed = true;
        }
    }

    pub fn remove(&mut self, served: &ServedService) {
        if served.service.steering.sticky.is_some() {
            marks(served).for_each(|mark| subtract_one(&mut self.marks, mark));
            rise_times(served).for_each(|time| subtract_one(&mut self.rise_times, time));
        }
    }

    /// Whether some sticky service has had a new lineup since the last call.
    pub fn take_has_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Whether a server with this pin mark is in the running in some sticky service.
    pub fn is_running(&self, pin_mark: u32) -> bool {
        self.marks.contains_key(&(pin_mark, Status::Running))
    }

    /// Whether a server with this pin mark is drained in some sticky service, and is neither down nor awaited in any.
    pub fn is_only_drained(&self, pin_mark: u32) -> bool {
        self.marks.contains_key(&(pin_mark, Status::Drained)) && !self.marks.contains_key(&(pin_mark, Status::InDoubt))
    }

    /// The longest that any of the servers takes to count as up again.
    pub fn longest_rise(&self) -> Duration {
        self.rise_times.keys().next_back().copied().unwrap_or_default()
    }
}

fn marks(served: &ServedService) -> impl Iterator<Item = (u32, Status)> {
    let servers = &served.service.steering.servers;
    let running = served.lineup.running().map(|position| (servers[position].pin_mark(), Status::Running));
    let left_out = servers.iter().zip(&served.conditions).filter_map(|(server, condition)| match condition.standing {
        Standing::Up => None,
        Standing::Drained => Some((server.pin_mark(), Status::Drained)),
        Standing::Down | Standing::Awaited => Some((server.pin_mark(), Status::InDoubt)),
    });
    running.chain(left_out)
}

fn rise_times(served: &ServedService) -> impl Iterator<Item = Duration> {
    served.service.watches.iter().flatten().map(|watch| watch.check.every * (watch.rise + 1) + watch.check.timeout)
}

fn subtract_one<K: Ord>(counts: &mut BTreeMap<K, u32>, key: K) {
    match counts.get_mut(&key) {
        Some(count @ 2..) => *count -= 1,
        _ => drop(counts.remove(&key)),
    }
}
