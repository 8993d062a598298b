//! One choice, recorded as it is made and put into words.

use std::collections::HashMap;
use std::net::IpAddr;

use netmap::{Matcher, Profile};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::choose::{Outcome, Pinned};
use crate::lineup::Tier;
use crate::{AllDown, Chooser, Lane, LatencySource, Question, Score, Server, Standing};

/// How many servers that are not checked the Eligible step names.
const MAX_UNCHECKED_NAMED: usize = 3;

/// What is to be explained.
pub struct Case<'a> {
    /// The question, whose client subnet is the client's whole address.
    pub question: Question<'a>,
    /// For each server, its standing and the cause. One that is up has a cause only if its check cannot be made.
    pub standings: &'a [(Standing, String)],
    /// Given a limit's ID, says in words how full the limit is and how much it sheds.
    pub limits: &'a dyn Fn(usize) -> String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Explanation {
    pub service: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub ttl: u32,
    pub client: IpAddr,
    pub class: Option<String>,
    /// By which it is measured, pinned and shed.
    pub network: String,
    /// What put the client in its class: `network`, `asn 64500`, `country DE` or `continent EU`.
    pub matched_by: Option<String>,
    pub location: Option<[f64; 2]>,
    /// The address is private and in no class, so as a client subnet it yields to the resolver's own.
    pub private: bool,
    /// The scope for this address as a client subnet, from the resolver that was given, or one of which nothing is known.
    pub scope: u8,
    pub steps: Vec<Step>,
    pub servers: Vec<Verdict>,
    /// One draw.
    pub answer: Vec<String>,
    /// The service that a CNAME in the answer leads to.
    pub then: Option<Box<Explanation>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum StepName {
    Eligible,
    Tier,
    Pin,
    Shed,
    Prefer,
    Score,
    Draw,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    pub step: StepName,
    pub kept: Vec<String>,
    pub note: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Verdict {
    pub server: String,
    pub target: String,
    pub site: Option<String>,
    pub tier: u32,
    pub weight: u32,
    /// Absent if the server was out before the Score step.
    pub score: Option<Score>,
    pub lost_at: Option<StepName>,
    /// Why it lost; or, for one that did not, why its health is not known.
    pub reason: Option<String>,
    /// Its chance of being drawn first.
    pub share: f64,
}

const STEPS: [StepName; 7] = [
    StepName::Eligible,
    StepName::Tier,
    StepName::Pin,
    StepName::Shed,
    StepName::Prefer,
    StepName::Score,
    StepName::Draw,
];

/// A choice that has been made.
struct Decision<'a> {
    case: &'a Case<'a>,
    chooser: &'a Chooser,
    profile: &'a Profile,
    /// The outcome of each server in the running, by its position in the service.
    outcomes: HashMap<u32, Outcome>,
    chances: HashMap<u32, f64>,
    best: Option<f64>,
}

/// Makes a choice, and returns its explanation with the positions of the servers drawn.
pub fn explain(case: &Case<'_>, chooser: &mut Chooser) -> (Explanation, Vec<u32>) {
    let question @ Question { topology, service, lineup, lane, client, .. } = &case.question;
    let choice = chooser.choose::<true>(question);
    let drawn = choice.servers.to_vec();
    let scope = choice.scope;
    let profile = &question.asker(true, false).0.profile;
    let judged = lineup.groups(*lane).iter().zip(&chooser.outcomes);
    let decision = Decision {
        case,
        chooser,
        profile,
        outcomes: judged
            .flat_map(|(group, outcome)| group.members.iter().map(|member| (member.server, *outcome)))
            .collect(),
        chances: chooser.chances(question).map(|(server, chance, _)| (server, chance)).collect(),
        best: chooser
            .outcomes
            .iter()
            .filter(|outcome| outcome.lost_at.is_none())
            .map(|outcome| outcome.score.total)
            .reduce(f64::min),
    };
    let servers: Vec<Verdict> =
        service.servers.iter().zip(0..).map(|(server, at)| decision.verdict(server, at)).collect();
    let kept = |step: StepName| match step {
        StepName::Draw => drawn.iter().map(|&at| servers[at as usize].server.clone()).collect(),
        _ => servers
            .iter()
            .filter(|verdict| verdict.lost_at.is_none_or(|lost| lost > step))
            .map(|verdict| verdict.server.clone())
            .collect(),
    };
    let address = client.subnet.and_then(|subnet| subnet.address).unwrap_or(client.source);
    let explanation = Explanation {
        service: service.name.to_string(),
        rtype: lane.rtype().to_string(),
        ttl: service.ttl,
        client: address,
        class: profile.class.map(|class| topology.classes[class as usize].name.clone()),
        network: chooser.network.map(|network| network.to_string()).unwrap_or_default(),
        matched_by: profile.class.map(|_| matched_by(profile)),
        private: topology.clients.map.get(address) == netmap::Clients::PRIVATE,
        location: profile.location.map(|location| location.degrees()),
        scope,
        steps: STEPS.map(|step| Step { step, note: decision.note(step), kept: kept(step) }).into(),
        answer: drawn.iter().map(|&at| servers[at as usize].target.clone()).collect(),
        servers,
        then: None,
    };
    (explanation, drawn)
}

