//! Supervised tasks and threads. One that fails is logged and counted. It is then started again, or else it stays in the
//! node's status as a fault.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};
use std::thread::JoinHandle;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::{JobFaults, panics};

/// The pause before a task is started again. It doubles with each failure in a row.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A task that was started again counts as well once it has run for this long.
const RECOVERED_AFTER: Duration = Duration::from_secs(5);

/// Keeps the record of failed tasks. Clones share one record.
#[derive(Clone, Default)]
pub struct Supervisor {
    faults: JobFaults,
    failures: Arc<Mutex<BTreeMap<&'static str, u64>>>,
}

impl Supervisor {
    /// The supervisor of all that runs in this process. Only tests make others.
    pub fn of_process() -> &'static Self {
        static SUPERVISOR: LazyLock<Supervisor> = LazyLock::new(Supervisor::default);
        &SUPERVISOR
    }

    /// A group whose tasks run on the caller's runtime.
    pub fn group(&self) -> TaskGroup {
        self.group_on(&Handle::current())
    }

    pub fn group_on(&self, runtime: &Handle) -> TaskGroup {
        let running = Arc::new(Mutex::new(Some(JoinSet::new())));
        TaskGroup(Spawner { supervisor: self.clone(), runtime: runtime.clone(), running })
    }

    /// Starts a thread that is not started again. If it panics, the node's status has a fault under `name`.
    pub fn thread(&self, name: &'static str, work: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
        let supervisor = self.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
                supervisor.note_loss(name, panics::message(&*panic));
            }
        })
    }

    /// Runs `task` within the caller's own. If it panics, the node's status has a fault under `name`.
    pub async fn watch(self, name: &'static str, task: impl Future<Output = ()>) {
        if let Err(panic) = AssertUnwindSafe(task).catch_unwind().await {
            self.note_loss(name, panics::message(&*panic));
        }
    }

    /// The tasks that are not running, each with the reason.
    pub fn faults(&self) -> BTreeMap<String, String> {
        self.faults.all()
    }

    /// How often each task has failed, of those that have.
    pub fn failures(&self) -> BTreeMap<String, u64> {
        self.failures.lock().iter().map(|(name, count)| (name.to_string(), *count)).collect()
    }

    /// Counts a failure of a short piece of work, such as the answering of one call, that leaves no lasting fault.
    pub fn count_failure(&self, name: &'static str) {
        *self.failures.lock().entry(name).or_default() += 1;
    }

    fn note_loss(&self, name: &'static str, panic: &str) {
        self.count_failure(name);
        self.faults.note(name, Some(format!("it has stopped on an internal error ({panic}); restart the node")));
    }

    async fn restart_on_failure<F, E>(self, name: &'static str, mut start: impl FnMut() -> F)
    where
        F: Future<Output = Result<(), E>>,
        E: Display,
    {
        let mut pause = FIRST_PAUSE;
        loop {
            let attempt = AssertUnwindSafe(start()).catch_unwind().map(|outcome| match outcome {
                Ok(result) => result.map_err(|error| format!("{error:#}")),
                Err(panic) => Err(format!("an internal error ({})", panics::message(&*panic))),
            });
            let mut attempt = std::pin::pin!(attempt);
            let outcome = match timeout(RECOVERED_AFTER, &mut attempt).await {
                Ok(early_outcome) => early_outcome,
                Err(_still_running) => {
                    self.faults.note(name, None);
                    pause = FIRST_PAUSE;
                    attempt.await
                }
            };
            let Err(why) = outcome else { return self.faults.note(name, None) };
            self.count_failure(name);
            self.faults.note(name, Some(format!("{why}; it is being started again")));
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

/// Owns some tasks. Dropping it ends them all.
pub struct TaskGroup(Spawner);

impl TaskGroup {
    /// Ends the tasks, and returns once none of them is running any more.
    pub async fn shut_down(self) {
        let running = self.0.running.lock().take();
        if let Some(mut running) = running {
            running.shutdown().await;
        }
    }
}

impl Deref for TaskGroup {
    type Target = Spawner;

    fn deref(&self) -> &Spawner {
        &self.0
    }
}

impl Drop for TaskGroup {
    fn drop(&mut self) {
        let running = self.0.running.lock().take();
        drop(running);
    }
}

/// Adds tasks to a [`TaskGroup`] without keeping it alive. Once the group is gone, new tasks are dropped unstarted.
#[derive(Clone)]
pub struct Spawner {
    supervisor: Supervisor,
    runtime: Handle,
    running: Arc<Mutex<Option<JoinSet<()>>>>,
}

impl Spawner {
    /// Starts a task that cannot be started again, because it owns state that would be lost with it. If it panics, the
    /// node's status has a fault under `name`.
    pub fn spawn(&self, name: &'static str, task: impl Future<Output = ()> + Send + 'static) {
        self.add(Box::pin(self.supervisor.clone().watch(name, task)));
    }

    /// Starts a task, and starts it again whenever it returns an error or panics. It ends only by returning `Ok`.
    pub fn keep_running<F, E>(&self, name: &'static str, start: impl FnMut() -> F + Send + 'static)
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Display + 'static,
    {
        self.add(Box::pin(self.supervisor.clone().restart_on_failure(name, start)));
    }

    /// Starts a short piece of work. If it panics, that is counted under `name` and leaves no lasting fault.
    pub fn spawn_brief(&self, name: &'static str, work: impl Future<Output = ()> + Send + 'static) {
        let supervisor = self.supervisor.clone();
        self.add(Box::pin(async move {
            if AssertUnwindSafe(work).catch_unwind().await.is_err() {
                supervisor.count_failure(name);
            }
        }));
    }

    pub fn supervisor(&self) -> &Supervisor {
        &self.supervisor
    }

    fn add(&self, task: futures_util::future::BoxFuture<'static, ()>) {
        if let Some(running) = &mut *self.running.lock() {
            // The set keeps each finished task until it is asked for.
            while running.try_join_next().is_some() {}
            running.spawn_on(task, &self.runtime);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_task_that_fails_is_counted_shown_and_started_again() {
        let supervisor = Supervisor::default();
        let tasks = supervisor.group();
        let starts = Arc::new(AtomicU32::new(0));
        tasks.keep_running("listening", move || {
            let start = starts.fetch_add(1, Relaxed);
            async move {
                match start {
                    0 => Err("cannot subscribe"),
                    1 => panic!("a bug"),
                    _ => std::future::pending().await,
                }
            }
        });
        sleep(Duration::from_millis(50)).await;
        assert!(supervisor.faults()["listening"].starts_with("cannot subscribe"));
        sleep(Duration::from_secs(1)).await;
        assert!(supervisor.faults()["listening"].contains("a bug"));
        sleep(RECOVERED_AFTER).await;
        assert_eq!(supervisor.faults(), BTreeMap::new());
        assert_eq!(supervisor.failures()["listening"], 2);
    }

    #[tokio::test(start_paused = true)]
    async fn a_task_that_cannot_be_started_again_stays_a_fault() {
        let supervisor = Supervisor::default();
        let tasks = supervisor.group();
        tasks.spawn("steering", async { panic!("a bug") });
        sleep(Duration::from_secs(3600)).await;
        assert!(supervisor.faults()["steering"].ends_with("(a bug); restart the node"));
    }

    #[tokio::test(start_paused = true)]
    async fn dropping_a_group_ends_its_tasks_even_if_they_hold_its_spawner() {
        let tasks = Supervisor::default().group();
        let spawner = Spawner::clone(&tasks);
        let (alive, ended) = tokio::sync::oneshot::channel::<()>();
        tasks.spawn("waiting", async move {
            let _held = (spawner, alive);
            std::future::pending().await
        });
        drop(tasks);
        assert!(timeout(Duration::from_secs(1), ended).await.unwrap().is_err());
    }
}
