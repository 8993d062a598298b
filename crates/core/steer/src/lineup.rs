//! Eligible and Tier: the servers in the running, whoever asks.

use std::collections::{BTreeMap, HashSet};

use crate::{AllDown, Lane, Limit, Score, Server, Service, SiteId, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Up,
    /// The server's first check has not ended, and nothing is known of it from before. It holds its tier as if it were
    /// up, so no spare takes its place. It is given out only where its tier has no server of its family that is up.
    Awaited,
    Down,
    Drained,
}

/// What is known of a server now. A figure is absent if it is not measured, or is stale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Condition {
    pub standing: Standing,
    pub load: Option<f64>,
    /// The packet loss at the server's site, in percent.
    pub loss: Option<f64>,
    pub link: Option<f64>,
}

/// What a site's loss is taken to be where it is not known, but a rival's is.
const USUAL_LOSS_PERCENT: f64 = 0.25;

/// The servers of one service that have passed Eligible and Tier. It is made anew when health or a signal changes.
pub struct Lineup {
    /// The groups of each lane, ordered by site. Servers at one site mostly score alike, so a query's work grows with
    /// sites and not with servers.
    lanes: [Vec<Group>; Lane::ALL.len()],
    /// No server is eligible, so `all_down` applies.
    pub all_down: bool,
    /// By lane, whether the tiers in use have servers at more than one site, up or not.
    contested: [bool; Lane::ALL.len()],
    /// Some server is failing a check.
    pub degraded: bool,
    /// Some server in the running counts against a capacity.
    pub has_limits: bool,
    /// The tiers in use when all servers count together.
    pub(crate) tiers: Vec<Tier>,
    /// By lane, the tiers in use when only that lane's servers count, if that takes higher ones than `tiers` has.
    pub(crate) further_tiers: [Vec<Tier>; Lane::ALL.len()],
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
    pub members: Vec<Member>,
}

/// One server of a group.
#[derive(Clone, Copy)]
pub(crate) struct Member {
    /// The summed weight of the members before this one.
    pub weight_before: u64,
    /// The server's position in the service.
    pub server: u32,
}

