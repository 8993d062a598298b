//! Published folders and certificates, in one table. It has each folder's record; the files go from edge to edge.

use std::collections::BTreeSet;
use std::sync::Arc;

use bus::transport::Stream;
use bus::{Bus, SharedState, Table};
use net::Spawner;
use protocol::edge::{AwaitFolder, CatchUpOnContent, ChangeFolder, ChangedFolder, FolderChange, ReadPieces};
use protocol::{CallError, SharedCertificate, Upload, streams};
use serde_json::Value;
use tokio::sync::Mutex;

use super::folder_copying::{FolderCopier, other_edges};
use super::purges::PurgeFollower;
use crate::published::{Change, PublishedFiles};
use crate::purge::CachePurger;
use crate::tls::Certificates;

pub struct ContentSharing {
    bus: Bus,
    published: Arc<PublishedFiles>,
    certificates: Arc<Certificates>,
    purges: Arc<PurgeFollower<CachePurger>>,
    folder_rows: Table<Value>,
    certificate_rows: Table<SharedCertificate>,
    copier: Arc<FolderCopier>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    has_offered_folders: bool,
    /// The keys of the certificates that this edge has offered since it started.
    offered_certificates: BTreeSet<String>,
    last_applied: Option<TableState>,
}

/// All that decides what the edge takes from the table.
#[derive(Clone, Copy, PartialEq, Eq)]
struct TableState {
    changes: u64,
    has_other_edges: bool,
}

impl ContentSharing {
    pub fn start(
        bus: &Bus,
        tasks: &Spawner,
        published: &Arc<PublishedFiles>,
        certificates: &Arc<Certificates>,
        purges: Arc<PurgeFollower<CachePurger>>,
    ) -> anyhow::Result<()> {
        let table = Table::<Value>::open(bus, streams::CONTENT)?;
        let sharing = Arc::new(Self {
            bus: bus.clone(),
            published: published.clone(),
            certificates: certificates.clone(),
            purges,
            folder_rows: table.section("folder "),
            certificate_rows: table.section("certificate "),
            copier: FolderCopier::start(bus, tasks, published, table.section("folder ")),
            progress: Mutex::default(),
        });
        bus.serve(tasks, &sharing, Self::change_folder);
        bus.serve(tasks, &sharing, Self::await_folder);
        bus.serve(tasks, &sharing, Self::read_pieces);
        bus.serve(tasks, &sharing, async |sharing, CatchUpOnContent| sharing.exchange().await);
        bus.follow(tasks, &sharing);
        Ok(())
    }

    async fn change_folder(self: Arc<Self>, ChangeFolder(change): ChangeFolder) -> Result<ChangedFolder, CallError> {
        // A version's number follows from the last that any edge has made. Without the bus, it follows from this edge's.
        if self.catch_up().await.is_ok() {
            self.copier.wait_for_current_versions().await;
        }
        let Change { version, is_new } = match change {
            FolderChange::Publish { url, listing, is_addition } => {
                let mut location = self.published.locate(&url)?;
                location.path = format!("{}/", location.path.trim_end_matches('/'));
                self.published.switch(move |library| library.publish(&location, &listing, is_addition)).await?
            }
            FolderChange::Remove { url } => {
                let location = self.published.locate(&url)?;
                self.published.switch(move |library| library.remove(&location)).await?
            }
            FolderChange::Rollback { url, to } => {
                let location = self.published.locate(&url)?;
                self.published.switch(move |library| library.rollback(&location, to)).await?
            }
        };
        self.offer_folders(Some(version.url.clone())).await?;
        // If this fails, the caller finds that the other edges do not have the change, and names them.
        self.bus.faults().note(Self::JOB, &self.catch_up().await);
        Ok(ChangedFolder { version, is_new })
    }

    async fn await_folder(self: Arc<Self>, AwaitFolder { url }: AwaitFolder) -> Result<bool, CallError> {
        self.catch_up().await?;
        match self.copier.wait_for_current_versions().await {
            Some(mut failures) => failures.remove(&url).map_or(Ok(true), Err),
            None => Ok(false),
        }
    }

    async fn read_pieces(self: Arc<Self>, ReadPieces(wanted): ReadPieces) -> Result<Vec<Upload>, CallError> {
        Ok(self.published.with_library(move |library| library.pieces(&wanted)).await?)
    }

    /// Offers what is new here, and takes what is new in the table. Says whether other edges had news.
    async fn exchange(&self) -> Result<bool, CallError> {
        self.purges.catch_up_after_trouble().await?;
        let mut progress = self.progress.lock().await;
        if !progress.has_offered_folders {
            self.offer_folders(None).await?;
            progress.has_offered_folders = true;
        }
        if self.certificates.take_has_changed() {
            for certificate in self.certificates.own() {
                self.certificate_rows.offer(&certificate.key, certificate.issued, Some(&certificate));
                progress.offered_certificates.insert(certificate.key);
            }
        }
        let changes_before = self.folder_rows.changes();
        let exchanged = self.folder_rows.exchange().await;
        let has_other_edges = !other_edges(&self.bus).is_empty();
        let state = TableState { changes: self.folder_rows.changes(), has_other_edges };
        if progress.last_applied != Some(state) {
            progress.last_applied = Some(state);
            self.copier.look_again();
            self.trust_certificates(&progress.offered_certificates, has_other_edges).await;
        }
        exchanged?;
        Ok(state.changes != changes_before)
    }

    /// Puts in the table the records of all folders, or those that the last change of the folder at `url` has switched.
    async fn offer_folders(&self, url: Option<String>) -> Result<(), CallError> {
        for folder in self.published.with_library(move |library| library.records(url.as_deref())).await? {
            self.copier.note_own_record(&folder.url, folder.rank);
            self.folder_rows.offer(&folder.url, folder.rank, Some(&folder.record));
        }
        Ok(self.folder_rows.save().await?)
    }

    /// Gives the edge the table's certificates. An edge that has no peers does not take its own back from there, so a
    /// certificate that is removed from its files is gone at once.
    async fn trust_certificates(&self, offered: &BTreeSet<String>, has_other_edges: bool) {
        let rows = self.certificate_rows.rows_where(|key, _| has_other_edges || !offered.contains(key));
        let shared = rows.into_iter().filter_map(|row| row.value).collect();
        let certificates = self.certificates.clone();
        net::blocking(move || certificates.trust(shared)).await;
    }
}

impl SharedState for ContentSharing {
    const JOB: &str = "content";

    fn stream(&self) -> &dyn Stream {
        self.folder_rows.stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        self.exchange().await.map(|_has_news| ())
    }
}
