//! Each site's loss and link use.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use steer::{Band, Smoothed};

use super::age;
use crate::State;
use crate::health::Load;

/// One packet in a train of a hundred moves nothing.
const LOSS_BAND: Band = Band { absolute: 0.5, relative: 0.25 };

#[derive(Clone, Copy, Default)]
pub struct SiteSignals {
    pub loss_percent: Option<f64>,
    /// In bits a second.
    pub link: Option<Load>,
}

/// By site.
#[derive(Default)]
pub struct Losses(HashMap<Arc<str>, Loss>);

#[derive(Default)]
struct Loss {
    /// By the site that measures it.
    seen: HashMap<Arc<str>, (Smoothed, SystemTime)>,
    has_answered: bool,
    has_warned: bool,
}

impl Losses {
    pub fn observe(&mut self, [from, site]: [Arc<str>; 2], [lost, sent]: [u32; 2], at: SystemTime) {
        let loss = self.0.entry(site.clone()).or_default();
        loss.has_answered |= lost < sent;
        if loss.has_answered {
            let earlier = loss.seen.get(&from).map(|(smoothed, _)| *smoothed);
            loss.seen.insert(
                from,
                (Smoothed::after(earlier, 100.0 * f64::from(lost) / f64::from(sent.max(1)), LOSS_BAND), at),
            );
        } else if !std::mem::replace(&mut loss.has_warned, true) {
            tracing::warn!(
                "site {site} has never answered at its `ping` address, so its loss is unknown; is ICMP filtered?"
            );
        }
    }

    /// What was learnt of one `ping` address says nothing of another.
    pub fn forget_moved(&mut self, before: &plan::Plan, after: &plan::Plan) {
        let ping = |plan: &plan::Plan, site: &str| plan.equipment[plan.site(site)? as usize].ping;
        self.0.retain(|site, _| ping(before, site) == ping(after, site));
    }

    /// The least that any other site sees: loss at the site shows to them all, and loss at one of them only to that one.
    fn of(&mut self, site: &str, lifetime: Duration, now: SystemTime) -> Option<f64> {
        let seen = &mut self.0.get_mut(site)?.seen;
        seen.retain(|_, (_, at)| age(*at, now) <= lifetime);
        seen.values().map(|(smoothed, _)| smoothed.shown).reduce(f64::min)
    }
}

impl State {
    pub(super) fn read_sites(&mut self) {
        let plan = &self.live.plan;
        // The longest train takes six seconds.
        let lifetime = 3 * plan.trains.every + Duration::from_secs(8);
        let signals = |(site, equipment): (&steer::Site, &plan::Equipment)| SiteSignals {
            loss_percent: equipment.ping.and_then(|_| self.sensing.losses.of(&site.name, lifetime, self.now)),
            link: Load::sum(equipment.switches.iter().map(|switch| self.healths.load_of(switch, self.now))),
        };
        self.sensing.sites = plan.terrain.sites.iter().zip(&plan.equipment).map(signals).collect();
    }

    pub(crate) fn link_percent(&self, site: usize) -> Option<f64> {
        Some(100.0 * self.sensing.sites[site].link?.shown / self.live.plan.equipment[site].link?)
    }
}
