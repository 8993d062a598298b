//! Times as logs, spreadsheets and people write them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

/// Microseconds since 1970.
type Micros = u64;
const SECOND: Micros = 1_000_000;

pub const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// The years 2000 to 2099, as a spreadsheet counts days.
const SPREADSHEET_DAYS: std::ops::Range<u64> = 36_526..73_051;
/// Such as 20261221.
const PACKED_DAYS: std::ops::Range<u64> = 20_000_101..21_000_101;

/// Reads RFC 3339, a date with or without a time (in UTC), or Unix time.
pub fn parse_time(text: &str) -> Option<Micros> {
    in_zone(text, &TimeZone::UTC)
}

/// A warning, if a number that was read as this time may have meant a day.
pub fn doubt_of_time(time: Micros) -> Option<&'static str> {
    [SPREADSHEET_DAYS, PACKED_DAYS].iter().any(|days| days.contains(&(time / SECOND))).then_some(
        "this time is read as Unix time, in 1970; if it is a spreadsheet's number of a day, save the column as dates",
    )
}

pub fn in_zone(text: &str, zone: &TimeZone) -> Option<Micros> {
    let text = text.trim();
    // As Unix time in milliseconds, 20261221101833 would be six centuries off.
    if text.len() == 14 && text.starts_with("20") && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return local(DateTime::strptime("%Y%m%d%H%M%S", text).ok()?, zone);
    }
    if let Some(time) = unix(text) {
        return Some(time);
    }
    let utc = TimeZone::UTC;
    let (text, zone) = text.strip_suffix(" UTC").map_or((text, zone), |text| (text, &utc));
    let text = match text.as_bytes().get(4) {
        Some(b'-') => std::borrow::Cow::from(text),
        Some(b'/') if !text[..4].contains('/') => text.replace('/', "-").into(),
        _ => year_first(text).map_or(text.into(), Into::into),
    };
    match text.parse::<Timestamp>() {
        Ok(time) => time.as_microsecond().try_into().ok(),
        Err(_) => local(text.parse().ok()?, zone),
    }
}

/// From `21.12.2026`, `21 Dec 2026`, `21-Dec-2026` or `December 21, 2026`, with what follows. `01/02/2026` is either of two days.
fn year_first(text: &str) -> Option<String> {
    let mut parts = text.splitn(4, [' ', '.', '-']);
    let [first, second, year] = [parts.next()?, parts.next()?, parts.next()?].map(|part| part.trim_end_matches(','));
    let named = |word: &str| {
        MONTHS.iter().position(|month| word.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(month)))
    };
    let (day, month) = match (named(first), named(second)) {
        (Some(month), _) => (second, month + 1),
        (_, Some(month)) => (first, month + 1),
        _ => (first, second.parse().ok().filter(|_| text[first.len()..].starts_with('.'))?),
    };
    (year.len() == 4).then(|| format!("{year}-{month:02}-{day:0>2} {}", parts.next().unwrap_or("00:00")))
}

/// Seconds; or milli-, micro- or nanoseconds, where so many seconds would be thousands of years off.
pub fn unix(text: &str) -> Option<Micros> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    if !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let micros = fraction
        .bytes()
        .chain(std::iter::repeat(b'0'))
        .take(6)
        .fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'));
    match whole.parse::<u64>().ok()? {
        seconds @ ..100_000_000_000 => Some(seconds * SECOND + micros),
        millis @ ..100_000_000_000_000 => Some(millis * 1000 + micros / 1000),
        micros @ ..100_000_000_000_000_000 => Some(micros),
        nanos => Some(nanos / 1000),
    }
}

fn local(time: DateTime, zone: &TimeZone) -> Option<Micros> {
    zone.to_timestamp(time).ok()?.as_microsecond().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_read_in_any_spelling_that_cannot_be_another_day() {
        let wanted = parse_time("2026-12-02T10:00:00Z").unwrap();
        for date in ["2026/12/02", "2.12.2026", "02 Dec 2026", "2-dec-2026", "December 2, 2026"] {
            assert_eq!(parse_time(&format!("{date} 10:00:00")), Some(wanted), "{date}");
        }
        assert_eq!(parse_time("20261202100000"), Some(wanted));
        assert_eq!(
            ["46377.4", "20261221", "300"].map(|text| doubt_of_time(parse_time(text).unwrap()).is_some()),
            [true, true, false]
        );
        for date in ["02/12/2026", "2/1/2026", "02-12-2026", "2.12.26", "2.13.2026"] {
            assert_eq!(parse_time(&format!("{date} 10:00:00")), None, "{date}");
        }
    }
}
