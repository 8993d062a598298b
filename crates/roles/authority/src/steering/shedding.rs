//! Load shedding: sets what each full server or site sheds, by putting a sample of recent clients through the real choice.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::SystemTime;

use plan::{Capacity, Gauge, Plan};
use protocol::CapacityStatus;
use steer::{Chooser, Measured, Network, Question, Reading, Seconds, Server, Shedder, Standing};

use super::health::Load;
use super::lineups::Lineups;
use super::servers::{ServerFacts, servers_of};
use super::service_index::{Feature, ServiceIndex};
use super::services::ServiceId;
use super::time::age;
use crate::answering::observations::ServiceQuery;

/// The size of the sample. A network has one slot in it, however much it asks.
const SLOTS: u64 = 1 << 15;
/// A network stays in the sample for ten TTLs, and at least this long.
const MIN_STAY: Seconds = 300;
/// The most that networks times their services' servers may come to in one pass, which then takes some tens of
/// milliseconds. Past this, the sample is cut short.
const MAX_WORK: usize = 1 << 20;
/// Once this part of a capacity is in use, its shedder is told how full the alternatives are.
const NEARLY_FULL: f64 = 0.9;

#[derive(Default)]
pub struct Shedding {
    /// Recent queries, by a hash of their service, record type and client network.
    sample: BTreeMap<u16, SampledQuery>,
    /// The state of each capacity, by its name, which stays the same from plan to plan.
    capacities: HashMap<String, CapacityState>,
    /// It is made when first needed, since most plans have no capacities.
    chooser: Option<Chooser>,
}

struct SampledQuery {
    query: ServiceQuery,
    seen: Seconds,
}

#[derive(Default)]
struct CapacityState {
    shedder: Shedder,
    /// The part of the capacity that is in use, if there is a reading.
    used: Option<f64>,
}

/// What one pass over the sample has found.
struct Margins {
    /// For each capacity, what each sampled network that would come to it loses by moving.
    by_capacity: Vec<Vec<f64>>,
    /// How many networks were sampled for each service.
    networks_by_service: HashMap<ServiceId, usize>,
}

impl Shedding {
    /// Adds a query to the sample, if its service has a capacity.
    pub fn sample(&mut self, query: ServiceQuery, question: &Question<'_>) {
        if question.lineup.has_limits {
            let network = Network::of(question.topology.address_of(query.client));
            let slot = wire::mix(wire::mix(query.service ^ query.lane as u64) ^ network.number()) % SLOTS;
            self.sample.insert(slot as u16, SampledQuery { query, seen: question.measured.now() });
        }
    }

    /// Sets the price of each capacity of `plan`: a network is shed if it loses fewer milliseconds than that by moving.
    /// The list is replaced only if a price has moved.
    pub fn update_prices(&self, plan: &Plan, prices: &mut Arc<[f64]>) {
        let price = |capacity: &Capacity| self.capacities.get(&capacity.name).map_or(0.0, |state| state.shedder.price);
        let latest: Arc<[f64]> = plan.capacities.iter().map(price).collect();
        if latest != *prices {
            *prices = latest;
        }
    }

    pub fn status(&self, capacity: &Capacity) -> CapacityStatus {
        let state = self.capacities.get(&capacity.name);
        CapacityStatus {
            name: capacity.name.clone(),
            used_percent: state.and_then(|state| state.used).map(|used| 100.0 * used),
            shed_percent: state.map_or(0.0, |state| 100.0 * state.shedder.shed),
            shed_below_ms: state.map_or(0.0, |state| state.shedder.price),
        }
    }

    /// Moves each capacity's price on, by its latest reading.
    pub fn step(&mut self, gauges: &Gauges<'_>, measured: &Measured) {
        let Gauges { plan, lineups, now, .. } = *gauges;
        let mut margins = self.find_margins(gauges, measured);
        let readings: Vec<Option<Reading>> = (0..plan.capacities.len()).map(|id| gauges.read(id)).collect();
        let mut earlier = std::mem::take(&mut self.capacities);
        for (id, capacity) in plan.capacities.iter().enumerate() {
            let reading = readings[id];
            let ttl = gauges.services(id).map(|service| lineups.of(service).service.steering.ttl).max().unwrap_or(0);
            let networks = gauges.services(id).filter_map(|service| margins.networks_by_service.get(&service)).sum();
            let is_nearly_full = reading.is_some_and(|reading| reading.used > NEARLY_FULL);
            let used_elsewhere = if is_nearly_full { gauges.least_used_alternative(id, &readings) } else { 0.0 };

            let mut shedder = earlier.remove(&capacity.name).unwrap_or_default().shedder;
            let was_shedding = shedder.price > 0.0;
            shedder.step(unix_time(now), reading, ttl, used_elsewhere, &mut margins.by_capacity[id], networks);
            let is_shedding = shedder.price > 0.0;
            if is_shedding && !was_shedding {
                tracing::warn!("{} is near its capacity, and sheds client networks", capacity.name);
            } else if was_shedding && !is_shedding {
                tracing::info!("{} has all its client networks back", capacity.name);
            }
            let used = reading.map(|reading| reading.used);
            self.capacities.insert(capacity.name.clone(), CapacityState { shedder, used });
        }
    }

