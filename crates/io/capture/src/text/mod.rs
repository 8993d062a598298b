//! Inputs that are lines of text: query logs, tables of lookups, and flow records.

mod bind;
mod clock;
mod dnsmasq;
mod logs;
mod prefix;
mod records;
mod table;
mod unbound;

use std::io::BufRead;

use analysis::{Addr, Batch, Event, Span};
use bind::Bind;
use clock::LogClock;
pub use clock::Written;
pub use input::time::{doubt_of_time, parse_time};
use jiff::tz::TimeZone;
use logs::Logs;
use table::Table;
use wire::name;

use crate::open::FORMATS;
use crate::stream::Stream;
use crate::{Notes, Settings, Source};

const MAX_LINE_BYTES: usize = 256 << 10;
/// A system log may have much else before its first query.
const MAX_LINES_UNRECOGNISED: u64 = 100_000;
/// Nor is an input waited on for ever when its lines are few and long.
const MAX_BYTES_UNRECOGNISED: usize = 256 << 20;

pub struct Text {
    stream: Stream,
    reader: LineReader,
    /// The last line ended in a carriage return, so a line feed after it ends no other.
    after_return: bool,
    /// The rest of a line that was too long is being passed over.
    overlong: bool,
    /// How much has been read before the format is known.
    bytes_unrecognised: usize,
}

struct LineReader {
    clock: LogClock,
    ports: Vec<u16>,
    logs: Logs,
    table: Option<Table>,
    line_number: u64,
    /// The first line that meant nothing, for the error if all are like that.
    unrecognised: Option<String>,
    has_warned_of_time: bool,
    /// Present until a line has given an event.
    bad_start: Option<BadStart>,
}

/// The lines at the start of an input that could not be read.
#[derive(Default)]
struct BadStart {
    lines: u64,
    first_fault: Option<String>,
}

impl Text {
    pub fn new(stream: Stream, written: &Written, settings: &Settings) -> Result<Self, String> {
        let stream = stream.transcoded();
        let start = &stream.available()[..stream.available().len().min(8)];
        if start.iter().any(|byte| matches!(byte, 0..=8 | 14..=25)) {
            return Err(format!("its format is not known (it starts with the bytes {start:02x?}). {FORMATS}"));
        }
        let zone = match (TimeZone::try_system(), std::env::var("TZ")) {
            (Ok(zone), _) => zone,
            (Err(_), Ok(name)) if !["", "UTC", "Etc/UTC"].contains(&name.as_str()) => {
                return Err(format!("TZ is {}, which is no time zone that this host knows", input::quote(&name)));
            }
            // A host that has no zone set runs in UTC.
            (Err(_), _) => TimeZone::UTC,
        };
        let reader = LineReader {
            clock: LogClock::new(written, zone),
            ports: settings.ports.clone(),
            logs: Logs::new(Bind::new(settings.awaits_failures)),
            table: None,
            line_number: 0,
            unrecognised: None,
            has_warned_of_time: false,
            bad_start: Some(BadStart::default()),
        };
        Ok(Self { stream, reader, after_return: false, overlong: false, bytes_unrecognised: 0 })
    }

    fn consume(&mut self, len: usize) -> Result<(), String> {
        self.stream.consume(len);
        if let Some(BadStart { lines: MAX_LINES_UNRECOGNISED.., first_fault: Some(fault) }) = &self.reader.bad_start {
            return Err(format!("none of its first {MAX_LINES_UNRECOGNISED} rows can be read; {fault}"));
        }
        if self.reader.knows_format() {
            return Ok(());
        }
        self.bytes_unrecognised += len;
        if self.reader.line_number >= MAX_LINES_UNRECOGNISED || self.bytes_unrecognised > MAX_BYTES_UNRECOGNISED {
            return Err(unknown_format(self.reader.unrecognised.as_deref().unwrap_or_default()));
        }
        Ok(())
    }
}

