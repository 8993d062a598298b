//! A transfer to a secondary, a message at a time (RFC 5936, RFC 1995).

use std::iter::{Peekable, once};

use wire::{Header, Owner, Query, Rcode, Reply, Rtype, Section};
use zone::Record;
use zone::records::is_later;

use crate::{History, tsig};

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
    pub fn new(request: &[u8], history: &History, their_serial: Option<u32>, has_our_copy: bool) -> Self {
        let each = |part: std::sync::Arc<[Record]>| (0..part.len()).map(move |at| part[at].clone());
        let soa = || once(history.soa.clone());
        let steps = match their_serial {
            Some(serial) if has_our_copy => history.steps_since(serial).map(Vec::from),
            _ => None,
        };
        let is_up_to_date = their_serial.is_some_and(|serial| !is_later(history.serial(), serial));
        let extent;
        let records: Box<dyn Iterator<Item = Record> + Send> = if is_up_to_date {
            extent = None;
            Box::new(soa())
        } else if let Some(steps) = steps {
            extent = Some("the changes to");
            Box::new(soa().chain(steps.into_iter().flat_map(each)).chain(soa()))
        } else {
            extent = Some("all of");
            let others = each(history.records.clone()).filter(|record| record.rtype != Rtype::SOA);
            Box::new(soa().chain(others).chain(soa()))
        };
        Self { request: request.into(), records: records.peekable(), extent }
    }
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
