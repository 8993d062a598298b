//! `slow_start`: a server that comes back, or newly joins, gains its weight over some time.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashSet};

use protocol::gradual::Millis;
use steer::{ServerId, Standing};

use super::servers::{ServerRef, ServerSet};
use super::services::{ServiceChange, ServiceId};

/// A weight rises in this many steps, and starts at the first.
const STEPS: Millis = 50;
/// The share of its weight that a server has when it is not starting slowly.
const WHOLE: f64 = 1.0;

/// The servers that do not have their whole weight yet, or will not when they are next up.
#[derive(Default)]
pub struct SlowStarts {
    ramps: BTreeMap<(ServiceId, ServerId), Ramp>,
    /// Until every check has had its first result, a server that comes up is only part of the node's start.
    has_node_started: bool,
}

#[derive(Clone, Copy)]
enum Ramp {
    /// It begins when the server is next up.
    Pending,
    Rising {
        since: Millis,
        length: Millis,
    },
}

/// Steps fall on multiples of their length, so that all of a service's rising servers take theirs in one new lineup.
fn step_at(time: Millis, length: Millis) -> Millis {
    time / (length / STEPS).max(1)
}

fn share_after(steps_done: Millis) -> f64 {
    steps_done.clamp(1, STEPS) as f64 / STEPS as f64
}

impl SlowStarts {
    pub fn note_node_started(&mut self) {
        self.has_node_started = true;
    }

    pub fn has_node_started(&self) -> bool {
        self.has_node_started
    }

    /// Forgets the servers that have left a service, and awaits those that have joined it.
    pub fn follow(&mut self, change: &ServiceChange) {
        // All the servers of a new service are as cold as each other.
        let Some(old) = change.old_servers() else { return };
        let new = || change.new_servers().into_iter().flat_map(ServerSet::iter);
        let key = |server: ServerRef<'_>| (change.id, server.server().id);

        let staying = LazyCell::new(|| new().map(key).collect::<HashSet<_>>());
        for server in old.iter().map(key) {
            if self.ramps.contains_key(&server) && !staying.contains(&server) {
                self.ramps.remove(&server);
            }
        }
        if self.has_node_started {
            let known = LazyCell::new(|| old.iter().map(key).collect::<HashSet<_>>());
            let slow = new().filter(|server| server.service.slow_start_of(server.position).is_some());
            self.ramps
                .extend(slow.map(key).filter(|server| !known.contains(server)).map(|server| (server, Ramp::Pending)));
        }
    }

    /// Takes note of a server's standing, and returns how much of its weight it has, from 0 to 1.
    pub fn weight_share(&mut self, id: ServiceId, server: ServerRef<'_>, standing: Standing, now: Millis) -> f64 {
        let key = (id, server.server().id);
        let length = server.service.slow_start_of(server.position).map_or(0, |length| length.as_millis() as Millis);
        if length == 0 {
            self.ramps.remove(&key);
            return WHOLE;
        }
        let since = match (standing, self.ramps.get(&key)) {
            // Its ramp waits for its return. Until then it is given out only as a last resort, with nobody to spare it.
            (Standing::Down | Standing::Drained, _) => {
                self.ramps.insert(key, Ramp::Pending);
                return WHOLE;
            }
            (_, None) => return WHOLE,
            (Standing::Awaited, Some(Ramp::Pending)) => return share_after(0),
            (_, Some(Ramp::Pending)) if !self.has_node_started => {
                self.ramps.remove(&key);
                return WHOLE;
            }
            (_, Some(Ramp::Pending)) => now,
            // A clock that is set back must not hold the server down for as long.
            (_, Some(Ramp::Rising { since, .. })) => now.min(*since),
        };
        let steps_done = step_at(now, length) - step_at(since, length);
        if steps_done < STEPS {
            self.ramps.insert(key, Ramp::Rising { since, length });
        } else {
            self.ramps.remove(&key);
        }
        share_after(steps_done)
    }

    /// The services in which a weight has taken a step between two times.
    pub fn stepping(&self, before: Millis, now: Millis) -> impl Iterator<Item = ServiceId> {
        self.ramps.iter().filter_map(move |((service, _), ramp)| match *ramp {
            Ramp::Rising { length, .. } if step_at(before, length) != step_at(now, length) => Some(*service),
            _ => None,
        })
    }
}
