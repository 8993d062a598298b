//! A zone's `state.json` and `signed.json`, held in memory and written through.

use std::sync::Arc;

use super::faults::{FaultKind, Faults};
use super::folder::{self, Folder, State};
use super::jobs::Workers;

pub struct StoredState {
    folder: Folder,
    workers: Arc<Workers>,
    /// Nothing is served or written until the data folder has been read.
    is_loaded: bool,
    state: State,
    has_had_keys: bool,
}

impl StoredState {
    /// An empty state that stands in until [`Self::resume`] is called.
    pub fn new(folder: Folder, workers: Arc<Workers>) -> Self {
        Self { folder, workers, is_loaded: false, state: State::default(), has_had_keys: false }
    }

    /// Goes on from what the files say.
    pub fn resume(&mut self, state: State, has_had_keys: bool) {
        self.is_loaded = true;
        self.state = state;
        self.has_had_keys = has_had_keys;
    }

    pub fn is_loaded(&self) -> bool {
        self.is_loaded
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// A full disk must not stop signing, so the change holds even if it cannot be written. The next call tries again.
    pub async fn change(&mut self, change: impl FnOnce(&mut State), faults: &mut Faults) {
        if !self.is_loaded {
            return;
        }
        let before = self.state.clone();
        change(&mut self.state);
        if self.state != before || faults.has(FaultKind::Disk) {
            let path = self.folder.state.clone();
            let state = self.state.clone();
            let written = self.workers.run(move || folder::write(&path, &state)).await;
            faults.record(FaultKind::Disk, written);
        }
    }

    pub fn has_had_keys(&self) -> bool {
        self.has_had_keys
    }

    /// Records that the zone has keys, so that their loss will be noticed. After a failure the next call tries again.
    pub async fn note_having_keys(&mut self) {
        if self.is_loaded && !self.has_had_keys {
            let folder = self.folder.clone();
            self.has_had_keys = self.workers.run(move || folder.note_having_keys()).await.is_ok();
        }
    }
}
