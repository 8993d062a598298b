//! DNS over UDP, TCP, TLS and HTTPS, for any role that can turn a query into a reply.

mod batch;
mod bind;
mod config;
mod connections;
mod https;
pub mod inherited;
mod later;
mod pipeline;
mod proxy;
mod tap;
mod tcp;
pub mod tcp_info;
mod udp;
mod wake;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

pub use bind::{BindError, Sockets, bind_tcp, reaches};
pub use config::{Config, EncryptedAddresses, threads};
use connections::Connections;
pub use connections::TcpCounts;
pub use https::HTTPS_PATH;
pub use later::Deferred;
use net::Supervisor;
use tap::Tapped;
pub use tap::{Copied, Tap};
use tokio::runtime::Handle;
use tokio::sync::watch;
use wire::Transport;

/// What the listener is to do about a query.
pub enum Action {
    /// Send the reply that has been written into the buffer. This is its length.
    Reply(usize),
    /// Send the reply that the future gives, once it is ready.
    Later(Deferred),
    /// Send many messages, as for a zone transfer. Only TCP and TLS can carry them; the other transports stay silent.
    Stream(Stream),
    /// Send nothing.
    Silence,
}

impl Action {
    /// The length of the reply in the buffer, for a caller that can neither wait nor take a stream.
    #[inline]
    pub fn reply_len(self) -> Option<usize> {
        match self {
            Self::Reply(len) => Some(len),
            Self::Later(_) | Self::Stream(_) | Self::Silence => None,
        }
    }
}

/// Answers queries on one thread.
pub trait Responder: Send + 'static {
    /// Decides what is to happen about `query`. A reply that is ready at once is written into `out`, which has room for
    /// the largest reply that the transport can carry.
    fn respond(&mut self, query: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Action;

    /// Called before each query, with how it came. The port is the client's, or 0 behind a balancer.
    #[inline]
    fn arrival(&mut self, _port: u16, _protocol: Protocol) {}

    /// The runtime on which [`Action::Later`] is to be awaited. Without one, the listeners start a thread for that.
    fn runtime(&self) -> Option<&Handle> {
        None
    }

    /// Called with the round-trip time of each TCP connection, at its first reply.
    fn round_trip(&mut self, _peer: IpAddr, _time: Duration) {}
}

/// A reply in many messages. Each is made only when the one before it has left.
pub type Stream = Box<dyn Iterator<Item = Vec<u8>> + Send>;

/// What carried a query. The numbers are those of dnstap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Udp = 1,
    Tcp = 2,
    Tls = 3,
    Https = 4,
}

impl Protocol {
    pub fn transport(self) -> Transport {
        if self == Self::Udp { Transport::Udp } else { Transport::Tcp }
    }
}

/// Who sent a query, and how.
#[derive(Clone, Copy)]
struct Client {
    address: IpAddr,
    /// The port is 0 behind a balancer.
    port: u16,
    protocol: Protocol,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpLimits {
    pub connections: usize,
    /// How long a client has to send a whole query, and to take its replies.
    pub idle: Duration,
}

impl Default for TcpLimits {
    fn default() -> Self {
        Self { connections: 1024, idle: Duration::from_secs(10) }
    }
}

/// What the listeners share. Its counters are off the usual path, so they can have many writers.
pub struct Activity {
    connections: Connections,
    unsent: AtomicU64,
    stopping: AtomicBool,
}

impl Activity {
    pub fn new(limits: TcpLimits) -> Arc<Self> {
        Arc::new(Self {
            connections: Connections::new(limits),
            unsent: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
        })
    }

    /// How many replies the kernel would not take, or had no port to go to.
    pub fn unsent(&self) -> u64 {
        self.unsent.load(Relaxed)
    }

    pub fn tcp(&self) -> TcpCounts {
        self.connections.counts()
    }
}

/// Running listeners. Dropping them finishes the work in hand, and stops.
pub struct Listeners {
    activity: Arc<Activity>,
    stop: watch::Sender<bool>,
    udp_threads: Vec<JoinHandle<()>>,
    tcp_threads: Vec<JoinHandle<()>>,
}

impl Sockets {
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// How many responders [`Sockets::serve`] takes.
    pub fn workers(&self) -> usize {
        self.udp.len() + self.threads
    }

    /// Has every reply copied to `tap`. Deferred replies share one more ring.
    pub fn feed(&mut self, tap: &mut Tap) {
        self.feeds.push(tap.feeds(self.workers() + 1));
    }

    /// Starts a thread for each UDP socket, and the TCP threads. Each takes one of the `responders`.
    pub fn serve<R: Responder>(
        self,
        activity: Arc<Activity>,
        responders: impl IntoIterator<Item = R>,
    ) -> io::Result<Listeners> {
        wake::prepare()?;
        let mut responders = Tapped::all(responders, self.feeds);
        let supervisor = Supervisor::of_process();
        // If a later thread cannot be started, dropping this stops the earlier ones.
        let mut listeners = Listeners {
            activity: activity.clone(),
            stop: watch::Sender::new(false),
            udp_threads: Vec::new(),
            tcp_threads: Vec::new(),
        };
        for (socket, responder) in self.udp.into_iter().zip(&mut responders) {
            let worker = udp::Worker::new(socket, responder, activity.clone(), self.balancers.clone())?;
            listeners.udp_threads.push(supervisor.thread("dns-udp", || worker.run())?);
        }
        let endpoints = tcp::Endpoint::all(self.tcp, self.certificate.as_ref())?;
        for responder in responders.take(self.threads) {
            let server =
                tcp::Server::new(responder, activity.clone(), self.balancers.clone(), listeners.stop.subscribe());
            let worker = tcp::Worker::new(&endpoints, server)?;
            listeners.tcp_threads.push(supervisor.thread("dns-tcp", || worker.run())?);
        }
        Ok(listeners)
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        self.activity.stopping.store(true, Relaxed);
        self.stop.send_replace(true);
        for thread in &self.udp_threads {
            wake::until_finished(thread);
        }
        for thread in self.udp_threads.drain(..).chain(self.tcp_threads.drain(..)) {
            // Only a panic could make this fail, and the supervisor has caught and reported that.
            let _ = thread.join();
        }
    }
}

/// Should some query ever hit a bug, it costs that query and not the thread's whole share of the traffic. The
/// panic is counted by [`net::panics`].
#[inline]
fn respond(responder: &mut impl Responder, query: &[u8], client: Client, out: &mut [u8]) -> Action {
    responder.arrival(client.port, client.protocol);
    let transport = client.protocol.transport();
    catch_unwind(AssertUnwindSafe(|| responder.respond(query, client.address, transport, out)))
        .unwrap_or(Action::Silence)
}
