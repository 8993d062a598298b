//! The revision that a node serves, kept in its data folder so that it starts with it.

use std::path::{Path, PathBuf};

use ::plan::revision::Revision;
use ::plan::tenure::Tenures;
use input::{Place, Problems};
use serde::de::DeserializeOwned;
use stored::Staged;

pub const PLAN: &str = "plan.json";
pub const TENURES: &str = "tenures.json";
pub const FILES: [&str; 4] = [PLAN, "plan.json.new", TENURES, "tenures.json.new"];
/// The version of both files.
const VERSION: u32 = 1;

pub fn read(data_dir: &Path, problems: &mut Problems) -> Revision {
    if data_dir.join(PLAN).try_exists().is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
        problems.warn(&Place::whole(data_dir), "this folder is another user's, so any revision in it is left out");
    }
    Revision { tenures: read_file(&data_dir.join(TENURES), problems), ..read_file(&data_dir.join(PLAN), problems) }
}

fn read_file<T: DeserializeOwned + Default>(path: &Path, problems: &mut Problems) -> T {
    if !path.exists() {
        return T::default();
    }
    match stored::read(path, VERSION, "have the console write it again") {
        Ok(content) => content.unwrap_or_default(),
        Err(error) => {
            problems.error(&Place::whole(path), format!("{error:#}"));
            T::default()
        }
    }
}

/// A revision that is on disk, but is not yet the one that the node starts with.
pub struct Prepared {
    plan: Staged,
    tenures: Tenures,
    tenures_path: PathBuf,
}

pub fn prepare(data_dir: &Path, revision: &Revision) -> Result<Prepared, String> {
    let plan = Revision { number: revision.number, entries: revision.entries.clone(), ..Revision::default() };
    Ok(Prepared {
        plan: stored::stage(&data_dir.join(PLAN), VERSION, &plan)?,
        tenures: revision.tenures.clone(),
        tenures_path: data_dir.join(TENURES),
    })
}

impl Prepared {
    /// The tenures are written first, so that a crash cannot leave a new holder's entries with the last holder's content.
    pub fn commit(self) -> Result<(), String> {
        if !self.tenures.is_unused() || self.tenures_path.exists() {
            stored::write(&self.tenures_path, VERSION, &self.tenures)?;
        }
        self.plan.commit()
    }
}
