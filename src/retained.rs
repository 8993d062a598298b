//! What a node keeps from one compile of its configuration to the next. See [`input::reuse`].
//!
//! It is kept for the whole process, so that a start, a reload, a review, a trial and a commit all find it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use input::CompileCache;

/// By the path of the configuration, since the demo runs several nodes in one process.
static RETAINED: Mutex<BTreeMap<PathBuf, Retained>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct Retained {
    /// Of the plan that is being served. A review of another plan, or a refused reload, does not displace these.
    serving: CompileCache,
    /// Of the latest compile, which a trial, a commit or a mended reload is likely to follow.
    latest: CompileCache,
}

/// What the next compile of the configuration at `path` may reuse.
pub fn earlier(path: &Path) -> Vec<CompileCache> {
    with(path, |retained| vec![retained.serving.clone(), retained.latest.clone()])
}

pub fn note_compiled(path: &Path, cache: CompileCache) {
    let _displaced = with(path, |retained| std::mem::replace(&mut retained.latest, cache));
}

pub fn note_serving(path: &Path, cache: CompileCache) {
    let _displaced = with(path, |retained| std::mem::replace(&mut retained.serving, cache));
}

/// What `f` displaces it should return, so that large tables are not freed under the lock.
fn with<T>(path: &Path, f: impl FnOnce(&mut Retained) -> T) -> T {
    f(RETAINED.lock().unwrap_or_else(PoisonError::into_inner).entry(path.into()).or_default())
}
