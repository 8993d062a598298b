//! A bus within one process.
//!
//! A lone node has one to itself, and the demo's nodes share one. A test can also delay its messages, cut nodes off from
//! it, and make it lose its store.

mod store;
mod stream;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use net::Clock;
use parking_lot::Mutex;
use protocol::streams::StreamSpec;
use store::Store;
use stream::MemoryStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use crate::BusError;
use crate::transport::{ConnectionState, Delivery, Stream, Transport};

/// How many messages may wait for one listener. Past this, the next are dropped, as NATS drops a slow listener's.
const MAX_WAITING: usize = 65_536;

/// What stands in for the NATS servers. Clones are the same network.
#[derive(Clone)]
pub struct Network(Arc<Mutex<State>>);

struct State {
    clock: Clock,
    store: Store,
    listeners: Vec<Listener>,
    links: BTreeMap<String, Link>,
    /// Numbers the connections, and the subjects on which replies come.
    last_id: u64,
    is_for_one_node: bool,
    max_delay: Duration,
    random: fastrand::Rng,
    /// Takes in every message and entry with its time, so that two runs of a simulation can be compared.
    trace: Option<blake3::Hasher>,
}

struct Listener {
    connection: u64,
    node: String,
    subject: String,
    group: Option<String>,
    deliveries: mpsc::Sender<Delivery>,
}

/// The state of the way between the network and the node of one name.
#[derive(Clone, Copy)]
struct Link {
    is_connected: bool,
    generation: u64,
    last_trouble: Option<Instant>,
}

impl Network {
    /// The transport of a node that is alone.
    pub fn lone_node(name: &str) -> Arc<dyn Transport> {
        let network = Self::within_process();
        network.0.lock().is_for_one_node = true;
        network.connect(name)
    }

    /// A network that starts and ends with its nodes. A reader that has no position yet has missed nothing in it.
    pub fn within_process() -> Self {
        Self::new(Clock::SYSTEM, Store::for_process())
    }

    /// A network that outlasts its nodes, as NATS does. Each message takes up to `max_delay`, drawn from `seed`.
    pub fn simulated(clock: Clock, max_delay: Duration, seed: u64) -> Self {
        let network = Self::new(clock, Store::lasting());
        let mut state = network.0.lock();
        state.max_delay = max_delay;
        state.random = fastrand::Rng::with_seed(seed);
        state.trace = Some(blake3::Hasher::new());
        drop(state);
        network
    }

    fn new(clock: Clock, store: Store) -> Self {
        Self(Arc::new(Mutex::new(State {
            clock,
            store,
            listeners: Vec::new(),
            links: BTreeMap::new(),
            last_id: 0,
            is_for_one_node: false,
            max_delay: Duration::ZERO,
            random: fastrand::Rng::with_seed(0),
            trace: None,
        })))
    }

    pub fn connect(&self, node: &str) -> Arc<dyn Transport> {
        let mut state = self.0.lock();
        let is_simulated = state.trace.is_some();
        let link = state.link(node);
        // As on NATS, a node that has just connected cannot know what it has missed.
        link.last_trouble = is_simulated.then(Instant::now);
        Arc::new(Connection { network: self.clone(), node: node.into(), id: state.new_id() })
    }

    pub fn cut_off(&self, node: &str) {
        self.0.lock().link(node).is_connected = false;
    }

    pub fn reconnect(&self, node: &str) {
        let mut state = self.0.lock();
        let link = state.link(node);
        if !link.is_connected {
            *link = Link { is_connected: true, generation: link.generation + 1, last_trouble: Some(Instant::now()) };
            state.store.wake_all_readers();
        }
    }

    /// Empties every stream, as when the NATS servers come back without their disks.
    pub fn lose_store(&self) {
        let mut state = self.0.lock();
        state.store.lose_all();
        for link in state.links.values_mut() {
            link.generation += 1;
            link.last_trouble = Some(Instant::now());
        }
    }

    /// A digest of all that a simulated network has carried, and when.
    pub fn trace(&self) -> Option<blake3::Hash> {
        self.0.lock().trace.as_ref().map(blake3::Hasher::finalize)
    }
}

