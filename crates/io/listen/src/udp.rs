//! One thread on one UDP socket.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use wire::Transport;

use crate::batch::Exchange;
use crate::{Activity, Responder, respond};

/// Keeps an error that lasts from filling the log and a core.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub struct Worker<R> {
    socket: Arc<UdpSocket>,
    exchange: Exchange,
    responder: R,
    activity: Arc<Activity>,
}

impl<R: Responder> Worker<R> {
    pub fn new(socket: Arc<UdpSocket>, responder: R, activity: Arc<Activity>) -> io::Result<Self> {
        Ok(Self { exchange: Exchange::new(socket.local_addr()?.ip().is_unspecified()), socket, responder, activity })
    }

    pub fn run(mut self) {
        while !self.activity.stopping.load(Relaxed) {
            match self.exchange.turn(&self.socket, |query, source, out| {
                respond(&mut self.responder, query, source, Transport::Udp, out)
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
