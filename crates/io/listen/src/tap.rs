//! A copy of each reply, for another thread.
//!
//! A reply holds the question too, so for analysis it is the whole lookup. Each worker has a ring of its own, and never
//! waits: when the ring is full the copy is dropped and counted.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use rtrb::{Consumer, Producer, RingBuffer};
use wire::Transport;

use crate::{Action, Client, Protocol, Responder};

/// About 10,000 usual replies; and 20,000 with their queries.
const RING_BYTES: [usize; 2] = [1 << 20, 4 << 20];
/// The client's address, port and protocol, and the lengths of the query and the reply.
const HEAD_BYTES: usize = 16 + 2 + 1 + 2 + 2;
/// The two times, which follow the head in a whole tap.
const TIMES_BYTES: usize = 16;

/// The reading end of every worker's ring.
#[derive(Default)]
pub struct Tap {
    is_whole: bool,
    rings: Vec<Consumer<u8>>,
    dropped: Arc<AtomicU64>,
    buffer: Vec<u8>,
}

/// One exchange. Only a whole tap has the query and the times, which are nanoseconds since 1970.
pub struct Copied<'a> {
    pub source: IpAddr,
    pub port: u16,
    pub protocol: Protocol,
    pub query: &'a [u8],
    /// Empty for a message that got none.
    pub reply: &'a [u8],
    pub asked: u64,
    pub answered: u64,
}

/// One worker's writing end.
pub(crate) struct Feed {
    is_whole: bool,
    ring: Producer<u8>,
    dropped: Arc<AtomicU64>,
}

impl Tap {
    /// One that has queries and times too, and cuts no reply short.
    pub fn whole() -> Self {
        Self { is_whole: true, ..Self::default() }
    }

    pub(crate) fn feeds(&mut self, workers: usize) -> Vec<Feed> {
        let is_whole = self.is_whole;
        let bytes = RING_BYTES[usize::from(self.is_whole)];
        let (producers, rings): (Vec<_>, Vec<_>) = (0..workers).map(|_| RingBuffer::new(bytes)).unzip();
        self.rings.extend(rings);
        producers.into_iter().map(|ring| Feed { is_whole, ring, dropped: self.dropped.clone() }).collect()
    }

    /// Gives `take` each exchange that is waiting. Returns how full the fullest ring was, from 0 to 1.
    pub fn drain(&mut self, mut take: impl FnMut(Copied<'_>)) -> f64 {
        let mut fullest = 0;
        for ring in &mut self.rings {
            let Ok(chunk) = ring.read_chunk(ring.slots()) else { continue };
            self.buffer.clear();
            <[&[u8]; 2]>::from(chunk.as_slices()).iter().for_each(|half| self.buffer.extend_from_slice(half));
            chunk.commit_all();
            fullest = fullest.max(self.buffer.len());
            let mut rest = &self.buffer[..];
            while let Some(copied) = next(&mut rest, self.is_whole) {
                take(copied);
            }
        }
        fullest as f64 / RING_BYTES[usize::from(self.is_whole)] as f64
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}

#[inline]
fn next<'a>(rest: &mut &'a [u8], has_times: bool) -> Option<Copied<'a>> {
    let &[address @ .., a, b, protocol, c, d, e, f]: &[u8; HEAD_BYTES] =
        rest.split_off(..HEAD_BYTES)?.try_into().ok()?;
    let mut time = || if has_times { rest.split_off(..8)?.try_into().ok().map(u64::from_le_bytes) } else { Some(0) };
    Some(Copied {
        source: Ipv6Addr::from(address).to_canonical(),
        port: u16::from_le_bytes([a, b]),
        protocol: [Protocol::Udp, Protocol::Tcp, Protocol::Tls, Protocol::Https][usize::from(protocol) - 1],
        asked: time()?,
        answered: time()?,
        query: rest.split_off(..u16::from_le_bytes([c, d]).into())?,
        reply: rest.split_off(..u16::from_le_bytes([e, f]).into())?,
    })
}

fn nanoseconds() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
}

