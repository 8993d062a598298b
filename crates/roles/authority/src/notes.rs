//! What workers tell the control task. They never wait: a note that finds its ring full is dropped, and the client's
//! next query makes it again.

use std::net::IpAddr;

use rtrb::{Consumer, Producer, RingBuffer};
use steer::{Client, Lane, PinRecord, Seconds};

/// Of each ring, which is emptied ten times a second.
const NOTES: usize = 2048;
const PINS: usize = 16_384;
const RECENT: usize = 2048;

#[derive(Clone, Copy)]
pub enum Note {
    Seen(Sighting),
    RoundTrip { peer: IpAddr, ms: f64 },
}

/// A client asked for a service.
#[derive(Clone, Copy)]
pub struct Sighting {
    /// The digest of its name, which is the same in the next plan.
    pub service: u64,
    pub lane: Lane,
    pub client: Client,
}

/// One worker's end.
pub struct Notepad {
    notes: Producer<Note>,
    /// Apart, so that a flood of new sources cannot crowd them out.
    pins: Producer<(PinRecord, bool)>,
    /// By hash, the sightings of this second.
    recent: Box<[u32; RECENT]>,
}

pub struct Tray {
    notes: Consumer<Note>,
    pins: Consumer<(PinRecord, bool)>,
}

pub fn pair() -> (Notepad, Tray) {
    let notes = RingBuffer::new(NOTES);
    let pins = RingBuffer::new(PINS);
    (Notepad { notes: notes.0, pins: pins.0, recent: Box::new([0; RECENT]) }, Tray { notes: notes.1, pins: pins.1 })
}

impl Notepad {
    /// Unless the subnet matters, each source is noted once a second.
    #[inline]
    pub fn seen(&mut self, sighting: Sighting, by_subnet: bool, now: Seconds) {
        let number = |address: IpAddr| match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => wire::digest(0, &address.octets()),
        };
        let subnet = sighting.client.subnet.filter(|_| by_subnet).and_then(|subnet| subnet.address).map_or(0, number);
        let hash = wire::mix(
            wire::mix(sighting.service ^ number(sighting.client.source))
                ^ subnet
                ^ (u64::from(now) << 2 | sighting.lane as u64) << 30,
        );
        let slot = &mut self.recent[hash as usize % RECENT];
        let tag = (hash >> 32) as u32;
        if *slot != tag && self.notes.push(Note::Seen(sighting)).is_ok() {
            *slot = tag;
        }
    }

    pub fn round_trip(&mut self, peer: IpAddr, ms: f64) {
        let _ = self.notes.push(Note::RoundTrip { peer, ms });
    }

    #[inline]
    pub fn pin(&mut self, pin: PinRecord, is_of_shard: bool) {
        let _ = self.pins.push((pin, is_of_shard));
    }
}

impl Tray {
    /// Only what is there now, so that a busy worker cannot keep the caller.
    pub fn empty_into(&mut self, notes: &mut Vec<Note>, pins: &mut Vec<(PinRecord, bool)>) {
        notes.extend(self.notes.read_chunk(self.notes.slots()).into_iter().flatten());
        pins.extend(self.pins.read_chunk(self.pins.slots()).into_iter().flatten());
    }
}
