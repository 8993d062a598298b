//! One TOML value, read as the type that its key needs.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::{Digest, Place, Problems, Table, UnreadTable, beside, did_you_mean, quote};

/// Each reader returns nothing, and reports why, if the value is not what it reads.
#[derive(Clone, Debug)]
pub struct Value {
    /// The key that it stands under; for an item of a list, the list's.
    pub key: Arc<str>,
    pub place: Place,
    pub(crate) kind: Kind,
}

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Text(String),
    Integer(i64),
    Float(f64),
    Flag(bool),
    List(Vec<Value>),
    Table(Table),
    Unread(Arc<dyn UnreadTable>),
    /// As it was written: a date, or a number beyond 64 bits.
    Other(String),
}

impl Value {
    pub fn of_table(key: &str, table: Table) -> Self {
        Self { key: key.into(), place: table.place.clone(), kind: Kind::Table(table) }
    }

    pub fn of_unread_table(key: Arc<str>, place: Place, table: Arc<dyn UnreadTable>) -> Self {
        Self { key, place, kind: Kind::Unread(table) }
    }

    /// The digest of a table that has not been parsed yet.
    pub fn digest(&self) -> Option<Digest> {
        if let Kind::Unread(table) = &self.kind { Some(table.digest()) } else { None }
    }

    pub fn is_table(&self) -> bool {
        matches!(self.kind, Kind::Table(_) | Kind::Unread(_))
    }

    /// Reports that the value should have been `wanted`.
    pub fn wrong<T>(&self, wanted: &str, problems: &mut Problems) -> Option<T> {
        let found = match &self.kind {
            Kind::Text(text) => quote(format!("\"{text}\"")),
            Kind::Integer(number) => quote(number.to_string()),
            Kind::Float(number) => quote(format!("{number:?}")),
            Kind::Flag(flag) => quote(flag.to_string()),
            Kind::List(_) => "a list".into(),
            Kind::Table(_) | Kind::Unread(_) => "a table".into(),
            Kind::Other(written) => quote(written),
        };
        problems.error(&self.place, format!("{} is {found}; it must be {wanted}", quote(&*self.key)));
        None
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Kind::Text(text) = &self.kind { Some(text) } else { None }
    }

    /// A date without quotes, as it was written.
    pub fn as_date(&self) -> Option<&str> {
        if let Kind::Other(written) = &self.kind { Some(written) } else { None }
    }

    pub fn as_flag(&self) -> Option<bool> {
        if let Kind::Flag(flag) = self.kind { Some(flag) } else { None }
    }

    pub fn as_integer(&self) -> Option<i64> {
        if let Kind::Integer(number) = self.kind { Some(number) } else { None }
    }

    pub fn text(&self, problems: &mut Problems) -> Option<&str> {
        self.as_text().or_else(|| self.wrong("text in quotes", problems))
    }

    /// Text that `parse` understands, spaces around it aside.
    pub fn parsed<T>(&self, wanted: &str, problems: &mut Problems, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        self.as_text().and_then(|text| parse(text.trim())).or_else(|| self.wrong(wanted, problems))
    }

    pub fn flag(&self, problems: &mut Problems) -> Option<bool> {
        self.as_flag().or_else(|| self.wrong("true or false, without quotes", problems))
    }

    pub fn integer(&self, range: RangeInclusive<u32>, problems: &mut Problems) -> Option<u32> {
        let number = self.as_integer().and_then(|number| u32::try_from(number).ok()).filter(|n| range.contains(n));
        let wanted = || format!("a whole number from {} to {}{}", range.start(), range.end(), self.unquoted());
        number.or_else(|| self.wrong(&wanted(), problems))
    }

    pub fn number(&self, range: RangeInclusive<f64>, problems: &mut Problems) -> Option<f64> {
        let number = match self.kind {
            Kind::Integer(number) => Some(number as f64),
            Kind::Float(number) => Some(number),
            _ => None,
        };
        let wanted = || format!("a number from {} to {}{}", range.start(), range.end(), self.unquoted());
        number.filter(|number| range.contains(number)).or_else(|| self.wrong(&wanted(), problems))
    }

