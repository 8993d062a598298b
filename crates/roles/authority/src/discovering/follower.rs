//! The one task that owns the subjects. It works only on those of which there is news, or that wait for something.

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
use super::findings::Findings;
use super::rows::Rows;
use super::subject::{Lookups, Subject};
use super::succession::Step;
use super::tracked::{Tracked, Writer};
use crate::steering::members::HostDuty;

/// How often the subjects that wait for something are looked at.
const TICK: Duration = Duration::from_millis(200);
/// How long a start or a new plan waits for the first list of a source whose last members are known.
const NEWER_LIST_WAIT: Duration = Duration::from_millis(400);
/// The rows of a subject that no plan has any more are erased after one to two times this. A plan that is rolled back
/// before then finds its last members.
const SWEEP_EVERY: Duration = Duration::from_secs(3600);
/// How many subjects one question to a reader names.
const MAX_ASKED: usize = 500;

pub enum PlanStep {
    /// The sources are by their keys.
    Prepare(HashMap<String, Subject>),
    KeepOnly(HashSet<String>),
}

/// What other tasks have for the follower. Only the latest of each subject is kept, so it has no more than there are subjects.
#[derive(Default)]
pub struct Inbox {
    mail: Mutex<Mail>,
    has_mail: Arc<Notify>,
}

#[derive(Default)]
struct Mail {
    steps: Vec<(PlanStep, oneshot::Sender<()>)>,
    /// Whether each host is wanted.
    hosts: HashMap<Name, bool>,
    readings: HashMap<String, Result<Listing, SourceError>>,
    /// For each subject, the reader that has been found not to read it.
    gone_readers: HashMap<String, String>,
}

impl Inbox {
    pub fn waker(&self) -> Arc<Notify> {
        self.has_mail.clone()
    }

    pub fn add_step(&self, step: PlanStep, tell_done: oneshot::Sender<()>) {
        self.post(|mail| mail.steps.push((step, tell_done)));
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
    findings: Arc<Findings>,
    lookups: Option<Lookups>,
    /// By their keys, as the sets below name them.
    subjects: HashMap<String, Tracked>,
    /// The subjects of which there is news.
    due: HashSet<String>,
    /// The subjects that are looked at again at the next tick.
    waiting: HashSet<String>,
    next_tick: Instant,
    /// The table's count of changes when it was last looked at.
    seen_changes: u64,
    preparations: Vec<Preparation>,
    /// The rows of this node that belonged to no subject at the last sweep.
    unused_rows: HashSet<String>,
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
            findings: discovery.findings.clone(),
            lookups,
            subjects: HashMap::new(),
            due: HashSet::new(),
            waiting: HashSet::new(),
            next_tick: Instant::now(),
            seen_changes: discovery.rows.changes(),
            preparations: Vec::new(),
            unused_rows: HashSet::new(),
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
        let changes_before = self.seen_changes;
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
        let due = std::mem::take(&mut self.due);
        self.reconcile(&due);
        if self.rows.changes() != changes_before && !self.subjects.is_empty() {
            self.rows.save_soon().await;
        }
        for key in due {
            let Some(tracked) = self.subjects.get_mut(&key) else { continue };
            tracked.publish(&self.findings, self.bus.clock().unix_seconds());
            if tracked.awaits_lapse() {
                self.waiting.insert(key);
            }
        }
        self.end_preparations();
    }

    fn take_rows(&mut self) {
        let since = std::mem::replace(&mut self.seen_changes, self.rows.changes());
        for key in self.rows.changed_since(since) {
            if let Some(tracked) = self.subjects.get_mut(&key) {
                tracked.take_rows(&self.rows);
                self.due.insert(key);
            }
        }
    }

