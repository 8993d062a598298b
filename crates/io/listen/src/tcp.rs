//! One thread's share of the TCP connections: accepting them, their PROXY headers and their TLS handshakes.
//!
//! The queries are then taken by [`crate::pipeline`], or by [`crate::https`].

use std::cell::RefCell;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use net::Supervisor;
use net::accept::next_connection;
use net::tls::{Acceptor, Pair};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use wire::MAX_TCP_LEN;

use crate::bind::TcpSocket;
use crate::connections::Connection;
use crate::pipeline::Pipeline;
use crate::proxy::Balancers;
use crate::{Activity, Client, Protocol, Responder, https, tcp_info};

/// How many deferred replies one connection may wait for. Past this, no more of its queries are read.
pub const MAX_DEFERRED: usize = 128;
/// How long the replies in hand have to leave when a connection closes, or the node stops.
pub const GRACE: Duration = Duration::from_secs(2);
/// When the node stops, a connection that has had no reply yet has this long to bring its first query.
const FIRST_QUERY_GRACE: Duration = Duration::from_millis(500);

/// A listening socket, and what its clients speak.
pub struct Endpoint<L> {
    listener: L,
    protocol: Protocol,
    tls: Option<Acceptor>,
}

impl Endpoint<std::net::TcpListener> {
    /// The sockets of one protocol share an acceptor, and so its TLS sessions.
    pub fn all(sockets: Vec<TcpSocket>, certificate: Option<&Pair>) -> io::Result<Vec<Self>> {
        let acceptor = |alpn| certificate.map(|pair| pair.clone().acceptor(alpn)).transpose().map_err(io::Error::other);
        let for_tls = acceptor(&["dot"])?;
        let for_https = acceptor(&["h2", "http/1.1"])?;
        let endpoint = |TcpSocket { listener, protocol }| {
            let tls = match protocol {
                Protocol::Udp | Protocol::Tcp => None,
                Protocol::Tls => for_tls.clone(),
                Protocol::Https => for_https.clone(),
            };
            Self { listener, protocol, tls }
        };
        Ok(sockets.into_iter().map(endpoint).collect())
    }

    /// A copy whose socket wakes `runtime`.
    fn register(&self, runtime: &Runtime) -> io::Result<Endpoint<TcpListener>> {
        let _inside = runtime.enter();
        let listener = TcpListener::from_std(self.listener.try_clone()?)?;
        Ok(Endpoint { listener, protocol: self.protocol, tls: self.tls.clone() })
    }
}

/// All that one thread needs, made beforehand so that a failure reaches whoever starts the listeners.
pub struct Worker<R> {
    runtime: Runtime,
    endpoints: Vec<Endpoint<TcpListener>>,
    server: Server<R>,
}

impl<R: Responder> Worker<R> {
    pub fn new(endpoints: &[Endpoint<std::net::TcpListener>], server: Server<R>) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        match endpoints.iter().map(|endpoint| endpoint.register(&runtime)).collect() {
            Ok(endpoints) => Ok(Self { runtime, endpoints, server }),
            Err(error) => {
                // A plain drop is not allowed where the caller has a runtime of its own.
                runtime.shutdown_background();
                Err(error)
            }
        }
    }

    pub fn run(self) {
        let tasks = LocalSet::new();
        let server = Rc::new(self.server);
        for endpoint in self.endpoints {
            tasks.spawn_local(Supervisor::of_process().clone().watch("dns-tcp", server.clone().accept(endpoint)));
        }
        self.runtime.block_on(async {
            tasks.run_until(server.stopped()).await;
            // Connections that are still open after the grace are cut.
            let _ = timeout(GRACE, tasks).await;
        });
    }
}

/// What the connections of one thread share.
pub struct Server<R> {
    /// This is never borrowed across an `await`.
    pub answerer: RefCell<Answerer<R>>,
    pub activity: Arc<Activity>,
    balancers: Balancers,
    stop: watch::Receiver<bool>,
}

/// A responder, with the one buffer in which it writes every reply.
pub struct Answerer<R> {
    pub responder: R,
    pub buffer: Vec<u8>,
}

impl<R: Responder> Server<R> {
    pub fn new(responder: R, activity: Arc<Activity>, balancers: Balancers, stop: watch::Receiver<bool>) -> Self {
        Self { answerer: RefCell::new(Answerer { responder, buffer: vec![0; MAX_TCP_LEN] }), activity, balancers, stop }
    }

