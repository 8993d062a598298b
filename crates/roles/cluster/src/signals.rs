//! Signals on their way to the authorities, and tasks on their way to the probes. Neither is stored: a later one follows.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bus::{CheckResult, Outcome, ProbeReport, Role, Signal, Task};
use serde::{Deserialize, Serialize};

use crate::{Envoy, Result};

/// It has an age in place of a time, since two nodes' clocks may differ.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Sent {
    Check { key: u64, took: Duration, outcome: Outcome, figure: Option<f64> },
    Latency { site: Arc<str>, address: IpAddr, ms: f64, partial: bool, age: u32 },
    Loss { from: Arc<str>, site: Arc<str>, sent: u32, lost: u32 },
    Probe(ProbeReport),
}

impl Sent {
    fn of(signal: Signal) -> Option<Self> {
        Some(match signal {
            Signal::Check(CheckResult { check, took, outcome, figure, .. }) => {
                Self::Check { key: check.key(), took, outcome, figure }
            }
            Signal::Latency { site, address, ms, partial, at } => {
                Self::Latency { site, address, ms, partial, age: at.elapsed().unwrap_or_default().as_secs() as u32 }
            }
            Signal::Loss { from, site, sent, lost, .. } => Self::Loss { from, site, sent, lost },
            Signal::Probe(report) => Self::Probe(report),
            Signal::Checked { .. } | Signal::Pins(_) | Signal::Shards(_) => return None,
        })
    }

    fn signal(self, now: SystemTime) -> Signal {
        match self {
            Self::Check { key, took, outcome, figure } => Signal::Checked { key, took, outcome, figure },
            Self::Latency { site, address, ms, partial, age } => {
                Signal::Latency { site, address, ms, partial, at: now - Duration::from_secs(age.into()) }
            }
            Self::Loss { from, site, sent, lost } => Signal::Loss { from, site, sent, lost: lost.min(sent), at: now },
            Self::Probe(report) => Signal::Probe(ProbeReport { is_remote: true, ..report }),
        }
    }
}

impl Envoy {
    pub(crate) async fn send_signals(&self, signals: Vec<Signal>) {
        let batch: Vec<_> = signals.into_iter().filter_map(Sent::of).collect();
        self.link.tell(nats::subject("signals", &self.me.name), &batch).await;
    }

    pub(crate) async fn send_tasks(&self, tasks: Vec<Task>) {
        let mut by_site = HashMap::<_, Vec<_>>::new();
        tasks.into_iter().for_each(|task| by_site.entry(task.probe.clone()).or_default().push(task));
        for (site, tasks) in by_site {
            match self.me.probes.iter().any(|own| **own == *site) {
                true => self.local.assign(tasks),
                false => self.link.tell(nats::subject("tasks", &site), &tasks).await,
            }
        }
    }
}

pub async fn take_signals(envoy: Arc<Envoy>) -> Result<()> {
    if envoy.is(Role::Authority) {
        let mut batches = envoy.link.listen("waypost.signals.*".into(), None).await?;
        while let Some((batch, _)) = batches.next::<Vec<serde_json::Value>>().await {
            // One by one, so that a newer release's kind of signal does not take the others with it.
            let signals = batch.into_iter().flatten().flat_map(serde_json::from_value::<Sent>);
            envoy.local.publish(signals.map(|sent| sent.signal(SystemTime::now())).collect()).await;
        }
    }
    Ok(())
}

pub async fn take_tasks(envoy: Arc<Envoy>) -> Result<Vec<()>> {
    let of_site = async |site: &String| {
        let mut batches = envoy.link.listen(nats::subject("tasks", site), Some("probes")).await?;
        while let Some((tasks, _)) = batches.next().await {
            envoy.local.assign(tasks.unwrap_or_default());
        }
        Ok(())
    };
    futures_util::future::try_join_all(envoy.me.probes.iter().map(of_site)).await
}
