//! The checks' last states, in the data folder. After a restart they stand in until each check has had its turn.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread::JoinHandle;
use std::time::Duration;

use plan::Check;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

pub const FILE: &str = "health.json";
const VERSION: u32 = 1;
/// Each write is of the whole file, so changes are gathered for this long.
const MIN_PAUSE: Duration = Duration::from_secs(1);
/// With thousands of checks they are gathered for longer, so that writing takes under a hundredth of a core.
const PAUSE_PER_CHECK: Duration = Duration::from_micros(200);

/// Checks go by their names in `status`, which hold no secret and stay the same when only their timing is edited.
#[derive(Default, Serialize, Deserialize)]
pub struct LastHealth {
    pub up: BTreeSet<String>,
    /// The checks that are down, each with the cause of its last failure.
    pub down: BTreeMap<String, String>,
}

/// A check that has a state.
pub struct Checked {
    pub check: Arc<Check>,
    /// The cause, if the check is down.
    pub failure: Option<String>,
}

impl LastHealth {
    /// A damaged file is logged and passed over, since the checks soon find out what it held. A newer one is an error.
    pub fn read(data_dir: &Path) -> anyhow::Result<Self> {
        match stored::read(&data_dir.join(FILE), VERSION, "start without the servers' last states") {
            Ok(last) => Ok(last.unwrap_or_default()),
            Err(error) if error.is::<stored::Newer>() => Err(error),
            Err(error) => {
                let cause = input::printable(&error.root_cause().to_string());
                tracing::warn!("{FILE} cannot be read, so no server has a state before its first check: {cause}");
                Ok(Self::default())
            }
        }
    }

    fn of(checks: Vec<Checked>) -> Self {
        let mut last = Self::default();
        for Checked { check, failure } in checks {
            if let Some(failure) = failure {
                last.down.insert(check.to_string(), failure);
            } else {
                last.up.insert(check.to_string());
            }
        }
        last
    }
}

/// Writes the file on a thread of its own, so that a slow disk delays no failover. Dropping it waits for that thread.
pub struct HealthWriter {
    queue: Option<SyncSender<Vec<Checked>>>,
    thread: Option<JoinHandle<()>>,
    next_write: Instant,
    /// The count of changes as of the last write.
    written_changes: u64,
}

impl HealthWriter {
    /// The file is not touched until some state changes.
    pub fn start(data_dir: &Path) -> std::io::Result<Self> {
        let (queue, waiting) = mpsc::sync_channel(1);
        let path = data_dir.join(FILE);
        let thread = net::Supervisor::of_process().thread("health", || write_each(path, waiting))?;
        Ok(Self { queue: Some(queue), thread: Some(thread), next_write: Instant::now(), written_changes: 0 })
    }

    /// Writes `checks` if the count of `changes` has moved, and a write is due. It never waits.
    pub fn update(&mut self, changes: u64, checks: impl FnOnce() -> Vec<Checked>) {
        if changes == self.written_changes || Instant::now() < self.next_write {
            return;
        }
        let checks = checks();
        self.next_write = Instant::now() + MIN_PAUSE.max(PAUSE_PER_CHECK * checks.len() as u32);
        if self.queue.as_ref().is_some_and(|queue| queue.try_send(checks).is_ok()) {
            self.written_changes = changes;
        }
    }

    /// Returns once the file is up to date.
    pub fn finish(self, changes: u64, checks: Vec<Checked>) {
        if let Some(queue) = &self.queue
            && changes != self.written_changes
            && queue.send(checks).is_err()
        {
            tracing::error!("the thread that writes {FILE} has stopped, so the file lacks recent changes");
        }
    }
}

impl Drop for HealthWriter {
    fn drop(&mut self) {
        self.queue = None;
        if let Some(thread) = self.thread.take() {
            // The supervisor catches and reports the thread's panics, so joining cannot fail.
            let _ = thread.join();
        }
    }
}

fn write_each(path: PathBuf, waiting: mpsc::Receiver<Vec<Checked>>) {
    let mut is_failing = false;
    for checks in waiting {
        let written = stored::write(&path, VERSION, &LastHealth::of(checks));
        if let Err(why) = &written
            && !is_failing
        {
            tracing::error!("{why}, so a restart would begin with older states of the servers");
        }
        is_failing = written.is_err();
    }
}
