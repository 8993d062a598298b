//! `waypost purge`, `prefill`, `publish` and `published`.

mod folder;
pub mod prefill;
pub mod publish;
pub mod published;
pub mod status;

use std::path::Path;

use anyhow::bail;
use bus::{Changed, ClusterRequest, EdgeReply, EdgeRequest, Reach, Reply, Request};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use input::printable;
use serde::Serialize;

use super::ODD_REPLY;
use crate::cli::edge::Purge;
use crate::client;
use crate::output::{Rows, emit, remark};

pub fn purge(config: &Path, Purge { url, prefix, output }: Purge) -> anyhow::Result<()> {
    let (EdgeReply::Purged(purged), reach) = Edge::of(config)?.change(EdgeRequest::Purge { url, prefix })? else {
        bail!(ODD_REPLY)
    };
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

/// The running node's edge, or its cluster's edges.
struct Edge(client::Client);

impl Edge {
    fn of(config: &Path) -> anyhow::Result<Self> {
        client::Client::of(config).map(Self)
    }

    /// Returns once every edge that can be reached has made it.
    fn change(&self, request: EdgeRequest) -> anyhow::Result<(EdgeReply, Reach)> {
        let Reply::Changed(Changed { reply, mut reach }) = self.0.ask(&Request::Edges(request))? else {
            bail!(ODD_REPLY)
        };
        let bar = progress(0, "{spinner} copying to {wide_msg}")?;
        while let EdgeReply::Published(version, _) = &reply
            && !reach.copying.is_empty()
        {
            bar.set_message(printable(&reach.copying.join(", ")));
            let Reply::Reach(now) = self.0.ask(&Request::Cluster(ClusterRequest::AwaitEdges(version.url.clone())))?
            else {
                bail!(ODD_REPLY)
            };
            reach = now;
        }
        Ok((reply, reach))
    }

    fn ask(&self, request: EdgeRequest) -> anyhow::Result<EdgeReply> {
        self.ask_at(None, request)
    }

    fn ask_at(&self, node: Option<&str>, request: EdgeRequest) -> anyhow::Result<EdgeReply> {
        let Reply::Edge(reply) = self.0.ask(&Request::Edge(request).at(node))? else { bail!(ODD_REPLY) };
        Ok(reply)
    }
}

/// It shows only on a terminal, and goes when it is dropped.
fn progress(length: u64, template: &str) -> anyhow::Result<ProgressBar> {
    Ok(ProgressBar::new(length)
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}
