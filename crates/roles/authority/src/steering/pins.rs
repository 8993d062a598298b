//! Pins from this node's workers, and from other nodes. A pin ties a client network to one server of a sticky service.
//!
//! A node that is cut off takes healthy servers to be down. So each pin is only tentative until the log of
//! pins has passed it back, and a pin that it replaces is kept for when that server is seen again.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use plan::Plan;
use shares::{Party, Pools};
use steer::{Measured, PinRecord, Record, Seconds};

use super::sticky_servers::StickyServers;
use crate::answering::observations::LocalPin;

/// The most replaced pins that are kept. Past this, a replaced pin cannot be put back.
const MAX_REPLACED: usize = 1_000_000;
/// The time for a probe to be heard again, which is added to the checks' own time.
const RECOVERY_MARGIN: Duration = Duration::from_secs(5);
const MAX_RECOVERY: Duration = Duration::from_secs(600);

/// The period for which [`ProtectionAllowance`] counts.
const ALLOWANCE_PERIOD: Seconds = 3600;

/// A pin that the other nodes must be told of.
pub struct SharedPin {
    pub record: Record,
    /// The client belongs to this node's own shard.
    pub is_of_shard: bool,
    pub kind: PinKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PinKind {
    /// The client has used a pin that it had already.
    Renewed,
    /// The client had no pin, or its old server is drained.
    Certain,
    /// The client's old server seems to be down, which may only be because this node cannot reach it.
    InDoubt,
}

/// Decides which pins go into the table that workers read.
#[derive(Default)]
pub struct PinWriter {
    /// This is false only in a replay, whose pins go nowhere.
    is_sharing: bool,
    /// The pins that tentative ones stand in for, by key.
    replaced: BTreeMap<u64, PinRecord>,
    unstored: Vec<Record>,
    unshared: Vec<SharedPin>,
    allowance: ProtectionAllowance,
}

/// Limits how many pins one provider's network can protect in a crowded table.
///
/// When room is short, the pins that were never used again go first. A source that asks twice for each of many made-up
/// subnets would protect them all, and push out real clients' pins. Past its allowance its new pins are still made, but
/// their use is not noted in the first half of their time, so they are the first to go. One that lasts longer has not
/// been short of room, and is renewed like any other, so that it does not lapse while it is in use.
#[derive(Default)]
struct ProtectionAllowance {
    by_network: Pools,
    period_start: Seconds,
    used: usize,
}

impl ProtectionAllowance {
    fn take(&mut self, source: IpAddr, measured: &Measured, max_pins: usize) -> bool {
        if measured.pins.count() < max_pins * 2 / 3 {
            return true;
        }
        let now = measured.now();
        // The second condition bounds the memory, however many networks there are.
        if now.abs_diff(self.period_start) >= ALLOWANCE_PERIOD || self.used >= max_pins {
            *self = Self { period_start: now, ..Self::default() };
        }
        let Some(place) = self.by_network.take(Party::provider_network(source), max_pins.div_ceil(8), []) else {
            return false;
        };
        place.keep();
        self.used += 1;
        true
    }
}

impl PinWriter {
    pub fn start_sharing(&mut self) {
        self.is_sharing = true;
    }

    pub fn take_unstored(&mut self) -> Vec<Record> {
        std::mem::take(&mut self.unstored)
    }

    pub fn take_unshared(&mut self) -> Vec<SharedPin> {
        std::mem::take(&mut self.unshared)
    }

    /// Takes a pin that one of this node's workers has made or renewed.
    pub fn take_local(&mut self, local: LocalPin, measured: &mut Measured, plan: &Plan, servers: &StickyServers) {
        let LocalPin { pin, source, is_of_shard } = local;
        let now = measured.now();
        let is_early_first_renewal = pin.was_used_again()
            && measured.pins.held(key(pin), now).is_some_and(|held| !held.was_used_again() && !held.is_half_spent(now));
        if is_early_first_renewal && !self.allowance.take(source, measured, plan.topology.measuring.max_pins) {
            return;
        }
        if !self.is_sharing {
            self.write(pin, measured, plan);
            return;
        }
        let kind = match measured.pins.held(key(pin), measured.now()) {
            None => PinKind::Certain,
            Some(held) if held.is_to_another_server(pin) => {
                // The last generation cannot rise, so there a replacement need not beat what it replaces.
                if !pin.beats(held) && pin.generation() != u8::MAX {
                    return;
                }
                if self.replaced.len() < MAX_REPLACED {
                    self.replaced.entry(key(pin)).or_insert(held);
                }
                // A server may only seem to be down, but it cannot only seem to be drained.
                if servers.is_only_drained(held.server()) { PinKind::Certain } else { PinKind::InDoubt }
            }
            Some(held) => {
                // A worker may make the same replacement again before it sees the first.
                if !pin.beats(held) || pin.generation() != held.generation() {
                    return;
                }
                PinKind::Renewed
            }
        };
        self.unshared.push(SharedPin { record: pin.0, is_of_shard, kind });
        let pin = if kind == PinKind::Renewed { pin } else { pin.tentative() };
        self.write(pin, measured, plan);
    }

    /// Takes a pin that the cluster has passed on. It may be one of this node's own, which is thereby confirmed.
    pub fn take_shared(&mut self, pin: PinRecord, measured: &mut Measured, plan: &Plan) {
        if measured.pins.held(key(pin), measured.now()).is_none_or(|held| pin.beats(held)) {
            self.write(pin, measured, plan);
        }
        if self.replaced.get(&key(pin)).is_some_and(|old| pin.beats(*old)) {
            self.replaced.remove(&key(pin));
        }
    }

    /// The pin that this node holds in place of a shared one, if it is the better of the two and to another server.
    pub fn better_than(pin: PinRecord, measured: &Measured) -> Option<PinRecord> {
        measured.pins.held(key(pin), measured.now()).filter(|held| held.is_to_another_server(pin) && held.beats(pin))
    }

    /// Puts back the replaced pins whose servers are in the running again. It is done each second, and not only when a
    /// server returns: a worker with the old lineup may replace a pin just after that.
    pub fn reinstate(&mut self, measured: &mut Measured, plan: &Plan, servers: &StickyServers) {
        if self.replaced.is_empty() {
            return;
        }
        let now = measured.now();
        self.replaced.retain(|key, _| measured.pins.held(*key, now).is_some());
        let due: Vec<PinRecord> =
            self.replaced.values().copied().filter(|pin| servers.is_running(pin.server())).collect();
        for pin in due {
            self.replaced.remove(&key(pin));
            self.take_shared(pin, measured, plan);
        }
    }

    fn write(&mut self, pin: PinRecord, measured: &mut Measured, plan: &Plan) {
        let now = measured.now();
        if measured.pins.restore(pin, now, plan.topology.measuring.max_pins) {
            self.unstored.push(pin.0);
        }
    }
}

/// The digest of a pin's service, record type and client network.
fn key(PinRecord([key, ..]): PinRecord) -> u64 {
    key
}

/// The longest that a sticky service's server takes to count as up again.
pub fn recovery_time(servers: &StickyServers) -> Duration {
    (servers.longest_rise() + RECOVERY_MARGIN).min(MAX_RECOVERY)
}
