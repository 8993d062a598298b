//! Events in, counts out.

use std::collections::VecDeque;

use crate::bytes::Bytes;
use crate::counts::Counts;
use crate::distinct::mix;
use crate::kinds::{classify, may_prove_blocklist};
use crate::pairing::{Owned, Pairer};
use crate::tree::WARM;
use crate::{Addr, Batch, Blocklists, Event, Filter, Kind, Limits, Lookup, Micros, Prefix, Reason, SECOND};

/// Resolvers give up within about this long.
const PATIENCE: Micros = 30 * SECOND;
/// Shorter, so that unanswered queries show while they are news.
const LIVE_PATIENCE: Micros = 5 * SECOND;
const RELEASED_SLOTS: usize = 1 << 20;

#[derive(Clone, Default)]
pub struct Options {
    pub filter: Filter,
    pub limits: Limits,
    /// Those known before the first lookup.
    pub blocklists: Blocklists,
    /// If there are any, names for addresses are learnt only from these servers.
    pub resolvers: Vec<Prefix>,
    /// An address whose names are wanted.
    pub watched: Option<Addr>,
    /// Whether results are read while traffic still comes. If so, a lookup's kind is settled at once.
    pub live: bool,
}

pub struct Analysis {
    pairer: Pairer,
    pub(crate) sorter: Sorter,
    pub(crate) bytes: Bytes,
    pub(crate) undecodable: u64,
    resolvers: Vec<Prefix>,
    seen_dns: bool,
}

/// Tells each lookup's kind, and has it counted.
pub(crate) struct Sorter {
    pub counts: Counts,
    filter: Filter,
    lists: Blocklists,
    /// Lookups whose zone may yet prove to be a blocklist.
    held: VecDeque<Owned>,
    held_limit: usize,
    /// By hash, the second-level domains of lookups that could be held no longer.
    released: Vec<bool>,
    found_too_late: bool,
}

impl Analysis {
    pub fn new(Options { filter, limits, blocklists: mut lists, resolvers, watched, live }: Options) -> Self {
        lists.retracted = false;
        let (counts, held_limit) = (Counts::new(limits), if live { 0 } else { limits.held });
        Self {
            pairer: Pairer::new(limits.unpaired, if live { LIVE_PATIENCE } else { PATIENCE }),
            sorter: Sorter {
                counts,
                filter,
                lists,
                held: VecDeque::new(),
                held_limit,
                released: vec![false; RELEASED_SLOTS],
                found_too_late: false,
            },
            bytes: Bytes::new(limits, watched),
            undecodable: 0,
            seen_dns: false,
            resolvers,
        }
    }

    pub fn take(&mut self, batch: &Batch) {
        for events in batch.events.chunks(WARM) {
            // A lookup is counted when its response comes.
            let responses = events.iter().filter_map(|event| match event {
                Event::Message(message) if message.response => Some(message),
                _ => None,
            });
            self.sorter.counts.names.warm(responses.clone().map(|response| batch.name(response.name)));
            self.sorter.counts.clients.warm(responses.map(|response| response.route.destination));
            self.take_events(events, batch);
        }
    }

    fn take_events(&mut self, events: &[Event], batch: &Batch) {
        for event in events {
            let filter = &self.sorter.filter;
            match event {
                Event::Message(message) => {
                    self.seen_dns = true;
                    let (route, name) = (message.route, batch.name(message.name));
                    if filter.admits_traffic(message.time, [route.source, route.destination]) {
                        self.bytes.dns += u64::from(message.bytes);
                    }
                    let believed = self.resolvers.is_empty()
                        || self.resolvers.iter().any(|resolver| resolver.contains(route.source));
                    if message.response && believed && !name.is_empty() {
                        self.bytes.learn(message, name, batch.answers(message.answers));
                    }
                    self.pairer.take(message, batch, &mut |lookup| self.sorter.take(lookup));
                }
                Event::Packet(packet) if filter.admits_traffic(packet.time, [packet.client, packet.server]) => {
                    self.bytes.credit(packet, filter)
                }
                Event::Multicast(heard)
                    if filter.admits_traffic(heard.time, [heard.source; 2])
                        && filter.admits_name(batch.name(heard.name)) =>
                {
                    self.sorter.counts.services.add(batch.name(heard.name), heard.source, heard.response);
                }
                Event::Undecodable(time) => self.undecodable += u64::from(*time == 0 || filter.admits_time(*time)),
                Event::Packet(_) | Event::Multicast(_) => {}
            }
        }
    }

    /// Takes a lookup that needs no pairing, such as the node's own.
    pub fn take_lookup(&mut self, lookup: &Lookup<'_>) {
        self.sorter.take(lookup);
    }

    /// Lets time pass where no traffic shows it.
    pub fn advance(&mut self, now: Micros) {
        self.pairer.advance(now, &mut |lookup| self.sorter.take(lookup));
    }

    /// Counts all that is still waiting.
    pub fn finish(&mut self) {
        self.pairer.finish(&mut |lookup| self.sorter.take(lookup));
        std::mem::take(&mut self.sorter.held).iter().for_each(|held| self.sorter.count(&held.get()));
    }

    /// Whether there was any message, even one that the filters left out.
    pub fn has_seen_dns(&self) -> bool {
        self.seen_dns
    }

    pub fn blocklists(&self) -> &Blocklists {
        &self.sorter.lists
    }

    /// Whether a list was found, or dropped, after some of its lookups may have been counted as something else. Reading the input
    /// again with [`Analysis::blocklists`] mends that.
    pub fn found_a_list_too_late(&self) -> bool {
        self.sorter.found_too_late || self.sorter.lists.retracted
    }
}

impl Sorter {
    #[inline]
    fn take(&mut self, lookup: &Lookup<'_>) {
        if let Some(zone) = self.lists.discover(lookup) {
            self.found_too_late |= self.released[domain_slot(zone)];
        }
        if !self.filter.admits(lookup) {
            return;
        }
        if self.held_limit == 0 || !may_prove_blocklist(lookup) || self.lists.zone_of(lookup.name).is_some() {
            return self.count(lookup);
        }
        if self.held.len() >= self.held_limit
            && let Some(oldest) = self.held.pop_front()
        {
            self.released[domain_slot(oldest.get().name)] = true;
            self.count(&oldest.get());
        }
        self.held.push_back(Owned::new(lookup));
    }

    #[inline]
    fn count(&mut self, lookup: &Lookup<'_>) {
        let reason: Option<(Reason, &[u8])> = classify(lookup, &self.lists);
        if self.filter.admits_kind(Kind::of(reason.map(|(reason, _)| reason))) {
            self.counts.add(lookup, reason);
        }
    }
}

fn domain_slot(name: &[u8]) -> usize {
    let domain =
        wire::name::suffixes(name).find(|suffix| wire::name::suffixes(suffix).nth(3).is_none()).unwrap_or(name);
    mix(domain.iter().fold(0, |hash: u64, byte| hash.wrapping_mul(257).wrapping_add((*byte).into()))) as usize
        % RELEASED_SLOTS
}
