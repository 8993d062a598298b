//! Whose turn it is among a zone's servers, and when.

use std::time::Duration;

use tokio::time::Instant;

use super::hosts::MAX_ADDRESSES;
use crate::network::Server;

/// A silent server is asked once more, this long after the first time.
const REPEAT_AFTER: Duration = Duration::from_millis(1500);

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
}

struct Candidate {
    server: Server,
    /// How often it has been asked, and when last.
    asked: Option<(u8, Instant)>,
    is_out: bool,
}

impl Turns {
    /// In their order, after those that it has.
    pub fn add(&mut self, servers: impl Iterator<Item = Server>) {
        for server in servers {
            if self.candidates.len() < MAX_ADDRESSES && self.candidates.iter().all(|known| known.server != server) {
                self.candidates.push(Candidate { server, asked: None, is_out: false });
            }
        }
    }

    pub fn server(&self, at: usize) -> &Server {
        &self.candidates[at].server
    }

    /// Those not yet asked come first, then those not yet found, then the silent ones again.
    pub fn next(&self, can_seek: bool) -> Option<(Instant, Turn)> {
        let due = self.awaited.map_or_else(Instant::now, |(_, until)| until);
        let again = |(at, one): (usize, &Candidate)| {
            let (_, last) = one.asked.filter(|(times, _)| *times == 1 && !one.is_out)?;
            Some((due.max(last + REPEAT_AFTER), at))
        };
        match self.candidates.iter().position(|one| one.asked.is_none()) {
            Some(at) => Some((due, Turn::Ask(at))),
            None if can_seek => Some((due, Turn::Seek)),
            None => self.candidates.iter().enumerate().filter_map(again).min().map(|(when, at)| (when, Turn::Ask(at))),
        }
    }

    /// It is waited for alone for `patience`. Returns how often it was asked before.
    pub fn begin(&mut self, at: usize, patience: Duration) -> u8 {
        let (asked, now) = (&mut self.candidates[at].asked, Instant::now());
        let before = asked.map_or(0, |(times, _)| times);
        (*asked, self.awaited) = (Some((before + 1, now)), Some((at, now + patience)));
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
