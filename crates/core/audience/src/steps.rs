//! What happened between each two probes, in the cache's whole seconds.

use std::f64::consts::TAU;

use crate::{Micros, Observation, SECOND, Series};

/// The share of contradictions that a tick must explain. The rest may be from jitter in the probes' times.
const EXPLAINED: f64 = 0.95;

/// Times are seconds from the earlier probe.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// The time of the later probe, in seconds since 1970.
    pub at: i64,
    pub span: i64,
    pub ttl: i64,
    /// What was left of the entry that the earlier probe saw.
    pub left: Option<i64>,
    pub found: Found,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Same,
    Miss,
    /// Another entry, filled then.
    Fill(i64),
}

impl Step {
    /// From one entry's end to the next one's fill, where the two were seen in a row.
    pub fn gap(&self) -> Option<i64> {
        if let Found::Fill(fill) = self.found { Some(fill - self.left?) } else { None }
    }

    /// How long before its end the earlier entry was seen to be gone.
    pub fn earliness(&self) -> i64 {
        let end = self.left.unwrap_or(0);
        match self.found {
            Found::Same => 0,
            Found::Miss => end - self.span,
            Found::Fill(fill) => end - fill,
        }
    }
}

/// By how many seconds two sightings of one moment may differ: by rounding, two sites' clocks, or a retry.
pub fn slack(ttl: i64) -> i64 {
    (ttl / 10).clamp(i64::from(ttl > 2), 5)
}

/// Where the cache's seconds begin is not known. They are taken to begin with ours, unless that makes entries overlap by a
/// second and another place does not.
pub fn of(series: &Series) -> Vec<Step> {
    let plain = with_phase(&series.observations, 0);
    let is_off_by_one = plain.iter().filter_map(Step::gap).min() == Some(-1);
    if is_off_by_one && let Some(phase) = tick(&series.observations) {
        return with_phase(&series.observations, phase);
    }
    plain
}

/// Where two entries seem to overlap by part of a second, a tick lies in the odd part of the time between the probes.
fn tick(observations: &[Observation]) -> Option<Micros> {
    let mut edges = Vec::new();
    for [earlier, later] in observations.array_windows() {
        let Some((left, remaining)) = earlier.remaining.zip(later.remaining) else { continue };
        let span = later.time - earlier.time;
        if (span / SECOND) as i64 + i64::from(remaining) - i64::from(later.ttl) - i64::from(left) == -1 {
            // Twice round, for those that pass the end of a second.
            let starts = [0, SECOND].map(|lap| earlier.time % SECOND + 1 + lap);
            edges.extend(starts.into_iter().flat_map(|start| [(start, 1), (start + span % SECOND, -1)]));
        }
    }
    edges.sort_unstable();
    let covered = edges.iter().scan(0, |count, (place, change)| {
        *count += change;
        Some((*count, *place))
    });
    covered
        .max()
        .filter(|(count, _)| f64::from(*count) >= EXPLAINED * edges.len() as f64 / 4.0)
        .map(|(_, place)| place % SECOND)
}

/// Whether nearly all observations were taken at one place in the second.
pub fn is_steady(observations: &[Observation]) -> bool {
    let angles = observations.iter().map(|probe| (TAU * (probe.time % SECOND) as f64 / SECOND as f64).sin_cos());
    let (sin, cos) = angles.fold((0.0, 0.0), |sum, (sin, cos)| (sum.0 + sin, sum.1 + cos));
    f64::hypot(sin, cos) >= 0.9 * observations.len() as f64
}

fn with_phase(observations: &[Observation], phase: Micros) -> Vec<Step> {
    let tick = |probe: &Observation| ((probe.time + SECOND - phase) / SECOND) as i64 - 1;
    // An entry keeps the end that it was first seen to have, so that the errors of its two gaps cancel.
    let mut end = observations.first().and_then(|first| Some(tick(first) + i64::from(first.remaining?)));
    let step = |[earlier, later]: &[Observation; 2]| {
        let from = tick(earlier);
        let at = tick(later);
        let ttl = i64::from(later.ttl);
        let left = end.map(|end| end - from);
        let new_end = later.remaining.map(|remaining| at + i64::from(remaining));
        let found = match new_end {
            None => Found::Miss,
            Some(new_end) if end.is_some_and(|end| (new_end - end).abs() <= slack(ttl)) => Found::Same,
            Some(new_end) => Found::Fill(new_end - ttl - from),
        };
        if found != Found::Same {
            end = new_end;
        }
        Step { at, span: at - from, ttl, left, found }
    };
    observations.array_windows().map(step).collect()
}
