//! `waypost serve`.

use std::path::Path;

use sd_notify::NotifyState;

use crate::node::{self, Node, Signals};

pub fn run(config: &Path) -> anyhow::Result<()> {
    node::run(async |Signals { mut hangups, mut stop }| {
        let node = tokio::select! {
            node = Node::start(config, None) => node?,
            () = stop.requested() => return Ok(()),
        };
        tell_systemd(NotifyState::Ready);
        tokio::select! {
            () = node.obey(&mut hangups) => {}
            () = stop.requested() => {}
        }
        tell_systemd(NotifyState::Stopping);
        node.stop().await;
        tracing::info!("waypost has stopped");
        Ok(())
    })
}

/// Does nothing unless the unit asks for it.
fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {}", input::cause(&error));
    }
}
