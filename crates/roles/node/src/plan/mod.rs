//! The life of a node's plan: compiling it, trying it, and keeping it.
//!
//! Every new plan comes through the [`PlanOwner`], whether from SIGHUP, a rollout or the shared table. The `rollout`
//! crate makes the decisions. This module and `coordinator` carry them out.

mod committed;
mod coordinator;
pub mod revision_file;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use ::plan::revision::{Fault, Revision};
use bus::transport::Stream;
use bus::{Bus, SharedState, Table};
use committed::{Committed, Form};
use input::printable;
use net::Spawner;
use parking_lot::Mutex;
use protocol::history::SampleCounters;
use protocol::node::{
    BeginNextTrial, BeginTrial, CatchUpOnPlan, CheckNextRevision, CheckRevision, Checked, CommitRevision, DomainOwners,
    EndTrial, GetDomainOwners, GetOutline, GetTimeSinceTrial, NextRevision, ShareDomainOwners, TrialOutcome,
};
use protocol::{CallError, Outline, Refusal, RefusalKind, Role, streams};
use revision_file::Prepared;
use rollout::{Canary, Follower};

use crate::Membership;

/// The key of the domains' owners in the shared table.
const OWNERS: &str = "owners";

/// The node's other roles, as the owner of the plan sees them. Only the binary knows which there are.
pub trait Roles: Send + Sync + 'static {
    /// All that the roles need of one plan.
    type Plan: Send;

    /// Compiles the node's files with a revision, or with the one in the data folder.
    fn compile(
        &self,
        revision: Option<Arc<Revision>>,
    ) -> impl Future<Output = Result<Compiled<Self::Plan>, CompileError>> + Send;

    /// Returns once every role serves the plan.
    fn install(&self, plan: Self::Plan) -> impl Future<Output = ()> + Send;

    /// Compiles without asking any other server, and tries the call's queries.
    fn check(&self, call: CheckRevision) -> impl Future<Output = Result<Checked, CallError>> + Send;
}

pub struct Compiled<P> {
    pub plan: P,
    pub outline: Outline,
}

#[derive(Debug, thiserror::Error)]
pub enum CompileError {
    /// `summary` names the first error.
    #[error("{summary}")]
    Invalid { faults: Vec<Fault>, summary: String },
    /// The files have changed in a way that only a restart can follow.
    #[error("{0}")]
    NeedsRestart(String),
}

/// How the node's reloads have gone, for its status.
#[derive(Clone, Default)]
pub struct Reloads {
    pub applied: u64,
    pub refused: u64,
    /// Why the last reload of the node's files was refused, if it was.
    pub last_error: Option<String>,
}

pub type SharedReloads = Arc<Mutex<Reloads>>;

/// The outlines on both sides of a reload.
pub struct Reloaded {
    pub before: Arc<Outline>,
    pub after: Arc<Outline>,
}

pub struct PlanOwner<R> {
    bus: Bus,
    data_dir: PathBuf,
    roles: R,
    membership: Arc<Membership>,
    /// The shared table, which has the domains' owners and the committed revision.
    table: Table<DomainOwners>,
    committed: Committed,
    /// The committed plan, once the roles serve it. During a trial, this is what the node would go back to.
    outline: Mutex<Arc<Outline>>,
    follower: Mutex<Follower>,
    reloads: SharedReloads,
    /// The revision on trial, if that is what the roles serve. It is held through every change of the plan.
    on_trial: tokio::sync::Mutex<Option<OnTrial>>,
}

struct OnTrial {
    outline: Outline,
    file: Prepared,
}

fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

