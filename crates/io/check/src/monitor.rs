//! Repeats every check on its interval, and publishes the results.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bus::Outbox;
use net::http::client::ALPN;
use net::tls::{Connector, SetupError, Trust};
use net::{Clock, Supervisor, Thread};
use plan::Check;
use protocol::{CheckResult, Outcome, Signal};
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until};

use crate::attempt::{Finding, Memory, attempt};

/// Each attempt holds a socket. Further checks wait for a turn, and their timeout starts when they get one.
const MAX_AT_ONCE: usize = 4096;
/// First results are wanted soon, but not as one burst.
const FIRST_ROUND_GAP: Duration = Duration::from_micros(250);
/// The multiples of this fall evenly over an interval, however many there are.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

pub struct Monitor {
    outbox: Outbox,
    thread: Thread,
    running: HashMap<Arc<Check>, Task>,
    permits: Arc<Semaphore>,
    /// How many checks have been started, which gives each its own phase.
    started: u32,
}

/// A check, and the local addresses that it leaves from. For a family that has none, any address will do.
#[derive(Clone)]
pub struct Assignment {
    pub check: Arc<Check>,
    pub sources: Arc<[IpAddr]>,
}

struct Task {
    handle: AbortHandle,
    sources: Arc<[IpAddr]>,
}

impl Drop for Task {
    fn drop(&mut self) {
        self.handle.abort();
    }
}

impl Monitor {
    /// Checks run on a thread of their own. `outbox` may start its sender there.
    pub fn start(outbox: impl FnOnce(&Thread) -> Outbox) -> io::Result<Self> {
        let thread = Thread::start("checks")?;
        let permits = Arc::new(Semaphore::new(MAX_AT_ONCE));
        Ok(Self { outbox: outbox(&thread), thread, running: HashMap::new(), permits, started: 0 })
    }

    /// Runs these checks and no others. One that is listed again runs once, from the sources of its first listing. Those
    /// already running keep their rhythm.
    pub fn run(&mut self, assignments: impl Iterator<Item = Assignment>) {
        let mut wanted = HashMap::new();
        for Assignment { check, sources } in assignments {
            wanted.entry(check).or_insert(sources);
        }
        self.running.retain(|check, task| wanted.get(check) == Some(&task.sources));
        let mut connectors: HashMap<&Trust, Result<Connector, SetupError>> = HashMap::new();
        let mut first = Instant::now();
        for (check, sources) in &wanted {
            if self.running.contains_key(check) {
                continue;
            }
            let trust = check.test.http().and_then(|http| http.tls.as_ref());
            let tls = trust.map(|trust| connectors.entry(trust).or_insert_with(|| Connector::new(trust, ALPN)).clone());
            let repeated = RepeatedCheck {
                check: check.clone(),
                sources: sources.clone(),
                tls: tls.transpose(),
                schedule: Schedule::new(first, check.every, self.started),
                permits: self.permits.clone(),
                outbox: self.outbox.clone(),
            };
            let task = self.thread.runtime.spawn(Supervisor::of_process().clone().watch("checks", repeated.run()));
            self.running.insert(check.clone(), Task { handle: task.abort_handle(), sources: sources.clone() });
            self.started = self.started.wrapping_add(1);
            first += FIRST_ROUND_GAP;
        }
    }
}

/// All that the task of one check needs.
struct RepeatedCheck {
    check: Arc<Check>,
    sources: Arc<[IpAddr]>,
    /// A check whose TLS cannot be set up reports that in place of each attempt.
    tls: Result<Option<Connector>, SetupError>,
    schedule: Schedule,
    permits: Arc<Semaphore>,
    outbox: Outbox,
}

impl RepeatedCheck {
    async fn run(self) {
        let mut next = self.schedule.first;
        let mut memory = Memory::default();
        loop {
            sleep_until(next).await;
            let permit = self.permits.acquire().await;
            let start = Instant::now();
            let Finding { outcome, figure } = match &self.tls {
                // The attempt is boxed, so that a check between attempts holds no room for one.
                Ok(tls) => Box::pin(attempt(&self.check, &self.sources, tls.as_ref(), &mut memory)).await,
                Err(why) => Outcome::Unknown(why.to_string()).into(),
            };
            drop(permit);
            let result = CheckResult {
                check: self.check.clone(),
                at: Clock::SYSTEM.now(),
                took: start.elapsed(),
                outcome,
                figure,
            };
            self.outbox.send(Signal::Check(result)).await;
            next = self.schedule.after(Instant::now());
        }
    }
}

/// A first attempt, then a steady beat whose phase spreads the checks over their interval.
struct Schedule {
    first: Instant,
    second: Instant,
    every: Duration,
}

impl Schedule {
    fn new(first: Instant, every: Duration, ordinal: u32) -> Self {
        let phase = (0.5 + f64::from(ordinal) * GOLDEN_RATIO).fract();
        Self { first, second: first + every.mul_f64(0.5 + phase), every }
    }

    /// The next beat. Those that a slow attempt overran are skipped, so attempts never overlap or bunch.
    fn after(&self, now: Instant) -> Instant {
        let Some(late) = now.checked_duration_since(self.second) else { return self.second };
        now + self.every - Duration::from_nanos((late.as_nanos() % self.every.as_nanos()) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVERY: Duration = Duration::from_secs(10);

    #[test]
    fn checks_that_start_together_spread_over_their_interval() {
        let start = Instant::now();
        let mut per_second = [0; 10];
        for ordinal in 0..1000 {
            let beat = Schedule::new(start, EVERY, ordinal).after(start + 3 * EVERY);
            per_second[(beat - start).as_secs() as usize % 10] += 1;
        }
        assert!(per_second.iter().all(|count| (95..=105).contains(count)), "{per_second:?}");
    }

    #[test]
    fn a_slow_attempt_skips_beats_and_keeps_its_phase() {
        let start = Instant::now();
        let schedule = Schedule::new(start, EVERY, 0);
        assert_eq!(schedule.after(start), start + EVERY);
        assert_eq!(schedule.after(start + Duration::from_secs(34)), start + 4 * EVERY);
    }
}
