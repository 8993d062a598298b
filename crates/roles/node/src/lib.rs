//! What every node does, whatever its other roles: it owns its plan, takes part in the list of members, tells its
//! status, and takes commands on its control socket.

mod audit;
mod census_logs;
mod commands;
mod config;
pub mod control_socket;
mod membership;
mod plan;
mod status;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use audit::Auditor;
use bus::Bus;
pub use config::ClusterConfig;
pub use membership::Membership;
use net::{JobFaults, TaskGroup};
use plan::PlanOwner;
pub use plan::{CompileError, Compiled, Roles, revision_file};
use protocol::Outline;
pub use rollout::Canary;

/// The folder, within the data folder, for a node's copies of what its cluster shares.
pub const CLUSTER_FOLDER: &str = "cluster";
/// The folders that the role keeps in the data folder.
pub const FOLDERS: [&str; 2] = [CLUSTER_FOLDER, audit::FOLDER];

/// What the role needs of the process.
pub struct Setup<'a, R> {
    pub bus: &'a Bus,
    pub data_dir: &'a Path,
    pub membership: Arc<Membership>,
    /// The other roles, which have been started with the plan that `outline` describes.
    pub roles: R,
    pub outline: Outline,
    pub canary: Canary,
    /// The faults of the jobs that run outside the bus, such as the console's.
    pub job_faults: JobFaults,
    pub census_logs: Vec<PathBuf>,
}

/// The running role. Dropping it stops it.
pub struct Node<R> {
    plan: Arc<PlanOwner<R>>,
    auditor: Arc<Auditor>,
    /// The tasks that may give the other roles a new plan.
    plan_tasks: Option<TaskGroup>,
    tasks: TaskGroup,
}

impl<R: Roles> Node<R> {
    pub fn start(setup: Setup<'_, R>) -> anyhow::Result<Self> {
        let Setup { bus, data_dir, membership, roles, outline, canary, job_faults, census_logs } = setup;
        let tasks = bus.task_group();
        let plan_tasks = bus.task_group();
        let plan = PlanOwner::open(bus, data_dir, roles, outline, &membership)?;
        plan.serve_queries(&tasks);
        status::serve(bus, &tasks, plan.reloads().clone(), job_faults);
        census_logs::serve(bus, &tasks, census_logs);
        membership.start(&tasks);
        plan.start_changing(&plan_tasks, canary);
        let auditor = Auditor::start(bus, &tasks, data_dir)?;
        Ok(Self { plan, auditor, plan_tasks: Some(plan_tasks), tasks })
    }

    /// Takes commands on the control socket, which [`control_socket::bind`] has made.
    pub fn take_commands(&self, listener: tokio::net::UnixListener) {
        let commands = commands::Commands::new(self.plan.bus(), &self.auditor);
        self.tasks.spawn("the control socket", control_socket::serve(listener, commands));
    }

    /// Reads the node's files again, as SIGHUP asks. If they do not compile, the old plan keeps serving.
    pub async fn reload(&self) {
        if let Some(reloaded) = self.plan.reload_files().await {
            self.auditor.record_reload(&reloaded.before.declared, &reloaded.after.declared).await;
        }
    }

    /// Takes no further plan, and returns once the other roles are no longer being given one.
    pub async fn freeze_plan(&mut self) {
        if let Some(tasks) = self.plan_tasks.take() {
            tasks.shut_down().await;
        }
    }

    /// Returns once nothing more is written in the data folder.
    pub async fn stop(mut self) {
        self.freeze_plan().await;
        self.tasks.shut_down().await;
    }
}
