//! What `check` finds wrong with a plan's zones before a node serves them.

use std::path::Path;

use input::Problems;
use plan::Plan;

use super::folder::Folder;
use super::{Config, key_document, updates, zone_file};

/// Reports what the plan's zones need of an authority that this one's configuration lacks.
pub fn verify(plan: &Plan, config: &Config, problems: &mut Problems) {
    for (zone, planned) in &plan.maintained {
        for key in planned.maintenance.keys().filter(|key| !plan.tsig.contains_key(*key)) {
            let way_out = format!("add [tsig.\"{key}\"], with a `secret_file`, to each authority's own files");
            problems.error(&planned.place, format!("zone `{zone}` names unknown key `{key}`; {way_out}"));
        }
        if planned.maintenance.signing.is_some() && config.has_peers && config.seal.is_none() {
            let way_out = "give each authority the same `key_secret_file`, such as `openssl rand -hex 32` makes";
            let problem = format!("zone `{zone}` is signed, and its keys cross the cluster only sealed; {way_out}");
            problems.error(&planned.place, problem);
        }
    }
}

/// Reports whatever in the data folder would have a zone withheld.
pub fn verify_stored(plan: &Plan, data_dir: &Path, config: &Config, problems: &mut Problems) {
    if std::fs::read_dir(data_dir).is_err() {
        return;
    }
    for (zone, planned) in &plan.maintained {
        let folder = Folder::of(data_dir, zone);
        let check_files = || {
            folder.read_state()?;
            updates::store::read(&folder, zone)?;
            zone_file::check_version(&folder.edition, zone_file::EDITION)?;
            let lacks_keys = planned.maintenance.signing.is_some() && key_document::read(&folder.keys)?.is_none();
            // A node of a cluster gets lost keys back from the others.
            if lacks_keys && folder.has_had_keys() && !config.has_peers { Err(folder.missing_keys()) } else { Ok(()) }
        };
        if let Err(why) = check_files() {
            problems.error(&planned.place, format!("zone `{zone}` cannot be served: {why}"));
        }
    }
}