#[derive(Default)]
struct TierWeight {
    eligible: u64,
    total: u64,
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
    /// `conditions` has an entry for each of the service's servers.
    pub fn new(topology: &Topology, service: &Service, conditions: &[Condition]) -> Self {
        let standings: Vec<Standing> = conditions.iter().map(|condition| condition.standing).collect();
        let mut lineup = Self {
            lanes: Default::default(),
            contested: [false; _],
            all_down: !standings.contains(&Standing::Up) && !standings.contains(&Standing::Awaited),
            degraded: standings.contains(&Standing::Down),
            has_limits: false,
            tiers: Vec::new(),
            further_tiers: Default::default(),
        };

        lineup.choose_tiers(service, &standings);
        lineup.contested = Lane::ALL.map(|lane| lineup.spans_several_sites(service, lane));
        let running = lineup.running_servers(service, &standings);
        let score = scoring(topology, service, running.iter().map(|at| &conditions[*at as usize]));
        for &at in &running {
            let server = &service.servers[at as usize];
            lineup.add(at, server, score(server, &conditions[at as usize]));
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

    /// The Tier step: first for all servers together, then for each lane that needs higher tiers than that gives.
    fn choose_tiers(&mut self, service: &Service, standings: &[Standing]) {
        self.tiers = self.tiers_needed(service, standings, |_| true);
        for lane in Lane::ALL {
            let is_of_lane = |server: &Server| server.target.lane() == lane;
            // A family that the tiers in use never had stays empty, or its queries would show a spare that is not needed.
            if service.servers.iter().any(|server| is_of_lane(server) && self.uses_tier_of(server)) {
                let lane_tiers = self.tiers_needed(service, standings, is_of_lane);
                if highest(&lane_tiers) > highest(&self.tiers) {
                    self.further_tiers[lane as usize] = lane_tiers;
                }
            }
        }
    }

    fn spans_several_sites(&self, service: &Service, lane: Lane) -> bool {
        let mut rivals =
            service.servers.iter().filter(|server| server.target.lane() == lane && self.uses_tier_of(server));
        rivals.next().is_some_and(|first| rivals.any(|other| other.site != first.site))
    }

    /// The positions of the servers that pass both steps, ordered by site.
    fn running_servers(&self, service: &Service, standings: &[Standing]) -> Vec<u32> {
        let tier_and_lane = |server: &Server| (server.tier, server.target.lane() as usize);
        let all = service.servers.iter().zip(standings);
        let with_one_up: HashSet<_> =
            all.filter(|(_, standing)| **standing == Standing::Up).map(|(server, _)| tier_and_lane(server)).collect();
        let is_running = |at: &u32| {
            let server = &service.servers[*at as usize];
            let standing = standings[*at as usize];
            let is_held_back = standing == Standing::Awaited && with_one_up.contains(&tier_and_lane(server));
            self.admits(service, standing) && self.uses_tier_of(server) && !is_held_back
        };
        let mut running: Vec<u32> = (0..service.servers.len() as u32).filter(is_running).collect();
        running.sort_by_key(|&at| service.servers[at as usize].site);
        running
    }

    /// Puts a server in its lane's last group if they are alike, or else in a new group.
    fn add(&mut self, position: u32, server: &Server, score: Score) {
        let Server { site, limits, .. } = *server;
        self.has_limits |= limits != [None; 2];
        let groups = &mut self.lanes[server.target.lane() as usize];
        let mut group = groups
            .pop_if(|group| group.site == site && group.limits == limits && group.score == score)
            .unwrap_or(Group { site, weight: 0, score, limits, members: Vec::new() });
        group.members.push(Member { weight_before: group.weight, server: position });
        group.weight += u64::from(server.weight);
        groups.push(group);
    }

    /// Of the servers that count, the lowest tier with any left, and then the next while a tier is below `min_up`.
    fn tiers_needed(&self, service: &Service, standings: &[Standing], counts: impl Fn(&Server) -> bool) -> Vec<Tier> {
        let mut weights: BTreeMap<u32, TierWeight> = BTreeMap::new();
        for (server, standing) in service.servers.iter().zip(standings).filter(|(server, _)| counts(server)) {
            let weight = weights.entry(server.tier).or_default();
            weight.total += u64::from(server.weight);
            if self.admits(service, *standing) {
                weight.eligible += u64::from(server.weight);
            }
        }
        let mut tiers = Vec::new();
        for (number, weight) in weights.into_iter().filter(|(_, weight)| weight.eligible > 0) {
            let share_left = weight.eligible as f64 / weight.total as f64;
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

    /// Whether a server passes the Tier step.
    pub(crate) fn uses_tier_of(&self, server: &Server) -> bool {
        let further = &self.further_tiers[server.target.lane() as usize];
        Some(server.tier) <= highest(&self.tiers).max(highest(further))
    }

    #[inline]
    pub(crate) fn groups(&self, lane: Lane) -> &[Group] {
        &self.lanes[lane as usize]
    }

    #[inline]
    pub fn is_contested(&self, lane: Lane) -> bool {
        self.contested[lane as usize]
    }

    pub fn has_any(&self, lane: Lane) -> bool {
        !self.groups(lane).is_empty()
    }

    /// The sites that are in the running.
    pub fn sites(&self, lane: Lane) -> impl Iterator<Item = SiteId> {
        self.groups(lane).chunk_by(|a, b| a.site == b.site).filter_map(|groups| groups[0].site)
    }

    /// The positions of the servers that some client may be given.
    pub fn running(&self) -> impl Iterator<Item = usize> {
        self.lanes.iter().flatten().flat_map(|group| &group.members).map(|member| member.server as usize)
    }
}

fn highest(tiers: &[Tier]) -> Option<u32> {
    tiers.last().map(|tier| tier.number)
}

/// Prices all but latency. A figure that a server lacks and a rival has is never taken as 0: a load is taken as the
/// worst known, link use as the mean, and loss as what is usual.
fn scoring<'a, 'c, I: Iterator<Item = &'c Condition> + Clone>(
    topology: &'a Topology,
    service: &Service,
    rivals: I,
) -> impl Fn(&Server, &Condition) -> Score + use<'a, I> {
    let links: Vec<f64> = rivals.clone().filter_map(|rival| rival.link).collect();
    let usual_link = links.iter().fold(0.0, |sum, link| sum + link) / links.len().max(1) as f64;
    let usual_load = rivals.clone().filter_map(|rival| rival.load).fold(0.0, f64::max);
    let usual_loss = if rivals.clone().any(|rival| rival.loss.is_some()) { USUAL_LOSS_PERCENT } else { 0.0 };
    let factors = service.factors;
    move |server, condition| {
        let load = factors.load * condition.load.unwrap_or(usual_load);
        let loss = factors.loss * condition.loss.unwrap_or(usual_loss);
        let link = factors.link * condition.link.unwrap_or(usual_link);
        let cost = factors.cost * server.site.map_or(0.0, |site| topology.sites[site as usize].cost);
        Score { load, loss, link, cost, total: load + loss + link + cost, ..Score::default() }
    }
}
