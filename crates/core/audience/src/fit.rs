//! One client's rate, from the times at which clients asked, and how near to exponential the waits are.

use serde::Serialize;

use crate::figures::{SECONDS_PER_HOUR, rounded};
use crate::statistics::interval;
use crate::{Micros, SECOND};

/// Of clients that are still there and have had this many waits, 3% at most end with a silence of as many of their own.
const LONG_SILENCE: usize = 5;
/// If this share of the clients end with a long silence, clients are taken to leave.
const LEAVING: f64 = 0.15;
/// The histogram's bins, each a quarter of the mean wait. The last takes all that are longer.
const BINS: usize = 17;
/// A distance this small matters little, however sure it is.
const CLOSE: f64 = 0.05;
/// Fewer waits than this show nothing of how they are distributed.
const LEAST_WAITS: usize = 20;

/// What `waypost census fit` prints as JSON for one name.
#[derive(Serialize)]
pub struct Fit {
    pub name: String,
    pub clients: usize,
    pub waits: usize,
    /// One client's rate. The next two are its 95% interval.
    pub rate_per_hour: f64,
    pub rate_low: f64,
    pub rate_high: f64,
    /// The most by which the share of waits under any length differs from the exponential's (Kolmogorov and Smirnov).
    pub distance: f64,
    /// The distance that chance alone exceeds once in 20 times (Lilliefors).
    pub distance_by_chance: f64,
    #[serde(rename = "fit")]
    pub verdict: Verdict,
    /// Too many clients fell silent for good, so the time after each one's last query is not counted.
    pub clients_leave: bool,
    pub histogram: Vec<Bin>,
}

/// Whether the waits are exponential.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Good,
    Poor,
    Unknown,
}

#[derive(Serialize)]
pub struct Bin {
    pub from_seconds: f64,
    /// The share of the waits that fall into this bin.
    pub share: f64,
    /// The share that the exponential would put there.
    pub fitted_share: f64,
}

struct Wait {
    seconds: f64,
    /// The wait after a client's last query was cut short by the end of the recording.
    is_finished: bool,
}

/// `arrivals` has each client's times, in any order, and the recording stops at `end`. Times within `burst` after one
/// that counts are part of it. Gives `None` if no client asked twice.
pub(crate) fn fit(
    name: String,
    arrivals: impl Iterator<Item = Vec<Micros>>,
    end: Micros,
    burst: Micros,
) -> Option<Fit> {
    let seconds = |from: Micros, to: Micros| to.saturating_sub(from + burst) as f64 / SECOND as f64;
    let mut waits = Vec::new();
    let mut regular_clients = 0.0;
    let mut fallen_silent = 0.0;
    for mut times in arrivals {
        times.sort_unstable();
        times.dedup_by(|later, kept| *later <= *kept + burst);
        waits.extend(times.array_windows().map(|[from, to]| Wait { seconds: seconds(*from, *to), is_finished: true }));
        if let [first, .., last] = times[..]
            && times.len() > LONG_SILENCE
        {
            regular_clients += 1.0;
            if seconds(last, end) * (times.len() - 1) as f64 > LONG_SILENCE as f64 * seconds(first, last) {
                fallen_silent += 1.0;
            }
        }
        if let Some(last) = times.last() {
            waits.push(Wait { seconds: seconds(*last, end), is_finished: false });
        }
    }
    let finished = waits.iter().filter(|wait| wait.is_finished).count();
    if finished == 0 {
        return None;
    }
    let clients = waits.len() - finished;
    let clients_leave = fallen_silent > LEAVING * regular_clients + 0.5;
    if clients_leave {
        waits.retain(|wait| wait.is_finished);
    }
    let rate = finished as f64 / waits.iter().map(|wait| wait.seconds).sum::<f64>();
    let limits = interval(rate, finished as f64, !clients_leave);

    let Comparison { distance, histogram } = compare_with_exponential(waits, rate);
    let distance_by_chance = 1.09 / (finished as f64).sqrt();
    let verdict = if finished < LEAST_WAITS {
        Verdict::Unknown
    } else if distance <= distance_by_chance.max(CLOSE) {
        Verdict::Good
    } else {
        Verdict::Poor
    };
    Some(Fit {
        name,
        clients,
        waits: finished,
        rate_per_hour: rounded(SECONDS_PER_HOUR * rate),
        rate_low: rounded(SECONDS_PER_HOUR * limits[0]),
        rate_high: rounded(SECONDS_PER_HOUR * limits[1]),
        distance: rounded(distance),
        distance_by_chance: rounded(distance_by_chance),
        verdict,
        clients_leave,
        histogram,
    })
}

struct Comparison {
    distance: f64,
    histogram: Vec<Bin>,
}

/// Uses Kaplan and Meier's estimate of the share of waits that last beyond each finished one.
fn compare_with_exponential(mut waits: Vec<Wait>, rate: f64) -> Comparison {
    waits.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    let mut surviving = 1.0;
    let mut distance = 0.0f64;
    let mut shares = [0.0; BINS];
    for (position, wait) in waits.iter().enumerate().filter(|(_, wait)| wait.is_finished) {
        let at_risk = waits.len() - position;
        let fitted = (-rate * wait.seconds).exp();
        let ending = surviving / at_risk as f64;
        // The last few waits say little, where most are unfinished.
        if at_risk >= 10.min(waits.len() / 2) {
            distance = distance.max((surviving - fitted).abs()).max((surviving - ending - fitted).abs());
        }
        shares[((4.0 * rate * wait.seconds) as usize).min(BINS - 1)] += ending;
        surviving -= ending;
    }
    shares[BINS - 1] += surviving;
    let fitted_beyond = |bin: usize| if bin < BINS { (-(bin as f64) / 4.0).exp() } else { 0.0 };
    let bin = |bin: usize| Bin {
        from_seconds: rounded(bin as f64 / 4.0 / rate),
        share: rounded(shares[bin]),
        fitted_share: rounded(fitted_beyond(bin) - fitted_beyond(bin + 1)),
    };
    Comparison { distance, histogram: (0..BINS).map(bin).collect() }
}
