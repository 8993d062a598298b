//! `waypost serve`.

use std::path::Path;

use crate::node::{self, Node, Signals};

pub fn run(config: &Path) -> anyhow::Result<()> {
    node::run(async |Signals { mut hangups, mut stop }| {
        let node = tokio::select! {
            node = Node::start(config, None) => node?,
            () = stop.requested() => return Ok(()),
        };
        tokio::select! {
            () = node.obey(&mut hangups) => {}
            () = stop.requested() => {}
        }
        node.stop().await;
        tracing::info!("waypost has stopped");
        Ok(())
    })
}
