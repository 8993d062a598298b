//! Eligible and Tier within one cohort: its servers in the running, whoever asks.

use std::collections::BTreeMap;

use netmap::Availability;

use crate::{AllDown, ByLane, Condition, Lane, Limit, Score, Server, Service, SiteId, Standing, Topology};

/// What a site's loss is taken to be where it is not known, but a rival's is.
const USUAL_LOSS_PERCENT: f64 = 0.25;
/// Weights are drawn in these parts, so that a server of weight 1 can start slowly too.
const PARTS_OF_A_WEIGHT: f64 = 1024.0;

/// The servers of one cohort that have passed Eligible and Tier.
pub struct Lineup {
    /// The groups of each lane, ordered by site. Servers at one site mostly score alike, so a query's work grows with
    /// sites and not with servers.
    lanes: ByLane<Vec<Group>>,
    /// The servers that take a set share of the answers. They are in no group.
    shifts: Vec<Shift>,
    /// No server is eligible, so `all_down` applies.
    pub all_down: bool,
    /// Every eligible server has been shifted to 0%, so a wider cohort should answer if one can.
    is_shifted_away: bool,
    /// Whether the tiers in use would answer each lane if all their servers were up.
    serves_lane: ByLane<bool>,
    /// Whether the tiers in use have servers at more than one site, up or not.
    contested: ByLane<bool>,
    /// Some server is failing a check.
    pub degraded: bool,
    /// Some server in the running counts against a capacity.
    pub has_limits: bool,
    /// The tiers in use when all servers count together.
    pub(crate) tiers: Vec<Tier>,
    /// The tiers in use when only one lane's servers count, if that takes higher ones than `tiers` has.
    pub(crate) further_tiers: ByLane<Vec<Tier>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Tier {
    pub number: u32,
    /// The share of its weight that is eligible.
    pub share_left: f64,
}

/// Running servers of one site and lane that score alike.
pub(crate) struct Group {
    pub site: Option<SiteId>,
    pub weight: u64,
    /// The members' score without latency, which depends on the client.
    pub score: Score,
    limits: [Option<Limit>; 2],
    pub members: Vec<GroupMember>,
}

/// One server of a group.
#[derive(Clone, Copy)]
pub(crate) struct GroupMember {
    /// The summed weight of the members before this one.
    pub weight_before: u64,
    /// The weight that the server has now, in [`PARTS_OF_A_WEIGHT`]. It is at least 1.
    pub weight: u64,
    /// The server's position in the service.
    pub server: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Shift {
    lane: Lane,
    /// The server's position in the service.
    pub server: u32,
    /// The shares of one lane add up to 1 at most.
    pub share: f64,
}

/// A server of the cohort, with what is known of it. The steps pass over the servers many times, so what they read is
/// copied here. A large pool's candidates then fit in the processor's cache, which its servers would not.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    position: u32,
    tier: u32,
    weight: u32,
    site: Option<SiteId>,
    lanes: ByLane<Option<Standing>>,
    /// The best of `lanes`. A server that has no record at all, such as a host that has not resolved, counts as drained,
    /// and so holds no tier.
    best_standing: Standing,
    server: &'a Server,
    condition: &'a Condition,
}

impl<'a> Candidate<'a> {
    fn new(position: u32, server: &'a Server, condition: &'a Condition) -> Self {
        let Server { tier, weight, site, .. } = *server;
        let best_standing = condition.lanes.into_iter().flatten().min().unwrap_or(Standing::Drained);
        Self { position, tier, weight, site, lanes: condition.lanes, best_standing, server, condition }
    }

    fn standing_in(&self, lane: Lane) -> Option<Standing> {
        self.lanes[lane as usize]
    }
}

/// How much of one tier is eligible.
#[derive(Default)]
struct TierWeight {
    eligible: u64,
    total: u64,
    eligible_servers: u32,
    servers: u32,
}

impl TierWeight {
    /// Where all weights are 0, the servers count alike.
    fn share_left(&self) -> f64 {
        match self.total {
            0 => f64::from(self.eligible_servers) / f64::from(self.servers),
            total => self.eligible as f64 / total as f64,
        }
    }
}

/// What one tier has in one lane. It decides which of the tier's eligible servers are in the running for that lane.
///
/// | The tier's servers with a weight | In the running |
/// |---|---|
/// | one of this lane is eligible | those that are up; or if none is, those that are awaited |
/// | those of this lane are all out | the servers of weight 0, in the same way |
/// | none is of this lane, but one of another is eligible | none, or a canary would get all queries of this type |
/// | none is eligible in any lane | the servers of weight 0 |
#[derive(Default)]
struct TierSupply {
    /// A server with a weight is eligible, in any lane.
    has_eligible_weight: bool,
    /// A server with a weight has records of this lane, whatever its standing.
    has_weight_in_lane: bool,
    /// The best standing in this lane among the eligible servers with a weight.
    best_weighted: Option<Standing>,
    /// The best standing in this lane among the eligible servers of weight 0.
    best_weightless: Option<Standing>,
}

impl TierSupply {
    /// Whether the tier answers queries of this lane at all. It is false in the third row of the table.
    fn serves_lane(&self) -> bool {
        self.has_weight_in_lane || !self.has_eligible_weight
    }

