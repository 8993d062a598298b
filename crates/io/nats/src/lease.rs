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
    task: AbortHandle,
}

impl Lease {
    /// `name` is one word.
    pub fn seek(link: &Link, name: &'static str) -> Self {
        let (log, latest) =
            (Log::new(link, name, Keeping::Latest), Arc::new(Mutex::new((Turn::Theirs, Instant::now()))));
        let abstains_until = Arc::new(Mutex::new(Instant::now()));
        let (told, until) = (latest.clone(), abstains_until.clone());
        let task = link.runtime().spawn(async move {
            let mut seen = (0, Instant::now());
            loop {
                let began = Instant::now();
                let is_wanted = *until.lock() <= began;
                if let Ok(turn) = renew(&log, &mut seen, is_wanted).await {
                    *told.lock() = (turn, began);
                }
                tokio::time::sleep(RENEW_EVERY).await;
            }
        });
        Self { latest, abstains_until, task: task.abort_handle() }
    }

    /// For a node that cannot do the work: leaves it to the others for long enough that one can take it.
    pub fn abstain(&self) {
        *self.abstains_until.lock() = Instant::now() + TAKEN_AFTER + 3 * RENEW_EVERY;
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
    let sequence = last.as_ref().map_or(0, |(sequence, ..)| *sequence);
    if sequence != seen.0 {
        *seen = (sequence, Instant::now());
    }
    if !is_wanted || last.is_some_and(|(.., holder)| !is_own(log, &holder)) && seen.1.elapsed() < TAKEN_AFTER {
        return Ok(Turn::Theirs);
    }
    take(log, "holder", sequence).await.map(|is_taken| if is_taken { Turn::Mine } else { Turn::Theirs })
}

fn is_own(log: &Log, holder: &[u8]) -> bool {
    decode::<String>(holder).is_ok_and(|holder| holder == log.link.node())
}

async fn take(log: &Log, key: &str, after: u64) -> Result<bool, String> {
    match log.append_as(key, &encode(&log.link.node()), Some(after)).await {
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
        let (log, key) = (self.claims(), blake3::hash(work.as_bytes()).to_hex());
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        match log.last(&key).await? {
            Some((_, time, holder)) if !is_own(&log, &holder) && now < Duration::from_nanos(time) + lasting => {
                Ok(false)
            }
            last => take(&log, &key, last.map_or(0, |(sequence, ..)| sequence)).await,
        }
    }
}
