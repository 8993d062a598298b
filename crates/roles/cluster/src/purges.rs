//! Purges. Each goes straight to every edge, and also by way of a spool into a log, for those that it does not reach.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bus::{Changed, EdgeReply, EdgeRequest, Mirror, Reach, Role, Unreached};
use nats::{Keeping, Link, Log, Position};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use stored::Spool;
use tokio::sync::Notify;

use crate::members::LONG;
use crate::peers::Peer;
use crate::{Envoy, Result, blocking, edge_reply};

/// It holds the position in the log. The edge has a file of this name too, with the purges themselves.
const FILE: &str = "purges.json";
const VERSION: u32 = 1;
const KEEPING: Keeping = Keeping::Recent(64 << 20, Duration::from_secs(30 * 86_400));
const SPOOL_BYTES: u64 = 256 << 20;
/// An edge that has missed more empties its cache, which is quicker.
const MAX_MISSED: u64 = 10_000;
const REMEMBERED: usize = 4096;
/// One that is applied again after a crash costs only a miss.
const SAVE_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize, Deserialize)]
pub struct Purge {
    id: u64,
    url: String,
    prefix: bool,
}

pub struct Purges {
    pub log: Log,
    spool: Spool,
    spooled: Notify,
    /// How far the edge has applied the log, and how much of that is on disk since when.
    position: tokio::sync::Mutex<(Position, Position, Instant)>,
    caught_up: Mutex<Option<Instant>>,
    /// The edge could not save one. The position is then saved no more, so the next start applies it again.
    has_unsaved: AtomicBool,
    /// So that one that comes both ways is applied once.
    applied: tokio::sync::Mutex<VecDeque<(u64, Result<EdgeReply>)>>,
}

impl Purges {
    pub fn open(link: &Link, folder: &Path) -> anyhow::Result<Self> {
        let position: Position = stored::read(&folder.join(FILE), VERSION, "empty the cache")?.unwrap_or_default();
        Ok(Self {
            log: Log::new(link, "purges", KEEPING),
            spool: Spool::open(&folder.join("purges"), SPOOL_BYTES)?,
            spooled: Notify::new(),
            position: (position.clone(), position, Instant::now()).into(),
            caught_up: Mutex::default(),
            has_unsaved: AtomicBool::default(),
            applied: Default::default(),
        })
    }

    pub async fn has_applied_any(&self) -> bool {
        !self.applied.lock().await.is_empty()
    }

    pub fn may_be_behind(&self, link: &Link) -> bool {
        self.caught_up.lock().is_none_or(|time| time.elapsed() > link.calm_for())
    }
}

impl Envoy {
    pub(crate) async fn purge(self: &Arc<Self>, url: String, prefix: bool) -> Result<Changed> {
        let purge = Purge { id: fastrand::u64(..), url, prefix };
        let mut edges = self.with_role(Role::Edge);
        let is_cut_off = self.is_cut_off();
        if edges.is_empty() && !is_cut_off {
            return Err(self.absent("edge"));
        }
        let this = self.clone();
        let record = nats::encode(&purge);
        let spooling = blocking(move || this.purges.spool.add(&record).map_err(anyhow::Error::msg));
        let (spooled, answers) =
            tokio::join!(spooling, self.ask_each(std::mem::take(&mut edges), Peer::Purge(purge.clone()), LONG));
        self.purges.spooled.notify_one();
        let mut reach = Reach::default();
        let mut purged = None;
        let mut refusal = None;
        // No edge will make a purge that all have refused, so none is to be named as still owing it.
        let is_refused_by_all = answers.iter().all(|(_, answer)| matches!(answer, Ok(Err(_))));
        for (node, answer) in answers {
            match answer.map(|reply| reply.and_then(edge_reply)) {
                Ok(Ok(reply)) => (purged, reach.edges) = (Some(reply), reach.edges + 1),
                Ok(Err(why)) if is_refused_by_all || why.contains(bus::NOT_SERVED) => refusal = Some(why),
                Ok(Err(reason)) | Err(reason) => reach.unreached.push(Unreached { node, reason }),
            }
        }
        if is_cut_off && reach.unreached.is_empty() {
            reach.unreached.push(Unreached {
                node: "any edge that has joined since".into(),
                reason: "this node is cut off".into(),
            });
        }
        match (purged, refusal, spooled) {
            (None, Some(why), _) => Err(why),
            (.., Err(why)) if !reach.unreached.is_empty() => {
                Err(format!("some edges were not reached, and the purge cannot be kept for them: {why}"))
            }
            (Some(reply), ..) => Ok(Changed { reply, reach }),
            (None, None, _) => Err(reach.shortfall().unwrap_or_default()),
        }
    }

    pub(crate) async fn apply_told(&self, Purge { id, url, prefix }: Purge) -> Result<EdgeReply> {
        let mut applied = self.purges.applied.lock().await;
        if let Some((_, result)) = applied.iter().rfind(|(known, _)| *known == id) {
            return result.clone();
        }
        let result = self.edge(EdgeRequest::Purge { url, prefix }).await;
        self.purges.has_unsaved.fetch_or(result.as_ref().is_err_and(|why| why.contains(bus::PURGE_NOT_SAVED)), Relaxed);
        if applied.len() == REMEMBERED {
            applied.pop_front();
        }
        applied.push_back((id, result.clone()));
        result
    }

    pub(crate) async fn catch_up_on_purges(&self) -> Result<()> {
        let (position, saved, saved_at) = &mut *self.purges.position.lock().await;
        let began = Instant::now();
        loop {
            let reading = self.purges.log.read(position, 256).await?;
            let purges: std::result::Result<Vec<Purge>, _> =
                reading.entries.iter().map(|entry| nats::decode(&entry.bytes)).collect();
            match purges
                .ok()
                .filter(|_| !reading.has_gap && reading.standing.end.sequence - position.sequence <= MAX_MISSED)
            {
                Some(purges) => {
                    for purge in purges {
                        // One that is refused has done all that it can, and one that is not saved has been noted.
                        let _ = self.apply_told(purge).await;
                    }
                    *position = reading.next;
                }
                None => {
                    self.edge(EdgeRequest::Mirror(Mirror::PurgeAll)).await?;
                    if *position != Position::default() {
                        tracing::warn!("some purges cannot be had from the bus, so the whole cache is purged");
                    }
                    *position = reading.standing.end;
                }
            }
            if !reading.has_more {
                break;
            }
        }
        *self.purges.caught_up.lock() = Some(began);
        let is_due = position != saved && (!position.is_of(saved) || saved_at.elapsed() >= SAVE_EVERY);
        if is_due && !self.purges.has_unsaved.load(Relaxed) {
            let path = self.folder.join(FILE);
            let latest = position.clone();
            blocking(move || stored::write(&path, VERSION, &latest).map_err(anyhow::Error::msg)).await?;
            *saved = position.clone();
            *saved_at = Instant::now();
        }
        Ok(())
    }
}

/// From the spool to the log.
pub async fn send(envoy: Arc<Envoy>) {
    let Purges { log, spool, spooled, .. } = &envoy.purges;
    loop {
        let Some((number, record)) = spool.after(0) else {
            let _ = tokio::time::timeout(Duration::from_secs(10), spooled.notified()).await;
            continue;
        };
        let sent = async { Ok((log.standing().await?, log.append(&record, None).await?)) }.await;
        envoy.note("sending of purges", &sent);
        match sent {
            Ok(_) => spool.release(number),
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}
