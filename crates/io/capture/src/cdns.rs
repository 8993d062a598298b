//! C-DNS (RFC 8618). Its maps have small numbers for keys; each is named here as the RFC names it.

use std::io::{BufRead, Read};

use analysis::{Addr, Answer, Batch, Event, Hints, Message, Micros, Route, SECOND, Transport};
use ciborium::Value;
use wire::{Rtype, name};

use crate::stream::Stream;
use crate::{Notes, Source};

/// Many times a usual block of 10,000 lookups. Decoded, a block takes some twenty times its size.
const MAX_BLOCK_BYTES: u64 = 32 << 20;
/// A lookup takes some 50 reads, so this is eight times a usual block.
const MAX_BLOCK_READS: usize = 4_000_000;
const MAX_ANSWERS: usize = 4096;
const BREAK: u8 = 0xff;

pub struct Blocks {
    stream: Stream,
    /// For each set of block parameters.
    ticks_a_second: Vec<i128>,
    /// How many blocks are left, unless a break ends them.
    left: Option<u64>,
    /// The block being read, and how many of its lookups have been.
    current: Option<(Value, usize)>,
}

impl Blocks {
    /// The stream starts with the file's array and its type, `C-DNS`.
    pub fn new(mut stream: Stream) -> Result<Self, String> {
        stream.consume(7);
        let preamble = item(&mut stream).ok_or("its C-DNS preamble is damaged or cut off")?;
        let [major, minor] = [0, 1].map(|key| number(&preamble, key).unwrap_or(0));
        if major != 1 {
            return Err(format!("it is C-DNS format {major}.{minor}; only format 1, of RFC 8618, is read"));
        }
        let ticks = |parameters| {
            get(parameters, 0)
                .and_then(|storage| number(storage, 0))
                .filter(|ticks| *ticks > 0)
                .unwrap_or(SECOND.into())
        };
        let ticks_a_second = list(get(&preamble, 3)).iter().map(ticks).collect();
        stream.need(9);
        let (left, len) = match *stream.available() {
            [0x9f, ..] => (None, 1),
            [head @ 0x80..=0x97, ..] => (Some(u64::from(head & 0x1f)), 1),
            [head @ 0x98..=0x9b, ref rest @ ..] if rest.len() >= 8 => {
                let width = 1 << (head & 3);
                (Some(rest[..width].iter().fold(0, |count, byte| count << 8 | u64::from(*byte))), 1 + width)
            }
            _ => return Err("its C-DNS blocks are missing".into()),
        };
        stream.consume(len);
        Ok(Self { stream, ticks_a_second, left, current: None })
    }
}

impl Source for Blocks {
    fn fill(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<bool, String> {
        if self.current.is_none() {
            if self.left == Some(0) || self.stream.need(1) && self.stream.available()[0] == BREAK {
                return Ok(false);
            }
            self.left = self.left.map(|left| left - 1);
            self.current = item(&mut self.stream).map(|block| (block, 0));
        }
        let Some((value, done)) = &mut self.current else {
            notes.warn(None, || {
                "a C-DNS block is cut off, damaged or too large; the results are for the blocks before it".into()
            });
            return Ok(false);
        };
        let block = Block::new(value, &self.ticks_a_second);
        let lookups = list(get(value, 3));
        while let Some(lookup) = lookups.get(*done).filter(|_| !batch.is_full()) {
            if block.add(lookup, batch).is_none() {
                batch.events.push(Event::Undecodable(block.time(0)));
            }
            *done += 1;
        }
        if *done == lookups.len() {
            let malformed = list(get(value, 5));
            batch.events.extend(
                malformed.iter().map(|message| Event::Undecodable(block.time(number(message, 0).unwrap_or(0)))),
            );
            self.current = None;
        }
        Ok(true)
    }
}

struct Block<'a> {
    ticks_a_second: i128,
    /// Seconds, and ticks.
    earliest: [i128; 2],
    tables: Option<&'a Value>,
}

const IP_ADDRESS: u8 = 0;
const CLASSTYPE: u8 = 1;
const NAME_RDATA: u8 = 2;
const QR_SIG: u8 = 3;
const RRLIST: u8 = 6;
const RR: u8 = 7;

impl<'a> Block<'a> {
    fn new(block: &'a Value, ticks_a_second: &[i128]) -> Self {
        let preamble = get(block, 0);
        let parameters = preamble.and_then(|preamble| number(preamble, 1)).unwrap_or(0);
        let earliest = list(preamble.and_then(|preamble| get(preamble, 0)));
        Self {
            ticks_a_second: ticks_a_second.get(parameters as usize).copied().unwrap_or(SECOND.into()),
            earliest: [0, 1].map(|at| earliest.get(at).and_then(Value::as_integer).map_or(0, i128::from)),
            tables: get(block, 2),
        }
    }

    fn time(&self, ticks: i128) -> Micros {
        let [seconds, base] = self.earliest;
        (seconds * i128::from(SECOND) + (base + ticks) * i128::from(SECOND) / self.ticks_a_second)
            .clamp(0, i64::MAX.into()) as u64
    }

