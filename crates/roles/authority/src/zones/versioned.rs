//! What every authority must have alike of a zone: its keys, and its updates.
//!
//! Each is one numbered document, on the node's disk and in a shared table. A change is made to the table's
//! first, and only if that still has the number that the change was made from. So changes are in one order everywhere.

use std::path::{Path, PathBuf};

use plan::tenure::Epoch;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use wire::Name;

use super::folder;
use super::jobs::try_blocking;
use super::shared::{self, Document, SharedDocuments};
use super::update_merging;

/// A holder's documents are numbered from its epoch times this. So they outrank the last holder's in the cluster's
/// table, and a number tells whose a document is. Epochs are seconds, and no zone takes so many changes in one.
const NUMBERS_PER_EPOCH: u64 = 1 << 20;

/// What a document can hold.
pub trait Content: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// The first word of the document's key in the cluster, and its name in messages.
    const KIND: &str;
    /// Whether the document is sealed before it is shared.
    const IS_SECRET: bool;
    /// What removing its file does, for the message that says that the file is damaged.
    const EFFECT_OF_REMOVAL: &str;

    fn check(&self, zone: &Name) -> Result<(), String>;

    /// Whether this and another version of the same number differ, in a way that the shared table can merge.
    fn is_fork_of(&self, _other: &Self) -> bool {
        false
    }
}

/// One version of a document, as it is stored and shared.
#[derive(Serialize, Deserialize)]
#[serde(expecting = "struct Entry")] // The name that errors give it.
pub struct Version<T> {
    /// A random ID that is made with the first version. Two versions that differ in it were never the same document, so
    /// neither may replace the other.
    lineage: String,
    number: u64,
    #[serde(flatten)]
    content: T,
}

pub enum Commit {
    Durable,
    /// Another node changed the document first, and nothing has been changed here.
    Overtaken,
}

pub struct VersionedDocument<T> {
    zone: Name,
    path: PathBuf,
    /// The lowest number that a version of the zone's present holder can have.
    first_number: u64,
    /// The number of an earlier holder's version that the cluster still has, and that our first is to replace.
    earlier_holders_number: Option<u64>,
    /// The version that is on this node's disk.
    current: Option<Version<T>>,
}

/// Reads and checks a document's file, if there is one.
pub fn read<T: Content>(path: &Path, zone: &Name) -> Result<Option<Version<T>>, String> {
    let version: Option<Version<T>> = folder::read(path, T::EFFECT_OF_REMOVAL)?;
    if let Some(version) = &version
        && let Err(why) = version.content.check(zone)
    {
        return Err(format!("{}: {why}", stored::damaged(path, T::EFFECT_OF_REMOVAL)));
    }
    Ok(version)
}

impl<T: Content> VersionedDocument<T> {
    pub fn open(path: &Path, zone: &Name, epoch: Epoch) -> Result<Self, String> {
        Ok(Self {
            zone: zone.clone(),
            path: path.into(),
            first_number: epoch.saturating_mul(NUMBERS_PER_EPOCH).max(1),
            earlier_holders_number: None,
            current: read(path, zone)?,
        })
    }

    pub fn content(&self) -> Option<&T> {
        self.current.as_ref().map(|current| &current.content)
    }

    pub fn number(&self) -> Option<u64> {
        self.current.as_ref().map(|current| current.number)
    }

    fn key(&self) -> String {
        shared::key(T::KIND, &self.zone)
    }

    /// Takes the cluster's version if that is the later, and gives the cluster ours if that is.
    pub async fn reconcile(&mut self, shared: &SharedDocuments) -> Result<(), String> {
        let theirs = shared.fetch(&self.key()).await.map_err(|why| why.to_string())?;
        let their_number = theirs.as_ref().map(|theirs| theirs.version);
        if let Some(theirs) = theirs {
            self.take(theirs, shared).await?;
        }
        if let Some(ours) = &self.current
            && Some(ours.number) > their_number
        {
            let is_swapped =
                shared.swap(their_number, &self.encode(ours, shared)?).await.map_err(|why| why.to_string())?;
            if !is_swapped {
                return Err(format!("another node has just changed its {}", T::KIND));
            }
        }
        Ok(())
    }

