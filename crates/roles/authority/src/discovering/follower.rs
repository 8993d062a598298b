//! The one task that owns the sources and hosts. It works only on those of which there is news, or that wait for something.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bus::Bus;
use discovery::{Listing, SourceError};
use net::Spawner;
use parking_lot::Mutex;
use protocol::Call;
use protocol::discovery::WhichAreRead;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout_at};
use wire::Name;

use super::Discovery;
use super::election::{PublisherReply, Step};
use super::followed::{FollowedSourceOrHost, OwnNode};
use super::outbox::Outbox;
use super::retired::{Retired, SWEEP_EVERY};
use super::rows::Rows;
use super::source_or_host::{Kind, Lookups, SourceOrHost};
use crate::steering::members::HostDuty;

/// How often the sources and hosts that wait for something are looked at.
const TICK: Duration = Duration::from_millis(200);
/// How long a start or a new plan waits for the first list of a source whose last members are known.
const NEWER_LIST_WAIT: Duration = Duration::from_millis(400);
/// How many sources and hosts one question to a publisher names.
const MAX_ASKED: usize = 500;

pub enum PlanStep {
    /// The sources are by their keys.
    Prepare(HashMap<String, SourceOrHost>),
    KeepOnly(HashSet<String>),
}

/// What other tasks have for the follower. Only the latest word on each source and host is kept, which bounds it.
#[derive(Default)]
pub struct Inbox {
    mail: Mutex<Mail>,
    has_mail: Arc<Notify>,
}

#[derive(Default)]
struct Mail {
    steps: Vec<RequestedStep>,
    /// Whether each host is wanted.
    hosts: HashMap<Name, bool>,
    readings: HashMap<String, Result<Listing, SourceError>>,
    replies: HashMap<String, ReplyFrom>,
}

struct RequestedStep {
    step: PlanStep,
    tell_done: oneshot::Sender<()>,
}

/// Whether the node that was the publisher when it was asked still reads a source or host.
struct ReplyFrom {
    publisher: String,
    reply: PublisherReply,
}

impl Inbox {
    pub fn waker(&self) -> Arc<Notify> {
        self.has_mail.clone()
    }

    pub fn add_step(&self, step: PlanStep, tell_done: oneshot::Sender<()>) {
        self.post(|mail| mail.steps.push(RequestedStep { step, tell_done }));
    }

    pub fn want_hosts(&self, duties: Vec<HostDuty>) {
        self.post(|mail| mail.hosts.extend(duties.into_iter().map(|duty| (duty.name, duty.is_wanted))));
    }

    fn post(&self, add: impl FnOnce(&mut Mail)) {
        add(&mut self.mail.lock());
        self.has_mail.notify_one();
    }
}

pub struct Follower {
    bus: Bus,
    tasks: Spawner,
    inbox: Arc<Inbox>,
    rows: Arc<Rows>,
    outbox: Arc<Outbox>,
    lookups: Option<Lookups>,
    /// The sources and hosts, by their keys, which the sets below hold too.
    followed: HashMap<String, FollowedSourceOrHost>,
    /// Those of which there is news.
    due: HashSet<String>,
    /// Those that are looked at again at the next tick.
    waiting: HashSet<String>,
    next_tick: Instant,
    /// The rows' count of changes when they were last to be saved.
    saved_changes: u64,
    preparations: Vec<Preparation>,
    retired: Retired,
    /// The retired sources and hosts whose rows are to be erased in this turn.
    to_erase: Vec<String>,
    next_sweep: Instant,
}

/// A plan that waits for the first lists of its new sources.
struct Preparation {
    awaited: Vec<String>,
    since: Instant,
    tell_done: oneshot::Sender<()>,
}

impl Follower {
    pub fn new(bus: &Bus, tasks: &Spawner, discovery: &Discovery, lookups: Option<Lookups>) -> Self {
        Self {
            bus: bus.clone(),
            tasks: tasks.clone(),
            inbox: discovery.inbox.clone(),
            rows: discovery.rows.clone(),
            outbox: discovery.outbox.clone(),
            lookups,
            followed: HashMap::new(),
            due: HashSet::new(),
            waiting: HashSet::new(),
            next_tick: Instant::now(),
            saved_changes: discovery.rows.changes(),
            preparations: Vec::new(),
            retired: Retired::default(),
            to_erase: Vec::new(),
            next_sweep: Instant::now() + SWEEP_EVERY,
        }
    }

