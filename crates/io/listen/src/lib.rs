//! DNS over UDP, TCP, TLS and HTTPS, for any role that can turn a query into a reply.

mod batch;
mod bind;
mod certificate;
mod config;
mod connections;
mod https;
mod later;
mod proxy;
mod tap;
mod tcp;
pub mod tcp_info;
mod thread;
mod udp;

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

pub use bind::{BindError, Sockets, bind_tcp, reaches};
pub use certificate::{Certificate, Pair};
pub use config::{Config, threads};
use connections::Connections;
pub use https::HTTPS_PATH;
pub use later::Deferred;
pub use tap::Tap;
use tap::Tapped;
pub use thread::Thread;
use tokio::runtime::Handle;
use tokio::sync::watch;
use wire::Transport;

/// Answers queries on one thread.
pub trait Responder: Send + 'static {
    /// Writes the reply into `out` and returns its length, or nothing for silence. `out` holds the largest reply that
    /// the transport can carry.
    fn respond(&mut self, query: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Option<usize>;

    /// Asked after each silence: the reply that is to follow after all, if there is one.
    fn deferred(&mut self) -> Option<Deferred> {
        None
    }

    /// Where its deferred replies are to be finished, if not on the listeners' own thread for that.
    fn runtime(&self) -> Option<&Handle> {
        None
    }

    /// Told once for each TCP connection that has had a reply.
    fn round_trip(&mut self, _peer: IpAddr, _time: Duration) {}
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

    /// Replies that the kernel would not take, or that had no port to go to.
    pub fn unsent(&self) -> u64 {
        self.unsent.load(Relaxed)
    }

    /// How many TCP connections are open, and how many have been closed to make room.
    pub fn tcp(&self) -> (u64, u64) {
        self.connections.counts()
    }
}

/// Running listeners. Dropping them finishes the work in hand, and stops.
pub struct Listeners {
    activity: Arc<Activity>,
    udp: Vec<Arc<UdpSocket>>,
    stop: watch::Sender<bool>,
    threads: Vec<JoinHandle<()>>,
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
        self.feeds = tap.feeds(self.workers() + 1);
    }

    /// Starts a thread for each UDP socket, and the TCP threads. Each takes one of the `responders`.
    pub fn serve<R: Responder>(
        self,
        activity: Arc<Activity>,
        responders: impl IntoIterator<Item = R>,
    ) -> io::Result<Listeners> {
        let mut feeds = self.feeds.into_iter();
        let shared = feeds.next().map(|feed| Arc::new(feed.into()));
        let mut responders =
            responders.into_iter().map(|responder| Tapped::new(responder, feeds.next().zip(shared.clone())));
        let udp = self.udp.into_iter().map(Arc::new).collect();
        let mut listeners = Listeners { activity, udp, stop: watch::Sender::new(false), threads: Vec::new() };
        for (socket, responder) in listeners.udp.iter().zip(&mut responders) {
            let worker =
                udp::Worker::new(socket.clone(), responder, listeners.activity.clone(), self.balancers.clone())?;
            listeners.threads.push(Builder::new().name("dns-udp".into()).spawn(|| worker.run())?);
        }
        let entrances = tcp::Entrance::all(self.tcp, self.certificate).map_err(io::Error::other)?;
        for responder in responders.take(self.threads) {
            let (activity, stop) = (listeners.activity.clone(), listeners.stop.subscribe());
            let worker = tcp::Worker::new((&entrances, self.balancers.clone()), responder, activity, stop)?;
            listeners.threads.push(Builder::new().name("dns-tcp".into()).spawn(|| worker.run())?);
        }
        Ok(listeners)
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        self.activity.stopping.store(true, Relaxed);
        self.stop.send_replace(true);
        for socket in &self.udp {
            // Linux calls this an error on an unconnected socket, but wakes the reader all the same.
            let _ = socket2::SockRef::from(&**socket).shutdown(std::net::Shutdown::Read);
        }
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

/// Should some query ever hit a bug, it costs that query and not the thread's whole share of the traffic.
#[inline]
fn respond(
    responder: &mut impl Responder,
    query: &[u8],
    source: IpAddr,
    transport: Transport,
    out: &mut [u8],
) -> Option<usize> {
    catch_unwind(AssertUnwindSafe(|| responder.respond(query, source, transport, out))).ok().flatten()
}
