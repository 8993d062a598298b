//! CSV and TSV: a row for each message, as `dump` writes; counts by client and name; or nfdump's flows.

use analysis::{Addr, Answer, Batch, Event, Hints, Message, Packet, Route, SECOND, Transport, parse_rcode};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use input::time::parse_time;
use wire::Rtype;

use super::clock::LogClock;
use super::{add_name, endpoint};

const DELIMITERS: [u8; 4] = *b",\t;|";
const MAX_COLUMNS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Time,
    Source,
    SourcePort,
    Destination,
    DestinationPort,
    /// Unlike the source and the destination, these two do not change places in a response.
    Client,
    Server,
    Protocol,
    Id,
    Response,
    Name,
    Type,
    Rcode,
    Answers,
    Count,
    Bytes,
    BytesBack,
    Subnet,
}

use Column::*;

/// The headings of each column, in lower case and without punctuation. The likeliest come first.
const HEADINGS: [(Column, &[&str]); 18] = [
    (Time, &["time", "timestamp", "ts", "datetime", "date", "firstseen", "frametimeepoch"]),
    (Source, &["source", "src", "sourceip", "sourceaddress", "srcip", "srcaddr", "sa", "ipsrc"]),
    (SourcePort, &["sourceport", "srcport", "sport", "sp"]),
    (Destination, &["destination", "dst", "destinationip", "destinationaddress", "dstip", "dstaddr", "da", "ipdst"]),
    (DestinationPort, &["destinationport", "dstport", "dport", "dp"]),
    (Client, &["client", "clientip", "clientaddress", "ip", "resolver"]),
    (Server, &["server", "serverip"]),
    (Protocol, &["transport", "protocol", "proto", "pr"]),
    (Id, &["id"]),
    (Response, &["response", "qr", "dnsflagsresponse"]),
    (Name, &["name", "qname", "queryname", "domain", "query", "tld", "dnsqryname"]),
    (Type, &["type", "qtype", "querytype", "dnsqrytype"]),
    (Rcode, &["rcode", "responsecode", "dnsflagsrcode"]),
    (Answers, &["answers", "answer"]),
    (Count, &["count", "queries", "hits"]),
    (Bytes, &["ibyt", "bytes", "inbytes"]),
    (BytesBack, &["obyt", "outbytes"]),
    (Subnet, &["subnet", "clientsubnet", "ecs"]),
];

pub struct Table {
    cells: Cells,
    /// Where each column is.
    positions: [Option<usize>; HEADINGS.len()],
    header: String,
    /// nfdump's totals follow its rows.
    in_summary: bool,
}

impl Table {
    /// A header has a name column and one other, or the addresses and bytes of flows.
    pub fn from_header(line: &str) -> Option<Self> {
        // FSDB's header is a comment, with spaces between the names and tabs between the cells.
        let fsdb = line.strip_prefix("#fsdb -F t ").map(|names| names.replace(' ', "\t"));
        DELIMITERS.into_iter().find_map(|delimiter| {
            let mut cells = Cells::new(delimiter);
            cells.split(fsdb.as_deref().unwrap_or(line));
            let plain = |at| {
                cells
                    .get(at)
                    .unwrap_or_default()
                    .chars()
                    .filter(char::is_ascii_alphanumeric)
                    .collect::<String>()
                    .to_lowercase()
            };
            let headings: Vec<String> = (0..cells.count).map(plain).collect();
            let positions = HEADINGS
                .map(|(_, known)| known.iter().find_map(|known| headings.iter().position(|heading| heading == known)));
            let table = Self { cells, positions, header: line.into(), in_summary: false };
            (table.has(Name) && positions.iter().flatten().count() >= 2 || table.is_flows()).then_some(table)
        })
    }

    /// ICANN's magnitude tools take `client,name,count` without a header.
    pub fn from_counts(line: &str) -> Option<Self> {
        DELIMITERS.into_iter().find_map(|delimiter| {
            let mut cells = Cells::new(delimiter);
            cells.split(line);
            let fits = cells.count == 3 && endpoint(cells.get(0)?).is_some() && cells.get(2)?.parse::<u32>().is_ok();
            let positions = HEADINGS.map(|(column, _)| [Client, Name, Count].iter().position(|other| *other == column));
            fits.then(|| Self { cells, positions, header: String::new(), in_summary: false })
        })
    }

