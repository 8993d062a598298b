//! The rate where entries are lost early, as from a full cache.
//!
//! An entry is taken to be lost at a steady rate of its own. Between two probes the cache then flips between full and empty
//! as a Markov chain, whose likelihood is known. Both rates are fitted, and the interval is by profile likelihood.

use crate::Habits;
use crate::estimate::opening;
use crate::statistics::{Z, interval, peak, root};
use crate::steps::{Found, Step, slack};

/// The fit takes some thousand passes over this many steps at most, evenly chosen.
const MAX_STEPS: usize = 2000;
/// The ranges that are searched: of the logarithm of queries a second, and of losses in one TTL.
const RATES: [f64; 2] = [-14.0, 1.5];
const LOSSES: [f64; 2] = [-7.0, 3.0];

/// Where the rate varies, the day is cut into blocks of so many seconds, if they have so many steps on average.
const BLOCK: i64 = 4 * 3600;
const STEPS_A_BLOCK: usize = 40;

pub struct Fit {
    pub rate: f64,
    pub limits: [f64; 2],
    /// The refills that were seen.
    pub refills: f64,
    pub is_by_hour: bool,
}

pub fn fit(steps: &[Step], habits: Habits, varies: bool) -> Option<Fit> {
    let mut blocks = vec![Vec::new(); (86_400 / BLOCK) as usize];
    for step in steps {
        blocks[((step.at - steps[0].at) % 86_400 / BLOCK) as usize].push(*step);
    }
    blocks.retain(|block| block.len() >= STEPS_A_BLOCK / 2);
    if !varies || blocks.len() < 2 || steps.len() < STEPS_A_BLOCK * blocks.len() {
        return steady(steps, habits);
    }
    // A block without a refill adds nothing.
    let fits: Vec<Fit> = blocks.iter().filter_map(|block| steady(block, habits)).collect();
    let sum = |of: fn(&Fit) -> f64| fits.iter().map(of).sum::<f64>();
    let total = sum(|fit| fit.rate);
    let variance = sum(|fit| ((fit.limits[1] - fit.limits[0]) / (2.0 * Z)).powi(2));
    let rate = total / blocks.len() as f64;
    let refills = sum(|fit| fit.refills);
    (rate > 0.0).then(|| Fit {
        rate,
        limits: interval(rate, total * total / variance, false),
        refills,
        is_by_hour: true,
    })
}

fn steady(steps: &[Step], habits: Habits) -> Option<Fit> {
    let usable: Vec<&Step> = steps.iter().filter(|step| step.span <= step.ttl + slack(step.ttl)).collect();
    let refills = usable.iter().filter(|step| matches!(step.found, Found::Fill(_))).count();
    if refills == 0 {
        return None;
    }
    let ttl = usable.last()?.ttl as f64;
    let chosen: Vec<&Step> = usable.iter().copied().step_by(usable.len().div_ceil(MAX_STEPS)).collect();
    let whole = |rate: f64, loss: f64| {
        chosen.iter().map(|step| likelihood(step, habits, rate.exp(), loss.exp() / ttl).max(1e-9).ln()).sum::<f64>()
    };
    let profile = |rate: f64| peak(LOSSES, |loss| whole(rate, loss)).1;
    // It can have a second, lower peak, so the neighbourhood is found first.
    let coarse = (0..32)
        .map(|at| RATES[0] + f64::from(at) * 0.5)
        .map(|rate| (rate, profile(rate)))
        .max_by(|a, b| a.1.total_cmp(&b.1))?
        .0;
    let (rate, best) = peak([coarse - 0.5, coarse + 0.5], profile);
    let above = |rate: f64| profile(rate) - best + Z * Z / 2.0;
    let limits = [root([rate - 5.0, rate], |rate| -above(rate)), root([rate, rate + 5.0], above)];
    Some(Fit { rate: rate.exp(), limits: limits.map(f64::exp), refills: refills as f64, is_by_hour: false })
}

fn likelihood(step: &Step, habits: Habits, rate: f64, loss: f64) -> f64 {
    let span = step.span as f64;
    let end = opening(step, habits) as f64;
    let both = rate + loss;
    // The chance that a query at that time makes a fill: the first entry has run its course, or was lost at some time.
    let is_open = |time: f64| {
        let after_end =
            if time >= end { (-loss * end).exp() * (loss + rate * (-both * (time - end)).exp()) } else { 0.0 };
        let lost_by = end.min(time);
        let after_loss =
            loss * (1.0 - (-loss * lost_by).exp() + (rate * lost_by - both * time).exp() - (-both * time).exp());
        (after_end + after_loss) / both
    };
    match step.found {
        Found::Same => (-loss * span - rate * (span - end).max(0.0)).exp(),
        Found::Miss => is_open(span + 0.5),
        Found::Fill(fill) => {
            let time = (fill as f64).max(if !habits.is_eviction(step) { end } else { 0.0 }) + 0.5;
            // The sinh makes the middle of a second stand for all of it.
            let after_end = if time >= end {
                (-loss * end - both * (time - end)).exp() * (2.0 * (rate / 2.0).sinh() - rate)
            } else {
                0.0
            };
            (rate * is_open(time) + after_end) * (-loss * (span - time).max(0.0)).exp()
        }
    }
}
