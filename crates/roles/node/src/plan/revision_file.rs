//! The revision that a node serves, kept in its data folder so that it starts with it.
//!
//! `plan.json` has a whole revision. While later ones differ little from a large one, only the differences are written,
//! to `plan-changes.json`. That file names the ID of the `plan.json` that it goes with, and is ignored beside any
//! other. So replacing `plan.json` is the one step that commits a whole revision.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use ::plan::revision::{Differences, Kind, PackedEntry, RelativeRevision, Revision};
use ::plan::tenure::Tenures;
use input::{Place, Problems};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stored::Staged;

pub const PLAN: &str = "plan.json";
pub const CHANGES: &str = "plan-changes.json";
pub const TENURES: &str = "tenures.json";
pub const FILES: [&str; 6] = [PLAN, "plan.json.new", CHANGES, "plan-changes.json.new", TENURES, "tenures.json.new"];
/// The version of all three files, unless one of the two below applies.
const VERSION: u32 = 1;
/// Changes may lie over a [`PLAN`] that has an ID. A release that knows nothing of them must refuse that file, or it
/// would serve a stale revision.
const VERSION_WITH_ID: u32 = 2;
/// The version of a [`PLAN`] that has pools, and of [`CHANGES`] from or to a revision that has any.
const VERSION_WITH_POOLS: u32 = 3;

/// The last large `plan.json` that this process has read or written in each data folder. Its entries are shared with
/// the revision that is served, so it takes little memory of its own.
static CACHE: Mutex<BTreeMap<PathBuf, CachedPlanFile>> = Mutex::new(BTreeMap::new());

struct CachedPlanFile {
    stamp: Stamp,
    whole: Arc<Whole>,
}

/// What tells a file from its replacement, or from itself after an edit.
#[derive(PartialEq, Eq)]
struct Stamp {
    inode: u64,
    size: u64,
    changed_seconds: i64,
    changed_nanoseconds: i64,
}

/// The content of [`PLAN`].
#[derive(Serialize, Deserialize)]
struct Whole {
    number: u64,
    /// Only a large revision has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    entries: Vec<PackedEntry>,
}

/// The content of [`CHANGES`].
#[derive(Serialize, Deserialize)]
struct Changes {
    number: u64,
    whole_id: String,
    differences: Differences,
}

pub fn read(data_dir: &Path, problems: &mut Problems) -> Revision {
    if data_dir.join(PLAN).try_exists().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
        problems.warn(&Place::whole(data_dir), "this folder is another user's, so any revision in it is left out");
    }
    let tenures = read_file(&data_dir.join(TENURES), VERSION, problems).unwrap_or_default();
    // The changes are read first. If a node writes a whole revision meanwhile, that one is later than they are.
    let changes: Option<Changes> = read_file(&data_dir.join(CHANGES), VERSION_WITH_POOLS, problems);
    let Some(whole) = cached_whole(data_dir).or_else(|| read_whole(data_dir, problems)) else {
        return Revision { tenures, ..Revision::default() };
    };
    match changes.filter(|changes| whole.id.as_ref() == Some(&changes.whole_id)) {
        Some(Changes { number, differences, .. }) => {
            Revision { number, entries: differences.apply(&whole.entries), tenures }
        }
        None => Revision { number: whole.number, entries: whole.entries.clone(), tenures },
    }
}

fn read_whole(data_dir: &Path, problems: &mut Problems) -> Option<Arc<Whole>> {
    let stamp = stamp(data_dir);
    let whole: Arc<Whole> = Arc::new(read_file(&data_dir.join(PLAN), VERSION_WITH_POOLS, problems)?);
    remember(data_dir, stamp, whole.clone());
    Some(whole)
}

fn read_file<T: DeserializeOwned>(path: &Path, newest_version: u32, problems: &mut Problems) -> Option<T> {
    if !path.exists() {
        return None;
    }
    let content = stored::read(path, newest_version, "have the console write it again");
    content.map_err(|error| problems.error(&Place::whole(path), format!("{error:#}"))).ok().flatten()
}

fn stamp(data_dir: &Path) -> Option<Stamp> {
    let metadata = fs::metadata(data_dir.join(PLAN)).ok()?;
    Some(Stamp {
        inode: metadata.ino(),
        size: metadata.size(),
        changed_seconds: metadata.ctime(),
        changed_nanoseconds: metadata.ctime_nsec(),
    })
}

fn cached_whole(data_dir: &Path) -> Option<Arc<Whole>> {
    let stamp = stamp(data_dir)?;
    CACHE.lock().get(data_dir).filter(|cached| cached.stamp == stamp).map(|cached| cached.whole.clone())
}

fn remember(data_dir: &Path, stamp: Option<Stamp>, whole: Arc<Whole>) {
    let _displaced = match stamp.filter(|_| whole.id.is_some()) {
        Some(stamp) => CACHE.lock().insert(data_dir.into(), CachedPlanFile { stamp, whole }),
        None => CACHE.lock().remove(data_dir),
    };
}

/// Writes a file of changes that goes with no revision, and so has no effect.
pub fn write_no_changes(folder: &Path) -> Result<(), String> {
    let changes = Changes { number: 0, whole_id: String::new(), differences: Differences::default() };
    stored::write(&folder.join(CHANGES), VERSION, &changes)
}

/// A revision that is on disk, but is not yet the one that the node starts with.
pub struct Prepared {
    data_dir: PathBuf,
    file: Staged,
    /// What `file` holds, unless that is only the changes.
    whole: Option<Arc<Whole>>,
    tenures: Tenures,
}

pub fn prepare(data_dir: &Path, revision: &Revision) -> Result<Prepared, String> {
    let prepared = |file, whole| Prepared { data_dir: data_dir.into(), file, whole, tenures: revision.tenures.clone() };
    if let Some(whole) = cached_whole(data_dir)
        && let Some(whole_id) = whole.id.clone()
        && let Some(RelativeRevision { number, differences, .. }) = RelativeRevision::of(revision, &whole.entries)
    {
        let changes = Changes { number, whole_id, differences };
        let has_pools = revision.has_pools() || whole.entries.iter().any(|entry| entry.kind == Kind::Pool);
        let version = if has_pools { VERSION_WITH_POOLS } else { VERSION };
        return Ok(prepared(stored::stage(&data_dir.join(CHANGES), version, &changes)?, None));
    }
    let id = revision.is_large().then(|| format!("{:032x}", fastrand::u128(..)));
    let version = match id {
        _ if revision.has_pools() => VERSION_WITH_POOLS,
        Some(_) => VERSION_WITH_ID,
        None => VERSION,
    };
    let whole = Whole { number: revision.number, id, entries: revision.entries.clone() };
    Ok(prepared(stored::stage(&data_dir.join(PLAN), version, &whole)?, Some(whole.into())))
}

impl Prepared {
    /// The tenures are written first, so that a crash cannot leave a new holder's entries with the last holder's content.
    pub fn commit(self) -> Result<(), String> {
        let Self { data_dir, file, whole, tenures } = self;
        let tenures_path = data_dir.join(TENURES);
        if !tenures.is_unused() || tenures_path.exists() {
            stored::write(&tenures_path, VERSION, &tenures)?;
        }
        file.commit()?;
        if let Some(whole) = whole {
            remember(&data_dir, stamp(&data_dir), whole);
            // Changes that stay behind name another ID, and so do no harm.
            let _removed_or_not = fs::remove_file(data_dir.join(CHANGES));
        }
        Ok(())
    }
}
