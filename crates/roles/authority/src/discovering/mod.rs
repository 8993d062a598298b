//! Keeping the members that sources list, and the addresses of hosts, fresh and alike at every node.
//!
//! Sources and hosts are both *subjects*. Every authority reads every subject, but only one, its *reader*, writes what it
//! finds to a shared table. All nodes serve what the table has. So a node that cannot reach a source has its members
//! too, and nodes that see different things still give the same answers.
//!
//! | File | Job |
//! |---|---|
//! | `subject` | what there is to read, and the task that reads it |
//! | `succession` | when a node writes its own reading, and so becomes the reader |
//! | `rows` | the table, and its copy in the data folder |
//! | `tracked` | one subject, with its reading and its rows |
//! | `follower` | the one task that owns all subjects |
//! | `findings` | what that task hands to steering and to `status` |

mod findings;
mod follower;
mod rows;
mod subject;
mod succession;
mod tracked;
mod verify;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bus::Bus;
use findings::Findings;
use follower::{Follower, Inbox, PlanStep};
use net::Spawner;
use plan::Plan;
use protocol::discovery::WhichAreRead;
use protocol::{Selection, Status};
pub use rows::FILE;
use rows::Rows;
pub use subject::Lookups;
use subject::{PoolSource, Subject};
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
    findings: Arc<Findings>,
    rows: Arc<Rows>,
    clock: net::Clock,
}

/// The keys of a plan's sources.
pub struct PlannedSources(HashSet<String>);

impl Discovery {
    /// A node that answers no queries has no `lookups`. It reads nothing, and takes what the authorities find.
    pub fn start(bus: &Bus, tasks: &Spawner, data_dir: &Path, lookups: Option<Lookups>) -> anyhow::Result<Self> {
        let inbox = Arc::new(Inbox::default());
        let findings = Arc::new(Findings::default());
        let rows = Rows::open(bus, tasks, data_dir, inbox.waker())?;
        bus.serve(tasks, &findings, async |findings, WhichAreRead(keys)| Ok(findings.those_read_here(keys)));
        let discovery = Self { inbox, findings, rows, clock: bus.clock() };
        tasks.spawn("discovery", Follower::new(bus, tasks, &discovery, lookups).run());
        Ok(discovery)
    }

    /// Has the control task take each new finding at once, rather than at its next tick.
    pub fn wake_on_findings(&self, control: &ControlHandle, tasks: &Spawner) {
        let findings = self.findings.clone();
        let control = control.clone();
        tasks.spawn("discovery", async move {
            loop {
                findings.news().await;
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
        self.findings.hand_over(steering);
    }

    /// For a start: gives steering the members, and the stored addresses of the hosts, so that their checks can go on from
    /// their last states.
    pub fn restore(&self, steering: &mut Steering) {
        self.hand_over_news(steering);
        steering.serve_changed_members();
        let hosts: Vec<_> = steering.wanted_hosts().cloned().collect();
        for host in hosts {
            let mut shared = rows::Shared::default();
            shared.refresh(&self.rows, &Subject::Host(host.clone()).key());
            steering.set_host(&host, shared.addresses(), shared.host_state(self.clock.unix_seconds()));
        }
    }

    pub fn add_to_status(&self, status: &mut Status, selection: &Selection) {
        self.findings.add_to_status(status, selection);
    }

    /// Returns once the data folder has all that is known. The role's tasks of sharing must have ended.
    pub async fn save(&self) {
        self.rows.save().await;
    }
}

/// By their keys.
fn sources_of(plan: &Plan) -> HashMap<String, Subject> {
    let mut subjects = HashMap::new();
    let sites: Arc<BTreeSet<String>> = Arc::new(plan.topology.sites.iter().map(|site| site.name.clone()).collect());
    for pool in plan.pools.values() {
        for source in &pool.sources {
            let subject = Subject::Source(Arc::new(PoolSource {
                pool: pool.name.clone(),
                epoch: epoch_of(&pool.name, plan),
                public_only: pool.public_only,
                source: source.clone(),
                sites: sites.clone(),
            }));
            subjects.insert(subject.key(), subject);
        }
    }
    subjects
}
