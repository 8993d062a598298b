//! What workers tell the control task. They never wait: an observation that finds its ring full is dropped, and the
//! client's next query makes it again.

use std::net::IpAddr;

use rtrb::{Consumer, Producer, RingBuffer};
use steer::{Client, Lane, PinRecord, Seconds};

/// The sizes of a worker's two rings, which are emptied ten times a second.
const MAX_OBSERVATIONS: usize = 2048;
const MAX_PINS: usize = 16_384;
/// How many queries a worker remembers, so as not to pass them on twice in a second.
const RECENT: usize = 2048;

#[derive(Clone, Copy)]
pub enum Observation {
    Query(ServiceQuery),
    /// The round trip of a TCP connection, as the kernel has measured it.
    RoundTrip {
        peer: IpAddr,
        ms: f64,
    },
}

/// A client asked for a service.
#[derive(Clone, Copy)]
pub struct ServiceQuery {
    /// The digest of the service's name, which is the same in the next plan.
    pub service: u64,
    pub lane: Lane,
    pub client: Client,
}

/// A pin that a worker has made or renewed.
#[derive(Clone, Copy)]
pub struct LocalPin {
    pub pin: PinRecord,
    /// Who sent the query. With a client subnet, one source can have pins made for any number of networks.
    pub source: IpAddr,
    /// The client belongs to this node's own shard.
    pub is_of_shard: bool,
}

/// A worker's end of the queue.
pub struct ObservationSender {
    observations: Producer<Observation>,
    /// Pins have a ring of their own, so that a flood of new sources cannot crowd them out.
    pins: Producer<LocalPin>,
    /// Hashes of the queries that have been passed on in this second.
    recent: Box<[u32; RECENT]>,
}

/// The control task's end of the queue.
pub struct ObservationReceiver {
    observations: Consumer<Observation>,
    pins: Consumer<LocalPin>,
}

/// What has been taken from the workers' queues.
#[derive(Default)]
pub struct ObservationBatch {
    pub observations: Vec<Observation>,
    pub pins: Vec<LocalPin>,
}

pub fn queue() -> (ObservationSender, ObservationReceiver) {
    let (observations_in, observations_out) = RingBuffer::new(MAX_OBSERVATIONS);
    let (pins_in, pins_out) = RingBuffer::new(MAX_PINS);
    let sender = ObservationSender { observations: observations_in, pins: pins_in, recent: Box::new([0; RECENT]) };
    let receiver = ObservationReceiver { observations: observations_out, pins: pins_out };
    (sender, receiver)
}

impl ObservationSender {
    /// Passes on a query, once a second for each source; or with `by_subnet`, for each source and client subnet.
    #[inline]
    pub fn seen(&mut self, query: ServiceQuery, by_subnet: bool, now: Seconds) {
        let number = |address: IpAddr| match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => wire::digest(0, &address.octets()),
        };
        let subnet = match query.client.subnet {
            Some(subnet) if by_subnet => subnet.address.map_or(0, number),
            _ => 0,
        };
        let hash = wire::mix(
            wire::mix(query.service ^ number(query.client.source))
                ^ subnet
                ^ (u64::from(now) << 2 | query.lane as u64) << 30,
        );
        let slot = &mut self.recent[hash as usize % RECENT];
        let tag = (hash >> 32) as u32;
        if *slot != tag && self.observations.push(Observation::Query(query)).is_ok() {
            *slot = tag;
        }
    }

    pub fn round_trip(&mut self, peer: IpAddr, ms: f64) {
        // If the ring is full, a later connection gives another sample.
        let _ = self.observations.push(Observation::RoundTrip { peer, ms });
    }

    #[inline]
    pub fn pin(&mut self, pin: LocalPin) {
        // If the ring is full, the client's next query makes the pin again.
        let _ = self.pins.push(pin);
    }
}

impl ObservationReceiver {
    /// Takes only what is there now, so that a busy worker cannot keep the caller.
    pub fn empty_into(&mut self, batch: &mut ObservationBatch) {
        batch.observations.extend(self.observations.read_chunk(self.observations.slots()).into_iter().flatten());
        batch.pins.extend(self.pins.read_chunk(self.pins.slots()).into_iter().flatten());
    }
}
