//! The way of what nodes count: from each node's counters to its spool, and from there to a store.
//!
//! In a cluster the parcels go through a log on the bus. Whoever has written a parcel trims it from the log, and only
//! then does its node let go of it. So what the bus loses is sent again.

mod sending;
mod writing;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bus::Bus;
use net::TaskGroup;
use protocol::history::{Backlog, GetBacklog, GetWrittenPosition, HandIn, SampleCounters, Settle};
use protocol::node::{GetDomainOwners, GetOwnStatus};
use protocol::streams::{self, Position, StreamSpec};
use protocol::traffic::{CountKinds, SaveDays};
use protocol::{CallError, NodeReply, NodeStatus, Role};
use sending::PipelineSender;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};
use writing::PipelineWriter;

use crate::records::Batch;
use crate::{History, Owners, Pipeline, Sampler};

const SAMPLE_EVERY: Duration = Duration::from_secs(1);
/// Sampling a large plan is slow. So the pause after a sample is this many times as long as the sample took.
const SAMPLING_RESTRAINT: u32 = 20;
const LONGEST_SAMPLING_PAUSE: Duration = Duration::from_secs(30);
/// An idle node stores an empty batch this often, since invoices wait for their period's last figures.
const IDLE_BATCH_EVERY: Duration = Duration::from_secs(15);
/// How long a caller waits for parcels to reach the bus, and again for them to reach the store.
const SETTLING_TIMEOUT: Duration = Duration::from_secs(10);

fn stream_of(pipeline: Pipeline) -> StreamSpec {
    match pipeline {
        Pipeline::Figures => streams::FIGURES,
        Pipeline::Traffic => streams::TRAFFIC,
    }
}

/// The figures, and with `days` the lookups and days too.
fn pipelines(days: bool) -> &'static [Pipeline] {
    if days { &Pipeline::ALL } else { &[Pipeline::Figures] }
}

/// A node's part in the history. Dropping it stops it.
pub struct Shipping {
    shipper: Arc<Shipper>,
    tasks: TaskGroup,
}

struct Shipper {
    bus: Bus,
    history: Arc<History>,
    sampling: Mutex<Sampling>,
    /// Each pipeline has a sender and a writer, unless the node takes its parcels to its store by itself.
    senders: Vec<Arc<PipelineSender>>,
    writers: Vec<Arc<PipelineWriter>>,
}

#[derive(Default)]
struct Sampling {
    sampler: Sampler,
    last_batch_at: Option<Instant>,
}

impl Shipping {
    /// Answers the history's calls, and starts to send and write what is spooled.
    pub fn start(bus: &Bus, history: &Arc<History>) -> Self {
        let tasks = bus.task_group();
        let mut senders = Vec::new();
        let mut writers = Vec::new();
        if let Some(outlet) = history.outlet_to_bus() {
            let told = outlet.clone();
            bus.roster().on_change(move |members| told.want_traffic(members.iter().any(has_clickhouse)));
            senders.extend(Pipeline::ALL.map(|pipeline| PipelineSender::start(bus, &tasks, outlet, pipeline)));
            writers.extend(Pipeline::ALL.map(|pipeline| PipelineWriter::start(bus, &tasks, history, pipeline)));
        }
        let shipper = Arc::new(Shipper {
            bus: bus.clone(),
            history: history.clone(),
            sampling: Mutex::default(),
            senders,
            writers,
        });
        bus.serve(&tasks, &shipper, async |shipper, SampleCounters| shipper.sample().await);
        bus.serve(&tasks, &shipper, async |shipper, HandIn { days }| shipper.hand_in(days).await);
        bus.serve(&tasks, &shipper, async |shipper, Settle { days }| shipper.settle(days).await);
        bus.serve(&tasks, &shipper, async |shipper, GetWrittenPosition| Ok(shipper.written_position()));
        bus.serve(&tasks, &shipper, async |shipper, GetBacklog| Ok(shipper.backlog()));
        Self { shipper, tasks }
    }

