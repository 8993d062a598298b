//! One name at one resolver: its TTL there, and then one probe for each entry.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use audience::{Observation, SECOND};
use tokio::time::{Instant, sleep, sleep_until};
use wire::Name;

use crate::asker::{Look, Seen};
use crate::{Event, Pair, Prober, Traits};

/// Below this, entries come and go between any two probes.
const LEAST_TTL: u32 = 3;
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const FILLED_BY_PROBES: &str =
    "the resolver resolves in its zone even without recursion, so probes would fill the cache";
const NOT_CACHED: &str = "its TTL does not fall, so the resolver answers it from a zone or a block list of its own";

impl Prober {
    pub(crate) async fn probe_pair(self: Arc<Self>, pair: Pair, traits: Traits) {
        if let Err(why) = self.follow(pair, traits).await {
            self.report(pair.resolver, Event::GaveUp { name: pair.name, why }).await;
        }
    }

    async fn follow(&self, pair: Pair, traits: Traits) -> Result<(), String> {
        let resolver = pair.resolver;
        let subject = &self.plan.names[pair.name];
        // A cache that still serves an entry at TTL 0 keeps it for a second longer.
        let extra = u32::from(traits.serves_zero);
        if subject.is_done.load(Relaxed) {
            return Ok(());
        }
        let stated = subject.ttl.map(|ttl| traits.cap.map_or(ttl, |cap| cap.min(ttl)) + extra);
        let known = stated.or_else(|| self.lifetimes.lock().get(&pair).copied());
        let mut life = match known {
            Some(life) => life,
            None => self.learn(resolver, &subject.name, traits).await? + extra,
        };
        if life < LEAST_TTL {
            return Err(format!("its TTL of {} s is too short", life - extra));
        }
        self.lifetimes.lock().insert(pair, life);
        self.report(resolver, Event::Started { name: pair.name, ttl: life - extra }).await;

        // The entry that told the TTL may be our own, and must not count as a client's.
        let wait = if known.is_some() { 0 } else { u64::from(life) + 1 };
        let pairs = (self.plan.names.len() * self.plan.resolvers.len()) as u64;
        let spread = fastrand::u64(..=(2 * pairs / u64::from(self.plan.rate)).min(u64::from(life) - 1));
        // Probes keep to one place in the second, away from its start, where most caches tick.
        let phase = SECOND - self.asker.network.now() % SECOND + fastrand::u64(SECOND * 15 / 100..SECOND * 85 / 100);
        let mut due = Instant::now() + Duration::from_secs(wait + spread) + Duration::from_micros(phase % SECOND);
        let mut empty_since = None;
        while !subject.is_done.load(Relaxed) {
            sleep_until(due).await;
            let Look { seen, time, .. } = self.asker.look(resolver, &subject.name).await;
            let remaining = match seen {
                Seen::Hit(left) => Some(left + extra),
                Seen::Nothing(rcode) if rcode == traits.miss_rcode || rcode == 0 => None,
                Seen::Authoritative => return Err(NOT_CACHED.into()),
                Seen::Nothing(_) | Seen::Silence => {
                    self.report(resolver, Event::Lost).await;
                    due = next_after(due, life / 4);
                    continue;
                }
            };
            // An entry of this very second, after a wait, may be the probe's own doing.
            let waited = empty_since.map(|since| time.saturating_sub(since) / SECOND);
            if remaining >= Some(life) && waited.is_none_or(|waited| waited > 2) {
                if let [_, Seen::Hit(_)] = self.asker.look_for_nothing(resolver, &subject.name).await {
                    return Err(FILLED_BY_PROBES.into());
                }
                if self.asker.look(resolver, &subject.name).await.seen == seen {
                    return Err(NOT_CACHED.into());
                }
            }
            empty_since = Some(time + u64::from(remaining.unwrap_or(0)) * SECOND);
            life = life.max(remaining.unwrap_or(0));
            self.report(
                resolver,
                Event::Seen { name: pair.name, observation: Observation { time, ttl: life, remaining } },
            )
            .await;
            due = next_after(due, interval(life, remaining, traits));
        }
        Ok(())
    }

    /// Only a new entry shows its whole TTL. So a cached one is watched until it ends, and a missing one is asked for.
    async fn learn(&self, resolver: SocketAddr, name: &Name, traits: Traits) -> Result<u32, String> {
        struct Sighting {
            left: u32,
            at: Instant,
            unchanged_since: Instant,
        }

        let mut last = None::<Sighting>;
        loop {
            let look = self.asker.look(resolver, name).await;
            let left = match look.seen {
                Seen::Hit(left) => left,
                Seen::Nothing(rcode) if rcode == traits.miss_rcode || rcode == 0 => break,
                Seen::Authoritative => return Err(NOT_CACHED.into()),
                _ => return Err("the resolver stopped replying".into()),
            };
            let mut unchanged_since = look.at;
            if let Some(last) = &last {
                let elapsed = look.at - last.at;
                // A TTL that has risen, or has fallen by less than the time since, is that of a new entry.
                if left == last.left {
                    unchanged_since = last.unchanged_since;
                } else if left > last.left || left + elapsed.as_secs() as u32 > last.left + 2 {
                    return Ok(roundest(left, elapsed.saturating_sub(2 * SHORTEST_PAUSE)));
                }
            }
            if look.at - unchanged_since > Duration::from_secs(2) {
                return Err(NOT_CACHED.into());
            }
            last = Some(Sighting { left, at: look.at, unchanged_since });
            sleep(SHORTEST_PAUSE.max(Duration::from_secs(left.saturating_sub(2).into()) / 4)).await;
        }
        match self.asker.fill(resolver, name).await.seen {
            Seen::Hit(ttl) => Ok(ttl),
            _ => Err("the resolver cannot resolve it".into()),
        }
    }
}

/// Seconds until the next probe. An entry that is filled just after the cache was last known to be closed to fills must still
/// be there, and not yet in a prefetch window, where a probe might renew it.
fn interval(life: u32, remaining: Option<u32>, traits: Traits) -> u32 {
    let window = if traits.prefetches == Some(false) { 0 } else { (life / 10).max(2) + 1 };
    let closed = remaining.unwrap_or(0).saturating_sub(window);
    // Without prefetch that is one TTL; or a second less after a miss, for a fill within the probe's own second.
    (if window == 0 { closed.min(1) } else { closed } + life).saturating_sub(window + 1).max(life / 2)
}

/// The time so many whole seconds after `due`, or more if those have passed.
fn next_after(due: Instant, seconds: u32) -> Instant {
    due + Duration::from_secs(u64::from(seconds).max(due.elapsed().as_secs() + 1))
}

/// Guesses the whole TTL. The entry was renewed some time in the last `unseen`, and people choose round TTLs.
fn roundest(left: u32, unseen: Duration) -> u32 {
    let highest = left + unseen.as_secs_f64().ceil() as u32;
    [3600, 600, 60, 30, 10, 5]
        .map(|step| left.next_multiple_of(step))
        .into_iter()
        .find(|round| *round <= highest)
        .unwrap_or(left)
}