    fn unquoted(&self) -> &'static str {
        if self.as_text().is_some() { ", without quotes" } else { "" }
    }

    pub fn duration(&self, range: RangeInclusive<Duration>, problems: &mut Problems) -> Option<Duration> {
        let duration =
            self.parsed("a duration with its unit, such as \"5s\" or \"250ms\"", problems, parse_duration)?;
        if range.contains(&duration) {
            return Some(duration);
        }
        let [least, most] = [range.start(), range.end()].map(|end| humantime::format_duration(*end));
        self.wrong(&format!("from {least} to {most}"), problems)
    }

    /// A number of bytes. `least` is whole mebibytes.
    pub fn size(&self, least: u64, problems: &mut Problems) -> Option<u64> {
        let from = if least > 0 { format!("of {} MiB or more", least >> 20) } else { "with its unit".into() };
        let size = |text: &str| if text == "0" { Some(0) } else { parse_size(text) };
        let bytes = self
            .as_text()
            .and_then(|text| size(text.trim()))
            .or(self.as_integer().filter(|number| *number == 0).map(|_| 0));
        bytes
            .filter(|bytes| *bytes >= least)
            .or_else(|| self.wrong(&format!("a size {from}, such as \"256 MiB\""), problems))
    }

    /// One of a fixed set of words.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)], problems: &mut Problems) -> Option<T> {
        let typed = self.as_text().unwrap_or_default().trim();
        if let Some((_, choice)) = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(typed)) {
            return Some(*choice);
        }
        let words: Vec<String> = choices.iter().map(|(word, _)| format!("\"{word}\"")).collect();
        let hint = did_you_mean(typed, choices.iter().map(|(word, _)| *word)).map(|hint| format!("; {hint}"));
        self.wrong(&format!("one of {}{}", words.join(", "), hint.unwrap_or_default()), problems)
    }

    /// A path, taken from the file in which it is written.
    pub fn path(&self, problems: &mut Problems) -> Option<PathBuf> {
        self.parsed("a path in quotes", problems, |text| {
            (!text.is_empty()).then(|| beside(&self.place.file, Path::new(text)))
        })
    }

    /// A date becomes text. An unread table that turns out not to be TOML becomes null.
    pub fn to_json(&self) -> serde_json::Value {
        match &self.kind {
            Kind::Text(text) | Kind::Other(text) => (**text).into(),
            Kind::Integer(number) => (*number).into(),
            Kind::Float(number) if number.is_finite() => (*number).into(),
            Kind::Float(number) => number.to_string().into(),
            Kind::Flag(flag) => (*flag).into(),
            Kind::List(items) => items.iter().map(Self::to_json).collect(),
            Kind::Table(table) => table.to_json().into(),
            Kind::Unread(table) => table.read(&mut Problems::default()).map(|table| table.to_json()).into(),
        }
    }

    pub fn into_list(self) -> Vec<Value> {
        if let Kind::List(items) = self.kind { items } else { vec![self] }
    }

    pub fn into_table(self, problems: &mut Problems) -> Option<Table> {
        match self.kind {
            Kind::Table(table) => Some(table),
            Kind::Unread(table) => table.read(problems),
            _ => self.wrong("a table of keys", problems),
        }
    }
}

/// Reads "5s", "1.5ms" or "1h 30m".
pub fn parse_duration(text: &str) -> Option<Duration> {
    // The library overflows on a sum of numbers near 2^64.
    if text.split(|c: char| !c.is_ascii_digit() && c != ' ').any(|digits| digits.len() > 10) {
        return None;
    }
    // The library reads `M` as months, where a zone file's writer means minutes.
    let text = text.to_lowercase();
    (text.len() <= 40).then(|| humantime::parse_duration(&text).ok())?
}

/// Reads one host's IP address, with `usual_port` unless it has another after `:`, or after `#` or `@` as BIND and Knot write it.
pub fn parse_server(text: &str, usual_port: u16) -> Option<SocketAddr> {
    let host = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let address = match text.split_once(['#', '@']) {
        Some((address, port)) => SocketAddr::new(host(address)?, port.parse().ok()?),
        None => text.parse().ok().or_else(|| Some((host(text)?, usual_port).into()))?,
    };
    let is_host =
        !address.ip().is_unspecified() && !address.ip().is_multicast() && address.ip() != IpAddr::from([255; 4]);
    (is_host && address.port() > 0).then_some(address)
}

/// Reads "2.63/h" or "1/10m", as so many a second.
pub fn parse_rate(text: &str) -> Option<f64> {
    let (count, unit) = text.split_once('/')?;
    let period = parse_duration(unit.trim()).or_else(|| parse_duration(&format!("1{}", unit.trim())))?;
    Some(count.trim().parse::<f64>().ok()? / period.as_secs_f64()).filter(|rate| (1e-12..1e6).contains(rate))
}

/// Reads "256 MiB" or "1.5GB". A bare `M` or `G` is binary, as in most configuration files.
pub fn parse_size(text: &str) -> Option<u64> {
    let (number, unit) = text.trim().split_at(text.trim().find(char::is_alphabetic)?);
    let unit = unit.to_ascii_lowercase();
    let (prefix, rest) = unit.split_at_checked(1)?;
    let power = ["b", "k", "m", "g", "t"].iter().position(|known| *known == prefix)?;
    let base: f64 = match rest {
        "" | "ib" => 1024.0,
        "b" => 1000.0,
        _ => return None,
    };
    let bytes = number.trim().parse::<f64>().ok()? * base.powi(power as i32);
    (0.0..1e18).contains(&bytes).then_some(bytes as u64)
}
