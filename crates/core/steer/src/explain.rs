//! One choice, recorded as it is made and put into words.

use std::collections::HashMap;
use std::net::IpAddr;

use netmap::{Matcher, Profile};
use serde::{Deserialize, Serialize};
use wire::ClientSubnet;

use crate::{
    AllDown, Chooser, Client, Lane, LatencySource, Lineup, Score, Server, Service, SiteId, Standing, Terrain, Trace,
    View,
};

/// What is to be explained.
pub struct Case<'a> {
    pub terrain: &'a Terrain,
    pub service: &'a Service,
    pub view: &'a View,
    pub lineup: &'a Lineup,
    /// For each server, its standing and, unless it is up, the cause.
    pub standings: &'a [(Standing, String)],
    pub lane: Lane,
    pub client: IpAddr,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub service: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub ttl: u32,
    pub client: IpAddr,
    pub class: Option<String>,
    /// What put the client in its class: `network`, `asn 64500`, `country DE` or `continent EU`.
    pub matched_by: Option<String>,
    pub location: Option<[f64; 2]>,
    /// The address is private and in no class, so as a client subnet it yields to the resolver's own.
    pub private: bool,
    /// The scope for this address as a client subnet, from a resolver of which nothing is known.
    pub scope: u8,
    pub steps: Vec<Step>,
    pub servers: Vec<Verdict>,
    /// One draw.
    pub answer: Vec<String>,
    /// The service that a CNAME in the answer leads to.
    pub then: Option<Box<Explanation>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StepName {
    Eligible,
    Tier,
    Prefer,
    Score,
    Draw,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub step: StepName,
    pub kept: Vec<String>,
    pub note: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub server: String,
    pub target: String,
    pub site: Option<String>,
    pub tier: u32,
    pub weight: u32,
    /// Absent if the server was out before the Score step.
    pub score: Option<Score>,
    pub lost_at: Option<StepName>,
    pub reason: Option<String>,
    /// Its chance of being drawn first.
    pub share: f64,
}

#[derive(Default)]
struct Recorder {
    preferred: Option<SiteId>,
    scores: HashMap<Option<SiteId>, (Score, bool)>,
    best: Option<f64>,
}

impl Trace for Recorder {
    const WANTS_ALL: bool = true;

    fn preferred(&mut self, site: SiteId) {
        self.preferred = Some(site);
    }

    fn scored(&mut self, site: Option<SiteId>, score: Score, kept: bool) {
        self.scores.insert(site, (score, kept));
        self.best = Some(self.best.map_or(score.total, |best| best.min(score.total)));
    }
}

/// Makes a choice, and returns its explanation with the positions of the servers drawn.
pub fn explain(case: &Case<'_>, chooser: &mut Chooser) -> (Explanation, Vec<u32>) {
    let Case { terrain, service, client, .. } = *case;
    // The client's own profile, where an answer uses one that stands for it: the same choice, under its true name.
    let profile = &terrain.clients.profiles[terrain.clients.map.get(client) as usize];
    let mut seen = Recorder::default();
    let drawn = chooser.choose(terrain, (service, case.lineup), case.lane, profile, &mut seen).to_vec();

    let mut servers: Vec<Verdict> = service
        .servers
        .iter()
        .zip(case.standings)
        .map(|(server, standing)| case.verdict(server, standing, &seen))
        .collect();
    let weight: f64 =
        servers.iter().filter(|server| server.lost_at.is_none()).map(|server| f64::from(server.weight)).sum();
    for server in servers.iter_mut().filter(|server| server.lost_at.is_none()) {
        server.share = f64::from(server.weight) / weight;
    }
    let steps =
        [StepName::Eligible, StepName::Tier, StepName::Prefer, StepName::Score, StepName::Draw].map(|step| Step {
            step,
            note: case.note(step, profile, &seen),
            kept: match step {
                StepName::Draw => drawn.iter().map(|&at| servers[at as usize].server.clone()).collect(),
                _ => servers
                    .iter()
                    .filter(|v| v.lost_at.is_none_or(|lost| lost > step))
                    .map(|v| v.server.clone())
                    .collect(),
            },
        });
    let subnet = Some(ClientSubnet { address: Some(client), source_len: if client.is_ipv4() { 32 } else { 128 } });
    let explanation = Explanation {
        service: service.name.to_string(),
        rtype: case.lane.rtype().to_string(),
        ttl: service.ttl,
        client,
        class: profile.class.map(|class| terrain.classes[class as usize].name.clone()),
        matched_by: profile.class.map(|_| matched_by(profile)),
        private: terrain.clients.map.get(client) == netmap::Clients::PRIVATE,
        location: profile.location.map(|location| location.degrees()),
        scope: case
            .view
            .locate(terrain, case.lineup.is_contested(case.lane), Client { source: [0; 4].into(), subnet })
            .1,
        steps: steps.into(),
        answer: drawn.iter().map(|&at| servers[at as usize].target.clone()).collect(),
        servers,
        then: None,
    };
    (explanation, drawn)
}

