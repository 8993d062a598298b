//! Queries and responses to lookups.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use smallvec::SmallVec;
use wire::Rtype;

use crate::{Addr, Answer, Batch, Hasher, Hints, Message, Micros, Route, SECOND, Subnet, Transport};

/// How many messages may wait under one route and ID. It bounds a search, whatever is sent.
const MAX_ALIKE: usize = 16;
/// How long after its response a query may be stamped: two interfaces or servers never quite agree on the time.
const MAX_SKEW: Micros = 10_000;

/// How long a message waits for its other half. Resolvers give up within about this long.
const TIMEOUT: Micros = 30 * SECOND;
/// For live traffic the wait is shorter, so that unanswered queries show while they are news.
const LIVE_TIMEOUT: Micros = 5 * SECOND;

/// Stands for no waiting message, and is above every real serial number.
const NO_SERIAL: u64 = u64::MAX;

/// A query with its response, or either alone where the other was not seen.
#[derive(Clone, Copy, Debug)]
pub struct Lookup<'a> {
    pub time: Micros,
    pub client: Addr,
    pub server: Addr,
    pub transport: Transport,
    pub opcode: u8,
    /// In wire form and lower case; empty if there was no question.
    pub name: &'a [u8],
    pub rtype: Option<Rtype>,
    pub asked: bool,
    pub responded: bool,
    pub rcode: Option<u16>,
    pub referral: bool,
    pub delay: Option<Micros>,
    pub answers: &'a [Answer],
    pub count: u32,
    /// The query's [`Hints::cookie`].
    pub cookie: u32,
    pub subnet: Subnet,
    /// The hints of the response.
    pub hints: Hints,
}

impl<'a> Lookup<'a> {
    #[inline]
    pub fn alone(message: &Message, name: &'a [u8], answers: &'a [Answer]) -> Self {
        let Message { time, opcode, rtype, response, rcode, referral, count, hints, .. } = *message;
        let Route { source: client, destination: server, transport, .. } = message.outward();
        Self {
            time,
            client,
            server,
            transport,
            opcode,
            name,
            rtype,
            asked: !response,
            responded: response,
            rcode,
            referral,
            delay: None,
            answers,
            count,
            cookie: if response { 0 } else { hints.cookie },
            subnet: hints.subnet,
            hints: if response { hints } else { Hints::default() },
        }
    }

    #[inline]
    fn answered_by(self, response: Self) -> Self {
        let (name, rtype) =
            if self.name.is_empty() { (response.name, response.rtype) } else { (self.name, self.rtype) };
        // A log stamped to the second would show only its few slow responses, and those wrongly.
        let coarse =
            self.transport == Transport::Unknown && [self.time, response.time].iter().all(|time| time % SECOND == 0);
        let delay = response.time.checked_sub(self.time).filter(|delay| self.time > 0 && *delay > 0 && !coarse);
        Self {
            time: self.time,
            asked: true,
            opcode: self.opcode,
            name,
            rtype,
            delay,
            cookie: self.cookie,
            subnet: self.subnet,
            ..response
        }
    }
}

/// Whether messages are read as they happen, or from a capture or a log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    Live,
    Recorded,
}

/// A lookup that outlives its batch.
pub struct OwnedLookup {
    lookup: Lookup<'static>,
    name: SmallVec<[u8; 48]>,
    answers: Box<[Answer]>,
}

impl OwnedLookup {
    /// Only so many addresses are kept, so that waiting lookups have a known size.
    const MAX_ANSWERS: usize = 16;

    #[inline]
    pub fn new(lookup: &Lookup<'_>) -> Self {
        // Field by field, because `..*lookup` cannot lengthen its lifetime.
        let Lookup {
            time,
            client,
            server,
            transport,
            opcode,
            name,
            rtype,
            asked,
            responded,
            rcode,
            referral,
            delay,
            answers,
            count,
            cookie,
            subnet,
            hints,
        } = *lookup;
        let lookup = Lookup {
            time,
            client,
            server,
            transport,
            opcode,
            name: &[],
            rtype,
            asked,
            responded,
            rcode,
            referral,
            delay,
            answers: &[],
            count,
            cookie,
            subnet,
            hints,
        };
        Self {
            lookup,
            name: SmallVec::from_slice(name),
            answers: answers[..answers.len().min(Self::MAX_ANSWERS)].into(),
        }
    }

    #[inline]
    pub fn get(&self) -> Lookup<'_> {
        Lookup { name: &self.name, answers: &self.answers, ..self.lookup }
    }
}