    fn has(&self, column: Column) -> bool {
        self.positions[column as usize].is_some()
    }

    fn is_flows(&self) -> bool {
        !self.has(Name) && [Time, Source, Destination, Bytes].into_iter().all(|column| self.has(column))
    }

    pub fn row(&mut self, line: &str, clock: &LogClock, ports: &[u16], batch: &mut Batch) -> Result<(), String> {
        // Files that have been joined repeat their header.
        self.in_summary = line != self.header
            && (self.in_summary || self.is_flows() && ["Summary", "No match"].iter().any(|end| line.starts_with(end)));
        if self.in_summary || line == self.header || line.starts_with('#') {
            return Ok(());
        }
        self.cells.split(line);
        let needed = self.positions[if self.is_flows() { Bytes } else { Name } as usize].unwrap_or(0) + 1;
        if self.cells.count < needed {
            return Err(format!("the row has {} of the {needed} or more cells that it needs", self.cells.count));
        }
        let event = if self.is_flows() { self.flow(clock, ports)? } else { self.message(batch)? };
        batch.events.extend(event);
        Ok(())
    }

    fn text(&self, column: Column) -> Option<&str> {
        self.cells
            .get(self.positions[column as usize]?)
            .filter(|text| !text.is_empty() && (*text != "-" || column == Name))
    }

    /// A cell's value, if it is not empty.
    fn cell<T>(
        &self,
        column: Column,
        wanted: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        let wrong = |text| format!("the {} is `{text:.60}`; it must be {wanted}", HEADINGS[column as usize].1[0]);
        self.text(column).map(|text| parse(text).ok_or_else(|| wrong(text))).transpose()
    }

    fn number<T: TryFrom<u64>>(&self, column: Column) -> Result<Option<T>, String> {
        self.cell(column, "a whole number in range, without separators", |text| {
            text.strip_suffix(".0").unwrap_or(text).parse::<u64>().ok()?.try_into().ok()
        })
    }

    fn route(&self, response: bool) -> Result<Route, String> {
        let address = |column| self.cell(column, "an IP address", endpoint);
        let sender = address(if response { Server } else { Client })?;
        let receiver = address(if response { Client } else { Server })?;
        let (source, source_port) = address(Source)?.or(sender).unwrap_or_default();
        let (destination, destination_port) = address(Destination)?.or(receiver).unwrap_or_default();
        let transport = self.cell(Protocol, "udp, tcp, tls, https or quic", |text| {
            // Flows are of any IP protocol.
            parse_transport(text).or(self.is_flows().then_some(Transport::Unknown))
        })?;
        // nfdump puts ICMP's type and code where a port would be.
        let port = |column| if self.is_flows() { Ok(self.number(column).ok().flatten()) } else { self.number(column) };
        let source_port = port(SourcePort)?.unwrap_or(source_port);
        let destination_port = port(DestinationPort)?.unwrap_or(destination_port);
        Ok(Route { source, destination, source_port, destination_port, transport: transport.unwrap_or_default() })
    }

    fn flow(&self, clock: &LogClock, ports: &[u16]) -> Result<Option<Event>, String> {
        let time = self.cell(Time, "a time such as 2026-12-21 10:00:00", |text| clock.local(text))?.unwrap_or(0);
        // A flow that is stamped only to the second may have begun after any answer of that second.
        let time = if self.text(Time).is_some_and(|text| !text.contains('.')) { time + SECOND - 1 } else { time };
        let route = self.route(false)?;
        let bytes =
            self.number::<u64>(Bytes)?.unwrap_or(0).saturating_add(self.number(BytesBack)?.unwrap_or(0)).min(1 << 44);
        let dns = route.transport != Transport::Unknown
            && [route.source_port, route.destination_port].iter().any(|port| *port == 53 || ports.contains(port));
        Ok(Some(Event::Packet(Packet::new(time, route, bytes, dns))))
    }

