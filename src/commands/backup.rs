//! `waypost backup`.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, ensure};
use input::{printable, quote_path};
use node::revision_file;

use crate::config;
use crate::output::remark;

pub fn run(config: &Path, to: &Path) -> anyhow::Result<()> {
    let data_dir = config::find_data_dir(config)?;
    let is_free = fs::read_dir(to).map_or(!to.exists(), |mut entries| entries.next().is_none());
    ensure!(is_free, "{} is not empty; name a new folder", quote_path(to));
    fs::read_dir(&data_dir).with_context(|| format!("cannot read the data folder {}", quote_path(&data_dir)))?;
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(to)
        .with_context(|| format!("cannot make {}", quote_path(to)))?;
    let mut has_any = console::back_up(&data_dir, to)?;
    has_any |= authority::zones::back_up(&data_dir, to).context("cannot copy the zones' keys and updates")?;
    // The changes come before the plan, which is the later of the two if a revision replaces it meanwhile.
    let names = [revision_file::CHANGES, revision_file::PLAN, revision_file::TENURES];
    // A table's journal comes before its copy for the same reason.
    let registrations = authority::REGISTRATION_FILES.into_iter().rev();
    for name in names
        .into_iter()
        .chain(authority::COMMAND_FILES)
        .chain(registrations)
        .chain([authority::DISCOVERY_FILE])
        .filter(|name| data_dir.join(name).exists())
    {
        fs::copy(data_dir.join(name), to.join(name)).with_context(|| format!("cannot copy {name}"))?;
        has_any = true;
    }
    // Copied over a data folder, the backup must replace any later changes that are there.
    if to.join(revision_file::PLAN).exists() && !to.join(revision_file::CHANGES).exists() {
        revision_file::write_no_changes(to).map_err(anyhow::Error::msg)?;
    }
    if !has_any {
        let nothing = "has no accounts, history, revision, drains, keys or updates yet, so the backup is empty";
        remark(&format!("{} {nothing}\n", quote_path(&data_dir)));
        return Ok(());
    }
    remark(&format!(
        "backed up to {}; a node that runs alone can use it as `data_dir`; for a cluster see docs/cluster.md\n",
        printable(&to.to_string_lossy())
    ));
    Ok(())
}
