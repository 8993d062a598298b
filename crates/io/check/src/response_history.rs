//! How long an attempt may hold its socket, so that silent servers do not delay the checks of others.
//!
//! A silent server holds a socket for a whole timeout, and a healthy one for a moment. Which it is shows only once the
//! attempt is under way. So an attempt that takes much longer than its server usually does is said to linger, and only
//! a part of the sockets may linger. While that part has room, every attempt has its whole timeout. When it is full, an
//! attempt that would linger is cut short.
//!
//! An attempt that is cut short says nothing by itself, since the server may only be slow. It counts as a failure only
//! if the server is also silent for a whole timeout, before or after, with no reply in between.

use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use net::descriptors::{self, Use};
use plan::Check;
use protocol::Outcome;
use tokio::time::{Instant, timeout};

use crate::attempt::Finding;
use crate::pool::{Claim, Permit, Pool};

/// The most sockets that checks have at once, however many descriptors there are. Each takes some kilobytes.
const MAX_SOCKETS: usize = 32_768;
const LINGERING_PERCENT: usize = 75;
/// Each lookup of a server's name holds one of a runtime's 512 blocking threads.
const MAX_LOOKUPS: usize = 384;

/// An attempt lingers after this many times its server's last response time, within the bounds below.
const CUTOFF_MULTIPLE: u32 = 3;
const MIN_CUTOFF: Duration = Duration::from_millis(200);
const MAX_CUTOFF: Duration = Duration::from_secs(1);
/// After so many attempts without a result, the next does not start until it may linger.
const MAX_WITHOUT_RESULT: u32 = 2;
/// After so many attempts at a silent server have been cut short, the next has a better claim to linger.
const RECHECK_AFTER: u32 = 8;

/// How full the lingering part may be for an attempt to join it. Those whose verdict is still open may fill it.
const PERCENT_FOR_UNDECIDED: usize = 100;
const PERCENT_FOR_RECHECK: usize = 75;
const PERCENT_FOR_ROUTINE: usize = 50;

/// What all the checks of a process share.
pub struct Resources {
    sockets: Arc<Pool>,
    /// An attempt that lingers has a permit of this beside that of `sockets`.
    lingering: Arc<Pool>,
    pub lookups: Arc<Pool>,
}

/// Room for a socket that stays open between attempts.
pub struct KeptSocket {
    _socket: Permit,
    _lingering: Permit,
}

impl Resources {
    pub fn of_process() -> &'static Self {
        static RESOURCES: LazyLock<Resources> =
            LazyLock::new(|| Resources::new(descriptors::share(Use::Checks).min(MAX_SOCKETS)));
        &RESOURCES
    }

    fn new(sockets: usize) -> Self {
        Self {
            sockets: Pool::new(sockets),
            lingering: Pool::new(sockets * LINGERING_PERCENT / 100),
            lookups: Pool::new(MAX_LOOKUPS.min(sockets / 2)),
        }
    }

    pub fn keep_socket(&self, claim: Claim) -> Option<KeptSocket> {
        let _lingering = self.lingering.try_take(claim, PERCENT_FOR_ROUTINE)?;
        let _socket = self.sockets.try_take(claim, 100)?;
        Some(KeptSocket { _socket, _lingering })
    }
}

/// What is to be published of an attempt.
pub struct Report {
    pub finding: Finding,
    pub took: Duration,
    /// How many results it stands for. It is more than one if it confirms attempts that were cut short.
    pub repeat_count: u32,
}

/// What one check's attempts have shown of how long its server takes.
#[derive(Default)]
pub struct ResponseHistory {
    /// The time of the last attempt that ended before its timeout.
    last_response_time: Duration,
    record: Record,
}

#[derive(Default)]
enum Record {
    #[default]
    Replying,
    /// So many attempts in a row were cut short, and none has had its whole timeout.
    CutShort { attempts: u32, since: Instant },
    /// An attempt had its whole timeout, and so many have been cut short since.
    Silent { finding: Box<Finding>, cut_short: u32 },
}

