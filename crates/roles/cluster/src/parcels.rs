//! The history's parcels: from each node's counters to its spool, to a log, and from there to the store.
//!
//! Whoever has written a parcel trims it from the log, and only then does its node let go of it. So what the servers
//! lose is sent again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bus::{Reply, Request, Role, TrafficRequest};
use history::records::Batch;
use history::{Backoff, History, Lane, Outlet, Parcel, Sampler};
use nats::{Keeping, Lease, Link, Log, Position, Reading, Standing, Turn};
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use crate::members::{BRIEF, LONG};
use crate::peers::Peer;
use crate::{Envoy, Result, blocking};

/// By lane. When a log is full, parcels wait in the nodes' spools.
const LOG_BYTES: [i64; 2] = [256 << 20, 1 << 30];
/// A console that is away is waited for until the log has this many parcels, or is half full.
const MAX_AWAITED: u64 = 200_000;
const SECOND: Duration = Duration::from_secs(1);
/// ClickHouse wants few inserts.
const WRITE_PAUSE: Duration = Duration::from_millis(300);
/// An idle node says now and then that it is there, since invoices wait for their period's last figures.
const IDLE_EVERY: Duration = Duration::from_secs(15);
const SETTLING: Duration = Duration::from_secs(10);

pub struct Parcels {
    pub logs: [Log; 2],
    sampler: Mutex<(Sampler, Option<Instant>)>,
    /// By lane, the number in the spool of the last that is on the bus.
    sent: [watch::Sender<u64>; 2],
    /// How far this node has written the figures.
    taken: parking_lot::Mutex<Position>,
}

impl Parcels {
    pub fn new(link: &Link) -> Self {
        let logs = Lane::ALL.map(|lane| Log::new(link, lane.name(), Keeping::Untaken(LOG_BYTES[lane as usize])));
        Self { logs, sampler: Mutex::default(), sent: Default::default(), taken: Default::default() }
    }

    pub fn taken(&self) -> serde_json::Value {
        serde_json::to_value(&*self.taken.lock()).unwrap_or_default()
    }
}

impl Envoy {
    fn outlet(&self) -> Result<&Arc<Outlet>> {
        self.history.outlet.as_ref().ok_or("the node has no outlet".into())
    }

    /// How long the oldest parcel that is not on the bus has waited, and the bytes of all that are spooled.
    pub(crate) fn backlog(&self) -> (Duration, u64) {
        let Ok(outlet) = self.outlet() else { return Default::default() };
        let waits = Lane::ALL.map(|lane| outlet.spool(lane).wait_after(*self.parcels.sent[lane as usize].borrow()));
        (
            waits.into_iter().flatten().max().unwrap_or_default(),
            Lane::ALL.map(|lane| outlet.spool(lane).bytes()).iter().sum(),
        )
    }

    /// Spools what the counters have gained, if any node keeps a history.
    pub(crate) async fn flush_figures(&self) -> Result<()> {
        if !self.roster().iter().any(|node| node.roles.contains(&Role::Console) || node.roles.contains(&Role::History))
        {
            return Ok(());
        }
        let (sampler, last) = &mut *self.parcels.sampler.lock().await;
        let status = self.own_status().await?;
        let owners = self.revisions.owners();
        let kinds = match self.local.request(Request::Traffic(TrafficRequest::Kinds)).await {
            Ok(Reply::Kinds(kinds)) => kinds,
            _ => Vec::new(),
        };
        let (samples, counts) = sampler.sample(&status, &kinds, &owners);
        if !samples.is_empty() || last.is_none_or(|last| last.elapsed() > IDLE_EVERY) {
            let history = self.history.clone();
            let batch = Batch { time: history::now(), samples, events: Vec::new() };
            blocking(move || history.add(&batch)).await?;
            *last = Some(Instant::now());
        }
        sampler.pass(counts);
        Ok(())
    }

