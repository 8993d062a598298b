//! Limits on guessing. Each key has a number of tries, and gains one back every minute.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::clock::{MINUTE, Seconds};
use crate::problem::{Problem, Result};

const MAX_KEYS: usize = 100_000;

/// One thing whose tries are counted, such as the logins to one address from one network.
pub struct Limit {
    pub key: String,
    /// How many tries may follow each other at once.
    pub tries: i64,
}

#[derive(Default)]
pub struct Throttle {
    /// For each key, the time at which it will have all its tries again.
    refilled_at: Mutex<HashMap<String, Seconds>>,
}

impl Throttle {
    /// Takes one try from each limit. If one of them has none left, it takes nothing and fails.
    pub fn take(&self, limits: &[Limit], now: Seconds) -> Result<()> {
        let mut refilled_at = self.refilled_at.lock();
        if refilled_at.len() >= MAX_KEYS {
            refilled_at.retain(|_, time| *time > now);
        }
        let seconds_to_wait = |limit: &Limit| match refilled_at.get(&limit.key) {
            Some(time) => time - now - (limit.tries - 1) * MINUTE,
            // The table has no room to count a new key, which must not get unlimited tries for that.
            None if refilled_at.len() >= MAX_KEYS => MINUTE,
            None => 0,
        };
        if let Some(seconds @ 1..) = limits.iter().map(seconds_to_wait).max() {
            return Err(Problem::busy(format!("there have been too many tries; wait {seconds} seconds")));
        }
        for limit in limits {
            let time = refilled_at.entry(limit.key.clone()).or_insert(now);
            *time = now.max(*time) + MINUTE;
        }
        Ok(())
    }

    /// Returns the try that was taken, since it turned out to be right.
    pub fn give_back(&self, limits: &[Limit]) {
        let mut refilled_at = self.refilled_at.lock();
        for limit in limits {
            if let Some(time) = refilled_at.get_mut(&limit.key) {
                *time -= MINUTE;
            }
        }
    }
}

#[test]
fn tries_run_out_and_come_back_one_a_minute() {
    let throttle = Throttle::default();
    let limits = [Limit { key: "a".into(), tries: 3 }];
    let tries = [0, 0, 0, 0, 59, 60, 60].map(|now| throttle.take(&limits, now).is_ok());
    assert_eq!(tries, [true, true, true, false, false, true, false]);
    throttle.give_back(&limits);
    assert!(throttle.take(&limits, 60).is_ok());
}