impl ResponseHistory {
    pub fn is_slow(&self) -> bool {
        self.last_response_time > MIN_CUTOFF || !matches!(self.record, Record::Replying)
    }

    /// Waits for a socket, and then runs `attempt`, which must keep to the check's timeout by itself. Gives nothing if
    /// the attempt was cut short and nothing is known.
    pub async fn run(
        &mut self,
        check: &Check,
        resources: &Resources,
        claim: Claim,
        attempt: impl Future<Output = Finding>,
    ) -> Option<Report> {
        let mut lingering = match self.record {
            Record::CutShort { attempts: MAX_WITHOUT_RESULT.., .. } => Some(resources.lingering.take(claim).await),
            _ => None,
        };
        let _socket = resources.sockets.take(claim).await;
        let start = Instant::now();
        let cutoff = self.cutoff();
        let mut attempt = pin!(attempt);
        if lingering.is_none() && cutoff < check.timeout {
            if let Ok(finding) = timeout(cutoff, &mut attempt).await {
                return Some(self.note_end(check, start, finding));
            }
            lingering = resources.lingering.try_take(claim, self.percent_to_linger());
            if lingering.is_none() {
                return self.note_cut_short(start);
            }
        }
        let finding = attempt.await;
        drop(lingering);
        Some(self.note_end(check, start, finding))
    }

    /// How long the next attempt may take without room to linger.
    ///
    /// A silent server may come back slower than it was, and may never find that room. So after every
    /// [`RECHECK_AFTER`] cuts, one attempt gets twice as long as the last such one, until that is the whole timeout.
    fn cutoff(&self) -> Duration {
        let ordinary = (CUTOFF_MULTIPLE * self.last_response_time).clamp(MIN_CUTOFF, MAX_CUTOFF);
        match self.record {
            Record::Silent { cut_short, .. } if cut_short.is_multiple_of(RECHECK_AFTER) => {
                let doublings = cut_short / RECHECK_AFTER;
                ordinary.saturating_mul(2u32.saturating_pow(doublings))
            }
            _ => ordinary,
        }
    }

    fn percent_to_linger(&self) -> usize {
        match self.record {
            Record::Replying | Record::CutShort { .. } => PERCENT_FOR_UNDECIDED,
            Record::Silent { cut_short: RECHECK_AFTER.., .. } => PERCENT_FOR_RECHECK,
            Record::Silent { .. } => PERCENT_FOR_ROUTINE,
        }
    }

    fn note_end(&mut self, check: &Check, start: Instant, finding: Finding) -> Report {
        let took = start.elapsed();
        if took < check.timeout || finding.outcome == Outcome::Passed {
            *self = Self { last_response_time: took, record: Record::Replying };
            return Report { finding, took, repeat_count: 1 };
        }
        let confirmed = match (&self.record, &finding.outcome) {
            // Attempts that were made again ahead of their beat must not take a server down sooner than `fall` beats.
            // So the failures confirmed are min(attempts cut short, round(time since the first of them / `every`)).
            (Record::CutShort { attempts, since }, Outcome::Failed(_)) => {
                let beats = (start - *since).div_duration_f64(check.every).round() as u32;
                beats.min(*attempts)
            }
            _ => 0,
        };
        self.record = Record::Silent { finding: Box::new(finding.clone()), cut_short: 0 };
        Report { finding, took, repeat_count: 1 + confirmed }
    }

    fn note_cut_short(&mut self, start: Instant) -> Option<Report> {
        match &mut self.record {
            Record::Replying => self.record = Record::CutShort { attempts: 1, since: start },
            Record::CutShort { attempts, .. } => *attempts += 1,
            Record::Silent { finding, cut_short } => {
                *cut_short = cut_short.saturating_add(1);
                return Some(Report { finding: Finding::clone(finding), took: start.elapsed(), repeat_count: 1 });
            }
        }
        None
    }
}

#[cfg(test)]
mod tests;
