//! The last step: servers out of the groups that are left, by weight.

use crate::lineup::Group;
use crate::{MAX_ANSWERS, Network, Service};

pub(crate) struct Draw {
    pub rng: fastrand::Rng,
    /// The positions of the servers, in the order drawn.
    pub chosen: Vec<u32>,
    /// The start and length of each drawn server's stretch of the summed weights, in order.
    drawn: Vec<(u64, u64)>,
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
            for &(start, len) in &self.drawn {
                point += if point >= start { len } else { 0 };
            }
            let Some((start, at)) = member_at(groups.clone(), point) else { return };
            if self.lacks(service, at) {
                self.chosen.push(at);
            }
            let weight = service.servers[at as usize].weight.into();
            self.drawn.insert(self.drawn.partition_point(|earlier| earlier.0 < start), (start, weight));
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
        let time = |at: u32| {
            let server = &service.servers[at as usize];
            -(1.0 - network.lot(server.digest)).ln() / f64::from(server.weight)
        };
        while self.chosen.len() < service.answers {
            let left = groups
                .clone()
                .flat_map(|group| &group.members)
                .map(|member| member.1)
                .filter(|at| self.lacks(service, *at));
            let Some((_, quickest)) = left.map(|at| (time(at), at)).min_by(|a, b| a.0.total_cmp(&b.0)) else { return };
            self.chosen.push(quickest);
        }
    }

    #[inline]
    fn lacks(&self, service: &Service, at: u32) -> bool {
        self.chosen.iter().all(|&other| service.servers[other as usize].target != service.servers[at as usize].target)
    }
}

/// The server whose stretch holds `point`, after the start of that stretch.
#[inline]
fn member_at<'a>(groups: impl Iterator<Item = &'a Group>, point: u64) -> Option<(u64, u32)> {
    let mut base = 0;
    for group in groups {
        if point < base + group.weight {
            let (start, server) = group.members[group.members.partition_point(|member| base + member.0 <= point) - 1];
            return Some((base + start, server));
        }
        base += group.weight;
    }
    None
}
