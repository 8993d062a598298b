//! What the probes are asked to measure. Nothing waits for it.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bus::{Task, TaskKind};
use steer::{Network, Probing, Seconds, SiteId};

use super::seconds;
use crate::State;
use crate::notes::Sighting;

/// How long an address is not asked about again, unless `refresh` is shorter.
const REPEAT_AFTER: Seconds = 30;
/// Between two such repeats, and between two sendings. Past them, an address waits for a later query.
const MAX_ASKED: usize = 300_000;
const MAX_TASKS: usize = 4096;

#[derive(Default)]
pub struct Asked {
    latencies: HashSet<(IpAddr, SiteId)>,
    /// Those of the period before, whose figures may still come.
    earlier: HashSet<(IpAddr, SiteId)>,
    since: Seconds,
    /// When each site's trains were last sent for.
    trains: HashMap<Arc<str>, Seconds>,
}

impl Asked {
    pub fn has(&self, address: IpAddr, site: SiteId) -> bool {
        [&self.latencies, &self.earlier].iter().any(|asked| asked.contains(&(address, site)))
    }
}

impl State {
    /// Only the query's source is ever probed. A client subnet's addresses have sent nothing.
    pub(super) fn ask_for_latency(&mut self, service: usize, Sighting { lane, client, .. }: Sighting) {
        let terrain = &self.live.plan.terrain;
        let lineup = &self.lineups[service];
        let sensing = &mut self.sensing;
        let now = seconds(self.now);
        let address = client.source;
        let refresh = terrain.measuring.refresh;
        let class = terrain.class_of(client.source);
        let is_allowed = match class.map_or(Probing::Always, |class| class.probing) {
            Probing::Always => true,
            Probing::Never => false,
            Probing::AfterFailure => lineup.degraded,
        };
        if !is_allowed || !lineup.is_contested(lane) || self.live.plan.services[service].steering.factors.latency == 0.0
        {
            return;
        }
        if now.abs_diff(sensing.asked.since) >= REPEAT_AFTER.min(refresh) {
            (sensing.asked.earlier, sensing.asked.since) = (std::mem::take(&mut sensing.asked.latencies), now);
        }
        let figures = sensing.measured.latencies.of(Network::of(address)).unwrap_or_default();
        let stating = terrain.class_of(terrain.address_of(client));
        for site in lineup.sites(lane).filter(|site| stating.is_none_or(|class| class.latency_to(*site).is_none())) {
            let site = terrain.sites[site as usize].borrows.unwrap_or(site);
            let figure = sensing.measured.sites.get(site as usize).and_then(|site| figures.get(site.column?));
            let has_room = sensing.asked.latencies.len() < MAX_ASKED && sensing.output.tasks.len() < MAX_TASKS;
            if has_room
                && figure.is_none_or(|figure| figure.partial || figure.distance_from(now) >= refresh)
                && let Some(probe) = sensing.probes.live(&terrain.sites[site as usize].name)
                && probe.networks.iter().any(|network| network.contains(&address))
                && sensing.asked.latencies.insert((address, site))
            {
                let kind = TaskKind::Latency {
                    method: class.and_then(|class| class.method.clone()),
                    refresh: Duration::from_secs(refresh.into()),
                };
                sensing.output.tasks.push(Task { probe: probe.site.clone(), address, kind });
            }
        }
    }

    /// Each site is measured by the same few others for as long as they live, and by different ones than its neighbour.
    pub(super) fn ask_for_trains(&mut self) {
        let plan = &self.live.plan;
        let sensing = &mut self.sensing;
        let now = seconds(self.now);
        for (site, address) in plan
            .terrain
            .sites
            .iter()
            .zip(&plan.equipment)
            .filter_map(|(site, equipment)| Some((&*site.name, equipment.ping?)))
        {
            if sensing
                .asked
                .trains
                .get(site)
                .is_some_and(|last| u64::from(now.abs_diff(*last)) < plan.trains.every.as_secs())
            {
                continue;
            }
            let mut others: Vec<&Arc<str>> =
                sensing.probes.all_live().map(|probe| &probe.site).filter(|other| ***other != *site).collect();
            others.sort_by_cached_key(|other| wire::digest(wire::digest(0, site.as_bytes()), other.as_bytes()));
            let task = |probe: &&Arc<str>| Task {
                probe: (*probe).clone(),
                address,
                kind: TaskKind::Train { site: site.into(), trains: plan.trains },
            };
            sensing.output.tasks.extend(others.iter().take(plan.trains.sites).map(task));
            sensing.asked.trains.insert(site.into(), now);
        }
    }
}