    fn entry(&self, table: u8, index: Option<i128>) -> Option<&'a Value> {
        list(get(self.tables?, table)).get(usize::try_from(index?).ok()?)
    }

    fn bytes(&self, table: u8, index: Option<i128>) -> Option<&'a [u8]> {
        self.entry(table, index)?.as_bytes().map(Vec::as_slice)
    }

    fn rtype(&self, index: Option<i128>) -> Option<Rtype> {
        number(self.entry(CLASSTYPE, index)?, 0)?.try_into().ok().map(Rtype)
    }

    /// Adds a QueryResponse.
    fn add(&self, lookup: &Value, batch: &mut Batch) -> Option<()> {
        let [time_offset, client_address, client_port, id, signature, _, delay, query_name] =
            [0, 1, 2, 3, 4, 5, 6, 7].map(|key| number(lookup, key));
        let signature = match signature {
            Some(_) => self.entry(QR_SIG, signature)?,
            None => &Value::Null,
        };
        let [server_address, server_port, transport_flags, sig_flags, opcode, dns_flags, classtype, rcode] =
            [0, 1, 2, 4, 5, 6, 8, 16].map(|key| number(signature, key));

        // An address may be stored as only its prefix.
        let address = |index| {
            let stored = self.bytes(IP_ADDRESS, index)?;
            let len = if transport_flags.map_or(stored.len() > 4, |flags| flags & 1 == 1) { 16 } else { 4 };
            Addr::from_bytes(&stored.iter().copied().chain(std::iter::repeat(0)).take(len).collect::<Vec<u8>>())
        };
        let transports = [Transport::Udp, Transport::Tcp, Transport::Tls, Transport::Dtls, Transport::Https];
        let route = Route {
            source: address(client_address).unwrap_or(Addr::UNKNOWN),
            destination: address(server_address).unwrap_or(Addr::UNKNOWN),
            source_port: client_port.unwrap_or(0) as u16,
            destination_port: server_port.unwrap_or(0) as u16,
            transport: transport_flags
                .and_then(|flags| transports.get((flags >> 1 & 0xf) as usize).copied())
                .unwrap_or_default(),
        };
        let mut query = Message::new(self.time(time_offset.unwrap_or(0)), route);
        query.id = id.map(|id| id as u16);
        query.opcode = opcode.unwrap_or(0) as u8;
        let bare = query;
        if query_name.is_some() {
            let name = self.bytes(NAME_RDATA, query_name).filter(|name| name::measure(name) == Some(name.len()))?;
            query.name = batch.add_name(name);
            query.rtype = self.rtype(classtype);
        }
        let has = |bit: u8| sig_flags.unwrap_or(1) >> bit & 1 == 1;
        let [has_query, has_response, query_has_no_question, response_has_no_question] = [0, 1, 4, 5].map(has);
        if has_query {
            batch.events.push(Event::Message(if query_has_no_question { bare } else { query }));
        }
        if has_response {
            let [answer, authority] = [1, 2].map(|key| get(lookup, 12).and_then(|extended| number(extended, key)));
            // The response's RA and AA flags.
            let pointing = dns_flags.is_some_and(|flags| flags & (1 << 11 | 1 << 14) == 0);
            let response = Message {
                time: self.time(time_offset.unwrap_or(0) + delay.unwrap_or(0)),
                route: route.reversed(),
                response: true,
                rcode: rcode.map(|rcode| rcode as u16),
                referral: rcode == Some(0) && pointing && answer.is_none() && authority.is_some(),
                answers: batch.add_answers(self.answers(answer)),
                hints: Hints { ttl: self.lowest_ttl(answer.or(authority)).unwrap_or(0), ..Hints::default() },
                ..if response_has_no_question { bare } else { query }
            };
            batch.events.push(Event::Message(response));
        }
        Some(())
    }

    fn lowest_ttl(&self, index: Option<i128>) -> Option<u32> {
        let ttl = |index: &Value| number(self.entry(RR, index.as_integer().map(i128::from))?, 2)?.try_into().ok();
        list(self.entry(RRLIST, index)).iter().take(MAX_ANSWERS).filter_map(ttl).min()
    }

    fn answers(&self, index: Option<i128>) -> impl Iterator<Item = Answer> {
        let mut chain_ttl = Answer::NO_TTL;
        list(self.entry(RRLIST, index)).iter().take(MAX_ANSWERS).filter_map(move |index| {
            let record = self.entry(RR, index.as_integer().map(i128::from))?;
            let ttl =
                number(record, 2).and_then(|ttl| u32::try_from(ttl).ok()).map_or(chain_ttl, |ttl| ttl.min(chain_ttl));
            match self.rtype(number(record, 1))? {
                Rtype::A | Rtype::AAAA => {
                    return Some(Answer {
                        address: Addr::from_bytes(self.bytes(NAME_RDATA, number(record, 3))?)?,
                        ttl,
                    });
                }
                Rtype::CNAME => chain_ttl = ttl,
                _ => {}
            }
            None
        })
    }
}

fn item(stream: &mut Stream) -> Option<Value> {
    ciborium::from_reader(Rationed { bytes: stream.take(MAX_BLOCK_BYTES), reads_left: MAX_BLOCK_READS }).ok()
}

/// Bounds the number of values that are decoded, since each takes at least one read. A bound on bytes alone is not
/// enough: a value of one byte takes 32 in memory.
struct Rationed<R> {
    bytes: R,
    reads_left: usize,
}

impl<R: Read> Read for Rationed<R> {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        self.reads_left = self.reads_left.checked_sub(1).ok_or(std::io::ErrorKind::FileTooLarge)?;
        self.bytes.read(out)
    }
}

/// No map of the format has more than a few dozen keys.
fn get(map: &Value, key: u8) -> Option<&Value> {
    map.as_map()?.iter().take(64).find(|(found, _)| found.as_integer() == Some(key.into())).map(|(_, value)| value)
}

fn number(map: &Value, key: u8) -> Option<i128> {
    get(map, key)?.as_integer().map(i128::from)
}

fn list(value: Option<&Value>) -> &[Value] {
    value.and_then(Value::as_array).map_or(&[], Vec::as_slice)
}