    /// Samples the node's counters from now on. This is for when its console has said whose each domain is.
    pub fn start_sampling(&self) {
        let shipper = self.shipper.clone();
        self.tasks.keep_running("sampling", move || shipper.clone().keep_sampling());
    }

    /// Stores what the node's counters have gained. The other roles must still answer.
    pub async fn sample(&self) -> Result<(), CallError> {
        self.shipper.sample().await
    }

    /// For a stop: returns once the figures that are spooled are on the bus. It can take long.
    pub async fn send_spooled_figures(&self) -> Result<(), CallError> {
        match self.shipper.senders.first() {
            Some(sender) => sender.wait_until_sent().await,
            None => Ok(()),
        }
    }
}

fn has_clickhouse(node: &NodeStatus) -> bool {
    node.roles.contains(&Role::History)
}

impl Shipper {
    async fn keep_sampling(self: Arc<Self>) -> Result<(), Infallible> {
        loop {
            let began = Instant::now();
            self.bus.faults().note("sampling", &self.sample().await);
            sleep((SAMPLING_RESTRAINT * began.elapsed()).clamp(SAMPLE_EVERY, LONGEST_SAMPLING_PAUSE)).await;
        }
    }

    /// Spools what the counters have gained, if any node keeps a history.
    async fn sample(&self) -> Result<(), CallError> {
        let keeps_history = |node: &NodeStatus| node.roles.contains(&Role::Console) || has_clickhouse(node);
        if self.bus.roster().nearest_first(keeps_history).is_empty() {
            return Ok(());
        }
        let mut sampling = self.sampling.lock().await;
        let status = self.bus.call(GetOwnStatus { whole: true, services: sampling.sampler.selection() }).await?;
        let owners = Owners(self.bus.call(GetDomainOwners).await?);
        let kinds = if self.bus.has_role(Role::Traffic) { self.bus.call_here(CountKinds).await? } else { Vec::new() };
        let (samples, counts) = sampling.sampler.sample(&status, &kinds, &owners);
        if !samples.is_empty() || sampling.last_batch_at.is_none_or(|time| time.elapsed() > IDLE_BATCH_EVERY) {
            let history = self.history.clone();
            let batch = Batch { time: crate::now(), samples, events: Vec::new() };
            net::blocking(move || history.add(&batch)).await.map_err(CallError::failed)?;
            sampling.last_batch_at = Some(Instant::now());
        }
        sampling.sampler.pass(counts);
        Ok(())
    }

    async fn hand_in(&self, days: bool) -> Result<(), CallError> {
        self.sample().await?;
        if days && self.bus.has_role(Role::Traffic) {
            match self.bus.call_here(SaveDays).await {
                // A node that saves no days has none to hand in.
                Ok(_) | Err(CallError::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }
        for &pipeline in pipelines(days) {
            match self.senders.get(pipeline as usize) {
                Some(sender) => sender.wait_until_sent().await?,
                None => {
                    let history = self.history.clone();
                    net::blocking(move || history.write_spooled(pipeline)).await.map_err(CallError::failed)?;
                }
            }
        }
        Ok(())
    }

    async fn settle(&self, days: bool) -> Result<(), CallError> {
        for NodeReply { node, result } in self.bus.broadcast(HandIn { days }).await {
            match result {
                // A node that is away is not waited for, and what it has counted goes on a later invoice.
                Ok(()) | Err(CallError::Unreachable(_)) => {}
                Err(error) => {
                    let node = input::quote(&node);
                    return Err(CallError::Failed(format!("node {node} cannot hand in its latest figures: {error}")));
                }
            }
        }
        for writer in &self.writers[..pipelines(days).len().min(self.writers.len())] {
            writer.wait_until_written().await?;
        }
        Ok(())
    }

    fn written_position(&self) -> Position {
        self.writers.first().map(|figures| figures.written_position()).unwrap_or_default()
    }

    fn backlog(&self) -> Backlog {
        Backlog {
            oldest_wait: self.senders.iter().filter_map(|sender| sender.oldest_wait()).max().unwrap_or_default(),
            spooled_bytes: self.senders.iter().map(|sender| sender.spooled_bytes()).sum(),
        }
    }
}
