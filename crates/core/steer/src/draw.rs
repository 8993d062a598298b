//! The last step: servers out of the groups that are left, by weight.

use crate::lineup::{Group, GroupMember};
use crate::{MAX_ANSWERS, Network, Service};

pub(crate) struct Draw {
    pub rng: fastrand::Rng,
    /// The positions of the servers, in the order drawn.
    pub chosen: Vec<u32>,
    /// The stretches that have been drawn, ordered by their starts.
    drawn: Vec<Stretch>,
}

/// One server's part of the weights, when those of all servers are laid end to end.
#[derive(Clone, Copy)]
struct Stretch {
    start: u64,
    len: u64,
}

impl Draw {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            chosen: Vec::with_capacity(MAX_ANSWERS),
            drawn: Vec::with_capacity(2 * MAX_ANSWERS),
        }
    }

    /// Draws without replacement: the weights are laid end to end, and drawn stretches are stepped over.
    #[inline]
    pub fn at_random<'a>(&mut self, service: &Service, groups: impl Iterator<Item = &'a Group> + Clone) {
        self.drawn.clear();
        let mut left: u64 = groups.clone().map(|group| group.weight).sum();
        // Servers that share an address use up draws without adding to the answer, hence the second bound.
        while left > 0 && self.chosen.len() < service.answers && self.drawn.len() < 2 * MAX_ANSWERS {
            let mut point = self.rng.u64(..left);
            for &Stretch { start, len } in &self.drawn {
                point += if point >= start { len } else { 0 };
            }
            let Some(GroupMember { weight_before: start, weight, server: at }) = member_at(groups.clone(), point)
            else {
                return;
            };
            if self.is_new_target(service, at) {
                self.chosen.push(at);
            }
            let index = self.drawn.partition_point(|earlier| earlier.start < start);
            self.drawn.insert(index, Stretch { start, len: weight });
            left -= weight;
        }
    }

    /// Weighted rendezvous hashing: each server runs a race of its own for the network, and the quickest win. So nodes
    /// agree without talking, and a server that goes or comes changes nothing for the others' networks.
    pub fn by_network<'a>(
        &mut self,
        service: &Service,
        groups: impl Iterator<Item = &'a Group> + Clone,
        network: Network,
    ) {
        let time = |member: &GroupMember| {
            let server = &service.servers[member.server as usize];
            -(1.0 - network.fraction(server.id.0)).ln() / member.weight as f64
        };
        while self.chosen.len() < service.answers {
            let members = groups.clone().flat_map(|group| &group.members);
            let left = members.filter(|member| self.is_new_target(service, member.server));
            let times = left.map(|member| (time(member), member.server));
            let Some((_, quickest)) = times.min_by(|a, b| a.0.total_cmp(&b.0)) else { return };
            self.chosen.push(quickest);
        }
    }

    /// Whether the answer lacks this server's records so far. Two servers may have the same.
    #[inline]
    fn is_new_target(&self, service: &Service, at: u32) -> bool {
        self.chosen.iter().all(|&other| {
            let server = &service.servers[at as usize];
            let other = &service.servers[other as usize];
            server.targets != other.targets || server.nested_service() != other.nested_service()
        })
    }
}

/// The member whose stretch holds `point`. Its `weight_before` counts the earlier groups too.
#[inline]
fn member_at<'a>(groups: impl Iterator<Item = &'a Group>, point: u64) -> Option<GroupMember> {
    let mut base = 0;
    for group in groups {
        if point < base + group.weight {
            let after = group.members.partition_point(|member| base + member.weight_before <= point);
            let member = group.members[after - 1];
            return Some(GroupMember { weight_before: base + member.weight_before, ..member });
        }
        base += group.weight;
    }
    None
}
