//! Packet loss at each site. Probes at other sites measure it by sending trains of pings to the site's `ping` address.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::Plan;
use protocol::{Task, TaskKind};
use steer::{Band, Seconds, Smoothed};

use super::probes::Probes;
use super::time::age;

/// The band is so wide that one packet lost from a train of a hundred moves nothing.
const LOSS_BAND: Band = Band { absolute: 0.5, relative: 0.25 };

/// What became of one train.
pub struct TrainResult {
    /// The site whose probe sent the train.
    pub from: Arc<str>,
    /// The site that was measured.
    pub site: Arc<str>,
    pub sent: u32,
    pub lost: u32,
    pub at: SystemTime,
}

#[derive(Default)]
pub struct Losses {
    by_site: HashMap<Arc<str>, SiteLoss>,
}

#[derive(Default)]
struct SiteLoss {
    /// The figures of the sites that measure this one.
    by_sender: BTreeMap<Arc<str>, LossFigure>,
    /// Until a site has answered one ping, total loss more likely means a filter than a fault.
    has_answered: bool,
    has_warned: bool,
}

struct LossFigure {
    percent: Smoothed,
    at: SystemTime,
}

impl Losses {
    pub fn observe(&mut self, TrainResult { from, site, sent, lost, at }: TrainResult) {
        let loss = self.by_site.entry(site.clone()).or_default();
        loss.has_answered |= lost < sent;
        if loss.has_answered {
            let earlier = loss.by_sender.get(&from).map(|figure| figure.percent);
            let latest = 100.0 * f64::from(lost) / f64::from(sent.max(1));
            loss.by_sender.insert(from, LossFigure { percent: Smoothed::after(earlier, latest, LOSS_BAND), at });
        } else if !loss.has_warned {
            loss.has_warned = true;
            tracing::warn!(
                "site {site} has never answered at its `ping` address, so its loss is unknown; is ICMP filtered?"
            );
        }
    }

    /// What was learnt of one `ping` address says nothing of another.
    pub fn forget_moved(&mut self, old: &Plan, new: &Plan) {
        let ping_address = |plan: &Plan, site: &str| plan.equipment[plan.site(site)? as usize].ping;
        self.by_site.retain(|site, _| ping_address(old, site) == ping_address(new, site));
    }

    /// The least loss that any other site sees: loss at the site shows to them all, and loss at one of them only to that
    /// one. Figures that are older than `lifetime` are dropped.
    pub fn percent(&mut self, site: &str, lifetime: Duration, now: SystemTime) -> Option<f64> {
        let figures = &mut self.by_site.get_mut(site)?.by_sender;
        figures.retain(|_, figure| age(figure.at, now) <= lifetime);
        figures.values().map(|figure| figure.percent.shown).reduce(f64::min)
    }
}

/// Decides when trains are sent to each site, and by which probes.
#[derive(Default)]
pub struct TrainSchedule {
    /// When trains to each site were last asked for.
    last_asked: HashMap<Arc<str>, Seconds>,
}

impl TrainSchedule {
    /// Adds a task for each train that is due.
    pub fn ask_probes(&mut self, plan: &Plan, probes: &Probes, now: Seconds, tasks: &mut Vec<Task>) {
        for (site, equipment) in plan.topology.sites.iter().zip(&plan.equipment) {
            let site = site.name.as_str();
            let Some(address) = equipment.ping else { continue };
            let waited = self.last_asked.get(site).map(|last| u64::from(now.abs_diff(*last)));
            if waited.is_some_and(|waited| waited < plan.trains.every.as_secs()) {
                continue;
            }
            // In the order of this hash, each site is measured by the same few others for as long as they live, and by
            // different ones than its neighbour.
            let mut senders: Vec<&Arc<str>> =
                probes.all_live().map(|probe| &probe.site).filter(|sender| sender.as_ref() != site).collect();
            senders.sort_by_cached_key(|sender| wire::digest(wire::digest(0, site.as_bytes()), sender.as_bytes()));
            for sender in senders.into_iter().take(plan.trains.sites) {
                let kind = TaskKind::Train { site: site.into(), trains: plan.trains };
                tasks.push(Task { probe: sender.clone(), address, kind });
            }
            self.last_asked.insert(site.into(), now);
        }
    }
}
