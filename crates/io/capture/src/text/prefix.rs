//! What stands before a daemon's message on a line of a log.
//!
//! Syslog daemons, journals, container runtimes and relays each add a prefix, and one line may have several. No list of
//! their formats is kept here. A daemon's message is found by its own shape, and the words before it are searched for
//! the two things that matter: dates, and the name of the program.

use analysis::{Micros, SECOND};
use input::time::{MONTHS, unix};
use jiff::civil::{Date, Time};
use jiff::tz::Offset;

/// A smaller number at the start of a line is the time since boot, or the length of a syslog frame.
const EARLIEST_UNIX_TIME: Micros = 100_000_000 * SECOND;
const YEARS: std::ops::RangeInclusive<i16> = 1970..=2149;

/// Abbreviations that have one usual meaning, with their minutes east of UTC. `CST` and `IST` have several.
#[rustfmt::skip]
pub const ABBREVIATIONS: [(&str, i32); 43] = [
    ("WET", 0), ("WEST", 60), ("BST", 60), ("CET", 60), ("CEST", 120), ("EET", 120), ("EEST", 180), ("IDT", 180),
    ("WAT", 60), ("CAT", 120), ("SAST", 120), ("EAT", 180), ("PKT", 300), ("HKT", 480), ("JST", 540), ("KST", 540),
    ("AWST", 480), ("ACST", 570), ("ACDT", 630), ("AEST", 600), ("AEDT", 660), ("NZST", 720), ("NZDT", 780),
    ("EST", -300), ("EDT", -240), ("CDT", -300), ("MST", -420), ("MDT", -360), ("PST", -480), ("PDT", -420),
    ("AKST", -540), ("AKDT", -480), ("HST", -600), ("HDT", -540), ("ADT", -180), ("NST", -210), ("NDT", -150),
    ("MET", 60), ("MEST", 120), ("MSK", 180), ("WIB", 420), ("WITA", 480), ("WIT", 540),
];

/// The journal names months in the reader's language. These are the starts of the German, French, Spanish, Italian,
/// Portuguese and Dutch names that differ from the English.
#[rustfmt::skip]
const FOREIGN_MONTHS: [(&str, i8); 24] = [
    ("ene", 1), ("gen", 1), ("fév", 2), ("fev", 2), ("mär", 3), ("mrt", 3), ("abr", 4), ("avr", 4), ("mag", 5),
    ("mai", 5), ("mei", 5), ("giu", 6), ("juin", 6), ("juil", 7), ("lug", 7), ("ago", 8), ("aoû", 8), ("set", 9),
    ("okt", 10), ("ott", 10), ("out", 10), ("déc", 12), ("dez", 12), ("dic", 12),
];
/// A TAI64N label is 2⁶² more than the time, and daemontools adds 10 s to Unix time.
const TAI64_OF_1970: u64 = (1 << 62) + 10;

/// One date and time, with as much as was written of it.
#[derive(Clone, Copy)]
pub struct Stamp<'a> {
    pub year: Option<i16>,
    pub month: i8,
    pub day: i8,
    pub time: Time,
    pub zone: Option<Zone<'a>>,
}

#[derive(Clone, Copy)]
pub enum Zone<'a> {
    Offset(Offset),
    /// Such as `CET`, which is all that `journalctl -o short-full` gives.
    Abbreviation(&'a str),
}

/// Splits a line at spaces, but not within a `name="value"` of RFC 5424's structured data, which may hold anything.
pub fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::with_capacity(16);
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let (word, after) = rest.split_at(word_len(rest.as_bytes()));
        words.push(word);
        rest = after.trim_ascii_start();
    }
    words
}

fn word_len(bytes: &[u8]) -> usize {
    let mut len = 0;
    loop {
        len += match &bytes[len..] {
            [] => return len,
            [space, ..] if space.is_ascii_whitespace() => return len,
            [b'=', b'"', value @ ..] => 2 + quoted_len(value).unwrap_or(0),
            _ => 1,
        };
    }
}

/// The length of a value with its closing quote, if it has one.
fn quoted_len(value: &[u8]) -> Option<usize> {
    let mut is_escaped = false;
    let closes = |byte: &u8| {
        let closes = *byte == b'"' && !is_escaped;
        is_escaped = *byte == b'\\' && !is_escaped;
        closes
    };
    value.iter().position(closes).map(|at| at + 1)
}

