//! The task that looks after one zone. After each event it does whatever is due, and makes an edition if that is.

mod alias;
mod editions;
mod keys;
mod secondary;
mod sharing;
mod updates;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use arc_swap::ArcSwapOption;
use bus::{Document, ZoneStatus};
use parking_lot::Mutex;
use plan::Kept;
use plan::tenure::Epoch;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::task::JoinSet;
use transfer::{History, Refusal, tsig};
use wire::Name;
use wire::message::Message;
use zone::Record;

use crate::zones::clock::JumpDetector;
use crate::zones::folder::{Folder, State};
use crate::zones::ledger::{Ledger, Updates};
use crate::zones::press::Printed;
use crate::zones::primaries::Fetched;
use crate::zones::{Done, Household, blocking, now, tenure};

/// Updates that wait for one zone.
const MAX_WAITING: usize = 256;
/// After a file or the cluster has failed, in seconds.
const RETRY: u64 = 2;
/// The wall clock may drift from the timer while it sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

pub enum Command {
    Follow(Arc<Kept>, Arc<tsig::Keys>, Done),
    GoLive(Done),
    Take(Vec<Document>, Done<Vec<(String, String)>>),
    Update(Update),
    Stop(Done),
}

/// With the key that signed it.
pub type Update = (Arc<Message>, Name, Done<Result<(), Refusal>>);

/// For a plan's zone: the records that stand for its services.
type Offer = Option<(std::sync::Weak<Kept>, Arc<[Record]>)>;

/// The way to a steward, and what it shows.
pub struct Handle {
    /// What the zone had before this epoch was another holder's.
    pub epoch: Epoch,
    pub commands: mpsc::Sender<Command>,
    /// A primary has news.
    pub notified: Notify,
    offered: watch::Sender<Offer>,
    pub history: ArcSwapOption<History>,
    /// The serial that each secondary was last sent.
    pub given: Mutex<HashMap<IpAddr, u32>>,
    pub status: Mutex<ZoneStatus>,
}

impl Handle {
    /// Returns once it is done; with nothing if the steward has stopped.
    pub async fn tell<T>(self: Arc<Self>, command: impl FnOnce(Done<T>) -> Command) -> Option<T> {
        let (done, is_done) = oneshot::channel();
        let _ = self.commands.send(command(done)).await;
        is_done.await.ok()
    }

    pub fn offer(&self, kept: &Arc<Kept>, mut records: Vec<Record>) {
        records.sort();
        self.offered.send_if_modified(|offer| {
            let is_known =
                offer.as_ref().is_some_and(|(to, old)| to.as_ptr() == Arc::as_ptr(kept) && **old == *records);
            if !is_known {
                *offer = Some((Arc::downgrade(kept), records.into()));
            }
            !is_known
        });
    }
}

/// What comes back from the network.
enum News {
    Refreshed(Result<Option<Fetched>, String>),
    Resolved(Name, Result<(Vec<IpAddr>, u32), String>),
    Parent(Result<(Vec<Vec<u8>>, u32), String>),
    Lagging(Result<Vec<String>, String>),
}

/// What can be wrong, the worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Files,
    Keys,
    Edition,
    Primary,
    Cluster,
    Clock,
    Roll,
    Parent,
    Alias,
    Disk,
}

/// What is in the data folder. Nothing is served or written until it has been read.
struct Stored {
    state: State,
    has_had_keys: bool,
    updates: Ledger<Updates>,
}

pub struct Steward {
    household: Arc<Household>,
    handle: Arc<Handle>,
    kept: Arc<Kept>,
    tsig: Arc<tsig::Keys>,
    folder: Folder,
    stored: Option<Stored>,
    /// The file's records, or the copy.
    base: Option<Arc<[Record]>>,
    signing: keys::Signing,
    refreshing: secondary::Refreshing,
    aliasing: alias::Aliasing,
    sharing: sharing::Sharing,
    printed: Printed,
    /// Something has changed since the last edition.
    is_stale: bool,
    /// Present while its editions are for a plan that does not answer yet: the updates that wait for that.
    held: Option<Vec<Update>>,
    /// The serial of which the secondaries were last notified.
    announced: Option<u32>,
    errands: JoinSet<News>,
    notifications: JoinSet<()>,
    faults: BTreeMap<Part, String>,
    /// In Unix time.
    wake_at: u64,
    clock: JumpDetector,
}