impl State {
    fn link(&mut self, node: &str) -> &mut Link {
        self.links.entry(node.into()).or_insert(Link { is_connected: true, generation: 1, last_trouble: None })
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn add_to_trace(&mut self, node: &str, subject: &str) {
        let now = self.clock.unix_micros();
        if let Some(trace) = &mut self.trace {
            trace.update(&now.to_le_bytes()).update(node.as_bytes()).update(subject.as_bytes());
        }
    }

    /// Returns how many listeners the message is for.
    fn deliver(&mut self, sender: &Connection, subject: &str, message: &[u8], reply_to: Option<&str>) -> usize {
        self.add_to_trace(&sender.node, subject);
        self.listeners.retain(|listener| !listener.deliveries.is_closed());
        let mut served_groups = BTreeSet::new();
        let mut recipients = 0;
        for listener in &self.listeners {
            if listener.connection == sender.id || !matches(&listener.subject, subject) {
                continue;
            }
            // NATS takes a while to notice that a node is gone, and meanwhile its messages vanish.
            recipients += 1;
            let is_connected = self.links.get(&listener.node).is_some_and(|link| link.is_connected);
            if is_connected && listener.group.as_ref().is_none_or(|group| served_groups.insert(group)) {
                let delivery = Delivery { message: message.into(), reply_to: reply_to.map(String::from) };
                // A listener that is this far behind loses the message, and a caller then times out.
                let _ = listener.deliveries.try_send(delivery);
            }
        }
        recipients
    }
}

fn matches(pattern: &str, subject: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(start) => subject.strip_prefix(start).is_some_and(|last_word| !last_word.contains('.')),
        None => pattern == subject,
    }
}

#[derive(Clone)]
struct Connection {
    network: Network,
    node: String,
    id: u64,
}

impl Connection {
    /// One trip between the node and the network, in either direction.
    async fn travel(&self) -> Result<(), BusError> {
        self.check_connected()?;
        let delay = {
            let mut state = self.network.0.lock();
            let max_millis = state.max_delay.as_millis() as u64;
            Duration::from_millis(state.random.u64(..=max_millis))
        };
        if !delay.is_zero() {
            sleep(delay).await;
        }
        self.check_connected()
    }

    fn check_connected(&self) -> Result<(), BusError> {
        if self.state().is_connected { Ok(()) } else { Err(BusError::Disconnected("the bus cannot be reached".into())) }
    }

    fn listen(&self, subject: &str, group: Option<&str>) -> mpsc::Receiver<Delivery> {
        let (deliveries, receiver) = mpsc::channel(MAX_WAITING);
        self.network.0.lock().listeners.push(Listener {
            connection: self.id,
            node: self.node.clone(),
            subject: subject.into(),
            group: group.map(String::from),
            deliveries,
        });
        receiver
    }
}

#[async_trait]
impl Transport for Connection {
    fn state(&self) -> ConnectionState {
        let Link { is_connected, generation, last_trouble } = *self.network.0.lock().link(&self.node);
        let calm_for =
            if is_connected { last_trouble.map_or(Duration::MAX, |time| time.elapsed()) } else { Duration::ZERO };
        ConnectionState { is_connected, generation, calm_for }
    }

    fn can_have_peers(&self) -> bool {
        !self.network.0.lock().is_for_one_node
    }

    fn check_subscriptions(&self) -> Result<(), BusError> {
        Ok(())
    }

    async fn send(&self, subject: &str, message: &[u8]) -> Result<(), BusError> {
        self.travel().await?;
        self.network.0.lock().deliver(self, subject, message, None);
        Ok(())
    }

    async fn request(&self, subject: &str, message: &[u8], timeout: Duration) -> Result<Vec<u8>, BusError> {
        let inbox = format!("waypost.inbox.{}.{}", self.id, self.network.0.lock().new_id());
        let mut replies = self.listen(&inbox, None);
        self.travel().await?;
        if self.network.0.lock().deliver(self, subject, message, Some(&inbox)) == 0 {
            return Err(BusError::NoResponder);
        }
        let reply = tokio::time::timeout(timeout, replies.recv()).await.ok().flatten();
        reply.map(|delivery| delivery.message).ok_or(BusError::TimedOut)
    }

    async fn subscribe(&self, subject: &str, group: Option<&str>) -> Result<BoxStream<'static, Delivery>, BusError> {
        let mut deliveries = self.listen(subject, group);
        Ok(Box::pin(futures_util::stream::poll_fn(move |context| deliveries.poll_recv(context))))
    }

    fn stream(&self, spec: StreamSpec) -> Box<dyn Stream> {
        Box::new(MemoryStream::new(self.clone(), spec))
    }
}
