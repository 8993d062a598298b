//! One thread's share of the TCP connections (RFC 7766), with TLS (RFC 7858) or without.

use std::cell::RefCell;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use net::tls::Pair;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::task::{JoinSet, LocalSet, spawn_local};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use wire::MAX_TCP_LEN;

use crate::connections::Connection;
use crate::proxy::Balancers;
use crate::{Action, Activity, Client, Protocol, Responder, Stream, later, respond, tcp_info};

/// Replies are gathered up to this size and then written, so a client that does not read holds little more.
const WRITE_AT_BYTES: usize = 16 << 10;
const READ_BYTES: usize = 2048;
/// Of one connection. Past it, the connection is not read.
pub const MAX_DEFERRED: usize = 128;
/// How long replies in hand have to leave when the node stops.
pub const GRACE: Duration = Duration::from_secs(2);
/// How long a connection that has just been accepted has, then, to bring its first query.
const FIRST_QUERY_GRACE: Duration = Duration::from_millis(500);
/// After a failed accept, which mostly means no file descriptor is free.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// A listening socket, and what its clients speak.
pub struct Entrance<S> {
    socket: S,
    protocol: Protocol,
    tls: Option<TlsAcceptor>,
}

impl<S> Entrance<S> {
    pub fn all(sockets: Vec<(S, Protocol)>, certificate: Option<Pair>) -> Result<Vec<Self>, rustls::Error> {
        let acceptor = |protocols| certificate.clone().map(|pair| pair.acceptor(protocols)).transpose();
        let acceptors = [None, acceptor(&["dot"])?, acceptor(&["h2", "http/1.1"])?];
        Ok(sockets
            .into_iter()
            .map(|(socket, protocol)| Self {
                socket,
                protocol,
                tls: acceptors[protocol as usize - Protocol::Tcp as usize].clone(),
            })
            .collect())
    }
}

pub struct Worker<R> {
    runtime: Runtime,
    listeners: Vec<Entrance<TcpListener>>,
    server: Server<R>,
}

pub struct Server<R> {
    /// With the one buffer in which it writes every reply.
    pub responder: RefCell<(R, Vec<u8>)>,
    pub activity: Arc<Activity>,
    balancers: Balancers,
    stop: watch::Receiver<bool>,
}

impl<R: Responder> Worker<R> {
    pub fn new(
        (entrances, balancers): (&[Entrance<std::net::TcpListener>], Balancers),
        responder: R,
        activity: Arc<Activity>,
        stop: watch::Receiver<bool>,
    ) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listeners = {
            let _inside = runtime.enter();
            let own = |Entrance { socket, protocol, tls }: &Entrance<std::net::TcpListener>| {
                Ok(Entrance {
                    socket: TcpListener::from_std(socket.try_clone()?)?,
                    protocol: *protocol,
                    tls: tls.clone(),
                })
            };
            entrances.iter().map(own).collect::<io::Result<_>>()
        };
        match listeners {
            Ok(listeners) => {
                let responder = RefCell::new((responder, vec![0; MAX_TCP_LEN]));
                Ok(Self { runtime, listeners, server: Server { responder, activity, balancers, stop } })
            }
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
        for listener in self.listeners {
            tasks.spawn_local(server.clone().accept(listener));
        }
        self.runtime.block_on(async {
            tasks.run_until(server.stopped()).await;
            let _ = timeout(GRACE, tasks).await;
        });
    }
}

impl<R: Responder> Server<R> {
    pub async fn stopped(&self) {
        let _ = self.stop.clone().wait_for(|stop| *stop).await;
    }

    /// As [`Self::stopped`], for a client that has yet to be answered.
    pub async fn stopped_a_while(&self) {
        self.stopped().await;
        sleep(FIRST_QUERY_GRACE).await;
    }

    async fn accept(self: Rc<Self>, entrance: Entrance<TcpListener>) {
        loop {
            tokio::select! {
                accepted = entrance.socket.accept() => match accepted {
                    Ok((stream, peer)) => {
                        let client = Client { address: peer.ip().to_canonical(), port: peer.port(), protocol: entrance.protocol };
                        spawn_local(self.clone().connection(stream, client, entrance.tls.clone()));
                        // Lets the newcomer be read before a flood of others can push it out.
                        tokio::task::yield_now().await;
                    }
                    Err(_) => sleep(PAUSE_AFTER_ERROR).await,
                },
                () = self.stopped() => return,
            }
        }
    }

    /// What comes before the first query has the time of one query in all.
    async fn connection(self: Rc<Self>, mut stream: TcpStream, mut client: Client, tls: Option<TlsAcceptor>) {
        let deadline = Instant::now() + self.activity.connections.limits.idle;
        let is_direct = !self.balancers.has(client.address);
        if !is_direct {
            let header = self.unless_stopped(deadline, self.balancers.client_of(&mut stream, client.address));
            let Some(Ok(address)) = self.holding(client.address, |_| header).await else { return };
            client = Client { address, port: 0, ..client };
        }
        self.holding(client.address, |connection| self.greet(stream, (client, is_direct), deadline, tls, connection))
            .await;
    }

