//! Which nodes there are. Each describes itself in a shared table, and stays a member until it is forgotten.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bus::transport::Stream;
use bus::{BUS_FAULT, Bus, BusError, Member, SharedState, Table};
use input::quote;
use net::Spawner;
use parking_lot::Mutex;
use protocol::node::{Forget, GetOwnStatus, Ping};
use protocol::{CallError, NodeStatus, Refusal, RefusalKind, Role, Selection, envelope, streams};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// A node describes itself this often, and at once when its revision changes.
const DESCRIBE_EVERY: Duration = Duration::from_secs(60);
/// A node whose description has been written over describes itself again after this long.
const DESCRIBE_AGAIN_AFTER: Duration = Duration::from_secs(1);
/// A node that has been written over twice within this time has a namesake. Once can be its own restart with a clock
/// that was set back.
const NAMESAKE_WINDOW: Duration = Duration::from_secs(30);
const NAMESAKE_PING_TIMEOUT: Duration = Duration::from_secs(1);

/// A row of the table.
#[derive(Serialize, Deserialize)]
struct Description {
    #[serde(flatten)]
    status: NodeStatus,
    /// The version of the protocol that the node speaks. The first release names none.
    #[serde(default)]
    protocol: u32,
    /// Whether the node can read a revision that is in the shared table in its compact form.
    #[serde(default)]
    reads_compact_revisions: bool,
}

impl Description {
    fn of_this_release(status: NodeStatus) -> Self {
        Self { status, protocol: envelope::VERSION, reads_compact_revisions: true }
    }
}

pub struct Membership {
    bus: Bus,
    table: Table<Description>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When the node last described itself. It is absent if a new description is due.
    described_at: Option<Instant>,
    /// The stamp of that description. It is absent once that has been written over.
    own_stamp: Option<u64>,
    last_written_over: Option<Instant>,
    written_over_before: Option<Instant>,
    /// The table's count of changes when the roster was last made from it.
    listed_changes: Option<u64>,
}

impl Membership {
    /// Gives the bus the members that the node last knew of. It fails if a node of the same name is running.
    pub async fn open(bus: &Bus) -> anyhow::Result<Arc<Self>> {
        let membership = Self { bus: bus.clone(), table: Table::open(bus, streams::NODES)?, state: Mutex::default() };
        if bus.call_within(bus.node_name(), Ping, NAMESAKE_PING_TIMEOUT).await.is_ok() {
            bus.roster().set_has_namesake(true);
            bus.roster().check_own_name()?;
        }
        membership.describe(bus.identity().clone());
        membership.describe_soon();
        membership.update_roster();
        Ok(Arc::new(membership))
    }

    pub(crate) fn start(self: &Arc<Self>, tasks: &Spawner) {
        self.bus.serve(tasks, self, async |_, Ping| Ok(()));
        self.bus.serve(tasks, self, Self::forget);
        self.bus.follow(tasks, self);
        if self.bus.has_role(Role::Console) {
            let bus = self.bus.clone();
            tasks.keep_running("making of streams", move || make_streams(bus.clone()));
        }
    }

    /// For when something in the node's description has changed.
    pub(crate) fn describe_soon(&self) {
        self.state.lock().described_at = None;
        self.table.stream().wake_reader();
    }

    /// Nodes that are away count too.
    pub(crate) fn all_read_compact_revisions(&self) -> bool {
        self.table.rows().into_iter().filter_map(|row| row.value).all(|member| member.reads_compact_revisions)
    }

    async fn forget(self: Arc<Self>, Forget { node }: Forget) -> Result<(), CallError> {
        self.bus.roster().check_known(&node)?;
        // Without the bus, a node that is running would seem to have stopped.
        self.table.stream().bounds().await?;
        let replies = self.bus.call_each(std::slice::from_ref(&node), Ping).await;
        if replies.iter().any(|reply| !matches!(reply.result, Err(CallError::Unreachable(_)))) {
            let why = format!("node {} is running; stop it first", quote(&node));
            return Err(Refusal::new(RefusalKind::Conflict, why).into());
        }
        self.table.offer(&node, self.next_stamp(&node), None);
        self.catch_up().await
    }

