//! Changes that go on by the clock: drains with a start and an end, shifts of a share of answers, and slow starts.
//!
//! The readers of what people type for them are here too, so that commands, forms and the API take the same texts.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::authority::NEAREST_WITH_DRAINS;
use crate::{Access, BRIEF, Call, DrainReport, DrainRule, Role, Route};

/// Milliseconds since 1970.
pub type Millis = u64;

const DAY: Duration = Duration::from_secs(86_400);
/// The longest that a drain or a shift may take, and the furthest ahead that a drain may be scheduled.
pub const MAX_LENGTH: Duration = Duration::from_secs(3650 * DAY.as_secs());
pub const MAX_REASON_CHARS: usize = 200;

/// A drain that has a start, an end or a reason. It is a call of its own, so that a node of an older release refuses
/// it, and does not take it for a drain without end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DrainFor {
    pub rule: DrainRule,
    /// Without one it starts at once.
    pub start: Option<Millis>,
    /// Without one it lasts until it is lifted.
    pub length: Option<Duration>,
    pub reason: Option<String>,
}

impl Call for DrainFor {
    type Reply = DrainReport;
    const NAME: &str = "authority.drain_for";
    const ROUTE: Route = NEAREST_WITH_DRAINS;
}

/// Cancels the one drain of `rule` that was scheduled for `start`, and leaves its others.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CancelDrain {
    pub rule: DrainRule,
    pub start: Millis,
}

impl Call for CancelDrain {
    type Reply = DrainReport;
    const NAME: &str = "authority.cancel_drain";
    const ROUTE: Route = NEAREST_WITH_DRAINS;
}

/// Lifts the drains of a rule that names a service. Unlike an undrain, it makes no exception to a drain for all
/// services, so it is for those who may change only that service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UndrainOwn(pub DrainRule);

impl Call for UndrainOwn {
    type Reply = DrainReport;
    const NAME: &str = "authority.undrain_own";
    const ROUTE: Route = NEAREST_WITH_DRAINS;
}

/// Moves a server's share of its service's answers, from what that is now.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StartShift {
    pub service: String,
    pub server: String,
    pub to_percent: f64,
    pub over: Duration,
}

impl Call for StartShift {
    type Reply = ShiftReport;
    const NAME: &str = "authority.start_shift";
    const ROUTE: Route = NEAREST_WITH_DRAINS;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CancelShift {
    pub service: String,
    /// Without one, all of the service's shifts are cancelled.
    pub server: Option<String>,
}

impl Call for CancelShift {
    type Reply = ShiftReport;
    const NAME: &str = "authority.cancel_shift";
    const ROUTE: Route = NEAREST_WITH_DRAINS;
}

/// Has an authority read the timed drains and shifts from the bus now. One that does not know this call passes over
/// those rows too, and the command that made them says so.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatchUpOnTimedChanges;

impl Call for CatchUpOnTimedChanges {
    type Reply = ();
    const NAME: &str = "authority.catch_up_on_timed_changes";
    const ROUTE: Route = Route::Every(Role::Authority);
    const ACCESS: Access = Access::Ask;
    const TIMEOUT: Duration = BRIEF;
}

/// What a shift, or its cancelling, did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShiftReport {
    /// The service's shifts, as they are now.
    pub shifts: Vec<ShiftStatus>,
    /// The servers whose shifts were cancelled.
    pub cancelled: Vec<String>,
    pub warnings: Vec<String>,
    /// As in [`DrainReport`].
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub node_warnings: Vec<String>,
}

/// A drain that has a start, an end or a reason. Times are RFC 3339, in UTC.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TimedDrainStatus {
    pub server: Option<String>,
    pub site: Option<String>,
    pub service: Option<String>,
    pub state: TimedDrainState,
    /// Absent if it began with its command.
    pub start: Option<String>,
    /// Absent if it lasts until it is lifted.
    pub end: Option<String>,
    pub reason: Option<String>,
    /// The services for which it has been lifted.
    pub except: Vec<String>,
}

