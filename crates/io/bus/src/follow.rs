//! Keeping a role's state up to date with a log or a table.

use std::sync::Arc;
use std::time::Duration;

use net::Spawner;
use parking_lot::Mutex;
use protocol::CallError;
use tokio::sync::Notify;

use crate::Bus;
use crate::transport::{LOOK_EVERY, RETRY_AFTER, Stream};

/// State that a role keeps alike with other nodes through one stream.
pub trait SharedState: Send + Sync + 'static {
    /// The name under which `status` shows that catching up fails.
    const JOB: &'static str;

    fn stream(&self) -> &dyn Stream;

    /// Takes what the stream has and this node lacks, and gives the stream what it lacks.
    fn catch_up(&self) -> impl Future<Output = Result<(), CallError>> + Send;

    /// Returns when it is time to catch up again, and after `longest` at the latest.
    fn wait_for_news(&self, longest: Duration) -> impl Future<Output = ()> + Send {
        self.stream().changed(longest)
    }
}

/// Counts the followers that have not yet finished their first try.
#[derive(Default)]
pub struct FirstTries {
    pending: Mutex<usize>,
    one_ended: Notify,
}

/// One follower's share of [`FirstTries`]. It is given up on drop, so also by a follower that panics.
struct FirstTry(Bus);

impl Drop for FirstTry {
    fn drop(&mut self) {
        let first_tries = &self.0.0.first_tries;
        *first_tries.pending.lock() -= 1;
        first_tries.one_ended.notify_waiters();
    }
}

impl Bus {
    /// Has `state` catch up now, whenever its stream grows, at each new connection, and every two seconds.
    pub fn follow<S: SharedState>(&self, tasks: &Spawner, state: &Arc<S>) {
        *self.0.first_tries.pending.lock() += 1;
        let mut first_try = Some(FirstTry(self.clone()));
        let bus = self.clone();
        let state = state.clone();
        tasks.keep_running(S::JOB, move || follow(bus.clone(), state.clone(), first_try.take()));
    }

    /// Returns once everything that is followed has tried to catch up at least once.
    pub async fn first_catch_up(&self) {
        let first_tries = &self.0.first_tries;
        loop {
            let one_ended = first_tries.one_ended.notified();
            if *first_tries.pending.lock() == 0 {
                return;
            }
            one_ended.await;
        }
    }
}

async fn follow<S: SharedState>(bus: Bus, state: Arc<S>, mut first_try: Option<FirstTry>) -> Result<(), CallError> {
    loop {
        let result = state.catch_up().await;
        bus.faults().note(S::JOB, &result);
        drop(first_try.take());
        state.wait_for_news(if result.is_ok() { LOOK_EVERY } else { RETRY_AFTER }).await;
    }
}
