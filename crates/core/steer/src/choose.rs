//! Pin, Shed, Prefer, Score and Draw: the steps that are taken for each query.
//!
//! There is one function for them. It leaves behind what became of each group of servers, and explanations, replays and
//! the shedder read that, so none of them can disagree with an answer.

use std::cmp::Reverse;

use netmap::Fit;

use crate::draw::Draw;
use crate::latency::{self, Addresses, Asker, SiteLatency};
use crate::lineup::Group;
use crate::measured::Pin;
use crate::model::Identified;
use crate::{
    Client, Cohorts, Lane, Limit, Lineup, MAX_SERVERS, Measured, Network, PinRecord, Pins, Score, Seconds, Service,
    SiteId, StepName, Topology, View,
};

/// Absorbs rounding, so that a score exactly at the tolerance is within it.
const ROUNDING_MS: f64 = 1e-6;
/// What a client loses by each step down its class's `prefer`, when networks are shed: those that prefer go last.
const PREFERENCE_MS: f64 = 10_000.0;
/// Networks that would lose the same by moving are spread over this much, so that they can be shed a few at a time.
const SPREAD_MS: f64 = 4.0;

/// One client's query for one service, after the Match step, with all that is needed to answer it.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub topology: &'a Topology,
    pub measured: &'a Measured,
    pub service: &'a Service,
    pub(crate) cohorts: &'a Cohorts,
    pub(crate) fit: Fit,
    pub(crate) view: &'a View,
    /// The lineup of the cohort that fits the client.
    pub lineup: &'a Lineup,
    pub lane: Lane,
    pub client: Client,
}

pub struct Choice<'a> {
    /// Positions in the service, in the order drawn.
    pub servers: &'a [u32],
    /// The prefix length of the client subnets for which the answer holds (RFC 7871).
    pub scope: u8,
    /// A pin for the caller to store, because it is new or its use is due to be noted.
    pub pin: Option<PinRecord>,
}

/// A server that may be drawn first.
#[derive(Clone, Copy)]
pub struct Chance {
    /// The server's position in the service.
    pub server: u32,
    pub share: f64,
    /// A server that has its share from a shift is not scored.
    pub score: Score,
}

/// What became of one group.
#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    pub score: Score,
    /// The score, with the class's preference and any price of shedding.
    priced_total: f64,
    pub lost_at: Option<StepName>,
}

/// The server to which the client's network is pinned.
#[derive(Clone, Copy)]
pub(crate) struct Pinned {
    /// The server's position in the service.
    pub server: u32,
    pub until: Seconds,
}

/// One thread's random numbers and working space. Its lists are made at their largest, so choosing never allocates.
pub struct Chooser {
    draw: Draw,
    latencies: Vec<SiteLatency>,
    /// An outcome for each group that was judged. With `JUDGE_ALL`, that is each of the lane's.
    pub(crate) outcomes: Vec<Outcome>,
    pub(crate) network: Option<Network>,
    pub(crate) preferred: Option<SiteId>,
    pub(crate) pinned: Option<Pinned>,
}

impl Chooser {
    pub fn new(seed: u64) -> Self {
        let latencies = Vec::with_capacity(MAX_SERVERS);
        let outcomes = Vec::with_capacity(MAX_SERVERS);
        Self { draw: Draw::new(seed), latencies, outcomes, network: None, preferred: None, pinned: None }
    }