    fn is_in_the_running(&self, weight: u32, standing: Standing) -> bool {
        if weight > 0 {
            return self.best_weighted == Some(standing);
        }
        self.serves_lane() && self.best_weighted.is_none() && self.best_weightless == Some(standing)
    }
}

impl Group {
    #[inline]
    pub fn limits(&self) -> impl Iterator<Item = Limit> + use<> {
        self.limits.into_iter().flatten()
    }

    pub fn has_limit(&self, limit: Limit) -> bool {
        self.limits.contains(&Some(limit))
    }
}

impl Lineup {
    const EMPTY: Self = Self {
        lanes: [const { Vec::new() }; _],
        shifts: Vec::new(),
        all_down: false,
        is_shifted_away: false,
        serves_lane: [false; _],
        contested: [false; _],
        degraded: false,
        has_limits: false,
        tiers: Vec::new(),
        further_tiers: [const { Vec::new() }; _],
    };

    /// The lineup of a client that no server is for.
    #[inline]
    pub(crate) fn empty() -> &'static Self {
        static EMPTY: Lineup = Lineup::EMPTY;
        &EMPTY
    }

    /// `cohort` has positions in the service, and `conditions` has an entry for each of the service's servers.
    pub(crate) fn new(topology: &Topology, service: &Service, cohort: &[u32], conditions: &[Condition]) -> Self {
        let candidate = |&position: &u32| {
            Candidate::new(position, &service.servers[position as usize], &conditions[position as usize])
        };
        let mut candidates: Vec<Candidate<'_>> = cohort.iter().map(candidate).collect();
        let mut lineup = Self {
            all_down: !candidates.iter().any(|candidate| candidate.best_standing.is_eligible()),
            degraded: candidates.iter().any(|candidate| candidate.condition.standing == Standing::Down),
            ..Self::EMPTY
        };
        let mut eligible = candidates.iter().filter(|candidate| candidate.best_standing.is_eligible());
        lineup.is_shifted_away = eligible.all(|candidate| candidate.condition.shifted_share == Some(0.0));
        let shifted = take_shifted(&mut candidates);

        lineup.tiers = lineup.tiers_needed(service, &candidates, |candidate| Some(candidate.best_standing));
        let running = Lane::ALL.map(|lane| lineup.enter_lane(service, &candidates, lane));
        let score = scoring(topology, service, running.iter().flatten().map(|candidate| candidate.condition));
        for (lane, running) in Lane::ALL.into_iter().zip(&running) {
            for candidate in running {
                lineup.add(lane, candidate, score(candidate.server, candidate.condition));
            }
            lineup.add_shifts(lane, &shifted);
        }
        lineup.shrink_to_fit();
        lineup
    }

    /// A list has room for four once it has one item, and a node holds a lineup for each service.
    fn shrink_to_fit(&mut self) {
        self.tiers.shrink_to_fit();
        for groups in &mut self.lanes {
            groups.shrink_to_fit();
            groups.iter_mut().for_each(|group| group.members.shrink_to_fit());
        }
    }

