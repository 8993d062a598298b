//! Signals on their way to the authorities, and tasks on their way to the probes. Neither is stored, since a later one
//! soon follows.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use net::Spawner;
use parking_lot::Mutex;
use plan::Batching;
use protocol::{CheckName, CheckResult, Outcome, ProbeReport, Signal, SiteResult, Task};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::transport::subject;
use crate::{Bus, BusError};

/// How many signals, or batches of them, may wait. Past this, a check waits its turn.
const MAX_SIGNALS: usize = 16_384;
/// How many batches of tasks may wait. Past this they are dropped, and the authority asks again.
const MAX_TASK_BATCHES: usize = 64;

/// The queues to this node's own steering and probe. They exist before either starts, so that no first result is lost.
pub struct Queues {
    signals: Queue<Vec<Signal>>,
    tasks: Queue<Vec<Task>>,
}

struct Queue<T> {
    sender: mpsc::Sender<T>,
    receiver: Mutex<Option<mpsc::Receiver<T>>>,
}

impl Default for Queues {
    fn default() -> Self {
        Self { signals: Queue::new(MAX_SIGNALS), tasks: Queue::new(MAX_TASK_BATCHES) }
    }
}

impl<T> Queue<T> {
    fn new(capacity: usize) -> Self {
        let (sender, receiver) = mpsc::channel(capacity);
        Self { sender, receiver: Mutex::new(Some(receiver)) }
    }

    /// The first caller gets the real receiver. Any other gets one that is closed.
    fn take_receiver(&self) -> mpsc::Receiver<T> {
        self.receiver.lock().take().unwrap_or_else(|| mpsc::channel(1).1)
    }
}

/// The part of a node's bus that carries measurements.
pub struct Signals<'a>(pub(crate) &'a Bus);

impl Signals<'_> {
    /// Gives signals to this node's steering, and to every other authority.
    pub async fn publish(&self, signals: Vec<Signal>) {
        let bus = self.0;
        if bus.transport().can_have_peers() {
            let now = bus.clock().now();
            let batch: Vec<_> = signals.iter().filter_map(|signal| SentSignal::of(signal, now)).collect();
            bus.announce(subject("signals", bus.node_name()), &batch);
        }
        self.deliver(signals).await;
    }

    /// Gives each task to the probe at its site. It never waits.
    pub fn assign(&self, tasks: Vec<Task>) {
        let mut by_site = BTreeMap::<Arc<str>, Vec<Task>>::new();
        for task in tasks {
            by_site.entry(task.probe.clone()).or_default().push(task);
        }
        for (site, tasks) in by_site {
            if self.0.identity().probes.iter().any(|own_site| **own_site == *site) {
                self.assign_here(tasks);
            } else {
                self.0.announce(subject("tasks", &site), &tasks);
            }
        }
    }

    /// The signals of this node's own checks, probe and edge. A node without steering must take and drop this.
    pub fn take_receiver(&self) -> mpsc::Receiver<Vec<Signal>> {
        self.0.0.signal_queues.signals.take_receiver()
    }

    /// Adds the signals of other nodes to those that [`Self::take_receiver`] gives.
    pub fn listen_to_other_nodes(&self, tasks: &Spawner) {
        let bus = self.0.clone();
        tasks.keep_running("signals from other nodes", move || receive_signals(bus.clone()));
    }

    /// The tasks for the sites that this node probes from, whichever authority gives them.
    pub fn take_task_receiver(&self, tasks: &Spawner) -> mpsc::Receiver<Vec<Task>> {
        for site in self.0.identity().probes.clone() {
            let bus = self.0.clone();
            tasks.keep_running("tasks from other nodes", move || receive_tasks(bus.clone(), subject("tasks", &site)));
        }
        self.0.0.signal_queues.tasks.take_receiver()
    }

    async fn deliver(&self, signals: Vec<Signal>) {
        // Nobody receives them on a node that has no steering, or is stopping.
        let _ = self.0.0.signal_queues.signals.sender.send(signals).await;
    }

    fn assign_here(&self, tasks: Vec<Task>) {
        // The authority asks again for what the probe has no room for.
        let _ = self.0.0.signal_queues.tasks.sender.try_send(tasks);
    }
}

async fn receive_signals(bus: Bus) -> Result<(), BusError> {
    let mut batches = bus.subscribe::<Vec<serde_json::Value>>("waypost.signals.*", None).await?;
    loop {
        let batch = batches.next().await?;
        // Each is read by itself, so that a newer release's kind of signal does not take the others with it.
        let readable = batch.into_iter().filter_map(|signal| serde_json::from_value::<SentSignal>(signal).ok());
        let now = bus.clock().now();
        bus.signals().deliver(readable.map(|signal| signal.received_at(now)).collect()).await;
    }
}

async fn receive_tasks(bus: Bus, subject: String) -> Result<(), BusError> {
    let mut batches = bus.subscribe(&subject, Some("probes")).await?;
    loop {
        bus.signals().assign_here(batches.next().await?);
    }
}

/// A signal between nodes. It has an age in place of a time, since two nodes' clocks may differ.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SentSignal {
    Check { key: u64, took: Duration, outcome: Outcome, figure: Option<f64> },
    SiteCheck { site: Arc<str>, key: u64, took: Duration, outcome: Outcome, figure: Option<f64> },
    Latency { site: Arc<str>, address: IpAddr, ms: f64, partial: bool, age: u32 },
    Loss { from: Arc<str>, site: Arc<str>, sent: u32, lost: u32 },
    Probe(ProbeReport),
}

