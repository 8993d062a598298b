//! One choice, recorded as it is made and put into words.

use std::collections::HashMap;

use netmap::{Matcher, Profile, Route};

use crate::choose::{Outcome, Pinned};
use crate::lineup::Tier;
use crate::{
    AllDown, Chooser, Condition, Explanation, Lane, LatencySource, Question, Server, Standing, Step, StepName, Verdict,
};

/// How many servers that are not checked the Eligible step names.
const MAX_UNCHECKED_NAMED: usize = 3;
/// How many of a server's `clients` the Match step names.
const MAX_RULES_NAMED: usize = 4;

/// What is to be explained.
pub struct Case<'a> {
    /// The question, whose client subnet is the client's whole address.
    pub question: Question<'a>,
    /// The condition of each server.
    pub conditions: &'a [Condition],
    /// For each server, the cause of its standing. One that is up has a cause only if a check of it cannot be made, or
    /// one of its addresses is failing.
    pub causes: &'a [String],
    /// Given a limit's ID, says in words how full the limit is and how much it sheds.
    pub limits: &'a dyn Fn(usize) -> String,
}

const STEPS: [StepName; 8] = [
    StepName::Eligible,
    StepName::Match,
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
    /// The rules that fit the client, the narrowest first.
    fitting: Vec<Route>,
}

/// A choice, put into words.
pub struct ExplainedChoice {
    /// The caller fills in the answer, since that may come from nested services.
    pub explanation: Explanation,
    /// The positions of the servers that were drawn.
    pub drawn: Vec<u32>,
}

pub fn explain(case: &Case<'_>, chooser: &mut Chooser) -> ExplainedChoice {
    let question @ Question { topology, service, cohorts, lineup, lane, client, .. } = &case.question;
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
        chances: chooser.chances(question).into_iter().map(|chance| (chance.server, chance.share)).collect(),
        fitting: cohorts
            .rules
            .iter()
            .flat_map(|rules| rules.fitting(&topology.clients, client.source, client.subnet_for(*lane)))
            .collect(),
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
    let steps = STEPS.into_iter().filter(|step| *step != StepName::Match || cohorts.rules.is_some());
    let address = client.subnet.and_then(|subnet| subnet.address).unwrap_or(client.source);
    let explanation = Explanation {
        service: service.name.to_string(),
        rtype: lane.rtype().to_string(),
        ttl: service.ttl,
        client: address,
        class: profile.class.map(|class| topology.classes[class as usize].name.clone()),
        network: chooser.network.map(|network| network.to_string()).unwrap_or_default(),
        matched_by: profile.class.map(|_| matched_by(profile)),
        private: topology.clients.map.get(address) == netmap::Clients::PRIVATE
            && decision.fitting.iter().all(|route| route.rule == netmap::Rule::Anyone),
        location: profile.location.map(|location| location.degrees()),
        scope,
        steps: steps.map(|step| Step { step, note: decision.note(step), kept: kept(step) }).collect(),
        answer: Vec::new(),
        servers,
        then: None,
        nested: Vec::new(),
    };
    ExplainedChoice { explanation, drawn }
}