    pub(crate) async fn flush(&self, days: bool) -> Result<()> {
        self.flush_figures().await?;
        if days {
            self.local.request(Request::Traffic(TrafficRequest::SaveDays)).await.ok();
        }
        for lane in Lane::ALL.into_iter().take(1 + usize::from(days)) {
            let last = self.outlet()?.spool(lane).last();
            let mut sent = self.parcels.sent[lane as usize].subscribe();
            if self.link.is_connected() {
                timeout(SETTLING, sent.wait_for(|sent| *sent >= last))
                    .await
                    .map(drop)
                    .map_err(|_| "its history waits in its spool")?;
            }
        }
        Ok(())
    }

    pub(crate) async fn settle(self: &Arc<Self>, days: bool) -> Result<()> {
        // A node that is away is not waited for, and what it has counted goes on a later invoice.
        for (node, answer) in self.ask_each(self.having(|_| true), Peer::Flush { days }, LONG).await {
            if let Ok(Err(why)) = answer {
                return Err(format!("node {} cannot hand in its latest figures: {why}", input::quote(&node)));
            }
        }
        let is_embedded = self.is(Role::Console) && !self.is(Role::History);
        for log in self.parcels.logs.iter().take(1 + usize::from(days && !is_embedded)) {
            let end = log.standing().await?.end;
            let began = Instant::now();
            loop {
                let written = match is_embedded {
                    true => Some(self.parcels.taken.lock().clone())
                        .filter(|taken| taken.is_of(&end))
                        .map_or(0, |taken| taken.sequence),
                    false => log.standing().await?.first.saturating_sub(1),
                };
                match written >= end.sequence {
                    true => break,
                    false if began.elapsed() > SETTLING => {
                        return Err("the latest figures have not reached the history yet".into());
                    }
                    false => sleep(Duration::from_millis(50)).await,
                }
            }
        }
        Ok(())
    }

    /// How far every console's own history has read. Nothing if one does not say.
    async fn taken_by_all(self: &Arc<Self>, own: &Position) -> Option<u64> {
        let answers = self.ask_each(self.with_role(Role::Console), Peer::Taken, BRIEF).await;
        let sequence = |(_, answer)| match answer {
            Ok(Ok(Reply::Console(taken))) => {
                serde_json::from_value::<Position>(taken).ok().filter(|it| it.is_of(own)).map(|it| it.sequence)
            }
            _ => None,
        };
        answers.into_iter().map(sequence).min().flatten()
    }

    /// Returns whether there is more.
    async fn write_some(self: &Arc<Self>, lane: Lane, progress: &mut Progress, trims: bool) -> Result<bool> {
        let is_embedded = !self.is(Role::History);
        if is_embedded && !self.with_role(Role::History).is_empty() {
            return Err("other nodes keep the history in ClickHouse; set `clickhouse` in [history] here too".into());
        }
        let log = &self.parcels.logs[lane as usize];
        let Progress { position, unwritten } = progress;
        let is_retry = unwritten.is_some();
        let reading = match unwritten.take() {
            Some(reading) => reading,
            None => Arc::new(log.read(position, 4096).await?),
        };
        let history = self.history.clone();
        let taken = reading.clone();
        blocking(move || store(&history, &taken)).await.inspect_err(|_| *unwritten = Some(reading.clone()))?;
        if reading.has_gap && is_embedded && position.is_of(&reading.next) {
            tracing::warn!("figures left the bus before this console had read them, so its history lacks some");
        }
        position.clone_from(&reading.next);
        if lane == Lane::Figures {
            self.parcels.taken.lock().clone_from(position);
        }
        // The stream may have been made anew since that reading, so the next one does the trimming.
        if is_retry {
            return Ok(true);
        }
        let Standing { first, messages, bytes, .. } = reading.standing;
        let may_wait = is_embedded && messages < MAX_AWAITED && bytes < LOG_BYTES[lane as usize] as u64 / 2;
        if trims && first <= position.sequence {
            let written = if may_wait { self.taken_by_all(position).await } else { Some(position.sequence) };
            if let Some(first_kept) = written.map(|written| log.trimmable(written + 1)).filter(|kept| first < *kept) {
                log.trim(first_kept).await?;
            }
        }
        Ok(reading.has_more)
    }
}

/// How far a node has come with writing one lane.
#[derive(Default)]
struct Progress {
    position: Position,
    /// What the store has refused. It is kept, so that each new try does not fetch it again.
    unwritten: Option<Arc<Reading>>,
}