impl<R: Roles> PlanOwner<R> {
    pub fn open(
        bus: &Bus,
        data_dir: &Path,
        roles: R,
        outline: Outline,
        membership: &Arc<Membership>,
    ) -> anyhow::Result<Arc<Self>> {
        let table = Table::open(bus, streams::PLAN)?;
        Ok(Arc::new(Self {
            bus: bus.clone(),
            data_dir: data_dir.into(),
            roles,
            membership: membership.clone(),
            committed: Committed::new(bus, table.section("")),
            table,
            outline: Mutex::new(Arc::new(outline)),
            follower: Mutex::default(),
            reloads: SharedReloads::default(),
            on_trial: Default::default(),
        }))
    }

    pub fn bus(&self) -> &Bus {
        &self.bus
    }

    pub fn reloads(&self) -> &SharedReloads {
        &self.reloads
    }

    /// Answers the calls that leave the plan as it is.
    pub fn serve_queries(self: &Arc<Self>, tasks: &Spawner) {
        let bus = &self.bus;
        bus.serve(tasks, self, async |owner, GetOutline| Ok(owner.outline()));
        bus.serve(tasks, self, async |owner, call: CheckRevision| owner.roles.check(call).await);
        bus.serve(tasks, self, Self::check_next);
        bus.serve(tasks, self, async |owner, GetTimeSinceTrial| Ok(owner.follower.lock().time_since_trial(now())));
        bus.serve(tasks, self, async |owner, GetDomainOwners| Ok(owner.table.get(OWNERS).unwrap_or_default()));
        bus.serve(tasks, self, Self::share_domain_owners);
    }

    /// Follows the committed revision, and takes part in rollouts.
    pub fn start_changing(self: &Arc<Self>, tasks: &Spawner, canary: Canary) {
        let bus = &self.bus;
        bus.serve(tasks, self, Self::begin_trial);
        bus.serve(tasks, self, Self::begin_next_trial);
        bus.serve(tasks, self, Self::end_trial);
        bus.serve(tasks, self, Self::commit);
        bus.serve(tasks, self, async |owner, CatchUpOnPlan| owner.catch_up().await);
        bus.follow(tasks, self);
        coordinator::serve(bus, tasks, &self.membership, canary);
    }

    /// Returns nothing if the files are refused, which is logged and shown in the status.
    pub async fn reload_files(&self) -> Option<Reloaded> {
        let before = self.outline();
        match self.serve_committed(&mut *self.on_trial.lock().await).await {
            Ok(()) => Some(Reloaded { before, after: self.outline() }),
            Err(error) => {
                tracing::error!("reload refused, and the old plan keeps serving: {error}");
                let mut reloads = self.reloads.lock();
                reloads.refused += 1;
                reloads.last_error = Some(error.to_string());
                None
            }
        }
    }

    fn outline(&self) -> Arc<Outline> {
        self.outline.lock().clone()
    }

    /// Gives nothing if the node has another committed revision than the one that this follows.
    fn resolve(&self, NextRevision { base, revision }: NextRevision) -> Option<Arc<Revision>> {
        let committed = &self.outline().revision;
        (committed.digest_of_entries().0 == base).then(|| revision.resolve(&committed.entries).into())
    }

    async fn check_next(
        self: Arc<Self>,
        CheckNextRevision(next): CheckNextRevision,
    ) -> Result<Option<Checked>, CallError> {
        let Some(revision) = self.resolve(next) else { return Ok(None) };
        self.roles.check(CheckRevision { revision, queries: Vec::new() }).await.map(Some)
    }

    async fn begin_next_trial(self: Arc<Self>, call: BeginNextTrial) -> Result<Option<TrialOutcome>, CallError> {
        let Some(revision) = self.resolve(call.next) else { return Ok(None) };
        self.begin_trial(BeginTrial { coordinator: call.coordinator, revision }).await.map(Some)
    }

