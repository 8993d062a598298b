//! Limits on guessing: each key has so many tries, and gains one back a minute.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::clock::{MINUTE, Seconds};
use crate::problem::{Problem, Result};

const MAX_KEYS: usize = 100_000;

/// When each key will have all its tries again.
#[derive(Default)]
pub struct Throttle(Mutex<HashMap<String, Seconds>>);

impl Throttle {
    /// Takes one try from each key, or from none.
    pub fn take(&self, keys: &[(String, i64)], now: Seconds) -> Result<()> {
        let mut whole_at = self.0.lock();
        if whole_at.len() >= MAX_KEYS {
            whole_at.retain(|_, time| *time > now);
        }
        let wait = |(key, tries): &(String, i64)| match whole_at.get(key) {
            Some(time) => time - now - (tries - 1) * MINUTE,
            None => MINUTE * i64::from(whole_at.len() >= MAX_KEYS),
        };
        if let Some(seconds @ 1..) = keys.iter().map(wait).max() {
            return Err(Problem::busy(format!("there have been too many tries; wait {seconds} seconds")));
        }
        for (key, _) in keys {
            let time = whole_at.entry(key.clone()).or_insert(now);
            *time = now.max(*time) + MINUTE;
        }
        Ok(())
    }

    /// For a try that was right.
    pub fn give_back(&self, keys: &[(String, i64)]) {
        let mut whole_at = self.0.lock();
        keys.iter().for_each(|(key, _)| _ = whole_at.get_mut(key).map(|time| *time -= MINUTE));
    }
}

#[test]
fn tries_run_out_and_come_back_one_a_minute() {
    let throttle = Throttle::default();
    let keys = [("a".to_owned(), 3)];
    let tries = [0, 0, 0, 0, 59, 60, 60].map(|now| throttle.take(&keys, now).is_ok());
    assert_eq!(tries, [true, true, true, false, false, true, false]);
    throttle.give_back(&keys);
    assert!(throttle.take(&keys, 60).is_ok());
}
