//! The configuration that was last compiled to check a revision. A trial of that revision usually follows at once, and
//! then need not compile it again.

use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use plan::revision::{Fault, Revision};

use crate::config::{self, Config};

/// Long enough for a canary's trial, which other nodes wait for.
const LIFETIME: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct LastCheck(Mutex<Option<CompiledRevision>>);

pub struct CompiledRevision {
    pub config: Config,
    pub warnings: Vec<Fault>,
    made: Instant,
}

impl LastCheck {
    /// Gives the last check if it is of this revision and of the files as they are. Any other is forgotten.
    pub fn take(&self, revision: Option<&Revision>) -> Option<CompiledRevision> {
        let check = self.0.lock().unwrap_or_else(PoisonError::into_inner).take()?;
        let is_current = check.made.elapsed() < LIFETIME
            && Some(&check.config.outline.revision) == revision
            && check.config.files.are_unchanged();
        is_current.then_some(check)
    }

    pub fn keep(&self, check: CompiledRevision) {
        let _displaced = self.0.lock().unwrap_or_else(PoisonError::into_inner).replace(check);
    }
}

impl CompiledRevision {
    /// The error has the faults of a revision that does not compile.
    pub fn compile(path: &Path, revision: &Revision) -> Result<Self, Vec<Fault>> {
        let (config, problems) = config::load_with(path, Some(revision));
        let faults = revision.faults(&problems);
        let Some(config) = config else { return Err(faults) };
        Ok(Self { config, warnings: faults, made: Instant::now() })
    }
}
