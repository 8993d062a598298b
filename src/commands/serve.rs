//! `waypost serve`.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Context;
use listen::inherited;
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::wiring::handover::Successor;
use crate::wiring::{self, Retired, RunningNode, Signals, Start, systemd};

const RESUME_EVERY: Duration = Duration::from_secs(5);

pub fn run(config: &Path, takes_over: bool) -> anyhow::Result<()> {
    inherited::open(systemd::sockets().context("cannot take systemd's sockets")?);
    // Now, while it still names the file that a new release will be put in.
    let program = std::env::current_exe().unwrap_or("waypost".into());
    wiring::run(async |Signals { mut hangups, mut stop }| {
        let mut upgrades = signal(SignalKind::user_defined2())?;
        let mut node = tokio::select! {
            node = wiring::start(config, if takes_over { Start::TakingOver } else { Start::Afresh }) => node?,
            () = stop.requested() => return Ok(()),
        };
        // Otherwise systemd hears only the old process, which will name this one.
        if !takes_over {
            systemd::tell(NotifyState::Ready);
        }
        loop {
            let mut successor = tokio::select! {
                successor = node.successor() => successor,
                () = node.obey(&mut hangups) => break,
                () = start_successors(&mut upgrades, &program, config) => break,
                () = stop.requested() => break,
            };
            let retired = node.retire().await;
            let resumed = tokio::select! {
                resumed = hand_over(&mut successor, &retired, config) => resumed,
                () = stop.requested() => None,
            };
            retired.stop().await;
            let Some(resumed) = resumed else { return stopped() };
            node = resumed;
            node.declare_ready().await;
        }
        systemd::tell(NotifyState::Stopping);
        // So that a listener that closes refuses new clients, and does not keep them waiting.
        inherited::open(Vec::new());
        node.stop().await;
        stopped()
    })
}

fn stopped() -> anyhow::Result<()> {
    tracing::info!("waypost has stopped");
    Ok(())
}

/// At each SIGUSR2, for ever.
async fn start_successors(signals: &mut Signal, program: &Path, config: &Path) {
    while signals.recv().await.is_some() {
        match Command::new(program).args(["serve", "--take-over", "--config"]).arg(config).spawn() {
            Ok(mut child) => {
                tracing::info!("started process {} to take over", child.id());
                net::in_background(move || match child.wait() {
                    Ok(end) => tracing::error!("the new process has ended with {end}"),
                    Err(error) => tracing::error!("cannot wait for the new process: {}", input::cause(&error)),
                });
            }
            Err(error) => tracing::error!("cannot start {}: {}", program.display(), input::cause(&error)),
        }
    }
}

/// If the new process fails, this one starts its roles again, and answers from what it last knew until it can.
async fn hand_over(successor: &mut Successor, retired: &Retired, config: &Path) -> Option<RunningNode> {
    if successor.takes_over().await {
        successor.process.into_iter().for_each(|id| systemd::tell(NotifyState::MainPid(id as u32)));
        tracing::info!("process {} has taken over", successor.process.unwrap_or(0));
        return None;
    }
    tracing::error!("the new process did not start, so this one goes on");
    let sockets = inherited::copies().unwrap_or_default();
    loop {
        inherited::open(
            sockets.iter().filter_map(|(address, socket)| Some((*address, socket.try_clone().ok()?))).collect(),
        );
        match wiring::start_beside(config, Start::Resuming(retired.health().await)).await {
            Ok(node) => return Some(node),
            Err(error) => {
                tracing::error!("only DNS is served, until this is mended: {}", input::printable(&format!("{error:#}")))
            }
        }
        tokio::time::sleep(RESUME_EVERY).await;
    }
}
