//! At an authority, each query from a resolver is a refill of its cache.

use crate::{Estimate, Micros, Observation, Rate, SECOND, Series};

/// `refills` are one resolver's queries for one name, each with its answer's TTL; `span` is that of the whole recording.
pub fn series(refills: &[(Micros, u32)], [start, end]: [Micros; 2]) -> Series {
    let fill = |&(time, ttl): &(Micros, u32)| Observation { time, ttl, remaining: Some(ttl) };
    let mut series = Series { observations: refills.iter().map(fill).collect(), is_complete: true };
    series.tidy();
    if let Some((first, last)) = series.observations.first().copied().zip(series.observations.last().copied()) {
        // Whatever was cached when the recording began has ended one TTL later.
        let life = |one: Observation| Micros::from(one.ttl) * SECOND;
        let opening = Observation { time: start + life(first), remaining: None, ..first };
        series.observations.splice(..0, (opening.time < first.time).then_some(opening));
        series.observations.extend((last.time + life(last) < end).then_some(Observation {
            time: end,
            remaining: None,
            ..last
        }));
    }
    series
}

/// The lookups that its clients made: those that were seen, and those that came while it had the answer.
pub fn lookups(series: &Series, estimate: &Estimate, [start, end]: [Micros; 2]) -> Option<f64> {
    let (Rate::Known { rate, .. } | Rate::AtLeast(rate)) = estimate.rate else { return None };
    let mut cached = 0;
    let mut until = start;
    for one in series.observations.iter().filter(|one| one.remaining.is_some()) {
        let ends = (one.time + Micros::from(one.ttl) * SECOND).min(end).max(until);
        cached = cached + ends - one.time.clamp(until, ends);
        until = ends;
    }
    Some(estimate.hits as f64 + rate * cached as f64 / SECOND as f64)
}
