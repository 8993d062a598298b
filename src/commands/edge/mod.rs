//! `waypost purge`, `prefill`, `publish` and `published`.

mod folder;
pub mod prefill;
pub mod publish;
pub mod published;
pub mod status;

use std::path::Path;

use anyhow::bail;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use input::printable;
use protocol::Reach;
use protocol::edge::{AwaitEdges, ChangeFolderEverywhere, ChangedFolder, Everywhere, FolderChange, PurgeEverywhere};
use serde::Serialize;

use crate::cli::edge::Purge;
use crate::client::{self, Client};
use crate::output::{Rows, emit, remark};

pub fn purge(config: &Path, Purge { url, prefix, output }: Purge) -> anyhow::Result<()> {
    let Everywhere { result: purged, reach } = client::ask(config, PurgeEverywhere { url, prefix })?;
    warn(&purged.warnings);
    let what = printable(&format!("{}{}", purged.origin, purged.target));
    let text = || if prefix { format!("purged all that starts with {what}\n") } else { format!("purged {what}\n") };
    let row = [purged.origin.clone(), purged.target.clone(), prefix.to_string()];
    emit(output.format, &Reached { result: &purged, reach: &reach }, text, || {
        Rows::new(["origin", "target", "prefix"], [row])
    })?;
    whole(&reach)
}

fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| remark(&format!("warning: {}\n", printable(warning))));
}

/// A result, with the edges that have it and those that do not.
#[derive(Serialize)]
struct Reached<'a, T> {
    #[serde(flatten)]
    result: &'a T,
    #[serde(flatten)]
    reach: &'a Reach,
}

fn whole(reach: &Reach) -> anyhow::Result<()> {
    reach.shortfall().map_or(Ok(()), |why| bail!(why))
}

/// Returns once every edge that can be reached has made the change.
fn change_folder(client: &Client, change: FolderChange) -> anyhow::Result<Everywhere<ChangedFolder>> {
    let mut changed = client.ask(ChangeFolderEverywhere(change))?;
    let bar = progress(0, "{spinner} copying to {wide_msg}")?;
    while !changed.reach.copying.is_empty() {
        bar.set_message(printable(&changed.reach.copying.join(", ")));
        changed.reach = client.ask(AwaitEdges { url: changed.result.version.url.clone() })?;
    }
    Ok(changed)
}

/// It shows only on a terminal, and goes when it is dropped.
fn progress(length: u64, template: &str) -> anyhow::Result<ProgressBar> {
    Ok(ProgressBar::new(length)
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}
