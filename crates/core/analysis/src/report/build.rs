//! From counts to a [`Report`].

use std::collections::BTreeMap;

use wire::Rtype;

use super::*;
use crate::bytes::{BytesByName, Validity};
use crate::conflicts::ServerAnswer;
use crate::counts::{Counts, TopTalkers};
use crate::series::{ACTIVE_SECONDS, Delays, Series};
use crate::tally::{Tally, top};
use crate::tree::Branch;
use crate::{Addr, Analysis, Answer, SECOND, Style, Transport, opcode_name, rcode_name, time_text};

/// How many steps the time series has at most, unless an interval is asked for.
const USUAL_STEPS: u64 = 150;
/// Empty steps are listed too, unless that would make more than this.
const MAX_FILLED_STEPS: u64 = 20_000;

impl Analysis {
    pub fn report(&mut self, detail: Detail) -> Report {
        self.report_in(&Style::anonymous_if(detail.anonymous), detail)
    }

    /// As [`Analysis::report`], for a caller whose disguise of addresses must stay the same from one to the next.
    pub fn report_in(&mut self, style: &Style, detail: Detail) -> Report {
        let mut notes = self.notes();
        let counts = &mut self.counter.counts;
        let distinct = counts.pairs.counts(counts.names.id_bound(), counts.clients.id_bound());
        let active = counts.activity.counts();
        let counts = &*counts;
        let writer = Writer { style, top: detail.top };
        let [domain_threshold, address_threshold] = detail.thresholds;
        let exact = notes.is_empty();
        let series = regrouped(&counts.series, detail.interval, &mut notes);

        Report {
            queries: counts.queries,
            responses: counts.responses,
            lookups: counts.lookups,
            undecodable: self.undecodable,
            dropped: 0,
            first: counts.period.map(|period| time_text(period.first, true)),
            last: counts.period.map(|period| time_text(period.last, true)),
            distinct_names: counts.names.ids().filter(|id| counts.names.exact(*id) > 0).count() as u64,
            distinct_clients: counts.clients.leaves().count() as u64,
            types: seen(&counts.types, |code| Rtype(code as u16).to_string()),
            rcodes: seen(&counts.rcodes, |code| rcode_name(code as u16)),
            opcodes: seen(&counts.opcodes, |code| opcode_name(code as u8)),
            transports: seen(&counts.transports, |at| Transport::ALL[at].name().into()),
            kinds: Kind::ALL.map(|kind| (kind.name().into(), counts.kinds[kind as usize])).into(),
            reasons: Reason::ALL
                .map(|reason| (reason.name().into(), counts.reasons[reason as usize].clients.total))
                .into(),
            causes: writer.causes(counts),
            random_labels: counts.random_labels,
            blocklists: writer.blocklists(counts),
            domain_tree: tree(counts.names.rolled_up(domain_threshold), |name| style.name(name)),
            address_tree: tree(counts.clients.rolled_up(address_threshold), |prefix| style.prefix(prefix)),
            names: writer.names(counts, &distinct.clients_by_name),
            clients: writer.clients(counts, &distinct.names_by_client),
            servers: writer.addresses(&counts.servers),
            bytes: writer.bytes(&mut self.bytes),
            response_times: response_times(&counts.delays),
            unanswered: writer.worst(&counts.unanswered),
            interval_seconds: series.step,
            interval_chosen: detail.interval.is_some(),
            series: steps(&series),
            active_clients: active_clients(active),
            services: writer.services(counts),
            conflicts: writer.conflicts(counts),
            address_names: self.bytes.is_watching().then(|| writer.spells(&self.bytes, detail.at)),
            exact,
            notes,
            warnings: Vec::new(),
        }
    }

    /// What the memory bound has made less than exact.
    fn notes(&self) -> Vec<String> {
        let counts = &self.counter.counts;
        let bytes = &self.bytes;
        let pruned = |talkers: &TopTalkers| talkers.clients.pruned || talkers.names.pruned;
        let lists_pruned = counts.reasons.iter().chain([&counts.unanswered]).any(pruned)
            || counts.servers.pruned
            || bytes.stale_clients.pruned;
        let notes = [
            (
                counts.names.has_folded,
                "Rarely asked names were folded into their parents. Totals are right; single names may be undercounted.",
            ),
            (
                counts.clients.has_folded,
                "Quiet clients were folded into their networks. Totals are right; single clients may be undercounted.",
            ),
            (!counts.pairs.is_exact(), "Clients per name and names per client are estimates."),
            (
                lists_pruned,
                "Small entries were dropped from the lists of worst clients, names and servers, so their counts may be low.",
            ),
            (counts.activity.overflowed, "Some active clients were counted twice in one period."),
            (bytes.names.has_folded, "Names with few bytes were folded into their parents."),
            (bytes.has_forgotten(), "Old answers were forgotten, so some unnamed bytes may have had a name."),
            (bytes.spells_overflowed(), "Only the first of the address's names are listed."),
            (counts.conflicts.overflowed, "Not every conflict between servers is listed."),
            (counts.services.overflowed, "Not every service, or every host of a service, is counted."),
            (
                self.classifier().found_a_list_too_late(),
                "A blocklist was found or ruled out late, so some of its earlier lookups count as another kind.",
            ),
        ];
        notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.into()).collect()
    }
}

