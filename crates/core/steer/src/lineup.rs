//! Eligible and Tier: the servers in the running, whoever asks.

use std::collections::BTreeMap;

use crate::{AllDown, Lane, Service, SiteId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Up,
    Down,
    Drained,
}

pub struct Lineup {
    /// By lane. Servers at one site score alike, so a query's work grows with sites and not with servers.
    lanes: [Vec<Group>; 3],
    /// No server is eligible, so `all_down` applies.
    pub all_down: bool,
    /// By lane, whether the tiers in use have servers at more than one site, up or not.
    contested: [bool; 3],
    /// The tiers in use, each with the share of its weight that is left.
    pub(crate) tiers: Vec<(u32, f64)>,
}

/// The running servers of one site and lane.
pub(crate) struct Group {
    pub site: Option<SiteId>,
    pub weight: u64,
    /// Each server's position in the service, after the summed weight of those before it.
    pub members: Vec<(u64, u32)>,
}

impl Lineup {
    /// `standings` has an entry for each of the service's servers.
    pub fn new(service: &Service, standings: &[Standing]) -> Self {
        let mut lineup = Self {
            lanes: Default::default(),
            contested: [false; 3],
            all_down: !standings.contains(&Standing::Up),
            tiers: Vec::new(),
        };

        let mut weights: BTreeMap<u32, (u64, u64)> = BTreeMap::new();
        for (server, standing) in service.servers.iter().zip(standings) {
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
        for at in running {
            let server = &service.servers[at as usize];
            let groups = &mut lineup.lanes[server.target.lane() as usize];
            let mut group = groups.pop_if(|group| group.site == server.site).unwrap_or(Group {
                site: server.site,
                weight: 0,
                members: Vec::new(),
            });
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

    /// The positions of the servers that some client may be given.
    pub fn running(&self) -> impl Iterator<Item = usize> {
        self.lanes.iter().flatten().flat_map(|group| &group.members).map(|member| member.1 as usize)
    }
}
