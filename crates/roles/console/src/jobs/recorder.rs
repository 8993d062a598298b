//! From the node's status to the history: what its counters have gained, and what has changed state.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use bus::{Reply, Request, Status, TrafficRequest};
use history::records::{Batch, Event, EventFilter, Key, Span};

use super::alerts::Alerts;
use crate::App;
use crate::account::Owners;
use crate::caller::whole_of;
use crate::clock::{self, Seconds};
use crate::conditions::{self, Condition, UP};
use crate::metric::{GAUGE_SCALE, Metric};
use crate::problem::{Problem, Result};

const GAUGES_EVERY: Seconds = 15;
/// The database is written this many times as seldom as that takes, and at least once a minute.
const WRITE_RESTRAINT: u32 = 50;
/// While the spool cannot be written.
const MAX_HELD_EVENTS: usize = 100_000;
const STOPPED: &str = "stopped";

#[derive(Default)]
pub struct Recorder {
    /// As far as the spool has them. So what cannot be spooled now is in the next gain.
    counts: HashMap<Key, u64>,
    /// Those that are not up.
    states: HashMap<(&'static str, String, String), &'static str>,
    events: Vec<Event>,
    alerts: Alerts,
    gauges_read: Seconds,
    next_write: Option<Instant>,
    has_started: bool,
    has_finished: bool,
}

impl Recorder {
    pub fn turn(&mut self, app: &App) -> Result<()> {
        if self.has_finished {
            return Ok(());
        }
        let (sampled, alerted) = (self.sample(app, None), self.alerts.post(app, false));
        if self.next_write.is_none_or(|time| time <= Instant::now()) {
            let began = Instant::now();
            write(app)?;
            self.next_write = Some(began + (WRITE_RESTRAINT * began.elapsed()).min(Duration::from_secs(60)));
        }
        sampled.and(alerted)
    }

    /// Returns once all that has been counted can be read.
    pub fn catch_up(&mut self, app: &App) -> Result<()> {
        self.sample(app, None).and_then(|()| write(app))
    }

    pub fn sample_now(&mut self, app: &App) -> Result<()> {
        self.sample(app, None)
    }

    pub fn finish(&mut self, app: &App) -> Result<()> {
        self.has_finished = true;
        self.sample(app, Some(STOPPED)).and(self.alerts.post(app, true)).and(write(app))
    }

    fn sample(&mut self, app: &App, node_state: Option<&'static str>) -> Result<()> {
        let (status, owners, time) = (app.node.fresh_status()?, app.owners.lock().clone(), clock::now());
        let name = status.nodes.first().map_or("", |node| &node.name);
        let mut changes = Vec::new();
        if !self.has_started {
            write(app).ok();
            let ever = Span { from: 0, to: Seconds::MAX, step: 1 };
            let (_, events) = app.records.events(ever, &EventFilter { subject: Some(name), account: None }, 0..1000)?;
            let last = events.iter().find(|event| event.kind == "node" && event.part.is_empty());
            let detail = if last.is_some_and(|last| last.state != STOPPED) { "it had not stopped cleanly" } else { "" };
            changes.push(Condition::new("node", [name, ""], ("started", detail)));
            self.has_started = true;
        }
        changes.extend(
            self.changes(&status)
                .into_iter()
                .chain(node_state.map(|state| Condition::new("node", [name, ""], (state, "")))),
        );
        for condition in changes {
            let account = owners.of(&condition.subject).filter(|_| condition.is_of_a_name());
            let Condition { kind, subject, part, state, detail } = condition;
            let event = Event { time, account, kind: kind.into(), subject, part, state: state.into(), detail };
            self.alerts.add(&event);
            self.events.extend((self.events.len() < MAX_HELD_EVENTS).then_some(event));
        }

        let mut counts = counters(&status);
        if let Ok(Reply::Kinds(kinds)) = app.node.ask(Request::Traffic(TrafficRequest::Kinds)) {
            kinds.into_iter().for_each(|(kind, count)| counts.add(Metric::Lookups, ["", &kind, ""], count));
        }
        let mut samples = gains(&self.counts, &counts, &owners);
        if (time - self.gauges_read).abs() >= GAUGES_EVERY {
            samples.extend(gauges(&status));
            self.gauges_read = time;
        }
        // An idle node says now and then that it is there, since invoices wait for their period's last figures.
        if !(samples.is_empty() && self.events.is_empty()) || self.gauges_read == time {
            let batch = Batch { time, samples, events: self.events.clone() };
            app.records.add(&batch).map_err(|error| Problem::unavailable(format!("{error:#}")))?;
        }
        // What has left the plan is remembered, since its count may come back with it.
        self.counts.extend(counts.0.into_iter().map(|(counter, (_, count))| (counter, count)));
        self.events.clear();
        Ok(())
    }

