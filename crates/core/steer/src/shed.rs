//! How many client networks a server or site may keep, so that it fills but does not overflow.
//!
//! Resolvers cache, so a reading shows the answers of the last TTL and not those being given now. Reacting to it as if
//! it did makes the load swing. So each reading is divided by the share of networks that were really sent over that TTL,
//! which gives the load that a share brings; and the share allowed follows from that in one step.

use std::collections::VecDeque;

/// The part of its capacity at which a limit is held.
const TARGET: f64 = 0.97;
/// Below this a reading may be mostly load that has nothing to do with answers, and foretells nothing.
const MIN_USE_TO_SHED: f64 = 0.7;
/// By how much the share that is kept may grow in one TTL.
const GROWTH_PER_TTL: f64 = 0.1;
/// Shares below this grow as if they were this, or one that has reached 0 would never come back.
const MIN_SHARE: f64 = 0.02;
/// Readings and resolvers are no quicker than this many seconds, whatever the TTL.
const MIN_TTL: f64 = 2.0;
/// Clients that keep an address for longer than this many seconds are rare, whatever the TTL.
const MAX_TTL: f64 = 600.0;
/// The price is set this far above the margin of the last network that is to move.
const JUST_ABOVE_MS: f64 = 1e-6;
/// A network with a margin this large is pinned, or has nowhere else to go.
const IMMOVABLE_MS: f64 = 1e9;

/// How much of the capacity was in use, as a fraction, and when, in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub used: f64,
    pub at: f64,
}

/// Sets the price of one limit, which is the capacity of a server or of a site.
#[derive(Clone, Default)]
pub struct Shedder {
    /// A network is shed if it loses fewer milliseconds than this by moving.
    pub price: f64,
    /// Of the networks that would come to the limit at a price of 0, the share that is shed.
    pub shed: f64,
    /// The share of all networks that the limit may keep while it sheds.
    allowed: f64,
    /// The use that all networks together would bring.
    demand: Option<Reading>,
    /// The last two TTLs of what was sent to the limit, oldest first.
    sent: VecDeque<Sent>,
}

/// From the time `since` on, this share of all networks was sent to a limit.
#[derive(Clone, Copy)]
struct Sent {
    since: f64,
    share: f64,
}

impl Shedder {
    /// Sets the price anew. Out of a sample of `networks`, each that would come to it has in `margins` what it loses by
    /// moving. `elsewhere` is the use of the emptiest place to which they could go.
    pub fn step(
        &mut self,
        now: f64,
        reading: Option<Reading>,
        ttl: u32,
        elsewhere: f64,
        margins: &mut [f64],
        networks: usize,
    ) {
        let ttl = f64::from(ttl).clamp(MIN_TTL, MAX_TTL);
        let networks = networks.max(1) as f64;
        let share =
            |price: f64, margins: &[f64]| margins.iter().filter(|margin| **margin >= price).count() as f64 / networks;
        // The history starts anew if the clock has gone back.
        if self.sent.back().is_none_or(|last| now < last.since) {
            self.sent = [Sent { since: now, share: share(self.price, margins) }].into();
        }
        let elapsed = self.sent.back().map_or(0.0, |last| now - last.since);
        self.estimate_demand(reading, ttl, (MIN_SHARE / 4.0).max(1.0 / networks));

        // When every place is over its capacity, they are levelled instead.
        let wanted = self.demand.map_or(f64::INFINITY, |demand| TARGET.max(elsewhere) / demand.used);
        self.allowed = if self.price > 0.0 {
            let growth = self.allowed.max(MIN_SHARE.max(1.0 / networks)) * GROWTH_PER_TTL * elapsed / ttl;
            wanted.min(self.allowed + growth)
        } else if reading.is_some_and(|reading| reading.used >= MIN_USE_TO_SHED) {
            wanted
        } else {
            f64::INFINITY
        };
        // The networks that would lose most by moving stay, and the price is set to move the next one.
        margins.sort_unstable_by(|a, b| b.total_cmp(a));
        let movable =
            margins.iter().copied().skip((self.allowed * networks) as usize).find(|margin| *margin < IMMOVABLE_MS);
        self.price = movable.map_or(0.0, |margin| margin + JUST_ABOVE_MS);

        let sent = share(self.price, margins);
        self.shed = if margins.is_empty() { 0.0 } else { (1.0 - sent * networks / margins.len() as f64).max(0.0) };
        self.sent.push_back(Sent { since: now, share: sent });
        while self.sent.get(1).is_some_and(|second| second.since < now - 2.0 * ttl) {
            self.sent.pop_front();
        }
    }

    /// Works a reading into the smoothed demand. Without a reading the demand is unknown, and networks come back.
    fn estimate_demand(&mut self, reading: Option<Reading>, ttl: f64, min_share: f64) {
        self.demand = reading.map(|Reading { used, at }| {
            let sample = used / self.mean_sent(at - ttl, at).max(min_share);
            match self.demand {
                Some(known) if known.at == at => known,
                // A surge is believed sooner than its end.
                Some(known) => {
                    let time_constant = ttl / if sample > known.used { 4.0 } else { 2.0 };
                    Reading {
                        used: sample + (known.used - sample) * (-(at - known.at).abs() / time_constant).exp(),
                        at,
                    }
                }
                None => Reading { used: sample, at },
            }
        });
    }

    /// The mean share that was sent between two times. The earliest share that is known stands for all time before it.
    fn mean_sent(&self, from: f64, to: f64) -> f64 {
        let starts = [f64::NEG_INFINITY].into_iter().chain(self.sent.iter().skip(1).map(|sent| sent.since));
        let ends = starts.clone().skip(1).chain([f64::INFINITY]);
        let spans = starts
            .zip(ends)
            .zip(&self.sent)
            .map(|((start, end), sent)| (end.min(to) - start.max(from)).max(0.0) * sent.share);
        spans.sum::<f64>() / (to - from)
    }
}
