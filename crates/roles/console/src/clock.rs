//! Times, in UTC.

pub use history::records::{DAY, HOUR, MINUTE, Seconds};
use jiff::Timestamp;
use net::Clock;

/// The seconds since 1970.
pub fn now() -> Seconds {
    Clock::SYSTEM.unix_seconds() as Seconds
}

/// Writes a time as RFC 3339.
pub fn text(time: Seconds) -> String {
    input::time_text(time.max(0) as u64)
}

pub fn format(time: Seconds, pattern: &str) -> String {
    Timestamp::from_second(time).unwrap_or_default().strftime(pattern).to_string()
}

/// Reads RFC 3339, or else a date in UTC, with or without a time of day.
pub fn parse(text: &str) -> Option<Seconds> {
    let plain = || jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok();
    text.parse::<Timestamp>().ok().or_else(plain).map(|time| time.as_second()).filter(|time| *time >= 0)
}
