//! Events in, counts out.

use crate::bytes::BytesByName;
use crate::counts::Counts;
use crate::tree::WARM;
use crate::{
    Addr, Batch, Blocklists, Classifier, Event, Filter, Input, Kind, Limits, Lookup, Micros, Pairer, Prefix, Verdict,
};

#[derive(Clone, Default)]
pub struct Options {
    pub filter: Filter,
    pub limits: Limits,
    /// The blocklists that are known before the first lookup.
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
    pub(crate) counter: LookupCounter,
    pub(crate) bytes: BytesByName,
    pub(crate) undecodable: u64,
    resolvers: Vec<Prefix>,
    seen_dns: bool,
}

/// Counts the lookups that pass the filter, by kind.
pub(crate) struct LookupCounter {
    pub counts: Counts,
    filter: Filter,
    classifier: Classifier,
}

impl Analysis {
    pub fn new(Options { filter, limits, blocklists, resolvers, watched, live }: Options) -> Self {
        let classifier = Classifier::new(blocklists, if live { 0 } else { limits.held });
        Self {
            pairer: Pairer::new(limits.unpaired, if live { Input::Live } else { Input::Recorded }),
            counter: LookupCounter { counts: Counts::new(limits), filter, classifier },
            bytes: BytesByName::new(limits, watched),
            undecodable: 0,
            seen_dns: false,
            resolvers,
        }
    }

    pub fn take(&mut self, batch: &Batch) {
        for events in batch.events.chunks(WARM) {
            // A lookup is counted when its response comes, so the responses tell which parts of the trees will be needed.
            let responses = events.iter().filter_map(|event| match event {
                Event::Message(message) if message.response => Some(message),
                _ => None,
            });
            self.counter.counts.names.warm(responses.clone().map(|response| batch.name(response.name)));
            self.counter.counts.clients.warm(responses.map(|response| response.route.destination));
            self.take_events(events, batch);
        }
    }

    fn take_events(&mut self, events: &[Event], batch: &Batch) {
        for event in events {
            let filter = &self.counter.filter;
            match event {
                Event::Message(message) => {
                    self.seen_dns = true;
                    let route = message.route;
                    let name = batch.name(message.name);
                    if filter.admits_traffic(message.time, [route.source, route.destination]) {
                        self.bytes.dns += u64::from(message.bytes);
                    }
                    let is_from_resolver = self.resolvers.is_empty()
                        || self.resolvers.iter().any(|resolver| resolver.contains(route.source));
                    if message.response && is_from_resolver && !name.is_empty() {
                        self.bytes.learn(message, name, batch.answers(message.answers));
                    }
                    self.pairer.take(message, batch, &mut |lookup| self.counter.take(lookup));
                }
                Event::Packet(packet) if filter.admits_traffic(packet.time, [packet.client, packet.server]) => {
                    self.bytes.credit(packet, filter)
                }
                Event::Multicast(multicast)
                    if filter.admits_traffic(multicast.time, [multicast.source; 2])
                        && filter.admits_name(batch.name(multicast.name)) =>
                {
                    self.counter.counts.services.add(batch.name(multicast.name), multicast.source, multicast.response);
                }
                Event::Undecodable(time) => self.undecodable += u64::from(*time == 0 || filter.admits_time(*time)),
                Event::Packet(_) | Event::Multicast(_) => {}
            }
        }
    }

    /// Takes a lookup that needs no pairing, such as the node's own.
    pub fn take_lookup(&mut self, lookup: &Lookup<'_>) {
        self.counter.take(lookup);
    }

    /// Lets time pass where no traffic shows it.
    pub fn advance(&mut self, now: Micros) {
        self.pairer.advance(now, &mut |lookup| self.counter.take(lookup));
    }

    /// Counts all that is still waiting.
    pub fn finish(&mut self) {
        self.pairer.finish(&mut |lookup| self.counter.take(lookup));
        self.counter.classifier.finish(&mut count_if_admitted(&self.counter.filter, &mut self.counter.counts));
    }

    /// Whether there was any message, even one that the filters left out.
    pub fn has_seen_dns(&self) -> bool {
        self.seen_dns
    }

    pub fn kinds(&self) -> [(Kind, u64); 3] {
        Kind::ALL.map(|kind| (kind, self.counter.counts.kinds[kind as usize]))
    }

    pub fn classifier(&self) -> &Classifier {
        &self.counter.classifier
    }
}

impl LookupCounter {
    #[inline]
    fn take(&mut self, lookup: &Lookup<'_>) {
        self.classifier.learn(lookup);
        if self.filter.admits(lookup) {
            self.classifier.push(lookup, &mut count_if_admitted(&self.filter, &mut self.counts));
        }
    }
}

#[inline]
fn count_if_admitted(filter: &Filter, counts: &mut Counts) -> impl FnMut(&Lookup<'_>, Verdict<'_>) {
    |lookup, verdict| {
        if filter.admits_kind(Kind::of(verdict.map(|why| why.reason))) {
            counts.add(lookup, verdict);
        }
    }
}
