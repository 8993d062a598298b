//! The files that keep drains across restarts.
//!
//! Timed drains have a file of their own. A release that cannot end a drain by itself thus never finds one, even in a
//! data folder that it is given back after an upgrade.

use std::path::{Path, PathBuf};

use anyhow::bail;
use protocol::DrainRule;

use crate::{DrainError, Drains};

pub const FILE: &str = "drains.json";
pub const TIMED_FILE: &str = "timed-drains.json";
/// The version of both files.
const VERSION: u32 = 1;
/// What a node would do without each file, for messages about a damaged one.
const WITHOUT: &str = "start with nothing drained";
const WITHOUT_TIMED: &str = "start with no timed drain";

#[derive(Clone)]
pub struct DrainStore {
    path: PathBuf,
    timed_path: PathBuf,
}

impl DrainStore {
    /// A file that cannot be understood stops the node: starting without it would send clients to drained servers.
    pub fn open(data_dir: &Path) -> anyhow::Result<(Self, Drains)> {
        let store = Self { path: data_dir.join(FILE), timed_path: data_dir.join(TIMED_FILE) };
        let mut drains: Drains = stored::read(&store.path, VERSION, WITHOUT)?.unwrap_or_default();
        drains.timed = stored::read(&store.timed_path, VERSION, WITHOUT_TIMED)?.unwrap_or_default();
        check_subjects(drains.drains.iter(), &store.path, WITHOUT)?;
        check_subjects(drains.timed.drains.iter().map(|drain| &drain.rule), &store.timed_path, WITHOUT_TIMED)?;
        Ok((store, drains))
    }

    /// Replaces the files, and returns once that would survive a power cut. `old` is what they have now.
    pub fn save(&self, old: &Drains, new: &Drains) -> Result<(), DrainError> {
        // Both are on disk before either is in place, so that a full disk changes nothing.
        let mut staged = vec![stored::stage(&self.path, VERSION, new).map_err(DrainError::NotSaved)?];
        if new.timed != old.timed {
            staged.push(stored::stage(&self.timed_path, VERSION, &new.timed).map_err(DrainError::NotSaved)?);
        }
        // A drain that passes from one file to the other must be in one of them if the node crashes in between.
        if new.drains.len() < old.drains.len() {
            staged.reverse();
        }
        staged.into_iter().try_for_each(stored::Staged::commit).map_err(DrainError::NotSaved)
    }
}

fn check_subjects<'a>(
    mut rules: impl Iterator<Item = &'a DrainRule>,
    path: &Path,
    without: &str,
) -> anyhow::Result<()> {
    if rules.any(|rule| rule.server.is_some() == rule.site.is_some()) {
        bail!("{}: each drain names either a server or a site", stored::damaged(path, without));
    }
    Ok(())
}
