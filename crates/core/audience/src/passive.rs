//! Estimates without probes: at an authority, each query from a resolver is a refill of its cache.

use std::collections::{HashMap, HashSet};

use analysis::{Addr, Answer, Lookup};
use wire::Name;

use crate::log::Log;
use crate::{Estimate, MAX_EVENTS, Micros, Observation, Rate, SECOND, Selection, Series};

/// No more of the authority's own addresses than this are counted.
const MAX_SERVERS: usize = 1000;

/// When a recording of traffic began and ended.
#[derive(Clone, Copy)]
pub struct Recording {
    pub start: Micros,
    pub end: Micros,
}

/// One query from a resolver, with the TTL of its answer.
#[derive(Clone, Copy)]
pub struct Refill {
    pub time: Micros,
    pub ttl: u32,
}

/// Gathers the refills in an authority's traffic.
pub struct Refills {
    by_resolver_and_name: HashMap<(Addr, Name), Vec<Refill>>,
    recording: Recording,
    /// The TTL that the user gave, which counts in place of those in the responses.
    stated_ttl: Option<u32>,
    servers: HashSet<Addr>,
    taken: usize,
    without_ttl: usize,
}

impl Refills {
    pub fn new(stated_ttl: Option<u32>) -> Self {
        Self {
            by_resolver_and_name: HashMap::new(),
            recording: Recording { start: Micros::MAX, end: 0 },
            stated_ttl,
            servers: HashSet::new(),
            taken: 0,
            without_ttl: 0,
        }
    }

    /// Notes that traffic was being recorded at this time.
    pub fn cover(&mut self, time: Micros) {
        if time > 0 && self.taken < MAX_EVENTS {
            self.recording.start = self.recording.start.min(time);
            self.recording.end = self.recording.end.max(time);
        }
    }

    /// The refill's TTL is that of the response, which may show none.
    pub fn add(&mut self, resolver: Addr, name: Name, refill: Refill) {
        self.cover(refill.time);
        let shown_ttl = (1..Answer::NO_TTL).contains(&refill.ttl).then_some(refill.ttl);
        let Some(ttl) = self.stated_ttl.or(shown_ttl) else {
            self.without_ttl += 1;
            return;
        };
        if self.taken < MAX_EVENTS {
            self.taken += 1;
            self.by_resolver_and_name.entry((resolver, name)).or_default().push(Refill { ttl, ..refill });
        }
    }

    pub fn add_lookup(&mut self, lookup: &Lookup<'_>, selection: &Selection) {
        self.cover(lookup.time);
        // A referral is cached for a whole zone, and a failure hardly at all.
        if !selection.includes(lookup)
            || lookup.referral
            || lookup.rcode.is_some_and(analysis::is_failure)
            || lookup.rcode == analysis::NXDOMAIN && selection.names.is_empty()
        {
            return;
        }
        if lookup.server != Addr::UNKNOWN && self.servers.len() < MAX_SERVERS {
            self.servers.insert(lookup.server);
        }
        let ttl = lookup.answers.first().map_or(lookup.hints.ttl, |answer| answer.ttl);
        self.add(lookup.client, Name::from_wire(lookup.name), Refill { time: lookup.time, ttl });
    }

    /// How many refills are kept, which is [`MAX_EVENTS`] at most.
    pub fn taken(&self) -> usize {
        self.taken
    }

    /// How many queries were left out because their TTL is not known.
    pub fn without_ttl(&self) -> usize {
        self.without_ttl
    }

    /// How many addresses of the authority the lookups went to.
    pub fn server_count(&self) -> usize {
        self.servers.len()
    }

    pub fn into_log(self) -> Log {
        let mut log = Log { recording: Some(self.recording), ..Log::default() };
        for ((resolver, name), refills) in self.by_resolver_and_name {
            *log.series_mut(resolver.ip().to_string(), name.to_string()) = series(&refills, self.recording);
        }
        log
    }
}

/// What probes would have seen, given one resolver's queries for one name.
fn series(refills: &[Refill], recording: Recording) -> Series {
    let fill = |&Refill { time, ttl }: &Refill| Observation { time, ttl, remaining: Some(ttl) };
    let mut series = Series { observations: refills.iter().map(fill).collect(), is_complete: true };
    series.tidy();
    let (Some(&first), Some(&last)) = (series.observations.first(), series.observations.last()) else { return series };
    // Whatever was cached when the recording began has ended one TTL later.
    let surely_empty_at = recording.start + lifetime(&first);
    if surely_empty_at < first.time {
        series.observations.insert(0, Observation { time: surely_empty_at, remaining: None, ..first });
    }
    if last.time + lifetime(&last) < recording.end {
        series.observations.push(Observation { time: recording.end, remaining: None, ..last });
    }
    series
}

/// The lookups that a resolver's clients made: those that were seen, and those that came while it had the answer.
pub(crate) fn lookups(series: &Series, estimate: &Estimate, recording: Recording) -> Option<f64> {
    let (Rate::Known { rate, .. } | Rate::AtLeast(rate)) = estimate.rate else { return None };
    let mut time_cached = 0;
    let mut counted_until = recording.start;
    for fill in series.observations.iter().filter(|observation| observation.remaining.is_some()) {
        let expiry = (fill.time + lifetime(fill)).min(recording.end).max(counted_until);
        time_cached += expiry - fill.time.clamp(counted_until, expiry);
        counted_until = expiry;
    }
    Some(estimate.hits as f64 + rate * time_cached as f64 / SECOND as f64)
}

fn lifetime(observation: &Observation) -> Micros {
    Micros::from(observation.ttl) * SECOND
}
