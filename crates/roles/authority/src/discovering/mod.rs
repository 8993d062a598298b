//! Keeping the members that sources list, and the addresses of hosts, fresh and alike at every node.
//!
//! Every authority reads every source and looks up every host. For each of those, only one authority, its *publisher*,
//! writes what it finds to a shared table. All nodes serve what the table has. So a node that cannot reach a source has
//! its members too, and nodes that see different things still give the same answers.
//!
//! | File | Job |
//! |---|---|
//! | `source_or_host` | what there is to read, and how it is read |
//! | `election` | when a node writes its own reading, and so becomes the publisher |
//! | `own_file` | when this node's copy of a source's file last changed |
//! | `publication` | what the publisher of one source or host has written |
//! | `rows` | sharing the table, and its copy in the data folder |
//! | `slots` | where in the table each source and host has its rows |
//! | `retired` | when rows that are of no more use are erased |
//! | `followed` | one source or host, with this node's reading and the publication |
//! | `follower` | the one task that owns all of those |
//! | `outbox` | what that task leaves for steering and for `status` |
//! | `verify` | what `check` finds wrong with sources and hosts |

mod election;
mod followed;
mod follower;
mod outbox;
mod own_file;
mod publication;
mod retired;
mod rows;
mod slots;
mod source_or_host;
mod verify;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bus::Bus;
use follower::{Follower, Inbox, PlanStep};
use net::Spawner;
use outbox::Outbox;
use plan::Plan;
use protocol::discovery::WhichAreRead;
use protocol::{Selection, Status};
use publication::Publication;
pub use rows::FILE;
use rows::Rows;
pub use source_or_host::Lookups;
use source_or_host::{PoolSource, SourceOrHost};
use tokio::sync::oneshot;
pub use verify::{verify_sources, verify_sources_at_node};

use crate::Steering;
use crate::control::ControlHandle;
use crate::steering::members::{HostDuty, epoch_of};

/// How long a start or a new plan waits for the first list of a source that has no members yet.
const FIRST_LIST_WAIT: Duration = Duration::from_secs(2);

/// The way to discovery, for the rest of the role. Clones share everything.
#[derive(Clone)]
pub struct Discovery {
    inbox: Arc<Inbox>,
    outbox: Arc<Outbox>,
    rows: Arc<Rows>,
    clock: net::Clock,
}

/// The keys of a plan's sources.
pub struct PlannedSources(HashSet<String>);

impl Discovery {
    /// A node that answers no queries has no `lookups`. It reads nothing, and takes what the authorities find.
    pub fn start(bus: &Bus, tasks: &Spawner, data_dir: &Path, lookups: Option<Lookups>) -> anyhow::Result<Self> {
        let inbox = Arc::new(Inbox::default());
        let outbox = Arc::new(Outbox::default());
        let rows = Rows::open(bus, tasks, data_dir, inbox.waker())?;
        bus.serve(tasks, &outbox, async |outbox, WhichAreRead(keys)| Ok(outbox.those_read_here(keys)));
        let discovery = Self { inbox, outbox, rows, clock: bus.clock() };
        tasks.spawn("discovery", Follower::new(bus, tasks, &discovery, lookups).run());
        Ok(discovery)
    }

    /// Has the control task take each new finding at once, rather than at its next tick.
    pub fn wake_on_findings(&self, control: &ControlHandle, tasks: &Spawner) {
        let outbox = self.outbox.clone();
        let control = control.clone();
        tasks.spawn("discovery", async move {
            loop {
                outbox.news().await;
                if control.run(|_| ()).await.is_err() {
                    return;
                }
            }
        });
    }

    /// Starts the sources of a plan that is about to be served, and waits a short while for the first lists of new ones.
    /// The sources of the plan before it run on until [`Self::keep_only`].
    pub async fn prepare(&self, plan: &Plan) -> PlannedSources {
        let sources = sources_of(plan);
        let planned = PlannedSources(sources.keys().cloned().collect());
        if !sources.is_empty() {
            self.take_step(PlanStep::Prepare(sources)).await;
        }
        planned
    }

    /// Ends all other sources than those of the plan that is now served, and takes their members out.
    pub async fn keep_only(&self, planned: PlannedSources) {
        self.take_step(PlanStep::KeepOnly(planned.0)).await;
    }

    async fn take_step(&self, step: PlanStep) {
        let (tell_done, done) = oneshot::channel();
        self.inbox.add_step(step, tell_done);
        // The plan is served either way, and `status` shows a source that is late.
        let _in_time_or_not = tokio::time::timeout(FIRST_LIST_WAIT, done).await;
    }

    pub fn want_hosts(&self, duties: Vec<HostDuty>) {
        if !duties.is_empty() {
            self.inbox.want_hosts(duties);
        }
    }

    /// Gives steering what has changed since the last call.
    pub fn hand_over_news(&self, steering: &mut Steering) {
        self.outbox.hand_over(steering);
    }

    /// For a start: gives steering the members, and the stored addresses of the hosts, so that their checks can go on from
    /// their last states.
    pub fn restore(&self, steering: &mut Steering) {
        self.hand_over_news(steering);
        steering.serve_changed_members();
        let hosts: Vec<_> = steering.wanted_hosts().cloned().collect();
        for host in hosts {
            let mut publication = Publication::default();
            publication.refresh(&self.rows, &SourceOrHost::Host(host.clone()).key());
            steering.set_host(&host, publication.addresses(), publication.host_state(self.clock.unix_seconds()));
        }
    }

    pub fn add_to_status(&self, status: &mut Status, selection: &Selection) {
        self.outbox.add_to_status(status, selection);
    }

    /// Returns once the data folder has all that is known. The role's tasks of sharing must have ended.
    pub async fn save(&self) {
        self.rows.save().await;
    }
}

/// The sources of all the plan's pools, by their keys.
fn sources_of(plan: &Plan) -> HashMap<String, SourceOrHost> {
    let mut sources = HashMap::new();
    let sites: Arc<BTreeSet<String>> = Arc::new(plan.topology.sites.iter().map(|site| site.name.clone()).collect());
    for pool in plan.pools.values() {
        for source in &pool.sources {
            let source_or_host = SourceOrHost::Source(Arc::new(PoolSource {
                pool: pool.name.clone(),
                epoch: epoch_of(&pool.name, plan),
                public_only: pool.public_only,
                source: source.clone(),
                sites: sites.clone(),
            }));
            sources.insert(source_or_host.key(), source_or_host);
        }
    }
    sources
}
