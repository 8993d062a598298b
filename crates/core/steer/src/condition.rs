//! What is known of a server now, from which its service's lineup is made.

use crate::{ByLane, Lane, Server, Target};

/// The best comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Up,
    /// The server's first check has not ended, and nothing is known of it from before. It holds its tier as if it were
    /// up, so no spare takes its place. It is given out only where its tier has no server of its family that is up.
    Awaited,
    Down,
    Drained,
}

impl Standing {
    pub fn is_eligible(self) -> bool {
        matches!(self, Self::Up | Self::Awaited)
    }
}

/// A figure is absent if it is not measured, or is stale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Condition {
    pub standing: Standing,
    /// The server's standing in each lane that it has records of. One family can be down while the other is up.
    pub lanes: ByLane<Option<Standing>>,
    /// Has the bit of each target that is left out of answers, because another of its family is in better health.
    withheld_targets: u64,
    /// The part of its weight that the server has gained so far in a slow start, from 0 to 1.
    pub weight_share: f64,
    /// The share of the answers that a shift gives the server, whatever weights, tiers and scores say.
    pub shifted_share: Option<f64>,
    pub load: Option<f64>,
    /// The packet loss at the server's site, in percent.
    pub loss: Option<f64>,
    pub link: Option<f64>,
}

impl Condition {
    /// A server that has `standing` as a whole. `of_target` gives the standing of the target at each position.
    pub fn of_targets(server: &Server, standing: Standing, of_target: impl Fn(usize) -> Standing) -> Self {
        let mut lanes: ByLane<Option<Standing>> = [None; _];
        for (position, target) in server.targets.iter().enumerate() {
            let own = of_target(position).max(standing);
            let best = &mut lanes[target.lane() as usize];
            *best = Some(best.map_or(own, |best| best.min(own)));
        }
        let mut withheld_targets = 0;
        for (position, target) in server.targets.iter().enumerate() {
            let is_withheld = Some(of_target(position)) > lanes[target.lane() as usize];
            withheld_targets |= u64::from(is_withheld) << position;
        }
        Self { withheld_targets, ..Self::of_lanes(standing, lanes) }
    }

    /// A server that has `standing` as a whole, and so is no better than that in any of its `lanes`.
    pub fn of_lanes(standing: Standing, lanes: ByLane<Option<Standing>>) -> Self {
        Self {
            standing,
            lanes: lanes.map(|lane| Some(lane?.max(standing))),
            withheld_targets: 0,
            weight_share: 1.0,
            shifted_share: None,
            load: None,
            loss: None,
            link: None,
        }
    }

    /// The targets of one lane that are given when `server`, whose condition this is, has been drawn.
    #[inline]
    pub fn given<'s>(&self, server: &'s Server, lane: Lane) -> impl Iterator<Item = &'s Target> + use<'s> {
        let withheld = self.withheld_targets;
        let targets = server.targets.iter().enumerate();
        let given = targets.filter(move |(position, target)| target.lane() == lane && withheld >> position & 1 == 0);
        given.map(|(_, target)| target)
    }

    /// Whether the server, or any one of its addresses or families, is not up.
    pub fn is_impaired(&self) -> bool {
        self.standing != Standing::Up
            || self.withheld_targets != 0
            || self.lanes.iter().flatten().any(|standing| *standing != Standing::Up)
    }
}
