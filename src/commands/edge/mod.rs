//! `waypost purge`, `prefill`, `publish` and `published`.

mod folder;
pub mod prefill;
pub mod publish;
pub mod published;
pub mod status;

use std::path::Path;

use anyhow::bail;
use bus::{EdgeReply, EdgeRequest, Reply, Request};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use input::printable;

use super::ODD_REPLY;
use crate::cli::edge::Purge;
use crate::node::control;
use crate::output::{Rows, emit, remark};

pub fn purge(config: &Path, Purge { url, prefix, output }: Purge) -> anyhow::Result<()> {
    let EdgeReply::Purged(purged) = Edge::of(config)?.ask(EdgeRequest::Purge { url, prefix })? else {
        bail!(ODD_REPLY)
    };
    if !prefix && purged.target.ends_with(['/', '*']) {
        remark("note: that was one object; for all below a folder, give the folder's URL and --prefix\n");
    }
    let what = printable(&format!("{}{}", purged.origin, purged.target));
    let text = || if prefix { format!("purged all that starts with {what}\n") } else { format!("purged {what}\n") };
    let row = [purged.origin.clone(), purged.target.clone(), prefix.to_string()];
    emit(output.format, &purged, text, || Rows::new(["origin", "target", "prefix"], [row]))
}

/// The running node's edge.
struct Edge(control::Client);

impl Edge {
    fn of(config: &Path) -> anyhow::Result<Self> {
        control::Client::of(config).map(Self)
    }

    fn ask(&self, request: EdgeRequest) -> anyhow::Result<EdgeReply> {
        let Reply::Edge(reply) = self.0.ask(&Request::Edge(request))? else { bail!(ODD_REPLY) };
        Ok(reply)
    }
}

/// It shows only on a terminal, and goes when it is dropped.
fn progress(length: u64, template: &str) -> anyhow::Result<ProgressBar> {
    Ok(ProgressBar::new(length)
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}