    fn take_mail(&mut self) {
        let Mail { steps, hosts, readings, gone_readers } = std::mem::take(&mut *self.inbox.mail.lock());
        // The readings come first, since they were made under the settings that a new plan may replace.
        for (key, reading) in readings {
            if let Some(tracked) = self.subjects.get_mut(&key) {
                tracked.take_reading(reading);
                self.due.insert(key);
            }
        }
        for (key, reader) in gone_readers {
            if let Some(tracked) = self.subjects.get_mut(&key)
                && tracked.shared.state.as_ref().is_some_and(|state| state.reader == reader)
            {
                tracked.succession.note_reader_gone();
                self.due.insert(key);
            }
        }
        for (step, tell_done) in steps {
            let awaited = self.take_step(step);
            self.preparations.push(Preparation { awaited, since: Instant::now(), tell_done });
        }
        for (host, is_wanted) in hosts {
            let subject = Subject::Host(host);
            let key = subject.key();
            match self.subjects.get_mut(&key) {
                _ if !is_wanted => self.remove(&key),
                None => self.add(subject),
                Some(tracked) => {
                    tracked.publish_again();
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
                for (key, subject) in sources {
                    match self.subjects.get_mut(&key) {
                        None => self.add(subject),
                        Some(tracked) => {
                            self.due.insert(key.clone());
                            if !tracked.follow_plan(subject) {
                                continue;
                            }
                            self.start_reading(&key);
                        }
                    }
                    awaited.push(key);
                }
            }
            PlanStep::KeepOnly(planned) => {
                let sources = self.subjects.iter().filter(|(_, tracked)| matches!(tracked.subject, Subject::Source(_)));
                let gone: Vec<String> =
                    sources.map(|(key, _)| key).filter(|key| !planned.contains(*key)).cloned().collect();
                gone.iter().for_each(|key| self.remove(key));
                self.findings.repeat_all_members();
            }
        }
        awaited
    }

    fn add(&mut self, subject: Subject) {
        self.rows.start_following();
        let key = subject.key();
        self.subjects.insert(key.clone(), Tracked::new(subject, &self.rows));
        self.start_reading(&key);
        self.due.insert(key);
    }

    fn remove(&mut self, key: &str) {
        if self.subjects.remove(key).is_some() {
            self.findings.forget(key);
        }
    }

    /// Ends any task that reads the subject, and starts one, whose first reading comes at once.
    fn start_reading(&mut self, key: &str) {
        let (Some(tracked), Some(lookups)) = (self.subjects.get_mut(key), &self.lookups) else { return };
        let task = tracked.task.insert(self.bus.task_group());
        self.inbox.mail.lock().readings.remove(key);
        let reader = Arc::new(SubjectReader {
            key: key.into(),
            subject: tracked.subject.clone(),
            served: tracked.shared.addresses(),
            lookups: lookups.clone(),
            inbox: self.inbox.clone(),
        });
        task.keep_running("reading of a source or host", move || reader.clone().run());
    }

    fn reconcile(&mut self, due: &HashSet<String>) {
        let Some(host_grace) = self.lookups.as_ref().map(|lookups| lookups.host_grace) else { return };
        let mut questions = BTreeMap::<String, Vec<String>>::new();
        for key in due {
            let Some(tracked) = self.subjects.get_mut(key) else { continue };
            let unix_seconds = self.bus.clock().unix_seconds();
            let writer = Writer { node: self.bus.node_name(), rows: &self.rows, host_grace, unix_seconds };
            let Some(step) = tracked.reconcile(writer) else { continue };
            self.waiting.insert(key.clone());
            match (step, &tracked.shared.state) {
                (Step::AskReader, Some(state)) => questions.entry(state.reader.clone()).or_default().push(key.clone()),
                (Step::ReadAgain, _) => self.start_reading(key),
                _ => {}
            }
        }
        for (reader, keys) in questions {
            keys.chunks(MAX_ASKED).for_each(|keys| self.ask(reader.clone(), keys.to_vec()));
        }
    }

    fn ask(&self, reader: String, keys: Vec<String>) {
        let bus = self.bus.clone();
        let inbox = self.inbox.clone();
        self.tasks.spawn_brief("discovery", async move {
            let reply = bus.call_within(&reader, WhichAreRead(keys.clone()), WhichAreRead::TIMEOUT).await;
            // A reader that cannot be reached is of no use to this node, whatever it reads.
            let read: HashSet<String> = reply.into_iter().flatten().collect();
            let unread = keys.into_iter().filter(|key| !read.contains(key));
            inbox.post(|mail| mail.gone_readers.extend(unread.map(|key| (key, reader.clone()))));
        });
    }

    fn end_preparations(&mut self) {
        for mut preparation in std::mem::take(&mut self.preparations) {
            let waited = preparation.since.elapsed();
            preparation
                .awaited
                .retain(|key| self.subjects.get(key).is_some_and(|it| self.is_worth_waiting_for(it, waited)));
            if preparation.awaited.is_empty() {
                let _unless_waiter_has_gone = preparation.tell_done.send(());
            } else if !preparation.tell_done.is_closed() {
                self.preparations.push(preparation);
            }
        }
    }

    fn is_worth_waiting_for(&self, source: &Tracked, waited: Duration) -> bool {
        if self.lookups.is_none() {
            false
        } else if !source.shared.servers.is_empty() {
            !source.has_reading() && waited < NEWER_LIST_WAIT
        } else {
            // If this node's own reading has failed, another's may still come.
            source.believed().is_none_or(|believed| believed.is_err() && self.bus.can_have_peers())
        }
    }

    fn sweep(&mut self) {
        let unused = self.rows.read_by_this_node().into_iter().filter(|key| !self.subjects.contains_key(key));
        let (long_unused, newly_unused): (HashSet<_>, HashSet<_>) =
            unused.partition(|key| self.unused_rows.contains(key));
        self.unused_rows = newly_unused;
        if self.lookups.is_some() {
            long_unused.iter().for_each(|key| self.rows.erase(key));
        }
    }
}

/// What the task that reads one subject needs.
struct SubjectReader {
    key: String,
    subject: Subject,
    served: Vec<std::net::IpAddr>,
    lookups: Lookups,
    inbox: Arc<Inbox>,
}

impl SubjectReader {
    async fn run(self: Arc<Self>) -> Result<(), Infallible> {
        let report = |reading| self.inbox.post(|mail| drop(mail.readings.insert(self.key.clone(), reading)));
        self.subject.read(&self.lookups.resolvers, self.served.clone(), &report).await;
        Ok(())
    }
}
