//! Limits on guessing. Each key has a number of tries, and gains one back every minute.

use std::collections::HashMap;

use parking_lot::Mutex;
use shares::{Party, Place, Pool};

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
    state: Mutex<State>,
    /// Divides the keys among those who try. A new key is refused when there is no room, so whoever could fill the table
    /// could keep everyone from logging in.
    places: Pool,
}

#[derive(Default)]
struct State {
    by_key: HashMap<String, Tries>,
    last_sweep: Seconds,
}

struct Tries {
    /// The time at which the key will have all its tries again.
    refilled_at: Seconds,
    _place: Place,
}

/// The parties of someone who has not logged in.
pub fn parties_at(address: &str) -> Vec<Party> {
    let parties = |address| vec![Party::provider_network(address), Party::site_network(address)];
    address.parse().map(parties).unwrap_or_default()
}

impl Throttle {
    /// Takes one try from each limit, on behalf of `parties`. If one of them has none left, it takes nothing and fails.
    pub fn take(&self, limits: &[Limit], parties: &[Party], now: Seconds) -> Result<()> {
        let too_many = |seconds| Problem::busy(format!("there have been too many tries; wait {seconds} seconds"));
        let State { by_key, last_sweep } = &mut *self.state.lock();
        if *last_sweep != now {
            by_key.retain(|_, tries| tries.refilled_at > now);
            *last_sweep = now;
        }
        let seconds_to_wait =
            |limit: &Limit| Some(by_key.get(&limit.key)?.refilled_at - now - (limit.tries - 1) * MINUTE);
        if let Some(seconds @ 1..) = limits.iter().filter_map(seconds_to_wait).max() {
            return Err(too_many(seconds));
        }
        let mut new_keys = Vec::new();
        for limit in limits.iter().filter(|limit| !by_key.contains_key(&limit.key)) {
            // A key that there is no room to count must not get unlimited tries for that.
            let place = self.places.take(MAX_KEYS, parties.iter().copied()).ok_or_else(|| too_many(MINUTE))?;
            new_keys.push((limit.key.clone(), Tries { refilled_at: now, _place: place }));
        }
        by_key.extend(new_keys);
        for limit in limits {
            if let Some(tries) = by_key.get_mut(&limit.key) {
                tries.refilled_at = now.max(tries.refilled_at) + MINUTE;
            }
        }
        Ok(())
    }

    /// Returns the try that was taken, since it turned out to be right.
    pub fn give_back(&self, limits: &[Limit]) {
        let mut state = self.state.lock();
        for limit in limits {
            if let Some(tries) = state.by_key.get_mut(&limit.key) {
                tries.refilled_at -= MINUTE;
            }
        }
    }
}

#[test]
fn tries_run_out_and_come_back_one_a_minute() {
    let throttle = Throttle::default();
    let limits = [Limit { key: "a".into(), tries: 3 }];
    let tries = [0, 0, 0, 0, 59, 60, 60].map(|now| throttle.take(&limits, &[], now).is_ok());
    assert_eq!(tries, [true, true, true, false, false, true, false]);
    throttle.give_back(&limits);
    assert!(throttle.take(&limits, &[], 60).is_ok());
}

#[test]
fn one_network_cannot_fill_the_table_and_keep_others_from_trying() {
    let throttle = Throttle::default();
    let try_from =
        |parties: &[Party], key: usize| throttle.take(&[Limit { key: key.to_string(), tries: 1 }], parties, 0);
    let flooder = parties_at("2001:db8:1::1");
    let first_refused = (0..MAX_KEYS).find(|key| try_from(&flooder, *key).is_err());
    assert!(first_refused.is_some());
    assert!(try_from(&parties_at("2001:db8:2::1"), MAX_KEYS).is_ok());
}