    /// How long a client has to send a whole query, and to take its replies.
    pub fn idle_timeout(&self) -> Duration {
        self.activity.connections.limits.idle
    }

    /// Returns once the listeners have been told to stop.
    pub async fn stopped(&self) {
        // An error means that the listeners are gone, which is a stop too.
        let _ = self.stop.clone().wait_for(|stop| *stop).await;
    }

    /// Returns a little later than [`Self::stopped`], for a client that has yet to be answered.
    pub async fn stopped_with_grace(&self) {
        self.stopped().await;
        sleep(FIRST_QUERY_GRACE).await;
    }

    async fn accept(self: Rc<Self>, endpoint: Endpoint<TcpListener>) {
        loop {
            let (stream, peer) = tokio::select! {
                accepted = next_connection(|context| endpoint.listener.poll_accept(context)) => accepted,
                () = self.stopped() => return,
            };
            let peer = Client { address: peer.ip().to_canonical(), port: peer.port(), protocol: endpoint.protocol };
            // A connection fails only by its client's doing, or to make room, so the error is not looked at.
            spawn_local(self.clone().serve_peer(stream, peer, endpoint.tls.clone()));
            // Lets the newcomer be read before a flood of others can push it out.
            tokio::task::yield_now().await;
        }
    }

    /// A balancer's connection counts as its own until its PROXY header has come, and then as the client's.
    async fn serve_peer(self: Rc<Self>, mut stream: TcpStream, peer: Client, tls: Option<Acceptor>) -> io::Result<()> {
        let deadline = Instant::now() + self.idle_timeout();
        let is_direct = !self.balancers.contains(peer.address);
        let mut client = peer;
        if !is_direct {
            let header = self.unless_stopped(deadline, self.balancers.client_of(&mut stream, peer.address));
            client.address = self.unless_evicted(peer.address, |_| header).await?;
            client.port = 0;
        }
        let accepted = Accepted { stream, client, is_direct, tls, deadline };
        self.unless_evicted(client.address, |connection| self.serve_client(accepted, connection)).await
    }

    async fn serve_client(self: &Rc<Self>, accepted: Accepted, connection: Arc<Connection>) -> io::Result<()> {
        let Accepted { mut stream, client, is_direct, tls, deadline } = accepted;
        stream.set_nodelay(true)?;
        // Behind a balancer, the time would be that to the balancer.
        let round_trip = |stream: &TcpStream| if is_direct { tcp_info::round_trip(stream) } else { None };
        let Some(tls) = tls else {
            return Pipeline::new(self, client, &connection).serve(&mut stream, round_trip).await;
        };
        let mut stream = self.unless_stopped(deadline, tls.accept(stream)).await?;
        if client.protocol == Protocol::Https {
            return https::serve(self.clone(), stream, client, connection).await;
        }
        Pipeline::new(self, client, &connection).serve(&mut stream, |stream| round_trip(stream.get_ref().0)).await?;
        timeout(GRACE, stream.shutdown()).await?
    }

    /// Runs `work`, counted as an open connection of `source`. It is cut short if it has to make room for another.
    async fn unless_evicted<T, F>(&self, source: IpAddr, work: impl FnOnce(Arc<Connection>) -> F) -> io::Result<T>
    where
        F: Future<Output = io::Result<T>>,
    {
        let connection = self.activity.connections.open(source);
        let result = tokio::select! {
            result = work(connection.clone()) => result,
            () = connection.evicted.notified() => Err(io::ErrorKind::ConnectionAborted.into()),
        };
        self.activity.connections.close(&connection);
        result
    }

    async fn unless_stopped<T>(&self, deadline: Instant, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        tokio::select! {
            result = timeout_at(deadline, work) => result?,
            () = self.stopped_with_grace() => Err(io::ErrorKind::Interrupted.into()),
        }
    }
}

/// A connection whose client is known.
struct Accepted {
    stream: TcpStream,
    client: Client,
    /// Whether there is no balancer between the client and this node.
    is_direct: bool,
    tls: Option<Acceptor>,
    /// The PROXY header and the TLS handshake together have the time of one query, which ends then.
    deadline: Instant,
}
