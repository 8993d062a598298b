//! Work that one node does at a time.

use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::{Keeping, Link, Log, Refusal, decode, encode};

const RENEW_EVERY: Duration = Duration::from_secs(1);
/// The holder counts from before it asked, and the others from when they first saw; so no clocks need agree.
const HELD_FOR: Duration = Duration::from_secs(4);
const TAKEN_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Mine,
    Theirs,
    /// The servers cannot be reached, or have no majority.
    Unknown,
}

/// Dropping it gives it up.
pub struct Lease {
    latest: Arc<Mutex<(Turn, Instant)>>,
    abstains_until: Arc<Mutex<Instant>>,
    /// Why the last renewal that failed did.
    last_failure: Arc<Mutex<String>>,
    task: AbortHandle,
}

impl Lease {
    /// `name` is one word.
    pub fn seek(link: &Link, name: &'static str) -> Self {
        let log = Log::new(link, name, Keeping::Latest);
        let latest = Arc::new(Mutex::new((Turn::Theirs, Instant::now())));
        let abstains_until = Arc::new(Mutex::new(Instant::now()));
        let told = latest.clone();
        let until = abstains_until.clone();
        let last_failure = Arc::new(Mutex::new("JetStream is slow to reply".to_owned()));
        let failure = last_failure.clone();
        let task = link.runtime().spawn(async move {
            let mut seen = (0, Instant::now());
            loop {
                let began = Instant::now();
                let is_wanted = *until.lock() <= began;
                match renew(&log, &mut seen, is_wanted).await {
                    Ok(turn) => *told.lock() = (turn, began),
                    Err(why) => *failure.lock() = why,
                }
                tokio::time::sleep(RENEW_EVERY).await;
            }
        });
        Self { latest, abstains_until, last_failure, task: task.abort_handle() }
    }

    /// For a node that cannot do the work: leaves it to the others for long enough that one can take it.
    pub fn abstain(&self) {
        *self.abstains_until.lock() = Instant::now() + TAKEN_AFTER + 3 * RENEW_EVERY;
    }

    /// Fails while the turn is unknown, since it may be that no node does the work.
    pub fn check(&self) -> Result<(), String> {
        match self.turn() {
            Turn::Unknown => Err(format!("it is not known whose turn it is: {}", self.last_failure.lock())),
            Turn::Mine | Turn::Theirs => Ok(()),
        }
    }

    pub fn turn(&self) -> Turn {
        let (turn, since) = *self.latest.lock();
        if since.elapsed() < HELD_FOR { turn } else { Turn::Unknown }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn renew(log: &Log, seen: &mut (u64, Instant), is_wanted: bool) -> Result<Turn, String> {
    let last = log.last("holder").await?;
    let sequence = last.as_ref().map_or(0, |last| last.position.sequence);
    if sequence != seen.0 {
        *seen = (sequence, Instant::now());
    }
    if !is_wanted || last.is_some_and(|last| !is_own(log, &last.bytes)) && seen.1.elapsed() < TAKEN_AFTER {
        return Ok(Turn::Theirs);
    }
    take(log, "holder", sequence).await.map(|is_taken| if is_taken { Turn::Mine } else { Turn::Theirs })
}

fn is_own(log: &Log, holder: &[u8]) -> bool {
    decode::<String>(holder).is_ok_and(|holder| holder == log.link().node())
}

async fn take(log: &Log, key: &str, after: u64) -> Result<bool, String> {
    match log.append_as(key, &encode(&log.link().node()), Some(after)).await {
        Err(Refusal::Failed(why)) => Err(why),
        result => Ok(result.is_ok()),
    }
}

impl Link {
    pub fn claims(&self) -> Log {
        Log::new(self, "claims", Keeping::Latest)
    }

    /// Takes one piece of work, unless another node has taken it within `lasting`.
    pub async fn claim(&self, work: &str, lasting: Duration) -> Result<bool, String> {
        let log = self.claims();
        let key = blake3::hash(work.as_bytes()).to_hex();
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        match log.last(&key).await? {
            Some(last) if !is_own(&log, &last.bytes) && now < Duration::from_nanos(last.position.time) + lasting => {
                Ok(false)
            }
            last => take(&log, &key, last.map_or(0, |last| last.position.sequence)).await,
        }
    }
}