    /// Counts as a connection of `peer` meanwhile, and gives nothing if it has to make room.
    async fn holding<F: Future>(&self, peer: IpAddr, work: impl FnOnce(Arc<Connection>) -> F) -> Option<F::Output> {
        let connection = self.activity.connections.open(peer);
        let result = tokio::select! {
            result = work(connection.clone()) => Some(result),
            () = connection.evicted.notified() => None,
        };
        self.activity.connections.close(&connection);
        result
    }

    async fn greet(
        self: &Rc<Self>,
        mut stream: TcpStream,
        (client, is_direct): (Client, bool),
        deadline: Instant,
        tls: Option<TlsAcceptor>,
        connection: Arc<Connection>,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        // Behind a balancer it would be the balancer's.
        let round_trip = |stream: &TcpStream| is_direct.then(|| tcp_info::round_trip(stream)).flatten();
        let Some(tls) = tls else { return self.converse(&mut stream, client, &connection, round_trip).await };
        let mut stream = self.unless_stopped(deadline, tls.accept(stream)).await?;
        if client.protocol == Protocol::Https {
            return self.clone().serve_https(stream, client, connection).await;
        }
        self.converse(&mut stream, client, &connection, |stream| round_trip(stream.get_ref().0)).await?;
        timeout(GRACE, stream.shutdown()).await?
    }

    async fn unless_stopped<T>(&self, deadline: Instant, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        tokio::select! {
            result = timeout_at(deadline, work) => result?,
            () = self.stopped_a_while() => Err(io::ErrorKind::Interrupted.into()),
        }
    }

    /// Only an answered query earns more time, so trickling bytes holds no connection open.
    async fn converse<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: &mut S,
        client: Client,
        connection: &Connection,
        round_trip: impl Fn(&S) -> Option<Duration>,
    ) -> io::Result<()> {
        let idle = self.activity.connections.limits.idle;
        let mut input = Vec::new();
        let mut output = Vec::new();
        let mut deadline = Instant::now() + idle;
        let mut has_replied = false;
        let mut is_reading = true;
        let mut deferred = JoinSet::new();
        let mut transfer: Option<Stream> = None;
        loop {
            match transfer.as_mut().and_then(Iterator::next) {
                Some(message) => {
                    frame(&message, &mut output);
                    // A quick reader would otherwise have the thread to itself.
                    tokio::task::yield_now().await;
                }
                None => transfer = self.answer(&mut input, client, &mut output, &mut deferred),
            }
            if !output.is_empty() {
                if let Some(time) = (!std::mem::replace(&mut has_replied, true)).then(|| round_trip(stream)).flatten() {
                    self.responder.borrow_mut().0.round_trip(client.address, time);
                }
                self.activity.connections.touch(connection);
                timeout(idle, async { stream.write_all(&output).await.and(stream.flush().await) }).await??;
                output.clear();
                deadline = Instant::now() + idle;
                continue;
            }
            if transfer.is_some() {
                continue;
            } else if deferred.is_empty() && (!is_reading || Instant::now() >= deadline) {
                return Ok(());
            }
            input.reserve(READ_BYTES);
            tokio::select! {
                biased;
                Some(reply) = deferred.join_next() => frame(&reply?, &mut output),
                read = timeout_at(deadline, stream.read_buf(&mut input)), if is_reading && deferred.len() < MAX_DEFERRED => {
                    is_reading = matches!(read, Ok(Ok(1..)));
                }
                () = self.stopped(), if is_reading && has_replied => is_reading = false,
                () = self.stopped_a_while(), if is_reading => is_reading = false,
            }
        }
    }

    /// Takes whole queries from `input` and adds their replies to `output`, or to `deferred`: none waits for another.
    /// It stops at one whose reply is a stream.
    fn answer(
        &self,
        input: &mut Vec<u8>,
        client: Client,
        output: &mut Vec<u8>,
        deferred: &mut JoinSet<Vec<u8>>,
    ) -> Option<Stream> {
        let (responder, reply) = &mut *self.responder.borrow_mut();
        let mut rest = &input[..];
        let mut stream = None;
        while stream.is_none()
            && deferred.len() < MAX_DEFERRED
            && output.len() < WRITE_AT_BYTES
            && let Some((len, after)) = rest.split_first_chunk()
            && let Some((query, after)) = after.split_at_checked(u16::from_be_bytes(*len).into())
        {
            match respond(responder, query, client, reply) {
                Action::Reply(len) => frame(&reply[..len], output),
                Action::Later(reply) => {
                    if let Some(runtime) = later::runtime(responder) {
                        deferred.spawn_on(reply, runtime);
                    }
                }
                Action::Stream(messages) => stream = Some(messages),
                Action::Silence => {}
            }
            rest = after;
        }
        input.drain(..input.len() - rest.len());
        stream
    }
}

fn frame(reply: &[u8], output: &mut Vec<u8>) {
    if !reply.is_empty() {
        output.extend_from_slice(&(reply.len() as u16).to_be_bytes());
        output.extend_from_slice(reply);
    }
}