    async fn begin_trial(self: Arc<Self>, call: BeginTrial) -> Result<TrialOutcome, CallError> {
        let mut on_trial = self.on_trial.lock().await;
        let admitted = self.follower.lock().admit_trial(&call.coordinator);
        admitted.map_err(|other_push| Refusal::new(RefusalKind::Conflict, other_push))?;
        let Compiled { plan, outline } = match self.compile_revision(call.revision.clone()).await {
            Ok(compiled) => compiled,
            Err(CompileError::Invalid { faults, .. }) => return Ok(TrialOutcome::Invalid { faults }),
            Err(error) => return Err(CallError::failed(error)),
        };
        // A node that could not keep the revision says so now, while the push can still be refused.
        *on_trial = None;
        let file = self.prepare_file(call.revision).await?;
        self.follower.lock().trial_began(&call.coordinator, now());
        self.install(plan).await;
        tracing::info!("revision {} is on trial", outline.revision.number);
        *on_trial = Some(OnTrial { outline, file });
        Ok(TrialOutcome::Serving { warnings: Vec::new() })
    }

    async fn end_trial(self: Arc<Self>, EndTrial { coordinator }: EndTrial) -> Result<(), CallError> {
        let mut on_trial = self.on_trial.lock().await;
        if self.follower.lock().trial_coordinator() == Some(&coordinator) {
            self.take_back_trial(&mut on_trial).await?;
        }
        Ok(())
    }

    async fn commit(self: Arc<Self>, CommitRevision { revision }: CommitRevision) -> Result<(), CallError> {
        // Without the bus the node's own copy decides, and the second exchange reports the trouble.
        let _reached_or_not = self.table.exchange().await;
        let known = self.committed.get();
        let form = if self.membership.all_read_compact_revisions() { Form::Compact } else { Form::Plain };
        // A node of an older release may have joined since the revision was written.
        let is_readable = form == Form::Compact || known.as_ref().is_none_or(|known| known.form == Form::Plain);
        let committed = known.and_then(|known| known.revision);
        let revision = Revision::clone(&revision).merged(committed.as_deref().cloned().unwrap_or_default());
        let is_news = committed.as_deref() != Some(&revision);
        if is_news || !is_readable {
            self.committed.set(revision.into(), form);
            self.table.exchange().await?;
            // A node that cannot take the revision shows that in its own status, and tries again by itself.
            let others = self.bus.roster().nearest_first(|node| node.name != self.bus.node_name());
            let (_, own) = tokio::join!(self.bus.call_each(&others, CatchUpOnPlan), self.catch_up());
            return own;
        }
        // The node's files may have been mended since it refused the revision, so it tries again now.
        if self.outline().revision != revision {
            self.take_up_committed(&mut *self.on_trial.lock().await).await?;
        }
        Ok(())
    }

    async fn share_domain_owners(
        self: Arc<Self>,
        ShareDomainOwners(owners): ShareDomainOwners,
    ) -> Result<(), CallError> {
        if self.table.get(OWNERS).unwrap_or_default() != owners {
            self.table.set_one(OWNERS, &owners);
            self.table.exchange().await?;
        }
        Ok(())
    }

    /// Serves and keeps the revision that the shared table has, and tells the follower how that went.
    async fn take_up_committed(&self, on_trial: &mut Option<OnTrial>) -> Result<(), CallError> {
        let Some(committed) = self.committed.get() else { return Ok(()) };
        let result = match committed.revision {
            Some(revision) => {
                let number = revision.number;
                self.keep(revision, on_trial).await.map_err(|error| {
                    let served = self.outline().revision.number;
                    format!("revision {number} is refused, so revision {served} keeps serving: {error}")
                })
            }
            None => Err("the revision is of a newer release; upgrade this node".into()),
        };
        let mut follower = self.follower.lock();
        match &result {
            Ok(()) => follower.commit_taken_up(committed.stamp),
            Err(why) => follower.commit_refused(committed.stamp, why.clone(), now()),
        }
        result.map_err(CallError::Failed)
    }

