//! A zone's keys, which every authority must have alike.
//!
//! They are one numbered document, on the node's disk and, sealed, in a shared table. A change is made to the table's
//! first, and only if that still has the number that the change was made from. So changes are in one order everywhere.

use std::path::{Path, PathBuf};

use dnssec::Keyring;
use plan::tenure::Epoch;
use serde::{Deserialize, Serialize};
use wire::Name;

use super::context::Resources;
use super::folder;
use super::shared::{self, Commit, SharedDocuments, SharedRow};

/// The first word of the document's key in the cluster.
pub const KIND: &str = "keys";
const EFFECT_OF_REMOVAL: &str = "put a backup in its place";

/// One version of the document, as it is stored and shared.
#[derive(Serialize, Deserialize)]
#[serde(expecting = "struct Entry")] // The name that errors give it.
pub struct Version {
    /// A random ID that is made with the first version. Two versions that differ in it were never the same document, so
    /// neither may replace the other.
    lineage: String,
    number: u64,
    #[serde(flatten)]
    ring: Keyring,
}

pub struct KeyDocument {
    zone: Name,
    path: PathBuf,
    /// The lowest number that a version of the zone's present holder can have.
    first_number: u64,
    /// The number of an earlier holder's version that the cluster still has, and that our first is to replace.
    earlier_holders_number: Option<u64>,
    /// The version that is on this node's disk.
    current: Option<Version>,
}

/// Reads and checks the document's file, if there is one.
pub fn read(path: &Path) -> Result<Option<Version>, String> {
    let version: Option<Version> = folder::read(path, EFFECT_OF_REMOVAL)?;
    if let Some(version) = &version
        && let Err(why) = version.ring.open()
    {
        return Err(format!("{}: {why}", stored::damaged(path, EFFECT_OF_REMOVAL)));
    }
    Ok(version)
}

impl KeyDocument {
    pub fn open(path: &Path, zone: &Name, epoch: Epoch) -> Result<Self, String> {
        Ok(Self {
            zone: zone.clone(),
            path: path.into(),
            first_number: shared::first_number(epoch),
            earlier_holders_number: None,
            current: read(path)?,
        })
    }

    pub fn ring(&self) -> Option<&Keyring> {
        self.current.as_ref().map(|current| &current.ring)
    }

    pub fn number(&self) -> Option<u64> {
        self.current.as_ref().map(|current| current.number)
    }

    fn key(&self) -> String {
        shared::key(KIND, &self.zone)
    }

    /// Takes the cluster's version if that is the later, and gives the cluster ours if that is.
    pub async fn reconcile(&mut self, resources: &Resources) -> Result<(), String> {
        let shared = &resources.shared;
        let theirs = shared.fetch(&self.key()).await.map_err(|why| why.to_string())?;
        let their_number = theirs.as_ref().map(|theirs| theirs.version);
        if let Some(theirs) = theirs {
            self.take(&theirs, resources).await?;
        }
        if let Some(ours) = &self.current
            && Some(ours.number) > their_number
        {
            let commit = shared.swap(their_number, &self.encode(ours, shared)?).await.map_err(|why| why.to_string())?;
            if let Commit::Overtaken = commit {
                return Err("another node has just changed its keys".into());
            }
        }
        Ok(())
    }

    /// Stores a version from the cluster, if it is later than ours.
    pub async fn take(&mut self, document: &SharedRow, resources: &Resources) -> Result<(), String> {
        let theirs = Self::decode(document, &resources.shared)?;
        let is_of_our_lineage = self.current.as_ref().is_some_and(|ours| ours.lineage == theirs.lineage);
        if theirs.number < self.first_number && !is_of_our_lineage {
            self.earlier_holders_number = Some(theirs.number);
            return Ok(());
        }
        match &self.current {
            Some(_) if !is_of_our_lineage => Err(format!(
                "the cluster has other keys for it than {}; to take the cluster's, move that file away and restart",
                self.path.display()
            )),
            Some(ours) if ours.number >= theirs.number => Ok(()),
            _ => self.store(theirs, resources).await,
        }
    }

    /// Makes `ring` the next version: first in the cluster, and then on this node's disk.
    pub async fn commit(&mut self, ring: Keyring, resources: &Resources) -> Result<Commit, String> {
        let lineage = match &self.current {
            Some(current) => current.lineage.clone(),
            None => shared::new_lineage(),
        };
        let number = self.number().unwrap_or(0).saturating_add(1).max(self.first_number);
        let next = Version { lineage, number, ring };
        let document = self.encode(&next, &resources.shared)?;
        let replaced_number = self.number().or(self.earlier_holders_number);
        let commit = resources.shared.swap(replaced_number, &document).await.map_err(|why| why.to_string())?;
        if let Commit::Durable = commit {
            self.store(next, resources).await?;
        }
        Ok(commit)
    }

    /// A version becomes the current one only once it is on disk.
    async fn store(&mut self, version: Version, resources: &Resources) -> Result<(), String> {
        let path = self.path.clone();
        let write = move || {
            folder::write(&path, &version)?;
            Ok(version)
        };
        self.current = Some(resources.workers.run(write).await?);
        Ok(())
    }

    fn encode(&self, version: &Version, shared: &SharedDocuments) -> Result<SharedRow, String> {
        let key = self.key();
        let value = serde_json::to_value(version).map_err(|why| why.to_string())?;
        let sealed = shared.seal().encrypt(&key, &value)?;
        Ok(SharedRow { key, version: version.number, value: sealed.into() })
    }

    fn decode(document: &SharedRow, shared: &SharedDocuments) -> Result<Version, String> {
        let opened = shared.seal().decrypt(&document.key, &document.value)?;
        let unreadable = |why: String| format!("the cluster's keys cannot be read: {why}");
        let version = Version::deserialize(&opened).map_err(|why| unreadable(why.to_string()))?;
        version.ring.open().map_err(unreadable)?;
        Ok(version)
    }
}