impl Steward {
    pub fn start(kept: Arc<Kept>, epoch: Epoch, tsig: Arc<tsig::Keys>, household: &Arc<Household>) -> Arc<Handle> {
        let (commands, inbox) = mpsc::channel(MAX_WAITING);
        let (offered, offers) = watch::channel(None);
        let (notified, history, given, status) = Default::default();
        let handle = Arc::new(Handle { epoch, commands, notified, offered, history, given, status });
        let steward = Self {
            household: household.clone(),
            handle: handle.clone(),
            folder: Folder::of(&household.data_dir, kept.zone.origin()),
            kept,
            tsig,
            stored: None,
            base: None,
            signing: Default::default(),
            refreshing: Default::default(),
            aliasing: Default::default(),
            sharing: Default::default(),
            printed: Printed::default(),
            is_stale: true,
            held: Some(Vec::new()),
            announced: None,
            errands: JoinSet::new(),
            notifications: JoinSet::new(),
            faults: BTreeMap::new(),
            wake_at: u64::MAX,
            clock: JumpDetector::new(),
        };
        tokio::spawn(steward.run(inbox, offers));
        handle
    }

    async fn run(mut self, mut inbox: mpsc::Receiver<Command>, mut offers: watch::Receiver<Offer>) {
        let mut clock_jumps = self.household.clock_jumps.clone();
        loop {
            let left = Duration::from_secs(self.wake_at).saturating_sub(UNIX_EPOCH.elapsed().unwrap_or_default());
            let mut waiting = None;
            let mut taking = None;
            tokio::select! {
                command = inbox.recv() => match command {
                    Some(Command::Follow(kept, tsig, done)) => (waiting, ()) = (Some(done), self.follow(kept, tsig).await),
                    Some(Command::GoLive(done)) => (drop(done), self.go_live().await).1,
                    Some(Command::Take(news, done)) => taking = Some((done, self.take_documents(news).await)),
                    Some(Command::Update(update)) => self.take_update(update).await,
                    Some(Command::Stop(_done)) => return,
                    None => return,
                },
                Some(Ok(news)) = self.errands.join_next() => match news {
                    News::Refreshed(result) => self.take_refresh(result).await,
                    News::Resolved(target, result) => self.take_addresses(target, result).await,
                    News::Parent(result) => self.take_parent(result),
                    News::Lagging(result) => self.take_lagging(result),
                },
                () = self.handle.notified.notified() => self.refreshing.hasten(),
                Ok(()) = offers.changed() => self.is_stale = true,
                Ok(()) = clock_jumps.changed() => {}
                () = tokio::time::sleep(left.min(LONGEST_SLEEP)) => {}
            }
            self.work().await;
            drop(waiting);
            taking.into_iter().for_each(|(done, untaken)| drop(done.send(untaken)));
        }
    }

    async fn follow(&mut self, kept: Arc<Kept>, tsig: Arc<tsig::Keys>) {
        let was_secondary = std::mem::replace(&mut self.kept, kept.clone()).upkeep.is_secondary();
        self.tsig = tsig;
        self.is_stale = true;
        self.held.get_or_insert_default();
        if !kept.upkeep.is_secondary() {
            self.base = blocking(move || Ok(kept.zone.to_records().into())).await.ok();
        } else if !was_secondary {
            self.base = None;
            self.refreshing.has_read_copy = false;
        }
        self.refreshing.hasten();
        self.sharing.start_again();
    }

