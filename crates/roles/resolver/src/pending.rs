//! The resolutions under way. Clients that need the same link wait for the same one, and it outlasts their patience.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::Instant;
use wire::{Name, Rtype};

use crate::classes::Label;
use crate::engine::{Engine, View};
use crate::limits::Seat;
use crate::resolve::{Fetched, Job, Progress};

/// Each holds a few sockets.
const MAX_PENDING: usize = 10_000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Question {
    pub name: Name,
    pub rtype: Rtype,
    pub label: Label,
}

/// A resolution under way, as a client that waits for it sees it.
#[derive(Clone)]
pub struct Awaited {
    pub since: Instant,
    pub outcome: watch::Receiver<Option<Fetched>>,
    pub progress: Arc<Progress>,
}

/// With the address of the cache that it is for, which a reload replaces when it changes where names are asked.
type Key = (Question, usize);

#[derive(Default)]
pub struct Pending(Mutex<HashMap<Key, Awaited>>);

impl Pending {
    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}

/// Takes the question off the list, however its task ends.
struct Listed(Arc<Engine>, Key);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.pending.0.lock().remove(&self.1);
    }
}

impl Engine {
    /// Nothing if too many are under way. What goes upstream is counted for `class`. The job keeps its client's `seat`, which
    /// hanging up therefore does not free.
    pub(crate) fn fetch(
        self: &Arc<Self>,
        view: &Arc<View>,
        question: Question,
        (class, seat): (usize, Option<Arc<Seat>>),
        on: &Handle,
    ) -> Option<Awaited> {
        let key = (question, Arc::as_ptr(&view.cache).addr());
        let mut pending = self.pending.0.lock();
        if let Some(awaited) = pending.get(&key) {
            return Some(awaited.clone());
        } else if pending.len() >= MAX_PENDING {
            return None;
        }
        let (sender, outcome) = watch::channel(None);
        let progress = Arc::new(Progress::default());
        let awaited = Awaited { since: Instant::now(), outcome, progress: progress.clone() };
        pending.insert(key.clone(), awaited.clone());
        drop(pending);
        let listed = Listed(self.clone(), key);
        let view = view.clone();
        on.spawn(async move {
            let fetched = Job::new(&listed.0, &view, class, &progress).run(&listed.1.0).await;
            drop((listed, seat));
            sender.send_replace(Some(fetched));
        });
        Some(awaited)
    }
}
