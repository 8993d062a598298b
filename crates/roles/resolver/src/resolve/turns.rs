//! Whose turn it is among a zone's servers, and when.

use std::time::Duration;

use tokio::time::Instant;

use super::hosts::MAX_ADDRESSES;
use crate::network::Server;

/// A silent server is asked once more, this long after the first time.
const REPEAT_AFTER: Duration = Duration::from_millis(1500);
const SEARCH_TURN: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// The server at this position.
    Ask(usize),
    /// Look up one more address.
    Seek,
}

#[derive(Default)]
pub struct Turns {
    candidates: Vec<Candidate>,
    /// The one that is being waited for, and until when.
    awaited: Option<(usize, Instant)>,
    searches: u32,
}

struct Candidate {
    server: Server,
    /// How often it has been asked, and when last.
    asked: Option<(u8, Instant)>,
    is_out: bool,
    /// It goes before the others that have not been asked.
    is_urgent: bool,
}

impl Turns {
    /// In their order, after those that it has.
    pub fn add(&mut self, servers: impl Iterator<Item = Server>) {
        for server in servers {
            if self.has_room_for(&server) {
                self.candidates.push(Candidate { server, asked: None, is_out: false, is_urgent: false });
            }
        }
    }

    /// Whether the server is new, and within the limit.
    pub fn has_room_for(&self, server: &Server) -> bool {
        self.candidates.len() < MAX_ADDRESSES && self.servers().all(|known| known != server)
    }

    /// As [`Turns::add`], but they are asked next.
    pub fn add_urgent(&mut self, servers: impl Iterator<Item = Server>) {
        let first_new = self.candidates.len();
        self.add(servers);
        self.candidates[first_new..].iter_mut().for_each(|candidate| candidate.is_urgent = true);
    }

    pub fn server(&self, at: usize) -> &Server {
        &self.candidates[at].server
    }

    pub fn servers(&self) -> impl Iterator<Item = &Server> {
        self.candidates.iter().map(|candidate| &candidate.server)
    }

    /// Those that may still answer.
    pub fn remaining(&self) -> impl Iterator<Item = &Server> {
        self.candidates.iter().filter(|candidate| !candidate.is_out).map(|candidate| &candidate.server)
    }

    /// Those not yet asked come first. Those not yet found fill the time until a silent one is asked again.
    pub fn next(&self, can_seek: bool) -> Option<(Instant, Turn)> {
        let due = self.awaited.map_or_else(Instant::now, |(_, until)| until);
        let again = self.repeat().map(|(when, at)| (when.max(due), Turn::Ask(at)));
        let urgent = self.candidates.iter().position(|one| one.asked.is_none() && one.is_urgent);
        match urgent.or_else(|| self.candidates.iter().position(|one| one.asked.is_none())) {
            Some(at) => Some((due, Turn::Ask(at))),
            None if can_seek && again.is_none_or(|(when, _)| when > due) => Some((due, Turn::Seek)),
            None => again,
        }
    }

    /// When a search for an address has to make way: for a repeat, or for another name's turn. What it has found by then is
    /// cached, and each turn is longer than the last.
    pub fn seek_until(&mut self, has_others: bool) -> Instant {
        self.searches += 1;
        let own = Instant::now() + if has_others { SEARCH_TURN * (self.searches + 1) } else { super::MAX_TIME };
        self.repeat().map_or(own, |(when, _)| when.min(own))
    }

    fn repeat(&self) -> Option<(Instant, usize)> {
        let again = |(at, one): (usize, &Candidate)| {
            let (_, last) = one.asked.filter(|(times, _)| *times == 1 && !one.is_out)?;
            Some((last + REPEAT_AFTER, at))
        };
        self.candidates.iter().enumerate().filter_map(again).min()
    }

    /// It is waited for alone for `patience`. Returns how often it was asked before.
    pub fn begin(&mut self, at: usize, patience: Duration) -> u8 {
        let asked = &mut self.candidates[at].asked;
        let now = Instant::now();
        let before = asked.map_or(0, |(times, _)| times);
        *asked = Some((before + 1, now));
        self.awaited = Some((at, now + patience));
        before
    }

    /// Stops waiting for one alone, and returns it.
    pub fn late(&mut self) -> Option<&Server> {
        self.awaited.take().map(|(at, _)| self.server(at))
    }

    pub fn failed(&mut self, at: usize, may_repeat: bool) {
        self.candidates[at].is_out |= !may_repeat;
        self.awaited.take_if(|(awaited, _)| *awaited == at);
    }
}