    async fn go_live(&mut self) {
        for update in self.held.take().unwrap_or_default() {
            self.take_update(update).await;
        }
        self.announce();
    }

    async fn work(&mut self) {
        self.wake_at = u64::MAX;
        if let Some(seconds) = self.clock.jump() {
            self.follow_clock_jump(seconds).await;
        }
        let opened = self.open().await;
        if self.note(Part::Files, opened).is_some() {
            self.open_keys().await;
            self.share().await;
            self.tend_keys().await;
            self.tend_copy();
            self.tend_alias().await;
        } else {
            self.wake_by(now() + RETRY);
        }
        if std::mem::take(&mut self.is_stale) {
            self.issue().await;
            // The first edition tells the TTLs that a roll needs.
            self.wake_by(0);
        }
        *self.handle.status.lock() = ZoneStatus {
            copy_expires: self.copy_expires().map(input::time_text),
            keys: self.key_statuses(),
            fault: self.faults.values().cloned().reduce(|one, other| format!("{one}; {other}")),
            ..ZoneStatus::default()
        };
    }

    /// All that was planned by the wall clock is done now, or a jump back would put it off by as much.
    async fn follow_clock_jump(&mut self, seconds: i64) {
        self.signing.follow_clock_jump(seconds);
        self.refreshing.hasten();
        self.aliasing.hasten();
        self.sharing.hasten();
        // A refresh may have been recorded after the jump already, and shifting that would misplace it.
        let confirmed_at = self.refreshing.confirmed_at();
        self.remember(|state| {
            state.shift(seconds);
            state.refreshed = confirmed_at.unwrap_or(state.refreshed);
        })
        .await;
    }

    async fn open(&mut self) -> Result<(), String> {
        if self.stored.is_none() {
            let folder = self.folder.clone();
            let zone = self.zone().clone();
            let epoch = self.handle.epoch;
            let is_of_revision = self.kept.place.file.starts_with(input::CLOSED_ROOT);
            let read = move || {
                if is_of_revision {
                    tenure::erase_earlier(&folder, epoch)?;
                } else {
                    tenure::keep_earlier(&folder, epoch)?;
                }
                Ok(Stored {
                    state: folder.read_state()?,
                    has_had_keys: folder.has_had_keys(),
                    updates: Ledger::open(&folder.updates, &zone, epoch)?,
                })
            };
            self.stored = Some(blocking(read).await?);
            self.is_stale = true;
        }
        self.read_copy().await
    }

    fn zone(&self) -> &Name {
        self.kept.zone.origin()
    }

    fn state(&self) -> State {
        self.stored.as_ref().map(|stored| stored.state.clone()).unwrap_or_default()
    }

    /// A full disk stops no signing, so the change holds even if it cannot be written.
    async fn remember(&mut self, change: impl FnOnce(&mut State)) {
        let Some(Stored { state, .. }) = &mut self.stored else { return };
        let before = state.clone();
        change(state);
        if *state != before || self.faults.contains_key(&Part::Disk) {
            let path = self.folder.state.clone();
            let state = state.clone();
            let written = blocking(move || crate::zones::folder::write(&path, &state)).await;
            self.note(Part::Disk, written);
        }
    }

    fn wake_by(&mut self, time: u64) {
        self.wake_at = self.wake_at.min(time);
    }

    /// Logs each new fault, and its end.
    fn note<T>(&mut self, part: Part, result: Result<T, String>) -> Option<T> {
        match &result {
            Err(why) if self.faults.insert(part, why.clone()).as_ref() != Some(why) => match part {
                Part::Files | Part::Keys | Part::Edition => {
                    tracing::error!("zone `{}`: {}", self.zone(), input::printable(why))
                }
                _ => tracing::warn!("zone `{}`: {}", self.zone(), input::printable(why)),
            },
            Ok(_) if self.faults.remove(&part).is_some() && self.faults.is_empty() => {
                tracing::info!("zone `{}` is well again", self.zone())
            }
            _ => {}
        }
        result.ok()
    }
}
