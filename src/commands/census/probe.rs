//! `waypost census probe`. The probes run on a thread of their own, so that the log and the estimates cannot make one late.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::IsTerminal;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::bail;
use audience::{Estimate, Observation, Population};
use census::{Event, Plan, Subject, Traits};
use input::printable;
use signal_hook::consts::{SIGINT, SIGTERM};
use tokio::sync::mpsc::{self, error::TryRecvError};

use super::log::MAX_PAIRS;
use super::log::{Log, Writer, spelling};
use super::results::{Figures, Qualified, Results, estimates, time_left};
use super::{files, lasting, page};
use crate::cli::census::{CensusFormat, Probe, resolver};
use crate::config::Invalid;
use crate::output::{Format, Rows, count, emit, remark};
use crate::reading::warn;

/// Some seconds at the highest rate.
const QUEUE: usize = 200_000;
const TICK: Duration = Duration::from_millis(100);
/// Estimating takes a tenth of the time at most.
const ESTIMATE_EVERY: Duration = Duration::from_secs(1);
/// Off a terminal, the running estimate is a line this often.
const TELL_EVERY: Duration = Duration::from_secs(60);
/// A sum over many resolvers is precise early, but is trusted only once each has been probed this often; or most, where
/// they are drawn.
const LEAST_PROBES: usize = 10;
/// After a longer break, a TTL is learnt again.
const TTL_HOLDS: audience::Micros = 86_400 * audience::SECOND;

pub fn run(arguments: &Probe) -> anyhow::Result<()> {
    let (mut plan, weights) = plan(arguments)?;
    let mut run = Run::default();
    if let Some(path) = arguments.log.as_ref().filter(|_| !plan.names.is_empty()) {
        let mut warnings = Vec::new();
        run.writer = Some(Writer::open(path)?);
        run.log.read(path, &mut warnings)?;
        warn(&warnings);
    }
    run.names = plan.names.iter().map(|subject| subject.name.to_string()).collect();
    for ((resolver, _), (at, name)) in
        plan.resolvers.iter().flat_map(|resolver| run.names.iter().enumerate().map(move |name| (resolver, name)))
    {
        let last = run.log.series.get(&spelling(*resolver)).and_then(|all| all.get(name)?.observations.last());
        let is_recent = |last: &&Observation| capture::now().saturating_sub(last.time) < TTL_HOLDS;
        plan.known.extend(last.filter(is_recent).map(|last| ((*resolver, at), last.ttl)));
    }
    let plan = Arc::new(plan);
    let stop = Arc::new(AtomicBool::new(false));
    [SIGINT, SIGTERM].into_iter().try_for_each(|signal| signal_hook::flag::register(signal, stop.clone()).map(drop))?;
    let is_done = run.review(&plan, arguments).is_none() && !plan.names.is_empty();
    if is_done {
        remark("The log has the wanted precision already.\n");
    } else {
        run.probe(&plan, arguments, &stop)?;
    }
    run.finish(arguments, &weights, is_done)
}

fn plan(arguments: &Probe) -> anyhow::Result<(Plan, HashMap<String, f64>)> {
    let listed = arguments
        .resolver_list
        .as_deref()
        .map(|path| files::resolvers(path, resolver))
        .transpose()?
        .unwrap_or_default();
    let typed = arguments.resolvers.iter().map(|address| files::Listed {
        address: *address,
        weight: 1.0,
        country: String::new(),
    });
    let mut addresses = HashSet::new();
    let mut named = HashSet::new();
    let resolvers: Vec<_> = listed.into_iter().chain(typed).filter(|one| addresses.insert(one.address)).collect();
    let names = arguments.name_list.as_deref().map(files::names).transpose()?.unwrap_or_default();
    let names = names
        .into_iter()
        .chain(arguments.names.iter().map(|name| (name.clone(), None)))
        .filter(|(name, _)| named.insert(name.clone()));
    let names: Vec<_> =
        names.map(|(name, ttl)| Subject { name, ttl: ttl.or(arguments.ttl), is_done: false.into() }).collect();
    let fault = match () {
        _ if named.contains(&arguments.canary) => {
            "the canary must not be one of the names, since it is asked for with recursion".into()
        }
        _ if arguments.per_country.is_some() && resolvers.iter().all(|one| one.country.is_empty()) => {
            "--per-country needs a `country` column in the list of resolvers".into()
        }
        _ if names.len() * resolvers.len() > MAX_PAIRS => {
            format!("there may be {MAX_PAIRS} pairs of resolver and name at most")
        }
        _ => {
            let weights = resolvers.iter().map(|one| (spelling(one.address), one.weight)).collect();
            let rtype = arguments.rtype;
            let canary = arguments.canary.clone();
            let canary_ttl = arguments.canary_ttl;
            let rate = arguments.rate;
            let draw = arguments
                .per_country
                .map(|count| (count as usize, arguments.redraw.unwrap_or(Duration::MAX).max(Duration::from_secs(60))));
            let resolvers = resolvers.into_iter().map(|one| (one.address, one.country)).collect();
            return Ok((
                Plan { resolvers, names, rtype, canary, canary_ttl, rate, draw, known: HashMap::new() },
                weights,
            ));
        }
    };
    Err(Invalid(format!("error: {fault}")).into())
}