    pub async fn run(mut self) {
        loop {
            let is_idle = self.waiting.is_empty() && self.preparations.is_empty();
            let wake_at = if is_idle { self.next_sweep } else { self.next_tick };
            let _mail_or_time = timeout_at(wake_at, self.inbox.has_mail.notified()).await;
            self.turn().await;
        }
    }

    async fn turn(&mut self) {
        self.take_rows();
        self.take_mail();
        let now = Instant::now();
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.due.extend(self.waiting.drain());
        }
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_EVERY;
            self.sweep();
        }
        self.free_slots();
        let due = std::mem::take(&mut self.due);
        self.reconcile(&due);
        let changes = self.rows.changes();
        if changes != self.saved_changes && !self.followed.is_empty() {
            self.saved_changes = changes;
            self.rows.save_soon().await;
        }
        for key in due {
            let Some(followed) = self.followed.get_mut(&key) else { continue };
            followed.hand_over(&self.outbox, &self.rows, self.bus.clock().unix_seconds());
            if followed.awaits_lapse() {
                self.waiting.insert(key);
            }
        }
        self.end_preparations();
    }

    fn take_rows(&mut self) {
        for key in self.rows.take_changed() {
            if let Some(followed) = self.followed.get_mut(&key) {
                followed.take_rows(&self.rows);
                self.due.insert(key);
            }
        }
    }

    fn take_mail(&mut self) {
        let Mail { steps, hosts, readings, replies } = std::mem::take(&mut *self.inbox.mail.lock());
        // The readings come first, since they were made under the settings that a new plan may replace.
        for (key, reading) in readings {
            if let Some(followed) = self.followed.get_mut(&key) {
                followed.take_reading(reading, &self.rows, self.bus.clock().unix_millis());
                self.due.insert(key);
            }
        }
        for (key, ReplyFrom { publisher, reply }) in replies {
            if let Some(followed) = self.followed.get_mut(&key)
                && followed.publication.publisher() == Some(&*publisher)
            {
                followed.election.note_reply(reply, Instant::now());
                self.due.insert(key);
            }
        }
        for RequestedStep { step, tell_done } in steps {
            let awaited = self.take_step(step);
            self.preparations.push(Preparation { awaited, since: Instant::now(), tell_done });
        }
        for (host, is_wanted) in hosts {
            let source_or_host = SourceOrHost::Host(host);
            let key = source_or_host.key();
            match self.followed.get_mut(&key) {
                _ if !is_wanted => self.remove(&key),
                None => self.add(source_or_host),
                Some(followed) => {
                    followed.hand_over_again();
                    self.due.insert(key);
                }
            }
        }
    }

    /// Returns the keys of the sources that it has begun to read.
    fn take_step(&mut self, step: PlanStep) -> Vec<String> {
        let mut awaited = Vec::new();
        match step {
            PlanStep::Prepare(sources) => {
                for (key, source_or_host) in sources {
                    match self.followed.get_mut(&key) {
                        None => self.add(source_or_host),
                        Some(followed) => {
                            self.due.insert(key.clone());
                            if !followed.follow_plan(source_or_host) {
                                continue;
                            }
                            self.start_reading(&key);
                        }
                    }
                    awaited.push(key);
                }
            }
            PlanStep::KeepOnly(planned) => {
                let sources = self
                    .followed
                    .iter()
                    .filter(|(_, followed)| matches!(followed.source_or_host, SourceOrHost::Source(_)));
                let gone: Vec<String> =
                    sources.map(|(key, _)| key).filter(|key| !planned.contains(*key)).cloned().collect();
                gone.iter().for_each(|key| self.remove(key));
                self.outbox.repeat_all_members();
            }
        }
        awaited
    }

    fn add(&mut self, source_or_host: SourceOrHost) {
        self.rows.start_following();
        let key = source_or_host.key();
        self.followed.insert(key.clone(), FollowedSourceOrHost::new(source_or_host, &self.rows));
        self.start_reading(&key);
        self.due.insert(key);
    }

    fn remove(&mut self, key: &str) {
        if self.followed.remove(key).is_some() {
            self.outbox.forget(key);
            self.to_erase.extend(self.retired.add(key));
        }
    }

    /// Ends any task that reads the source or host, and starts one, whose first reading comes at once.
    fn start_reading(&mut self, key: &str) {
        let (Some(followed), Some(lookups)) = (self.followed.get_mut(key), &self.lookups) else { return };
        let task = followed.task.insert(self.bus.task_group());
        self.inbox.mail.lock().readings.remove(key);
        let reading_task = Arc::new(ReadingTask {
            key: key.into(),
            source_or_host: followed.source_or_host.clone(),
            served: followed.publication.addresses(),
            lookups: lookups.clone(),
            inbox: self.inbox.clone(),
        });
        task.keep_running("reading of a source or host", move || reading_task.clone().run());
    }

    fn reconcile(&mut self, due: &HashSet<String>) {
        let Some(host_grace) = self.lookups.as_ref().map(|lookups| lookups.host_grace) else { return };
        let mut questions = BTreeMap::<String, Vec<String>>::new();
        for key in due {
            let Some(followed) = self.followed.get_mut(key) else { continue };
            let unix_seconds = self.bus.clock().unix_seconds();
            let node = OwnNode { name: self.bus.node_name(), rows: &self.rows, host_grace, unix_seconds };
            let Some(step) = followed.reconcile(node) else { continue };
            self.waiting.insert(key.clone());
            match (step, &followed.publication.state) {
                (Step::AskPublisher, Some(state)) => {
                    questions.entry(state.publisher.clone()).or_default().push(key.clone())
                }
                (Step::ReadAgain, _) => self.start_reading(key),
                _ => {}
            }
        }
        for (publisher, keys) in questions {
            keys.chunks(MAX_ASKED).for_each(|keys| self.ask(publisher.clone(), keys.to_vec()));
        }
    }

    fn ask(&self, publisher: String, keys: Vec<String>) {
        let bus = self.bus.clone();
        let inbox = self.inbox.clone();
        self.tasks.spawn_brief("discovery", async move {
            let outcome = bus.call_within(&publisher, WhichAreRead(keys.clone()), WhichAreRead::TIMEOUT).await;
            // A publisher that cannot be reached is of no use to this node, whatever it reads.
            let read: HashSet<String> = outcome.into_iter().flatten().collect();
            let replies = keys.into_iter().map(|key| {
                let reply = if read.contains(&key) { PublisherReply::Reads } else { PublisherReply::Gone };
                (key, ReplyFrom { publisher: publisher.clone(), reply })
            });
            inbox.post(|mail| mail.replies.extend(replies));
        });
    }

    fn end_preparations(&mut self) {
        for mut preparation in std::mem::take(&mut self.preparations) {
            let waited = preparation.since.elapsed();
            preparation
                .awaited
                .retain(|key| self.followed.get(key).is_some_and(|it| self.is_worth_waiting_for(it, waited)));
            if preparation.awaited.is_empty() {
                let _unless_waiter_has_gone = preparation.tell_done.send(());
            } else if !preparation.tell_done.is_closed() {
                self.preparations.push(preparation);
            }
        }
    }

    fn is_worth_waiting_for(&self, source: &FollowedSourceOrHost, waited: Duration) -> bool {
        if self.lookups.is_none() {
            false
        } else if !source.publication.servers.is_empty() {
            !source.has_reading() && waited < NEWER_LIST_WAIT
        } else {
            // If this node's own reading has failed, another's may still come.
            source.usable_reading().is_none_or(|reading| reading.is_err() && self.bus.can_have_peers())
        }
    }

    fn sweep(&mut self) {
        self.rows.keep_own_files(|key| self.followed.contains_key(key));
        let unused = self.rows.keys().into_iter().filter(|key| !self.followed.contains_key(key));
        let long_unused = self.retired.sweep(unused.collect());
        // A publisher that has left the cluster erases nothing. A host that another node still wants is soon published again.
        if self.lookups.is_some() && self.rows.is_crowded() {
            let hosts = long_unused.iter().filter(|key| Kind::of(key) == Kind::Host);
            self.rows.erase(&Vec::from_iter(hosts.cloned()));
        }
        self.to_erase.extend(long_unused);
    }

    /// Erases the retired rows that this node has published, and gives their slots to what has none.
    fn free_slots(&mut self) {
        let mut keys = std::mem::take(&mut self.to_erase);
        if self.lookups.is_some() {
            keys.retain(|key| !self.followed.contains_key(key) && self.rows.is_published_here(key));
            self.rows.erase(&keys);
            self.rows.share_what_fits();
        }
    }
}

/// What the task that reads one source or host needs.
struct ReadingTask {
    key: String,
    source_or_host: SourceOrHost,
    served: Vec<std::net::IpAddr>,
    lookups: Lookups,
    inbox: Arc<Inbox>,
}

impl ReadingTask {
    async fn run(self: Arc<Self>) -> Result<(), Infallible> {
        let report = |reading| self.inbox.post(|mail| drop(mail.readings.insert(self.key.clone(), reading)));
        self.source_or_host.read(&self.lookups, self.served.clone(), &report).await;
        Ok(())
    }
}