    /// Makes a revision the one that the node serves and starts with. One that was not on trial is on disk before it is
    /// served.
    async fn keep(&self, revision: Arc<Revision>, on_trial: &mut Option<OnTrial>) -> Result<(), CallError> {
        let number = revision.number;
        let is_in_trial = self.follower.lock().trial_coordinator().is_some();
        if let Some(OnTrial { outline, file }) = on_trial.take_if(|trial| trial.outline.revision == *revision) {
            net::blocking(move || file.commit()).await.map_err(CallError::Failed)?;
            *self.outline.lock() = Arc::new(outline);
        } else if is_in_trial || self.outline().revision != *revision {
            let Compiled { plan, outline } =
                self.compile_revision(revision.clone()).await.map_err(CallError::failed)?;
            *on_trial = None;
            let file = self.prepare_file(revision).await?;
            net::blocking(move || file.commit()).await.map_err(CallError::Failed)?;
            self.install(plan).await;
            *self.outline.lock() = Arc::new(outline);
        } else {
            return Ok(());
        }
        tracing::info!("revision {number} is live");
        self.membership.describe_soon();
        Ok(())
    }

    async fn take_back_trial(&self, on_trial: &mut Option<OnTrial>) -> Result<(), CallError> {
        let served = self.serve_committed(on_trial).await;
        served.map_err(|why| {
            CallError::Failed(format!("it cannot go back from a revision that was not committed: {why}"))
        })?;
        self.follower.lock().trial_taken_back(now());
        Ok(())
    }

    /// Compiles and serves the node's files as they are now, with the revision in the data folder.
    async fn serve_committed(&self, on_trial: &mut Option<OnTrial>) -> Result<(), CompileError> {
        let Compiled { plan, outline } = self.roles.compile(None).await?;
        *on_trial = None;
        self.install(plan).await;
        *self.outline.lock() = Arc::new(outline);
        Ok(())
    }

    async fn compile_revision(&self, revision: Arc<Revision>) -> Result<Compiled<R::Plan>, CompileError> {
        let number = revision.number;
        let compiled = self.roles.compile(Some(revision)).await;
        compiled.inspect_err(|error| tracing::warn!("revision {number} is refused: {}", printable(&error.to_string())))
    }

    async fn prepare_file(&self, revision: Arc<Revision>) -> Result<Prepared, CallError> {
        let data_dir = self.data_dir.clone();
        net::blocking(move || revision_file::prepare(&data_dir, &revision)).await.map_err(CallError::Failed)
    }

    async fn install(&self, plan: R::Plan) {
        // The counts of an entry go with it, so they are stored first. A failure shows as the fault of sampling, and is
        // no reason to hold a plan back.
        let _stored_or_not = self.bus.call(SampleCounters).await;
        self.roles.install(plan).await;
        let mut reloads = self.reloads.lock();
        reloads.applied += 1;
        reloads.last_error = None;
    }
}

impl<R: Roles> SharedState for PlanOwner<R> {
    const JOB: &str = "plan";

    fn stream(&self) -> &dyn Stream {
        self.table.stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        // Only consoles are permitted to write the plan.
        let is_console = self.bus.has_role(Role::Console);
        let exchanged = self.table.exchange_writing(|_, _| is_console).await;
        let mut on_trial = self.on_trial.lock().await;
        if self.committed.stamp().is_some_and(|stamp| self.follower.lock().is_behind(stamp, now())) {
            // The follower keeps a refusal, and it is returned below for as long as it stands.
            let _taken_up_or_not = self.take_up_committed(&mut on_trial).await;
        }
        let lost_coordinator = self.follower.lock().overdue_trial(now()).map(printable);
        if let Some(coordinator) = lost_coordinator {
            self.take_back_trial(&mut on_trial).await?;
            tracing::warn!("the revision from {coordinator} was never committed, so the last good one is back");
        }
        if let Some(why) = self.follower.lock().refusal() {
            return Err(CallError::Failed(why.into()));
        }
        Ok(exchanged?)
    }
}
