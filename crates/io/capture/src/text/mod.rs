//! Inputs that are lines of text: query logs, tables of lookups, and flow records.

mod dnsmasq;
mod logs;
mod table;
mod time;

use std::io::BufRead;
use std::time::SystemTime;

use encoding_rs_io::DecodeReaderBytesBuilder;
use logs::Logs;
use table::Table;
use time::Clock;
pub use time::{doubt_of_time, parse_time};
use traffic::{Addr, Batch, Event, Span};
use wire::name;

use crate::open::FORMATS;
use crate::stream::Stream;
use crate::{Notes, Settings, Source};

const MAX_LINE_BYTES: usize = 256 << 10;
/// A system log may have much else before its first query.
const MAX_LINES_UNRECOGNISED: u64 = 100_000;

pub struct Text {
    stream: Stream,
    reader: LineReader,
    /// The last line ended in a carriage return, so a line feed after it ends no other.
    after_return: bool,
    /// The rest of a line that was too long is being passed over.
    overlong: bool,
}

struct LineReader {
    clock: Clock,
    ports: Vec<u16>,
    logs: Logs,
    table: Option<Table>,
    number: u64,
    /// The first line that meant nothing, for the error if all are like that.
    unrecognised: Option<String>,
    /// Whether a line without a time has been warned of.
    timeless: bool,
}

impl Text {
    /// `modified` is when the file was last written, from which dates without a year get one.
    pub fn new(mut stream: Stream, modified: SystemTime, settings: &Settings) -> Result<Self, String> {
        let utf16 = match stream.available() {
            [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0, 1..=127, 0, ..] => Some(encoding_rs::UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, 0, 1..=127, ..] => Some(encoding_rs::UTF_16BE),
            start if start[..start.len().min(8)].iter().any(|byte| matches!(byte, 0..=8 | 14..=25)) => {
                return Err(format!(
                    "its format is not known (it starts with the bytes {:02x?}). {FORMATS}",
                    &start[..start.len().min(8)]
                ));
            }
            _ => None,
        };
        if utf16.is_some() {
            stream = Stream::new(DecodeReaderBytesBuilder::new().encoding(utf16).build(stream));
        }
        let (clock, ports) = (Clock::new(modified), settings.ports.clone());
        let reader = LineReader {
            clock,
            ports,
            logs: Logs::default(),
            table: None,
            number: 0,
            unrecognised: None,
            timeless: false,
        };
        Ok(Self { stream, reader, after_return: false, overlong: false })
    }
}

impl Source for Text {
    fn fill(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<bool, String> {
        while !batch.is_full() {
            let bytes = self.stream.available();
            match memchr::memchr2(b'\n', b'\r', bytes) {
                Some(end) => {
                    let second_half =
                        std::mem::replace(&mut self.after_return, bytes[end] == b'\r') && end == 0 && bytes[0] == b'\n';
                    if !second_half && !std::mem::take(&mut self.overlong) {
                        self.reader.take(&bytes[..end], batch, notes)?;
                    }
                    self.stream.consume(end + 1);
                }
                None if bytes.len() > MAX_LINE_BYTES => {
                    if !std::mem::replace(&mut self.overlong, true) {
                        self.reader.number += 1;
                        self.reader.reject(format!("the line is longer than {MAX_LINE_BYTES} bytes"), batch, notes);
                    }
                    self.reader.unrecognised.get_or_insert_default();
                    self.stream.consume(self.stream.available().len());
                }
                None if !batch.events.is_empty() => break,
                None if self.stream.more() => {}
                None => {
                    if self.stream.error().is_some() {
                        self.stream.warn_if_cut("line", notes);
                    } else if !self.overlong {
                        self.reader.take(self.stream.available(), batch, notes)?;
                    }
                    self.reader.logs.finish(batch);
                    return self.reader.ensure_recognised().map(|()| false);
                }
            }
        }
        Ok(true)
    }
}

impl LineReader {
    fn take(&mut self, line: &[u8], batch: &mut Batch, notes: &mut Notes) -> Result<(), String> {
        self.number += 1;
        let mut line = input::text::decode(line);
        // Text that was pasted from a page or a mail may have no-break spaces.
        if !line.is_ascii() {
            line = line.replace('\u{a0}', " ").into();
        }
        let line = line.trim_matches(['\u{feff}', '\x1a', '\0', ' ']);
        if line.chars().all(|c| c.is_whitespace() || ",;\"".contains(c)) {
            return Ok(());
        }
        let result = match &mut self.table {
            Some(table) => table.row(line, &self.clock, &self.ports, batch),
            None => self.logs.line(line, &self.clock, batch),
        };
        if self.table.is_none()
            && matches!(batch.events.last(), Some(Event::Message(message)) if message.time == 0)
            && !std::mem::replace(&mut self.timeless, true)
        {
            notes.warn(Some(self.number), || {
                "this query has no time that can be read, so those like it are left out of anything by time".into()
            });
        }
        if let Some(Event::Message(message)) = batch.events.last()
            && let Some(doubt) = doubt_of_time(message.time)
            && !std::mem::replace(&mut self.timeless, true)
        {
            notes.warn(Some(self.number), || doubt.into());
        }
        if let Err(why) = result {
            self.reject(why, batch, notes);
        } else if self.table.is_none() && !self.logs.recognised {
            self.table = Table::from_header(line);
            if self.table.is_none() && !line.starts_with('#') {
                self.table = Table::from_counts(line);
                if self.table.is_some() {
                    self.number -= 1;
                    return self.take(line.as_bytes(), batch, notes);
                }
                self.unrecognised.get_or_insert_with(|| line.chars().take(60).collect());
            }
            if self.number >= MAX_LINES_UNRECOGNISED {
                self.ensure_recognised()?;
            }
        }
        Ok(())
    }

    fn reject(&self, why: String, batch: &mut Batch, notes: &mut Notes) {
        batch.events.push(Event::Undecodable(0));
        notes.warn(Some(self.number), || why);
    }

    fn ensure_recognised(&self) -> Result<(), String> {
        match &self.unrecognised {
            Some(line) if self.table.is_none() && !self.logs.recognised => {
                Err(format!("its format is not known (it starts `{line}`). {FORMATS}"))
            }
            _ => Ok(()),
        }
    }
}

fn add_name(text: &str, batch: &mut Batch) -> Result<Span, String> {
    let mut wire = Vec::with_capacity(text.len() + 2);
    name::parse_into(text.as_bytes(), name::ROOT, &mut wire)
        .map_err(|why| format!("`{text:.80}` is not a name: {why}"))?;
    Ok(batch.add_name(&wire))
}

/// An address, perhaps with a zone, and perhaps with a port after `#`, `/`, `@` or `:`.
fn endpoint(text: &str) -> Option<(Addr, u16)> {
    let (address, port) = text
        .split_once(['#', '/', '@'])
        .map_or(Some((text, 0)), |(address, port)| Some((address, port.parse().ok()?)))?;
    let plain = address.split('%').next()?.parse::<std::net::IpAddr>().ok().map(|address| (address.into(), port));
    plain.or_else(|| text.parse::<std::net::SocketAddr>().ok().map(|socket| (socket.ip().into(), socket.port())))
}
