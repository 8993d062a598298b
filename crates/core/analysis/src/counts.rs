//! Everything that is counted of a lookup once its kind is known.

use std::collections::BTreeMap;

use wire::Rtype;

use crate::blocklists::listing_code;
use crate::conflicts::{Conflicts, LastAnswers};
use crate::distinct::Pairs;
use crate::kinds::NXDOMAIN;
use crate::series::{Activity, Delays, Series};
use crate::services::{Services, service_type};
use crate::shape::top_level;
use crate::tally::Tally;
use crate::tree::{AddressTree, DomainTree};
use crate::{Addr, Kind, Limits, Lookup, Micros, NonCanonical, Reason, Transport, Verdict};

/// Names of one label that are asked in earnest.
const COMMON_LABELS: [&[u8]; 4] = [b"localhost", b"localdomain", b"workgroup", b"internal"];

pub struct Counts {
    pub queries: u64,
    pub responses: u64,
    pub lookups: u64,
    pub period: Option<SeenTimes>,
    /// The lookups of each record type, by its number. Response codes, opcodes and the rest are indexed likewise.
    pub types: Vec<u64>,
    pub rcodes: Vec<u64>,
    pub opcodes: [u64; 16],
    pub transports: [u64; Transport::ALL.len()],
    pub kinds: [u64; Kind::ALL.len()],
    pub reasons: [TopTalkers; Reason::ALL.len()],
    pub unanswered: TopTalkers,
    pub random_labels: u64,
    /// The lookups in each blocklist, by its zone.
    pub blocklists: BTreeMap<Box<[u8]>, BlocklistCounts>,
    pub names: DomainTree<LastAnswers>,
    /// Beside each client, the last five minutes in which it was seen.
    pub clients: AddressTree<u32>,
    pub servers: Tally<Addr>,
    pub pairs: Pairs,
    pub series: Series,
    pub activity: Activity,
    pub delays: Delays,
    pub conflicts: Conflicts,
    pub services: Services,
}

#[derive(Clone, Copy)]
pub struct SeenTimes {
    pub first: Micros,
    pub last: Micros,
}

#[derive(Default)]
pub struct BlocklistCounts {
    pub listed: u64,
    pub unlisted: u64,
    /// All lookups, including those that got neither answer.
    pub lookups: u64,
}

/// Who asked, and for what, within one part of the traffic.
pub struct TopTalkers {
    pub clients: Tally<Addr>,
    pub names: Tally<Box<[u8]>>,
}

impl TopTalkers {
    fn new(limit: usize) -> Self {
        Self { clients: Tally::new(limit), names: Tally::new(limit) }
    }

    fn add(&mut self, client: Addr, name: &[u8], count: u64) {
        self.clients.add(client, count);
        self.names.add_borrowed(name, count);
    }
}

impl Counts {
    pub fn new(limits: Limits) -> Self {
        Self {
            queries: 0,
            responses: 0,
            lookups: 0,
            period: None,
            types: vec![0; 1 << 16],
            rcodes: vec![0; 1 << 16],
            opcodes: Default::default(),
            transports: Default::default(),
            kinds: Default::default(),
            reasons: Reason::ALL.map(|_| TopTalkers::new(2 * limits.rows)),
            unanswered: TopTalkers::new(2 * limits.rows),
            random_labels: 0,
            blocklists: BTreeMap::new(),
            names: DomainTree::new(limits.names),
            clients: AddressTree::new(limits.addresses),
            servers: Tally::new(limits.rows),
            pairs: Pairs::new(limits.pairs),
            series: Series::new(),
            activity: Activity::new(4 * limits.addresses),
            delays: Delays::new(),
            conflicts: Conflicts::default(),
            services: Services::default(),
        }
    }

