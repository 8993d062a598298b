//! Billing periods, by the calendar in UTC.

use std::ops::Range;

use jiff::Timestamp;
use jiff::tz::Offset;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const DAY: i64 = 86_400;

/// A week starts on Monday.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Period {
    Day,
    Week,
    #[default]
    Month,
}

impl Period {
    pub fn name(self) -> &'static str {
        ["day", "week", "month"][self as usize]
    }

    pub fn around(self, time: i64) -> Range<i64> {
        let date = Offset::UTC.to_datetime(Timestamp::from_second(time).unwrap_or_default()).date();
        let (passed, days) = match self {
            Self::Day => (0, 1),
            Self::Week => (date.weekday().to_monday_zero_offset(), 7),
            Self::Month => (date.day() - 1, date.days_in_month()),
        };
        let start = (time.div_euclid(DAY) - i64::from(passed)) * DAY;
        start..start + i64::from(days) * DAY
    }
}