/// Makes the lists of a report.
struct Writer<'a> {
    style: &'a Style,
    /// The length of each list.
    top: usize,
}

impl Writer<'_> {
    fn names(&self, counts: &Counts, clients_by_name: &[u32]) -> Vec<NameRow> {
        let tree = &counts.names;
        let mut rows = Vec::new();
        for ((name, id), lookups) in top(tree.ids().map(|id| ((tree.name(id), id), tree.exact(id))), self.top) {
            // An estimate from a sample can exceed the number of lookups.
            let clients = lookups.min(clients_by_name[id as usize].into());
            rows.push(NameRow { name: self.style.name(name), lookups, clients });
        }
        rows
    }

    fn clients(&self, counts: &Counts, names_by_client: &[u32]) -> Vec<ClientRow> {
        let leaves = counts.clients.leaves().map(|(id, leaf)| ((leaf.address, id), leaf.count));
        let mut rows = Vec::new();
        for ((address, id), lookups) in top(leaves, self.top) {
            let names = lookups.min(names_by_client[id as usize].into());
            rows.push(ClientRow { address: self.style.address(address), lookups, names });
        }
        rows
    }

    fn blocklists(&self, counts: &Counts) -> Vec<Blocklist> {
        let mut lists: Vec<_> = counts.blocklists.iter().collect();
        lists.sort_by_key(|(_, list)| std::cmp::Reverse(list.lookups));
        let busiest = lists.into_iter().take(self.top);
        busiest
            .map(|(zone, list)| Blocklist { zone: self.style.name(zone), listed: list.listed, unlisted: list.unlisted })
            .collect()
    }

    fn addresses(&self, tally: &Tally<Addr>) -> Vec<AddressCount> {
        let known = top(tally.iter().filter(|(address, _)| **address != Addr::UNKNOWN), self.top);
        known
            .into_iter()
            .map(|(address, lookups)| AddressCount { address: self.style.address(*address), lookups })
            .collect()
    }

    fn worst(&self, talkers: &TopTalkers) -> Worst {
        let names = top(talkers.names.iter().filter(|(name, _)| !name.is_empty()), self.top);
        let names =
            names.into_iter().map(|(name, lookups)| NameCount { name: self.style.name(name), lookups }).collect();
        Worst { lookups: talkers.clients.total, clients: self.addresses(&talkers.clients), names }
    }

    fn causes(&self, counts: &Counts) -> Vec<Cause> {
        let reasons = top(
            Reason::ALL.iter().map(|reason| (*reason as usize, counts.reasons[*reason as usize].clients.total)),
            usize::MAX,
        );
        let cause = |(at, _): (usize, u64)| {
            let reason = Reason::ALL[at];
            Cause {
                reason,
                kind: Kind::of(Some(reason)),
                remedy: reason.remedy().into(),
                worst: self.worst(&counts.reasons[at]),
            }
        };
        reasons.into_iter().map(cause).collect()
    }

    fn bytes(&self, bytes: &mut BytesByName) -> ByteReport {
        let ids: Vec<u32> = bytes.names.ids().collect();
        let stale: Vec<u64> = ids.iter().map(|id| *bytes.names.extra(*id)).collect();
        let all: Vec<u64> = ids.iter().map(|id| bytes.names.exact(*id) + bytes.names.folded(*id)).collect();
        let by_name = |weights: &[u64]| {
            let names = top(ids.iter().map(|id| bytes.names.name(*id)).zip(weights.iter().copied()), self.top);
            names.into_iter().map(|(name, bytes)| NameBytes { name: self.style.name(name), bytes }).collect()
        };
        let clients = bytes.stale_clients.top(self.top).into_iter();
        ByteReport {
            by_name: by_name(&all),
            named: all.iter().sum(),
            unnamed: bytes.unnamed,
            dns: bytes.dns,
            stale: bytes.stale_clients.total,
            stale_by_name: by_name(&stale),
            stale_by_client: clients
                .map(|(address, bytes)| ClientBytes { address: self.style.address(*address), bytes })
                .collect(),
        }
    }

    fn services(&self, counts: &Counts) -> Vec<ServiceRow> {
        let services = &counts.services.by_type;
        let busiest =
            top(services.iter().map(|(name, service)| (name, service.questions + service.announcements)), self.top);
        let rows = busiest.into_iter().map(|(name, _)| {
            let service = &services[name];
            let instances = service.instances.iter().map(|instance| self.style.name(instance)).collect();
            let questions = service.questions;
            let announcements = service.announcements;
            let hosts = service.hosts.len() as u64;
            ServiceRow { service: self.style.name(name), questions, announcements, hosts, instances }
        });
        rows.collect()
    }

    fn conflicts(&self, counts: &Counts) -> Vec<ConflictRow> {
        let mut found: Vec<_> = counts.conflicts.found.iter().collect();
        found.sort_by_key(|(_, conflict)| std::cmp::Reverse(conflict.times));
        let side = |ServerAnswer { server, address }| Side {
            server: self.style.address(server),
            answer: address.map_or("NXDOMAIN".into(), |address| self.style.answer(address)),
        };
        (found.into_iter().take(self.top))
            .map(|((name, rtype), found)| ConflictRow {
                name: self.style.name(name),
                rtype: rtype.to_string(),
                times: found.times,
                sides: found.sides.map(side),
            })
            .collect()
    }

    fn spells(&self, bytes: &BytesByName, at: Option<Micros>) -> Vec<Spell> {
        let mut spells: Vec<_> =
            bytes.spells.iter().flat_map(|(name, spells)| spells.iter().map(move |spell| (*spell, name))).collect();
        spells.retain(|(spell, _)| at.is_none_or(|at| spell.contains(at)));
        spells.sort();
        let has_ttl = |from: Micros, until: Micros| until - from < u64::from(Answer::NO_TTL) * SECOND;
        (spells.into_iter())
            .map(|(Validity { from, until }, name)| Spell {
                name: self.style.name(name),
                from: time_text(from, true),
                until: has_ttl(from, until).then(|| time_text(until, true)),
            })
            .collect()
    }
}

