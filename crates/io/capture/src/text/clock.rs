//! The time of a log's line, from stamps that may lack a year or a zone.

use std::time::SystemTime;

use analysis::Micros;
use input::time::in_zone;
use jiff::civil::{Date, DateTime};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp, ToSpan};

use super::prefix::{self, ABBREVIATIONS, Stamp, Zone};

/// Every zone's offset is a whole number of these.
const ZONE_STEP_SECONDS: i64 = 15 * 60;
const WIDEST_OFFSET: SignedDuration = SignedDuration::from_hours(15);
/// Two stamps on one line are of the same moment if they differ by no more than this, apart from their zones.
const SAME_MOMENT: SignedDuration = SignedDuration::from_mins(2);
/// A stamp in whole seconds is up to a second early, and the next program needs a moment to add its own.
const SAME_SECOND: SignedDuration = SignedDuration::from_secs(2);
/// A date up to so many days after the line before it continues the log, though it be later than the file.
const MAX_PAUSE_DAYS: i32 = 7;
/// A log without years is taken to span less than this, when its end is used to date its start.
const HALF_A_YEAR_DAYS: i32 = 183;

/// What is known of a log's dates from outside its lines.
pub struct Written {
    /// No line should be later than this.
    pub modified: SystemTime,
    /// The last lines, if the input is a file whose end can be looked at.
    pub tail: String,
}

/// Reads the times of daemons, which write in the host's time zone and sometimes leave out the year.
pub struct LogClock {
    zone: TimeZone,
    /// The day after the file's modification, which allows for its writer's zone.
    latest: Date,
    /// The last date in the file, in the latest year that it can have.
    end: Option<Date>,
    /// The last time that was read, which settles the year and the repeated hour of the next.
    previous: Option<Timestamp>,
    /// An abbreviation that was read as the host's zone, for want of better.
    pub unknown_zone: Option<String>,
}

#[derive(Clone, Copy)]
struct Reading {
    time: Timestamp,
    certainty: Certainty,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Certainty {
    YearAssumed,
    ZoneAssumed,
    Stated,
}

impl LogClock {
    pub fn new(written: &Written, zone: TimeZone) -> Self {
        let modified = Timestamp::try_from(written.modified).unwrap_or(Timestamp::UNIX_EPOCH);
        let latest = TimeZone::UTC.to_datetime(modified).date().saturating_add(1.day());
        let last_stamp = written.tail.lines().rev().find_map(|line| prefix::stamps(&prefix::words(line)).next());
        let end = last_stamp.and_then(|stamp| last_date_until(&stamp, latest));
        Self { zone, latest, end, previous: None, unknown_zone: None }
    }

    pub fn local(&self, text: &str) -> Option<Micros> {
        in_zone(text, &self.zone)
    }

    /// The time in a line's prefix, or 0 if it has none.
    ///
    /// Each program that handled the line may have added a stamp, on the left. The rightmost is nearest to the event,
    /// so it counts. What it lacks of year, zone and fraction comes from the stamps before it.
    pub fn time_of(&mut self, prefix: &[&str]) -> Micros {
        let mut best = None;
        for stamp in prefix::stamps(prefix) {
            let Some(inner) = self.read(&stamp) else { continue };
            best = Some(best.map_or(inner, |outer| combine(outer, inner, &stamp)));
        }
        let Some(Reading { time, .. }) = best else { return 0 };
        self.previous = Some(time);
        time.as_microsecond().try_into().unwrap_or(0)
    }

    fn read(&mut self, stamp: &Stamp<'_>) -> Option<Reading> {
        let date = match stamp.year {
            Some(year) => Date::new(year, stamp.month, stamp.day).ok()?,
            None => self.date_without_year(stamp)?,
        };
        let civil = date.to_datetime(stamp.time);
        let offset = match stamp.zone {
            Some(Zone::Offset(offset)) => Some(offset),
            Some(Zone::Abbreviation(name)) => self.offset_named(name, civil),
            None => None,
        };
        let time = match offset {
            Some(offset) => offset.to_timestamp(civil).ok()?,
            None => self.in_own_zone(civil)?,
        };
        let certainty = match (stamp.year, offset) {
            (None, _) => Certainty::YearAssumed,
            (_, None) => Certainty::ZoneAssumed,
            _ => Certainty::Stated,
        };
        Some(Reading { time, certainty })
    }

