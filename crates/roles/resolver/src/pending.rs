//! The resolutions under way. Clients that need the same link wait for the same one, and it goes on after they give up.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use shares::{Party, Place, Pool};
use tokio::sync::watch;
use tokio::time::Instant;
use wire::{Name, Rtype};

use crate::cache::Cache;
use crate::classes::EcsChoice;
use crate::resolve::{Fetched, Progress};

/// The most resolutions at once. One client's names in `example.com` have three parties: the client, `com` and
/// `example.com`. So they get 16,384 / (1 + 3/4), or some 9,000.
const MAX_PENDING: usize = 16_384;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Question {
    pub name: Name,
    pub rtype: Rtype,
    pub ecs: EcsChoice,
}

/// A resolution under way, as a client that waits for it sees it.
#[derive(Clone)]
pub struct Awaited {
    pub since: Instant,
    pub outcome: watch::Receiver<Option<Fetched>>,
    pub progress: Arc<Progress>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    question: Question,
    /// The address of the cache that the answer is for. A reload replaces the cache when it changes where names are
    /// asked, and later clients must not then join a resolution that asks the old servers.
    cache: usize,
}

impl Key {
    fn new(question: Question, cache: &Arc<Cache>) -> Self {
        Self { question, cache: Arc::as_ptr(cache).addr() }
    }
}

#[derive(Default)]
pub struct Pending {
    by_question: Mutex<HashMap<Key, Awaited>>,
    places: Pool,
}

pub struct Joined {
    pub awaited: Awaited,
    /// Present if nobody had asked yet, so that the caller has to run the resolution.
    pub to_run: Option<Resolution>,
}

/// A resolution under way, as the task that runs it sees it.
pub struct Resolution {
    listing: Listing,
    place: Place,
    progress: Arc<Progress>,
    outcome: watch::Sender<Option<Fetched>>,
}

/// Takes the question off the list, however its task ends.
struct Listing {
    pending: Arc<Pending>,
    key: Key,
}

impl Pending {
    pub fn count(&self) -> usize {
        self.by_question.lock().len()
    }

    /// Whether [`Pending::join`] would succeed now.
    pub fn can_join(
        &self,
        question: impl FnOnce() -> Question,
        cache: &Arc<Cache>,
        parties: impl Iterator<Item = Party>,
    ) -> bool {
        self.places.has_room(MAX_PENDING, parties) || self.by_question.lock().contains_key(&Key::new(question(), cache))
    }

    /// `None` if the question is new, and its `parties` have their share of the resolutions.
    pub fn join(
        self: &Arc<Self>,
        question: &Question,
        cache: &Arc<Cache>,
        parties: impl Iterator<Item = Party>,
    ) -> Option<Joined> {
        let key = Key::new(question.clone(), cache);
        let mut pending = self.by_question.lock();
        if let Some(awaited) = pending.get(&key) {
            return Some(Joined { awaited: awaited.clone(), to_run: None });
        }
        let place = self.places.take(MAX_PENDING, parties)?;
        let (sender, outcome) = watch::channel(None);
        let progress = Arc::new(Progress::default());
        let awaited = Awaited { since: Instant::now(), outcome, progress: progress.clone() };
        pending.insert(key.clone(), awaited.clone());
        let listing = Listing { pending: self.clone(), key };
        Some(Joined { awaited, to_run: Some(Resolution { listing, place, progress, outcome: sender }) })
    }
}

impl Resolution {
    pub fn question(&self) -> &Question {
        &self.listing.key.question
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Takes the question off the list, and then wakes the clients that wait. Returns the resolution's place.
    pub fn finish(self, fetched: Fetched) -> Place {
        drop(self.listing);
        self.outcome.send_replace(Some(fetched));
        self.place
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.pending.by_question.lock().remove(&self.key);
    }
}
