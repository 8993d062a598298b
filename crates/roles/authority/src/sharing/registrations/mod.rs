//! Registered servers, kept alike at every node that steers, and on its disk.
//!
//! A console's node takes the requests. All that wait are taken as one batch, with one change of steering and one wait
//! for the disk. No request waits for the bus: the other nodes get each change by an announcement, and by the table.

mod announcements;
mod closed_pools;
mod registry;
mod row;

use std::sync::Arc;
use std::time::Duration;

use announcements::{Announcements, Listener};
use bus::transport::Stream;
use bus::{Bus, BusError, SharedState, Table};
use closed_pools::ClosedPools;
pub use closed_pools::OpenPools;
use net::Spawner;
use protocol::node::GetOutline;
use protocol::pools::{Deregister, Register, Registered, RegistrationRefusal};
use protocol::{CallError, Role};
use registry::KeyedItem;
pub use registry::Registry;
use row::{Row, Update};
use tokio::sync::{Mutex, Notify, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use crate::Steering;
use crate::control::ControlHandle;

/// The table's copy in the data folder, and its journal.
pub const FILES: [&str; 2] = [registry::FILE, "registrations.journal"];

/// The most requests that are taken as one batch. As many again may wait, and past that a request waits to be queued.
const MAX_BATCH: usize = 256;
/// The least time between two exchanges with the table's stream.
const EXCHANGE_PAUSE: Duration = Duration::from_millis(200);
/// How long the announcement of a server that another console has just registered may take to come.
const ANNOUNCEMENT_WAIT: Duration = Duration::from_millis(250);
/// How often a node looks whether a plan that closes a pool has been committed.
const COMMIT_POLL: Duration = Duration::from_millis(10);

pub struct RegistrationSharing {
    bus: Bus,
    control: ControlHandle,
    table: Table<Row>,
    /// Held through each change, so that the table and steering change in one order.
    registry: Mutex<Registry>,
    requests: mpsc::Sender<Request>,
    announcements: Announcements,
    closed_pools: parking_lot::Mutex<ClosedPools>,
    pool_closed: Notify,
    /// Whether any pool has taken registrations. Until then the node asks nothing of the bus, and needs no permission.
    is_in_use: watch::Sender<bool>,
    exchange_due: Notify,
}

type Reply<T> = oneshot::Sender<Result<Result<T, RegistrationRefusal>, CallError>>;

enum Request {
    Register(Register, Reply<Registered>),
    Deregister(Deregister, Reply<()>),
}

/// A request that steering has taken or refused, and whose caller has yet to be told.
struct Judged {
    /// What the table is to have.
    update: Option<Update>,
    /// It is given the outcome of storing the batch.
    reply: Box<dyn FnOnce(Result<(), CallError>) + Send>,
}

impl Request {
    fn judge(self, steering: &mut Steering) -> Judged {
        match self {
            Self::Register(call, caller) => {
                let accepted = steering.register(&call);
                let Register { pool, server, .. } = call;
                let registration = accepted.as_ref().ok().map(|accepted| accepted.registration.clone());
                let update = registration.is_some().then_some(Update { pool, server, registration });
                Judged::new(update, accepted.map(|accepted| accepted.reply), caller)
            }
            Self::Deregister(Deregister { pool, server }, caller) => {
                let removed = steering.deregister(&pool, &server);
                // A console that is cut off from this one may have registered the server, and the later request must win.
                let is_recorded = matches!(removed, Ok(()) | Err(RegistrationRefusal::NotRegistered));
                Judged::new(is_recorded.then_some(Update { pool, server, registration: None }), removed, caller)
            }
        }
    }
}

impl Judged {
    fn new<T: Send + 'static>(
        update: Option<Update>,
        verdict: Result<T, RegistrationRefusal>,
        caller: Reply<T>,
    ) -> Self {
        let reply = move |stored: Result<(), CallError>| {
            let result = if verdict.is_ok() { stored.map(|()| verdict) } else { Ok(verdict) };
            let _unless_caller_has_gone = caller.send(result);
        };
        Self { update, reply: Box::new(reply) }
    }
}

