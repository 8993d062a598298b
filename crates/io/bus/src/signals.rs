//! Measurements on their way to the authority, and its requests for more.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use plan::{Batching, Check, Trains};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::{Bus, CAPACITY, MethodStatus};

/// A probe reports this often. After three missed reports it counts as silent.
pub const REPORT_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub enum Signal {
    Check(CheckResult),
    /// The round trip from a site to an address. A `partial` one reaches only some router on the way.
    Latency {
        site: Arc<str>,
        address: IpAddr,
        ms: f64,
        partial: bool,
        at: SystemTime,
    },
    /// A packet train from one site to another.
    Loss {
        from: Arc<str>,
        site: Arc<str>,
        sent: u32,
        lost: u32,
        at: SystemTime,
    },
    Probe(ProbeReport),
    /// From another node, which names the check by [`Check::key`].
    Checked {
        key: u64,
        took: Duration,
        outcome: Outcome,
        figure: Option<f64>,
    },
    /// Pins that the cluster has agreed on.
    Pins(Vec<steer::Record>),
    Shards(crate::Shards),
}

#[derive(Clone, Debug)]
pub struct CheckResult {
    pub check: Arc<Check>,
    pub at: SystemTime,
    pub took: Duration,
    pub outcome: Outcome,
    /// What it read, if it is a check that reads one.
    pub figure: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Passed,
    Failed(String),
    /// The check could not be made, which says nothing of the server.
    Unknown(String),
}

impl Outcome {
    pub fn passed(&self) -> Option<bool> {
        match self {
            Self::Passed => Some(true),
            Self::Failed(_) => Some(false),
            Self::Unknown(_) => None,
        }
    }
}

/// A probe's sign of life.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ProbeReport {
    /// It is another node's, which may have another plan for now.
    #[serde(skip)]
    pub is_remote: bool,
    pub site: Arc<str>,
    /// Those that it may touch.
    pub networks: Arc<[IpNet]>,
    pub methods: Vec<MethodStatus>,
}

/// Something that the probe at a site is to measure.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    pub probe: Arc<str>,
    pub address: IpAddr,
    pub kind: TaskKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TaskKind {
    /// A figure that is younger than `refresh` will do.
    Latency {
        method: Option<String>,
        refresh: Duration,
    },
    Train {
        site: Arc<str>,
        trains: Trains,
    },
}

/// Gathers signals into batches.
#[derive(Clone)]
pub struct Outbox(mpsc::Sender<Signal>);

impl Outbox {
    /// The future sends the batches, until every clone is gone.
    pub fn new(bus: Bus, Batching { size, every }: Batching) -> (Self, impl Future<Output = ()> + Send) {
        let (sender, mut signals) = mpsc::channel(CAPACITY);
        let send = async move {
            while let Some(first) = signals.recv().await {
                let mut batch = vec![first];
                // A failure does not wait for company.
                let is_failure =
                    |signal: &Signal| matches!(signal, Signal::Check(CheckResult { outcome: Outcome::Failed(_), .. }));
                let fill = async {
                    while let room @ 1.. = size.saturating_sub(batch.len())
                        && !(signals.is_empty() && batch.iter().any(is_failure))
                        && signals.recv_many(&mut batch, room).await > 0
                    {}
                };
                let _ = tokio::time::timeout(every, fill).await;
                bus.publish(batch).await;
            }
        };
        (Self(sender), send)
    }

    /// Never waits. Says whether there was room.
    pub fn offer(&self, signal: Signal) -> bool {
        self.0.try_send(signal).is_ok()
    }

    pub async fn send(&self, signal: Signal) {
        // With nobody listening, the node is stopping.
        let _ = self.0.send(signal).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Message;

    #[tokio::test(start_paused = true)]
    async fn a_batch_goes_when_it_is_full_or_its_interval_has_passed() {
        let (bus, mut inboxes) = Bus::in_process(&[]);
        let start = tokio::time::Instant::now();
        let (outbox, sending) = Outbox::new(bus, Batching { size: 3, every: Duration::from_secs(1) });
        tokio::spawn(sending);
        for _ in 0..5 {
            outbox.send(Signal::Probe(ProbeReport::default())).await;
        }
        for expected in [(3, 0), (2, 1)] {
            let Some(Message::Signals(batch)) = inboxes.authority.recv().await else { panic!("no batch") };
            assert_eq!((batch.len(), start.elapsed().as_secs()), expected);
        }
    }
}
