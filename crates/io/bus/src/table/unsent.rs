//! Commands that a node has taken, and whose stamps are not final yet.
//!
//! The later of two commands must win, even if two nodes took them while the bus was away and the nodes' clocks differ.
//! So no node's own clock makes a stamp. A command first gets the lowest stamp that puts it in force at its own node.
//! When the bus can next be reached, the stamp is raised to the time of the command by the bus's clock, which is that
//! clock's time now less the command's age.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use net::Clock;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::Instant;

use super::copy::{Item, TableCopy};

/// The commands, oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Unsent {
    commands: Vec<Command>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Command {
    writes: BTreeMap<String, Arc<Value>>,
    provisional_stamp: u64,
    /// In milliseconds since 1970, by the node's own clock. It gives the age of a command from before a restart.
    given_at: u64,
    /// The same moment by the steady clock, which is right even if the node's clock has been set since.
    #[serde(skip)]
    given_instant: Option<Instant>,
}

/// What the bus's clock showed at one instant.
#[derive(Clone, Copy)]
pub struct BusTime {
    pub since_1970: Duration,
    pub at: Instant,
}

impl Command {
    fn apply(&self, stamp: u64, copy: &mut TableCopy) {
        for (key, value) in &self.writes {
            copy.merge(key, Item::new(stamp, value.clone()));
        }
    }

    /// When the command was given by the bus's clock, in milliseconds since 1970.
    fn bus_time(&self, reading: BusTime, clock: Clock) -> u64 {
        let age = match self.given_instant {
            Some(instant) => instant.elapsed(),
            None => clock.unix_time().saturating_sub(Duration::from_millis(self.given_at)),
        };
        (reading.since_1970 + reading.at.elapsed()).saturating_sub(age).as_millis() as u64
    }
}

impl Unsent {
    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    /// Puts a new command in force in the node's copy.
    pub fn add(&mut self, writes: BTreeMap<String, Arc<Value>>, least_stamp: u64, clock: Clock, copy: &mut TableCopy) {
        let held_stamps = writes.keys().filter_map(|key| Some(copy.get(key)?.stamp));
        let provisional_stamp = held_stamps.fold(least_stamp, u64::max).saturating_add(1);
        // Each key is in one command at most, so the list is no longer than the table.
        for earlier in &mut self.commands {
            earlier.writes.retain(|key, _| !writes.contains_key(key));
        }
        self.commands.retain(|earlier| !earlier.writes.is_empty());

        let given_instant = Some(Instant::now());
        let command = Command { writes, provisional_stamp, given_at: clock.unix_millis(), given_instant };
        command.apply(provisional_stamp, copy);
        self.commands.push(command);
    }

    /// For a start: the node may have stopped between writing these and writing its copy.
    pub fn restore(&self, copy: &mut TableCopy) {
        for command in &self.commands {
            command.apply(command.provisional_stamp, copy);
        }
    }

    /// Gives every command its final stamp, and forgets it.
    pub fn stamp(&mut self, reading: BusTime, clock: Clock, copy: &mut TableCopy) {
        let mut last_time = 0;
        for command in self.commands.drain(..) {
            // Two commands within one millisecond keep their order.
            last_time = command.bus_time(reading, clock).max(last_time + 1);
            command.apply(last_time.max(command.provisional_stamp), copy);
        }
    }
}