fn active_clients(by_period: BTreeMap<u32, u64>) -> Vec<Active> {
    let start = |period: u32| time_text(u64::from(period) * ACTIVE_SECONDS * SECOND, false);
    by_period.into_iter().map(|(period, clients)| Active { time: start(period), clients }).collect()
}

/// The counts that are above 0, each under the name of its position.
fn seen(counts: &[u64], name: impl Fn(usize) -> String) -> BTreeMap<String, u64> {
    counts.iter().enumerate().filter(|(_, count)| **count > 0).map(|(code, count)| (name(code), *count)).collect()
}

fn tree<K>(branches: Vec<Branch<K>>, name: impl Fn(K) -> String) -> Vec<TreeRow> {
    let row = |Branch { key, depth, exact, own, subtree }| TreeRow { name: name(key), depth, exact, own, subtree };
    branches.into_iter().map(row).collect()
}

fn regrouped(series: &Series, interval: Option<u64>, notes: &mut Vec<String>) -> Series {
    let mut series = series.clone();
    if let Some(interval) = interval {
        series.regroup(interval.next_multiple_of(series.step));
        if series.step != interval {
            notes.push(format!("The period is too long for that interval; steps are {} s.", series.step));
        }
    }
    while interval.is_none() && series.span() > USUAL_STEPS {
        series.widen();
    }
    series
}

fn steps(series: &Series) -> Vec<Step> {
    let mut counts = series.counts.clone();
    let first = series.counts.keys().next().copied().unwrap_or(0);
    if series.span() <= MAX_FILLED_STEPS {
        for step in 0..series.span() {
            counts.entry(first + step * series.step).or_default();
        }
    }
    let step = |(start, [canonical, overloaded, unwanted]): (u64, [u64; 3])| Step {
        time: time_text(start * SECOND, false),
        canonical,
        overloaded,
        unwanted,
    };
    counts.into_iter().map(step).collect()
}

/// Rounds to the three digits that the buckets can tell.
fn rounded(delay: Micros) -> Micros {
    let unit = 10u64.pow(delay.max(1).ilog10().saturating_sub(2));
    delay.saturating_add(unit / 2) / unit * unit
}

fn response_times(delays: &Delays) -> ResponseTimes {
    let percentile = |percent| delays.percentile(percent).map(rounded).map(milliseconds);
    ResponseTimes {
        measured: delays.count,
        median_ms: percentile(50),
        p90_ms: percentile(90),
        p99_ms: percentile(99),
        max_ms: (delays.count > 0).then(|| milliseconds(delays.longest)),
        histogram: histogram(delays),
    }
}

/// Buckets with bounds of 1, 3, 10, 30 microseconds and so on, from that of the quickest response to that of the slowest.
fn histogram(delays: &Delays) -> Vec<TimeBucket> {
    const LAST_BUCKET: u32 = 40;
    let bound = |index: u32| 10u64.saturating_pow(index / 2).saturating_mul(if index % 2 == 1 { 3 } else { 1 });
    let mut buckets: BTreeMap<u32, u64> = BTreeMap::new();
    for (delay, count) in delays.iter() {
        let index = (0..LAST_BUCKET).find(|index| delay < bound(*index)).unwrap_or(LAST_BUCKET);
        *buckets.entry(index).or_default() += count;
    }
    let Some(first) = buckets.keys().next() else { return Vec::new() };
    let last = buckets.keys().next_back().unwrap_or(first);
    let bucket =
        |index| TimeBucket { below_ms: milliseconds(bound(index)), lookups: buckets.get(&index).copied().unwrap_or(0) };
    (*first..=*last).map(bucket).collect()
}

fn milliseconds(delay: Micros) -> f64 {
    delay as f64 / 1000.0
}
