//! Names for which two servers gave answers that have nothing in common.

use std::collections::BTreeMap;
use std::net::IpAddr;

use wire::Rtype;

use crate::kinds::NXDOMAIN;
use crate::{Addr, Lookup, Map, SECOND};

/// Answers further apart than this may just be before and after a change.
const WINDOW_SECONDS: u32 = 300;
const MAX_CONFLICTS: usize = 10_000;
const MAX_SERVERS: usize = u16::MAX as usize;

/// The last answers to one name's A and AAAA questions: one address of each, or all ones for NXDOMAIN. It is small because
/// every name in the tree has one.
#[derive(Default)]
pub struct LastAnswers {
    v4: [u8; 4],
    v6: [u8; 16],
    /// For IPv4 and then IPv6, the number of the server that answered. They count from 1, and 0 is none.
    servers: [u16; 2],
    /// For IPv4 and then IPv6, the time of the answer.
    seconds: [u32; 2],
}

pub struct Conflict {
    pub times: u64,
    /// What the two servers said the first time.
    pub sides: [ServerAnswer; 2],
}

#[derive(Clone, Copy)]
pub struct ServerAnswer {
    pub server: Addr,
    /// One of the addresses that it gave, or none for NXDOMAIN.
    pub address: Option<Addr>,
}

#[derive(Default)]
pub struct Conflicts {
    pub found: BTreeMap<(Box<[u8]>, Rtype), Conflict>,
    pub overflowed: bool,
    servers: Vec<Addr>,
    numbers: Map<Addr, u16>,
}

impl Conflicts {
    #[inline]
    pub fn observe(&mut self, lookup: &Lookup<'_>, last: &mut LastAnswers) {
        let Some(rtype @ (Rtype::A | Rtype::AAAA)) = lookup.rtype else { return };
        let family = usize::from(rtype == Rtype::AAAA);
        let second = (lookup.time / SECOND) as u32;
        let given = lookup
            .answers
            .iter()
            .map(|answer| answer.address)
            .filter(|address| address.v4().is_some() == (family == 0))
            .min();
        if given.is_none() && lookup.rcode != NXDOMAIN || lookup.server == Addr::UNKNOWN {
            return;
        }
        let Some(server) = self.number(lookup.server) else {
            self.overflowed = true;
            return;
        };
        let earlier = last.servers[family];
        if earlier != 0 && earlier != server && second.abs_diff(last.seconds[family]) <= WINDOW_SECONDS {
            let theirs = last.address(family);
            if theirs != given && !lookup.answers.iter().any(|answer| Some(answer.address) == theirs) {
                let first = ServerAnswer { server: self.servers[usize::from(earlier) - 1], address: theirs };
                let other = ServerAnswer { server: lookup.server, address: given };
                self.record((lookup.name.into(), rtype), [first, other]);
            }
        }
        last.servers[family] = server;
        last.seconds[family] = second;
        let bytes = given.map_or(u128::MAX, Addr::bits).to_be_bytes();
        if family == 0 { last.v4.copy_from_slice(&bytes[12..]) } else { last.v6 = bytes }
    }

    #[inline]
    fn number(&mut self, server: Addr) -> Option<u16> {
        if let Some(number) = self.numbers.get(&server) {
            return Some(*number);
        }
        if self.servers.len() >= MAX_SERVERS {
            return None;
        }
        self.servers.push(server);
        let number = self.servers.len() as u16;
        self.numbers.insert(server, number);
        Some(number)
    }

    fn record(&mut self, question: (Box<[u8]>, Rtype), sides: [ServerAnswer; 2]) {
        if self.found.len() < MAX_CONFLICTS || self.found.contains_key(&question) {
            self.found.entry(question).or_insert(Conflict { times: 0, sides }).times += 1;
        } else {
            self.overflowed = true;
        }
    }
}

impl LastAnswers {
    fn address(&self, family: usize) -> Option<Addr> {
        match family {
            0 => (self.v4 != [0xff; 4]).then(|| IpAddr::from(self.v4).into()),
            _ => (self.v6 != [0xff; 16]).then(|| IpAddr::from(self.v6).into()),
        }
    }
}
