//! What a run of probes has found so far: it writes the log, and decides when each name is known well enough.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use audience::cells::address_label;
use audience::log::Log;
use audience::results::{Qualification, Settings};
use audience::{Estimate, Figures, Micros, Observation, Population, SECOND, refills_for, seconds_left};
use net::Clock;

use crate::files::{LogWriter, open_table};
use crate::{Event, Pair, Plan};

/// A sum over many resolvers is precise early, but is trusted only once each has been probed this often; or most of
/// them, where they are drawn.
const LEAST_PROBES: usize = 10;
/// After a break longer than this, a TTL is learnt again.
const TTL_HOLDS: Micros = 86_400 * SECOND;

pub struct Recorder {
    log: Log,
    writer: Option<LogWriter>,
    /// The plan's names, as the log spells them.
    names: Vec<String>,
    resolvers: BTreeMap<SocketAddr, Qualification>,
    /// The TTL of each pair that is being probed.
    ttls: BTreeMap<Pair, u32>,
    given_up: HashSet<Pair>,
    notes: Vec<String>,
}

/// How far a run has come, while some names are still being probed.
pub struct Progress {
    pub names_done: usize,
    /// The name that will take longest, and its running estimate.
    pub slowest_name: String,
    pub figures: Figures,
    pub time_left: TimeLeft,
    /// The probes that are due take up nearly all of the plan's rate.
    pub is_late: bool,
}

/// A time in seconds.
pub enum TimeLeft {
    About(f64),
    AtLeast(f64),
}

/// All that a run has found.
pub struct Findings {
    pub log: Log,
    pub resolvers: Vec<Qualification>,
    pub notes: Vec<String>,
}

impl Recorder {
    pub fn new(plan: &Plan) -> Self {
        Self {
            log: Log::default(),
            writer: None,
            names: plan.names.iter().map(|subject| subject.name.to_string()).collect(),
            resolvers: BTreeMap::new(),
            ttls: BTreeMap::new(),
            given_up: HashSet::new(),
            notes: Vec::new(),
        }
    }

    /// Goes on from what this log has, and adds to it from now on. Returns the warnings about its rows.
    pub fn continue_log(&mut self, path: &Path) -> anyhow::Result<Vec<String>> {
        let mut warnings = Vec::new();
        self.writer = Some(LogWriter::open(path)?);
        self.log.read(open_table(path), &mut warnings)?;
        Ok(warnings)
    }

    /// The TTLs of the plan's pairs that the log shows, and that are recent enough to go by.
    pub fn recent_ttls(&self, plan: &Plan, clock: Clock) -> HashMap<Pair, u32> {
        let now = clock.unix_micros();
        let mut ttls = HashMap::new();
        for resolver in &plan.resolvers {
            let label = address_label(resolver.address);
            for (position, name) in self.names.iter().enumerate() {
                if let Some(last) = self.log.series_of(&label, name).and_then(|series| series.observations.last())
                    && now.saturating_sub(last.time) < TTL_HOLDS
                {
                    ttls.insert(Pair { name: position, resolver: resolver.address }, last.ttl);
                }
            }
        }
        ttls
    }

    pub fn has_log_file(&self) -> bool {
        self.writer.is_some()
    }

    /// Whether any name is being probed at any resolver.
    pub fn is_probing(&self) -> bool {
        !self.ttls.is_empty()
    }

    /// Returns what the user should be told at once, if anything.
    pub fn record(&mut self, address: SocketAddr, event: Event) -> anyhow::Result<Option<String>> {
        let resolver = address_label(address);
        match event {
            Event::Qualified(outcome) => {
                let usable = outcome.is_ok();
                let reason = match outcome {
                    Ok(traits) => traits.describe(),
                    Err(why) => why,
                };
                let line = format!("{resolver} is {}: {reason}", if usable { "usable" } else { "UNUSABLE" });
                self.resolvers.insert(address, Qualification { resolver, usable, reason, lost_probes: 0 });
                // A run without a log only qualifies resolvers, and so has these lines as its result.
                Ok(self.has_log_file().then_some(line))
            }
            Event::Started { name, ttl } => {
                self.ttls.insert(Pair { name, resolver: address }, ttl);
                Ok(None)
            }
            Event::GaveUp { name, why } => {
                let pair = Pair { name, resolver: address };
                self.ttls.remove(&pair);
                self.given_up.insert(pair);
                let note = format!("{} is not measured at {resolver}: {why}.", self.names[name]);
                self.notes.push(note.clone());
                Ok(Some(note))
            }
            Event::Seen { name, observation } => {
                self.add_observation(resolver, name, observation)?;
                Ok(None)
            }
            Event::Lost => {
                let Some(qualification) = self.resolvers.get_mut(&address) else { return Ok(None) };
                qualification.lost_probes += 1;
                Ok((qualification.lost_probes == 1).then(|| {
                    format!("A probe of {resolver} got no usable reply. Such probes are left out of the log.")
                }))
            }
        }
    }

