//! Times, in UTC.

pub use history::records::{DAY, HOUR, MINUTE, Seconds};
use jiff::Timestamp;

pub fn now() -> Seconds {
    Timestamp::now().as_second()
}

/// RFC 3339.
pub fn text(time: Seconds) -> String {
    format(time, "%Y-%m-%dT%H:%M:%SZ")
}

pub fn format(time: Seconds, pattern: &str) -> String {
    Timestamp::from_second(time).unwrap_or_default().strftime(pattern).to_string()
}

/// RFC 3339; or a date, with or without a time, in UTC.
pub fn parse(text: &str) -> Option<Seconds> {
    let plain = || jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok();
    text.parse::<Timestamp>().ok().or_else(plain).map(|time| time.as_second()).filter(|time| *time >= 0)
}