impl TimedDrainStatus {
    pub fn rule(&self) -> DrainRule {
        DrainRule { server: self.server.clone(), site: self.site.clone(), service: self.service.clone() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TimedDrainState {
    Scheduled,
    Active,
}

/// Times are RFC 3339, in UTC.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ShiftStatus {
    pub service: String,
    pub server: String,
    pub state: ShiftState,
    /// The share of answers that the shift gives the server now. It is absent once the shift has gone back.
    pub percent: Option<f64>,
    pub from_percent: f64,
    pub to_percent: f64,
    pub start: String,
    /// When it reaches `to_percent`.
    pub end: String,
    /// When and why it went back, or why it has no effect.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ShiftState {
    Moving,
    /// It has reached its final share.
    Holding,
    /// The server failed its checks, so the service's weights decide again.
    Reverted,
}

/// A server that is still gaining its weight.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SlowStartStatus {
    pub service: String,
    pub server: String,
    /// How much of its weight it has now.
    pub percent: f64,
}

/// RFC 3339, in UTC and in whole seconds.
pub fn time_text(time: Millis) -> String {
    input::time_text(time / 1000)
}

/// To a tenth, as in `50%` or `12.5%`.
pub fn percent_text(percent: f64) -> String {
    format!("{}%", (percent * 10.0).round() / 10.0)
}

/// Reads a date and a time, a time of day (for the next such moment), or `now`. Without a zone it is in UTC.
pub fn parse_start(text: &str, now: Millis) -> Result<Millis, &'static str> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("now") {
        return Ok(now);
    }
    // `date` and spreadsheets put a space before the zone.
    let text = text.replace(" +", "+").replace(" -", "-").replace(" Z", "Z");
    let read = |text: &str| input::time::parse_time(text).map(|micros| micros / 1000);
    let next_time_of_day = || {
        let hours = text.split_once(':')?.0;
        let today = &time_text(now)[.."2027-01-31".len()];
        let padding = if hours.len() == 1 { "0" } else { "" };
        let time = read(&format!("{today}T{padding}{text}"))?;
        let day = DAY.as_millis() as Millis;
        Some(now + (time % day + day - now % day) % day)
    };
    read(&text)
        .or_else(next_time_of_day)
        .ok_or("it must be a time such as 2027-01-31T22:00Z or 22:00; without a zone it is in UTC")
}

pub fn parse_length(text: &str) -> Result<Duration, &'static str> {
    input::parse_duration(text.trim())
        .filter(|length| *length <= MAX_LENGTH)
        .ok_or("it must be a length of time such as 90s, 30m or 2h, of ten years at most")
}

/// A bare number is a percentage too, but for one such as 0.5, which may have meant a half.
pub fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let text = text.trim();
    let number = text.strip_suffix('%').unwrap_or(text).trim().parse::<f64>().ok();
    match number.filter(|percent| (0.0..=100.0).contains(percent)) {
        Some(percent) if percent > 0.0 && percent <= 1.0 && !text.ends_with('%') => {
            Err("that may be a fraction or a percentage; write it with %, as in 1% or 50%")
        }
        // `-0` is within the range too.
        Some(percent) => Ok(percent.abs()),
        None => Err("it must be a share from 0% to 100%, such as 25%"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_is_read_as_people_type_it() {
        let now = parse_start("2027-01-31T12:00:00Z", 0).unwrap();
        let read = |text| parse_start(text, now).map(time_text);
        for text in [
            "2027-01-31T22:00:00Z",
            "2027-01-31T22:00Z",
            "2027-01-31t22:00:00.000z",
            "2027-01-31 22:00",
            "2027-01-31 22:00 UTC",
            "2027-01-31T23:00+01:00",
            "2027-01-31 17:00:00 -0500",
            "22:00",
            "23:00+01:00",
        ] {
            assert_eq!(read(text).as_deref(), Ok("2027-01-31T22:00:00Z"), "{text}");
        }
        assert_eq!(read("3:30").as_deref(), Ok("2027-02-01T03:30:00Z"));
        for text in ["", "soon", "25:00", "2027-02-30T10:00Z", "01/02/2027 10:00", "é:é"] {
            assert!(read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_share_that_may_mean_two_things_is_refused() {
        assert_eq!(["0", "0.5%", " 50 % ", "100"].map(|text| parse_percent(text).unwrap()), [0.0, 0.5, 50.0, 100.0]);
        for text in ["0.5", "1", "101%", "-1%", "NaN", "half", ""] {
            assert!(parse_percent(text).is_err(), "{text}");
        }
    }
}