    fn add_observation(&mut self, resolver: String, name: usize, observation: Observation) -> anyhow::Result<()> {
        // The file keeps milliseconds, and must give the same estimates as this run does.
        let observation = Observation { time: observation.time / 1000 * 1000, ..observation };
        if let Some(writer) = &mut self.writer {
            writer.add(&resolver, &self.names[name], observation)?;
        }
        let series = self.log.series_mut(resolver, self.names[name].clone());
        series.observations.push(observation);
        // The clock may have been set back.
        if !series.observations.is_sorted() {
            series.tidy();
        }
        Ok(())
    }

    pub fn flush(&mut self) -> anyhow::Result<()> {
        self.writer.as_mut().map_or(Ok(()), LogWriter::flush)
    }

    /// Stops the probes of the names that are known well enough. Returns `None` once all names have stopped.
    pub fn review(&self, plan: &Plan, settings: &Settings) -> Option<Progress> {
        struct OpenName<'a> {
            name: &'a str,
            estimates: &'a [Estimate],
            seconds_left: Option<u64>,
        }

        let needed_refills = refills_for(settings.precision);
        let mut by_name = HashMap::<_, Vec<Estimate>>::new();
        for pair in self.log.estimates() {
            by_name.entry(pair.name).or_default().push(pair.estimate);
        }
        let mut open = Vec::new();
        for (position, subject) in plan.names.iter().enumerate().filter(|(_, subject)| !subject.is_done.load(Relaxed)) {
            let name = self.names[position].as_str();
            let estimates = by_name.get(name).map_or(&[][..], Vec::as_slice);
            let seconds_left = seconds_left(estimates.iter(), needed_refills);
            if seconds_left == Some(0) && self.has_probed_enough(plan, position, estimates) {
                subject.is_done.store(true, Relaxed);
            } else {
                open.push(OpenName { name, estimates, seconds_left });
            }
        }
        let slowest = open.iter().max_by_key(|name| name.seconds_left)?;
        // One TTL gives one refill at most, and takes one probe.
        let probes_a_second: f64 = self.ttls.values().map(|ttl| 1.0 / f64::from(*ttl)).sum();
        let time_left = match slowest.seconds_left {
            Some(seconds) => TimeLeft::About(seconds as f64),
            None => TimeLeft::AtLeast(needed_refills * plan.names.len() as f64 / probes_a_second.max(1e-9)),
        };
        Some(Progress {
            names_done: plan.names.len() - open.len(),
            slowest_name: slowest.name.into(),
            figures: Figures::of(Population::of(slowest.estimates.iter()).rate, settings.client_rate(slowest.name)),
            time_left,
            is_late: probes_a_second > 0.8 * f64::from(plan.rate),
        })
    }

    fn has_probed_enough(&self, plan: &Plan, name: usize, estimates: &[Estimate]) -> bool {
        if plan.draw.is_some() {
            2 * estimates.iter().filter(|estimate| estimate.probes >= LEAST_PROBES).count() > estimates.len()
        } else {
            plan.resolvers.iter().all(|resolver| self.is_settled(Pair { name, resolver: resolver.address }))
        }
    }

    /// Whether the pair has had enough probes, or is not going to get them.
    fn is_settled(&self, pair: Pair) -> bool {
        let series = self.log.series_of(&address_label(pair.resolver), &self.names[pair.name]);
        let is_useless = |resolver: &Qualification| !resolver.usable || resolver.lost_probes >= LEAST_PROBES as u64;
        series.is_some_and(|series| series.observations.len() >= LEAST_PROBES)
            || self.given_up.contains(&pair)
            || self.resolvers.get(&pair.resolver).is_some_and(is_useless)
    }

    pub fn finish(mut self) -> Findings {
        for (resolver, cap) in self.ttl_caps() {
            self.notes.push(format!("{resolver} caps TTLs at {cap} s, which is allowed for."));
        }
        Findings { log: self.log, resolvers: self.resolvers.into_values().collect(), notes: self.notes }
    }

    /// The resolvers that gave some name a shorter TTL than another resolver did, each with that TTL.
    fn ttl_caps(&self) -> BTreeMap<String, u32> {
        let mut longest = vec![0; self.names.len()];
        for (pair, ttl) in &self.ttls {
            longest[pair.name] = longest[pair.name].max(*ttl);
        }
        let capped = self.ttls.iter().filter(|(pair, ttl)| **ttl < longest[pair.name]);
        capped.map(|(pair, ttl)| (address_label(pair.resolver), *ttl)).collect()
    }
}
