//! From counts to a [`Report`].

use std::collections::BTreeMap;

use wire::Rtype;

use super::*;
use crate::bytes::Bytes;
use crate::counts::{Counts, Culprits};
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
        self.report_in(&Style::new(detail.anonymous), detail)
    }

    /// As [`Analysis::report`], for a caller whose disguise of addresses must stay the same from one to the next.
    pub fn report_in(&mut self, style: &Style, detail: Detail) -> Report {
        let mut notes = self.notes();
        let counts = &mut self.counter.counts;
        let [clients_of, names_of] = counts.pairs.counts(counts.names.numbers(), counts.clients.numbers());
        let active = counts.activity.counts();
        let counts = &*counts;
        let writer = Writer { style, top: detail.top };
        let exact = notes.is_empty();
        let series = regrouped(&counts.series, detail.interval, &mut notes);

        let names = top(counts.names.ids().map(|id| ((counts.names.name(id), id), counts.names.exact(id))), detail.top);
        let clients = top(counts.clients.leaves().map(|(id, leaf)| ((leaf.address, id), leaf.count)), detail.top);
        let mut blocklists: Vec<_> = counts.blocklists.iter().collect();
        blocklists.sort_by_key(|(_, [.., all])| std::cmp::Reverse(*all));
        Report {
            queries: counts.queries,
            responses: counts.responses,
            lookups: counts.lookups,
            undecodable: self.undecodable,
            dropped: 0,
            first: counts.period.map(|(first, _)| time_text(first, true)),
            last: counts.period.map(|(_, last)| time_text(last, true)),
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
            blocklists: (blocklists.into_iter().take(detail.top))
                .map(|(zone, [listed, unlisted, _])| Blocklist {
                    zone: style.name(zone),
                    listed: *listed,
                    unlisted: *unlisted,
                })
                .collect(),
            domain_tree: tree(counts.names.rolled_up(detail.thresholds[0]), |name| style.name(name)),
            address_tree: tree(counts.clients.rolled_up(detail.thresholds[1]), |prefix| style.prefix(prefix)),
            names: (names.into_iter())
                .map(|((name, id), lookups)| NameRow {
                    name: style.name(name),
                    lookups,
                    clients: lookups.min(clients_of[id as usize].into()),
                })
                .collect(),
            clients: (clients.into_iter())
                .map(|((address, id), lookups)| ClientRow {
                    address: style.address(address),
                    lookups,
                    names: lookups.min(names_of[id as usize].into()),
                })
                .collect(),
            servers: writer.addresses(&counts.servers),
            bytes: writer.bytes(&mut self.bytes),
            response_times: response_times(&counts.delays),
            unanswered: writer.worst(&counts.unanswered),
            interval_seconds: series.step,
            interval_chosen: detail.interval.is_some(),
            series: steps(&series),
            active_clients: (active.into_iter())
                .map(|(period, clients)| Active {
                    time: time_text(u64::from(period) * ACTIVE_SECONDS * SECOND, false),
                    clients,
                })
                .collect(),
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
        let pruned = |culprits: &Culprits| culprits.clients.pruned || culprits.names.pruned;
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
                self.sorter().found_a_list_too_late(),
                "A blocklist was found or ruled out late, so some of its earlier lookups count as another kind.",
            ),
        ];
        notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.into()).collect()
    }
}

struct Writer<'a> {
    style: &'a Style,
    top: usize,
}

impl Writer<'_> {
    fn addresses(&self, tally: &Tally<Addr>) -> Vec<AddressCount> {
        let known = top(tally.iter().filter(|(address, _)| **address != Addr::UNKNOWN), self.top);
        known
            .into_iter()
            .map(|(address, lookups)| AddressCount { address: self.style.address(*address), lookups })
            .collect()
    }

    fn worst(&self, culprits: &Culprits) -> Worst {
        let names = top(culprits.names.iter().filter(|(name, _)| !name.is_empty()), self.top);
        let names =
            names.into_iter().map(|(name, lookups)| NameCount { name: self.style.name(name), lookups }).collect();
        Worst { lookups: culprits.clients.total, clients: self.addresses(&culprits.clients), names }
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

    fn bytes(&self, bytes: &mut Bytes) -> ByteReport {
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
        let side = |(server, answer): (Addr, Option<Addr>)| Side {
            server: self.style.address(server),
            answer: answer.map_or("NXDOMAIN".into(), |address| self.style.answer(address)),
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

    fn spells(&self, bytes: &Bytes, at: Option<Micros>) -> Vec<Spell> {
        let mut spells: Vec<_> =
            bytes.spells.iter().flat_map(|(name, spells)| spells.iter().map(move |spell| (*spell, name))).collect();
        spells.retain(|((from, until), _)| at.is_none_or(|at| (*from..=*until).contains(&at)));
        spells.sort();
        let has_ttl = |from: Micros, until: Micros| until - from < u64::from(Answer::NO_TTL) * SECOND;
        (spells.into_iter())
            .map(|((from, until), name)| Spell {
                name: self.style.name(name),
                from: time_text(from, true),
                until: has_ttl(from, until).then(|| time_text(until, true)),
            })
            .collect()
    }
}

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
        notes.extend(
            (series.step != interval)
                .then(|| format!("The period is too long for that interval; steps are {} s.", series.step)),
        );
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
        (0..series.span()).for_each(|step| _ = counts.entry(first + step * series.step).or_default());
    }
    let step = |(start, [canonical, overloaded, unwanted]): (u64, [u64; 3])| Step {
        time: time_text(start * SECOND, false),
        canonical,
        overloaded,
        unwanted,
    };
    counts.into_iter().map(step).collect()
}

/// To the three digits that the buckets can tell.
fn rounded(delay: Micros) -> Micros {
    let unit = 10u64.pow(delay.max(1).ilog10().saturating_sub(2));
    delay.saturating_add(unit / 2) / unit * unit
}

fn response_times(delays: &Delays) -> ResponseTimes {
    let milliseconds = |delay: Micros| delay as f64 / 1000.0;
    // Bounds of 1, 3, 10, 30 and so on, from the quickest response to the slowest.
    let bound = |index: u32| 10u64.saturating_pow(index / 2).saturating_mul(if index % 2 == 1 { 3 } else { 1 });
    let mut buckets: BTreeMap<u32, u64> = BTreeMap::new();
    delays.iter().for_each(|(delay, count)| {
        *buckets.entry((0..40).find(|index| delay < bound(*index)).unwrap_or(40)).or_default() += count
    });
    let used =
        buckets.keys().next().zip(buckets.keys().next_back()).into_iter().flat_map(|(first, last)| *first..=*last);
    let [median_ms, p90_ms, p99_ms] =
        [50, 90, 99].map(|percent| delays.percentile(percent).map(rounded).map(milliseconds));
    ResponseTimes {
        measured: delays.count,
        median_ms,
        p90_ms,
        p99_ms,
        max_ms: (delays.count > 0).then(|| milliseconds(delays.longest)),
        histogram: used
            .map(|index| TimeBucket {
                below_ms: milliseconds(bound(index)),
                lookups: buckets.get(&index).copied().unwrap_or(0),
            })
            .collect(),
    }
}
