//! Which name each client was last given an address for.
//!
//! Answers are only logged until some other traffic needs them, so a capture of DNS alone never pays for the tables.

use std::collections::VecDeque;
use std::hash::Hash;
use std::sync::Arc;

use wire::name;

use crate::{Addr, Map, Micros, Span};

/// The log is kept in this many parts, and the oldest goes when it is full.
const PARTS: usize = 16;
/// The room for names is this many bytes an answer.
const NAME_BYTES: usize = 40;

pub struct Bindings {
    log: VecDeque<Part>,
    part_len: usize,
    /// The name by which each client knows an address.
    by_client: Recent<ClientAddress>,
    /// The ending that all the names of an address share. It serves for clients whose own lookup was not seen.
    shared: Recent<Addr>,
    dropped: bool,
    /// Some traffic went unnamed after answers had been dropped.
    pub forgot_in_use: bool,
}

#[derive(Default)]
struct Part {
    answers: Vec<LoggedAnswer>,
    names: Vec<u8>,
}

struct LoggedAnswer {
    given: ClientAddress,
    /// Where the name is in [`Part::names`].
    name: Span,
    expires: Micros,
}

/// A client, and an address that it may have been given.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ClientAddress {
    client: Addr,
    address: Addr,
}

/// The name that some traffic belongs to.
pub struct TrafficName<'a> {
    pub name: &'a [u8],
    /// The end of the traffic that looked the name up.
    pub client: Addr,
    /// When the answer's TTL runs out.
    pub expires: Micros,
}

#[derive(Clone)]
struct Binding {
    name: Arc<[u8]>,
    expires: Micros,
}

impl Bindings {
    pub fn new(limit: usize) -> Self {
        let by_client = Recent::new(limit);
        let shared = Recent::new(limit / 2);
        Self { log: VecDeque::new(), part_len: limit / PARTS, by_client, shared, dropped: false, forgot_in_use: false }
    }

    #[inline]
    pub fn add(&mut self, client: Addr, address: Addr, name: &[u8], expires: Micros) {
        let is_full =
            |part: &Part| part.answers.len() >= self.part_len || part.names.len() >= self.part_len * NAME_BYTES;
        if self.log.back().is_none_or(is_full) {
            let mut part =
                if self.log.len() == PARTS { self.log.pop_front().unwrap_or_default() } else { Part::default() };
            self.dropped |= !part.answers.is_empty();
            part.answers.clear();
            part.names.clear();
            self.log.push_back(part);
        }
        if let Some(Part { answers, names }) = self.log.back_mut() {
            let span = Span::between(names.len(), names.len() + name.len());
            answers.push(LoggedAnswer { given: ClientAddress { client, address }, name: span, expires });
            names.extend_from_slice(name);
        }
    }

    /// The name for traffic between two addresses, either of which may be the client.
    pub fn name_for(&mut self, a: Addr, b: Addr) -> Option<TrafficName<'_>> {
        self.index_log();
        let directions = [ClientAddress { client: a, address: b }, ClientAddress { client: b, address: a }];
        for direction in directions {
            if self.by_client.refresh(&direction) {
                return Some(self.by_client.young[&direction].for_client(direction.client));
            }
        }
        for ClientAddress { client, address } in directions {
            // Names that share nothing but the root say nothing of the address.
            if self.shared.refresh(&address) && self.shared.young[&address].name.len() > name::ROOT.len() {
                return Some(self.shared.young[&address].for_client(client));
            }
        }
        self.forgot_in_use |= self.dropped || self.shared.dropped;
        None
    }

    /// Moves the logged answers into the tables.
    fn index_log(&mut self) {
        while let Some(part) = self.log.pop_front() {
            for LoggedAnswer { given, name, expires } in part.answers {
                let mut binding = Binding { name: name.of(&part.names).into(), expires };
                self.by_client.insert(given, binding.clone());
                if self.shared.refresh(&given.address) {
                    binding = self.shared.young[&given.address].common_ending(&binding);
                }
                self.shared.insert(given.address, binding);
            }
        }
    }
}

impl Binding {
    fn for_client(&self, client: Addr) -> TrafficName<'_> {
        TrafficName { name: &self.name, client, expires: self.expires }
    }

    /// The longest ending that both names have, for as long as either lasts.
    fn common_ending(&self, other: &Self) -> Self {
        let ending =
            name::suffixes(&self.name).find(|ending| name::is_within(&other.name, ending)).unwrap_or(name::ROOT);
        let name = if ending.len() == self.name.len() { self.name.clone() } else { ending.into() };
        Self { name, expires: self.expires.max(other.expires) }
    }
}

/// A map that forgets what has gone unused the longest, half of its limit at a time.
struct Recent<K> {
    young: Map<K, Binding>,
    old: Map<K, Binding>,
    limit: usize,
    dropped: bool,
}

impl<K: Copy + Eq + Hash> Recent<K> {
    fn new(limit: usize) -> Self {
        Self { young: Map::default(), old: Map::default(), limit, dropped: false }
    }

    fn insert(&mut self, key: K, binding: Binding) {
        if self.young.len() >= self.limit / 2 {
            self.dropped |= !self.old.is_empty();
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(key, binding);
    }

    /// Says whether the key is known, and if so leaves it among the young.
    fn refresh(&mut self, key: &K) -> bool {
        if self.young.contains_key(key) {
            return true;
        }
        let Some(binding) = self.old.remove(key) else { return false };
        self.insert(*key, binding);
        true
    }
}