    #[inline]
    pub fn add(&mut self, lookup: &Lookup<'_>, verdict: Verdict<'_>) {
        let count = u64::from(lookup.count);
        let kind = Kind::of(verdict.map(|why| why.reason));
        self.lookups += count;
        self.queries += u64::from(lookup.asked) * count;
        self.responses += u64::from(lookup.responded) * count;
        self.kinds[kind as usize] += count;
        self.opcodes[usize::from(lookup.opcode & 0xf)] += count;
        self.transports[lookup.transport as usize] += count;
        if let Some(rtype) = lookup.rtype {
            self.types[usize::from(rtype.0)] += count;
        }
        if let Some(rcode) = lookup.rcode {
            self.rcodes[usize::from(rcode)] += count;
        }
        if let Some(delay) = lookup.delay {
            self.delays.add(delay, count);
        }
        if lookup.time > 0 {
            let period = self.period.get_or_insert(SeenTimes { first: lookup.time, last: lookup.time });
            period.first = period.first.min(lookup.time);
            period.last = period.last.max(lookup.time);
            self.series.add(lookup.time, kind, count);
        }
        if lookup.server != Addr::UNKNOWN {
            self.servers.add(lookup.server, count);
        }
        if !lookup.responded {
            self.unanswered.add(lookup.client, lookup.name, count);
        }
        if let Some(NonCanonical { reason, zone }) = verdict {
            self.count_reason(lookup, reason, zone);
        }
        if lookup.rtype == Some(Rtype::PTR) && service_type(lookup.name).is_some() {
            self.services.add(lookup.name, lookup.client, false);
        }
        let name = self.count_name(lookup);
        let client = self.count_client(lookup);
        if let Some(name) = name
            && let Some(client) = client
        {
            self.pairs.add(name, client);
        }
    }

    fn count_reason(&mut self, lookup: &Lookup<'_>, reason: Reason, zone: &[u8]) {
        let count = u64::from(lookup.count);
        // The names within a list or a made-up domain are mostly each asked once; the list or the domain says more.
        let name = match reason {
            Reason::Blocklist => zone,
            Reason::UnknownTld => top_level(lookup.name).unwrap_or(lookup.name),
            _ => lookup.name,
        };
        self.reasons[reason as usize].add(lookup.client, name, count);
        if reason == Reason::UnknownTld && is_random_label(lookup.name) {
            self.random_labels += count;
        }
        if reason == Reason::Blocklist {
            if !self.blocklists.contains_key(zone) {
                self.blocklists.insert(zone.into(), BlocklistCounts::default());
            }
            if let Some(list) = self.blocklists.get_mut(zone) {
                list.listed += u64::from(listing_code(lookup).is_some()) * count;
                list.unlisted += u64::from(lookup.rcode == NXDOMAIN) * count;
                list.lookups += count;
            }
        }
    }

    /// Returns the name's number in the tree, if the lookup has a name.
    #[inline]
    fn count_name(&mut self, lookup: &Lookup<'_>) -> Option<u32> {
        if lookup.name.is_empty() {
            return None;
        }
        while self.names.is_full() {
            self.names.fold();
            self.pairs.retain(|name, _| self.names.has(name));
        }
        let id = self.names.add(lookup.name, lookup.count.into());
        self.conflicts.observe(lookup, self.names.extra(id));
        Some(id)
    }

    /// Returns the client's number in the tree, if the client is known.
    #[inline]
    fn count_client(&mut self, lookup: &Lookup<'_>) -> Option<u32> {
        if lookup.client == Addr::UNKNOWN {
            return None;
        }
        if self.clients.is_full() {
            self.clients.fold();
            self.pairs.retain(|_, client| self.clients.has(client));
        }
        let (id, last_seen) = self.clients.add(lookup.client, lookup.count.into());
        let period = Activity::period(lookup.time);
        if std::mem::replace(last_seen, period) != period && lookup.time > 0 {
            self.activity.add(period, lookup.client);
        }
        Some(id)
    }
}

/// Whether the name is one label of 7 to 15 letters, as Chromium makes up to see whether NXDOMAIN is rewritten.
fn is_random_label(name: &[u8]) -> bool {
    let [len @ 7..=15, label @ .., 0] = name else { return false };
    label.len() == usize::from(*len) && label.iter().all(u8::is_ascii_lowercase) && !COMMON_LABELS.contains(&label)
}
