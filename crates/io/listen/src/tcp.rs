//! One thread's share of the TCP connections (RFC 7766).

use std::cell::RefCell;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use wire::{MAX_TCP_LEN, Transport};

use crate::connections::Connection;
use crate::{Activity, Deferred, Responder, respond, round_trip};

/// Replies are gathered up to this size and then written, so a client that does not read holds little more.
const WRITE_AT_BYTES: usize = 16 << 10;
const READ_BYTES: usize = 2048;
/// How long replies in hand have to leave when the node stops.
const GRACE: Duration = Duration::from_secs(2);
/// After a failed accept, which mostly means no file descriptor is free.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

pub struct Worker<R> {
    runtime: Runtime,
    listeners: Vec<TcpListener>,
    server: Server<R>,
}

struct Server<R> {
    /// With the one buffer in which it writes every reply.
    responder: RefCell<(R, Vec<u8>)>,
    activity: Arc<Activity>,
    stop: watch::Receiver<bool>,
}

impl<R: Responder> Worker<R> {
    pub fn new(
        sockets: &[std::net::TcpListener],
        responder: R,
        activity: Arc<Activity>,
        stop: watch::Receiver<bool>,
    ) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listeners = {
            let _inside = runtime.enter();
            sockets.iter().map(|socket| TcpListener::from_std(socket.try_clone()?)).collect::<io::Result<_>>()
        };
        match listeners {
            Ok(listeners) => {
                let responder = RefCell::new((responder, vec![0; MAX_TCP_LEN]));
                Ok(Self { runtime, listeners, server: Server { responder, activity, stop } })
            }
            Err(error) => {
                // A plain drop is not allowed where the caller has a runtime of its own.
                runtime.shutdown_background();
                Err(error)
            }
        }
    }

    pub fn run(self) {
        let (tasks, server) = (LocalSet::new(), Rc::new(self.server));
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
    async fn stopped(&self) {
        let _ = self.stop.clone().wait_for(|stop| *stop).await;
    }

    async fn accept(self: Rc<Self>, listener: TcpListener) {
        loop {
            tokio::select! {
                accepted = listener.accept() => match accepted {
                    Ok((stream, peer)) => {
                        spawn_local(self.clone().connection(stream, peer.ip()));
                        // Lets the newcomer be read before a flood of others can push it out.
                        tokio::task::yield_now().await;
                    }
                    Err(_) => sleep(PAUSE_AFTER_ERROR).await,
                },
                () = self.stopped() => return,
            }
        }
    }

    async fn connection(self: Rc<Self>, stream: TcpStream, peer: IpAddr) {
        let connection = self.activity.connections.open(peer);
        tokio::select! {
            _ = self.converse(stream, peer, &connection) => {}
            () = connection.evicted.notified() => {}
        }
        self.activity.connections.close(&connection);
    }

    /// Only an answered query earns more time, so trickling bytes holds no connection open.
    async fn converse(&self, mut stream: TcpStream, peer: IpAddr, connection: &Connection) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let idle = self.activity.connections.limits.idle;
        let (mut input, mut output, mut deadline) = (Vec::new(), Vec::new(), Instant::now() + idle);
        let mut is_timed = false;
        loop {
            if let Some(reply) = self.answer(&mut input, peer, &mut output) {
                timeout(idle, stream.write_all(&std::mem::take(&mut output))).await??;
                frame(&reply.await, &mut output);
            }
            if !output.is_empty() {
                if let Some(time) = (!std::mem::replace(&mut is_timed, true)).then(|| round_trip::of(&stream)).flatten()
                {
                    self.responder.borrow_mut().0.round_trip(peer, time);
                }
                self.activity.connections.touch(connection);
                timeout(idle, stream.write_all(&output)).await??;
                output.clear();
                deadline = Instant::now() + idle;
                continue;
            }
            if Instant::now() >= deadline {
                return Ok(());
            }
            input.reserve(READ_BYTES);
            tokio::select! {
                biased;
                read = timeout_at(deadline, stream.read_buf(&mut input)) => if read?? == 0 { return Ok(()) },
                () = self.stopped() => return Ok(()),
            }
        }
    }

    /// Takes whole queries from `input` and adds their replies to `output`, as far as the first that is deferred.
    fn answer(&self, input: &mut Vec<u8>, peer: IpAddr, output: &mut Vec<u8>) -> Option<Deferred> {
        let (responder, reply) = &mut *self.responder.borrow_mut();
        let (mut rest, mut deferred) = (&input[..], None);
        while deferred.is_none()
            && output.len() < WRITE_AT_BYTES
            && let Some((len, after)) = rest.split_first_chunk()
            && let Some((query, after)) = after.split_at_checked(u16::from_be_bytes(*len).into())
        {
            match respond(responder, query, peer, Transport::Tcp, reply) {
                Some(len) => frame(&reply[..len], output),
                None => deferred = responder.deferred(),
            }
            rest = after;
        }
        input.drain(..input.len() - rest.len());
        deferred
    }
}

fn frame(reply: &[u8], output: &mut Vec<u8>) {
    output.extend_from_slice(&(reply.len() as u16).to_be_bytes());
    output.extend_from_slice(reply);
}