    fn date_without_year(&self, stamp: &Stamp<'_>) -> Option<Date> {
        if let Some(previous) = self.previous {
            let soon = self.zone.to_datetime(previous).date().saturating_add(MAX_PAUSE_DAYS.days());
            let near = last_date_until(stamp, soon).filter(|date| days_between(*date, soon) <= 2 * MAX_PAUSE_DAYS);
            if near.is_some() {
                return near;
            }
        }
        // A date shortly before the log's last one is of that stretch, even if a later year would fit the file's time.
        let before_end = self
            .end
            .and_then(|end| last_date_until(stamp, end).filter(|date| days_between(*date, end) < HALF_A_YEAR_DAYS));
        before_end.or_else(|| last_date_until(stamp, self.latest))
    }

    /// The hour that comes twice when summer time ends is read as the one nearer to the line before.
    fn in_own_zone(&self, civil: DateTime) -> Option<Timestamp> {
        let candidates = self.zone.to_ambiguous_timestamp(civil);
        match self.previous.filter(|_| candidates.is_ambiguous()) {
            Some(previous) => [candidates.earlier().ok()?, candidates.later().ok()?]
                .into_iter()
                .min_by_key(|time| time.duration_since(previous).abs()),
            None => candidates.compatible().ok(),
        }
    }

    fn offset_named(&mut self, name: &str, civil: DateTime) -> Option<Offset> {
        let candidates = self.zone.to_ambiguous_timestamp(civil);
        let of_host_zone = [candidates.earlier(), candidates.later()].into_iter().flatten().find_map(|time| {
            let info = self.zone.to_offset_info(time);
            (info.abbreviation() == name).then(|| info.offset())
        });
        let usual = ABBREVIATIONS.iter().find(|(known, _)| *known == name);
        let offset = of_host_zone.or_else(|| Offset::from_seconds(60 * usual?.1).ok());
        if offset.is_none() && self.unknown_zone.is_none() {
            self.unknown_zone = Some(name.into());
        }
        offset
    }
}

/// One time from two stamps of a line. `inner` is what `stamp` gives by itself.
fn combine(outer: Reading, inner: Reading, stamp: &Stamp<'_>) -> Reading {
    let best = if inner.certainty >= outer.certainty {
        inner
    } else {
        // A stamp that fits no zone is from a wrong clock, as a router's is until it has asked the time.
        Reading { time: in_zone_that_fits(stamp, outer.time).unwrap_or(outer.time), ..outer }
    };
    let outer_is_finer = best.time.subsec_nanosecond() == 0
        && outer.time.subsec_nanosecond() != 0
        && (SignedDuration::ZERO..SAME_SECOND).contains(&outer.time.duration_since(best.time));
    if outer_is_finer { Reading { time: outer.time, ..best } } else { best }
}

/// The stamp's time in the year and zone that put it at about the `known` moment, if any do.
fn in_zone_that_fits(stamp: &Stamp<'_>, known: Timestamp) -> Option<Timestamp> {
    let utc = Offset::UTC.to_datetime(known);
    let civil = last_date_until(stamp, utc.date().tomorrow().ok()?)?.to_datetime(stamp.time);
    let apart = Some(civil.duration_since(utc)).filter(|apart| apart.abs() <= WIDEST_OFFSET)?;
    let steps = (apart.as_secs() + ZONE_STEP_SECONDS / 2).div_euclid(ZONE_STEP_SECONDS);
    let lag = apart - SignedDuration::from_secs(steps * ZONE_STEP_SECONDS);
    known.checked_add(lag).ok().filter(|_| lag.abs() <= SAME_MOMENT)
}

/// The last date with the stamp's month and day, up to `limit`. The 29th of February may be eight years back.
fn last_date_until(stamp: &Stamp<'_>, limit: Date) -> Option<Date> {
    let mut dates = (0..=8).filter_map(|back| Date::new(limit.year() - back, stamp.month, stamp.day).ok());
    dates.find(|date| *date <= limit)
}

fn days_between(earlier: Date, later: Date) -> i32 {
    (later - earlier).get_days()
}
