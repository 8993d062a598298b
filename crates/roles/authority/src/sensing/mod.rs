//! The signals other than health: what is made of them, and what is asked of the probes.

mod asking;
mod capacity;
mod pins;
mod probes;
mod sites;

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use bus::Task;
pub use sites::SiteSignals;
use steer::{Measured, Network, PinRecord, Record, Seconds, SiteFigures};

use crate::State;
use crate::notes::{Note, Tray};
use crate::shards::{Home, Sharding};

const SECOND: Duration = Duration::from_secs(1);
/// How often what has lapsed is cleared from the tables.
const SWEEP_EVERY: Seconds = 600;

#[derive(Default)]
pub struct Sensing {
    pub measured: Measured,
    pub trays: Vec<Tray>,
    /// The node's own site, which its TCP connections measure from.
    pub site: Option<String>,
    pub passive_samples: u64,
    pub probes: probes::Probes,
    /// Present in a cluster.
    pub replaced: Option<pins::Replaced>,
    pub sharding: Option<std::sync::Arc<Sharding>>,
    /// When other nodes' probes last reported each check.
    pub reported: HashMap<std::sync::Arc<plan::Check>, SystemTime>,
    pub has_new_reports: bool,
    pub losses: sites::Losses,
    /// By site.
    pub sites: Vec<SiteSignals>,
    pub shedding: capacity::Shedding,
    asked: asking::Asked,
    /// Each service's position, by its digest.
    pub positions: HashMap<u64, usize>,
    pub output: Output,
    last_second: Option<SystemTime>,
    last_sweep: Seconds,
}

/// What is to be sent and stored.
#[derive(Default)]
pub struct Output {
    pub tasks: Vec<Task>,
    pub latencies: Vec<Record>,
    pub pins: Vec<Record>,
    /// As [`bus::SharedPins`] has them.
    pub shared: Vec<(Record, bool, bus::Pinning)>,
    /// A probe has come or gone, so other checks are the authority's own.
    pub coverage_changed: bool,
}

pub fn seconds(time: SystemTime) -> Seconds {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs() as Seconds)
}

/// A time in the future is as old as it is far off, or a clock that was once ahead would keep a signal fresh for as long.
pub fn age(since: SystemTime, now: SystemTime) -> Duration {
    now.duration_since(since).unwrap_or_else(|ahead| ahead.duration())
}

impl State {
    pub fn take_output(&mut self) -> Output {
        std::mem::take(&mut self.sensing.output)
    }

    pub fn measured(&self) -> &Measured {
        &self.sensing.measured
    }

    pub fn restore_latency(&mut self, record: Record) {
        self.sensing.measured.latencies.restore(record, seconds(self.now), &self.live.plan.terrain.measuring);
    }

    pub fn restore_pin(&mut self, record: Record) -> bool {
        self.sensing.measured.pins.restore(
            PinRecord(record),
            seconds(self.now),
            self.live.plan.terrain.measuring.max_pins,
        )
    }

    pub(crate) fn record_latency(&mut self, site: &str, address: IpAddr, sample: (f64, bool), at: SystemTime) {
        // A resolver may lie in one shard, and ask for clients in another.
        if self.sensing.sharding.as_ref().is_some_and(|sharding| matches!(sharding.home(address), Home::Elsewhere(..)))
            && !self.live.plan.site(site).is_some_and(|site| self.sensing.asked.has(address, site))
        {
            return;
        }
        let latencies = &mut self.sensing.measured.latencies;
        let rules = &self.live.plan.terrain.measuring;
        self.sensing.output.latencies.extend(latencies.record(
            (site, Network::of(address)),
            sample,
            seconds(at),
            rules,
        ));
    }

    /// A probe has come or gone.
    pub(crate) fn note_coverage(&mut self) {
        self.sensing.output.coverage_changed = true;
        self.publish();
    }

    /// Carries the sites' signals and the shedding over to a plan in which all may have other positions.
    pub(crate) fn sense_anew(&mut self) {
        self.read_sites();
        let shedders = &self.sensing.shedding.shedders;
        let price = |capacity: &plan::Capacity| shedders.get(&capacity.name).map_or(0.0, |(shedder, _)| shedder.price);
        self.sensing.measured.prices = self.live.plan.capacities.iter().map(price).collect();
    }

    /// Takes the workers' notes, and does what is due.
    pub(crate) fn sense(&mut self) {
        let mut notes = Vec::new();
        let mut pins = Vec::new();
        let now = self.now;
        self.sensing.measured.set_now(seconds(now));
        self.sensing.trays.iter_mut().for_each(|tray| tray.empty_into(&mut notes, &mut pins));
        pins.into_iter().for_each(|(pin, is_of_shard)| self.take_own_pin(pin, is_of_shard));
        for note in notes {
            match note {
                Note::Seen(sighting) => {
                    let Some(&service) = self.sensing.positions.get(&sighting.service) else { continue };
                    self.sample(service, sighting);
                    self.ask_for_latency(service, sighting);
                }
                Note::RoundTrip { peer, ms } => {
                    let Some(site) = self.sensing.site.clone() else { continue };
                    self.sensing.passive_samples += 1;
                    self.record_latency(&site, peer, (ms, false), now);
                }
            }
        }
        if !self.sensing.last_second.is_some_and(|last| now.duration_since(last).is_ok_and(|since| since < SECOND)) {
            self.each_second();
        }
    }

    fn each_second(&mut self) {
        self.sensing.last_second = Some(self.now);
        if self.sensing.probes.advance(self.now) {
            self.note_coverage();
        }
        let Sensing { reported, has_new_reports, output, .. } = &mut self.sensing;
        let now = self.now;
        let before = reported.len();
        reported.retain(|check, time| age(*time, now) <= check.lifetime());
        output.coverage_changed |= std::mem::take(has_new_reports) || reported.len() < before;
        self.read_sites();
        self.recheck_conditions();
        self.reinstate_pins();
        self.shed();
        self.ask_for_trains();

        let Sensing { measured, last_sweep, .. } = &mut self.sensing;
        let rules = &self.live.plan.terrain.measuring;
        let now = seconds(self.now);
        if now.abs_diff(*last_sweep) >= SWEEP_EVERY
            || measured.latencies.networks() > rules.max_networks
            || measured.pins.count() > rules.max_pins
        {
            *last_sweep = now;
            measured.latencies.sweep(now, rules);
            measured.pins.sweep(now, rules.max_pins);
        }
    }

    /// Where each site's latencies are.
    pub(crate) fn site_figures(&self) -> Vec<SiteFigures> {
        let sites = &self.live.plan.terrain.sites;
        let figures = |site: &steer::Site| {
            let name = &site.borrows.map_or(site, |lender| &sites[lender as usize]).name;
            SiteFigures {
                column: self.sensing.measured.latencies.column(name),
                silent: self.sensing.probes.state(name) == bus::ProbeState::Silent,
            }
        };
        sites.iter().map(figures).collect()
    }
}
