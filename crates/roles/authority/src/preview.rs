//! For `replay`: where queries would go, without any effect; and a state that assumes what a running node knows.

use std::collections::HashMap;
use std::time::Duration;

use bus::{Asked, CheckResult, Outcome, ProbeReport, ProbeState, Status};
use steer::{Chooser, Client, Destination, Lane, LatencySource, Network, Part, Question, Score, SiteId, Spread};
use wire::{ClientSubnet, Name, Rtype};

use crate::State;
use crate::health::Load;
use crate::sensing::SiteSignals;

/// How many ways through chains of aliases are followed for one query. Past this, an alias counts as the query's end.
const MAX_WAYS: usize = 256;

/// One way through a chain of services: the alias that each is made to give, and the chance of all those choices.
struct Way {
    aliases: Vec<u32>,
    share: f64,
    /// The last of those aliases, at which the query ends if it leads to no further service.
    last: Option<Part>,
}

/// What a service would do with a query.
struct Choices {
    service: String,
    network: String,
    lane: Lane,
    /// The service is an alias with a single target.
    is_plain_alias: bool,
    /// Each server that may be drawn first, by its position in the service.
    parts: Vec<(u32, Part)>,
}

/// Finds where queries would go, by the zone search and the choice that answers use.
struct Previewer<'a> {
    state: &'a State,
    chooser: Chooser,
    reply: Vec<u8>,
}

impl Previewer<'_> {
    /// Every alias that a service may give is followed, so the shares are exact and not a sample.
    fn spread(&mut self, asked: &Asked) -> Option<Spread> {
        let mut spread: Option<Spread> = None;
        let mut has_met_a_choice = false;
        let mut parts = Vec::new();
        let mut ways = vec![Way { aliases: Vec::new(), share: 1.0, last: None }];
        let mut ways_followed = 0;
        while let Some(way) = ways.pop() {
            ways_followed += 1;
            let next = if ways_followed <= MAX_WAYS { self.service_after(asked, &way.aliases) } else { None };
            let Some(choices) = next else {
                parts.extend(way.last);
                continue;
            };
            if !has_met_a_choice {
                spread = Some(Spread { service: choices.service, network: choices.network, parts: Vec::new() });
                has_met_a_choice = !choices.is_plain_alias;
            }
            for (position, mut part) in choices.parts {
                part.share *= way.share;
                if choices.lane == Lane::Alias {
                    let aliases = [&way.aliases[..], &[position]].concat();
                    ways.push(Way { aliases, share: part.share, last: Some(part) });
                } else {
                    parts.push(part);
                }
            }
        }
        spread.map(|spread| Spread { parts, ..spread })
    }

    /// The choices of the service that the query meets once the services before it have given these `aliases`.
    fn service_after(&mut self, asked: &Asked, aliases: &[u32]) -> Option<Choices> {
        let name = Name::parse(&asked.name).ok()?;
        let subnet = asked.subnet.map(|(address, source_len)| ClientSubnet { address: Some(address), source_len });
        let client = Client { source: asked.source, subnet };
        let mut aliases = aliases.iter();
        let mut found = None;
        self.state.walk((&name, Rtype(asked.rtype)), &mut self.reply, |service, lane| {
            // The search asks each service for every kind of record that could answer, also kinds that it has none of.
            if found.is_some() || !self.state.live.plan.services[service].lanes[lane as usize] {
                return Vec::new();
            }
            if let Some(alias) = aliases.next() {
                return vec![*alias];
            }
            let question = self.state.question(service, lane, client);
            self.chooser.choose::<true>(&question);
            let chances = self.chooser.chances(&question);
            found = Some(Choices {
                service: question.service.name.to_string(),
                network: Network::of(question.terrain.address_of(client)).to_string(),
                lane,
                is_plain_alias: lane == Lane::Alias && question.service.servers.len() == 1,
                parts: chances.map(|(at, share, score)| (at, part(&question, at, share, score))).collect(),
            });
            Vec::new()
        });
        found
    }
}

fn part(question: &Question<'_>, position: u32, share: f64, score: Score) -> Part {
    let server = &question.service.servers[position as usize];
    let site = server.site.map(|site| question.terrain.sites[site as usize].name.clone());
    Part {
        place: site.clone().unwrap_or_else(|| format!("server {}", server.name)),
        server: Some(Destination {
            service: question.service.name.to_string(),
            name: server.name.clone(),
            target: server.target.to_string(),
            site,
        }),
        share,
        round_trip_ms: (score.latency_source != LatencySource::Unknown).then_some(score.round_trip_ms),
    }
}

impl State {
    /// For each query, where its answers would go, unless no service answers it.
    pub fn preview(&self, queries: &[Asked]) -> Vec<Option<Spread>> {
        let mut previewer = Previewer { state: self, chooser: Chooser::new(0), reply: vec![0; wire::MAX_TCP_LEN] };
        queries.iter().map(|asked| previewer.spread(asked)).collect()
    }

    /// Takes health, loads, sites' signals and shedding from a node's status, wherever the names agree. A server that the
    /// node does not have counts as up; all at the `failed` sites count as down.
    pub fn assume(&mut self, node: Option<&Status>, failed: Vec<SiteId>) {
        let live = self.live.clone();
        let now = self.now;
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
