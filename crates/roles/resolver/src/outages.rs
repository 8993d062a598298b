//! The domains whose servers have stopped answering, and for which new names are held back.
//!
//! The shares of the pools keep such a domain from crowding out others. But it would still hold its share of sockets and
//! memory for nothing, and a forwarder would still get the whole flood. So a domain in which many names have timed out,
//! and none was answered meanwhile, gets only a few trial names a second. The first answer ends that.
//!
//! A timeout counts for the nearest domain above the name. It counts further up only when it is the first in that domain.
//! So a flood below `a.example.com` is one failure to `example.com`, and the blame stays with the narrowest domain that
//! explains it, whether or not a zone cut is known to be there.

use std::cmp::Reverse;

use foldhash::HashMap;
use parking_lot::Mutex;
use protocol::HeldDomain;
use shares::Party;
use wire::{Name, name};

use crate::link::Millis;

/// A domain is held back when this many of its children have timed out within [`WINDOW`].
const FAILED_CHILDREN_TO_HOLD: u32 = 20;
const WINDOW: Millis = 10_000;
/// A hold ends by itself this long after the last timeout. That is longer than a trial can take to time out.
const HOLD_FOR: Millis = 15_000;
const TRIAL_EVERY: Millis = 500;
/// How many trials may follow each other at once, since a client asks for several types together.
const TRIAL_BURST: Millis = 4;
/// A domain still counts as failing for this long after its window, unless it answers.
const FAILING_FOR: Millis = 60_000;
/// Further domains are limited by their shares alone.
const MAX_HELD: usize = 10_000;
/// The size of each of two generations, so twice this many domains' records are remembered at most.
const GENERATION: usize = 50_000;

#[derive(Default)]
pub struct Outages(Mutex<State>);

#[derive(Default)]
struct State {
    /// When `recent` is full it becomes `older`, and what was there is forgotten.
    recent: HashMap<Party, Record>,
    older: HashMap<Party, Record>,
    holds: HashMap<Name, Hold>,
    /// When the holds that have ended are next removed.
    next_sweep: Millis,
}

/// How the names within one domain have fared.
#[derive(Default)]
struct Record {
    last_answer: Option<Millis>,
    /// The end of the window that the first timeout since then has opened.
    window_end: Option<Millis>,
    /// How many of the domain's children have had a timeout in that window.
    failed_children: u32,
}

struct Hold {
    since: Millis,
    until: Millis,
    /// When the next trial would be due if there were no bursts.
    next_trial: Millis,
    refused: u64,
}

impl Outages {
    /// The servers of `zone`, or a forwarder, have answered for a name in it.
    pub fn note_answer(&self, name: &[u8], zone: &[u8], now: Millis) {
        let mut state = self.0.lock();
        for domain in domains_up_to(name, zone) {
            *state.record(domain) = Record { last_answer: Some(now), ..Record::default() };
            if !state.holds.is_empty() {
                state.holds.remove(domain);
            }
        }
    }

    /// A resolution that began at `started` has waited for `zone` in vain.
    pub fn note_slow_failure(&self, name: &[u8], zone: &[u8], started: Millis, now: Millis) {
        let mut state = self.0.lock();
        state.sweep_if_due(now);
        let mut child_newly_failed = false;
        for domain in domains_up_to(name, zone) {
            let record = state.record(domain);
            // This also passes over the timeouts that trail in after a zone has come back.
            if record.last_answer.is_some_and(|answered| answered >= started) {
                return;
            }
            let opens_window = record.window_end.is_none_or(|end| now >= end);
            if opens_window {
                record.window_end = Some(now + WINDOW);
                record.failed_children = 0;
            }
            record.failed_children += u32::from(child_newly_failed);
            let has_enough_failures = record.failed_children >= FAILED_CHILDREN_TO_HOLD;
            if let Some(hold) = state.holds.get_mut(domain) {
                hold.until = now + HOLD_FOR;
                return;
            }
            if has_enough_failures && state.holds.len() < MAX_HELD {
                let hold = Hold { since: now, until: now + HOLD_FOR, next_trial: now, refused: 0 };
                state.holds.insert(Name::from_wire(domain), hold);
            }
            child_newly_failed = opens_window;
        }
    }

    /// The party that all failing domains have in common, if the name lies in one.
    ///
    /// Hundreds of dead zones would each have a small share, and together leave almost nothing. As one party they leave
    /// a good part of each pool, however many they are. The nearest domain of which anything is known decides.
    pub fn party_if_failing(&self, name: &[u8], now: Millis) -> Option<Party> {
        let state = self.0.lock();
        let record = name::suffixes(name).find_map(|domain| state.find(domain))?;
        let is_failing = record.window_end.is_some_and(|end| now < end + FAILING_FOR);
        is_failing.then(|| Party::new("failing domains", ()))
    }

    /// The domain because of which a name is not to be resolved now, if there is one. A trial is used up if it is due.
    ///
    /// `is_exempt` is asked about that domain first.
    pub fn holding_back<'n>(
        &self,
        name: &'n [u8],
        now: Millis,
        is_exempt: impl FnOnce(&[u8]) -> bool,
    ) -> Option<&'n [u8]> {
        let domain = self.0.lock().nearest_held(name, now)?;
        if is_exempt(domain) {
            return None;
        }
        let mut state = self.0.lock();
        let hold = state.holds.get_mut(domain)?;
        if hold.next_trial < now + TRIAL_BURST * TRIAL_EVERY {
            hold.next_trial = hold.next_trial.max(now) + TRIAL_EVERY;
            return None;
        }
        hold.refused += 1;
        Some(domain)
    }

    /// The domains that are held back, those with the most refused queries first.
    pub fn list(&self, now: Millis) -> Vec<HeldDomain> {
        let describe = |(domain, hold): (&Name, &Hold)| HeldDomain {
            domain: domain.to_string(),
            seconds: now.saturating_sub(hold.since) / 1000,
            refused: hold.refused,
        };
        let mut held: Vec<_> = self.0.lock().holds.iter().filter(|(_, hold)| hold.until > now).map(describe).collect();
        held.sort_by_key(|held| Reverse(held.refused));
        held
    }

    /// Forgets everything, for when names are asked elsewhere.
    pub fn clear(&self) {
        *self.0.lock() = State::default();
    }
}

impl State {
    fn find(&self, domain: &[u8]) -> Option<&Record> {
        let key = Party::new("domain", domain);
        self.recent.get(&key).or_else(|| self.older.get(&key))
    }

    fn record(&mut self, domain: &[u8]) -> &mut Record {
        if self.recent.len() >= GENERATION {
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.clear();
        }
        let key = Party::new("domain", domain);
        self.recent.entry(key).or_insert_with(|| self.older.remove(&key).unwrap_or_default())
    }

    fn nearest_held<'n>(&mut self, name: &'n [u8], now: Millis) -> Option<&'n [u8]> {
        if self.holds.is_empty() {
            return None;
        }
        self.sweep_if_due(now);
        name::suffixes(name).find(|domain| self.holds.contains_key(*domain))
    }

    fn sweep_if_due(&mut self, now: Millis) {
        if now >= self.next_sweep {
            self.holds.retain(|_, hold| hold.until > now);
            self.next_sweep = now + 1000;
        }
    }
}

/// The name and the domains above it, as far as `zone`.
fn domains_up_to<'n>(name: &'n [u8], zone: &[u8]) -> impl Iterator<Item = &'n [u8]> {
    name::suffixes(name).take_while(move |domain| domain.len() >= zone.len())
}
