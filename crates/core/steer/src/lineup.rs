//! Eligible and Tier: the servers in the running, whoever asks.

use std::collections::BTreeMap;

use crate::{AllDown, Lane, Limit, Score, Server, Service, SiteId, Terrain};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Up,
    Down,
    Drained,
}

/// What is known of a server now. A figure is absent if it is not measured, or is stale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Condition {
    pub standing: Standing,
    pub load: Option<f64>,
    /// Its site's, in percent.
    pub loss: Option<f64>,
    pub link: Option<f64>,
}

/// What a site's loss is taken to be where it is not known, but a rival's is.
const USUAL_LOSS_PERCENT: f64 = 0.25;

pub struct Lineup {
    /// By lane. Servers at one site mostly score alike, so a query's work grows with sites and not with servers.
    lanes: [Vec<Group>; Lane::ALL.len()],
    /// No server is eligible, so `all_down` applies.
    pub all_down: bool,
    /// By lane, whether the tiers in use have servers at more than one site, up or not.
    contested: [bool; Lane::ALL.len()],
    /// Some server is failing a check.
    pub degraded: bool,
    /// Some server in the running counts against a capacity.
    pub has_limits: bool,
    /// The tiers in use, each with the share of its weight that is left.
    pub(crate) tiers: Vec<(u32, f64)>,
}

/// Running servers of one site and lane that score alike.
pub(crate) struct Group {
    pub site: Option<SiteId>,
    pub weight: u64,
    /// Without latency.
    pub score: Score,
    limits: [Option<Limit>; 2],
    /// Each server's position in the service, after the summed weight of those before it.
    pub members: Vec<(u64, u32)>,
}

impl Group {
    #[inline]
    pub fn limits(&self) -> impl Iterator<Item = Limit> + use<> {
        self.limits.into_iter().flatten()
    }
}

impl Lineup {
    /// `conditions` has an entry for each of the service's servers.
    pub fn new(terrain: &Terrain, service: &Service, conditions: &[Condition]) -> Self {
        let standings: Vec<Standing> = conditions.iter().map(|condition| condition.standing).collect();
        let mut lineup = Self {
            lanes: Default::default(),
            contested: [false; _],
            all_down: !standings.contains(&Standing::Up),
            degraded: standings.contains(&Standing::Down),
            has_limits: false,
            tiers: Vec::new(),
        };

        let mut weights: BTreeMap<u32, (u64, u64)> = BTreeMap::new();
        for (server, standing) in service.servers.iter().zip(&standings) {
            let (left, whole) = weights.entry(server.tier).or_default();
            *whole += u64::from(server.weight);
            *left += if lineup.admits(service, *standing) { u64::from(server.weight) } else { 0 };
        }
        for (tier, (left, whole)) in weights.into_iter().filter(|(_, (left, _))| *left > 0) {
            let share = left as f64 / whole as f64;
            lineup.tiers.push((tier, share));
            if share >= service.min_up {
                break;
            }
        }

        lineup.contested = Lane::ALL.map(|lane| {
            let mut rivals =
                service.servers.iter().filter(|server| server.target.lane() == lane && lineup.uses_tier(server.tier));
            rivals.next().is_some_and(|first| rivals.any(|other| other.site != first.site))
        });

        let mut running: Vec<u32> = (0..service.servers.len() as u32)
            .filter(|&at| {
                lineup.admits(service, standings[at as usize]) && lineup.uses_tier(service.servers[at as usize].tier)
            })
            .collect();
        running.sort_by_key(|&at| service.servers[at as usize].site);
        let score = scoring(terrain, service, running.iter().map(|at| &conditions[*at as usize]));
        for &at in &running {
            let server = &service.servers[at as usize];
            let groups = &mut lineup.lanes[server.target.lane() as usize];
            let (site, limits, score) = (server.site, server.limits, score(server, &conditions[at as usize]));
            lineup.has_limits |= limits != [None; 2];
            let mut group = groups
                .pop_if(|group| (group.site, group.limits, group.score) == (site, limits, score))
                .unwrap_or(Group { site, weight: 0, score, limits, members: Vec::new() });
            group.members.push((group.weight, at));
            group.weight += u64::from(server.weight);
            groups.push(group);
        }
        lineup
    }

    /// Whether a server of this standing passes the Eligible step.
    pub(crate) fn admits(&self, service: &Service, standing: Standing) -> bool {
        standing == Standing::Up || standing == Standing::Down && self.all_down && service.all_down == AllDown::Answer
    }

    pub(crate) fn uses_tier(&self, tier: u32) -> bool {
        self.tiers.last().is_some_and(|(highest, _)| tier <= *highest)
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
        self.lanes.iter().flatten().flat_map(|group| &group.members).map(|member| member.1 as usize)
    }
}

/// Prices all but latency. A figure that a server lacks and a rival has is never taken as 0: a load is taken as the
/// worst known, link use as the mean, and loss as what is usual.
fn scoring<'a, 'c, I: Iterator<Item = &'c Condition> + Clone>(
    terrain: &'a Terrain,
    service: &Service,
    rivals: I,
) -> impl Fn(&Server, &Condition) -> Score + use<'a, I> {
    let links: Vec<f64> = rivals.clone().filter_map(|rival| rival.link).collect();
    let usual_link = links.iter().fold(0.0, |sum, link| sum + link) / links.len().max(1) as f64;
    let usual_load = rivals.clone().filter_map(|rival| rival.load).fold(0.0, f64::max);
    let usual_loss = if { rivals }.any(|rival| rival.loss.is_some()) { USUAL_LOSS_PERCENT } else { 0.0 };
    let factors = service.factors;
    move |server, condition| {
        let load = factors.load * condition.load.unwrap_or(usual_load);
        let loss = factors.loss * condition.loss.unwrap_or(usual_loss);
        let link = factors.link * condition.link.unwrap_or(usual_link);
        let cost = factors.cost * server.site.map_or(0.0, |site| terrain.sites[site as usize].cost);
        Score { load, loss, link, cost, total: load + loss + link + cost, ..Score::default() }
    }
}
