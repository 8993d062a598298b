//! Numbers and times as they are shown, in the terminal and on pages alike.

use std::time::{Duration, UNIX_EPOCH};

/// The end of the year 9999, past which RFC 3339 cannot say.
const LAST_SECOND: u64 = 253_402_300_799;

pub fn thousands(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", thousands(number / 1000), number % 1000) }
}

pub fn plural(number: usize, noun: &str) -> String {
    match noun.strip_suffix("ry") {
        _ if number == 1 => noun.into(),
        Some(stem) => format!("{stem}ries"),
        None => format!("{noun}{}", if noun.ends_with('s') { "es" } else { "s" }),
    }
}

/// "1 zone", "2 zones".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {}", plural(number, noun))
}

/// "1 query", "12,000 queries".
pub fn large_count(number: u64, noun: &str) -> String {
    format!("{} {}", thousands(number), plural(number as usize, noun))
}

/// Unix time in RFC 3339, in UTC.
pub fn time_text(seconds: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND))).to_string()
}
