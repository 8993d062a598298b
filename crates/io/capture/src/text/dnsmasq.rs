//! dnsmasq's log, which Pi-hole writes too.
//!
//! A reply is one line for each record, and names no client. With `log-queries=extra` each line has its query's serial
//! number; without it a reply goes to the oldest open query for that name.

use std::collections::VecDeque;
use std::net::IpAddr;

use analysis::{Addr, Answer, Batch, Event, Message, Micros, Route, parse_rcode};
use wire::{Rtype, reverse_name};

use super::{add_name, endpoint, prefix};

/// dnsmasq forwards 150 queries at a time by default.
const MAX_OPEN: usize = 1024;
/// By then a query has been given up, and a reply is for a later one.
const QUERY_TIMEOUT: Micros = 10 * analysis::SECOND;
const MAX_ANSWERS: usize = 256;
const MAX_PREFIX_WORDS: usize = 100;
const PROGRAMS: [&str; 2] = ["dnsmasq", "pihole-FTL"];
/// The words that stand before the name in an answer. With these, its line is known even without the program's name.
const SOURCES: [&str; 9] =
    ["reply", "cached", "cached-stale", "config", "auth", "DHCP", "blocked", "denied", "blacklisted"];

/// Where a line's words have a query, an answer to one, or a step between the two.
pub fn message_start(words: &[&str]) -> Option<usize> {
    let is_step = |at: &usize| match words[*at..] {
        [kind, _, "from", _, ..] | [kind, "<name", "unprintable>", "from", _, ..] => is_query(kind),
        ["forwarded", _, "to", server, ..] => endpoint(server).is_some(),
        [source, _, "is", _, ..] | [source, "<name", "unprintable>", "is", _, ..] => {
            SOURCES.contains(&source) || source.starts_with('/') || prefix::names_program(&words[..*at], &PROGRAMS)
        }
        _ => false,
    };
    let step = (0..words.len().min(MAX_PREFIX_WORDS)).find(is_step)?;
    // With `log-queries=extra`, the serial number and the client come first. Pi-hole has up to three words for a source.
    let is_serial = |at: &usize| {
        words[*at].parse::<u64>().is_ok() && words[*at + 1].contains('/') && endpoint(words[*at + 1]).is_some()
    };
    Some((step.saturating_sub(5)..step).rfind(is_serial).unwrap_or(step))
}

fn is_query(word: &str) -> bool {
    word.starts_with("query[") || word.starts_with("auth[")
}

#[derive(Default)]
pub struct Dnsmasq {
    open: VecDeque<Query>,
    reply: Option<Reply>,
}

struct Query {
    serial: Option<u64>,
    name: String,
    message: Message,
}

struct Reply {
    query: Query,
    /// The name that its last line was about, or none after a CNAME, when the next line's is not yet known.
    about: Option<String>,
    time: Micros,
    rcode: u16,
    addresses: Vec<Addr>,
}

/// One line of a reply: `SOURCE NAME is VALUE`.
struct AnswerLine<'a> {
    serial: Option<u64>,
    name: &'a str,
    value: &'a str,
    address: Option<IpAddr>,
    /// A or AAAA, if the value shows a family of addresses.
    rtype: Option<Rtype>,
    rcode: Option<u16>,
    is_nodata: bool,
}

impl<'a> AnswerLine<'a> {
    fn new(serial: Option<u64>, name: &'a str, value: &'a str) -> Self {
        let address = value.parse::<IpAddr>().ok();
        let rtype = match address {
            Some(IpAddr::V4(_)) => Some(Rtype::A),
            Some(IpAddr::V6(_)) => Some(Rtype::AAAA),
            None if value.ends_with("-ipv4") => Some(Rtype::A),
            None if value.ends_with("-ipv6") => Some(Rtype::AAAA),
            None => None,
        };
        let code = value.trim_end_matches("-ipv4").trim_end_matches("-ipv6");
        let rcode = if code.bytes().all(|byte| byte.is_ascii_alphabetic()) { parse_rcode(code) } else { None };
        Self { serial, name, value, address, rtype, rcode, is_nodata: code == "nodata" }
    }

    fn is_cname(&self) -> bool {
        self.value == "<cname>"
    }

    /// Whether the line could answer a query of that type.
    fn fits(&self, query: &Query) -> bool {
        let asked = query.message.rtype;
        match self.rtype {
            Some(_) => asked == self.rtype || asked == Some(Rtype::ANY),
            // For these two types, NODATA is logged with its family.
            None => !matches!(asked, Some(Rtype::A | Rtype::AAAA)) || self.value != "nodata",
        }
    }

    /// Whether the line is a further one of that reply.
    fn continues(&self, reply: &Reply) -> bool {
        if self.serial.is_some() {
            return reply.query.serial == self.serial;
        }
        let is_record = !self.is_cname() && self.rcode.is_none() && !self.is_nodata;
        self.fits(&reply.query) && reply.about.as_ref().is_none_or(|about| about == self.name && is_record)
    }
}

