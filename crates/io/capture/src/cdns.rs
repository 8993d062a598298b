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

// The keys of a FilePreamble, and of the maps within it.
const MAJOR_FORMAT_VERSION: u8 = 0;
const MINOR_FORMAT_VERSION: u8 = 1;
const BLOCK_PARAMETERS: u8 = 3;
const STORAGE_PARAMETERS: u8 = 0;
const TICKS_PER_SECOND: u8 = 0;

// The keys of a Block, and of its preamble.
const BLOCK_PREAMBLE: u8 = 0;
const BLOCK_TABLES: u8 = 2;
const QUERY_RESPONSES: u8 = 3;
const MALFORMED_MESSAGES: u8 = 5;
const EARLIEST_TIME: u8 = 0;
const BLOCK_PARAMETERS_INDEX: u8 = 1;

// The keys of BlockTables.
const IP_ADDRESS: u8 = 0;
const CLASSTYPE: u8 = 1;
const NAME_RDATA: u8 = 2;
const QR_SIG: u8 = 3;
const RRLIST: u8 = 6;
const RR: u8 = 7;

// The keys of a QueryResponse, and of its extended data. A MalformedMessage has the first too.
const TIME_OFFSET: u8 = 0;
const CLIENT_ADDRESS_INDEX: u8 = 1;
const CLIENT_PORT: u8 = 2;
const TRANSACTION_ID: u8 = 3;
const QR_SIGNATURE_INDEX: u8 = 4;
const RESPONSE_DELAY: u8 = 6;
const QUERY_NAME_INDEX: u8 = 7;
const RESPONSE_EXTENDED: u8 = 12;
const ANSWER_INDEX: u8 = 1;
const AUTHORITY_INDEX: u8 = 2;

// The keys of a QueryResponseSignature.
const SERVER_ADDRESS_INDEX: u8 = 0;
const SERVER_PORT: u8 = 1;
const QR_TRANSPORT_FLAGS: u8 = 2;
const QR_SIG_FLAGS: u8 = 4;
const QUERY_OPCODE: u8 = 5;
const QR_DNS_FLAGS: u8 = 6;
const QUERY_CLASSTYPE_INDEX: u8 = 8;
const RESPONSE_RCODE: u8 = 16;

// The bits of qr-sig-flags, and of qr-dns-flags.
const HAS_QUERY: i128 = 1 << 0;
const HAS_RESPONSE: i128 = 1 << 1;
const QUERY_HAS_NO_QUESTION: i128 = 1 << 4;
const RESPONSE_HAS_NO_QUESTION: i128 = 1 << 5;
const RESPONSE_RA: i128 = 1 << 11;
const RESPONSE_AA: i128 = 1 << 14;

// The keys of an RR, and of a ClassType.
const CLASSTYPE_INDEX: u8 = 1;
const TTL: u8 = 2;
const RDATA_INDEX: u8 = 3;
const TYPE: u8 = 0;

pub struct Blocks {
    stream: Stream,
    /// The resolution of times, for each set of block parameters.
    ticks_a_second: Vec<i128>,
    /// How many blocks are left, unless a break ends them.
    left: Option<u64>,
    current: Option<CurrentBlock>,
}

struct CurrentBlock {
    value: Value,
    /// How many of its lookups have been passed on.
    done: usize,
}