impl Decision<'_> {
    fn verdict(&self, server: &Server, at: u32) -> Verdict {
        let (lost_at, reason) = self.loss(server, at).unzip();
        let (_, cause) = &self.case.standings[at as usize];
        let reason = reason.or_else(|| (!cause.is_empty()).then(|| cause.clone()));
        Verdict {
            server: server.name.clone(),
            target: server.target.to_string(),
            site: server.site.map(|site| self.site(site).into()),
            tier: server.tier,
            weight: server.weight,
            score: self.outcomes.get(&at).filter(|_| lost_at != Some(StepName::Prefer)).map(|outcome| outcome.score),
            lost_at,
            reason,
            share: self.chances.get(&at).copied().unwrap_or(0.0),
        }
    }

    /// The step at which a server lost, if it did, and why.
    fn loss(&self, server: &Server, at: u32) -> Option<(StepName, String)> {
        let Question { service, lineup, lane, measured, .. } = self.case.question;
        let (standing, cause) = &self.case.standings[at as usize];
        if !lineup.admits(service, *standing) {
            return Some((StepName::Eligible, cause.clone()));
        } else if !lineup.uses_tier_of(server) {
            let hint = if lineup.has_any(lane) { "" } else { " while a lower one has a server of the other family" };
            return Some((StepName::Tier, format!("tier {} is not needed{hint}", server.tier)));
        } else if server.target.lane() != lane {
            return Some((StepName::Tier, format!("it has no {} record to give", lane.rtype())));
        }
        let Some(outcome) = self.outcomes.get(&at) else {
            return Some((StepName::Eligible, format!("{cause}, while another server of its tier is up")));
        };
        match self.chooser.pinned {
            Some(Pinned { server: pinned, .. }) if pinned == at => return None,
            Some(Pinned { server: pinned, .. }) if service.answers == 1 => {
                return Some((
                    StepName::Pin,
                    format!("the network is pinned to {}", service.servers[pinned as usize].name),
                ));
            }
            _ => {}
        }
        let reason = match outcome.lost_at? {
            StepName::Shed => {
                let limits = server.limits.iter().flatten().filter(|limit| measured.price(**limit) > 0.0);
                limits.map(|limit| (self.case.limits)(limit.id as usize)).collect::<Vec<_>>().join("; ")
            }
            StepName::Prefer => format!("the class prefers site {}", self.site(self.chooser.preferred?)),
            _ => format!(
                "{:.1} ms behind the best, and the tolerance is {} ms",
                outcome.score.total - self.best?,
                service.factors.tolerance
            ),
        };
        Some((outcome.lost_at?, reason))
    }

    fn note(&self, step: StepName) -> String {
        let Question { topology, measured, service, lineup, lane, .. } = self.case.question;
        let class = self.profile.class.map(|class| &topology.classes[class as usize]);
        let is_settled = self.chooser.pinned.is_some() && service.answers == 1;
        let network = self.chooser.network.map(|network| network.to_string()).unwrap_or_default();
        match step {
            StepName::Eligible if self.case.standings.iter().all(|(standing, _)| *standing == Standing::Drained) => {
                "every server is drained, so the answer is empty".into()
            }
            StepName::Eligible if lineup.all_down => match service.all_down {
                AllDown::Answer => {
                    "no server is up, so all that are not drained count as up (all_down = \"answer\")".into()
                }
                AllDown::Empty => "no server is up, so the answer is empty (all_down = \"empty\")".into(),
            },
            StepName::Eligible => self.eligible_note(),
            StepName::Tier if lineup.tiers.is_empty() => "no tier has a server left".into(),
            StepName::Tier => self.tier_note(),
            StepName::Pin => match (service.sticky, self.chooser.pinned) {
                (None, _) => "the service is not sticky".into(),
                (_, None) => format!("{network} has no pin to a server in the running"),
                (_, Some(Pinned { until: end, .. })) => format!(
                    "{network} is pinned, for {} s more unless it asks again",
                    end.saturating_sub(measured.now())
                ),
            },
            _ if is_settled => "the pin has decided".into(),
            StepName::Shed if !lineup.has_limits => "no server or site in the running has a capacity".into(),
            StepName::Shed if self.outcomes.values().any(|outcome| outcome.lost_at == Some(StepName::Shed)) => {
                format!("{network} is kept from what is full")
            }
            StepName::Shed => format!("nothing sheds {network}"),
            StepName::Prefer => match (class, self.chooser.preferred) {
                (None, _) => "the client is in no class".into(),
                (Some(class), Some(site)) => {
                    format!("{} is class {}'s first choice with a server left", self.site(site), class.name)
                }
                (Some(class), None) if class.prefer.is_empty() => format!("class {} lists no sites", class.name),
                (Some(class), None) => format!("no site that class {} lists has a server left", class.name),
            },
            StepName::Score => match self.best {
                None => "no server is left to score".into(),
                Some(_)
                    if self.outcomes.values().all(|outcome| outcome.score.latency_source == LatencySource::Unknown) =>
                {
                    format!(
                        "no latency is known, so all are priced alike; within {} ms of the cheapest",
                        service.factors.tolerance
                    )
                }
                Some(best) => format!("within {} ms of the best, {best:.1} ms", service.factors.tolerance),
            },
            StepName::Draw if service.sticky.is_some() => {
                format!("up to {} by weight, the same each time for {network}", service.answers)
            }
            StepName::Draw if lane == Lane::Delegation => {
                format!("{} by weight, made up from the next best if need be", service.answers)
            }
            StepName::Draw => {
                let explore = 100.0 * topology.measuring.explore;
                let tries = if explore > 0.0 {
                    format!("; {explore}% try a runner-up that lacks a fresh figure")
                } else {
                    String::new()
                };
                format!("up to {} by weight, afresh for each query{tries}", service.answers)
            }
        }
    }

    /// Which tiers are in use for the type that was asked.
    fn tier_note(&self) -> String {
        let Question { service, lineup, lane, .. } = self.case.question;
        let describe = |&Tier { number, share_left }: &Tier| {
            if share_left < service.min_up {
                format!("tier {number}, with {:.0}% of its weight left (below min_up)", share_left * 100.0)
            } else {
                format!("tier {number}")
            }
        };
        let list = |tiers: &[Tier]| tiers.iter().map(describe).collect::<Vec<_>>().join(", and ");
        match &lineup.further_tiers[lane as usize][..] {
            [] if lineup.has_any(lane) => list(&lineup.tiers),
            [] => format!("{}, where no {} record is left", list(&lineup.tiers), lane.rtype()),
            further => format!("{}, counting only the servers with {} records", list(further), lane.rtype()),
        }
    }

    /// How many servers are eligible, and which of them only because their health is not known.
    fn eligible_note(&self) -> String {
        let all = self.case.question.service.servers.iter().zip(self.case.standings);
        let eligible = all.filter(|(_, (standing, _))| matches!(standing, Standing::Up | Standing::Awaited));
        let mut note = format!("{} of {} up and not drained", eligible.clone().count(), self.case.standings.len());
        let mut unchecked = eligible.filter(|(_, (_, cause))| !cause.is_empty());
        for (server, (_, cause)) in unchecked.by_ref().take(MAX_UNCHECKED_NAMED) {
            note += &format!("; {} is {cause}", server.name);
        }
        match unchecked.count() {
            0 => note,
            more => format!("{note}; {more} more are not checked"),
        }
    }

    fn site(&self, site: crate::SiteId) -> &str {
        &self.case.question.topology.sites[site as usize].name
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
