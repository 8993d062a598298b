//! The revision that the cluster has committed, and one that a console is trying out.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bus::{NodeReply, NodeRequest, ODD_REPLY, Reply, Request, Role};
use history::Owners;
use nats::{Link, Table};
use plan::revision::Revision;
use tokio::sync::Mutex;

use crate::{Envoy, Result};

pub const REVISION: &str = "revision";
const OWNERS: &str = "owners";
/// A trial ends by itself, in case its console is lost.
const TRIAL_LIFETIME: Duration = Duration::from_secs(90);
/// A revision that does not compile with the node's files is tried again this often, in case they have been mended.
const RETRY_EVERY: Duration = Duration::from_secs(30);

pub struct Revisions {
    pub table: Table,
    state: Mutex<State>,
    served: AtomicU64,
    /// When the last trial that was not committed ended, or will at the latest.
    uncommitted_until: parking_lot::Mutex<Option<Instant>>,
}

#[derive(Default)]
struct State {
    /// The stamp of the revision that was last taken up.
    stamp: Option<u64>,
    refusal: Option<(String, Instant)>,
    trial: Option<(String, Instant)>,
}

impl Revisions {
    pub fn open(link: &Link, folder: &Path) -> anyhow::Result<Self> {
        Ok(Self {
            table: Table::open(link, "plan", folder)?,
            state: Mutex::default(),
            served: 0.into(),
            uncommitted_until: None.into(),
        })
    }

    /// The number of the last that it has taken up from the cluster.
    pub fn served(&self) -> u64 {
        self.served.load(Relaxed)
    }

    /// Whether a server may seem down only because of a revision on trial, or one that was taken back within `recovery`.
    pub fn casts_doubt(&self, recovery: Duration) -> bool {
        self.uncommitted_until.lock().is_some_and(|end| Instant::now() < end + recovery)
    }

    pub fn owners(&self) -> Owners {
        Owners(self.table.get(OWNERS).unwrap_or_default())
    }
}

impl Envoy {
    pub(crate) async fn desk(&self, request: NodeRequest) -> Result<NodeReply> {
        if let Reply::Node(reply) = self.local.request(Request::Node(request)).await? {
            Ok(reply)
        } else {
            Err(ODD_REPLY.into())
        }
    }

    pub(crate) async fn catch_up_on_plan(&self) -> Result<()> {
        let exchanged = self.revisions.table.exchange(|_, _| self.is(Role::Console)).await;
        self.take_up_revision().await.and(exchanged)
    }

    async fn take_up_revision(&self) -> Result<()> {
        let state = &mut *self.revisions.state.lock().await;
        let stamp = self.revisions.table.stamp(REVISION);
        let is_due =
            state.stamp != stamp || state.refusal.as_ref().is_some_and(|(_, since)| since.elapsed() > RETRY_EVERY);
        if is_due {
            let NodeReply::Outline(outline) = self.desk(NodeRequest::Outline).await? else {
                return Err(ODD_REPLY.into());
            };
            let taken = async {
                let wanted: Revision = self
                    .revisions
                    .table
                    .get(REVISION)
                    .ok_or("the revision is of a newer release; upgrade this node")?;
                let number = wanted.number;
                if outline.revision != wanted || state.trial.is_some() {
                    self.flush_figures().await.ok();
                    let refused = |why| {
                        format!(
                            "revision {number} is refused, so revision {} keeps serving: {why}",
                            outline.revision.number
                        )
                    };
                    applied(self.desk(NodeRequest::Apply(wanted)).await).map_err(refused)?;
                }
                self.revisions.uncommitted_until.lock().take_if(|_| state.trial.is_some());
                Ok((self.revisions.served.store(number, Relaxed), state.trial = None))
            };
            state.refusal = taken.await.err().map(|why| (why, Instant::now()));
            state.stamp = stamp;
        }
        if let Some((console, _)) = state.trial.as_ref().filter(|(_, since)| since.elapsed() > TRIAL_LIFETIME) {
            self.desk(NodeRequest::Trial(None))
                .await
                .map_err(|why| format!("it cannot go back from a revision that was not committed: {why}"))?;
            tracing::warn!(
                "the revision from {} was never committed, so the last good one is back",
                input::printable(console)
            );
            state.trial = None;
        }
        state.refusal.clone().map_or(Ok(()), |(why, _)| Err(why))
    }

    pub(crate) async fn trial(&self, console: String, revision: Option<Revision>) -> Result<NodeReply> {
        let state = &mut *self.revisions.state.lock().await;
        match (&state.trial, &revision) {
            (Some((other, _)), Some(_)) if *other != console => {
                return Err(format!("a push from {other} is under way"));
            }
            (trial, None) if trial.as_ref().is_none_or(|(own, _)| *own != console) => return Ok(NodeReply::Applied),
            _ => {}
        }
        // An entry's counts go with it.
        self.flush_figures().await.ok();
        let is_ending = revision.is_none();
        state.trial = Some((console, Instant::now()));
        let left = if is_ending { Duration::ZERO } else { TRIAL_LIFETIME };
        *self.revisions.uncommitted_until.lock() = Some(Instant::now() + left);
        self.desk(NodeRequest::Trial(revision)).await.inspect(|_| drop(state.trial.take_if(|_| is_ending)))
    }

    pub(crate) async fn share_owners(&self, owners: BTreeMap<String, i64>) -> Result<()> {
        if self.revisions.owners().0 != owners {
            self.revisions.table.set(OWNERS, &owners);
            self.revisions.table.exchange(|_, _| true).await?;
        }
        Ok(())
    }
}

/// An error unless the node has taken the revision.
pub fn applied(reply: Result<NodeReply>) -> Result<()> {
    match reply? {
        NodeReply::Applied => Ok(()),
        NodeReply::Tried(faults, _) => {
            faults.iter().find(|fault| fault.is_error).map_or(Ok(()), |fault| Err(fault.to_string()))
        }
        _ => Err(ODD_REPLY.into()),
    }
}
