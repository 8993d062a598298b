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
    own: Recent<(Addr, Addr)>,
    /// The ending that all the names of an address share.
    shared: Recent<Addr>,
    dropped: bool,
    /// Some traffic went unnamed after answers had been dropped.
    pub forgot_in_use: bool,
}

#[derive(Default)]
struct Part {
    answers: Vec<(Addr, Addr, Span, Micros)>,
    names: Vec<u8>,
}

#[derive(Clone)]
struct Binding {
    name: Arc<[u8]>,
    expires: Micros,
}

impl Bindings {
    pub fn new(limit: usize) -> Self {
        let own = Recent::new(limit);
        let shared = Recent::new(limit / 2);
        Self { log: VecDeque::new(), part_len: limit / PARTS, own, shared, dropped: false, forgot_in_use: false }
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
            answers.push((client, address, Span::between(names.len(), names.len() + name.len()), expires));
            names.extend_from_slice(name);
        }
    }

    /// The name for traffic between two addresses, with the one that is its client and the end of its TTL.
    pub fn name_for(&mut self, a: Addr, b: Addr) -> Option<(&[u8], Addr, Micros)> {
        self.index();
        let ways = [(a, b), (b, a)];
        let own = ways.into_iter().find(|way| self.own.refresh(way));
        let shared =
            |(_, address): &(Addr, Addr)| self.shared.refresh(address) && self.shared.young[address].name.len() > 1;
        let (client, binding) = match (own, own.is_none().then(|| ways.into_iter().find(shared)).flatten()) {
            (Some(way), _) => (way.0, &self.own.young[&way]),
            (_, Some((client, address))) => (client, &self.shared.young[&address]),
            _ => {
                self.forgot_in_use |= self.dropped || self.shared.dropped;
                return None;
            }
        };
        Some((&binding.name, client, binding.expires))
    }

    fn index(&mut self) {
        while let Some(part) = self.log.pop_front() {
            for (client, address, name, expires) in part.answers {
                let new = Binding { name: name.of(&part.names).into(), expires };
                self.own.insert((client, address), new.clone());
                let shared = match self.shared.refresh(&address).then(|| &self.shared.young[&address]) {
                    None => new,
                    Some(old) => {
                        let ending = name::suffixes(&old.name)
                            .find(|ending| name::is_within(&new.name, ending))
                            .unwrap_or(name::ROOT);
                        let name = if ending.len() == old.name.len() { old.name.clone() } else { ending.into() };
                        Binding { name, expires: old.expires.max(expires) }
                    }
                };
                self.shared.insert(address, shared);
            }
        }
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
        self.young.contains_key(key) || self.old.remove(key).map(|binding| self.insert(*key, binding)).is_some()
    }
}
