//! Everything that is counted of a lookup once its kind is known.

use std::collections::BTreeMap;

use wire::Rtype;

use crate::blocklists::listing_code;
use crate::conflicts::{Conflicts, Witness};
use crate::distinct::Pairs;
use crate::kinds::NXDOMAIN;
use crate::series::{Activity, Delays, Series};
use crate::services::{Services, service_type};
use crate::shape::top_level;
use crate::tally::Tally;
use crate::tree::{AddressTree, DomainTree};
use crate::{Addr, Kind, Limits, Lookup, Micros, Reason, Transport};

/// Names of one label that are asked in earnest.
const COMMON_LABELS: [&[u8]; 4] = [b"localhost", b"localdomain", b"workgroup", b"internal"];

pub struct Counts {
    pub queries: u64,
    pub responses: u64,
    pub lookups: u64,
    /// The first and last times seen.
    pub period: Option<(Micros, Micros)>,
    /// By number.
    pub types: Vec<u64>,
    pub rcodes: Vec<u64>,
    pub opcodes: [u64; 16],
    pub transports: [u64; Transport::ALL.len()],
    pub kinds: [u64; Kind::ALL.len()],
    pub reasons: [Culprits; Reason::ALL.len()],
    pub unanswered: Culprits,
    pub random_labels: u64,
    /// Listed, unlisted, and all lookups.
    pub blocklists: BTreeMap<Box<[u8]>, [u64; 3]>,
    pub names: DomainTree<Witness>,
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

/// Who asked, and for what, within one part of the traffic.
pub struct Culprits {
    pub clients: Tally<Addr>,
    pub names: Tally<Box<[u8]>>,
}

impl Culprits {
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
            reasons: Reason::ALL.map(|_| Culprits::new(2 * limits.rows)),
            unanswered: Culprits::new(2 * limits.rows),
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
    pub fn add(&mut self, lookup: &Lookup<'_>, reason: Option<(Reason, &[u8])>) {
        let count = u64::from(lookup.count);
        let kind = Kind::of(reason.map(|(reason, _)| reason));
        self.lookups += count;
        self.queries += u64::from(lookup.asked) * count;
        self.responses += u64::from(lookup.responded) * count;
        self.kinds[kind as usize] += count;
        self.opcodes[usize::from(lookup.opcode & 0xf)] += count;
        self.transports[lookup.transport as usize] += count;
        lookup.rtype.inspect(|rtype| self.types[usize::from(rtype.0)] += count);
        lookup.rcode.inspect(|rcode| self.rcodes[usize::from(*rcode)] += count);
        lookup.delay.inspect(|delay| self.delays.add(*delay, count));
        if lookup.time > 0 {
            let (first, last) = self.period.get_or_insert((lookup.time, lookup.time));
            *first = lookup.time.min(*first);
            *last = lookup.time.max(*last);
            self.series.add(lookup.time, kind, count);
        }
        if lookup.server != Addr::UNKNOWN {
            self.servers.add(lookup.server, count);
        }
        if !lookup.responded {
            self.unanswered.add(lookup.client, lookup.name, count);
        }
        if let Some((reason, zone)) = reason {
            self.blame(lookup, reason, zone);
        }
        if lookup.rtype == Some(Rtype::PTR) && service_type(lookup.name).is_some() {
            self.services.add(lookup.name, lookup.client, false);
        }
        if let (Some(name), Some(client)) = (self.name(lookup), self.client(lookup)) {
            self.pairs.add(name, client);
        }
    }

    fn blame(&mut self, lookup: &Lookup<'_>, reason: Reason, zone: &[u8]) {
        let count = u64::from(lookup.count);
        // The names within a list or a made-up domain are mostly each asked once; the list or the domain says more.
        let name = match reason {
            Reason::Blocklist => zone,
            Reason::UnknownTld => top_level(lookup.name).unwrap_or(lookup.name),
            _ => lookup.name,
        };
        self.reasons[reason as usize].add(lookup.client, name, count);
        if let (Reason::UnknownTld, [len @ 7..=15, label @ .., 0]) = (reason, lookup.name) {
            let is_random = label.len() == usize::from(*len) && label.iter().all(u8::is_ascii_lowercase);
            self.random_labels += u64::from(is_random && !COMMON_LABELS.contains(&label)) * count;
        }
        if reason == Reason::Blocklist {
            if !self.blocklists.contains_key(zone) {
                self.blocklists.insert(zone.into(), [0; 3]);
            }
            let counted = [listing_code(lookup).is_some(), lookup.rcode == NXDOMAIN, true];
            self.blocklists
                .get_mut(zone)
                .into_iter()
                .flatten()
                .zip(counted)
                .for_each(|(sum, counts)| *sum += u64::from(counts) * count);
        }
    }

    #[inline]
    fn name(&mut self, lookup: &Lookup<'_>) -> Option<u32> {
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

    #[inline]
    fn client(&mut self, lookup: &Lookup<'_>) -> Option<u32> {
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
