//! dnstop's tables, counted by message and by its rules, so that the two can be compared line for line.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use wire::{Name, Rtype, name};

use crate::shape::{Labels, labels};
use crate::tally::{Tally, top};
use crate::{Addr, Limits, Map, Message, Prefix, Style, opcode_name, rcode_name};

type Key = SmallVec<[u8; 32]>;

#[derive(Clone, Debug, Default)]
pub struct FlatOptions {
    pub queries: bool,
    pub responses: bool,
    /// `Some(true)` for IPv4 alone, `Some(false)` for IPv6 alone.
    pub only_v4: Option<bool>,
    pub ignored_sources: Vec<Prefix>,
    pub domain: Option<Name>,
    pub filter: Option<FlatFilter>,
    /// To how many labels names are counted.
    pub levels: u8,
    pub with_sources: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlatFilter {
    UnknownTlds,
    AForA,
    PrivatePtr,
    Refused,
    Any,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FlatTable {
    Sources,
    Destinations,
    Types,
    Opcodes,
    Rcodes,
    Names(u8),
    SourcesAndNames(u8),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlatRow {
    pub keys: Vec<String>,
    pub count: u64,
}

/// The first rows of one table, and the state of the whole.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlatPage {
    pub rows: Vec<FlatRow>,
    pub total: u64,
    pub queries: u64,
    pub responses: u64,
    pub levels: u8,
    pub with_sources: bool,
    /// Small rows have been dropped to stay within the memory bound.
    pub pruned: bool,
    pub dropped: u64,
    /// The traffic is mostly the demo's.
    pub simulated: bool,
}

pub struct Flat {
    pub options: FlatOptions,
    queries: u64,
    responses: u64,
    sources: Tally<Addr>,
    destinations: Tally<Addr>,
    types: Tally<u16>,
    opcodes: Tally<u16>,
    rcodes: Tally<u16>,
    /// Names are cut to the deepest level. The other levels are summed from it when they are read.
    names: Tally<Key>,
    sources_and_names: Tally<(Addr, Key)>,
    /// The top level is kept apart, so that it stays right however many names are pruned.
    top_level: Tally<Key>,
}

impl FlatOptions {
    /// Whether a message passes the filters. `-Q` and `-R` choose only what the flat tables count.
    #[inline]
    pub fn admits(&self, message: &Message, name: &[u8]) -> bool {
        let is = |rtype| message.rtype == Some(rtype);
        self.only_v4.is_none_or(|v4| v4 == message.outward().source.v4().is_some())
            && !self.ignored_sources.iter().any(|ignored| ignored.contains(message.route.source))
            && self.domain.as_ref().is_none_or(|domain| name::is_within(name, domain.wire()))
            && self.filter.is_none_or(|filter| match filter {
                FlatFilter::UnknownTlds => Labels::of(name).has_unknown_tld(),
                FlatFilter::AForA => is(Rtype::A) && Labels::of(name).is_address(),
                FlatFilter::PrivatePtr => is(Rtype::PTR) && Labels::of(name).is_rfc1918_reverse(),
                FlatFilter::Refused => message.rcode == Some(5),
                FlatFilter::Any => is(Rtype::ANY),
            })
    }
}

impl Flat {
    pub fn new(options: FlatOptions, limits: Limits) -> Self {
        let addresses = limits.addresses / 2;
        let names = limits.names / 2;
        Self {
            options,
            queries: 0,
            responses: 0,
            sources: Tally::new(addresses),
            destinations: Tally::new(addresses),
            types: Tally::new(usize::MAX),
            opcodes: Tally::new(usize::MAX),
            rcodes: Tally::new(usize::MAX),
            names: Tally::new(names),
            sources_and_names: Tally::new(names),
            top_level: Tally::new(addresses),
        }
    }

    /// Counting both kinds of message, responses give only their rcode and destination, and queries the rest.
    #[inline]
    pub fn add(&mut self, message: &Message, name: &[u8]) {
        let &FlatOptions { queries, responses, levels, .. } = &self.options;
        let count = u64::from(message.count);
        let is_counted = if message.response { responses } else { queries };
        if name.is_empty() || !is_counted {
            return;
        }
        if message.response {
            self.responses += count;
        } else {
            self.queries += count;
        }
        if message.response || !responses {
            // dnstop counts the field of a query too, where it is 0. A response whose code was not recorded has none.
            if let Some(rcode) = message.rcode.or((!message.response).then_some(0)) {
                self.rcodes.add(rcode, count);
            }
            self.destinations.add(message.route.destination, count);
        }
        if !message.response || !queries {
            self.sources.add(message.route.source, count);
            if let Some(rtype) = message.rtype {
                self.types.add(rtype.0, count);
            }
            self.opcodes.add(message.opcode.into(), count);
            self.top_level.add_borrowed(cut(name, 1), count);
            self.names.add_borrowed(cut(name, levels), count);
            if self.options.with_sources {
                self.sources_and_names.add((message.route.source, cut(name, levels).into()), count);
            }
        }
    }

    pub fn page(&self, table: FlatTable, rows: usize, style: &Style) -> FlatPage {
        let (rows, total) = self.table(table, rows, style);
        FlatPage {
            rows,
            total,
            queries: self.queries,
            responses: self.responses,
            levels: self.options.levels,
            with_sources: self.options.with_sources,
            pruned: self.is_pruned(),
            dropped: 0,
            simulated: false,
        }
    }

    /// The first `rows` rows, and the sum of all.
    fn table(&self, table: FlatTable, rows: usize, style: &Style) -> (Vec<FlatRow>, u64) {
        fn listed<K>(top: Vec<(K, u64)>, total: u64, keys: impl Fn(K) -> Vec<String>) -> (Vec<FlatRow>, u64) {
            (top.into_iter().map(|(key, count)| FlatRow { keys: keys(key), count }).collect(), total)
        }
        fn summed<K: std::hash::Hash + Ord>(items: impl Iterator<Item = (K, u64)>, rows: usize) -> Vec<(K, u64)> {
            let mut sums: Map<K, u64> = Map::default();
            items.for_each(|(key, count)| *sums.entry(key).or_default() += count);
            top(sums.into_iter(), rows)
        }
        let addresses =
            |tally: &Tally<Addr>| listed(tally.top(rows), tally.total, |address| vec![style.address(*address)]);
        let codes = |tally: &Tally<u16>, text: fn(u16) -> String| {
            listed(tally.top(rows), tally.total, |code| vec![text(*code)])
        };
        match table {
            FlatTable::Sources => addresses(&self.sources),
            FlatTable::Destinations => addresses(&self.destinations),
            FlatTable::Types => codes(&self.types, |rtype| format!("{}?", Rtype(rtype))),
            FlatTable::Opcodes => codes(&self.opcodes, |opcode| capitalised(&opcode_name(opcode as u8))),
            FlatTable::Rcodes => {
                codes(&self.rcodes, |rcode| capitalised(&rcode_name(rcode)).replace("Notimp", "Notimpl"))
            }
            FlatTable::Names(level) => {
                let names = if level == 1 { &self.top_level } else { &self.names };
                listed(summed(names.iter().map(|(name, count)| (cut(name, level), count)), rows), names.total, |name| {
                    vec![style.name(name)]
                })
            }
            FlatTable::SourcesAndNames(level) => {
                let pairs =
                    self.sources_and_names.iter().map(|((source, name), count)| ((*source, cut(name, level)), count));
                listed(summed(pairs, rows), self.sources_and_names.total, |(source, name)| {
                    vec![style.address(source), style.name(name)]
                })
            }
        }
    }

    fn is_pruned(&self) -> bool {
        self.sources.pruned
            || self.destinations.pruned
            || self.names.pruned
            || self.sources_and_names.pruned
            || self.top_level.pruned
    }
}

/// The last `level` labels, where `in-addr.arpa` and its like count as one.
#[inline]
fn cut(name: &[u8], level: u8) -> &[u8] {
    let (count, last) = labels(name).fold((0usize, &[][..]), |(count, _), label| (count + 1, label));
    name::suffixes(name).nth(count.saturating_sub(usize::from(level) + usize::from(last == b"arpa"))).unwrap_or(name)
}

fn capitalised(word: &str) -> String {
    word[..1].to_owned() + &word[1..].to_lowercase()
}