impl Registry {
    /// Gives steering what is on disk, before its first answer.
    pub fn restore(&mut self, steering: &mut Steering) {
        apply(self.follow_table(), steering);
    }
}

fn apply(updates: Vec<Update>, steering: &mut Steering) {
    for Update { pool, server, registration } in updates {
        steering.set_registration(&pool, &server, registration);
    }
}

/// Starting, and following the plan.
impl RegistrationSharing {
    /// `open` is of the plan that steering has started with.
    pub fn start(
        bus: &Bus,
        tasks: &Spawner,
        control: &ControlHandle,
        registry: Registry,
        open: OpenPools,
    ) -> Arc<Self> {
        let is_in_use = !open.is_empty();
        let own_entries = registry.entries().filter(|entry| !bus.can_have_peers() || entry.node == bus.node_name());
        let closed_pools = ClosedPools::new(open, own_entries, registry.highest_stamp());
        let (requests, waiting) = mpsc::channel(MAX_BATCH);
        let sharing = Arc::new(Self {
            bus: bus.clone(),
            control: control.clone(),
            table: registry.table(),
            registry: Mutex::new(registry),
            requests,
            announcements: Announcements::default(),
            closed_pools: closed_pools.into(),
            pool_closed: Notify::new(),
            is_in_use: watch::Sender::new(is_in_use),
            exchange_due: Notify::new(),
        });
        if sharing.takes_requests() {
            bus.serve(tasks, &sharing, Self::register);
            bus.serve(tasks, &sharing, Self::deregister);
            tasks.spawn("requests to register", sharing.clone().take_requests(waiting));
            let eraser = sharing.clone();
            tasks.keep_running("registrations of closed pools", move || eraser.clone().erase_closed());
        }
        // The streams of a lone node end with its process, so to put the rows there would only hold them twice.
        if bus.can_have_peers() {
            let sender = sharing.clone();
            tasks.spawn("announcements of registrations", async move {
                sender.announcements.keep_sending(&sender.bus).await;
            });
            let listener = sharing.clone();
            tasks.keep_running("registrations at other nodes", move || listener.clone().listen());
            bus.follow(tasks, &sharing);
        }
        sharing
    }

    /// `open` is of a plan that has begun to be served.
    pub async fn follow_plan(&self, open: OpenPools) {
        if !open.is_empty() && !self.is_in_use.send_replace(true) {
            self.exchange_due.notify_one();
        }
        if self.takes_requests() {
            let last_stamp = self.registry.lock().await.highest_stamp();
            self.closed_pools.lock().follow(open, last_stamp);
            self.pool_closed.notify_one();
        }
    }

    fn takes_requests(&self) -> bool {
        self.bus.has_role(Role::Console) || !self.bus.can_have_peers()
    }

    async fn erase_closed(self: Arc<Self>) -> Result<(), CallError> {
        loop {
            if !self.closed_pools.lock().has_pending() {
                self.pool_closed.notified().await;
                continue;
            }
            let committed_revision = self.bus.call(GetOutline).await?.revision.number;
            let closed_pools = self.closed_pools.lock().take_committed(committed_revision);
            if closed_pools.is_empty() {
                sleep(COMMIT_POLL).await;
                continue;
            }
            let mut registry = self.registry.lock().await;
            let ended = registry.entries().filter(|entry| closed_pools.iter().any(|closed| closed.ends(entry)));
            let removals: Vec<Update> = ended.map(|entry| entry.update(None)).collect();
            self.write(&mut registry, removals.iter());
            self.put_in_force(removals).await?;
            drop(registry);
            self.table.save().await?;
        }
    }
}

/// Taking requests.
impl RegistrationSharing {
    async fn register(self: Arc<Self>, call: Register) -> Result<Result<Registered, RegistrationRefusal>, CallError> {
        self.submit(|caller| Request::Register(call, caller)).await
    }

    async fn deregister(self: Arc<Self>, call: Deregister) -> Result<Result<(), RegistrationRefusal>, CallError> {
        if self.bus.can_have_peers() && !self.is_registered(&call).await {
            sleep(ANNOUNCEMENT_WAIT).await;
        }
        self.submit(|caller| Request::Deregister(call, caller)).await
    }