impl Source for Text {
    fn fill(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<bool, String> {
        while !batch.is_full() {
            let bytes = self.stream.available();
            if let Some(len) = syslog_frame_len(bytes) {
                self.reader.take(&bytes[..len], batch, notes);
                self.consume(len)?;
                continue;
            }
            match memchr::memchr2(b'\n', b'\r', bytes) {
                Some(end) => {
                    let is_rest_of_crlf = self.after_return && end == 0 && bytes[0] == b'\n';
                    self.after_return = bytes[end] == b'\r';
                    if !is_rest_of_crlf {
                        if !self.overlong {
                            self.reader.take(&bytes[..end], batch, notes);
                        }
                        self.overlong = false;
                    }
                    self.consume(end + 1)?;
                }
                None if bytes.len() > MAX_LINE_BYTES => {
                    if !self.overlong {
                        self.overlong = true;
                        self.reader.line_number += 1;
                        self.reader.reject(format!("the line is longer than {MAX_LINE_BYTES} bytes"), batch, notes);
                    }
                    self.reader.unrecognised.get_or_insert_default();
                    self.consume(self.stream.available().len())?;
                }
                None if !batch.events.is_empty() => break,
                None if self.stream.more() => {}
                None => {
                    if self.stream.error().is_some() {
                        self.stream.warn_if_cut("line", notes);
                    } else if !self.overlong {
                        self.reader.take(self.stream.available(), batch, notes);
                    }
                    return self.reader.finish(batch, notes).map(|()| false);
                }
            }
        }
        Ok(true)
    }
}

impl LineReader {
    fn take(&mut self, line: &[u8], batch: &mut Batch, notes: &mut Notes) {
        self.line_number += 1;
        let mut line = input::text::decode(line);
        // Text that was pasted from a page or a mail may have no-break spaces.
        if !line.is_ascii() {
            line = line.replace('\u{a0}', " ").into();
        }
        let line = line.trim_matches(['\u{feff}', '\x1a', '\0', ' ']);
        if line.chars().all(|c| c.is_whitespace() || ",;\"".contains(c)) {
            return;
        }
        let result = match &mut self.table {
            Some(table) => table.row(line, &self.clock, &self.ports, batch),
            None => self.logs.line(line, &mut self.clock, batch),
        };
        self.warn_of_doubtful_time(batch, notes);
        if batch.events.last().is_some_and(|event| !matches!(event, Event::Undecodable(_))) {
            self.bad_start = None;
        }
        if let Err(why) = result {
            self.reject(why, batch, notes);
        } else if !self.knows_format() {
            self.table = Table::from_header(line);
            if self.table.is_none() && !line.starts_with('#') {
                self.table = Table::from_counts(line);
                if self.table.is_some() {
                    // This line is the first row of a table without a header, so it is read again as that.
                    self.line_number -= 1;
                    return self.take(line.as_bytes(), batch, notes);
                }
                self.unrecognised.get_or_insert_with(|| line.chars().take(60).collect());
            }
        }
    }

    /// Warns once for each input.
    fn warn_of_doubtful_time(&mut self, batch: &Batch, notes: &mut Notes) {
        if self.has_warned_of_time {
            return;
        }
        let Some(Event::Message(message)) = batch.events.last() else { return };
        let doubt = if message.time == 0 && self.table.is_none() {
            "this query has no time that can be read, so those like it are left out of anything by time".into()
        } else if let Some(zone) = &self.clock.unknown_zone {
            format!(
                "the time zone {zone} is unknown or has several meanings, so this host's is used; set TZ to the log's"
            )
        } else if let Some(doubt) = doubt_of_time(message.time) {
            doubt.into()
        } else {
            return;
        };
        self.has_warned_of_time = true;
        notes.warn(Some(self.line_number), || doubt);
    }

    fn reject(&mut self, why: String, batch: &mut Batch, notes: &mut Notes) {
        if let Some(start) = &mut self.bad_start {
            start.lines += 1;
            start.first_fault.get_or_insert_with(|| format!("on line {}, {why}", self.line_number));
        }
        batch.events.push(Event::Undecodable(0));
        notes.warn(Some(self.line_number), || why);
    }

    fn knows_format(&self) -> bool {
        self.table.is_some() || self.logs.recognised
    }

    fn finish(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<(), String> {
        if let Err(why) = self.logs.finish(&mut self.clock, batch) {
            self.reject(why, batch, notes);
        }
        self.warn_of_doubtful_time(batch, notes);
        match &self.unrecognised {
            Some(line) if !self.knows_format() => Err(unknown_format(line)),
            _ => Ok(()),
        }
    }
}

fn unknown_format(first_line: &str) -> String {
    format!("its format is not known (it starts `{first_line}`). {FORMATS}")
}

/// Syslog over TCP puts its length before each message, and no line end after it (RFC 6587, section 3.4.1). This is the
/// length of such a frame at the start of `bytes`, if another follows it at once.
fn syslog_frame_len(bytes: &[u8]) -> Option<usize> {
    let stated_len = |bytes: &[u8]| {
        let digits = bytes.iter().take(6).take_while(|byte| byte.is_ascii_digit()).count();
        let count = bytes[digits..].starts_with(b" <").then_some(&bytes[..digits])?;
        Some(digits + 1 + str::from_utf8(count).ok()?.parse::<usize>().ok()?)
    };
    let (frame, rest) = bytes.split_at_checked(stated_len(bytes)?)?;
    (stated_len(rest).is_some() && !frame.contains(&b'\n')).then_some(frame.len())
}

fn add_name(text: &str, batch: &mut Batch) -> Result<Span, String> {
    let mut wire = Vec::with_capacity(text.len() + 2);
    name::parse_into(text.as_bytes(), name::ROOT, &mut wire)
        .map_err(|why| format!("`{text:.80}` is not a name: {why}"))?;
    Ok(batch.add_name(&wire))
}

/// An address, perhaps with a zone, and perhaps with a port after `#`, `/`, `@` or `:`.
fn endpoint(text: &str) -> Option<(Addr, u16)> {
    let (address, port) = match text.split_once(['#', '/', '@']) {
        Some((address, port)) => (address, port.parse().ok()?),
        None => (text, 0),
    };
    if let Ok(address) = address.split('%').next()?.parse::<std::net::IpAddr>() {
        return Some((address.into(), port));
    }
    let socket: std::net::SocketAddr = text.parse().ok()?;
    Some((socket.ip().into(), socket.port()))
}
