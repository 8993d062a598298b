//! Which of a zone's servers is asked next, and when.

use std::time::Duration;

use tokio::time::Instant;

use super::hosts::MAX_ADDRESSES;
use crate::network::Server;

/// A silent server is asked once more, this long after the first time.
const REPEAT_AFTER: Duration = Duration::from_millis(1500);
/// The time that the search for one name server's address gets grows by this much with each search.
const SEARCH_STEP: Duration = Duration::from_millis(400);

#[derive(Clone, Copy)]
pub enum Action {
    /// Ask the server at this position.
    Ask(usize),
    /// Look up one more address.
    Seek,
}

/// What is to be done next, unless a reply comes first.
#[derive(Clone, Copy)]
pub struct Next {
    pub due: Instant,
    pub action: Action,
}

#[derive(Default)]
pub struct Schedule {
    candidates: Vec<Candidate>,
    awaited: Option<Awaited>,
    searches: u32,
}

/// The server that was asked last. No other is asked before `until`.
#[derive(Clone, Copy)]
struct Awaited {
    position: usize,
    until: Instant,
}

struct Candidate {
    server: Server,
    times_asked: u8,
    last_asked: Option<Instant>,
    /// It has failed in a way that asking again would not mend.
    is_ruled_out: bool,
    /// It goes before the others that have not been asked.
    is_urgent: bool,
}

impl Schedule {
    /// Adds servers in their order, after those that are there.
    pub fn add(&mut self, servers: impl Iterator<Item = Server>) {
        for server in servers {
            if self.has_room_for(&server) {
                self.candidates.push(Candidate {
                    server,
                    times_asked: 0,
                    last_asked: None,
                    is_ruled_out: false,
                    is_urgent: false,
                });
            }
        }
    }

    /// Whether the server is new, and within the limit.
    pub fn has_room_for(&self, server: &Server) -> bool {
        self.candidates.len() < MAX_ADDRESSES && self.servers().all(|known| known != server)
    }

    /// As [`Schedule::add`], but they are asked next.
    pub fn add_urgent(&mut self, servers: impl Iterator<Item = Server>) {
        let first_new = self.candidates.len();
        self.add(servers);
        for candidate in &mut self.candidates[first_new..] {
            candidate.is_urgent = true;
        }
    }

    pub fn server(&self, position: usize) -> &Server {
        &self.candidates[position].server
    }

    pub fn servers(&self) -> impl Iterator<Item = &Server> {
        self.candidates.iter().map(|candidate| &candidate.server)
    }

    /// The servers that may still answer.
    pub fn remaining(&self) -> impl Iterator<Item = &Server> {
        self.candidates.iter().filter(|candidate| !candidate.is_ruled_out).map(|candidate| &candidate.server)
    }

    /// Servers not yet asked come first. Searching for more fills the time until a silent one is asked again.
    pub fn next(&self, can_seek: bool) -> Option<Next> {
        let due = self.awaited.map_or_else(Instant::now, |awaited| awaited.until);
        let urgent = self.candidates.iter().position(|candidate| candidate.times_asked == 0 && candidate.is_urgent);
        let unasked = || self.candidates.iter().position(|candidate| candidate.times_asked == 0);
        if let Some(position) = urgent.or_else(unasked) {
            return Some(Next { due, action: Action::Ask(position) });
        }
        let repeat = self.next_repeat().map(|repeat| Next { due: repeat.due.max(due), ..repeat });
        if can_seek && repeat.is_none_or(|repeat| repeat.due > due) {
            return Some(Next { due, action: Action::Seek });
        }
        repeat
    }

    /// When a search for an address has to make way: for a repeated query, or for the search for another host. What it has
    /// found by then is cached, and each search gets longer than the last.
    pub fn seek_until(&mut self, has_other_hosts: bool) -> Instant {
        self.searches += 1;
        let allowed = if has_other_hosts { SEARCH_STEP * (self.searches + 1) } else { super::MAX_TIME };
        let until = Instant::now() + allowed;
        self.next_repeat().map_or(until, |repeat| repeat.due.min(until))
    }

    /// The earliest second query to a server that has been silent.
    fn next_repeat(&self) -> Option<Next> {
        let silent = self
            .candidates
            .iter()
            .enumerate()
            .filter(|(_, candidate)| candidate.times_asked == 1 && !candidate.is_ruled_out);
        let repeats = silent.filter_map(|(position, candidate)| {
            Some(Next { due: candidate.last_asked? + REPEAT_AFTER, action: Action::Ask(position) })
        });
        repeats.min_by_key(|repeat| repeat.due)
    }

    /// Notes that a server is asked now, and that no other is for `head_start`. Returns how often it was asked before.
    pub fn begin(&mut self, position: usize, head_start: Duration) -> u8 {
        let candidate = &mut self.candidates[position];
        let now = Instant::now();
        let times_before = candidate.times_asked;
        candidate.times_asked += 1;
        candidate.last_asked = Some(now);
        self.awaited = Some(Awaited { position, until: now + head_start });
        times_before
    }

    /// Ends the head start of the server that was asked last, and returns that server.
    pub fn take_awaited(&mut self) -> Option<&Server> {
        self.awaited.take().map(|awaited| self.server(awaited.position))
    }

    /// Notes that a query has timed out. The server may be asked once more.
    pub fn note_silence(&mut self, position: usize) {
        self.awaited.take_if(|awaited| awaited.position == position);
    }

    pub fn rule_out(&mut self, position: usize) {
        self.candidates[position].is_ruled_out = true;
        self.awaited.take_if(|awaited| awaited.position == position);
    }
}