    async fn is_registered(&self, Deregister { pool, server }: &Deregister) -> bool {
        self.registry.lock().await.find(pool, server).is_some_and(|entry| entry.registration.is_some())
    }

    async fn submit<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> Request,
    ) -> Result<Result<T, RegistrationRefusal>, CallError> {
        let (caller, reply) = oneshot::channel();
        self.requests.send(request(caller)).await.map_err(|_| CallError::Stopping)?;
        reply.await.map_err(|_| CallError::Stopping)?
    }

    async fn take_requests(self: Arc<Self>, mut waiting: mpsc::Receiver<Request>) {
        loop {
            let mut batch = Vec::new();
            waiting.recv_many(&mut batch, MAX_BATCH).await;
            let mut registry = self.registry.lock().await;
            let judging = self.control.run(move |control| {
                let steering = control.steering();
                let judged: Vec<Judged> = batch.into_iter().map(|request| request.judge(steering)).collect();
                steering.serve_changed_members();
                judged
            });
            // The callers learn that the role is stopping when their requests are dropped.
            let Ok(judged) = judging.await else { return };
            self.write(&mut registry, judged.iter().flat_map(|judged| &judged.update));
            drop(registry);
            let stored = self.table.save().await;
            let stored = stored.map_err(|why| CallError::NotDurable(format!("a restart would undo the change: {why}")));
            for Judged { reply, .. } in judged {
                reply(stored.clone());
            }
        }
    }

    /// Puts changes in the table's copy, and on their way to the other nodes.
    fn write<'a>(&self, registry: &mut Registry, updates: impl Iterator<Item = &'a Update>) {
        let now = self.bus.clock().unix_millis();
        let write = |update: &Update| registry.write(&update.pool, &update.server, update.registration.clone(), now);
        let rows: Vec<KeyedItem> = updates.map(write).collect();
        if self.bus.can_have_peers() && !rows.is_empty() {
            self.announcements.add(rows);
            self.is_in_use.send_if_modified(|is_in_use| !std::mem::replace(is_in_use, true));
            self.exchange_due.notify_one();
        }
    }
}

/// Taking what other nodes have changed.
impl RegistrationSharing {
    async fn listen(self: Arc<Self>) -> Result<(), CallError> {
        self.is_in_use.subscribe().wait_for(|is_in_use| *is_in_use).await.map_err(|_| CallError::Stopping)?;
        let mut listener = Listener::start(&self.bus).await?;
        loop {
            let rows = listener.next().await?;
            let mut registry = self.registry.lock().await;
            self.put_in_force(registry.take(&rows)).await?;
            self.announcements.note_heard(rows);
            self.offer_overdue();
        }
    }

    fn offer_overdue(&self) {
        for KeyedItem { key, item } in self.announcements.take_overdue() {
            self.table.offer_item(&key, item);
        }
    }

    /// The caller holds the registry.
    async fn put_in_force(&self, updates: Vec<Update>) -> Result<(), CallError> {
        if updates.is_empty() {
            return Ok(());
        }
        self.control.run(move |control| apply(updates, control.steering())).await
    }

    async fn exchange(&self) -> Result<(), BusError> {
        // A node that has only a probe is not permitted to write.
        let may_write = self.bus.has_role(Role::Console) || self.bus.has_role(Role::Authority);
        self.table.exchange_writing(|_, _| may_write).await
    }
}

impl SharedState for RegistrationSharing {
    const JOB: &str = "registrations";

    fn stream(&self) -> &dyn Stream {
        self.table.stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        if !*self.is_in_use.borrow() {
            return Ok(());
        }
        self.offer_overdue();
        let exchanged = self.exchange().await;
        let mut registry = self.registry.lock().await;
        self.put_in_force(registry.follow_table()).await?;
        Ok(exchanged?)
    }

    /// Other nodes' changes are announced, so only this node's own make an exchange due early.
    async fn wait_for_news(&self, longest: Duration) {
        sleep(EXCHANGE_PAUSE).await;
        let _woken_or_not = timeout(longest.saturating_sub(EXCHANGE_PAUSE), self.exchange_due.notified()).await;
    }
}
