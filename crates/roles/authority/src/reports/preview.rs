//! For `replay`: where queries would go, found without any effect on pins or counts.

use protocol::Asked;
use steer::{Chance, Chooser, Client, Destination, Lane, LatencySource, Network, Part, Question, Spread, Target};
use wire::{ClientSubnet, Name, Rtype};

use super::{View, zone_search};
use crate::answering::snapshot::ServedService;

/// How many ways through chains of aliases are followed for one query. Past this, an alias counts as the query's end.
const MAX_WAYS: usize = 256;
/// How many nested services are followed from one service. Past this, a nested service counts as the query's end.
const MAX_NESTED: usize = 256;

/// One way through a chain of services: the alias that each is made to give, and the chance of all those choices.
struct Way {
    aliases: Vec<Target>,
    share: f64,
    /// The last of those aliases, at which the query ends if it leads to no further service.
    last: Option<Part>,
}

/// What a service would do with a query.
struct Choices {
    service: String,
    network: String,
    /// The service is an alias with a single target.
    is_plain_alias: bool,
    ends: Vec<End>,
}

/// A server that may be drawn first, in a service or in one that it nests.
struct End {
    part: Part,
    /// The name that the server gives, if it is a CNAME.
    alias: Option<Target>,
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
            for End { mut part, alias } in choices.ends {
                part.share *= way.share;
                if let Some(alias) = alias {
                    let aliases = [&way.aliases[..], &[alias]].concat();
                    ways.push(Way { aliases, share: part.share, last: Some(part) });
                } else {
                    parts.push(part);
                }
            }
        }
        spread.map(|spread| Spread { parts, ..spread })
    }

    /// The choices of the service that the query meets once the services before it have given these `aliases`.
    fn service_after(&mut self, asked: &Asked, aliases: &[Target]) -> Option<Choices> {
        let name = Name::parse(&asked.name).ok()?;
        let subnet = asked.subnet.map(|(address, source_len)| ClientSubnet { address: Some(address), source_len });
        let client = Client { source: asked.source, subnet };
        let mut aliases = aliases.iter();
        let mut found = None;
        zone_search::search(self.view, &name, Rtype(asked.rtype), &mut self.scratch, |service, lane| {
            // The search asks each service for every kind of record that could answer, also kinds that it has none of.
            if found.is_some() || !service.service.lanes[lane as usize] {
                return Vec::new();
            }
            if let Some(alias) = aliases.next() {
                return vec![alias.clone()];
            }
            let steering = &service.service.steering;
            found = Some(Choices {
                service: steering.name.to_string(),
                network: Network::of(self.view.plan.topology.address_of(client)).to_string(),
                is_plain_alias: lane == Lane::Alias && steering.servers.len() == 1 && service.nested.is_empty(),
                ends: ends_of(self.view, &mut self.chooser, service, lane, client),
            });
            Vec::new()
        });
        found
    }
}

/// A service, and the chance that the query comes to it.
struct Branch<'a> {
    service: &'a ServedService,
    share: f64,
    /// The part of the server that nests the service. Its site and latency stand for inner servers that have none.
    outer: Option<Part>,
}

fn ends_of<'a>(
    view: View<'a>,
    chooser: &mut Chooser,
    service: &'a ServedService,
    lane: Lane,
    client: Client,
) -> Vec<End> {
    let mut ends = Vec::new();
    let mut branches = vec![Branch { service, share: 1.0, outer: None }];
    let mut nested_followed = 0;
    while let Some(Branch { service, share, outer }) = branches.pop() {
        let question = view.question(service, lane, client);
        chooser.choose::<true>(&question);
        for chance in chooser.chances(&question) {
            let part = Part { share: share * chance.share, ..part(&question, chance, outer.as_ref()) };
            let position = chance.server as usize;
            match service.nested(position).filter(|_| nested_followed < MAX_NESTED) {
                Some(inner) => {
                    nested_followed += 1;
                    branches.push(Branch { service: inner, share: part.share, outer: Some(part) });
                }
                None => {
                    let first = question.service.servers[position].targets.first();
                    ends.push(End { part, alias: first.filter(|target| target.lane() == Lane::Alias).cloned() });
                }
            }
        }
    }
    ends
}

fn part(question: &Question<'_>, Chance { server, share, score }: Chance, outer: Option<&Part>) -> Part {
    let server = &question.service.servers[server as usize];
    let own_site = server.site.map(|site| question.topology.sites[site as usize].name.clone());
    let site = own_site.or_else(|| outer?.server.as_ref()?.site.clone());
    let own_round_trip = (score.latency_source != LatencySource::Unknown).then_some(score.round_trip_ms);
    // A host is named, since its addresses change with no change of the plan.
    let of_lane = server.targets.iter().filter(|target| target.lane() == question.lane).map(Target::to_string);
    let is_listed = server.backing == steer::Backing::Listed;
    Part {
        place: site.clone().unwrap_or_else(|| format!("server {}", server.name)),
        server: Some(Destination {
            service: question.service.name.to_string(),
            name: server.name.clone(),
            target: if is_listed { of_lane.collect::<Vec<_>>().join(", ") } else { server.target_text() },
            site,
        }),
        share,
        round_trip_ms: own_round_trip.or_else(|| outer?.round_trip_ms),
    }
}

/// For each query, where its answers would go, unless no service answers it.
pub fn preview(view: View<'_>, queries: &[Asked]) -> Vec<Option<Spread>> {
    let mut previewer = Previewer { view, chooser: Chooser::new(0), scratch: vec![0; wire::MAX_TCP_LEN] };
    queries.iter().map(|asked| previewer.spread(asked)).collect()
}