impl Case<'_> {
    fn verdict(&self, server: &Server, (standing, cause): &(Standing, String), seen: &Recorder) -> Verdict {
        let scored = seen.scores.get(&server.site);
        let loss = if !self.lineup.admits(self.service, *standing) {
            Some((StepName::Eligible, cause.clone()))
        } else if !self.lineup.uses_tier(server.tier) {
            let hint = if self.lineup.has_any(self.lane) {
                ""
            } else {
                " while a lower one has a server of any family; see min_up"
            };
            Some((StepName::Tier, format!("tier {} is not needed{hint}", server.tier)))
        } else if server.target.lane() != self.lane {
            Some((StepName::Tier, format!("it has no {} record to give", self.lane.rtype())))
        } else if let Some(site) = seen.preferred.filter(|site| server.site != Some(*site)) {
            Some((StepName::Prefer, format!("the class prefers site {}", self.site(site))))
        } else if let Some(((score, false), best)) = scored.zip(seen.best) {
            let (behind, tolerance) = (score.total - best, self.service.factors.tolerance);
            Some((StepName::Score, format!("{behind:.1} ms behind the best, and the tolerance is {tolerance} ms")))
        } else {
            None
        };
        let (lost_at, reason) = loss.unzip();
        Verdict {
            server: server.name.clone(),
            target: server.target.to_string(),
            site: server.site.map(|site| self.site(site).into()),
            tier: server.tier,
            weight: server.weight,
            score: scored.filter(|_| lost_at.is_none_or(|step| step >= StepName::Score)).map(|scored| scored.0),
            lost_at,
            reason,
            share: 0.0,
        }
    }

    fn note(&self, step: StepName, profile: &Profile, seen: &Recorder) -> String {
        let class = profile.class.map(|class| &self.terrain.classes[class as usize]);
        match step {
            StepName::Eligible if self.standings.iter().all(|(standing, _)| *standing == Standing::Drained) => {
                "every server is drained, so the answer is empty".into()
            }
            StepName::Eligible if self.lineup.all_down => match self.service.all_down {
                AllDown::Answer => {
                    "no server is up, so all that are not drained count as up (all_down = \"answer\")".into()
                }
                AllDown::Empty => "no server is up, so the answer is empty (all_down = \"empty\")".into(),
            },
            StepName::Eligible => {
                let up = self.standings.iter().filter(|(standing, _)| *standing == Standing::Up).count();
                format!("{up} of {} up and not drained", self.standings.len())
            }
            StepName::Tier if self.lineup.tiers.is_empty() => "no tier has a server left".into(),
            StepName::Tier => {
                let tier = |&(tier, share): &(u32, f64)| match share < self.service.min_up {
                    true => format!("tier {tier}, with {:.0}% of its weight left (below min_up)", share * 100.0),
                    false => format!("tier {tier}"),
                };
                let tiers = self.lineup.tiers.iter().map(tier).collect::<Vec<_>>().join(", and ");
                if self.lineup.has_any(self.lane) {
                    tiers
                } else {
                    format!("{tiers}, where no {} record is left", self.lane.rtype())
                }
            }
            StepName::Prefer => match (class, seen.preferred) {
                (None, _) => "the client is in no class".into(),
                (Some(class), Some(site)) => {
                    format!("{} is class {}'s first choice with a server left", self.site(site), class.name)
                }
                (Some(class), None) if class.prefer.is_empty() => format!("class {} lists no sites", class.name),
                (Some(class), None) => format!("no site that class {} lists has a server left", class.name),
            },
            StepName::Score
                if seen.best.is_some()
                    && seen.scores.values().all(|(score, _)| score.latency_source == LatencySource::Unknown) =>
            {
                format!(
                    "no latency is known, so all are priced alike; within {} ms of the cheapest",
                    self.service.factors.tolerance
                )
            }
            StepName::Score => seen.best.map_or("no server is left to score".into(), |best| {
                format!("within {} ms of the best, {best:.1} ms", self.service.factors.tolerance)
            }),
            StepName::Draw => format!("up to {} by weight, afresh for each query", self.service.answers),
        }
    }

    fn site(&self, site: SiteId) -> &str {
        &self.terrain.sites[site as usize].name
    }
}

fn matched_by(profile: &Profile) -> String {
    match profile.matched {
        None | Some(Matcher::Network(_)) => "network".into(),
        Some(Matcher::Asn(asn)) => format!("asn {asn}"),
        Some(Matcher::Country(code)) => format!("country {}", code.escape_ascii()),
        Some(Matcher::Continent(code)) => format!("continent {}", code.escape_ascii()),
    }
}
