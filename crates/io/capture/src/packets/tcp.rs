//! DNS messages out of TCP segments. Each direction stands alone, so a capture of one is enough.

use std::collections::BTreeMap;

use analysis::{Addr, Batch, Event, Micros, Route, SECOND, Transport};

use super::{Likeness, likeness};

const IDLE_TIMEOUT: Micros = 60 * SECOND;
const MAX_STREAMS: usize = 40_000;
const MAX_BYTES: usize = 16 << 20;
/// How many segments may wait behind a gap before it is taken as lost.
const MAX_AHEAD: usize = 64;
/// A sequence number this far off belongs to a new connection on the same ports.
const MAX_JUMP: u32 = 1 << 24;

pub struct Segment<'a> {
    pub time: Micros,
    pub route: Route,
    pub sequence: u32,
    pub acknowledged: Option<u32>,
    pub syn: bool,
    pub payload: &'a [u8],
    /// How much of the payload the capture left out.
    pub missing: usize,
}

#[derive(Default)]
pub struct Streams {
    /// Streams outlive their FIN, so that a late retransmission is known for one.
    streams: BTreeMap<StreamId, Stream>,
    bytes: usize,
    last_sweep: Micros,
}

struct Stream {
    route: Route,
    last_seen: Micros,
    /// The sequence numbers of the first byte, and of the byte that is expected next.
    first: u32,
    next: u32,
    /// Whether `buffer` is known to start at a message's length.
    aligned: bool,
    buffer: Vec<u8>,
    /// The segments that wait behind a gap.
    ahead: Vec<EarlySegment>,
}

struct EarlySegment {
    time: Micros,
    sequence: u32,
    payload: Vec<u8>,
}

/// One direction of one connection.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct StreamId {
    source: Addr,
    destination: Addr,
    source_port: u16,
    destination_port: u16,
}

impl StreamId {
    fn of(Route { source, destination, source_port, destination_port, .. }: Route) -> Self {
        Self { source, destination, source_port, destination_port }
    }
}

impl Streams {
    pub fn add(&mut self, segment: &Segment<'_>, batch: &mut Batch) {
        // What the peer acknowledges it has had, so a gap before that is the capture's and will never be filled.
        if let Some(acknowledged) = segment.acknowledged
            && let Some(other) = self.streams.get_mut(&StreamId::of(segment.route.reversed()))
        {
            self.bytes -= other.held_bytes();
            while other.ahead.iter().any(|early| acknowledged.wrapping_sub(early.sequence) < MAX_JUMP) {
                other.skip_gap(batch);
            }
            self.bytes += other.held_bytes();
        }
        if segment.syn || segment.payload.len() + segment.missing > 0 {
            let sequence = segment.sequence.wrapping_add(segment.syn.into());
            let new = || Stream::new(segment, sequence);
            let stream = self.streams.entry(StreamId::of(segment.route)).or_insert_with(new);
            self.bytes -= stream.held_bytes();
            if segment.syn && stream.first != sequence || stream.distance(sequence).unsigned_abs() > MAX_JUMP {
                std::mem::replace(stream, new()).close(batch);
            }
            stream.take(segment, sequence, batch);
            self.bytes += stream.held_bytes();
        }
        if self.streams.len() > MAX_STREAMS || self.bytes > MAX_BYTES {
            let mut times: Vec<Micros> = self.streams.values().map(|stream| stream.last_seen).collect();
            let middle = times.len() / 2;
            self.close_until(*times.select_nth_unstable(middle).1, batch);
        } else if segment.time > self.last_sweep.saturating_add(IDLE_TIMEOUT / 4) {
            self.last_sweep = segment.time;
            self.close_until(segment.time.saturating_sub(IDLE_TIMEOUT), batch);
        }
    }

    /// Closes the streams that were last seen at or before `time`.
    pub fn close_until(&mut self, time: Micros, batch: &mut Batch) {
        for (_, stream) in self.streams.extract_if(.., |_, stream| stream.last_seen <= time) {
            self.bytes -= stream.held_bytes();
            stream.close(batch);
        }
    }
}

