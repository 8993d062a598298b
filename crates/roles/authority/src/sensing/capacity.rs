//! Sets what each full server or site sheds, by putting a sample of recent clients through the real choice.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::SystemTime;

use plan::{Capacity, Gauge};
use steer::{Chooser, Reading, Seconds, Shedder};

use super::{age, seconds};
use crate::State;
use crate::health::Load;
use crate::notes::Sighting;

/// The sample holds each network once, however much it asks.
const SLOTS: u64 = 1 << 15;
/// A network stays in it for ten TTLs, and this long at least.
const LEAST_STAY: Seconds = 300;
/// Networks times their services' servers, in one pass: some tens of milliseconds. Past it, the sample is cut short.
const MAX_WORK: usize = 1 << 20;

#[derive(Default)]
pub struct Shedding {
    /// By hash.
    sample: BTreeMap<u16, (Sighting, Seconds)>,
    /// By the capacity's name, with the part of it that is in use.
    pub shedders: HashMap<String, (Shedder, Option<f64>)>,
    chooser: Option<Chooser>,
}

impl State {
    pub(super) fn sample(&mut self, service: usize, sighting: Sighting) {
        if self.lineups[service].has_limits {
            let network = steer::Network::of(self.live.plan.terrain.address_of(sighting.client));
            let slot = wire::mix(wire::mix(sighting.service ^ sighting.lane as u64) ^ network.number()) % SLOTS;
            self.sensing.shedding.sample.insert(slot as u16, (sighting, seconds(self.now)));
        }
    }

    pub(super) fn shed(&mut self) {
        let live = self.live.clone();
        let now = age(SystemTime::UNIX_EPOCH, self.now).as_secs_f64();
        let plan = &live.plan;
        let (mut margins, sampled) = self.margins();
        let readings: Vec<Option<Reading>> = plan.capacities.iter().map(|capacity| self.reading(capacity)).collect();
        let mut before = std::mem::take(&mut self.sensing.shedding.shedders);
        self.sensing.measured.prices.clear();
        for (id, capacity) in plan.capacities.iter().enumerate() {
            let services = || capacity.servers.chunk_by(|a, b| a.0 == b.0).map(|servers| servers[0].0);
            let ttl = services().map(|service| plan.services[service].steering.ttl).max().unwrap_or(0);
            let networks = services().filter_map(|service| sampled.get(&service)).sum();
            let servers = services().flat_map(|at| {
                self.lineups[at].running().map(move |server| &plan.services[at].steering.servers[server])
            });
            let others = servers.filter(|server| server.limits.iter().flatten().all(|limit| limit.id as usize != id));
            let used = |server: &steer::Server| {
                server
                    .limits
                    .iter()
                    .flatten()
                    .filter_map(|limit| readings[limit.id as usize])
                    .fold(0.0, |most, reading| reading.used.max(most))
            };
            let elsewhere = readings[id]
                .filter(|reading| reading.used > 0.9)
                .and_then(|_| others.map(used).reduce(f64::min))
                .unwrap_or(0.0);

            let mut shedder = before.remove(&capacity.name).unwrap_or_default().0;
            let was_shedding = shedder.price > 0.0;
            shedder.step(now, readings[id], (ttl, elsewhere), &mut margins[id], networks);
            match (was_shedding, shedder.price > 0.0) {
                (false, true) => tracing::warn!("{} is near its capacity, and sheds client networks", capacity.name),
                (true, false) => tracing::info!("{} has all its client networks back", capacity.name),
                _ => {}
            }
            self.sensing.measured.prices.push(shedder.price);
            self.sensing
                .shedding
                .shedders
                .insert(capacity.name.clone(), (shedder, readings[id].map(|reading| reading.used)));
        }
    }

    /// By limit, what each sampled network that would come to it loses by moving; and by service, how many are sampled.
    fn margins(&mut self) -> (Vec<Vec<f64>>, HashMap<usize, usize>) {
        let mut margins = vec![Vec::new(); self.live.plan.capacities.len()];
        let mut sampled = HashMap::new();
        let Shedding { sample, chooser, .. } = &mut self.sensing.shedding;
        let mut work = 0;
        sample.retain(|_, (Sighting { service, lane, client }, seen)| {
            let Some(&at) = self.sensing.positions.get(service) else { return false };
            let question =
                crate::snapshot::question(&self.live.plan, &self.lineups, &self.sensing.measured, (at, *lane, *client));
            work += question.service.servers.len();
            if work <= MAX_WORK {
                let chooser = chooser.get_or_insert_with(|| Chooser::new(0));
                chooser.choose::<true>(&question);
                chooser.margins(&question, |limit, margin| margins[limit.id as usize].push(margin));
                *sampled.entry(at).or_default() += 1;
            }
            seconds(self.now).abs_diff(*seen) < LEAST_STAY.max(question.service.ttl.saturating_mul(10))
        });
        (margins, sampled)
    }

    /// The latest sample, not the smoothed figure: the shedder does its own smoothing, with the lag allowed for.
    fn reading(&self, capacity: &Capacity) -> Option<Reading> {
        let plan = &self.live.plan;
        let load = |most: f64| {
            // A server that is in several services counts once. One that is down, or unreadable, adds nothing.
            let mut counted = HashSet::new();
            let loads = capacity
                .servers
                .iter()
                .filter(|(service, server)| self.conditions[*service][*server].standing != steer::Standing::Down)
                .filter_map(|(service, server)| self.healths.load(&plan.services[*service].watches[*server], self.now))
                .filter(|(check, _)| self.healths.has_read(check));
            Some((Load::sum(loads.filter(|(check, _)| counted.insert(*check)).map(|(_, load)| Some(load)))?, most))
        };
        let parts = match capacity.gauge {
            Gauge::Load(most) => [load(most), None],
            Gauge::Site(site) => {
                let equipment = &plan.equipment[site as usize];
                [equipment.capacity.and_then(load), self.sensing.sites[site as usize].link.zip(equipment.link)]
            }
        };
        let reading = |(load, most): (Load, f64)| Reading {
            used: load.latest / most,
            at: age(SystemTime::UNIX_EPOCH, load.at).as_secs_f64(),
        };
        parts.into_iter().flatten().map(reading).max_by(|a, b| a.used.total_cmp(&b.used))
    }
}
