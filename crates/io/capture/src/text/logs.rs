//! The query logs of BIND, Unbound and dnsmasq, in their own files or among a system log's other lines.

use std::borrow::Cow;

use traffic::Batch;

use super::bind::{self, Bind};
use super::clock::Clock;
use super::dnsmasq::{self, Dnsmasq};
use super::records::{Line, Records};
use super::{prefix, unbound};

const PROGRAMS: [&str; 4] = ["named", "unbound", "dnsmasq", "pihole-FTL"];

pub struct Logs {
    /// Some line has been from one of the daemons.
    pub recognised: bool,
    records: Records,
    bind: Bind,
    dnsmasq: Dnsmasq,
}

impl Logs {
    pub fn new(bind: Bind) -> Self {
        Self { recognised: false, records: Records::default(), bind, dnsmasq: Dnsmasq::default() }
    }

    /// A line that is not about a query is passed over. One that is, but cannot be read, is an error.
    pub fn line(&mut self, line: &str, clock: &mut Clock, batch: &mut Batch) -> Result<(), String> {
        match self.records.line(line) {
            Line::Plain => self.plain_line(line, clock, batch),
            Line::Field(Some(record)) => self.plain_line(&record, clock, batch),
            Line::Field(None) => Ok(()),
        }
    }

    fn plain_line(&mut self, line: &str, clock: &mut Clock, batch: &mut Batch) -> Result<(), String> {
        let line = without_marks(line);
        let words = prefix::words(&line);
        let result = if let Some(start) = unbound::message_start(&words) {
            unbound::message(&words[start..], clock.time_of(&words[..start]), batch)
        } else if let Some(start) = bind::message_start(&words) {
            self.bind.message(&words[start..], clock.time_of(&words[..start]), batch)
        } else if let Some(start) = dnsmasq::message_start(&words) {
            self.dnsmasq.line(&words[start..].join(" "), clock.time_of(&words[..start]), batch)
        } else {
            self.recognised = self.recognised || prefix::names_program(&words, &PROGRAMS);
            return Ok(());
        };
        self.recognised = true;
        result
    }

    /// Passes on whatever waits for a further line.
    pub fn finish(&mut self, clock: &mut Clock, batch: &mut Batch) -> Result<(), String> {
        let result = self.records.finish().map_or(Ok(()), |record| self.plain_line(&record, clock, batch));
        self.bind.flush(batch);
        self.dnsmasq.flush(batch);
        result
    }
}

/// Without the byte-order mark that RFC 5424 puts before a message, and the colour codes of a log that was shown on a terminal.
fn without_marks(line: &str) -> Cow<'_, str> {
    if line.is_ascii() && !line.contains('\x1b') {
        return line.into();
    }
    let mut parts = line.split("\x1b[");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    plain.extend(parts.map(|part| part.split_once('m').map_or(part, |(_code, text)| text)));
    plain.replace('\u{feff}', " ").into()
}