    /// Chooses the servers of one answer.
    ///
    /// Answers pass false for `JUDGE_ALL`, and skip what cannot change the result. With true, every group is judged, so
    /// that the outcomes can be read afterwards, and no runner-up is tried.
    #[inline]
    pub fn choose<const JUDGE_ALL: bool>(&mut self, question: &Question<'_>) -> Choice<'_> {
        let Question { topology, measured, service, lineup, lane, .. } = *question;
        let mut groups = lineup.groups(lane);
        let shedding =
            lineup.has_limits && groups.iter().flat_map(Group::limits).any(|limit| measured.price(limit) > 0.0);
        let (asker, mut scope) = question.asker(JUDGE_ALL, shedding);
        self.network = asker.addresses.map(|addresses| Network::of(addresses.client));
        self.draw.chosen.clear();
        let pin = self.pin(question);
        let is_settled_by_pin = self.draw.chosen.len() >= service.answers;
        if pin.is_none() {
            self.shift(question);
        }

        let class = asker.profile.class.filter(|_| service.follows_prefer);
        let prefer = class.map_or(&[][..], |class| &topology.classes[class as usize].prefer);
        // Unless something is shed, the first preferred site with a server wins, so the others need no judging.
        if !JUDGE_ALL && !shedding && lane != Lane::Delegation {
            groups =
                prefer.iter().map(|site| at_site(groups, *site)).find(|groups| !groups.is_empty()).unwrap_or(groups);
        }
        self.outcomes.clear();
        // One group needs no judging, but its scope still depends on what has been measured.
        let is_judged = groups.len() > 1 || asker.addresses.is_some();
        if JUDGE_ALL || is_judged && !is_settled_by_pin {
            let narrowest = self.price(question, &asker, groups, prefer);
            self.judge(question, groups, prefer);
            let goes_by_latency =
                self.preferred.is_none() && lineup.is_contested(lane) && service.factors.latency > 0.0;
            if goes_by_latency {
                scope = scope.max(narrowest);
            }
            if !JUDGE_ALL && goes_by_latency && topology.measuring.explore > 0.0 && self.try_runner_up(question) {
                scope = scope.max(self.network.map_or(0, Network::prefix_len));
            }
        }
        self.draw(question, groups);

        let pin = self.pin_to_store(question, pin);
        // A choice that went by the resolver's address may have a scope of the other family.
        let scope = question.subnet().map_or(0, |subnet| scope.min(if subnet.is_ipv4() { 32 } else { 128 }));
        // An empty answer is empty for all the clients that the Match step treats alike.
        let is_empty_for_all = !lineup.has_any(lane);
        let scope = if is_empty_for_all { question.fit.scope } else { scope.max(question.fit.scope) };
        Choice { servers: &self.draw.chosen, scope, pin }
    }

    /// For a sticky service: the pin that was used, if it is due for renewal, or else a new pin to the first server drawn.
    #[inline]
    fn pin_to_store(&self, question: &Question<'_>, used: Option<Pin>) -> Option<PinRecord> {
        let Question { measured, service, lane, .. } = *question;
        let network = self.network?;
        let sticky = service.sticky?;
        let first = *self.draw.chosen.first()?;
        let key = Pins::key(service, lane, network);
        let now = measured.now();
        let pin = match used {
            Some(pin) => pin.renewed(sticky, now)?,
            None => Pin::new(&service.servers[first as usize], now, measured.pins.get(key, sticky, now)),
        };
        Some(pin.record(key, sticky))
    }

    /// After a choice with `JUDGE_ALL`: each server that may be drawn first.
    pub fn chances(&self, question: &Question<'_>) -> Vec<Chance> {
        let Question { service, lineup, lane, .. } = *question;
        let shifts = lineup.shifts(lane);
        let shifted: f64 = shifts.clone().map(|shift| shift.share).sum();
        let mut chances: Vec<Chance> =
            shifts.map(|shift| Chance { server: shift.server, share: shift.share, score: Score::default() }).collect();
        let judged = lineup.groups(lane).iter().zip(&self.outcomes);
        let kept_weight: u64 =
            judged.clone().filter(|(_, outcome)| outcome.lost_at.is_none()).map(|(group, _)| group.weight).sum();
        for (group, outcome) in judged {
            let share_of_one = if outcome.lost_at.is_none() { (1.0 - shifted) / kept_weight as f64 } else { 0.0 };
            chances.extend(group.members.iter().map(|member| Chance {
                server: member.server,
                share: share_of_one * member.weight as f64,
                score: outcome.score,
            }));
        }
        if service.sticky.is_some() {
            let first = self.draw.chosen.first();
            chances.iter_mut().for_each(|chance| chance.share = if Some(&chance.server) == first { 1.0 } else { 0.0 });
        }
        chances.retain(|chance| chance.share > 0.0);
        chances
    }

    /// After a choice with `JUDGE_ALL`: each limit that the client would come to if it shed nothing, and the highest price at
    /// which the client stays. That is infinite for one that is pinned, or has nowhere else to go.
    pub fn margins(&self, question: &Question<'_>, mut take: impl FnMut(Limit, f64)) {
        let Some(network) = self.network else { return };
        let groups = question.lineup.groups(question.lane);
        let totals_from =
            |at: usize| groups[at..].iter().zip(self.outcomes[at..].iter().map(|outcome| outcome.priced_total));
        let Some((leader, leader_total)) = totals_from(0).min_by(|(_, a), (_, b)| a.total_cmp(b)) else { return };
        for (at, group) in groups.iter().enumerate() {
            // A limit's groups lie side by side, so each limit is dealt with at the first of them.
            let starts_here = |limit: &Limit| at == 0 || !groups[at - 1].has_limit(*limit);
            for limit in group.limits().filter(starts_here) {
                // `lead` is how far the best group under the limit is ahead of the best outside it. The leader is one of the two.
                let lead = if leader.has_limit(limit) {
                    let outside = totals_from(0).filter(|(group, _)| !group.has_limit(limit));
                    outside.map(|(_, total)| total).fold(f64::INFINITY, f64::min) - leader_total
                } else {
                    let under = totals_from(at).take_while(|(group, _)| group.has_limit(limit));
                    leader_total - under.map(|(_, total)| total).fold(f64::INFINITY, f64::min)
                };
                let margin = lead + question.service.factors.tolerance + surcharge(question.measured, limit, network);
                match self.pinned {
                    Some(Pinned { server, .. })
                        if question.service.servers[server as usize].limits.contains(&Some(limit)) =>
                    {
                        take(limit, f64::INFINITY)
                    }
                    None if margin >= 0.0 => take(limit, margin + SPREAD_MS * network.fraction(limit.digest)),
                    _ => {}
                }
            }
        }
    }

    /// Takes the network's pinned server, if that is still in the running.
    #[inline]
    fn pin(&mut self, &Question { measured, service, lineup, lane, .. }: &Question<'_>) -> Option<Pin> {
        self.pinned = None;
        let sticky = service.sticky?;
        let pin = measured.pins.get(Pins::key(service, lane, self.network?), sticky, measured.now())?;
        let server = lineup.running_in(lane).find(|at| pin.is_to(&service.servers[*at as usize]))?;
        self.draw.chosen.push(server);
        self.pinned = Some(Pinned { server, until: pin.end(sticky) });
        Some(pin)
    }

    /// Begins the answer with a shifted server, in that server's share of the cases. On a sticky service the network
    /// decides, so that a network which has moved stays moved as the share grows.
    #[inline]
    fn shift(&mut self, &Question { service, lineup, lane, .. }: &Question<'_>) {
        let mut shifts = lineup.shifts(lane).peekable();
        if shifts.peek().is_none() {
            return;
        }
        let mut point = match self.network {
            Some(network) if service.sticky.is_some() => network.fraction(service.digest),
            _ => self.draw.rng.f64(),
        };
        let drawn = shifts.find(|shift| {
            point -= shift.share;
            point < 0.0
        });
        self.draw.chosen.extend(drawn.map(|shift| shift.server));
    }

    /// Gives each group its outcome, and returns how narrow the latencies make the scope.
    #[inline]
    fn price(&mut self, question: &Question<'_>, asker: &Asker, groups: &[Group], prefer: &[SiteId]) -> u8 {
        let Question { topology, measured, service, lineup, .. } = *question;
        let scope =
            latency::gather(topology, measured, asker, groups.iter().map(|group| group.site), &mut self.latencies);
        latency::compare(&self.latencies, |round_trip| {
            let group = &groups[self.outcomes.len()];
            let score = group.score.with_latency(round_trip, service.factors.latency);
            let mut priced_total = score.total;
            if lineup.has_limits
                && let Some(network) = self.network
            {
                priced_total +=
                    PREFERENCE_MS * prefer.iter().take_while(|site| group.site != Some(**site)).count() as f64;
                priced_total += group.limits().map(|limit| surcharge(measured, limit, network)).sum::<f64>();
            }
            self.outcomes.push(Outcome { score, priced_total, lost_at: None });
        });
        scope
    }

    /// Takes the Shed, Prefer and Score steps. Each step leaves at least the best group.
    #[inline]
    fn judge(
        &mut self,
        &Question { measured, service, lineup, .. }: &Question<'_>,
        groups: &[Group],
        prefer: &[SiteId],
    ) {
        // The most that a group may cost, by some figure, and still be within the tolerance of the best that is left.
        let cutoff = |outcomes: &[Outcome], figure: fn(&Outcome) -> f64| {
            let best =
                outcomes.iter().filter(|outcome| outcome.lost_at.is_none()).map(figure).fold(f64::INFINITY, f64::min);
            best + service.factors.tolerance + ROUNDING_MS / 2.0
        };
        if lineup.has_limits {
            let cutoff = cutoff(&self.outcomes, |outcome| outcome.priced_total);
            let sheds = |group: &Group| group.limits().any(|limit| measured.price(limit) > 0.0);
            drop_at(StepName::Shed, groups, &mut self.outcomes, |group, outcome| {
                outcome.priced_total > cutoff && sheds(group)
            });
        }
        let is_left = |site: &SiteId| {
            groups
                .iter()
                .zip(&self.outcomes)
                .any(|(group, outcome)| group.site == Some(*site) && outcome.lost_at.is_none())
        };
        self.preferred = prefer.iter().copied().find(is_left);
        if self.preferred.is_some() {
            drop_at(StepName::Prefer, groups, &mut self.outcomes, |group, _| group.site != self.preferred);
        }
        let cutoff = cutoff(&self.outcomes, |outcome| outcome.score.total);
        drop_at(StepName::Score, groups, &mut self.outcomes, |_, outcome| outcome.score.total > cutoff);
    }

    /// Passive figures describe only the site that was chosen. So now and then the client is sent to the best site that
    /// lacks a figure, if a good one could make that site win. Returns whether this answer does so.
    fn try_runner_up(&mut self, &Question { topology, service, lane, .. }: &Question<'_>) -> bool {
        if service.sticky.is_some() || lane == Lane::Delegation || self.draw.rng.f64() >= topology.measuring.explore {
            return false;
        }
        let winner =
            self.outcomes.iter().find(|outcome| outcome.lost_at.is_none()).map_or(0.0, |outcome| outcome.score.total);
        let could_win = |outcome: &Outcome| {
            outcome.lost_at == Some(StepName::Score) && outcome.score.total - outcome.score.latency < winner
        };
        let untried =
            (0..self.outcomes.len()).filter(|at| could_win(&self.outcomes[*at]) && self.latencies[*at].worth_trying);
        let Some(best) = untried.min_by(|a, b| self.outcomes[*a].score.total.total_cmp(&self.outcomes[*b].score.total))
        else {
            return false;
        };
        self.keep_only(best);
        true
    }

    #[inline]
    fn draw(&mut self, &Question { service, lane, .. }: &Question<'_>, groups: &[Group]) {
        // Draws from the group at `next`, or without that from all that have not lost. Says whether the answer is still short.
        let mut draw_from = |outcomes: &[Outcome], next: Option<usize>| {
            let is_kept = |at: usize| {
                next.map_or(outcomes.get(at).is_none_or(|outcome| outcome.lost_at.is_none()), |next| at == next)
            };
            let kept = groups.iter().enumerate().filter(|(at, _)| is_kept(*at)).map(|(_, group)| group);
            match self.network {
                Some(network) if service.sticky.is_some() => self.draw.by_network(service, kept, network),
                _ => self.draw.at_random(service, kept),
            }
            self.draw.chosen.len() < service.answers
        };
        // A resolver needs somewhere to turn, so a short set of name servers is filled with the next best.
        let mut wants_more = draw_from(&self.outcomes, None);
        let mut last = None;
        while wants_more && lane == Lane::Delegation {
            // The groups that lost at the latest step come first, and among those the cheapest.
            let order =
                |(at, outcome): (usize, &Outcome)| Some((Reverse(outcome.lost_at?), outcome.score.total.to_bits(), at));
            let Some(next) = self.outcomes.iter().enumerate().filter_map(order).filter(|next| Some(*next) > last).min()
            else {
                break;
            };
            let (_, _, group) = next;
            wants_more = draw_from(&self.outcomes, Some(group));
            last = Some(next);
        }
    }

    fn keep_only(&mut self, kept: usize) {
        for (at, outcome) in self.outcomes.iter_mut().enumerate() {
            outcome.lost_at = (at != kept).then_some(StepName::Score);
        }
    }
}

impl Question<'_> {
    /// How narrow the Match step alone makes the scope.
    pub fn match_scope(&self) -> u8 {
        self.fit.scope
    }

