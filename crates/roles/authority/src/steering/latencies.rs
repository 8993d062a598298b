//! Latencies from sites to clients: which the probes are asked to measure, and which results are kept. No answer waits
//! for a measurement.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use plan::Plan;
use protocol::{ProbeState, Task, TaskKind};
use shares::{Party, Place, Pool};
use steer::{Latencies, Network, Probing, Question, Record, RoundTrip, Seconds, SiteFigures, SiteId};

use super::probes::Probes;
use super::time::seconds;
use crate::answering::shards::{Home, Sharding};

/// The length of a period, within which no measurement is asked for twice. A shorter `refresh` takes its place.
const PERIOD: Seconds = 30;
/// The most measurements that are asked for in one period. Past its network's share of these, an address waits for a later query.
const MAX_ASKED: usize = 300_000;
/// The most tasks that wait to be sent to the probes. Past this too, an address waits for a later query.
const MAX_TASKS: usize = 4096;

/// One measured round trip between a site and an address.
pub struct LatencySample<'a> {
    pub site: &'a str,
    pub address: IpAddr,
    pub ms: f64,
    /// The measurement covers only a part of the way.
    pub is_partial: bool,
    pub at: SystemTime,
}

impl LatencySample<'_> {
    /// Puts the sample in the table, and returns the record to store, if there is one.
    pub fn record_in(&self, table: &mut Latencies, plan: &Plan) -> Option<Record> {
        let network = Network::of(self.address);
        let sample = RoundTrip { ms: self.ms, partial: self.is_partial, at: seconds(self.at) };
        table.record(self.site, network, sample, &plan.topology.measuring)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Measurement {
    address: IpAddr,
    site: SiteId,
}

#[derive(Default)]
pub struct LatencyCollector {
    asked_this_period: HashSet<Measurement>,
    /// The results of these may still come.
    asked_last_period: HashSet<Measurement>,
    period_start: Seconds,
    /// Divides this period's measurements among the clients' networks.
    allowance: Pool,
    /// The node's own site, which its TCP connections measure from.
    node_site: Option<String>,
    passive_samples: u64,
}

impl LatencyCollector {
    pub fn set_node_site(&mut self, site: Option<String>) {
        self.node_site = site;
    }

    /// How many round trips of TCP connections have been taken as samples.
    pub fn passive_samples(&self) -> u64 {
        self.passive_samples
    }

    /// Counts a TCP connection's round trip, and returns the site that it was measured from. A node without a site has
    /// no use for it.
    pub fn count_passive_sample(&mut self) -> Option<String> {
        let site = self.node_site.clone()?;
        self.passive_samples += 1;
        Some(site)
    }

    /// A sample for another shard's address is wanted only if this node asked for it. That happens when a resolver lies
    /// in one shard, and asks for clients in another.
    pub fn is_wanted(&self, sample: &LatencySample<'_>, plan: &Plan, sharding: Option<&Sharding>) -> bool {
        let address = sample.address;
        let is_of_another_shard =
            sharding.is_some_and(|sharding| matches!(sharding.home(address), Home::Elsewhere { .. }));
        if !is_of_another_shard {
            return true;
        }
        let Some(site) = plan.site(sample.site) else { return false };
        let measurement = Measurement { address, site };
        self.asked_this_period.contains(&measurement) || self.asked_last_period.contains(&measurement)
    }

    /// Adds a task for each latency that the choice for `question` needs, and that is missing or old.
    ///
    /// Only the query's source is ever probed. A client subnet's addresses have sent nothing.
    pub fn ask_probes(&mut self, question: &Question<'_>, probes: &Probes, tasks: &mut Vec<Task>) {
        let Question { topology, measured, service, lineup, lane, client, .. } = *question;
        let address = client.source;
        let source_class = topology.class_of(address);
        let may_probe = match source_class.map_or(Probing::Always, |class| class.probing) {
            Probing::Always => true,
            Probing::Never => false,
            Probing::AfterFailure => lineup.degraded,
        };
        if !may_probe || !lineup.is_contested(lane) || service.factors.latency == 0.0 {
            return;
        }
        let now = measured.now();
        let refresh = topology.measuring.refresh;
        if now.abs_diff(self.period_start) >= PERIOD.min(refresh) {
            self.asked_last_period = std::mem::take(&mut self.asked_this_period);
            self.allowance = Pool::default();
            self.period_start = now;
        }

        let figures = measured.latencies.of(Network::of(address)).unwrap_or_default();
        let client_class = topology.class_of(topology.address_of(client));
        for site in lineup.sites(lane) {
            let is_stated_in_plan = client_class.is_some_and(|class| class.latency_to(site).is_some());
            if is_stated_in_plan || tasks.len() >= MAX_TASKS {
                continue;
            }
            let site = topology.sites[site as usize].borrows.unwrap_or(site);
            let figure = measured.sites.get(site as usize).and_then(|site| figures.get(site.column?));
            if figure.is_none_or(|figure| figure.partial || figure.distance_from(now) >= refresh)
                && let Some(probe) = probes.live(&topology.sites[site as usize].name)
                && probe.networks.iter().any(|network| network.contains(&address))
                && !self.asked_this_period.contains(&Measurement { address, site })
                && let Some(place) = self.take_place(address)
            {
                place.keep();
                self.asked_this_period.insert(Measurement { address, site });
                let kind = TaskKind::Latency {
                    method: source_class.and_then(|class| class.method.clone()),
                    refresh: Duration::from_secs(refresh.into()),
                };
                tasks.push(Task { probe: probe.site.clone(), address, kind });
            }
        }
    }

    fn take_place(&self, address: IpAddr) -> Option<Place> {
        self.allowance.take(MAX_ASKED, [Party::provider_network(address), Party::site_network(address)])
    }
}

/// For each site of `plan`, where its latencies are in `table`, and whether the probe that measures them is silent.
pub fn site_figures(plan: &Plan, table: &Latencies, probes: &Probes) -> Vec<SiteFigures> {
    let sites = &plan.topology.sites;
    let figures = |site: &steer::Site| {
        let name = &site.borrows.map_or(site, |lender| &sites[lender as usize]).name;
        SiteFigures { column: table.column(name), silent: probes.state(name) == ProbeState::Silent }
    };
    sites.iter().map(figures).collect()
}