    /// Puts the sample through the choice, and drops the queries that have stayed long enough.
    fn find_margins(&mut self, gauges: &Gauges<'_>, measured: &Measured) -> Margins {
        let mut margins = Margins {
            by_capacity: vec![Vec::new(); gauges.plan.capacities.len()],
            networks_by_service: HashMap::new(),
        };
        let now = measured.now();
        let mut work = 0;
        self.sample.retain(|_, SampledQuery { query, seen }| {
            let Some(service) = gauges.index.with_digest(query.service) else { return false };
            let question = gauges.lineups.of(service).question(gauges.plan, measured, query.lane, query.client);
            work += question.service.servers.len();
            if work <= MAX_WORK {
                let chooser = self.chooser.get_or_insert_with(|| Chooser::new(0));
                chooser.choose::<true>(&question);
                chooser.margins(&question, |limit, margin| margins.by_capacity[limit.id as usize].push(margin));
                *margins.networks_by_service.entry(service).or_default() += 1;
            }
            now.abs_diff(*seen) < MIN_STAY.max(question.service.ttl.saturating_mul(10))
        });
        margins
    }
}

/// Reads how full each capacity is.
pub struct Gauges<'a> {
    pub plan: &'a Plan,
    pub index: &'a ServiceIndex,
    pub lineups: &'a Lineups,
    pub facts: &'a ServerFacts,
    pub now: SystemTime,
}

impl Gauges<'_> {
    /// The services that have a server which counts against the capacity `id`.
    fn services(&self, id: usize) -> impl Iterator<Item = ServiceId> {
        self.index.with(Feature::Limit(id as u32))
    }

    /// A site is as full as the fuller of its servers and its link.
    fn read(&self, id: usize) -> Option<Reading> {
        let of_servers = |limit: f64| Some(reading(self.total_load(id)?, limit));
        match self.plan.capacities[id].gauge {
            Gauge::Load(limit) => of_servers(limit),
            Gauge::Site(site) => {
                let equipment = &self.plan.equipment[site as usize];
                let traffic = self.facts.sites.signals(site as usize).link;
                let link = traffic.zip(equipment.link).map(|(traffic, limit)| reading(traffic, limit));
                let servers = equipment.capacity.and_then(of_servers);
                servers.into_iter().chain(link).max_by(|a, b| a.used.total_cmp(&b.used))
            }
        }
    }

    /// A server that is in several services counts once. One that is down, or unreadable, adds nothing.
    fn total_load(&self, id: usize) -> Option<Load> {
        let health = &self.facts.health;
        let mut counted = HashSet::new();
        let mut loads = Vec::new();
        let services = self.services(id).map(|service| self.lineups.of(service));
        for (server, condition) in services.flat_map(|served| servers_of(&served.service).zip(&served.conditions)) {
            if counts_against(server.server(), id)
                && condition.standing != Standing::Down
                && let Some(reading) = health.load(server.watches(), self.now)
                && health.has_read(reading.check)
                && counted.insert(reading.check)
            {
                loads.push(Some(reading.load));
            }
        }
        Load::sum(loads.into_iter())
    }

    /// How full the emptiest server is to which the capacity `id` could shed. It is 0 if there is no such server.
    fn least_used_alternative(&self, id: usize, readings: &[Option<Reading>]) -> f64 {
        let used = |server: &Server| {
            let readings = server.limits.iter().flatten().filter_map(|limit| readings[limit.id as usize]);
            readings.fold(0.0, |highest, reading| reading.used.max(highest))
        };
        let services = self.services(id).map(|service| self.lineups.of(service));
        let running = services
            .flat_map(|served| served.lineup.running().map(|position| &served.service.steering.servers[position]));
        let alternatives = running.filter(|server| !counts_against(server, id));
        alternatives.map(used).reduce(f64::min).unwrap_or(0.0)
    }
}

/// It takes the latest sample, not the smoothed figure: the shedder does its own smoothing, with the lag allowed for.
fn reading(load: Load, limit: f64) -> Reading {
    Reading { used: load.latest / limit, at: unix_time(load.at) }
}

fn counts_against(server: &Server, capacity: usize) -> bool {
    server.limits.iter().flatten().any(|limit| limit.id as usize == capacity)
}

fn unix_time(time: SystemTime) -> f64 {
    age(SystemTime::UNIX_EPOCH, time).as_secs_f64()
}