#[derive(Default)]
struct Run {
    log: Log,
    writer: Option<Writer>,
    names: Vec<String>,
    resolvers: BTreeMap<SocketAddr, Qualified>,
    /// By name and resolver.
    ttls: BTreeMap<(usize, SocketAddr), u32>,
    given_up: HashSet<(usize, SocketAddr)>,
    notes: Vec<String>,
}

impl Run {
    fn probe(&mut self, plan: &Arc<Plan>, arguments: &Probe, stop: &AtomicBool) -> anyhow::Result<()> {
        crate::node::raise_file_limit();
        remark(&format!(
            "Qualifying {}, which takes up to twice the canary's TTL.\n",
            if plan.draw.is_some() { "resolvers".into() } else { count(plan.resolvers.len(), "resolver") }
        ));
        let (sender, mut events) = mpsc::channel(QUEUE);
        let thread = net::Thread::start("census")?;
        thread.runtime.spawn(census::run(plan.clone(), Box::new(census::Internet), sender));
        let bar = std::io::stderr()
            .is_terminal()
            .then(|| indicatif::ProgressBar::new_spinner().with_finish(indicatif::ProgressFinish::AndClear));
        let started = Instant::now();
        let mut is_over = false;
        let [mut review_at, mut tell_at] = [started + ESTIMATE_EVERY; 2];
        while !is_over && !stop.load(Relaxed) && started.elapsed() < arguments.duration {
            std::thread::sleep(TICK);
            loop {
                match events.try_recv() {
                    Ok((resolver, event)) => {
                        let line = self.take(resolver, event)?.map(|line| printable(&line) + "\n");
                        line.inspect(|line| {
                            bar.as_ref().map_or_else(|| remark(line), |bar| bar.suspend(|| remark(line)))
                        });
                    }
                    Err(why) => break is_over = why == TryRecvError::Disconnected,
                }
            }
            self.writer.iter_mut().try_for_each(Writer::flush)?;
            let now = Instant::now();
            if now >= review_at && !self.ttls.is_empty() {
                let Some(progress) = self.review(plan, arguments) else { break };
                review_at = now + ESTIMATE_EVERY.max(10 * now.elapsed());
                match &bar {
                    Some(bar) => bar.set_message(progress),
                    None if now >= tell_at => (_, tell_at) = (remark(&(progress + "\n")), now + TELL_EVERY),
                    None => {}
                }
            }
        }
        Ok(())
    }

    /// Returns what the user should be told at once.
    fn take(&mut self, address: SocketAddr, event: Event) -> anyhow::Result<Option<String>> {
        let resolver = spelling(address);
        Ok(match event {
            Event::Qualified(outcome) => {
                let usable = outcome.is_ok();
                let reason = outcome.map_or_else(|why| why, describe);
                let line = format!("{resolver} is {}: {reason}", if usable { "usable" } else { "UNUSABLE" });
                self.resolvers.insert(address, Qualified { resolver, usable, reason, lost_probes: 0 });
                Some(line).filter(|_| self.writer.is_some())
            }
            Event::Started { name, ttl } => self.ttls.insert((name, address), ttl).and(None),
            Event::GaveUp { name, why } => {
                self.ttls.remove(&(name, address));
                self.given_up.insert((name, address));
                self.notes.push(format!("{} is not measured at {resolver}: {why}.", self.names[name]));
                self.notes.last().cloned()
            }
            Event::Seen { name, observation } => {
                let observation = Observation { time: observation.time / 1000 * 1000, ..observation };
                self.writer.iter_mut().try_for_each(|writer| writer.add(&resolver, &self.names[name], observation))?;
                let series = self.log.of(resolver, self.names[name].clone());
                series.observations.push(observation);
                // The clock may have been set back.
                if !series.observations.is_sorted() {
                    series.tidy();
                }
                None
            }
            Event::Lost => self.resolvers.get_mut(&address).and_then(|own| {
                own.lost_probes += 1;
                (own.lost_probes == 1)
                    .then(|| format!("A probe of {resolver} got no usable reply. Such probes are left out of the log."))
            }),
        })
    }

