//! One client's rate, from the times at which clients asked, and how near to exponential the waits are.

use crate::statistics::interval;
use crate::{Micros, SECOND};

/// Of clients that are still there and have had this many waits, 3% at most end with a silence of as many of their own.
const LONG_SILENCE: usize = 5;
/// If this share do, clients are taken to leave.
const LEAVING: f64 = 0.15;
/// The histogram's bins, each a quarter of the mean wait. The last takes all that are longer.
const BINS: usize = 17;

pub struct Fit {
    pub clients: usize,
    pub waits: usize,
    /// A second, with its 95% interval.
    pub rate: f64,
    pub limits: [f64; 2],
    /// Too many fell silent for good, so the time after each one's last query is not counted.
    pub clients_leave: bool,
    /// The most by which the share of waits under any length differs from the exponential's (Kolmogorov and Smirnov), and
    /// what chance alone exceeds once in 20 times (Lilliefors).
    pub distance: f64,
    pub by_chance: f64,
    /// Where each bin starts, in seconds, and its share of the waits: as seen, and as fitted.
    pub histogram: Vec<(f64, f64, f64)>,
}

/// `arrivals` are each client's, in any order, and the recording stops at `end`. Those within `burst` after one that counts
/// are part of it. Nothing if no client asked twice.
pub fn fit(arrivals: impl Iterator<Item = Vec<Micros>>, end: Micros, burst: Micros) -> Option<Fit> {
    let seconds = |from: Micros, to: Micros| to.saturating_sub(from + burst) as f64 / SECOND as f64;
    // Each with whether it is finished.
    let mut waits = Vec::<(f64, bool)>::new();
    let mut known = 0.0;
    let mut silent = 0.0;
    for mut times in arrivals {
        times.sort_unstable();
        times.dedup_by(|later, kept| *later <= *kept + burst);
        waits.extend(times.array_windows().map(|[from, to]| (seconds(*from, *to), true)));
        if let [first, .., last] = times[..]
            && times.len() > LONG_SILENCE
        {
            known += 1.0;
            silent +=
                f64::from(seconds(last, end) * (times.len() - 1) as f64 > LONG_SILENCE as f64 * seconds(first, last));
        }
        waits.extend(times.last().map(|last| (seconds(*last, end), false)));
    }
    let count = waits.iter().filter(|wait| wait.1).count();
    if count == 0 {
        return None;
    }
    let clients = waits.len() - count;
    let clients_leave = silent > LEAVING * known + 0.5;
    waits.retain(|wait| wait.1 || !clients_leave);
    let rate = count as f64 / waits.iter().map(|wait| wait.0).sum::<f64>();

    // Kaplan and Meier's share of waits that last beyond each finished one.
    waits.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut lasting = 1.0;
    let mut distance = 0.0f64;
    let mut shares = [0.0; BINS];
    for ((wait, _), left) in waits.iter().zip((1..=waits.len()).rev()).filter(|(wait, _)| wait.1) {
        let fitted = (-rate * wait).exp();
        let ending = lasting / left as f64;
        // The last few say little, where most are unfinished.
        if left >= 10.min(waits.len() / 2) {
            distance = distance.max((lasting - fitted).abs()).max((lasting - ending - fitted).abs());
        }
        shares[((4.0 * rate * wait) as usize).min(BINS - 1)] += ending;
        lasting -= ending;
    }
    shares[BINS - 1] += lasting;
    let beyond = |bin: usize| if bin < BINS { (-(bin as f64) / 4.0).exp() } else { 0.0 };
    let histogram =
        (0..BINS).map(|bin| (bin as f64 / 4.0 / rate, shares[bin], beyond(bin) - beyond(bin + 1))).collect();
    let limits = interval(rate, count as f64, !clients_leave);
    let by_chance = 1.09 / (count as f64).sqrt();
    Some(Fit { clients, waits: count, rate, limits, clients_leave, distance, by_chance, histogram })
}
