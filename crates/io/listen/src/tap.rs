//! A copy of each reply, for analysis on another thread.
//!
//! A reply holds the question too, so it is the whole lookup. Each worker has a ring of its own, and never waits: when
//! the ring is full the copy is dropped and counted.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rtrb::{Consumer, Producer, RingBuffer};
use wire::Transport;

use crate::{Deferred, Responder};

/// About 10,000 usual replies.
const RING_BYTES: usize = 1 << 20;
/// The source's address, the reply's length and the transport.
const HEAD_BYTES: usize = 16 + 2 + 1;

/// The reading end of every worker's ring.
#[derive(Default)]
pub struct Tap {
    rings: Vec<Consumer<u8>>,
    dropped: Arc<AtomicU64>,
    buffer: Vec<u8>,
}

/// One worker's writing end.
pub(crate) struct Feed {
    ring: Producer<u8>,
    dropped: Arc<AtomicU64>,
}

impl Tap {
    pub(crate) fn feeds(&mut self, workers: usize) -> Vec<Feed> {
        let (producers, rings): (Vec<_>, Vec<_>) = (0..workers).map(|_| RingBuffer::new(RING_BYTES)).unzip();
        self.rings.extend(rings);
        producers.into_iter().map(|ring| Feed { ring, dropped: self.dropped.clone() }).collect()
    }

    /// Gives `take` each reply that is waiting, or an empty one for a message that got none. Returns how full the fullest
    /// ring was, from 0 to 1.
    pub fn drain(&mut self, mut take: impl FnMut(IpAddr, Transport, &[u8])) -> f64 {
        let mut fullest = 0;
        for ring in &mut self.rings {
            let Ok(chunk) = ring.read_chunk(ring.slots()) else { continue };
            self.buffer.clear();
            <[&[u8]; 2]>::from(chunk.as_slices()).iter().for_each(|half| self.buffer.extend_from_slice(half));
            chunk.commit_all();
            fullest = fullest.max(self.buffer.len());
            let mut rest = &self.buffer[..];
            while let Some((&[address @ .., low, high, tcp], after)) = rest.split_first_chunk::<HEAD_BYTES>() {
                let (reply, after) = after.split_at(u16::from_le_bytes([low, high]).into());
                take(
                    Ipv6Addr::from(address).to_canonical(),
                    if tcp == 1 { Transport::Tcp } else { Transport::Udp },
                    reply,
                );
                rest = after;
            }
        }
        fullest as f64 / RING_BYTES as f64
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}

impl Feed {
    #[inline]
    fn copy(&mut self, source: IpAddr, transport: Transport, reply: &[u8]) {
        let reply = &reply[..reply.len().min(wire::MAX_UDP_LEN)];
        let Ok(mut chunk) = self.ring.write_chunk(HEAD_BYTES + reply.len()) else {
            self.dropped.fetch_add(1, Relaxed);
            return;
        };
        let mut head = [u8::from(transport == Transport::Tcp); HEAD_BYTES];
        head[..16].copy_from_slice(&match source {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        });
        head[16..18].copy_from_slice(&(reply.len() as u16).to_le_bytes());
        match chunk.as_mut_slices() {
            (whole, []) => {
                whole[..HEAD_BYTES].copy_from_slice(&head);
                whole[HEAD_BYTES..].copy_from_slice(reply);
            }
            (first, second) => {
                first.iter_mut().chain(second).zip(head.iter().chain(reply)).for_each(|(to, from)| *to = *from)
            }
        }
        chunk.commit_all();
    }
}

/// A responder whose replies are copied, if there is a tap.
pub(crate) struct Tapped<R> {
    responder: R,
    /// Its own, and the one for deferred replies.
    feeds: Option<(Feed, Arc<Mutex<Feed>>)>,
    deferred: Option<Deferred>,
}

impl<R> Tapped<R> {
    pub fn new(responder: R, feeds: Option<(Feed, Arc<Mutex<Feed>>)>) -> Self {
        Self { responder, feeds, deferred: None }
    }
}

impl<R: Responder> Responder for Tapped<R> {
    #[inline]
    fn respond(&mut self, query: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Option<usize> {
        let len = self.responder.respond(query, source, transport, out);
        let Some((feed, shared)) = &mut self.feeds else { return len };
        match len.is_none().then(|| self.responder.deferred()).flatten() {
            None => feed.copy(source, transport, &out[..len.unwrap_or(0)]),
            Some(reply) => {
                let shared = shared.clone();
                self.deferred = Some(Box::pin(async move {
                    let reply = reply.await;
                    shared.lock().unwrap_or_else(PoisonError::into_inner).copy(source, transport, &reply);
                    reply
                }));
            }
        }
        len
    }

    fn deferred(&mut self) -> Option<Deferred> {
        self.deferred.take().or_else(|| self.responder.deferred())
    }

    fn runtime(&self) -> Option<&tokio::runtime::Handle> {
        self.responder.runtime()
    }

    fn round_trip(&mut self, peer: IpAddr, time: Duration) {
        self.responder.round_trip(peer, time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reply_arrives_whole_or_is_counted_as_dropped() {
        let (mut tap, source, mut arrived) = (Tap::default(), IpAddr::from([10, 0, 0, 1]), 0);
        let mut feeds = tap.feeds(1);
        for _ in 0..3 {
            (0..1500).for_each(|_| feeds[0].copy(source, Transport::Tcp, &[7; 1000]));
            tap.drain(|from, transport, reply| {
                arrived += u64::from((from, transport, reply) == (source, Transport::Tcp, &[7; 1000]))
            });
        }
        assert!(tap.dropped() > 0);
        assert_eq!(arrived + tap.dropped(), 4500);
    }
}
