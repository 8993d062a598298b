//! Has the edge serve the folders that the shared table names, by copying their files from other edges.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bus::{Bus, Table};
use net::Spawner;
use parking_lot::Mutex;
use protocol::edge::{LackingFile, ReadPieces};
use protocol::{CallError, Role};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::published::PublishedFiles;

const JOB: &str = "published files";
const MAX_FILES_AT_ONCE: usize = 128;
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// How long one call waits for the copying to end. A caller that wants to wait longer asks again.
const MAX_WAIT: Duration = Duration::from_secs(5);

/// Why each folder that could not be copied was not, by its URL.
pub type Failures = BTreeMap<String, CallError>;

pub struct FolderCopier {
    bus: Bus,
    published: Arc<PublishedFiles>,
    folder_rows: Table<Value>,
    /// The rank of the latest record that this edge has offered of each folder.
    own_ranks: Mutex<BTreeMap<String, u64>>,
    /// How many times the copier has been asked to look at the table.
    requests: watch::Sender<u64>,
    last_round: watch::Sender<Round>,
}

/// The outcome of one look at the folders' current versions.
#[derive(Clone, Default)]
struct Round {
    /// How many requests had been made when the round began.
    requests: u64,
    failures: Failures,
}

/// Which versions of a folder are copied. The current one comes first, so that it is served soon.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Versions {
    Current,
    /// Also those that a rollback can go back to.
    All,
}

/// The other edges, nearest first.
pub fn other_edges(bus: &Bus) -> Vec<String> {
    bus.roster().nearest_first(|node| node.roles.contains(&Role::Edge) && node.name != bus.node_name())
}

impl FolderCopier {
    pub fn start(bus: &Bus, tasks: &Spawner, published: &Arc<PublishedFiles>, folder_rows: Table<Value>) -> Arc<Self> {
        let copier = Arc::new(Self {
            bus: bus.clone(),
            published: published.clone(),
            folder_rows,
            own_ranks: Mutex::default(),
            requests: watch::Sender::new(0),
            last_round: watch::Sender::default(),
        });
        let running = copier.clone();
        tasks.keep_running(JOB, move || running.clone().run());
        copier
    }

    pub fn note_own_record(&self, url: &str, rank: u64) {
        self.own_ranks.lock().insert(url.into(), rank);
    }

    /// For when the table has changed.
    pub fn look_again(&self) {
        self.requests.send_modify(|requests| *requests += 1);
    }

    /// Returns once the current version of every folder has been copied or has failed. If that takes long, it returns
    /// nothing.
    pub async fn wait_for_current_versions(&self) -> Option<Failures> {
        let requests = *self.requests.borrow();
        let mut rounds = self.last_round.subscribe();
        let round = timeout(MAX_WAIT, rounds.wait_for(|round| round.requests >= requests)).await.ok()?.ok()?;
        Some(round.failures.clone())
    }

    async fn run(self: Arc<Self>) -> Result<(), Infallible> {
        // Each row's change in the table, with the versions that have been copied as of that change.
        let mut copied = BTreeSet::<(u64, String, Versions)>::new();
        let mut new_requests = self.requests.subscribe();
        let mut has_failures = false;
        loop {
            if has_failures {
                let _asked_again_or_not = timeout(RETRY_AFTER, new_requests.changed()).await;
            } else if *new_requests.borrow() == self.last_round.borrow().requests {
                // The sender is part of the copier, so this cannot fail.
                let _ = new_requests.changed().await;
            }
            let requests = *new_requests.borrow_and_update();
            let failures = self.copy_folders(Versions::Current, &mut copied, requests).await;
            self.bus.faults().note(JOB, &failures.values().next().map_or(Ok(()), Err));
            has_failures = !failures.is_empty();
            self.last_round.send_replace(Round { requests, failures });
            has_failures |= !self.copy_folders(Versions::All, &mut copied, requests).await.is_empty();
        }
    }

    async fn copy_folders(
        &self,
        versions: Versions,
        copied: &mut BTreeSet<(u64, String, Versions)>,
        requests: u64,
    ) -> Failures {
        let is_only_edge = other_edges(&self.bus).is_empty();
        let mut failures = Failures::new();
        for row in self.folder_rows.rows_where(|url, change| !copied.contains(&(change, url.into(), versions))) {
            // Old versions make way for a change that has come meanwhile.
            if versions == Versions::All && *self.requests.borrow() != requests {
                break;
            }
            // What the only edge lacks of its own folder, no other can give it.
            let is_own = is_only_edge && self.own_ranks.lock().get(&row.key) == Some(&row.stamp);
            let Some(record) = row.value.filter(|_| !is_own) else { continue };
            match self.copy_folder(&row.key, record, versions).await {
                Ok(()) => {
                    copied.retain(|(_, url, copied_versions)| *url != row.key || *copied_versions != versions);
                    copied.insert((row.change, row.key, versions));
                }
                Err(error) => {
                    failures.insert(row.key, error);
                }
            }
        }
        failures
    }

    /// A folder's listings are files too, and name further files, so it can take several rounds.
    async fn copy_folder(&self, url: &str, record: Value, versions: Versions) -> Result<(), CallError> {
        loop {
            let lacking = self.published.adopt(url.into(), record.clone(), versions == Versions::All).await?;
            if lacking.is_empty() {
                return Ok(());
            }
            self.fetch_files(url, lacking).await?;
        }
    }

    /// Edges that have finished copying are sources too, so the one that took the change is not asked by all.
    async fn fetch_files(&self, url: &str, mut lacking: Vec<LackingFile>) -> Result<(), CallError> {
        for source in other_edges(&self.bus) {
            while !lacking.is_empty() {
                let wanted = lacking[..lacking.len().min(MAX_FILES_AT_ONCE)].to_vec();
                // A source that fails, or lacks the files, is passed over for the next.
                let pieces = self.bus.call_at(&source, ReadPieces(wanted)).await.unwrap_or_default();
                if pieces.is_empty() {
                    break;
                }
                let begun = lacking.drain(..pieces.len().min(lacking.len())).zip(&pieces);
                let unfinished: Vec<String> =
                    begun.filter(|(_, piece)| !piece.is_last).map(|(file, _)| file.hash).collect();
                let store_pieces = self.published.with_library(move |library| {
                    library.upload(&pieces)?;
                    library.lacking(unfinished)
                });
                lacking.splice(..0, store_pieces.await?);
            }
        }
        if lacking.is_empty() {
            Ok(())
        } else {
            Err(CallError::Failed(format!("no edge in reach has the files of {url}")))
        }
    }
}