    fn message(&self, batch: &mut Batch) -> Result<Option<Event>, String> {
        let time = self.cell(Time, "year first, as in 2026-12-21T10:00:00Z, or Unix time", parse_time)?;
        let rcode = self.cell(Rcode, "a response code such as NXDOMAIN", parse_rcode)?;
        let response = self.cell(Response, "true or false", |text| match text.to_lowercase().as_str() {
            "true" | "1" | "yes" => Some(true),
            "false" | "0" | "no" => Some(false),
            _ => None,
        })?;
        let addresses = |text: &str| {
            text.split([' ', ',', ';'])
                .filter_map(|word| word.parse::<std::net::IpAddr>().ok())
                .map(Addr::from)
                .collect::<Vec<_>>()
        };
        let answers = self.text(Answers).map(addresses).unwrap_or_default();
        let query = Message {
            // In a database's export, `id` is a row number.
            id: self.number(Id).ok().flatten(),
            name: self.text(Name).map(|name| add_name(name, batch)).transpose()?.unwrap_or_default(),
            rtype: self.cell(Type, "a record type such as AAAA", |text| {
                Rtype::parse(text.as_bytes()).or(text.parse().ok().map(Rtype))
            })?,
            count: self.number(Count)?.unwrap_or(1),
            hints: Hints {
                subnet: self.cell(Subnet, "a prefix such as 198.51.100.0/24", subnet)?.unwrap_or_default(),
                ..Hints::default()
            },
            ..Message::new(time.unwrap_or(0), self.route(response == Some(true))?)
        };
        if query.count == 0 {
            return Ok(None);
        }
        // Without a `response` column, a row that has an outcome is a whole lookup.
        let is_whole_lookup = response.is_none() && (rcode.is_some() || !answers.is_empty());
        if !is_whole_lookup && response != Some(true) {
            return Ok(Some(Event::Message(query)));
        }
        if is_whole_lookup {
            batch.events.push(Event::Message(query));
        }
        let answers = batch.add_answers(answers.into_iter().map(|address| Answer { address, ttl: Answer::NO_TTL }));
        Ok(Some(Event::Message(Message {
            response: true,
            rcode,
            answers,
            route: if is_whole_lookup { query.route.reversed() } else { query.route },
            ..query
        })))
    }
}

fn parse_transport(text: &str) -> Option<Transport> {
    let aliases = [
        ("17", Transport::Udp),
        ("6", Transport::Tcp),
        ("dot", Transport::Tls),
        ("doh", Transport::Https),
        ("doq", Transport::Quic),
    ];
    let mut names = Transport::ALL.map(|known| (known.name(), known)).into_iter().chain(aliases);
    names.find(|(name, _)| text.eq_ignore_ascii_case(name)).map(|(_, transport)| transport)
}

/// A prefix. It may have the scope after it, as dig writes that.
fn subnet(text: &str) -> Option<analysis::Subnet> {
    let mut parts = text.split('/');
    Some(match (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?) {
        (std::net::IpAddr::V4(address), len) => analysis::Subnet::new(false, &address.octets(), len),
        (std::net::IpAddr::V6(address), len) => analysis::Subnet::new(true, &address.octets(), len),
    })
}

/// One line's cells, with their quotes resolved.
struct Cells {
    reader: Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    count: usize,
}

impl Cells {
    fn new(delimiter: u8) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(delimiter).build(),
            text: Vec::new(),
            ends: vec![0; MAX_COLUMNS],
            count: 0,
        }
    }

    fn split(&mut self, line: &str) {
        self.reader.reset();
        self.text.resize(line.len() + 1, 0);
        let (result, _, written, count) = self.reader.read_record(line.as_bytes(), &mut self.text, &mut self.ends);
        self.count = count;
        // The last cell ends only with the input.
        if matches!(result, ReadRecordResult::InputEmpty) {
            let (.., last_cells) = self.reader.read_record(&[], &mut self.text[written..], &mut self.ends[count..]);
            self.count += last_cells;
        }
    }

    fn get(&self, at: usize) -> Option<&str> {
        let end = *self.ends[..self.count].get(at)?;
        let start = if at == 0 { 0 } else { self.ends[at - 1] };
        let text = str::from_utf8(self.text.get(start..end)?).ok()?;
        Some(text.trim().trim_matches('"'))
    }
}
