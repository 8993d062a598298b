//! Pins from this node's workers, and from other nodes.
//!
//! A node that is cut off takes well servers to be down. So in a cluster each pin is only tentative until the
//! cluster has passed it back, and a pin that it replaces is kept for when that server is seen again.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use bus::Pinning;
use steer::{PinRecord, Record};

use super::seconds;
use crate::State;

const MAX_REPLACED: usize = 1_000_000;
/// Beside the checks' own time: for a probe to be heard again.
const RECOVERY_MARGIN: Duration = Duration::from_secs(5);
const MAX_RECOVERY: Duration = Duration::from_secs(600);

/// By key, the pins that tentative ones stand in for.
pub type Replaced = HashMap<u64, PinRecord>;

impl State {
    pub(super) fn take_own_pin(&mut self, pin: PinRecord, is_of_shard: bool) {
        let held = self.sensing.measured.pins.held(pin.0[0], seconds(self.now));
        let Some(replaced) = &mut self.sensing.replaced else { return self.keep_pin(pin) };
        let old = held.filter(|held| held.is_to_another_server(pin));
        let is_news = |held: PinRecord| match old {
            Some(_) => pin.beats(held) || pin.generation() == u8::MAX,
            // A worker may make the same replacement again before it sees the first.
            None => pin.beats(held) && pin.generation() == held.generation(),
        };
        if !held.is_none_or(is_news) {
            return;
        }
        if let Some(old) = old.filter(|_| replaced.len() < MAX_REPLACED) {
            replaced.entry(pin.0[0]).or_insert(old);
        }
        let kind = match (held, old) {
            (None, _) => Pinning::New,
            (_, None) => Pinning::Renewed,
            _ => Pinning::Replacing,
        };
        self.sensing.output.shared.push((pin.0, is_of_shard, kind));
        self.keep_pin(if kind == Pinning::Renewed { pin } else { pin.tentative() });
    }

    pub(crate) fn take_shared_pins(&mut self, pins: impl IntoIterator<Item = Record>) {
        for pin in pins.into_iter().map(PinRecord) {
            if self.sensing.measured.pins.held(pin.0[0], seconds(self.now)).is_none_or(|held| pin.beats(held)) {
                self.keep_pin(pin);
            }
            if let Some(replaced) = &mut self.sensing.replaced
                && replaced.get(&pin.0[0]).is_some_and(|old| pin.beats(*old))
            {
                replaced.remove(&pin.0[0]);
            }
        }
    }

    /// Puts back the pins whose servers are in the running again. It is done each second, and not only when a server
    /// returns: a worker with the old lineup may replace a pin just after that.
    pub(crate) fn reinstate_pins(&mut self) {
        let Some(replaced) = self.sensing.replaced.as_mut().filter(|replaced| !replaced.is_empty()) else { return };
        let services = self.live.plan.services.iter().map(|service| &service.steering).zip(&self.lineups);
        let running: HashSet<u32> = (services.filter(|(service, _)| service.sticky.is_some()))
            .flat_map(|(service, lineup)| lineup.running().map(|at| service.servers[at].pin_mark()))
            .collect();
        let pins = &self.sensing.measured.pins;
        let now = seconds(self.now);
        replaced.retain(|key, _| pins.held(*key, now).is_some());
        let due: Vec<_> = replaced.extract_if(|_, pin| running.contains(&pin.server())).map(|(_, pin)| pin.0).collect();
        self.take_shared_pins(due);
    }

    fn keep_pin(&mut self, PinRecord(record): PinRecord) {
        let is_kept = self.restore_pin(record);
        self.sensing.output.pins.extend(is_kept.then_some(record));
    }

    /// The longest that a sticky service's server takes to count as up again.
    pub(crate) fn recovery(&self) -> Duration {
        let sticky = self.live.plan.services.iter().filter(|service| service.steering.sticky.is_some());
        let watches = sticky.flat_map(|service| service.watches.iter().flatten());
        let slowest = watches.map(|watch| watch.check.every * (watch.rise + 1) + watch.check.timeout).max();
        (slowest.unwrap_or_default() + RECOVERY_MARGIN).min(MAX_RECOVERY)
    }
}
