//! Each site's loss and link use.

use std::time::{Duration, SystemTime};

use plan::Plan;
use steer::SiteId;

use super::health::{HealthTable, Load};
use super::loss::{Losses, TrainResult};

/// How long a train's result may take to come. The longest train takes six seconds.
const TRAIN_MARGIN: Duration = Duration::from_secs(8);

pub struct Sites {
    /// The figures of each site as of the last [`Sites::refresh`], in the plan's order.
    signals: Vec<SiteSignals>,
    /// What goes into scores, as of the same time.
    scored: Vec<ScoredFigures>,
    losses: Losses,
}

#[derive(Clone, Copy, PartialEq)]
struct ScoredFigures {
    loss_percent: Option<f64>,
    link_percent: Option<f64>,
}

#[derive(Clone, Copy, Default)]
pub struct SiteSignals {
    pub loss_percent: Option<f64>,
    /// The traffic on the site's link, in bits a second.
    pub link: Option<Load>,
}

impl Sites {
    pub fn new(plan: &Plan) -> Self {
        let signals = vec![SiteSignals::default(); plan.topology.sites.len()];
        Self { signals, scored: Vec::new(), losses: Losses::default() }
    }

    pub fn signals(&self, site: usize) -> SiteSignals {
        self.signals[site]
    }

    pub fn link_percent(&self, plan: &Plan, site: usize) -> Option<f64> {
        Some(100.0 * self.signals[site].link?.smoothed / plan.equipment[site].link?)
    }

    pub fn observe_train(&mut self, result: TrainResult) {
        self.losses.observe(result);
    }

    /// Forgets the loss of each site whose `ping` address differs between the plans.
    pub fn forget_moved(&mut self, old: &Plan, new: &Plan) {
        self.losses.forget_moved(old, new);
    }

    /// Works out each site's figures from the trains and the switches' readings that are still fresh. Returns the
    /// sites whose loss or link use has moved.
    pub fn refresh(&mut self, plan: &Plan, health: &HealthTable, now: SystemTime) -> Vec<SiteId> {
        let loss_lifetime = 3 * plan.trains.every + TRAIN_MARGIN;
        self.signals.clear();
        for (site, equipment) in plan.topology.sites.iter().zip(&plan.equipment) {
            let loss_percent =
                if equipment.ping.is_some() { self.losses.percent(&site.name, loss_lifetime, now) } else { None };
            let link = Load::sum(equipment.switches.iter().map(|switch| health.load_of(switch, now)));
            self.signals.push(SiteSignals { loss_percent, link });
        }

        let scored = |site: usize| ScoredFigures {
            loss_percent: self.signals[site].loss_percent,
            link_percent: self.link_percent(plan, site),
        };
        let scored: Vec<ScoredFigures> = (0..self.signals.len()).map(scored).collect();
        let earlier = std::mem::replace(&mut self.scored, scored);
        let moved = (0..).zip(&self.scored).filter(|(site, figures)| earlier.get(*site as usize) != Some(figures));
        moved.map(|(site, _)| site).collect()
    }

    /// For a replay, which takes a site's figures from a node's status.
    pub fn assume(&mut self, site: usize, signals: SiteSignals) {
        self.signals[site] = signals;
    }
}
