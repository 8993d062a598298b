//! Repeats every check on its interval, and publishes the results.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bus::Outbox;
use net::tls::{Connector, SetupError, Trust};
use net::{Clock, Supervisor, Thread};
use plan::{Check, Test};
use protocol::{CheckName, CheckResult, Outcome, Signal, SiteResult};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until};

use crate::attempt::{Finding, Memory, attempt};
use crate::grpc;
use crate::pool::{Claim, Party};
use crate::response_history::{KeptSocket, Report, Resources, ResponseHistory};
use crate::schedule::{FirstRound, Schedule};

/// An attempt that has given no result is made again after this long, if its next beat is further off.
const RETRY_AFTER: Duration = Duration::from_secs(5);

pub struct Monitor {
    outbox: Outbox,
    thread: Thread,
    running: HashMap<TaskKey, Task>,
    /// How many checks have been started, which gives each its own phase.
    started: u32,
}

/// What a monitor is to do about one check.
pub struct Assignment {
    pub check: Arc<Check>,
    /// The site whose view the results are, for a check that several sites make. A probe makes it once for each.
    pub site: Option<Arc<str>>,
    /// The local addresses that the check leaves from, or nothing if it is not to be made. For a family that has no
    /// address here, any will do.
    pub sources: Option<Arc<[IpAddr]>>,
    /// A number for the customer whose check it is, unless it is the operator's. No customer can take all the sockets.
    pub customer: Option<u64>,
}

/// A probe's monitor, which checks the servers at its own sites.
pub struct SiteMonitor {
    pub monitor: Monitor,
    /// Each of those sites, with the local addresses by which packets leave through it.
    pub sources: HashMap<Arc<str>, Arc<[IpAddr]>>,
}

#[derive(PartialEq, Eq, Hash)]
struct TaskKey {
    check: Arc<Check>,
    site: Option<Arc<str>>,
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
        Ok(Self { outbox: outbox(&thread), thread, running: HashMap::new(), started: 0 })
    }

    /// Starts and stops the checks that are listed, and leaves all others alone. One that is running already, from the
    /// same sources, keeps its rhythm.
    pub fn assign(&mut self, assignments: &[Assignment]) {
        let mut connectors: HashMap<(&Trust, &[u8]), Result<Connector, SetupError>> = HashMap::new();
        let first_round =
            FirstRound::new(Instant::now(), assignments.iter().filter(|one| one.sources.is_some()).count());
        let mut place = 0;
        for Assignment { check, site, sources, customer } in assignments {
            let key = TaskKey { check: check.clone(), site: site.clone() };
            let Some(sources) = sources else {
                self.running.remove(&key);
                continue;
            };
            if self.running.get(&key).is_some_and(|task| task.sources == *sources) {
                continue;
            }
            let trust = check.test.http().and_then(|http| http.tls.as_ref());
            let protocol = if matches!(*check.test, Test::Grpc { .. }) { grpc::ALPN } else { net::http::client::ALPN };
            let tls = trust.map(|trust| {
                connectors.entry((trust, protocol)).or_insert_with(|| Connector::new(trust, protocol)).clone()
            });
            let repeated = Box::new(RepeatedCheck {
                check: check.clone(),
                site: site.clone(),
                sources: sources.clone(),
                customer: *customer,
                tls: tls.transpose(),
                schedule: Schedule::new(first_round.start_of(place, check.every), check.every, self.started),
                outbox: self.outbox.clone(),
                memory: Memory::default(),
                history: ResponseHistory::default(),
                kept_socket: None,
            });
            let task = self.thread.runtime.spawn(Supervisor::of_process().clone().watch("checks", repeated.run()));
            self.running.insert(key, Task { handle: task.abort_handle(), sources: sources.clone() });
            self.started = self.started.wrapping_add(1);
            place += 1;
        }
    }
}

/// All that the task of one check needs.
struct RepeatedCheck {
    check: Arc<Check>,
    site: Option<Arc<str>>,
    sources: Arc<[IpAddr]>,
    customer: Option<u64>,
    /// A check whose TLS cannot be set up reports that in place of each attempt.
    tls: Result<Option<Connector>, SetupError>,
    schedule: Schedule,
    outbox: Outbox,
    memory: Memory,
    history: ResponseHistory,
    /// This is held while `memory` has a socket open.
    kept_socket: Option<Box<KeptSocket>>,
}

impl RepeatedCheck {
    async fn run(mut self: Box<Self>) {
        let mut next = self.schedule.first();
        loop {
            sleep_until(next).await;
            // The attempt is boxed, so that a check between attempts holds no room for one.
            next = Box::pin(self.attempt_and_publish()).await;
        }
    }

    /// Returns the time of the next attempt.
    async fn attempt_and_publish(&mut self) -> Instant {
        let Some(Report { finding: Finding { outcome, figure }, took, repeat_count }) = self.attempt().await else {
            let now = Instant::now();
            return self.schedule.after(now).min(now + RETRY_AFTER);
        };
        let check = self.check.clone();
        let signal = match self.site.clone() {
            Some(site) => Signal::SiteCheck(SiteResult { site, check: CheckName::Own(check), took, outcome, figure }),
            None => Signal::Check(CheckResult { check, at: Clock::SYSTEM.now(), took, outcome, figure }),
        };
        for signal in std::iter::repeat_n(signal, repeat_count as usize) {
            self.outbox.send(signal).await;
        }
        self.schedule.after(Instant::now())
    }

    async fn attempt(&mut self) -> Option<Report> {
        let tls = match &self.tls {
            Ok(tls) => tls.as_ref(),
            Err(why) => {
                let finding = Outcome::Unknown(why.to_string()).into();
                return Some(Report { finding, took: Duration::ZERO, repeat_count: 1 });
            }
        };
        let resources = Resources::of_process();
        let claim = self.claim();
        let attempt = Box::pin(attempt(&self.check, &self.sources, tls, claim, &mut self.memory));
        let report = self.history.run(&self.check, resources, claim, attempt).await;

        if !self.memory.has_open_socket() {
            self.kept_socket = None;
        } else if self.kept_socket.is_none() {
            self.kept_socket = resources.keep_socket(claim).map(Box::new);
            if self.kept_socket.is_none() {
                self.memory.close_socket();
            }
        }
        report
    }

    fn claim(&self) -> Claim {
        let mut server = DefaultHasher::new();
        (&self.check.target, self.check.port).hash(&mut server);
        Claim {
            party: Party { customer: self.customer, is_slow: self.history.is_slow() },
            server: server.finish(),
            units: self.memory.sockets_needed(),
        }
    }
}
