//! A zone's updates on the node's disk: the document in `updates.json`, and the batches since in `updates.journal`.
//!
//! The document is always replaced before the journal is. So a crash between the two leaves batches that the document has
//! already, and those are passed over.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use stored::{Durability, Format, Journal, JournalReader, Rewrite};
use tokio::task::JoinSet;
use wire::Name;

use super::document::{Batch, Document};
use super::state::Updates;
use crate::zones::compaction::CompactionRule;
use crate::zones::folder::{Folder, claim_room, make_parent_folder};
use crate::zones::jobs::{Workers, next_finished};

/// Version 1 had no journal beside it.
const DOCUMENT_VERSION: u32 = 2;
const JOURNAL: Format = Format { magic: b"Waypost updates\n", version: 1 };
const EFFECT_OF_REMOVAL: &str = "serve the zone without its dynamic updates";
/// The document is written anew once the journal is larger than it, and than this.
const MIN_BYTES_COMPACTED: u64 = 256 << 10;

/// A node that is further behind than this writes the whole document, which takes only one wait for the disk.
const MAX_BATCHES_APPENDED: usize = 256;
/// About what one record takes in the document.
const BYTES_PER_LINE: usize = 200;

/// What the data folder has of a zone's updates.
#[derive(Default)]
pub struct Stored {
    pub updates: Option<Updates>,
    files: Option<Files>,
}

/// A document of the present version, and its journal.
#[derive(Clone)]
struct Files {
    document_bytes: u64,
    journal: Journal,
}

/// Reads and checks both files. This blocks.
pub fn read(folder: &Folder, zone: &Name) -> Result<Stored, String> {
    let described = |why: anyhow::Error| format!("{why:#}");
    // The journal is opened first, so that a running node's compaction cannot make it newer than the document.
    let reader = JournalReader::open(&folder.updates_journal, JOURNAL).map_err(described)?;
    let document: Option<Document> =
        stored::read(&folder.updates, DOCUMENT_VERSION, EFFECT_OF_REMOVAL).map_err(described)?;
    let Some(document) = document else { return Ok(Stored::default()) };
    let updates = Updates::from_document(document, zone);
    let updates = updates.map_err(|why| format!("{}: {why}", stored::damaged(&folder.updates, EFFECT_OF_REMOVAL)))?;
    let Some(mut reader) = reader else { return Ok(Stored { updates: Some(updates), files: None }) };

    let damaged_at = |position: u64| {
        let path = folder.updates_journal.display();
        format!("{path} is damaged after byte {position}; put back a backup, or cut it there to lose the later updates")
    };
    let next_batch = |state: &Updates| {
        loop {
            let position = reader.position();
            let Some(entry) = reader.next_entry().map_err(described)? else { return Ok(None) };
            match serde_json::from_slice::<Batch>(entry) {
                Ok(batch) if state.is_followed_by(&batch) => return Ok(Some(batch)),
                Ok(batch) if batch.number <= state.number || batch.lineage != state.lineage => {}
                _ => return Err(damaged_at(position)),
            }
        }
    };
    let updates = updates.after(zone, next_batch)?;
    if reader.has_entries_beyond().map_err(described)? {
        return Err(damaged_at(reader.position()));
    }
    let files = reader
        .version()
        .map(|_| Files { document_bytes: size_of_file(&folder.updates), journal: reader.into_journal() });
    Ok(Stored { updates: Some(updates), files })
}

/// The size only decides when to compact, so a file that cannot be asked counts as empty.
fn size_of_file(path: &Path) -> u64 {
    path.metadata().map_or(0, |metadata| metadata.len())
}

/// Returns the document's size.
fn write_document(path: &Path, updates: &Updates) -> Result<u64, String> {
    make_parent_folder(path)?;
    claim_room(path, updates.differences.records() * BYTES_PER_LINE)?;
    stored::write(path, DOCUMENT_VERSION, &updates.to_document())?;
    Ok(size_of_file(path))
}

pub struct UpdateStore {
    document_path: PathBuf,
    journal_path: PathBuf,
    workers: Arc<Workers>,
    /// What is on the disk.
    current: Option<Updates>,
    /// Absent while the next batch has to write the whole document.
    files: Option<Files>,
    rule: CompactionRule,
    /// It has one job at most.
    compacting: JoinSet<WrittenDocument>,
}

