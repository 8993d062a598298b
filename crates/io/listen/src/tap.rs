//! A copy of each reply, for another thread.
//!
//! A reply holds the question too, so for analysis it is the whole lookup. Each worker has a ring of its own, and never
//! waits: when the ring is full the copy is dropped and counted.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use net::Clock;
use parking_lot::Mutex;
use rtrb::{Consumer, Producer, RingBuffer};
use wire::Transport;

use crate::{Action, Client, Deferred, Protocol, Responder};

/// Holds about 10,000 usual replies.
const RING_BYTES: usize = 1 << 20;
/// Holds about 20,000 usual replies with their queries.
const WHOLE_RING_BYTES: usize = 4 << 20;

// A record in a ring is a head, the query and the reply. These are the fields of the head. Numbers are little-endian.
const ADDRESS: Range<usize> = 0..16;
const PORT: Range<usize> = 16..18;
const PROTOCOL: usize = 18;
const QUERY_LEN: Range<usize> = 19..21;
const REPLY_LEN: Range<usize> = 21..23;
const HEAD_BYTES: usize = REPLY_LEN.end;
// In a whole tap, the head goes on with two times.
const ASKED: Range<usize> = 23..31;
const ANSWERED: Range<usize> = 31..39;
const WHOLE_HEAD_BYTES: usize = ANSWERED.end;

/// The reading end of every worker's ring. The default tap has only replies, and cuts long ones short.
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
    /// The reply is empty for a message that got none.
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
    /// A tap that has queries and times too, and cuts no reply short.
    pub fn whole() -> Self {
        Self { is_whole: true, ..Self::default() }
    }

    /// Adds a ring for each of `workers`, and returns their writing ends.
    pub(crate) fn feeds(&mut self, workers: usize) -> Vec<Feed> {
        let mut feeds = Vec::new();
        for _ in 0..workers {
            let (producer, consumer) = RingBuffer::new(self.ring_bytes());
            self.rings.push(consumer);
            feeds.push(Feed { is_whole: self.is_whole, ring: producer, dropped: self.dropped.clone() });
        }
        feeds
    }

    /// Gives `take` each exchange that is waiting. Returns how full the fullest ring was, from 0 to 1.
    pub fn drain(&mut self, mut take: impl FnMut(Copied<'_>)) -> f64 {
        let mut fullest = 0;
        for ring in &mut self.rings {
            let Ok(chunk) = ring.read_chunk(ring.slots()) else { continue };
            let (before_wrap, after_wrap) = chunk.as_slices();
            self.buffer.clear();
            self.buffer.extend_from_slice(before_wrap);
            self.buffer.extend_from_slice(after_wrap);
            chunk.commit_all();
            fullest = fullest.max(self.buffer.len());
            let mut rest = &self.buffer[..];
            while let Some(copied) = take_record(&mut rest, self.is_whole) {
                take(copied);
            }
        }
        fullest as f64 / self.ring_bytes() as f64
    }

    /// How many exchanges have found their ring full.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    fn ring_bytes(&self) -> usize {
        if self.is_whole { WHOLE_RING_BYTES } else { RING_BYTES }
    }
}

#[inline]
fn take_record<'a>(rest: &mut &'a [u8], is_whole: bool) -> Option<Copied<'a>> {
    let head = rest.split_off(..if is_whole { WHOLE_HEAD_BYTES } else { HEAD_BYTES })?;
    let number = |field: Range<usize>| head[field].try_into().ok().map(u16::from_le_bytes);
    let time =
        |field: Range<usize>| if is_whole { head[field].try_into().ok().map(u64::from_le_bytes) } else { Some(0) };
    let address: [u8; 16] = head[ADDRESS].try_into().ok()?;
    Some(Copied {
        source: Ipv6Addr::from(address).to_canonical(),
        port: number(PORT)?,
        protocol: [Protocol::Udp, Protocol::Tcp, Protocol::Tls, Protocol::Https][usize::from(head[PROTOCOL]) - 1],
        asked: time(ASKED)?,
        answered: time(ANSWERED)?,
        query: rest.split_off(..number(QUERY_LEN)?.into())?,
        reply: rest.split_off(..number(REPLY_LEN)?.into())?,
    })
}

fn unix_nanos() -> u64 {
    Clock::SYSTEM.unix_time().as_nanos() as u64
}