impl Dnsmasq {
    pub fn line(&mut self, text: &str, time: Micros, batch: &mut Batch) -> Result<(), String> {
        let text = text.replace("<name unprintable>", "<name-unprintable>").to_ascii_lowercase();
        let words: Vec<&str> = text.split_ascii_whitespace().collect();
        let mut words = &words[..];
        let mut serial = None;
        let mut client_port = 0;
        if let [first, second, rest @ ..] = words
            && let Ok(number) = first.parse::<u64>()
            && let Some((_, port)) = endpoint(second)
        {
            serial = Some(number);
            client_port = port;
            words = rest;
        }
        match *words {
            [kind, name, "from", client, ..] if is_query(kind) => {
                self.flush(batch);
                let unreadable = "this line of dnsmasq's cannot be read";
                let kind = kind.split(['[', ']']).nth(1).unwrap_or_default().replace("type=", "type");
                let rtype = Rtype::parse(kind.as_bytes()).ok_or(unreadable)?;
                let (source, _) = endpoint(client).ok_or(unreadable)?;
                let route = Route { source, source_port: client_port, ..Route::default() };
                let message = Message { name: add_name(name, batch)?, rtype: Some(rtype), ..Message::new(time, route) };
                batch.events.push(Event::Message(message));
                self.remember(Query { serial, name: name.into(), message });
            }
            ["validation", ..] => {}
            // The words before the name say where the answer came from: a server, the cache, a file or a blocklist.
            _ => match words.iter().position(|word| *word == "is").filter(|at| *at >= 2).map(|at| &words[at - 1..]) {
                // The steps of DNSSEC validation, which no client asked for.
                Some([_, _, "ds" | "dnskey", "keytag" | "for", ..] | [_, _, "no", "ds"]) => {}
                Some([name, _, value, ..]) => self.answer(&AnswerLine::new(serial, name, value), time, batch),
                Some(_) => {}
                None => self.flush(batch),
            },
        }
        Ok(())
    }

    /// Keeps a query open for its reply, and forgets those that have waited too long or have no room.
    fn remember(&mut self, query: Query) {
        let now = query.message.time;
        let lost = self.open.iter().take_while(|open| open.message.time.saturating_add(QUERY_TIMEOUT) < now).count();
        self.open.drain(..lost.max(usize::from(self.open.len() == MAX_OPEN)));
        self.open.push_back(query);
    }

    fn answer(&mut self, line: &AnswerLine<'_>, time: Micros, batch: &mut Batch) {
        // A CNAME line does not show which of a name's open queries it answers; the line after it does.
        if line.serial.is_none()
            && let Some(reply) = &mut self.reply
            && reply.about.is_none()
            && !line.fits(&reply.query)
            && let Some(other) = self.open.iter_mut().find(|query| query.name == reply.query.name && line.fits(query))
        {
            std::mem::swap(&mut reply.query, other);
        }
        if !self.reply.as_ref().is_some_and(|reply| line.continues(reply)) {
            self.flush(batch);
            let query = self.take_query_answered_by(line);
            self.reply = query.map(|query| Reply { query, about: None, time, rcode: 0, addresses: Vec::new() });
        }
        let Some(reply) = &mut self.reply else { return };
        reply.about = (!line.is_cname()).then(|| line.name.into());
        reply.rcode = line.rcode.unwrap_or(reply.rcode);
        if let Some(address) = line.address
            && reply.addresses.len() < MAX_ANSWERS
        {
            reply.addresses.push(address.into());
        }
    }

    fn take_query_answered_by(&mut self, line: &AnswerLine<'_>) -> Option<Query> {
        let at = if line.serial.is_some() {
            self.open.iter().rposition(|query| query.serial == line.serial)
        } else if line.name == "error" {
            // An error is logged under no name at all, so it is taken for the latest query's.
            self.open.len().checked_sub(1)
        } else {
            // The reply to a reverse lookup is logged under the address.
            let asked = line.name.parse().map_or_else(|_| line.name.to_owned(), reverse_name);
            self.open.iter().position(|query| line.fits(query) && (query.name == asked || query.name == line.name))
        };
        self.open.remove(at?)
    }

    /// Passes on the reply whose lines have been read.
    pub fn flush(&mut self, batch: &mut Batch) {
        let Some(Reply { query: Query { name, message, .. }, time, rcode, addresses, .. }) = self.reply.take() else {
            return;
        };
        let Ok(name) = add_name(&name, batch) else { return };
        let answers = batch.add_answers(addresses.into_iter().map(|address| Answer { address, ttl: Answer::NO_TTL }));
        batch.events.push(Event::Message(Message {
            time,
            route: message.route.reversed(),
            response: true,
            rcode: Some(rcode),
            name,
            answers,
            ..message
        }));
    }
}
