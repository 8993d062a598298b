//! The query logs of BIND, Unbound and dnsmasq, in their own files or among a system log's other lines.

use std::borrow::Cow;

use analysis::{Batch, Micros};

use super::bind::{self, Bind};
use super::clock::LogClock;
use super::dnsmasq::{self, Dnsmasq};
use super::records::{Line, Records};
use super::{prefix, unbound};

const PROGRAMS: [&str; 4] = ["named", "unbound", "dnsmasq", "pihole-FTL"];
/// A line that a syslog daemon has folded counts at most so many times.
const MAX_REPEATS: u32 = 1000;

#[derive(Clone, Copy)]
enum Daemon {
    Unbound,
    Bind,
    Dnsmasq,
}

/// A syslog daemon's note that it has folded equal lines into one.
struct Repeat<'w, 'a> {
    prefix: &'w [&'a str],
    times: u32,
    /// rsyslog quotes the message. Others mean the line before.
    quoted: Option<&'w [&'a str]>,
}

impl<'w, 'a> Repeat<'w, 'a> {
    /// `last message repeated 5 times`, or `message repeated 5 times: [ TEXT]`.
    fn of(words: &'w [&'a str]) -> Option<Self> {
        let at = words.array_windows().position(|pair| *pair == ["message", "repeated"])?;
        let (prefix, note) = words.split_at(at);
        let quoted = match note {
            [_, _, _, "times:", "[", quoted @ ..] => Some(quoted),
            [_, _, _, "times" | "time", ..] => None,
            _ => return None,
        };
        Some(Self { prefix, times: note[2].parse().ok()?, quoted })
    }
}

pub struct Logs {
    /// Some line has been from one of the daemons.
    pub recognised: bool,
    records: Records,
    bind: Bind,
    dnsmasq: Dnsmasq,
    /// The line before, in case the next says that it was repeated.
    last_line: String,
}

impl Logs {
    pub fn new(bind: Bind) -> Self {
        Self {
            recognised: false,
            records: Records::default(),
            bind,
            dnsmasq: Dnsmasq::default(),
            last_line: String::new(),
        }
    }

    /// A line that is not about a query is passed over. One that is, but cannot be read, is an error.
    pub fn line(&mut self, line: &str, clock: &mut LogClock, batch: &mut Batch) -> Result<(), String> {
        match self.records.line(line) {
            Line::Plain => self.plain_line(line, clock, batch),
            Line::Field(Some(record)) => self.plain_line(&record, clock, batch),
            Line::Field(None) => Ok(()),
        }
    }

    fn plain_line(&mut self, line: &str, clock: &mut LogClock, batch: &mut Batch) -> Result<(), String> {
        let line = without_marks(line);
        let words = prefix::words(&line);
        if let Some(repeat) = Repeat::of(&words) {
            return self.repeat(&repeat, clock, batch);
        }
        self.last_line.clear();
        let Some((daemon, start)) = find_message(&words) else {
            self.recognised = self.recognised || prefix::names_program(&words, &PROGRAMS);
            return Ok(());
        };
        self.last_line.push_str(&line);
        self.message(daemon, &words[start..], clock.time_of(&words[..start]), batch)
    }

    fn repeat(&mut self, repeat: &Repeat<'_, '_>, clock: &mut LogClock, batch: &mut Batch) -> Result<(), String> {
        let line = match repeat.quoted {
            Some(quoted) => {
                let line = [repeat.prefix, quoted].concat().join(" ");
                line.strip_suffix(']').unwrap_or(&line).to_owned()
            }
            None => self.last_line.clone(),
        };
        let words = prefix::words(&line);
        let Some((daemon, start)) = find_message(&words) else { return Ok(()) };
        let time = clock.time_of(repeat.prefix);
        (0..repeat.times.min(MAX_REPEATS)).try_for_each(|_| self.message(daemon, &words[start..], time, batch))?;
        if repeat.times > MAX_REPEATS {
            Err(format!("only {MAX_REPEATS} repeats of one line are counted"))
        } else {
            Ok(())
        }
    }

    fn message(&mut self, daemon: Daemon, words: &[&str], time: Micros, batch: &mut Batch) -> Result<(), String> {
        self.recognised = true;
        match daemon {
            Daemon::Unbound => unbound::message(words, time, batch),
            Daemon::Bind => self.bind.message(words, time, batch),
            Daemon::Dnsmasq => self.dnsmasq.line(&words.join(" "), time, batch),
        }
    }

    /// Passes on whatever waits for a further line.
    pub fn finish(&mut self, clock: &mut LogClock, batch: &mut Batch) -> Result<(), String> {
        let result = self.records.finish().map_or(Ok(()), |record| self.plain_line(&record, clock, batch));
        self.bind.flush(batch);
        self.dnsmasq.flush(batch);
        result
    }
}

/// Whose message about a query the words hold, and where it starts.
fn find_message(words: &[&str]) -> Option<(Daemon, usize)> {
    (unbound::message_start(words).map(|start| (Daemon::Unbound, start)))
        .or_else(|| bind::message_start(words).map(|start| (Daemon::Bind, start)))
        .or_else(|| dnsmasq::message_start(words).map(|start| (Daemon::Dnsmasq, start)))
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