impl SentSignal {
    /// Gives nothing for a signal that came from another node.
    fn of(signal: &Signal, now: SystemTime) -> Option<Self> {
        Some(match signal.clone() {
            Signal::Check(CheckResult { check, took, outcome, figure, .. }) => {
                Self::Check { key: check.key(), took, outcome, figure }
            }
            Signal::Latency { site, address, ms, partial, at } => {
                let age = now.duration_since(at).unwrap_or_default().as_secs() as u32;
                Self::Latency { site, address, ms, partial, age }
            }
            Signal::Loss { from, site, sent, lost, .. } => Self::Loss { from, site, sent, lost },
            Signal::Probe(report) => Self::Probe(report),
            Signal::SiteCheck(SiteResult { site, check: CheckName::Own(check), took, outcome, figure }) => {
                Self::SiteCheck { site, key: check.key(), took, outcome, figure }
            }
            Signal::Checked { .. } | Signal::SiteCheck(SiteResult { check: CheckName::Key(_), .. }) => return None,
        })
    }

    fn received_at(self, now: SystemTime) -> Signal {
        match self {
            Self::Check { key, took, outcome, figure } => Signal::Checked { key, took, outcome, figure },
            Self::SiteCheck { site, key, took, outcome, figure } => {
                Signal::SiteCheck(SiteResult { site, check: CheckName::Key(key), took, outcome, figure })
            }
            Self::Latency { site, address, ms, partial, age } => {
                Signal::Latency { site, address, ms, partial, at: now - Duration::from_secs(age.into()) }
            }
            Self::Loss { from, site, sent, lost } => Signal::Loss { from, site, sent, lost: lost.min(sent), at: now },
            Self::Probe(report) => Signal::Probe(ProbeReport { is_remote: true, ..report }),
        }
    }
}

/// Gathers signals into batches, and publishes those.
#[derive(Clone)]
pub struct Outbox(mpsc::Sender<Signal>);

impl Outbox {
    /// Also returns the future that sends the batches. That ends when every clone of the outbox is gone.
    pub fn new(bus: Bus, batching: Batching) -> (Self, impl Future<Output = ()> + Send) {
        let (sender, mut signals) = mpsc::channel(MAX_SIGNALS);
        let sending = async move {
            while let Some(first) = signals.recv().await {
                let mut batch = vec![first];
                // When the interval is over, the batch goes as it is.
                let _ = tokio::time::timeout(batching.every, fill(&mut batch, &mut signals, batching.size)).await;
                bus.signals().publish(batch).await;
            }
        };
        (Self(sender), sending)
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

/// Adds to a batch until it has `size` signals. A batch with a failed check takes only what is waiting already.
async fn fill(batch: &mut Vec<Signal>, signals: &mut mpsc::Receiver<Signal>, size: usize) {
    let is_failure = |signal: &Signal| match signal {
        Signal::Check(CheckResult { outcome, .. }) | Signal::SiteCheck(SiteResult { outcome, .. }) => {
            matches!(outcome, Outcome::Failed(_))
        }
        _ => false,
    };
    while batch.len() < size && !(signals.is_empty() && batch.iter().any(is_failure)) {
        if signals.recv_many(batch, size - batch.len()).await == 0 {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use net::{Clock, Supervisor, TaskGroup};
    use protocol::NodeStatus;
    use serde_json::Value;
    use tokio::time::Instant;

    use super::*;
    use crate::{Settings, memory};

    fn lone_node() -> (Bus, TaskGroup) {
        Bus::start(Settings {
            identity: NodeStatus { name: "fra-1".into(), ..NodeStatus::default() },
            transport: memory::Network::lone_node("fra-1"),
            folder: None,
            clock: Clock::simulated(SystemTime::UNIX_EPOCH),
            supervisor: Supervisor::default(),
            runtime: tokio::runtime::Handle::current(),
        })
    }

    #[tokio::test(start_paused = true)]
    async fn a_batch_goes_when_it_is_full_or_its_interval_has_passed() {
        let (bus, _tasks) = lone_node();
        let mut batches = bus.signals().take_receiver();
        let start = Instant::now();
        let (outbox, sending) = Outbox::new(bus, Batching { size: 3, every: Duration::from_secs(1) });
        let sending = tokio::spawn(sending);
        for _ in 0..5 {
            outbox.send(Signal::Probe(ProbeReport::default())).await;
        }
        assert_eq!(batches.recv().await.unwrap().len(), 3);
        assert_eq!(start.elapsed(), Duration::ZERO);
        assert_eq!(batches.recv().await.unwrap().len(), 2);
        assert_eq!(start.elapsed(), Duration::from_secs(1));

        drop(outbox);
        sending.await.unwrap();
    }

    #[test]
    fn the_first_releases_signals_and_tasks_are_read_and_written_alike() {
        let samples = include_str!("../../../../tests/fixtures/messages-1/announcements.json");
        let samples: Value = serde_json::from_str(samples).unwrap();
        let signals = Vec::<SentSignal>::deserialize(&samples["signals"]).unwrap();
        assert_eq!(serde_json::to_value(signals).unwrap(), samples["signals"]);
        let tasks = Vec::<Task>::deserialize(&samples["tasks"]).unwrap();
        assert_eq!(serde_json::to_value(tasks).unwrap(), samples["tasks"]);
    }
}