impl Blocks {
    /// The stream starts with the file's array and its type, `C-DNS`.
    pub fn new(mut stream: Stream) -> Result<Self, String> {
        stream.consume(7);
        let preamble = read_item(&mut stream).ok_or("its C-DNS preamble is damaged or cut off")?;
        let major = number(&preamble, MAJOR_FORMAT_VERSION).unwrap_or(0);
        let minor = number(&preamble, MINOR_FORMAT_VERSION).unwrap_or(0);
        if major != 1 {
            return Err(format!("it is C-DNS format {major}.{minor}; only format 1, of RFC 8618, is read"));
        }
        let ticks = |parameters| {
            get(parameters, STORAGE_PARAMETERS)
                .and_then(|storage| number(storage, TICKS_PER_SECOND))
                .filter(|ticks| *ticks > 0)
                .unwrap_or(SECOND.into())
        };
        let ticks_a_second = list(get(&preamble, BLOCK_PARAMETERS)).iter().map(ticks).collect();
        // The head of the array of blocks: CBOR gives no length, a short one in the first byte, or a long one after it.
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
            self.current = read_item(&mut self.stream).map(|block| CurrentBlock { value: block, done: 0 });
        }
        let Some(CurrentBlock { value, done }) = &mut self.current else {
            notes.warn(None, || {
                "a C-DNS block is cut off, damaged or too large; the results are for the blocks before it".into()
            });
            return Ok(false);
        };
        let block = Block::new(value, &self.ticks_a_second);
        let lookups = list(get(value, QUERY_RESPONSES));
        while !batch.is_full()
            && let Some(lookup) = lookups.get(*done)
        {
            if block.add(lookup, batch).is_none() {
                batch.events.push(Event::Undecodable(block.time(0)));
            }
            *done += 1;
        }
        if *done == lookups.len() {
            let malformed = list(get(value, MALFORMED_MESSAGES));
            batch.events.extend(
                malformed
                    .iter()
                    .map(|message| Event::Undecodable(block.time(number(message, TIME_OFFSET).unwrap_or(0)))),
            );
            self.current = None;
        }
        Ok(true)
    }
}

struct Block<'a> {
    ticks_a_second: i128,
    earliest_seconds: i128,
    earliest_ticks: i128,
    tables: Option<&'a Value>,
}

impl<'a> Block<'a> {
    fn new(block: &'a Value, ticks_a_second: &[i128]) -> Self {
        let preamble = get(block, BLOCK_PREAMBLE);
        let parameters = preamble.and_then(|preamble| number(preamble, BLOCK_PARAMETERS_INDEX)).unwrap_or(0);
        let earliest = list(preamble.and_then(|preamble| get(preamble, EARLIEST_TIME)));
        let part_of_earliest = |at: usize| earliest.get(at).and_then(Value::as_integer).map_or(0, i128::from);
        Self {
            ticks_a_second: ticks_a_second.get(parameters as usize).copied().unwrap_or(SECOND.into()),
            earliest_seconds: part_of_earliest(0),
            earliest_ticks: part_of_earliest(1),
            tables: get(block, BLOCK_TABLES),
        }
    }

    fn time(&self, ticks: i128) -> Micros {
        let fraction = (self.earliest_ticks + ticks) * i128::from(SECOND) / self.ticks_a_second;
        (self.earliest_seconds * i128::from(SECOND) + fraction).clamp(0, i64::MAX.into()) as u64
    }