impl Feed {
    #[inline]
    fn copy(&mut self, client: Client, (query, asked): (&[u8], u64), reply: &[u8]) {
        let mut head = [client.protocol as u8; HEAD_BYTES + TIMES_BYTES];
        let mut head_len = HEAD_BYTES;
        let (query, reply) =
            if self.is_whole { (query, reply) } else { (&[][..], &reply[..reply.len().min(wire::MAX_UDP_LEN)]) };
        head[..16].copy_from_slice(&match client.address {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        });
        head[16..18].copy_from_slice(&client.port.to_le_bytes());
        head[19..HEAD_BYTES]
            .copy_from_slice([query, reply].map(|part| (part.len() as u16).to_le_bytes()).as_flattened());
        if self.is_whole {
            head[HEAD_BYTES..].copy_from_slice([asked, nanoseconds()].map(u64::to_le_bytes).as_flattened());
            head_len = head.len();
        }
        let parts = [&head[..head_len], query, reply];
        let Ok(mut chunk) = self.ring.write_chunk(head_len + query.len() + reply.len()) else {
            self.dropped.fetch_add(1, Relaxed);
            return;
        };
        match chunk.as_mut_slices() {
            (mut room, []) => {
                for part in parts.into_iter().filter(|part| !part.is_empty()) {
                    room.split_off_mut(..part.len()).into_iter().for_each(|own| own.copy_from_slice(part));
                }
            }
            (first, second) => {
                first.iter_mut().chain(second).zip(parts.into_iter().flatten()).for_each(|(to, from)| *to = *from)
            }
        }
        chunk.commit_all();
    }
}

/// A responder whose replies are copied to each tap that there is.
pub(crate) struct Tapped<R> {
    responder: R,
    own: Vec<Feed>,
    /// For deferred replies.
    shared: Arc<Mutex<Vec<Feed>>>,
    is_timed: bool,
    arrival: (u16, Protocol),
}

impl<R> Tapped<R> {
    /// Each of `taps` has a feed for every responder, and one more.
    pub fn all(responders: impl IntoIterator<Item = R>, mut taps: Vec<Vec<Feed>>) -> impl Iterator<Item = Self> {
        let mut one_of_each = move || taps.iter_mut().filter_map(Vec::pop).collect::<Vec<_>>();
        let shared = Arc::new(Mutex::new(one_of_each()));
        responders.into_iter().map(move |responder| {
            let own = one_of_each();
            let arrival = (0, Protocol::Udp);
            let is_timed = own.iter().any(|feed| feed.is_whole);
            Self { responder, own, shared: shared.clone(), is_timed, arrival }
        })
    }
}

impl<R: Responder> Responder for Tapped<R> {
    #[inline]
    fn respond(&mut self, query: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Action {
        let asked = if self.is_timed { nanoseconds() } else { 0 };
        let action = self.responder.respond(query, source, transport, out);
        if self.own.is_empty() {
            return action;
        }
        let client = Client { address: source, port: self.arrival.0, protocol: self.arrival.1 };
        let len = match action {
            Action::Reply(len) => len,
            Action::Stream(_) | Action::Silence => 0,
            Action::Later(reply) => {
                let shared = self.shared.clone();
                let query = if self.is_timed { query.into() } else { Vec::new() };
                return Action::Later(Box::pin(async move {
                    let reply = reply.await;
                    let mut feeds = shared.lock().unwrap_or_else(PoisonError::into_inner);
                    feeds.iter_mut().for_each(|feed| feed.copy(client, (&query, asked), &reply));
                    reply
                }));
            }
        };
        self.own.iter_mut().for_each(|feed| feed.copy(client, (query, asked), &out[..len]));
        action
    }

    #[inline]
    fn arrival(&mut self, port: u16, protocol: Protocol) {
        self.arrival = (port, protocol);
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
        let mut tap = Tap::whole();
        let mut arrived = 0;
        let client = Client { address: [10, 0, 0, 1].into(), port: 4000, protocol: Protocol::Tls };
        let mut feeds = tap.feeds(1);
        for _ in 0..3 {
            (0..1500).for_each(|_| feeds[0].copy(client, (&[3; 40], 9), &[7; 4000]));
            tap.drain(|it| {
                assert_eq!((it.source, it.port, it.protocol, it.asked), (client.address, 4000, Protocol::Tls, 9));
                arrived += u64::from((it.query, it.reply) == (&[3; 40], &[7; 4000]));
            });
        }
        assert!(tap.dropped() > 0);
        assert_eq!(arrived + tap.dropped(), 4500);
    }
}