/// A query or a response whose other half has not come.
struct Waiting {
    hash: u64,
    /// The order of arrival, by which all ties are broken, so that results do not depend on the hash.
    serial: u64,
    /// The route from client to server.
    route: Route,
    id: Option<u16>,
    message: OwnedLookup,
}

/// Matches responses with their queries. A message that finds no partner in time becomes a lookup by itself.
pub struct Pairer {
    waiting: HashTable<Waiting>,
    hasher: Hasher,
    serial: u64,
    limit: usize,
    timeout: Micros,
    last_sweep: Micros,
}

impl Pairer {
    pub fn new(limit: usize, input: Input) -> Self {
        let timeout = match input {
            Input::Live => LIVE_TIMEOUT,
            Input::Recorded => TIMEOUT,
        };
        Self { waiting: HashTable::new(), hasher: Hasher::default(), serial: 0, limit, timeout, last_sweep: 0 }
    }

    #[inline]
    pub fn take(&mut self, message: &Message, batch: &Batch, out: &mut impl FnMut(&Lookup<'_>)) {
        self.advance(message.time, out);
        let new = Lookup::alone(message, batch.name(message.name), batch.answers(message.answers));
        let route = message.outward();
        // A response may lack the question, so the name is part of the hash only where there is no ID.
        let port_and_id = u64::from(route.source_port) << 16 | u64::from(message.id.unwrap_or(0));
        let hash =
            self.hasher.hash_one((new.client.bits(), port_and_id, if message.id.is_none() { new.name } else { &[] }));

        let mut alike = 0;
        let mut oldest = NO_SERIAL;
        let mut partner = NO_SERIAL;
        for waiting in self.waiting.iter_hash(hash).filter(|waiting| waiting.hash == hash) {
            alike += 1;
            oldest = oldest.min(waiting.serial);
            if waiting.route == route
                && waiting.id == message.id
                && belong_together(&waiting.message.get(), &new, message.id.is_some())
            {
                partner = partner.min(waiting.serial);
            }
        }
        if let Some(other) = self.remove(hash, partner) {
            return out(&if new.asked { new.answered_by(other.get()) } else { other.get().answered_by(new) });
        }
        if alike >= MAX_ALIKE {
            if let Some(evicted) = self.remove(hash, oldest) {
                out(&evicted.get());
            }
        } else if self.waiting.len() >= self.limit {
            let recent = self.serial - self.limit as u64 / 2;
            self.release(|waiting| waiting.serial < recent, out);
        }
        self.serial += 1;
        self.waiting.insert_unique(
            hash,
            Waiting { hash, serial: self.serial, route, id: message.id, message: OwnedLookup::new(&new) },
            |waiting| waiting.hash,
        );
    }

    /// Gives up on the messages that have waited too long by `now`.
    #[inline]
    pub fn advance(&mut self, now: Micros, out: &mut impl FnMut(&Lookup<'_>)) {
        if now > self.last_sweep.saturating_add(self.timeout / 4) {
            self.last_sweep = now;
            let before = now.saturating_sub(self.timeout);
            self.release(|waiting| waiting.message.lookup.time < before, out);
        }
    }

    pub fn finish(&mut self, out: &mut impl FnMut(&Lookup<'_>)) {
        self.release(|_| true, out);
    }

    #[inline]
    fn remove(&mut self, hash: u64, serial: u64) -> Option<OwnedLookup> {
        if serial == NO_SERIAL {
            return None;
        }
        let (removed, _) = self.waiting.find_entry(hash, |waiting| waiting.serial == serial).ok()?.remove();
        Some(removed.message)
    }

    fn release(&mut self, due: impl Fn(&Waiting) -> bool, out: &mut impl FnMut(&Lookup<'_>)) {
        let mut released: Vec<Waiting> = self.waiting.extract_if(|waiting| due(waiting)).collect();
        released.sort_by_cached_key(|waiting| waiting.serial);
        released.iter().for_each(|waiting| out(&waiting.message.get()));
        // After a burst, a large table would make every later sweep slow.
        self.waiting.shrink_to(4 * self.waiting.len().max(64), |waiting| waiting.hash);
    }
}

#[inline]
fn belong_together(waiting: &Lookup<'_>, new: &Lookup<'_>, has_id: bool) -> bool {
    let in_order = waiting.asked || has_id && new.time <= waiting.time.saturating_add(MAX_SKEW);
    let same_question =
        waiting.name.is_empty() || new.name.is_empty() || waiting.name == new.name && waiting.rtype == new.rtype;
    waiting.asked != new.asked && waiting.count == new.count && in_order && same_question
}
