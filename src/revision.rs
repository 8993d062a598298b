//! The revision that a node serves, kept in its data folder so that it starts with it.

use std::path::Path;

use input::{Place, Problems};
use plan::revision::Revision;

pub const FILES: [&str; 2] = ["plan.json", "plan.json.new"];
const VERSION: u32 = 1;

pub fn read(data_dir: &Path, problems: &mut Problems) -> Revision {
    let path = data_dir.join(FILES[0]);
    if path.try_exists().is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
        problems.warn(&Place::whole(data_dir), "this folder is another user's, so any revision in it is left out");
    }
    let read = path.exists().then(|| stored::read(&path, VERSION, "have the console write it again"));
    let read = read.transpose().map_err(|error| problems.error(&Place::whole(&path), format!("{error:#}")));
    read.ok().flatten().flatten().unwrap_or_default()
}

pub fn write(data_dir: &Path, revision: &Revision) -> Result<(), String> {
    stored::write(&data_dir.join(FILES[0]), VERSION, revision)
}
