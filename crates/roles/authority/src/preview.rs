//! For `replay`: where queries would go, without any effect; and a state that assumes what a running node knows.

use std::collections::HashMap;
use std::time::Duration;

use bus::{Asked, CheckResult, Outcome, ProbeReport, ProbeState, Status};
use steer::{Chooser, Client, Lane, LatencySource, Part, SiteId, Spread};
use wire::{ClientSubnet, Name, Rtype};

use crate::State;
use crate::health::Load;
use crate::sensing::SiteSignals;

impl State {
    /// Where a chain meets several services, the last decides where the client goes.
    pub fn preview(&self, queries: &[Asked]) -> Vec<Option<Spread>> {
        // Seeded, so that two plans differ only where they do.
        let (mut chooser, mut out) = (Chooser::new(0), vec![0; wire::MAX_TCP_LEN]);
        let spread = |asked: &Asked| {
            let subnet = asked.subnet.map(|(address, source_len)| ClientSubnet { address: Some(address), source_len });
            let (name, mut spread) = (Name::parse(&asked.name).ok()?, None);
            self.walk((&name, Rtype(asked.rtype)), &mut out, |service, lane| {
                let question = self.question(service, lane, Client { source: asked.source, subnet });
                let chosen = chooser.choose::<true>(&question).servers.to_vec();
                let is_plain_alias = lane == Lane::Alias && question.service.servers.len() == 1;
                if self.live.plan.services[service].lanes[lane as usize] && !is_plain_alias {
                    let part = |(at, share, score): (u32, f64, steer::Score)| {
                        let server = &question.service.servers[at as usize];
                        let place = server.site.map_or_else(
                            || format!("server {}", server.name),
                            |site| question.terrain.sites[site as usize].name.clone(),
                        );
                        Part {
                            place,
                            share,
                            round_trip_ms: (score.latency_source != LatencySource::Unknown)
                                .then_some(score.round_trip_ms),
                        }
                    };
                    let network = steer::Network::of(question.terrain.address_of(question.client)).to_string();
                    spread = Some(Spread {
                        service: question.service.name.to_string(),
                        network,
                        parts: chooser.chances(&question).map(part).collect(),
                    });
                }
                chosen
            });
            spread
        };
        queries.iter().map(spread).collect()
    }

    /// Takes health, loads, sites' signals and shedding from a node's status, wherever the names agree. A server that the
    /// node does not have counts as up; all at the `failed` sites count as down.
    pub fn assume(&mut self, node: Option<&Status>, failed: Vec<SiteId>) {
        let (live, now) = (self.live.clone(), self.now);
        let servers = node.iter().flat_map(|node| &node.servers);
        let known: HashMap<_, _> = servers
            .flat_map(|server| [None, Some(&*server.service)].map(|service| ((service, &*server.target), server)))
            .collect();
        for (at, service) in live.plan.services.iter().enumerate() {
            let name = service.steering.name.to_string();
            for (position, (server, watches)) in service.steering.servers.iter().zip(&service.watches).enumerate() {
                let target = server.target.to_string();
                let known = known.get(&(Some(&*name), &*target)).or(known.get(&(None, &*target)));
                let (is_down, load) =
                    known.map_or((false, None), |known| (known.health == steer::State::Down, known.load));
                // Which of its checks failed is not known, and another server may share the rest.
                if is_down {
                    self.down_on_node.insert((at, position));
                    continue;
                }
                for check in watches.iter().map(|watch| watch.check.clone()) {
                    let outcome = if load.is_some() { Outcome::Passed } else { Outcome::Unknown(String::new()) };
                    let took = Duration::try_from_secs_f64(load.unwrap_or(0.0) / 1000.0).unwrap_or_default();
                    self.healths.observe(CheckResult { check, at: now, took, outcome, figure: load });
                }
            }
        }
        if let Some(node) = node {
            for (site, at) in node.sites.iter().filter_map(|site| Some((site, live.plan.site(&site.site)?))) {
                let link = site.link_bits_per_second.map(|bits| Load { shown: bits, latest: bits, at: now });
                self.sensing.sites[at as usize] = SiteSignals { loss_percent: site.loss_percent, link };
                if site.probe == ProbeState::Silent {
                    self.sensing.probes.hear(
                        ProbeReport { site: site.site.as_str().into(), ..ProbeReport::default() },
                        std::time::UNIX_EPOCH,
                    );
                }
            }
            self.sensing.probes.advance(now);
            let price = |name: &String| {
                node.capacities.iter().find(|known| known.name == *name).map_or(0.0, |known| known.shed_below_ms)
            };
            self.sensing.measured.prices = live.plan.capacities.iter().map(|capacity| price(&capacity.name)).collect();
        }
        self.failed = failed;
        self.line_up_all();
    }
}