    #[inline]
    fn subnet(&self) -> Option<std::net::IpAddr> {
        self.client.subnet_for(self.lane)
    }

    /// Who the choice is for, and the scope so far. Most services need only the view, which is the quicker.
    #[inline]
    pub(crate) fn asker(&self, judge_all: bool, shedding: bool) -> (Asker, u8) {
        let Self { topology, measured, service, view, lineup, lane, client: Client { source, .. }, .. } = *self;
        let subnet = self.subnet();
        let contested = lineup.is_contested(lane);
        let (profile, scope) = view.locate(topology, contested, source, subnet);
        let by_network = service.sticky.is_some() || shedding;
        let by_figures = contested
            && service.factors.latency > 0.0
            && (measured.latencies.networks() > 0 || topology.goes_by_address);
        if !(judge_all || by_network || by_figures) {
            return (Asker { profile, addresses: None }, scope);
        }
        let Identified { profile, address, extent } = topology.identify(source, subnet);
        let goes_by_subnet = subnet == Some(address);
        let scope = if goes_by_subnet && by_network {
            extent.max(Network::of(address).prefix_len())
        } else if !goes_by_subnet && (by_network || by_figures) {
            // Any subnet is a private one that no class names. Its scope must not reach a public one.
            scope.max(extent)
        } else {
            scope
        };
        (Asker { profile, addresses: Some(Addresses { client: address, resolver: source }) }, scope)
    }
}

/// What a limit adds to its servers for this network.
#[inline]
fn surcharge(measured: &Measured, limit: Limit, network: Network) -> f64 {
    let price = measured.price(limit);
    if price > 0.0 { price - SPREAD_MS * network.fraction(limit.digest) } else { 0.0 }
}

/// Marks the groups that are still in the running, and that `loses` picks, as lost at `step`.
#[inline]
fn drop_at(step: StepName, groups: &[Group], outcomes: &mut [Outcome], loses: impl Fn(&Group, &Outcome) -> bool) {
    for (group, outcome) in groups.iter().zip(outcomes).filter(|(_, outcome)| outcome.lost_at.is_none()) {
        outcome.lost_at = loses(group, outcome).then_some(step);
    }
}

#[inline]
fn at_site(groups: &[Group], site: SiteId) -> &[Group] {
    let groups = &groups[groups.partition_point(|group| group.site < Some(site))..];
    &groups[..groups.partition_point(|group| group.site == Some(site))]
}
