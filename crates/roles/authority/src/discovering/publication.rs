//! What the publisher of one source or host has written, as this node has it.

use std::borrow::Cow;
use std::net::IpAddr;

use discovery::{Found, FoundTarget};
use serde::{Deserialize, Serialize};
use steer::HostState;

use super::rows::Rows;
use super::slots::Row;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// The node that has written this.
    pub publisher: String,
    pub failure: Option<Failure>,
    pub warning: Option<String>,
}

/// The time is in the same row as the servers, since a state and a list may reach a node apart.
#[derive(Serialize, Deserialize)]
pub struct List<'a> {
    pub servers: Cow<'a, [Found]>,
    /// When the file that the servers came from was changed, in milliseconds since 1970. It is 0 for other lists.
    pub file_changed_at: u64,
}

/// Times are in seconds since 1970.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub why: String,
    pub since: u64,
    /// When a host's servers begin to count as down. A source's members never lapse.
    pub lapses_at: Option<u64>,
}

impl State {
    /// A row of a form that this release cannot read counts as absent.
    pub fn of_row(row: Option<Row>) -> Option<Self> {
        Self::deserialize(row?.content()).ok()
    }
}

#[derive(Default)]
pub struct Publication {
    /// They stay when their row is erased, by a node that no longer has the source or host in its plan.
    pub servers: Vec<Found>,
    /// As in [`List`].
    pub file_changed_at: u64,
    pub state: Option<State>,
    /// The row that `servers` were read from, by which a change is noticed without reading them again.
    list_row: Option<Row>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    None,
    State,
    /// The state may have changed too.
    Servers,
}

impl Publication {
    /// Takes what the rows have now.
    pub fn refresh(&mut self, rows: &Rows, key: &str) -> Change {
        let latest = rows.read(key);
        let state = State::of_row(latest.state);
        let mut change = if state == self.state { Change::None } else { Change::State };
        self.state = state;
        if let Some(row) = &latest.list
            && self.list_row.as_ref().is_none_or(|known| !known.is(row))
            && let Ok(list) = List::deserialize(row.content())
        {
            self.file_changed_at = list.file_changed_at;
            if *list.servers != *self.servers {
                self.servers = list.servers.into_owned();
                change = Change::Servers;
            }
        }
        self.list_row = latest.list;
        change
    }

    /// Whether the published list is just this. Where there is no list yet, there are no servers.
    pub fn has_list(&self, servers: &[Found]) -> bool {
        self.servers == servers && (self.list_row.is_some() || servers.is_empty())
    }

    pub fn publisher(&self) -> Option<&str> {
        self.state.as_ref().map(|state| &*state.publisher)
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.state.as_ref()?.failure.as_ref()
    }

    pub fn addresses(&self) -> Vec<IpAddr> {
        let mut all = Vec::new();
        for server in &self.servers {
            if let FoundTarget::Addresses(addresses) = &server.target {
                all.extend(addresses);
            }
        }
        all
    }

    /// `now` is in seconds since 1970.
    pub fn host_state(&self, now: u64) -> HostState {
        match self.failure() {
            Some(failure) if self.servers.is_empty() || failure.lapses_at.is_some_and(|time| time <= now) => {
                HostState::Lapsed
            }
            _ if self.servers.is_empty() => HostState::Awaited,
            _ => HostState::Resolved,
        }
    }
}