impl Stream {
    fn new(segment: &Segment<'_>, sequence: u32) -> Self {
        let route = Route { transport: Transport::Tcp, ..segment.route };
        Self {
            route,
            last_seen: segment.time,
            first: sequence,
            next: sequence,
            aligned: segment.syn,
            buffer: Vec::new(),
            ahead: Vec::new(),
        }
    }

    fn held_bytes(&self) -> usize {
        self.buffer.capacity() + self.ahead.iter().map(|early| early.payload.len() + 64).sum::<usize>()
    }

    /// How far `sequence` lies ahead of the next expected byte. It is negative for what has been seen.
    fn distance(&self, sequence: u32) -> i32 {
        sequence.wrapping_sub(self.next) as i32
    }

    fn take(&mut self, segment: &Segment<'_>, sequence: u32, batch: &mut Batch) {
        self.last_seen = segment.time;
        if self.distance(sequence) > 0 {
            self.ahead.push(EarlySegment { time: segment.time, sequence, payload: segment.payload.into() });
            if self.ahead.len() > MAX_AHEAD {
                self.skip_gap(batch);
            }
            return;
        }
        self.append(segment.time, sequence, segment.payload, batch);
        let end = sequence.wrapping_add((segment.payload.len() + segment.missing) as u32);
        if self.distance(end) > 0 {
            // As over UDP, a message that the snap length has cut still counts if it holds its question.
            if self.aligned && self.buffer.len() > 2 {
                batch.add_message(segment.time, self.route, &std::mem::take(&mut self.buffer)[2..], 0);
            }
            self.lose_place(batch);
            self.next = end;
        }
        self.catch_up(segment.time, batch);
    }

    /// Appends the waiting segments that now follow on. None of their messages was whole before `earliest`.
    fn catch_up(&mut self, earliest: Micros, batch: &mut Batch) {
        while let Some(at) = self.ahead.iter().position(|early| self.distance(early.sequence) <= 0) {
            let EarlySegment { time, sequence, payload } = self.ahead.remove(at);
            self.append(time.max(earliest), sequence, &payload, batch);
        }
    }

    fn append(&mut self, time: Micros, sequence: u32, payload: &[u8], batch: &mut Batch) {
        let new = payload.get(self.distance(sequence).unsigned_abs() as usize..).unwrap_or_default();
        self.next = self.next.wrapping_add(new.len() as u32);
        // Some senders put the length in a segment of its own, and a gap may have taken just that.
        if !self.aligned
            && self.buffer.is_empty()
            && likeness(new, new.len()) == Likeness::Likely
            && likeness(&new[2..], new.len()) != Likeness::Likely
        {
            batch.add_message(time, self.route, new, 0);
            return;
        }
        self.buffer.extend_from_slice(new);
        let mut rest = &self.buffer[..];
        while let Some((len, after)) = rest.split_first_chunk() {
            let len = usize::from(u16::from_be_bytes(*len));
            match if self.aligned { Likeness::Likely } else { likeness(after, len) } {
                Likeness::Unlikely => rest = &rest[1..],
                Likeness::TooSoon => break,
                Likeness::Likely => {
                    self.aligned = true;
                    let Some((message, after)) = after.split_at_checked(len) else { break };
                    batch.add_message(time, self.route, message, 0);
                    rest = after;
                }
            }
        }
        if rest.len() < self.buffer.len() {
            self.buffer = rest.to_vec();
        }
    }

    /// Gives up on the first gap, and goes on with the segments after it.
    fn skip_gap(&mut self, batch: &mut Batch) {
        if let Some(sequence) =
            self.ahead.iter().map(|early| early.sequence).min_by_key(|sequence| self.distance(*sequence))
        {
            self.lose_place(batch);
            self.next = sequence;
            self.catch_up(0, batch);
        }
    }

    /// Drops the unfinished message. The start of the next must then be found by its looks.
    fn lose_place(&mut self, batch: &mut Batch) {
        if !std::mem::take(&mut self.buffer).is_empty() {
            batch.events.push(Event::Undecodable(self.last_seen));
        }
        self.aligned = false;
    }

    fn close(mut self, batch: &mut Batch) {
        while !self.ahead.is_empty() {
            self.skip_gap(batch);
        }
        self.lose_place(batch);
    }
}