    fn entry(&self, table: u8, index: Option<i128>) -> Option<&'a Value> {
        list(get(self.tables?, table)).get(usize::try_from(index?).ok()?)
    }

    fn bytes(&self, table: u8, index: Option<i128>) -> Option<&'a [u8]> {
        self.entry(table, index)?.as_bytes().map(Vec::as_slice)
    }

    fn rtype(&self, index: Option<i128>) -> Option<Rtype> {
        number(self.entry(CLASSTYPE, index)?, TYPE)?.try_into().ok().map(Rtype)
    }

    /// Adds the messages of a QueryResponse. Returns `None` if it cannot be decoded.
    fn add(&self, lookup: &Value, batch: &mut Batch) -> Option<()> {
        let signature = match number(lookup, QR_SIGNATURE_INDEX) {
            None => &Value::Null,
            index => self.entry(QR_SIG, index)?,
        };
        let time_offset = number(lookup, TIME_OFFSET).unwrap_or(0);
        let route = self.route(lookup, signature);
        let without_question = Message {
            id: number(lookup, TRANSACTION_ID).map(|id| id as u16),
            opcode: number(signature, QUERY_OPCODE).unwrap_or(0) as u8,
            ..Message::new(self.time(time_offset), route)
        };
        let mut query = without_question;
        if let Some(index) = number(lookup, QUERY_NAME_INDEX) {
            let name = self.bytes(NAME_RDATA, Some(index)).filter(|name| name::measure(name) == Some(name.len()))?;
            query.name = batch.add_name(name);
            query.rtype = self.rtype(number(signature, QUERY_CLASSTYPE_INDEX));
        }
        let flags = number(signature, QR_SIG_FLAGS).unwrap_or(HAS_QUERY);
        if flags & HAS_QUERY != 0 {
            batch.events.push(Event::Message(if flags & QUERY_HAS_NO_QUESTION != 0 {
                without_question
            } else {
                query
            }));
        }
        if flags & HAS_RESPONSE != 0 {
            let extended = get(lookup, RESPONSE_EXTENDED);
            let answer = extended.and_then(|extended| number(extended, ANSWER_INDEX));
            let authority = extended.and_then(|extended| number(extended, AUTHORITY_INDEX));
            let rcode = number(signature, RESPONSE_RCODE);
            let may_refer =
                number(signature, QR_DNS_FLAGS).is_some_and(|flags| flags & (RESPONSE_RA | RESPONSE_AA) == 0);
            let response = Message {
                time: self.time(time_offset + number(lookup, RESPONSE_DELAY).unwrap_or(0)),
                route: route.reversed(),
                response: true,
                rcode: rcode.map(|rcode| rcode as u16),
                referral: rcode == Some(0) && may_refer && answer.is_none() && authority.is_some(),
                answers: batch.add_answers(self.answers(answer)),
                hints: Hints { ttl: self.lowest_ttl(answer.or(authority)).unwrap_or(0), ..Hints::default() },
                ..if flags & RESPONSE_HAS_NO_QUESTION != 0 { without_question } else { query }
            };
            batch.events.push(Event::Message(response));
        }
        Some(())
    }

    /// The route from client to server.
    fn route(&self, lookup: &Value, signature: &Value) -> Route {
        // The lowest bit is set for IPv6, and the next four give the transport.
        let transport_flags = number(signature, QR_TRANSPORT_FLAGS);
        // An address may be stored as only its prefix.
        let address = |index| {
            let stored = self.bytes(IP_ADDRESS, index)?;
            let len = if transport_flags.map_or(stored.len() > 4, |flags| flags & 1 == 1) { 16 } else { 4 };
            Addr::from_bytes(&stored.iter().copied().chain(std::iter::repeat(0)).take(len).collect::<Vec<u8>>())
        };
        let transports = [Transport::Udp, Transport::Tcp, Transport::Tls, Transport::Dtls, Transport::Https];
        Route {
            source: address(number(lookup, CLIENT_ADDRESS_INDEX)).unwrap_or(Addr::UNKNOWN),
            destination: address(number(signature, SERVER_ADDRESS_INDEX)).unwrap_or(Addr::UNKNOWN),
            source_port: number(lookup, CLIENT_PORT).unwrap_or(0) as u16,
            destination_port: number(signature, SERVER_PORT).unwrap_or(0) as u16,
            transport: transport_flags
                .and_then(|flags| transports.get((flags >> 1 & 0xf) as usize).copied())
                .unwrap_or_default(),
        }
    }

    fn lowest_ttl(&self, index: Option<i128>) -> Option<u32> {
        let ttl = |index: &Value| number(self.entry(RR, index.as_integer().map(i128::from))?, TTL)?.try_into().ok();
        list(self.entry(RRLIST, index)).iter().take(MAX_ANSWERS).filter_map(ttl).min()
    }

    fn answers(&self, index: Option<i128>) -> impl Iterator<Item = Answer> {
        let mut chain_ttl = Answer::NO_TTL;
        list(self.entry(RRLIST, index)).iter().take(MAX_ANSWERS).filter_map(move |index| {
            let record = self.entry(RR, index.as_integer().map(i128::from))?;
            let ttl =
                number(record, TTL).and_then(|ttl| u32::try_from(ttl).ok()).map_or(chain_ttl, |ttl| ttl.min(chain_ttl));
            match self.rtype(number(record, CLASSTYPE_INDEX))? {
                Rtype::A | Rtype::AAAA => {
                    return Some(Answer {
                        address: Addr::from_bytes(self.bytes(NAME_RDATA, number(record, RDATA_INDEX))?)?,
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

fn read_item(stream: &mut Stream) -> Option<Value> {
    ciborium::from_reader(LimitedReads { bytes: stream.take(MAX_BLOCK_BYTES), reads_left: MAX_BLOCK_READS }).ok()
}

/// Bounds the number of values that are decoded, since each takes at least one read. A bound on bytes alone is not
/// enough: a value of one byte takes 32 in memory.
struct LimitedReads<R> {
    bytes: R,
    reads_left: usize,
}

impl<R: Read> Read for LimitedReads<R> {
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
