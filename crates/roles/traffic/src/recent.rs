//! The latest replies, for the query log and for replays. They are kept as bytes, and read only when asked for.

use std::collections::VecDeque;
use std::net::IpAddr;

use analysis::{Batch, Classifier, Event, Kind, Lookup, Micros, Route};
use protocol::{Asked, Logged};
use wire::{Name, Rtype};

const KEPT: usize = 5000;

#[derive(Default)]
pub struct Recent(VecDeque<KeptReply>);

struct KeptReply {
    time: Micros,
    client: IpAddr,
    bytes: Vec<u8>,
}

impl Recent {
    pub fn add(&mut self, time: Micros, client: IpAddr, reply: &[u8]) {
        // The oldest reply's buffer is used again, so that a full list allocates nothing.
        let oldest = if self.0.len() == KEPT { self.0.pop_front() } else { None };
        let mut bytes = oldest.map(|oldest| oldest.bytes).unwrap_or_default();
        bytes.clear();
        bytes.extend_from_slice(&reply[..reply.len().min(wire::MAX_UDP_LEN)]);
        self.0.push_back(KeptReply { time, client, bytes });
    }

    /// Lists the replies, the newest first.
    pub fn list(&self, classifier: &Classifier) -> Vec<Logged> {
        let mut batch = Batch::default();
        let read = |KeptReply { time, client, bytes }: &KeptReply| {
            batch.clear();
            batch.add_message(*time, Route::default(), bytes, 0);
            let [Event::Message(response)] = &batch.events[..] else { return None };
            let lookup = Lookup::alone(response, batch.name(response.name), batch.answers(response.answers));
            let Rtype(rtype) = lookup.rtype?;
            let name = Name::from_wire(lookup.name).to_string();
            Some(Logged {
                time: analysis::time_text(*time, false),
                asked: Asked { name, rtype, source: *client, subnet: lookup.subnet.get() },
                rcode: analysis::rcode_name(lookup.rcode?),
                kind: Kind::of(classifier.verdict(&lookup).map(|why| why.reason)).name().into(),
                answers: lookup.answers.iter().map(|answer| answer.address.ip()).collect(),
            })
        };
        self.0.iter().rev().filter_map(read).collect()
    }
}
