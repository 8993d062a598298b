//! The revision that a node serves, kept in its data folder so that it starts with it.

use std::path::Path;

use input::{Place, Problems};
use plan::revision::Revision;
use serde::de::DeserializeOwned;

pub const PLAN: &str = "plan.json";
pub const TENURES: &str = "tenures.json";
pub const FILES: [&str; 4] = [PLAN, "plan.json.new", TENURES, "tenures.json.new"];
/// Of both files.
const VERSION: u32 = 1;

pub fn read(data_dir: &Path, problems: &mut Problems) -> Revision {
    if data_dir.join(PLAN).try_exists().is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
        problems.warn(&Place::whole(data_dir), "this folder is another user's, so any revision in it is left out");
    }
    Revision { tenures: read_file(&data_dir.join(TENURES), problems), ..read_file(&data_dir.join(PLAN), problems) }
}

fn read_file<T: DeserializeOwned + Default>(path: &Path, problems: &mut Problems) -> T {
    let read = path.exists().then(|| stored::read(path, VERSION, "have the console write it again"));
    let read = read.transpose().map_err(|error| problems.error(&Place::whole(path), format!("{error:#}")));
    read.ok().flatten().flatten().unwrap_or_default()
}

/// The tenures are written first, so that a crash cannot leave a new holder's entries with the last holder's content.
pub fn write(data_dir: &Path, revision: &Revision) -> Result<(), String> {
    let tenures = data_dir.join(TENURES);
    if !revision.tenures.is_unused() || tenures.exists() {
        stored::write(&tenures, VERSION, &revision.tenures)?;
    }
    let plan = Revision { number: revision.number, entries: revision.entries.clone(), ..Revision::default() };
    stored::write(&data_dir.join(PLAN), VERSION, &plan)
}
