//! Erasing what a zone's last holder left: its keys, its dynamic updates and its copy of a primary's records.

use std::fs;
use std::io;
use std::path::Path;

use plan::tenure::{Epoch, Tenures};
use serde::{Deserialize, Serialize};
use wire::Name;

use super::folder::{self, Folder, ZONES_FOLDER};

/// The content of `tenure.json`.
#[derive(Default, Serialize, Deserialize)]
struct Marker {
    epoch: Epoch,
}

pub fn epoch_of(tenures: &Tenures, zone: &Name) -> Epoch {
    let zone = zone.to_string();
    tenures.of(&zone).zone_epoch(&zone)
}

fn is_from_before(folder: &Folder, epoch: Epoch) -> Result<bool, String> {
    if epoch == 0 {
        return Ok(false);
    }
    let marker: Option<Marker> = folder::read(&folder.tenure, "erase the zone's keys and updates")?;
    Ok(marker.unwrap_or_default().epoch < epoch)
}

/// Erases what the folder has from before `epoch`. The serial stays, since it must not go back.
pub fn erase_earlier(folder: &Folder, epoch: Epoch) -> Result<(), String> {
    if !is_from_before(folder, epoch)? {
        return Ok(());
    }
    let Folder { signed, keys, updates, updates_journal, copy, edition, secondaries, .. } = folder;
    for path in [signed, keys, updates, updates_journal, copy, edition, secondaries] {
        folder::remove(path).map_err(|why| format!("what its last holder left is in the way: {why}"))?;
    }
    folder::write(&folder.tenure, &Marker { epoch })
}

/// Counts what the folder has as belonging to `epoch`. This is for a zone in the node's own files, whose keys are the
/// operator's whoever has the domain.
pub fn keep_earlier(folder: &Folder, epoch: Epoch) -> Result<(), String> {
    if is_from_before(folder, epoch)? { folder::write(&folder.tenure, &Marker { epoch }) } else { Ok(()) }
}

/// Erases what earlier holders left of the zones that have a folder but no maintainer. Each failure is logged, and the
/// zone's next maintainer tries again.
pub fn sweep(data_dir: &Path, tenures: &Tenures, has_maintainer: impl Fn(&Name) -> bool) {
    let zones = data_dir.join(ZONES_FOLDER);
    let entries: Vec<_> = match fs::read_dir(&zones).and_then(Iterator::collect) {
        Ok(entries) => entries,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return,
        Err(error) => return tracing::error!("cannot list {}: {}", zones.display(), input::cause(&error)),
    };
    for entry in entries {
        let Ok(zone) = Name::parse(&entry.file_name().to_string_lossy()) else { continue };
        let folder = Folder::of(data_dir, &zone);
        if has_maintainer(&zone) || !folder.tenure.starts_with(entry.path()) {
            continue;
        }
        if let Err(why) = erase_earlier(&folder, epoch_of(tenures, &zone)) {
            tracing::error!("zone `{zone}`: {}", input::printable(&why));
        }
    }
}