    /// Stamps in this table are by each node's own clock, so that they say when it was last seen.
    fn next_stamp(&self, node: &str) -> u64 {
        self.bus.clock().unix_millis().max(self.table.stamp(node).unwrap_or(0).saturating_add(1))
    }

    fn describe(&self, status: NodeStatus) {
        let name = self.bus.node_name();
        let mut state = self.state.lock();
        self.table.offer(name, self.next_stamp(name), Some(&Description::of_this_release(status)));
        state.own_stamp = self.table.stamp(name);
        state.described_at = Some(Instant::now());
    }

    /// Two nodes of one name keep writing over each other's description. This notices that, and says whether the node
    /// should describe itself now.
    fn review_own_description(&self) -> bool {
        let mut state = self.state.lock();
        if state.own_stamp.is_some() && state.own_stamp != self.table.stamp(self.bus.node_name()) {
            state.own_stamp = None;
            state.written_over_before = state.last_written_over.replace(Instant::now());
        }
        let has_namesake = state.written_over_before.is_some_and(|time| time.elapsed() < NAMESAKE_WINDOW);
        self.bus.roster().set_has_namesake(has_namesake);
        let interval = if state.own_stamp.is_some() { DESCRIBE_EVERY } else { DESCRIBE_AGAIN_AFTER };
        state.described_at.is_none_or(|time| time.elapsed() >= interval)
    }

    fn update_roster(&self) {
        let mut state = self.state.lock();
        let changes = Some(self.table.changes());
        if state.listed_changes == changes {
            return;
        }
        let mut members = Vec::new();
        for row in self.table.rows() {
            let description = match row.value {
                Some(description) => description,
                // This node has been forgotten, and is about to describe itself again.
                None if row.key == self.bus.node_name() => Description::of_this_release(self.bus.identity().clone()),
                None => continue,
            };
            let status = NodeStatus { name: row.key, ..description.status };
            members.push(Member { status, described_at: row.stamp, protocol: description.protocol });
        }
        self.bus.roster().set_members(members);
        state.listed_changes = changes;
    }
}

impl SharedState for Membership {
    const JOB: &str = BUS_FAULT;

    fn stream(&self) -> &dyn Stream {
        self.table.stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        let is_description_due = self.review_own_description();
        self.bus.faults().note("name", &self.bus.roster().check_own_name());
        self.bus.faults().note("permissions", &self.bus.check_subscriptions());
        if is_description_due {
            // A node whose roles cannot tell their status is a member all the same. `status` shows what has failed.
            let ask = GetOwnStatus { whole: false, services: Selection::none() };
            let own = self.bus.call(ask).await.ok().and_then(|mut status| status.nodes.pop());
            self.describe(own.map_or_else(|| self.bus.identity().clone(), without_passing_figures));
        }
        // A node writes its own row, and passes on that another has been forgotten.
        let may_write = |node: &str, value: &serde_json::Value| node == self.bus.node_name() || value.is_null();
        let exchanged = self.table.exchange_writing(may_write).await;
        self.update_roster();
        // Whatever fails here counts as being cut off, which a full disk is not.
        let (saved, reached) = match exchanged {
            Err(BusError::Disk(why)) => (Err(why), Ok(())),
            other => (Ok(()), other),
        };
        self.bus.faults().note("list of nodes", &saved);
        Ok(reached?)
    }
}

/// What is still true of a node after it has fallen silent.
fn without_passing_figures(status: NodeStatus) -> NodeStatus {
    NodeStatus {
        counters: Default::default(),
        lag_seconds: None,
        spooled_bytes: 0,
        faults: Default::default(),
        zone_faults: Default::default(),
        job_faults: Default::default(),
        ..status
    }
}

/// Makes the streams that other nodes may not be permitted to make, after each new connection.
async fn make_streams(bus: Bus) -> Result<(), Infallible> {
    let streams = streams::MADE_BY_CONSOLES.map(|spec| bus.stream(spec));
    let mut made_on_connection = None;
    loop {
        let connection = Some(bus.connection().generation);
        if made_on_connection != connection {
            // Asking for its bounds makes a stream. A failure shows in the status of the nodes that need that stream.
            let mut are_all_made = true;
            for stream in &streams {
                are_all_made &= stream.bounds().await.is_ok();
            }
            if are_all_made {
                made_on_connection = connection;
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
