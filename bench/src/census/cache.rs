//! A simulated cache with Poisson clients, probed once a TTL.

use audience::{Observation, SECOND, Series};
use fastrand::Rng;

const START: f64 = 1_800_000_000.0;

#[derive(Clone, Copy)]
pub struct Cache {
    pub per_hour: f64,
    pub ttl: u32,
    /// An entry ends just a TTL after its fill, and not on a tick.
    pub is_exact: bool,
    /// Seconds before its end in which a query renews an entry; or -1 where it is still given out at 0.
    pub lead: f64,
    /// The shares of entries that are lost early, and of probes that get no reply.
    pub evicted: f64,
    pub lost: f64,
    /// By how much of its mean the rate swings over a day.
    pub swing: f64,
    /// How late a probe may be, in seconds.
    pub jitter: f64,
}

impl Cache {
    pub fn plain(per_hour: f64, ttl: u32) -> Self {
        Self { per_hour, ttl, is_exact: false, lead: 0.0, evicted: 0.0, lost: 0.0, swing: 0.0, jitter: 0.0 }
    }

    /// Until there have been so many fills after the first, or so many probes.
    pub fn watch(&self, refills: usize, probes: usize, rng: &mut Rng) -> Series {
        let ttl = f64::from(self.ttl);
        let tick = rng.f64();
        let first = START + 86_400.0 * rng.f64();
        let on_tick = |time: f64| if self.is_exact { time } else { (time - tick).floor() + tick };
        let mut series = Series::default();
        let mut fills = 0;
        let mut entry = (0.0, 0.0);
        let mut next = self.arrival(first - 3.0 * ttl * (1.0 + rng.f64()), rng);
        for probe in 0..probes {
            let time = first + probe as f64 * ttl + self.jitter * rng.f64();
            while next <= time {
                let end = on_tick(next) + ttl;
                let gone =
                    if rng.f64() < self.evicted { next + (end - next) * rng.f64() } else { end - self.lead.min(0.0) };
                entry = (end, gone);
                fills += usize::from(probe > 0);
                next = self.arrival(gone.min(end - self.lead), rng);
            }
            if rng.f64() >= self.lost {
                let remaining = (time < entry.1).then(|| (entry.0 - time).ceil() as u32);
                series.observations.push(Observation { time: (time * SECOND as f64) as u64, ttl: self.ttl, remaining });
            }
            if fills >= refills {
                break;
            }
        }
        series
    }

    /// The first after `time`, by thinning.
    fn arrival(&self, mut time: f64, rng: &mut Rng) -> f64 {
        loop {
            time -= (1.0 - rng.f64()).ln() * 3600.0 / (self.per_hour * (1.0 + self.swing));
            if self.swing == 0.0
                || rng.f64() * (1.0 + self.swing) < 1.0 + self.swing * (std::f64::consts::TAU * time / 86_400.0).sin()
            {
                return time;
            }
        }
    }
}
