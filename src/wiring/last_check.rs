//! The configuration that was last compiled to check a revision. A trial of that revision usually follows at once, and
//! then need not compile it again.

use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use input::{Files, Fingerprint};
use plan::revision::{Fault, Revision};

use crate::config::{self, Config};
use crate::disk::Disk;

/// Long enough for a canary's trial, which other nodes wait for.
const LIFETIME: Duration = Duration::from_secs(20);
/// Some file systems keep times only to the nearest two seconds.
const COARSEST_FILE_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct LastCheck(Mutex<Option<Check>>);

pub struct Check {
    pub config: Config,
    pub warnings: Vec<Fault>,
    made: Instant,
    /// One for each of the configuration's files. It is absent if some file may have changed while it was read.
    fingerprints: Option<Vec<Fingerprint>>,
}

impl LastCheck {
    /// Gives the last check if it is of this revision and of the files as they are. Any other is forgotten.
    pub fn take(&self, revision: Option<&Revision>) -> Option<Check> {
        let check = self.0.lock().unwrap_or_else(PoisonError::into_inner).take()?;
        let is_current = check.made.elapsed() < LIFETIME
            && Some(&check.config.outline.revision) == revision
            && check.fingerprints.is_some()
            && check.fingerprints == fingerprints(&check.config);
        is_current.then_some(check)
    }

    pub fn keep(&self, check: Check) {
        let _displaced = self.0.lock().unwrap_or_else(PoisonError::into_inner).replace(check);
    }
}

impl Check {
    /// The error has the faults of a revision that does not compile.
    pub fn compile(path: &Path, revision: &Revision) -> Result<Self, Vec<Fault>> {
        let began = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let (config, problems) = config::load_with(path, Some(revision));
        let faults = revision.faults(&problems);
        let Some(config) = config else { return Err(faults) };
        let is_from_before = |fingerprint: &Fingerprint| match fingerprint {
            Fingerprint::Metadata { changed, .. } => {
                *changed < began.saturating_sub(COARSEST_FILE_TIME).as_nanos() as i128
            }
            Fingerprint::Digest(_) => false,
        };
        let fingerprints = fingerprints(&config).filter(|all| all.iter().all(is_from_before));
        Ok(Self { config, warnings: faults, made: Instant::now(), fingerprints })
    }
}

fn fingerprints(config: &Config) -> Option<Vec<Fingerprint>> {
    config.files.iter().map(|path| Disk.fingerprint(path)).collect()
}