    fn changes(&mut self, status: &Status) -> Vec<Condition> {
        let before = std::mem::take(&mut self.states);
        let mut all = conditions::all(status);
        all.retain(|now| {
            let key = (now.kind, now.subject.clone(), now.part.clone());
            let has_changed = *before.get(&key).unwrap_or(&UP) != now.state;
            self.states.extend((now.state != UP).then_some((key, now.state)));
            has_changed
        });
        all
    }
}

fn write(app: &App) -> Result<()> {
    let waits = |error| format!("its database cannot be written, so new figures wait in the spool: {error:#}");
    app.records.write(clock::now()).map_err(|error| Problem::unavailable(waits(error)))
}

fn key(metric: &str, [subject, part, site]: [&str; 3]) -> Key {
    [metric, subject, part, site].map(String::from)
}

/// Each counter by what it counts, with the key that its gain goes under now.
#[derive(Default)]
struct Counts(HashMap<Key, (Key, u64)>);

impl Counts {
    fn add(&mut self, metric: Metric, names: [&str; 3], count: u64) {
        let key = key(metric.name(), names);
        self.0.entry(key.clone()).or_insert((key, 0)).1 += count;
    }
}

fn server_label(server: &bus::ServerStatus) -> String {
    format!("{} ({})", server.server, server.target)
}

fn counters(status: &Status) -> Counts {
    let mut counts = Counts::default();
    status.services.iter().for_each(|service| counts.add(Metric::Queries, [&service.service, "", ""], service.queries));
    for server in &status.servers {
        // Its count goes on when its address or its site changes.
        let shown =
            key(Metric::Answers.name(), [&server.service, &server_label(server), server.site.as_deref().unwrap_or("")]);
        counts.0.insert(key(Metric::Answers.name(), [&server.service, &server.server, ""]), (shown, server.answers));
    }
    for (rcode, count) in status.nodes.iter().flat_map(|node| &node.counters.responses) {
        counts.add(Metric::Responses, ["", rcode, ""], *count);
    }
    for class in status.resolvers.iter().flat_map(|resolver| &resolver.classes) {
        for (metric, count) in [
            (Metric::ResolverQueries, class.queries),
            (Metric::ResolverHits, class.hits),
            (Metric::ResolverUpstream, class.upstream_queries),
        ] {
            counts.add(metric, ["", &class.class, ""], count);
        }
    }
    for (edge, host) in status.edges.iter().flat_map(|edge| edge.hosts.iter().map(move |host| (edge, host))) {
        for (metric, count) in [
            (Metric::EdgeRequests, host.requests),
            (Metric::EdgeHits, host.hits),
            (Metric::EdgeBytes, host.bytes),
            (Metric::EdgeErrors, host.errors),
        ] {
            counts.add(metric, [&host.host, "", edge.site.as_ref().unwrap_or(&edge.node)], count);
        }
    }
    counts
}

/// A name's gain is also that of the whole network, and of the account whose name it is now.
fn gains(before: &HashMap<Key, u64>, now: &Counts, owners: &Owners) -> Vec<(Key, i64)> {
    let mut gains = BTreeMap::<Key, i64>::new();
    for (counter, (own @ [metric, subject, _, site], count)) in &now.0 {
        // One that has fallen has started again.
        let gain @ 1.. = count.checked_sub(*before.get(counter).unwrap_or(&0)).unwrap_or(*count) as i64 else {
            continue;
        };
        let wholes = [(!subject.is_empty()).then(String::new), owners.of(subject).map(whole_of)];
        for key in wholes.into_iter().flatten().map(|whole| key(metric, [&whole, "", site])).chain([own.clone()]) {
            *gains.entry(key).or_default() += gain;
        }
    }
    gains.into_iter().collect()
}

fn gauges(status: &Status) -> Vec<(Key, i64)> {
    let gauge = |metric: Metric, names: [&str; 3], figure: Option<f64>| {
        Some((key(metric.name(), names), (figure? * GAUGE_SCALE) as i64))
    };
    let loads = status.servers.iter().map(|server| {
        gauge(Metric::Load, [&server.service, &server_label(server), server.site.as_deref().unwrap_or("")], server.load)
    });
    let sites = status.sites.iter().flat_map(|site| {
        [(Metric::LossPercent, site.loss_percent), (Metric::LinkPercent, site.link_percent)]
            .map(|(metric, figure)| gauge(metric, ["", "", &site.site], figure))
    });
    loads.chain(sites).flatten().collect()
}
