//! A transfer to a secondary, a message at a time (RFC 5936, RFC 1995).

use std::collections::VecDeque;
use std::iter::{Peekable, once};
use std::sync::Arc;

use wire::{Header, Owner, Query, Rcode, Reply, Rtype, Section};
use zone::records::is_later;
use zone::{Record, Zone};

use crate::{Step, Transferable, tsig};

/// How many names' records are unpacked at a time.
const NAMES_AT_ONCE: usize = 256;
/// A message ends once it is past this, which is as far as a compression pointer reaches.
const USUAL_BYTES: usize = 16 << 10;

pub struct Outgoing {
    request: Vec<u8>,
    records: Peekable<Box<dyn Iterator<Item = Record> + Send>>,
    /// How much of the zone is sent, in words that go before its name. It is absent if the secondary is up to date.
    pub extent: Option<&'static str>,
}

impl Outgoing {
    /// `their_serial` is the serial in an IXFR request. Steps are given only to a secondary that `has_our_copy` of that serial.
    pub fn new(request: &[u8], transferable: &Transferable, their_serial: Option<u32>, has_our_copy: bool) -> Self {
        let Transferable { zone, history } = transferable;
        let soa = || once(zone.soa());
        let is_up_to_date = their_serial.is_some_and(|serial| !is_later(zone.serial(), serial));
        let steps =
            their_serial.filter(|_| has_our_copy && !is_up_to_date).and_then(|serial| history.steps_since(serial));
        let extent;
        let records: Box<dyn Iterator<Item = Record> + Send> = if is_up_to_date {
            extent = None;
            Box::new(soa())
        } else if let Some(steps) = steps {
            extent = Some("the changes to");
            Box::new(soa().chain(steps.into_iter().flat_map(Step::into_records)).chain(soa()))
        } else {
            extent = Some("all of");
            let others = all_records(zone.clone()).filter(|record| record.rtype != Rtype::SOA);
            Box::new(soa().chain(others).chain(soa()))
        };
        Self { request: request.into(), records: records.peekable(), extent }
    }
}

/// Unpacks the zone as it is read, so that a transfer holds little memory of its own.
fn all_records(zone: Arc<Zone>) -> impl Iterator<Item = Record> {
    let mut unpacked = VecDeque::new();
    let mut last_owner: Option<Arc<[u8]>> = None;
    std::iter::from_fn(move || {
        if unpacked.is_empty() {
            let names = zone.transferred_after(last_owner.as_deref()).filter(|records| !records.is_empty());
            unpacked.extend(names.take(NAMES_AT_ONCE).flatten());
        }
        let record: Record = unpacked.pop_front()?;
        last_owner = Some(record.owner.clone());
        Some(record)
    })
}

impl Iterator for Outgoing {
    type Item = Vec<u8>;

    /// The next message, which leaves room for a TSIG record.
    fn next(&mut self) -> Option<Vec<u8>> {
        self.records.peek()?;
        let query = Query::parse(Header::parse(&self.request)?, &self.request);
        let mut out = vec![0; wire::MAX_TCP_LEN - tsig::MAX_LEN];
        let mut reply = Reply::new(&query, &[], &mut out);
        reply.set_authoritative();
        while reply.size() < USUAL_BYTES
            && let Some(Record { owner, rtype, ttl, data }) = self.records.peek()
            && reply.records(Section::Answer, Owner::Name(owner), *rtype, *ttl, [&**data]).is_ok()
        {
            self.records.next();
        }
        // A record that fits no message ends the transfer, with SERVFAIL.
        let is_stuck = reply.counts()[0] == 0;
        if is_stuck {
            self.records.by_ref().for_each(drop);
        }
        let len = reply.finish(if is_stuck { Rcode::ServFail } else { Rcode::NoError }, 0);
        out.truncate(len);
        Some(out)
    }
}