    /// Takes the Tier step again for one lane, which may need higher tiers than all servers together do. Returns the
    /// lane's servers in the running, ordered by site.
    fn enter_lane<'a>(&mut self, service: &Service, candidates: &[Candidate<'a>], lane: Lane) -> Vec<Candidate<'a>> {
        let of_lane = || candidates.iter().filter(move |candidate| candidate.standing_in(lane).is_some());
        if of_lane().next().is_none() {
            return Vec::new();
        }
        let supplies = self.supplies(service, candidates, lane);
        let supplies_lane = |tier: u32| self.uses_tier(tier, lane) && supplies[&tier].serves_lane();
        // A family that the tiers in use never had stays empty, or its queries would show a spare that is not needed.
        if !self.tiers.is_empty() && !of_lane().any(|candidate| supplies_lane(candidate.tier)) {
            return Vec::new();
        }
        self.serves_lane[lane as usize] = true;
        let lane_tiers = self.tiers_needed(service, candidates, |candidate| candidate.standing_in(lane));
        if highest(&lane_tiers) > highest(&self.tiers) {
            self.further_tiers[lane as usize] = lane_tiers;
        }

        let mut running: Vec<Candidate<'a>> =
            of_lane().filter(|candidate| self.uses_tier(candidate.tier, lane)).copied().collect();
        self.contested[lane as usize] = running.windows(2).any(|pair| pair[0].site != pair[1].site);
        running.retain(|candidate| {
            let supply = &supplies[&candidate.tier];
            candidate.standing_in(lane).is_some_and(|standing| supply.is_in_the_running(candidate.weight, standing))
        });
        running.sort_by_key(|candidate| candidate.site);
        running
    }

    fn supplies(&self, service: &Service, candidates: &[Candidate<'_>], lane: Lane) -> BTreeMap<u32, TierSupply> {
        let mut supplies: BTreeMap<u32, TierSupply> = BTreeMap::new();
        for candidate in candidates {
            let supply = supplies.entry(candidate.tier).or_default();
            let has_weight = candidate.weight > 0;
            supply.has_eligible_weight |= has_weight && self.admits(service, candidate.best_standing);
            let Some(standing) = candidate.standing_in(lane) else { continue };
            supply.has_weight_in_lane |= has_weight;
            if self.admits(service, standing) {
                let best = if has_weight { &mut supply.best_weighted } else { &mut supply.best_weightless };
                *best = Some(best.map_or(standing, |best| best.min(standing)));
            }
        }
        supplies
    }

    /// Puts a server in its lane's last group if they are alike, or else in a new group.
    fn add(&mut self, lane: Lane, candidate: &Candidate<'_>, score: Score) {
        let Server { site, limits, weight, .. } = *candidate.server;
        let weight = (f64::from(weight.max(1)) * PARTS_OF_A_WEIGHT * candidate.condition.weight_share).max(1.0) as u64;
        self.has_limits |= limits != [None; 2];
        let groups = &mut self.lanes[lane as usize];
        let member = |weight_before| GroupMember { weight_before, weight, server: candidate.position };
        match groups.last_mut().filter(|group| group.site == site && group.limits == limits && group.score == score) {
            Some(group) => {
                group.members.push(member(group.weight));
                group.weight += weight;
            }
            None => groups.push(Group { site, weight, score, limits, members: vec![member(0)] }),
        }
    }

    /// Shares that add up to more than the whole are scaled down. They are scaled up if the lane has lost all its other
    /// servers.
    fn add_shifts(&mut self, lane: Lane, shifted: &[Candidate<'_>]) {
        let is_alone = self.has_lost_lane(lane);
        let up = shifted.iter().filter(|candidate| candidate.standing_in(lane) == Some(Standing::Up));
        let mut shifts: Vec<Shift> = up
            .filter_map(|candidate| {
                Some(Shift { lane, server: candidate.position, share: candidate.condition.shifted_share? })
            })
            .map(|shift| Shift { share: if is_alone { shift.share.max(f64::EPSILON) } else { shift.share }, ..shift })
            .filter(|shift| shift.share > 0.0)
            .collect();
        let total: f64 = shifts.iter().map(|shift| shift.share).sum();
        if is_alone || total > 1.0 {
            shifts.iter_mut().for_each(|shift| shift.share /= total);
        }
        self.shifts.append(&mut shifts);
    }

    /// Of the servers that have a standing, the lowest tier with any left, and then the next while a tier is below
    /// `min_up`.
    fn tiers_needed(
        &self,
        service: &Service,
        candidates: &[Candidate<'_>],
        standing_of: impl Fn(&Candidate<'_>) -> Option<Standing>,
    ) -> Vec<Tier> {
        let mut weights: BTreeMap<u32, TierWeight> = BTreeMap::new();
        for candidate in candidates {
            let Some(standing) = standing_of(candidate) else { continue };
            let weight = weights.entry(candidate.tier).or_default();
            weight.total += u64::from(candidate.weight);
            weight.servers += 1;
            if self.admits(service, standing) {
                weight.eligible += u64::from(candidate.weight);
                weight.eligible_servers += 1;
            }
        }
        let mut tiers = Vec::new();
        for (number, weight) in weights.into_iter().filter(|(_, weight)| weight.eligible_servers > 0) {
            let share_left = weight.share_left();
            tiers.push(Tier { number, share_left });
            if share_left >= service.min_up {
                break;
            }
        }
        tiers
    }

    /// Whether a server of this standing passes the Eligible step.
    pub(crate) fn admits(&self, service: &Service, standing: Standing) -> bool {
        match standing {
            Standing::Up | Standing::Awaited => true,
            Standing::Down => self.all_down && service.all_down == AllDown::Answer,
            Standing::Drained => false,
        }
    }

    /// Whether a server of this tier passes the Tier step.
    pub(crate) fn uses_tier(&self, tier: u32, lane: Lane) -> bool {
        Some(tier) <= highest(&self.tiers).max(highest(&self.further_tiers[lane as usize]))
    }

    /// Whether the Match step may stop at this cohort. As with tiers, a family that the cohort never had does not send
    /// its clients on to a wider one.
    #[inline]
    pub(crate) fn availability(&self, lane: Lane) -> Availability {
        if self.tiers.is_empty() || self.has_lost_lane(lane) {
            Availability::Unusable
        } else if self.all_down || self.is_shifted_away {
            Availability::LastResort
        } else {
            Availability::Usable
        }
    }

    /// Whether the lane's servers are all out.
    #[inline]
    pub(crate) fn has_lost_lane(&self, lane: Lane) -> bool {
        self.serves_lane[lane as usize] && !self.has_any(lane)
    }

    #[inline]
    pub(crate) fn groups(&self, lane: Lane) -> &[Group] {
        &self.lanes[lane as usize]
    }

    #[inline]
    pub(crate) fn shifts(&self, lane: Lane) -> impl Iterator<Item = &Shift> + Clone {
        self.shifts.iter().filter(move |shift| shift.lane == lane)
    }

    #[inline]
    pub fn is_contested(&self, lane: Lane) -> bool {
        self.contested[lane as usize]
    }

    #[inline]
    pub fn has_any(&self, lane: Lane) -> bool {
        !self.groups(lane).is_empty() || self.shifts(lane).next().is_some()
    }

    /// The sites that are in the running.
    pub fn sites(&self, lane: Lane) -> impl Iterator<Item = SiteId> {
        self.groups(lane).chunk_by(|a, b| a.site == b.site).filter_map(|groups| groups[0].site)
    }

    /// The positions of the servers that some client may be given.
    #[inline]
    pub(crate) fn running_in(&self, lane: Lane) -> impl Iterator<Item = u32> {
        let drawn = self.groups(lane).iter().flat_map(|group| &group.members).map(|member| member.server);
        drawn.chain(self.shifts(lane).map(|shift| shift.server))
    }
}

/// Takes out the servers that a shift gives a share. Some eligible server must stay to take the rest of the answers, so if
/// all of those have a shift, the one with the largest share stays.
fn take_shifted<'a>(candidates: &mut Vec<Candidate<'a>>) -> Vec<Candidate<'a>> {
    let share = |candidate: &Candidate<'_>| candidate.condition.shifted_share;
    let eligible = || candidates.iter().filter(|candidate| candidate.best_standing.is_eligible());
    let without_shift = eligible().find(|candidate| share(candidate).is_none());
    let with_largest_share =
        || eligible().max_by(|one, other| share(one).unwrap_or(0.0).total_cmp(&share(other).unwrap_or(0.0)));
    let Some(staying) = without_shift.or_else(with_largest_share).map(|candidate| candidate.position) else {
        return Vec::new();
    };
    candidates.extract_if(.., |candidate| share(candidate).is_some() && candidate.position != staying).collect()
}

fn highest(tiers: &[Tier]) -> Option<u32> {
    tiers.last().map(|tier| tier.number)
}

/// Prices all but latency. A figure that a server lacks and a rival has is never taken as 0: a load is taken as the
/// worst known, link use as the mean, and loss as what is usual.
fn scoring<'a, 'c, I: Iterator<Item = &'c Condition>>(
    topology: &'a Topology,
    service: &Service,
    rivals: I,
) -> impl Fn(&Server, &Condition) -> Score + use<'a, I> {
    let mut links = Vec::new();
    let mut usual_load: f64 = 0.0;
    let mut usual_loss = 0.0;
    for rival in rivals {
        links.extend(rival.link);
        usual_load = usual_load.max(rival.load.unwrap_or(0.0));
        if rival.loss.is_some() {
            usual_loss = USUAL_LOSS_PERCENT;
        }
    }
    let usual_link = links.iter().fold(0.0, |sum, link| sum + link) / links.len().max(1) as f64;
    let factors = service.factors;
    move |server, condition| {
        let load = factors.load * condition.load.unwrap_or(usual_load);
        let loss = factors.loss * condition.loss.unwrap_or(usual_loss);
        let link = factors.link * condition.link.unwrap_or(usual_link);
        let cost = factors.cost * server.site.map_or(0.0, |site| topology.sites[site as usize].cost);
        Score { load, loss, link, cost, total: load + loss + link + cost, ..Score::default() }
    }
}
