//! One thread on one UDP socket.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::batch::{Batcher, ReturnPath};
use crate::proxy::Balancers;
use crate::{Action, Activity, Client, Deferred, Protocol, Responder, later, respond};

/// Keeps an error that lasts from filling the log and a core.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub struct Worker<R> {
    socket: Arc<UdpSocket>,
    batcher: Batcher,
    responder: R,
    activity: Arc<Activity>,
    balancers: Balancers,
}

impl<R: Responder> Worker<R> {
    pub fn new(socket: UdpSocket, responder: R, activity: Arc<Activity>, balancers: Balancers) -> io::Result<Self> {
        let batcher = Batcher::new(socket.local_addr()?);
        Ok(Self { socket: Arc::new(socket), batcher, responder, activity, balancers })
    }

    pub fn run(mut self) {
        while !self.activity.stopping.load(Relaxed) {
            let socket = &self.socket;
            let activity = &self.activity;
            let exchanged = self.batcher.exchange(socket, |datagram, peer, out, return_path| {
                let (query, address) = self.balancers.unwrap_datagram(datagram, peer.address)?;
                let port = if address == peer.address { peer.port } else { 0 };
                let client = Client { address, port, protocol: Protocol::Udp };
                match respond(&mut self.responder, query, client, out) {
                    Action::Reply(len) => Some(len),
                    Action::Later(reply) => {
                        let runtime = later::runtime(&self.responder)?;
                        runtime.spawn(send_later(reply, return_path(), socket.clone(), activity.clone()));
                        None
                    }
                    Action::Stream(_) | Action::Silence => None,
                }
            });
            match exchanged {
                Ok(0) => {}
                Ok(unsent) => {
                    self.activity.unsent.fetch_add(unsent, Relaxed);
                }
                // The thread has been woken, to see whether it is to stop.
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    tracing::warn!("cannot receive over UDP: {error}");
                    std::thread::sleep(PAUSE_AFTER_ERROR);
                }
            }
        }
    }
}

async fn send_later(reply: Deferred, return_path: ReturnPath, socket: Arc<UdpSocket>, activity: Arc<Activity>) {
    let reply = reply.await;
    if !reply.is_empty() && !return_path.send(&socket, &reply) {
        activity.unsent.fetch_add(1, Relaxed);
    }
}
