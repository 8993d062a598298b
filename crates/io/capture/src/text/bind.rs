//! BIND's query log.
//!
//! It has no responses. But where the category `query-errors` goes to the same place, as it does by default, a query that
//! was not answered is followed by a line that says so.

use std::collections::VecDeque;

use analysis::{Addr, Batch, Event, Message, Micros, Route, SECOND, Transport, parse_rcode};
use wire::Rtype;

use super::{add_name, endpoint};

/// BIND gives up on a query after ten seconds by default.
const QUERY_TIMEOUT: Micros = 12 * SECOND;
const MAX_HELD: usize = 4096;
const SERVFAIL: u16 = 2;

pub struct Bind {
    /// Whether a query is held back until its failure could have been logged, to be given that response code.
    awaits_failures: bool,
    held: VecDeque<Query>,
}

struct Query {
    name: String,
    message: Message,
}

/// Where a line's words have `client …: query: …` or `client …: query failed …`.
pub fn message_start(words: &[&str]) -> Option<usize> {
    let verb = words.windows(2).position(|pair| matches!(pair, ["query:", _] | ["query", "failed"]))?;
    words[..verb].iter().rposition(|word| word.rsplit('>').next() == Some("client"))
}

impl Bind {
    pub fn new(awaits_failures: bool) -> Self {
        Self { awaits_failures, held: VecDeque::new() }
    }

    /// `client @0x1 192.0.2.1#5353 (name): [view v: ]query: name IN A +E(0)T (192.0.2.53)`
    pub fn message(&mut self, words: &[&str], time: Micros, batch: &mut Batch) -> Result<(), String> {
        let unreadable = || "this line of BIND's cannot be read".to_owned();
        // A signed query has its key's name after the port.
        let client = words.iter().take(3).find_map(|word| endpoint(word.split('/').next()?.trim_end_matches(':')));
        let Some(verb) = words.iter().position(|word| *word == "query:") else {
            return client.map(|client| self.note_failure(client, words)).ok_or_else(unreadable);
        };
        let (source, source_port) = client.ok_or_else(unreadable)?;
        let [name, _class, rtype, flags, rest @ ..] = &words[verb + 1..] else { return Err(unreadable()) };
        let (destination, _) =
            rest.first().and_then(|server| endpoint(server.trim_matches(['(', ')']))).unwrap_or_default();
        let transport = if flags.contains('T') { Transport::Tcp } else { Transport::Udp };
        let route = Route { source, source_port, destination, destination_port: 0, transport };
        let message = Message {
            name: add_name(name, batch)?,
            rtype: Some(Rtype::parse(rtype.as_bytes()).ok_or_else(unreadable)?),
            ..Message::new(time, route)
        };
        if !self.awaits_failures {
            batch.events.push(Event::Message(message));
            return Ok(());
        }
        self.held.push_back(Query { name: (*name).into(), message });
        while self.held.len() > MAX_HELD || self.held.front().is_some_and(|query| query.is_settled(time)) {
            self.release_oldest(batch);
        }
        Ok(())
    }

    /// `… query failed (REFUSED) for name/IN/A at query.c:5691`. Any cause but a response code led to SERVFAIL.
    fn note_failure(&mut self, client: (Addr, u16), words: &[&str]) {
        let mut rest = words.iter().skip_while(|word| **word != "failed").skip(1);
        let rcode = rest.next().and_then(|cause| parse_rcode(cause.trim_matches(['(', ')']))).unwrap_or(SERVFAIL);
        let question = rest.skip_while(|word| **word != "for").nth(1);
        let name = question.and_then(|question| question.rsplitn(3, '/').nth(2));
        let failed = self.held.iter_mut().rev().find(|query| {
            let Message { route, rcode, .. } = query.message;
            (route.source, route.source_port) == client && rcode.is_none() && name == Some(&query.name)
        });
        if let Some(query) = failed {
            query.message.rcode = Some(rcode);
        }
    }

    fn release_oldest(&mut self, batch: &mut Batch) {
        // The name was read once when the query was held, so it can be read again.
        if let Some(query) = self.held.pop_front()
            && let Ok(name) = add_name(&query.name, batch)
        {
            batch.events.push(Event::Message(Message { name, ..query.message }));
        }
    }

    pub fn flush(&mut self, batch: &mut Batch) {
        while !self.held.is_empty() {
            self.release_oldest(batch);
        }
    }
}

impl Query {
    fn is_settled(&self, now: Micros) -> bool {
        self.message.time.abs_diff(now) > QUERY_TIMEOUT
    }
}