    /// Stops the names that are known well enough. Returns the running estimate, or nothing once all have stopped.
    fn review(&self, plan: &Plan, arguments: &Probe) -> Option<String> {
        let needed = audience::refills_for(arguments.wanted.precision);
        let mut by_name = HashMap::<_, Vec<Estimate>>::new();
        estimates(&self.log).for_each(|(_, name, estimate)| by_name.entry(name).or_default().push(estimate));
        let mut open = Vec::new();
        for (at, subject) in plan.names.iter().enumerate().filter(|(_, subject)| !subject.is_done.load(Relaxed)) {
            let name = &self.names[at];
            let is_settled = |(resolver, _): &(SocketAddr, String)| {
                let logged = self.log.series.get(&spelling(*resolver)).and_then(|all| all.get(name));
                logged.is_some_and(|series| series.observations.len() >= LEAST_PROBES)
                    || self.given_up.contains(&(at, *resolver))
                    || self
                        .resolvers
                        .get(resolver)
                        .is_some_and(|own| !own.usable || own.lost_probes >= LEAST_PROBES as u64)
            };
            let all = by_name.get(&**name).map_or(&[][..], Vec::as_slice);
            let left = time_left(all.iter(), needed);
            if left == Some(0)
                && if plan.draw.is_some() {
                    2 * all.iter().filter(|estimate| estimate.probes >= LEAST_PROBES).count() > all.len()
                } else {
                    plan.resolvers.iter().all(is_settled)
                }
            {
                subject.is_done.store(true, Relaxed);
            } else {
                open.push((left, name, all));
            }
        }
        let (left, name, all) = *open.iter().max_by_key(|(left, ..)| *left)?;
        let [rate, clients] = Figures::of(Population::of(all.iter()).rate, arguments.wanted.client_rate(name)).words();
        let figure = match (&*rate, &*clients) {
            ("-", _) => "no estimate yet".into(),
            (_, "-") => format!("{rate} an hour"),
            _ => format!("{clients} clients"),
        };
        let refills_a_second: f64 = self.ttls.values().map(|ttl| 1.0 / f64::from(*ttl)).sum();
        let least = needed * plan.names.len() as f64 / refills_a_second.max(1e-9);
        let time = left
            .map_or_else(|| format!("at least {}", lasting(least)), |left| format!("about {}", lasting(left as f64)));
        let slow =
            if refills_a_second > 0.8 * f64::from(plan.rate) { "; probes are late, so raise --rate" } else { "" };
        Some(format!(
            "Names done: {} of {}, with {time} to go{slow}. {name}: {figure}",
            plan.names.len() - open.len(),
            plan.names.len()
        ))
    }

    fn finish(mut self, arguments: &Probe, weights: &HashMap<String, f64>, was_done: bool) -> anyhow::Result<()> {
        let by_name: Vec<_> = self.ttls.iter().collect();
        let mut caps = BTreeMap::new();
        for all in by_name.chunk_by(|a, b| a.0.0 == b.0.0) {
            let most = all.iter().map(|(_, ttl)| *ttl).max();
            caps.extend(
                all.iter().filter(|(_, ttl)| Some(*ttl) < most).map(|((_, resolver), ttl)| (spelling(*resolver), *ttl)),
            );
        }
        self.notes.extend(
            caps.iter().map(|(resolver, ttl)| format!("{resolver} caps TTLs at {ttl} s, which is allowed for.")),
        );
        let resolvers: Vec<Qualified> = self.resolvers.into_values().collect();
        let has_usable = was_done || resolvers.iter().any(|one| one.usable);
        if self.log.series.is_empty() {
            let rows = || {
                Rows::new(
                    ["resolver", "usable", "reason"],
                    resolvers.iter().map(|one| [one.resolver.clone(), one.usable.to_string(), one.reason.clone()]),
                )
            };
            let format = match arguments.wanted.shown.format {
                CensusFormat::Json => Format::Json,
                CensusFormat::Csv => Format::Csv,
                CensusFormat::Text | CensusFormat::Html => Format::Text,
            };
            emit(format, &serde_json::json!({ "estimates": [], "resolvers": resolvers }), || rows().text(), rows)?;
        } else {
            let mut results =
                Results::of(&self.log, &arguments.wanted, arguments.resolver_list.as_ref().map(|_| weights));
            results.notes.append(&mut self.notes);
            page::show(&Results { resolvers, ..results }, &self.log, &arguments.wanted, "census probe")?;
        }
        match (has_usable, self.writer.is_some() && self.log.series.is_empty()) {
            (false, _) => bail!("no resolver has been found usable, so nothing was measured"),
            (_, true) => bail!("no probe was made; without --ttl, the first comes after one or two TTLs"),
            _ => Ok(()),
        }
    }
}

fn describe(traits: Traits) -> String {
    let prefetch = match traits.prefetches {
        Some(true) => "it prefetches",
        Some(false) => "it does not prefetch",
        None => "it may prefetch",
    };
    let parts = [
        Some(prefetch.into()),
        traits.serves_zero.then(|| "its entries last a second longer than their TTL".into()),
        traits.cap.map(|cap| format!("it caps TTLs at {cap} s")),
        (!traits.was_seen_to_expire)
            .then(|| "stale answers are not ruled out, since the canary's TTL is too long to wait for".into()),
    ];
    parts.into_iter().flatten().collect::<Vec<String>>().join("; ")
}
