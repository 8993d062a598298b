//! How many client networks a server or site may keep, so that it fills but does not overflow.
//!
//! Resolvers cache, so a reading shows the answers of the last TTL and not those being given now. Reacting to it as if
//! it did makes the load swing. So each reading is divided by the share of networks that were really sent over that TTL,
//! which gives the load that a share brings; and the share allowed follows from that in one step.

use std::collections::VecDeque;

/// The part of its capacity at which a limit is held.
const TARGET: f64 = 0.97;
/// Below this a reading may be mostly load that has nothing to do with answers, and foretells nothing.
const WATCHFUL: f64 = 0.7;
/// By how much the share that is kept may grow in one TTL.
const RETURN_A_TTL: f64 = 0.1;
/// Shares below this grow as if they were this, or one that has reached 0 would never come back.
const LEAST_SHARE: f64 = 0.02;
/// Readings and resolvers are not quicker than the first, and clients that keep an address past the second are rare.
const TTL_SECONDS: [f64; 2] = [2.0, 600.0];
const JUST_ABOVE_MS: f64 = 1e-6;
/// Where a network has nowhere else to go.
const MOST_MS: f64 = 1e9;

/// How much of the capacity was in use, as a fraction, and when, in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub used: f64,
    pub at: f64,
}

#[derive(Clone, Default)]
pub struct Shedder {
    /// A network is shed if it loses fewer milliseconds than this by moving.
    pub price: f64,
    /// The share of its would-be networks that are shed.
    pub shed: f64,
    /// The share of all networks that it may keep while it sheds.
    allowed: f64,
    /// The use that all networks together would bring.
    demand: Option<Reading>,
    /// From each time on, the share of all networks that were sent to it.
    sent: VecDeque<(f64, f64)>,
}

impl Shedder {
    /// Sets the price anew. Out of a sample of `networks`, each that would come to it has in `margins` what it loses by
    /// moving. `elsewhere` is the use of the emptiest place to which they could go.
    pub fn step(
        &mut self,
        now: f64,
        reading: Option<Reading>,
        (ttl, elsewhere): (u32, f64),
        margins: &mut [f64],
        networks: usize,
    ) {
        let ttl = f64::from(ttl).clamp(TTL_SECONDS[0], TTL_SECONDS[1]);
        let networks = networks.max(1) as f64;
        let share =
            |price: f64, margins: &[f64]| margins.iter().filter(|margin| **margin >= price).count() as f64 / networks;
        if self.sent.back().is_none_or(|(last, _)| now < *last) {
            self.sent = [(now, share(self.price, margins))].into();
        }
        let elapsed = self.sent.back().map_or(0.0, |(last, _)| now - last);
        self.learn(reading, ttl, (LEAST_SHARE / 4.0).max(1.0 / networks));

        // When every place is over its capacity, they are levelled instead.
        let wanted = self.demand.map_or(f64::INFINITY, |demand| TARGET.max(elsewhere) / demand.used);
        self.allowed = match reading {
            _ if self.price > 0.0 => wanted
                .min(self.allowed + self.allowed.max(LEAST_SHARE.max(1.0 / networks)) * RETURN_A_TTL * elapsed / ttl),
            Some(reading) if reading.used >= WATCHFUL => wanted,
            _ => f64::INFINITY,
        };
        margins.sort_unstable_by(|a, b| b.total_cmp(a));
        let movable = margins.iter().copied().skip((self.allowed * networks) as usize).find(|margin| *margin < MOST_MS);
        self.price = movable.map_or(0.0, |margin| margin + JUST_ABOVE_MS);

        let sent = share(self.price, margins);
        self.shed = if margins.is_empty() { 0.0 } else { (1.0 - sent * networks / margins.len() as f64).max(0.0) };
        self.sent.push_back((now, sent));
        while self.sent.get(1).is_some_and(|(from, _)| *from < now - 2.0 * ttl) {
            self.sent.pop_front();
        }
    }

    /// Without a reading the use is unknown, and networks come back.
    fn learn(&mut self, reading: Option<Reading>, ttl: f64, least: f64) {
        self.demand = reading.map(|Reading { used, at }| {
            let sample = used / self.mean_sent(at - ttl, at).max(least);
            match self.demand {
                Some(known) if known.at == at => known,
                // A surge is believed sooner than its end.
                Some(known) => {
                    let patience = ttl / if sample > known.used { 4.0 } else { 2.0 };
                    Reading { used: sample + (known.used - sample) * (-(at - known.at).abs() / patience).exp(), at }
                }
                None => Reading { used: sample, at },
            }
        });
    }

    /// The earliest share that is known stands for all time before it.
    fn mean_sent(&self, from: f64, to: f64) -> f64 {
        let starts = [f64::NEG_INFINITY].into_iter().chain(self.sent.iter().skip(1).map(|(start, _)| *start));
        let ends = starts.clone().skip(1).chain([f64::INFINITY]);
        let spans = starts
            .zip(ends)
            .zip(&self.sent)
            .map(|((start, end), (_, share))| (end.min(to) - start.max(from)).max(0.0) * share);
        spans.sum::<f64>() / (to - from)
    }
}