fn store(history: &History, reading: &Reading) -> anyhow::Result<()> {
    let parcels = reading.entries.iter().flat_map(|entry| Parcel::read(&entry.bytes).transpose());
    let parcels = parcels.collect::<anyhow::Result<Vec<_>>>()?;
    if !parcels.is_empty() {
        history.store()?.take(&parcels)?;
    }
    history.tend_embedded(history::now())
}

pub async fn sample(envoy: Arc<Envoy>) {
    loop {
        let began = Instant::now();
        envoy.note("sampling", &envoy.flush_figures().await);
        // A large plan is sampled less often, so that this takes a small share of a core.
        sleep((20 * began.elapsed()).clamp(SECOND, 30 * SECOND)).await;
    }
}

/// From the spool to the log.
pub async fn send(envoy: Arc<Envoy>, lane: Lane) -> Result<()> {
    let outlet = envoy.outlet()?;
    let log = &envoy.parcels.logs[lane as usize];
    let sent = &envoy.parcels.sent[lane as usize];
    let spool = outlet.spool(lane);
    let mut on_the_bus = VecDeque::<(u64, Position)>::new();
    let mut connection = 0;
    loop {
        let round = async {
            let Standing { first, end, .. } = log.standing().await?;
            let began = Instant::now();
            let is_lost = on_the_bus.back().is_some_and(|(_, at)| !at.is_of(&end) || at.sequence > end.sequence);
            if is_lost || connection != envoy.link.connections() {
                on_the_bus = VecDeque::new();
                connection = envoy.link.connections();
                sent.send_replace(0);
            }
            let written = on_the_bus.drain(..on_the_bus.partition_point(|(_, at)| at.sequence < first)).next_back();
            written.into_iter().for_each(|(number, _)| spool.release(number));
            // In order, so none may follow a connection on which some may have been lost.
            while began.elapsed() < SECOND && connection == envoy.link.connections() {
                let Some((number, record)) = spool.after(*sent.borrow()) else { break };
                on_the_bus.push_back((number, end.at(log.append(&record, None).await?.last)));
                sent.send_replace(number);
            }
            Ok(())
        };
        let result = if spool.bytes() > 0 { round.await } else { Ok(()) };
        envoy.note(["sending of figures", "sending of lookups"][lane as usize], &result);
        if result.is_err() {
            sleep(SECOND / 2).await;
        } else {
            let pause = if spool.wait_after(*sent.borrow()).is_none() { 2 * SECOND } else { SECOND / 50 };
            let _ = timeout(pause, outlet.filled(lane)).await;
        }
    }
}

/// From the log to the store. One node at a time writes to ClickHouse; each console writes to its own history.
pub async fn write(envoy: Arc<Envoy>, lane: Lane) {
    if !(envoy.is(Role::History) || envoy.is(Role::Console) && lane == Lane::Figures) {
        return;
    }
    let lease = Lease::seek(&envoy.link, ["figures_lease", "traffic_lease"][lane as usize]);
    let mut progress = Progress::default();
    let mut backoff = Backoff::default();
    let mut last_well = Instant::now();
    loop {
        let is_mine = lease.turn() == Turn::Mine;
        if lane == Lane::Figures {
            envoy.history.set_prunes_clickhouse(is_mine);
        }
        let result = if is_mine || !envoy.is(Role::History) {
            envoy.write_some(lane, &mut progress, is_mine).await
        } else {
            progress.unwritten = None;
            Ok(false)
        };
        envoy.note(lane.writing_job(), &result.clone().and(lease.check()));
        if result.is_ok() {
            last_well = Instant::now();
        } else if is_mine && last_well.elapsed() > SETTLING && envoy.with_role(Role::History).len() > 1 {
            lease.abstain();
        }
        // Only the store is spared: trouble with the bus is tried again at once.
        let pause = backoff.pause_after(progress.unwritten.is_some());
        if result != Ok(true) {
            sleep(pause.max(WRITE_PAUSE)).await;
            envoy.parcels.logs[lane as usize].changed(result.is_err() || !is_mine).await;
        }
    }
}
