//! One thread on one UDP socket.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::batch::{Exchange, WayBack};
use crate::proxy::Balancers;
use crate::{Action, Activity, Client, Deferred, Protocol, Responder, later, respond};

/// Keeps an error that lasts from filling the log and a core.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub struct Worker<R> {
    socket: Arc<UdpSocket>,
    exchange: Exchange,
    responder: R,
    activity: Arc<Activity>,
    balancers: Balancers,
}

impl<R: Responder> Worker<R> {
    pub fn new(
        socket: Arc<UdpSocket>,
        responder: R,
        activity: Arc<Activity>,
        balancers: Balancers,
    ) -> io::Result<Self> {
        Ok(Self {
            exchange: Exchange::new(socket.local_addr()?.ip().is_unspecified()),
            socket,
            responder,
            activity,
            balancers,
        })
    }

    pub fn run(mut self) {
        while !self.activity.stopping.load(Relaxed) {
            let socket = &self.socket;
            let activity = &self.activity;
            match self.exchange.turn(socket, |query, (source, port), out, way_back| {
                let (query, address) = self.balancers.open(query, source)?;
                let client =
                    Client { address, port: if address == source { port } else { 0 }, protocol: Protocol::Udp };
                match respond(&mut self.responder, query, client, out) {
                    Action::Reply(len) => Some(len),
                    Action::Later(reply) => {
                        let runtime = later::runtime(&self.responder)?;
                        runtime.spawn(send_later(reply, way_back(), socket.clone(), activity.clone()));
                        None
                    }
                    Action::Stream(_) | Action::Silence => None,
                }
            }) {
                Ok(0) => {}
                Ok(unsent) => _ = self.activity.unsent.fetch_add(unsent, Relaxed),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    tracing::warn!("cannot receive over UDP: {error}");
                    std::thread::sleep(PAUSE_AFTER_ERROR);
                }
            }
        }
    }
}

async fn send_later(reply: Deferred, way_back: WayBack, socket: Arc<UdpSocket>, activity: Arc<Activity>) {
    let reply = reply.await;
    if !reply.is_empty() && !way_back.send(&socket, &reply) {
        activity.unsent.fetch_add(1, Relaxed);
    }
}