/// Whether one of `programs` is named as a line's sender: as `name[411]:`, `name:` or `name.service[411]:`, or as
/// RFC 5424's `name 411`.
pub fn names_program(words: &[&str], programs: &[&str]) -> bool {
    words.iter().enumerate().any(|(at, word)| {
        let word = without_priority(word);
        let tag = word.split(['[', ':']).next().unwrap_or_default();
        let program = tag.rsplit('/').next().unwrap_or_default().trim_end_matches(".service");
        let is_process_id = |next: &&str| *next == "-" || next.parse::<u32>().is_ok();
        programs.contains(&program) && (tag.len() < word.len() || words.get(at + 1).is_some_and(is_process_id))
    })
}

/// Every date and time among the words, from left to right.
pub fn stamps<'a>(words: &[&'a str]) -> impl Iterator<Item = Stamp<'a>> {
    let mut rest = words;
    std::iter::from_fn(move || {
        while let Some((first, after)) = rest.split_first() {
            let may_be_unix_time = rest.len() == words.len() || first.starts_with('[');
            let mut reader = StampReader { rest };
            if let Some(stamp) = reader.stamp() {
                rest = reader.rest;
                return Some(stamp);
            }
            rest = after;
            if may_be_unix_time && let Some(stamp) = unix(bare(first)).or_else(|| tai64n(first)).and_then(unix_stamp) {
                return Some(stamp);
            }
        }
        None
    })
}

/// Reads one stamp from the start of some words.
struct StampReader<'w, 'a> {
    rest: &'w [&'a str],
}

impl<'a> StampReader<'_, 'a> {
    fn stamp(&mut self) -> Option<Stamp<'a>> {
        let first = without_file_name(self.take(Some)?);
        // ISO 8601 joins the date and the time with `T`, runit with `_`, and Sophos with `-`.
        let joined = first.split_at_checked(10).and_then(|(date, rest)| {
            let time = rest.strip_prefix(['T', '_', '-'])?;
            Some((whole_date(date)?, time))
        });
        let mut stamp = match joined {
            Some((date, time)) => stamp_of(date, time)?,
            None => match whole_date(first) {
                Some(date) => stamp_of(date, self.take(Some)?)?,
                None => self.syslog_stamp(first)?,
            },
        };
        if let Some(hours) = self.take(|word| hours_of_half_day(word).filter(|_| (1..=12).contains(&stamp.time.hour())))
        {
            stamp.time = stamp.time.with().hour(stamp.time.hour() % 12 + hours).build().ok()?;
        }
        stamp.zone = stamp.zone.or_else(|| self.zone(stamp.year.is_some()));
        stamp.year = stamp.year.or_else(|| self.take(year));
        Some(stamp)
    }

    /// `Mar  2 10:00:00`. A year may stand before the month, before the time, or after it.
    fn syslog_stamp(&mut self, first: &str) -> Option<Stamp<'a>> {
        let leading_year = year(first);
        let month = if leading_year.is_some() { self.take(month)? } else { month(first)? };
        let day = self.take(|word| word.parse().ok())?;
        let year_before_time = self.take(year).or(leading_year);
        let (time, zone) = self.take(time_of_day)?;
        Some(Stamp { year: self.take(year).or(year_before_time), month, day, time, zone })
    }

    /// In classic syslog the word after the time is the host's name, which may look like a zone's. So an abbreviation is
    /// believed only in a stamp that has a year, as no classic one does.
    fn zone(&mut self, has_year: bool) -> Option<Zone<'a>> {
        let has_year = has_year || self.rest.get(1).is_some_and(|next| year(bare(next)).is_some());
        self.take(|word| {
            let is_abbreviation = (3..=4).contains(&word.len())
                && word.bytes().all(|byte| byte.is_ascii_uppercase())
                && (word.ends_with('T') || ABBREVIATIONS.iter().any(|(known, _)| *known == word));
            offset(word).map(Zone::Offset).or((has_year && is_abbreviation).then_some(Zone::Abbreviation(word)))
        })
    }

    /// Takes the next word, if `read` makes something of it.
    fn take<T>(&mut self, read: impl FnOnce(&'a str) -> Option<T>) -> Option<T> {
        let (word, rest) = self.rest.split_first()?;
        let value = read(bare(word))?;
        self.rest = rest;
        Some(value)
    }
}

fn stamp_of(date: Date, time: &str) -> Option<Stamp<'static>> {
    let (time, zone) = time_of_day(time)?;
    Some(Stamp { year: Some(date.year()), month: date.month(), day: date.day(), time, zone })
}

/// `@4000000067c41e1a1dcd6500`, as daemontools, s6 and runit write it.
fn tai64n(word: &str) -> Option<Micros> {
    let (seconds, nanoseconds) = word.strip_prefix('@').filter(|label| label.len() == 24)?.split_at_checked(16)?;
    let seconds = u64::from_str_radix(seconds, 16).ok()?.checked_sub(TAI64_OF_1970)?;
    seconds.checked_mul(SECOND)?.checked_add(u64::from_str_radix(nanoseconds, 16).ok()? / 1000)
}