/// The writing of the document in the background has ended.
pub struct WrittenDocument {
    document_bytes: Result<u64, String>,
    /// The document has all that the journal had up to this size.
    journal_bytes: u64,
}

impl UpdateStore {
    pub fn new(folder: &Folder, workers: Arc<Workers>) -> Self {
        Self {
            document_path: folder.updates.clone(),
            journal_path: folder.updates_journal.clone(),
            workers,
            current: None,
            files: None,
            rule: CompactionRule::new(MIN_BYTES_COMPACTED),
            compacting: JoinSet::new(),
        }
    }

    pub fn resume(&mut self, stored: Stored) {
        self.current = stored.updates;
        self.files = stored.files;
    }

    pub fn current(&self) -> Option<&Updates> {
        self.current.as_ref()
    }

    /// Makes `next` the current state once it is durable. `batches` must lead there from the current one.
    pub async fn append(&mut self, next: Updates, batches: Vec<Batch>) -> Result<(), String> {
        let files = self.files.take().filter(|_| batches.len() <= MAX_BATCHES_APPENDED);
        let Some(Files { document_bytes, mut journal }) = files else { return self.replace(next).await };
        let append = move || {
            // Each is synced before the next, so that a power cut can tear only the last.
            for batch in batches {
                journal.append(&serde_json::to_vec(&batch).map_err(|why| why.to_string())?, Durability::Now)?;
            }
            Ok(journal)
        };
        // After a failure the files are written anew, which also mends a journal that somebody has removed.
        self.files = Some(Files { document_bytes, journal: self.workers.run(append).await? });
        self.current = Some(next);
        Ok(())
    }

    /// Makes `next` the current state once it is durable, whatever has led to it.
    pub async fn replace(&mut self, next: Updates) -> Result<(), String> {
        self.abandon_compaction().await;
        self.files = None;
        let document_path = self.document_path.clone();
        let journal_path = self.journal_path.clone();
        let updates = next.clone();
        let write = move || {
            // Whatever can fail for want of room comes before the document takes effect.
            make_parent_folder(&journal_path)?;
            let mut empty_journal = Rewrite::begin(&journal_path, JOURNAL)?;
            empty_journal.sync()?;
            let document_bytes = write_document(&document_path, &updates)?;
            Ok(Files { document_bytes, journal: empty_journal.commit()? })
        };
        self.files = Some(self.workers.run_over(next.differences.records(), write).await?);
        self.current = Some(next);
        self.rule.note_success();
        Ok(())
    }

    /// Returns once nothing is being written in the background.
    pub async fn abandon_compaction(&mut self) {
        // The journal still has every batch, so it does not matter whether the document was written.
        self.compacting.join_next().await;
    }

    pub fn compact_if_due(&mut self) {
        let Some((files, updates)) = self.files.as_ref().zip(self.current.as_ref()) else { return };
        let journal_bytes = files.journal.bytes();
        if !self.compacting.is_empty() || !self.rule.is_due(journal_bytes, files.document_bytes) {
            return;
        }
        let workers = self.workers.clone();
        let path = self.document_path.clone();
        let updates = updates.clone();
        self.compacting.spawn(async move {
            let records = updates.differences.records();
            let document_bytes = workers.run_over(records, move || write_document(&path, &updates)).await;
            WrittenDocument { document_bytes, journal_bytes }
        });
    }

    pub async fn next_compaction(&mut self) -> WrittenDocument {
        next_finished(&mut self.compacting).await
    }

    /// Drops from the journal what the document now has.
    pub async fn finish(&mut self, compaction: WrittenDocument) -> Result<(), String> {
        let Some(Files { journal, .. }) = self.files.clone() else { return Ok(()) };
        let change_bytes = journal.bytes();
        let path = self.journal_path.clone();
        let shorten = move || {
            let document_bytes = compaction.document_bytes?;
            let mut shorter = Rewrite::begin(&path, JOURNAL)?;
            shorter.add_entries_since(&journal, compaction.journal_bytes)?;
            Ok(Files { document_bytes, journal: shorter.commit()? })
        };
        let files = self.workers.run(shorten).await.inspect_err(|_| self.rule.note_failure(change_bytes))?;
        self.files = Some(files);
        self.rule.note_success();
        Ok(())
    }
}