impl Decision<'_> {
    fn verdict(&self, server: &Server, at: u32) -> Verdict {
        let (lost_at, reason) = self.loss(server, at).unzip();
        let reason = reason.or_else(|| self.remark(at));
        Verdict {
            server: server.name.clone(),
            target: server.target_text(),
            is_nested: server.nested_service().is_some(),
            clients: server.clients_text(),
            site: server.site.map(|site| self.site(site).into()),
            tier: server.tier,
            weight: server.weight,
            score: self.outcomes.get(&at).filter(|_| lost_at != Some(StepName::Prefer)).map(|outcome| outcome.score),
            lost_at,
            reason,
            share: self.chances.get(&at).copied().unwrap_or(0.0),
            views: Vec::new(),
        }
    }

    /// What there is to say of a server that has not lost.
    fn remark(&self, at: u32) -> Option<String> {
        let condition = &self.case.conditions[at as usize];
        let cause = Some(self.case.causes[at as usize].clone()).filter(|cause| !cause.is_empty());
        let shift = condition.shifted_share.map(|share| format!("a shift gives it {:.0}%", 100.0 * share));
        let slow_start = (condition.weight_share < 1.0)
            .then(|| format!("starting slowly, at {:.0}% of its weight", 100.0 * condition.weight_share));
        let remarks: Vec<String> = [cause, shift, slow_start].into_iter().flatten().collect();
        (!remarks.is_empty()).then(|| remarks.join("; "))
    }

    /// The step at which a server lost before any score was known, if it did, and why.
    fn early_loss(&self, server: &Server, at: u32) -> Option<(StepName, String)> {
        let Question { service, cohorts, fit, lineup, lane, .. } = self.case.question;
        let condition = &self.case.conditions[at as usize];
        let cause = &self.case.causes[at as usize];
        let standing_in_lane = condition.lanes[lane as usize];
        let is_of_cohort =
            fit.cohort.is_some_and(|cohort| cohorts.list[cohort as usize].servers.binary_search(&at).is_ok());
        let has_no_record = condition.lanes.iter().all(Option::is_none);
        if has_no_record || !lineup.admits(service, standing_in_lane.unwrap_or(condition.standing)) {
            let lack = || format!("it has no {} record left", lane.rtype());
            Some((StepName::Eligible, if cause.is_empty() { lack() } else { cause.clone() }))
        } else if !is_of_cohort {
            Some((StepName::Match, self.mismatch(server, at)))
        } else if lineup.shifts(lane).any(|shift| shift.server == at) || self.outcomes.contains_key(&at) {
            None
        } else if condition.shifted_share == Some(0.0) {
            Some((StepName::Tier, "a shift gives it 0%".into()))
        } else if !lineup.uses_tier(server.tier, lane) && (standing_in_lane.is_some() || !self.uses_in_any_lane(server))
        {
            let hint = if lineup.has_any(lane) { "" } else { " while a lower one has a server of the other family" };
            Some((StepName::Tier, format!("tier {} is not needed{hint}", server.tier)))
        } else if standing_in_lane.is_none() {
            Some((StepName::Tier, format!("it has no {} record to give", lane.rtype())))
        } else if server.weight == 0 {
            Some((StepName::Tier, "its weight is 0, and its tier has another server".into()))
        } else {
            Some((StepName::Eligible, format!("{cause}, while another server of its tier is up")))
        }
    }

    fn uses_in_any_lane(&self, server: &Server) -> bool {
        Lane::ALL.into_iter().any(|lane| self.case.question.lineup.uses_tier(server.tier, lane))
    }

    /// Why an eligible server is not in the client's cohort.
    fn mismatch(&self, server: &Server, at: u32) -> String {
        let cohorts = &self.case.question.cohorts.list;
        let fits = self.fitting.iter().any(|route| cohorts[route.cohort as usize].servers.binary_search(&at).is_ok());
        match self.matched_route() {
            Some(route) if fits => format!("another server is for {}", self.rule_text(route)),
            _ if server.clients.len() > MAX_RULES_NAMED => "it is for other clients".into(),
            _ => format!("it is for {}", server.clients_text().join(", ")),
        }
    }

    fn matched_route(&self) -> Option<&Route> {
        self.fitting.iter().find(|route| Some(route.cohort) == self.case.question.fit.cohort)
    }

    fn rule_text(&self, route: &Route) -> String {
        let classes = &self.case.question.topology.classes;
        let rule = route.rule.with_class(|class| Some(classes[*class as usize].name.clone()));
        rule.map(|rule| rule.to_string()).unwrap_or_default()
    }

    /// Which rule has decided, and which narrower ones could not.
    fn match_note(&self) -> String {
        let matched = self.matched_route();
        let passed_over = self.fitting.iter().take_while(|route| Some(*route) != matched);
        let passed_over: Vec<String> = passed_over.map(|route| self.rule_text(route)).collect();
        let outcome = match matched {
            Some(Route { rule: netmap::Rule::Anyone, .. }) => "the servers without `clients`".into(),
            Some(route) => format!("the servers for {}", self.rule_text(route)),
            None if passed_over.is_empty() => "no server is for this client, so the answer is empty".into(),
            None => "the answer is empty".into(),
        };
        if passed_over.is_empty() {
            return outcome;
        }
        format!("{outcome}, since none for {} is left", passed_over.join(" or "))
    }

    /// The step at which a server lost, if it did, and why.
    fn loss(&self, server: &Server, at: u32) -> Option<(StepName, String)> {
        let Question { service, measured, .. } = self.case.question;
        if let Some(loss) = self.early_loss(server, at) {
            return Some(loss);
        }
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
        let outcome = self.outcomes.get(&at)?;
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
            StepName::Eligible if service.servers.is_empty() => "the service has no server now".into(),
            StepName::Eligible if self.case.conditions.iter().all(|it| it.standing == Standing::Drained) => {
                "every server is drained, so the answer is empty".into()
            }
            StepName::Eligible if lineup.all_down && !self.fitting.is_empty() => {
                "no server for this client is up, so the nearest fit counts as up (all_down = \"answer\")".into()
            }
            StepName::Eligible if lineup.all_down => match service.all_down {
                AllDown::Answer => {
                    "no server is up, so all that are not drained count as up (all_down = \"answer\")".into()
                }
                AllDown::Empty => "no server is up, so the answer is empty (all_down = \"empty\")".into(),
            },
            StepName::Eligible => self.eligible_note(),
            StepName::Match => self.match_note(),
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
            StepName::Prefer if !service.follows_prefer => "the service has prefer = false".into(),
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
            StepName::Draw if lineup.shifts(lane).next().is_some() => {
                let shifted: f64 = lineup.shifts(lane).map(|shift| 100.0 * shift.share).sum();
                format!("up to {}: {shifted:.0}% by a shift, and the rest by weight", service.answers)
            }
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
        let Case { question, conditions, causes, .. } = self.case;
        let all = question.service.servers.iter().zip(*causes).zip(*conditions);
        let eligible = all.filter(|(_, condition)| condition.standing.is_eligible()).map(|(with_cause, _)| with_cause);
        let mut note = format!("{} of {} up and not drained", eligible.clone().count(), conditions.len());
        let mut unchecked = eligible.filter(|(_, cause)| !cause.is_empty());
        for (server, cause) in unchecked.by_ref().take(MAX_UNCHECKED_NAMED) {
            note += &format!("; {} is {cause}", server.name);
        }
        match unchecked.count() {
            0 => note,
            more => format!("{note}; {more} more are not checked, or are partly down"),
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
