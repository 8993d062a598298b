//! For `replay`: where queries would go, found without any effect on pins or counts.

use protocol::Asked;
use steer::{Chooser, Client, Destination, Lane, LatencySource, Network, Part, Question, Score, Spread};
use wire::{ClientSubnet, Name, Rtype};

use super::{View, zone_search};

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
    view: View<'a>,
    chooser: Chooser,
    scratch: Vec<u8>,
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
        zone_search::search(self.view, &name, Rtype(asked.rtype), &mut self.scratch, |service, lane| {
            // The search asks each service for every kind of record that could answer, also kinds that it has none of.
            if found.is_some() || !self.view.service(service).service.lanes[lane as usize] {
                return Vec::new();
            }
            if let Some(alias) = aliases.next() {
                return vec![*alias];
            }
            let question = self.view.question(service, lane, client);
            self.chooser.choose::<true>(&question);
            let chances = self.chooser.chances(&question);
            found = Some(Choices {
                service: question.service.name.to_string(),
                network: Network::of(question.topology.address_of(client)).to_string(),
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
    let site = server.site.map(|site| question.topology.sites[site as usize].name.clone());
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

/// For each query, where its answers would go, unless no service answers it.
pub fn preview(view: View<'_>, queries: &[Asked]) -> Vec<Option<Spread>> {
    let mut previewer = Previewer { view, chooser: Chooser::new(0), scratch: vec![0; wire::MAX_TCP_LEN] };
    queries.iter().map(|asked| previewer.spread(asked)).collect()
}
