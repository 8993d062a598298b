//! Work that one node does at a time.

use std::sync::Arc;
use std::time::Duration;

use net::TaskGroup;
use parking_lot::Mutex;
use protocol::streams::{CLAIMS, StreamSpec};
use tokio::time::Instant;

use crate::transport::{Entry, NewEntry, Stream};
use crate::{Bus, BusError, frame};

const RENEW_EVERY: Duration = Duration::from_secs(1);
/// The holder counts this from before it asked. The others count [`TAKEN_AFTER`] from when they first saw its entry. So
/// the holder has let go before another takes over, and no clocks need agree.
const HELD_FOR: Duration = Duration::from_secs(4);
const TAKEN_AFTER: Duration = Duration::from_secs(5);
const KEY: &str = "holder";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Mine,
    Theirs,
    /// The bus cannot be reached, or its servers have no majority.
    Unknown,
}

/// A node's standing bid for some work. Dropping it gives the work up.
pub struct Lease {
    state: Arc<Mutex<State>>,
    _renewing: TaskGroup,
}

struct State {
    turn: Turn,
    /// When the renewal that gave `turn` began.
    as_of: Instant,
    abstains_until: Instant,
    last_failure: Option<BusError>,
}

impl Lease {
    /// `name` is one word, and names the lease's stream.
    pub fn seek(bus: &Bus, name: &'static str) -> Self {
        let now = Instant::now();
        let state = State { turn: Turn::Theirs, as_of: now, abstains_until: now, last_failure: None };
        let state = Arc::new(Mutex::new(state));
        let tasks = bus.task_group();
        let renewer = {
            let bus = bus.clone();
            let state = state.clone();
            move || keep_renewing(Bidder::new(&bus, StreamSpec::table(name)), state.clone())
        };
        tasks.keep_running(name, renewer);
        Self { state, _renewing: tasks }
    }

    pub fn turn(&self) -> Turn {
        let state = self.state.lock();
        if state.as_of.elapsed() < HELD_FOR { state.turn } else { Turn::Unknown }
    }

    /// For a node that cannot do the work: leaves it to the others for long enough that one can take it.
    pub fn abstain(&self) {
        self.state.lock().abstains_until = Instant::now() + TAKEN_AFTER + 3 * RENEW_EVERY;
    }

    /// Fails while the turn is unknown, since it may be that no node does the work.
    pub fn check(&self) -> Result<(), BusError> {
        if self.turn() != Turn::Unknown {
            return Ok(());
        }
        let why =
            self.state.lock().last_failure.as_ref().map_or("the bus is slow to reply".into(), ToString::to_string);
        Err(BusError::Store(format!("it is not known whose turn it is: {why}")))
    }
}

async fn keep_renewing(bidder: Bidder, state: Arc<Mutex<State>>) -> Result<(), BusError> {
    let mut last_seen = SeenEntry { sequence: 0, since: Instant::now() };
    loop {
        let began = Instant::now();
        let abstains = state.lock().abstains_until > began;
        let renewed = async {
            let last = bidder.stream.last_of_key(KEY).await?;
            let sequence = last.as_ref().map_or(0, |entry| entry.position.sequence);
            if sequence != last_seen.sequence {
                last_seen = SeenEntry { sequence, since: Instant::now() };
            }
            let is_held_by_another =
                last.is_some_and(|entry| !bidder.has_written(&entry)) && last_seen.since.elapsed() < TAKEN_AFTER;
            Ok(!abstains && !is_held_by_another && bidder.take(KEY, sequence).await?)
        };
        match renewed.await {
            Ok(is_mine) => {
                let mut state = state.lock();
                state.turn = if is_mine { Turn::Mine } else { Turn::Theirs };
                state.as_of = began;
            }
            Err(error) => state.lock().last_failure = Some(error),
        }
        tokio::time::sleep(RENEW_EVERY).await;
    }
}

/// The lease's last entry, and when this node first saw it.
struct SeenEntry {
    sequence: u64,
    since: Instant,
}

/// Writes this node's name under a key, on condition that nobody else has written there first.
struct Bidder {
    stream: Box<dyn Stream>,
    node: String,
}

impl Bidder {
    fn new(bus: &Bus, spec: StreamSpec) -> Self {
        Self { stream: bus.stream(spec), node: bus.node_name().into() }
    }

    fn has_written(&self, entry: &Entry) -> bool {
        frame::decode::<String>(&entry.content).is_ok_and(|holder| holder == self.node)
    }

    async fn take(&self, key: &str, last_sequence: u64) -> Result<bool, BusError> {
        let entry = NewEntry { key: Some(key), bytes: &frame::encode(&self.node), only_after: Some(last_sequence) };
        match self.stream.append(entry).await {
            Ok(_) => Ok(true),
            Err(BusError::Overtaken) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

pub async fn claim(bus: &Bus, work: &str, lasting: Duration) -> Result<bool, BusError> {
    let bidder = Bidder::new(bus, CLAIMS);
    let key = blake3::hash(work.as_bytes()).to_hex();
    let Some(last) = bidder.stream.last_of_key(&key).await? else { return bidder.take(&key, 0).await };
    let lapses_at = Duration::from_nanos(last.position.time) + lasting;
    if !bidder.has_written(&last) && bidder.stream.time().await? < lapses_at {
        return Ok(false);
    }
    bidder.take(&key, last.position.sequence).await
}
