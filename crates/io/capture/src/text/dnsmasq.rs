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
const PATIENCE: Micros = 10 * analysis::SECOND;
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

impl Dnsmasq {
    pub fn line(&mut self, text: &str, time: Micros, batch: &mut Batch) -> Result<(), String> {
        let text = text.replace("<name unprintable>", "<name-unprintable>").to_ascii_lowercase();
        let words: Vec<&str> = text.split_ascii_whitespace().collect();
        let (serial, port, words) = match words[..] {
            [serial, client, ref rest @ ..] if serial.parse::<u64>().is_ok() && endpoint(client).is_some() => {
                (serial.parse().ok(), endpoint(client).unwrap_or_default().1, rest)
            }
            ref all => (None, 0, all),
        };
        match *words {
            [kind, name, "from", client, ..] if is_query(kind) => {
                self.flush(batch);
                let kind = kind.split(['[', ']']).nth(1).unwrap_or_default().replace("type=", "type");
                let (rtype, client) = Rtype::parse(kind.as_bytes())
                    .zip(endpoint(client))
                    .ok_or("this line of dnsmasq's cannot be read")?;
                let route = Route { source: client.0, source_port: port, ..Route::default() };
                let message = Message { name: add_name(name, batch)?, rtype: Some(rtype), ..Message::new(time, route) };
                batch.events.push(Event::Message(message));
                let lost =
                    self.open.iter().take_while(|query| query.message.time.saturating_add(PATIENCE) < time).count();
                self.open.drain(..lost.max(usize::from(self.open.len() == MAX_OPEN)));
                self.open.push_back(Query { serial, name: name.into(), message });
            }
            ["validation", ..] => {}
            // The words before the name say where the answer came from: a server, the cache, a file or a blocklist.
            _ => match words.iter().position(|word| *word == "is").filter(|at| *at >= 2).map(|at| &words[at - 1..]) {
                // The steps of DNSSEC validation, which no client asked for.
                Some([_, _, "ds" | "dnskey", "keytag" | "for", ..] | [_, _, "no", "ds"]) => {}
                Some([name, _, value, ..]) => self.record(serial, name, value, time, batch),
                Some(_) => {}
                None => self.flush(batch),
            },
        }
        Ok(())
    }

    fn record(&mut self, serial: Option<u64>, name: &str, value: &str, time: Micros, batch: &mut Batch) {
        let address = value.parse::<IpAddr>().ok();
        let rtype = match address {
            Some(address) => Some(if address.is_ipv4() { Rtype::A } else { Rtype::AAAA }),
            None => [("-ipv4", Rtype::A), ("-ipv6", Rtype::AAAA)]
                .into_iter()
                .find(|(ending, _)| value.ends_with(ending))
                .map(|known| known.1),
        };
        let code = value.trim_end_matches("-ipv4").trim_end_matches("-ipv6");
        let rcode = parse_rcode(code).filter(|_| code.bytes().all(|byte| byte.is_ascii_alphabetic()));
        let fits = |query: &Query| match query.message.rtype {
            // For these two, NODATA is logged with its family.
            Some(Rtype::A | Rtype::AAAA) if rtype.is_none() => value != "nodata",
            own => rtype.is_none() || [rtype, Some(Rtype::ANY)].contains(&own),
        };
        // A CNAME line does not show which of a name's open queries it answers; the line after it does.
        if let Some(reply) =
            self.reply.as_mut().filter(|reply| serial.is_none() && reply.about.is_none() && !fits(&reply.query))
            && let Some(other) = self.open.iter_mut().find(|query| query.name == reply.query.name && fits(query))
        {
            std::mem::swap(&mut reply.query, other);
        }
        let is_record = value != "<cname>" && rcode.is_none() && code != "nodata";
        let continues = |reply: &Reply| match serial {
            Some(_) => reply.query.serial == serial,
            None => fits(&reply.query) && reply.about.as_ref().is_none_or(|about| about == name && is_record),
        };
        if !self.reply.as_ref().is_some_and(continues) {
            self.flush(batch);
            // The reply to a reverse lookup is logged under the address, and an error under no name at all.
            let asked = name.parse().map_or_else(|_| name.to_owned(), reverse_name);
            let at = match (serial, name) {
                (Some(_), _) => self.open.iter().rposition(|query| query.serial == serial),
                (None, "error") => self.open.len().checked_sub(1),
                (None, _) => {
                    self.open.iter().position(|query| fits(query) && (query.name == asked || query.name == name))
                }
            };
            self.reply = at.and_then(|at| self.open.remove(at)).map(|query| Reply {
                query,
                about: None,
                time,
                rcode: 0,
                addresses: Vec::new(),
            });
        }
        if let Some(reply) = &mut self.reply {
            reply.about = (value != "<cname>").then(|| name.into());
            reply.addresses.extend(address.filter(|_| reply.addresses.len() < MAX_ANSWERS).map(Addr::from));
            reply.rcode = rcode.unwrap_or(reply.rcode);
        }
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
