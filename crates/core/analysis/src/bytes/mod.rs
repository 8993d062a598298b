//! Bytes by name: IP traffic, credited to the name by which its client knows the address.

mod bindings;

use std::collections::BTreeMap;

use bindings::{Bindings, TrafficName};

use crate::tally::Tally;
use crate::tree::DomainTree;
use crate::{Addr, Answer, Filter, Limits, Message, Micros, Packet, SECOND};

/// How many spells of a name at the watched address are kept.
const MAX_SPELLS: usize = 10_000;

pub struct BytesByName {
    bindings: Bindings,
    /// Beside each name's bytes, those of them that were stale.
    pub names: DomainTree<u64>,
    pub stale_clients: Tally<Addr>,
    pub unnamed: u64,
    pub dns: u64,
    /// An address whose names are followed through time.
    watched: Option<Addr>,
    /// For each of its names, the times from an answer until its TTL ran out, merged where they overlap.
    pub spells: BTreeMap<Box<[u8]>, Vec<Validity>>,
    spell_count: usize,
}

/// A time during which a name led to the watched address. Both ends belong to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Validity {
    pub from: Micros,
    pub until: Micros,
}

impl Validity {
    pub fn contains(self, time: Micros) -> bool {
        (self.from..=self.until).contains(&time)
    }
}

impl BytesByName {
    pub fn new(limits: Limits, watched: Option<Addr>) -> Self {
        Self {
            bindings: Bindings::new(limits.bindings),
            names: DomainTree::new(limits.names / 8),
            stale_clients: Tally::new(limits.rows),
            unnamed: 0,
            dns: 0,
            watched,
            spells: BTreeMap::new(),
            spell_count: 0,
        }
    }

    /// `name` is the one that was asked, not the end of a CNAME chain.
    #[inline]
    pub fn learn(&mut self, response: &Message, name: &[u8], answers: &[Answer]) {
        // An ad blocker's 0.0.0.0 is no name for the address that DHCP clients send from.
        for answer in answers.iter().filter(|answer| !answer.address.ip().is_unspecified()) {
            let expires = response.time.saturating_add(u64::from(answer.ttl) * SECOND);
            self.bindings.add(response.route.destination, answer.address, name, expires);
            if self.watched == Some(answer.address) && self.spell_count < MAX_SPELLS {
                let spells = self.spells.entry(name.into()).or_default();
                match spells.last_mut().filter(|last| last.contains(response.time)) {
                    Some(last) => last.until = last.until.max(expires),
                    None => {
                        spells.push(Validity { from: response.time, until: expires });
                        self.spell_count += 1;
                    }
                }
            }
        }
    }

    pub fn credit(&mut self, packet: &Packet, filter: &Filter) {
        if packet.dns {
            self.dns += packet.bytes;
            return;
        }
        let Some(TrafficName { name, client, expires }) = self.bindings.name_for(packet.client, packet.server) else {
            self.unnamed += if filter.domains.is_empty() { packet.bytes } else { 0 };
            return;
        };
        if filter.admits_name(name) {
            if self.names.is_full() {
                self.names.fold();
            }
            let id = self.names.add(name, packet.bytes);
            if packet.time > expires {
                *self.names.extra(id) += packet.bytes;
                self.stale_clients.add(client, packet.bytes);
            }
        }
    }

    pub fn is_watching(&self) -> bool {
        self.watched.is_some()
    }

    pub fn has_forgotten(&self) -> bool {
        self.bindings.forgot_in_use
    }

    pub fn spells_overflowed(&self) -> bool {
        self.spell_count >= MAX_SPELLS
    }
}
