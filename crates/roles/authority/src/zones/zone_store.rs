//! Keeping one changing zone on the disk, and compacting it there and in memory while changes go on.

use std::path::PathBuf;
use std::sync::Arc;

use edition::Amendment;
use stored::{Durability, Format, Rewrite};
use tokio::task::JoinSet;
use zone::Zone;

use super::compaction::CompactionRule;
use super::folder::make_parent_folder;
use super::jobs::{Workers, next_finished};
use super::zone_file::{OpenFile, StoredZone};

/// The file is written anew once its changes are larger than its image, and than this.
const MIN_BYTES_COMPACTED: u64 = 1 << 20;

pub struct ZoneStore {
    path: PathBuf,
    format: Format,
    workers: Arc<Workers>,
    /// Absent while there is no file that has the zone as it is now.
    file: Option<OpenFile>,
    rule: CompactionRule,
    /// Each of these two has one job at most.
    rewriting: JoinSet<Result<Rewritten, String>>,
    packing: JoinSet<Result<Packed, String>>,
}

/// Background work that has ended, and is to be given to [`ZoneStore::finish`].
pub enum Compaction {
    OfFile(Result<Rewritten, String>),
    InMemory(Result<Packed, String>),
}

pub struct Rewritten {
    image: Rewrite,
    /// The size of the old file when the image was taken. What lies after that has to be added.
    old_bytes: u64,
}

pub struct Packed {
    before: Arc<Zone>,
    packed: Arc<Zone>,
}

impl ZoneStore {
    pub fn new(path: PathBuf, format: Format, workers: Arc<Workers>) -> Self {
        Self {
            path,
            format,
            workers,
            file: None,
            rule: CompactionRule::new(MIN_BYTES_COMPACTED),
            rewriting: JoinSet::new(),
            packing: JoinSet::new(),
        }
    }

    /// Sets the file that changes go to. With `None`, the next change writes the whole zone.
    pub fn set_file(&mut self, file: Option<OpenFile>) {
        self.file = file;
    }

    /// Brings the file to `stored`: by the amendment if there is one, and else by writing it anew. If this fails, the file
    /// still has what it had.
    pub async fn save(
        &mut self,
        stored: StoredZone,
        amendment: Option<Amendment>,
        durability: Durability,
    ) -> Result<(), String> {
        let Some((file, amendment)) = self.file.as_mut().zip(amendment) else { return self.replace(stored).await };
        let mut journal = file.journal.clone();
        let append = move || {
            let appended = journal.append(&stored.change_entry(&amendment), durability);
            Ok((journal, appended))
        };
        let (journal, appended) = self.workers.run(append).await?;
        file.journal = journal;
        appended
    }

    async fn replace(&mut self, stored: StoredZone) -> Result<(), String> {
        self.abandon_rewrite().await;
        let path = self.path.clone();
        let format = self.format;
        let records = stored.zone.records();
        let write = move || {
            make_parent_folder(&path)?;
            stored.write_image(&path, format)?.commit()
        };
        let journal = self.workers.run_over(records, write).await?;
        self.file = Some(OpenFile { image_bytes: journal.bytes(), journal });
        self.rule.note_success();
        Ok(())
    }

    /// Returns once nothing is being written in the background.
    pub async fn abandon_rewrite(&mut self) {
        // Dropping what the job has made removes its file. The old file has everything, so a failure is of no account.
        self.rewriting.join_next().await;
    }

    /// Starts whatever is due. `current` must be what was last saved, unless saving that has failed.
    pub fn compact_if_due(&mut self, current: &StoredZone) {
        if self.packing.is_empty() && current.zone.is_due_for_packing() {
            let workers = self.workers.clone();
            let before = current.zone.clone();
            self.packing.spawn(async move {
                workers.run_over(before.records(), move || Ok(Packed { packed: before.packed().into(), before })).await
            });
        }
        let Some(file) = &self.file else { return };
        if self.rewriting.is_empty() && self.rule.is_due(file.change_bytes(), file.image_bytes) {
            let old_bytes = file.journal.bytes();
            let workers = self.workers.clone();
            let records = current.zone.records();
            let stored = current.clone();
            let path = self.path.clone();
            let format = self.format;
            let write = move || {
                let mut image = stored.write_image(&path, format)?;
                image.sync()?;
                Ok(Rewritten { image, old_bytes })
            };
            self.rewriting.spawn(async move { workers.run_over(records, write).await });
        }
    }

    pub async fn next_compaction(&mut self) -> Compaction {
        tokio::select! {
            rewritten = next_finished(&mut self.rewriting) => Compaction::OfFile(rewritten),
            packed = next_finished(&mut self.packing) => Compaction::InMemory(packed),
        }
    }

    /// Adds what has changed while a compaction ran, and puts its result in place. It may give a zone that is the same as
    /// `current`, and is to be used in its stead.
    pub async fn finish(&mut self, compaction: Compaction, current: Arc<Zone>) -> Result<Option<Arc<Zone>>, String> {
        match compaction {
            Compaction::OfFile(rewritten) => self.finish_rewrite(rewritten).await.map(|()| None),
            Compaction::InMemory(packed) => {
                let Packed { before, packed } = packed?;
                self.workers.run(move || Ok(current.moved_onto(&packed, &before).map(Arc::new))).await
            }
        }
    }

    async fn finish_rewrite(&mut self, rewritten: Result<Rewritten, String>) -> Result<(), String> {
        let Some(old) = self.file.clone() else { return Ok(()) };
        let change_bytes = old.change_bytes();
        let commit = move || {
            let Rewritten { mut image, old_bytes } = rewritten?;
            let image_bytes = image.bytes();
            image.add_entries_since(&old.journal, old_bytes)?;
            Ok(OpenFile { journal: image.commit()?, image_bytes })
        };
        let file = self.workers.run(commit).await.inspect_err(|_| self.rule.note_failure(change_bytes))?;
        self.file = Some(file);
        self.rule.note_success();
        Ok(())
    }
}