impl Feed {
    /// Writes one record, or counts it as dropped. `asked` is when the query came.
    #[inline]
    fn copy(&mut self, client: Client, mut query: &[u8], asked: u64, mut reply: &[u8]) {
        let mut head = [0; WHOLE_HEAD_BYTES];
        let head_len = if self.is_whole {
            head[ASKED].copy_from_slice(&asked.to_le_bytes());
            head[ANSWERED].copy_from_slice(&unix_nanos().to_le_bytes());
            WHOLE_HEAD_BYTES
        } else {
            query = &[];
            reply = &reply[..reply.len().min(wire::MAX_UDP_LEN)];
            HEAD_BYTES
        };
        head[ADDRESS].copy_from_slice(&match client.address {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        });
        head[PORT].copy_from_slice(&client.port.to_le_bytes());
        head[PROTOCOL] = client.protocol as u8;
        head[QUERY_LEN].copy_from_slice(&(query.len() as u16).to_le_bytes());
        head[REPLY_LEN].copy_from_slice(&(reply.len() as u16).to_le_bytes());

        let parts = [&head[..head_len], query, reply];
        let Ok(mut chunk) = self.ring.write_chunk(head_len + query.len() + reply.len()) else {
            self.dropped.fetch_add(1, Relaxed);
            return;
        };
        let (mut before_wrap, after_wrap) = chunk.as_mut_slices();
        if after_wrap.is_empty() {
            for part in parts.into_iter().filter(|part| !part.is_empty()) {
                if let Some(room) = before_wrap.split_off_mut(..part.len()) {
                    room.copy_from_slice(part);
                }
            }
        } else {
            // Only one record in each turn of the ring wraps around, so it may go byte by byte.
            for (to, from) in before_wrap.iter_mut().chain(after_wrap).zip(parts.into_iter().flatten()) {
                *to = *from;
            }
        }
        chunk.commit_all();
    }
}

/// A responder whose replies are copied to each tap that there is.
pub(crate) struct Tapped<R> {
    responder: R,
    /// This worker's feed of each tap.
    feeds: Vec<Feed>,
    /// One more feed of each tap, for the deferred replies of all workers, which are finished on other threads.
    deferred_feeds: Arc<Mutex<Vec<Feed>>>,
    has_whole_tap: bool,
    /// The client's port for the query in hand.
    port: u16,
    /// What carried the query in hand.
    protocol: Protocol,
}

impl<R> Tapped<R> {
    /// Each of `taps` has a feed for every responder, and one more.
    pub fn all(responders: impl IntoIterator<Item = R>, mut taps: Vec<Vec<Feed>>) -> impl Iterator<Item = Self> {
        let mut feed_of_each_tap = move || taps.iter_mut().filter_map(Vec::pop).collect::<Vec<_>>();
        let deferred_feeds = Arc::new(Mutex::new(feed_of_each_tap()));
        responders.into_iter().map(move |responder| {
            let feeds = feed_of_each_tap();
            let has_whole_tap = feeds.iter().any(|feed| feed.is_whole);
            Self {
                responder,
                feeds,
                deferred_feeds: deferred_feeds.clone(),
                has_whole_tap,
                port: 0,
                protocol: Protocol::Udp,
            }
        })
    }

    fn copy_when_ready(&self, client: Client, query: &[u8], asked: u64, reply: Deferred) -> Deferred {
        let feeds = self.deferred_feeds.clone();
        let query = if self.has_whole_tap { query.to_vec() } else { Vec::new() };
        Box::pin(async move {
            let reply = reply.await;
            for feed in feeds.lock().iter_mut() {
                feed.copy(client, &query, asked, &reply);
            }
            reply
        })
    }
}

impl<R: Responder> Responder for Tapped<R> {
    #[inline]
    fn respond(&mut self, query: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Action {
        let asked = if self.has_whole_tap { unix_nanos() } else { 0 };
        let action = self.responder.respond(query, source, transport, out);
        if self.feeds.is_empty() {
            return action;
        }
        let client = Client { address: source, port: self.port, protocol: self.protocol };
        let len = match action {
            Action::Reply(len) => len,
            Action::Later(reply) => return Action::Later(self.copy_when_ready(client, query, asked, reply)),
            Action::Stream(_) | Action::Silence => 0,
        };
        for feed in &mut self.feeds {
            feed.copy(client, query, asked, &out[..len]);
        }
        action
    }

    #[inline]
    fn arrival(&mut self, port: u16, protocol: Protocol) {
        self.port = port;
        self.protocol = protocol;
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
            (0..1500).for_each(|_| feeds[0].copy(client, &[3; 40], 9, &[7; 4000]));
            tap.drain(|copied| {
                assert_eq!(
                    (copied.source, copied.port, copied.protocol, copied.asked),
                    (client.address, 4000, Protocol::Tls, 9)
                );
                arrived += u64::from((copied.query, copied.reply) == (&[3; 40], &[7; 4000]));
            });
        }
        assert!(tap.dropped() > 0);
        assert_eq!(arrived + tap.dropped(), 4500);
    }
}