fn unix_stamp(micros: Micros) -> Option<Stamp<'static>> {
    let micros = Some(micros).filter(|time| *time > EARLIEST_UNIX_TIME)?;
    let utc = Offset::UTC.to_datetime(jiff::Timestamp::from_microsecond(micros.try_into().ok()?).ok()?);
    let zone = Some(Zone::Offset(Offset::UTC));
    Some(Stamp { year: Some(utc.year()), month: utc.month(), day: utc.day(), time: utc.time(), zone })
}

/// Without syslog's `<30>` before it, or punctuation around it.
fn bare(word: &str) -> &str {
    without_priority(word).trim_matches(['[', ']', ':', ','])
}

fn without_priority(word: &str) -> &str {
    word.strip_prefix('<').and_then(|rest| rest.split_once('>')).map_or(word, |(_, rest)| rest)
}

/// Without the `syslog.1:` that grep puts before a line when it searches several files.
fn without_file_name(word: &str) -> &str {
    let is_path = |start: &str| start.contains(char::is_alphabetic) && !start.starts_with(|c: char| c.is_ascii_digit());
    word.split_once(':').filter(|(start, _)| is_path(start)).map_or(word, |(_, rest)| bare(rest))
}

fn hours_of_half_day(word: &str) -> Option<i8> {
    match word {
        "AM" => Some(0),
        "PM" => Some(12),
        _ => None,
    }
}

/// `2026-03-02`, `2026/03/02`, `2026:03:02`, or BIND's `02-Mar-2026`.
fn whole_date(word: &str) -> Option<Date> {
    let (first, rest) = word.split_once(['-', '/', ':'])?;
    let (middle, last) = rest.split_once(['-', '/', ':'])?;
    match month(middle) {
        Some(month) => Date::new(year(last)?, month, first.parse().ok()?).ok(),
        None => Date::new(year(first)?, middle.parse().ok()?, last.parse().ok()?).ok(),
    }
}

fn year(word: &str) -> Option<i16> {
    word.parse().ok().filter(|year| word.len() == 4 && YEARS.contains(year))
}

/// `Mar`, `March`, `Mär`, `févr.` or `3月`.
fn month(word: &str) -> Option<i8> {
    if let Some(number) = word.strip_suffix(['月', '월']) {
        return number.parse().ok();
    }
    let word = word.trim_end_matches('.');
    let starts_with = |start: &str| word.get(..start.len()).is_some_and(|prefix| prefix.eq_ignore_ascii_case(start));
    let mut names = MONTHS.into_iter().zip(1..).chain(FOREIGN_MONTHS);
    names
        .find(|(start, _)| starts_with(start))
        .filter(|_| word.chars().all(char::is_alphabetic))
        .map(|(_, number)| number)
}

/// `10:00:00`, perhaps with a fraction, and perhaps with an offset joined to it.
fn time_of_day(word: &str) -> Option<(Time, Option<Zone<'static>>)> {
    let (time, zone) = word.split_at(word.find(['+', '-', 'Z']).unwrap_or(word.len()));
    let zone = if zone.is_empty() { None } else { Some(Zone::Offset(offset(zone)?)) };
    let time = match time.find(':')? {
        1 => format!("0{time}").parse(),
        _ => time.parse(),
    };
    Some((time.ok()?, zone))
}

/// `Z`, `UTC`, `+01`, `+0100`, `+01:00`, `UTC+01:00` or `GMT+1`.
fn offset(word: &str) -> Option<Offset> {
    if ["Z", "UTC", "GMT"].contains(&word) {
        return Some(Offset::UTC);
    }
    let after_name = word.strip_prefix("UTC").or_else(|| word.strip_prefix("GMT"));
    let word = after_name.unwrap_or(word);
    let digits = word.strip_prefix(['+', '-'])?;
    let has_one_digit = after_name.is_some() && digits.find(':').unwrap_or(digits.len()) == 1;
    let (hours, minutes) = digits.split_at_checked(if has_one_digit { 1 } else { 2 })?;
    let hours: u8 = hours.parse().ok()?;
    let minutes: u8 = if minutes.is_empty() { 0 } else { minutes.trim_start_matches(':').parse().ok()? };
    let seconds = 3600 * i32::from(hours) + 60 * i32::from(minutes);
    Offset::from_seconds(if word.starts_with('-') { -seconds } else { seconds }).ok()
}