    /// Stores a version from the cluster, if it is later than ours.
    pub async fn take(&mut self, document: Document, shared: &SharedDocuments) -> Result<(), String> {
        let theirs = self.decode(&document, shared)?;
        let is_of_our_lineage = self.current.as_ref().is_some_and(|ours| {
            ours.lineage == theirs.lineage || update_merging::has_joined(&document.value, &ours.lineage)
        });
        if theirs.number < self.first_number && !is_of_our_lineage {
            self.earlier_holders_number = Some(theirs.number);
            return Ok(());
        }
        match &self.current {
            Some(_) if !is_of_our_lineage => Err(format!(
                "the cluster has other {} for it than {}; to take the cluster's, move that file away and restart",
                T::KIND,
                self.path.display()
            )),
            Some(ours) if ours.number == theirs.number && ours.content.is_fork_of(&theirs.content) => {
                // The table joins the two, and brings the result back as a later version.
                shared.offer(&self.encode(ours, shared)?);
                Ok(())
            }
            Some(ours) if ours.number >= theirs.number => Ok(()),
            _ => self.store(theirs).await,
        }
    }

    /// Makes `content` the next version: first in the cluster, and then on this node's disk.
    pub async fn commit(&mut self, content: T, shared: &SharedDocuments) -> Result<Commit, String> {
        self.commit_with(content, shared, |_| Ok(())).await
    }

    /// As [`Self::commit`]. `amend` may add to the shared form what the form on disk does not have.
    pub async fn commit_with(
        &mut self,
        content: T,
        shared: &SharedDocuments,
        amend: impl FnOnce(&mut Document) -> Result<(), String>,
    ) -> Result<Commit, String> {
        let lineage = match &self.current {
            Some(current) => current.lineage.clone(),
            None => format!("{:016x}", fastrand::u64(..)),
        };
        let number = self.number().unwrap_or(0).saturating_add(1).max(self.first_number);
        let next = Version { lineage, number, content };
        let mut document = self.encode(&next, shared)?;
        amend(&mut document)?;
        let replaced_number = self.number().or(self.earlier_holders_number);
        if !shared.swap(replaced_number, &document).await.map_err(|why| why.to_string())? {
            return Ok(Commit::Overtaken);
        }
        self.store(next).await?;
        Ok(Commit::Durable)
    }

    /// A version becomes the current one only once it is on disk.
    async fn store(&mut self, version: Version<T>) -> Result<(), String> {
        let path = self.path.clone();
        let write = move || {
            folder::write(&path, &version)?;
            Ok(version)
        };
        self.current = Some(try_blocking(write).await?);
        Ok(())
    }

    fn encode(&self, version: &Version<T>, shared: &SharedDocuments) -> Result<Document, String> {
        let key = self.key();
        let mut value = serde_json::to_value(version).map_err(|why| why.to_string())?;
        if T::IS_SECRET {
            value = shared.seal().encrypt(&key, &value)?;
        }
        Ok(Document { key, version: version.number, value })
    }

    fn decode(&self, document: &Document, shared: &SharedDocuments) -> Result<Version<T>, String> {
        let opened = if T::IS_SECRET { Some(shared.seal().decrypt(&document.key, &document.value)?) } else { None };
        let value = opened.as_ref().unwrap_or(&document.value);
        let unreadable = |why: String| format!("the cluster's {} cannot be read: {why}", T::KIND);
        let version = Version::<T>::deserialize(value).map_err(|why| unreadable(why.to_string()))?;
        version.content.check(&self.zone).map_err(unreadable)?;
        Ok(version)
    }
}
