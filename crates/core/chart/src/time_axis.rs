//! The horizontal axis of a chart over time, with its ticks.

use maud::{Markup, Render, html};

const MINUTE: i64 = 60;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
/// The times that may lie between two ticks. The shortest that does not give too many is taken.
const TICK_SPACINGS: [i64; 13] = [
    MINUTE,
    3 * MINUTE,
    10 * MINUTE,
    30 * MINUTE,
    HOUR,
    2 * HOUR,
    4 * HOUR,
    12 * HOUR,
    DAY,
    2 * DAY,
    5 * DAY,
    14 * DAY,
    60 * DAY,
];
const MAX_TICK_GAPS: i64 = 7;

/// All times are Unix seconds.
pub struct TimeAxis {
    pub from: i64,
    pub to: i64,
    /// The seconds that each value covers.
    pub step: i64,
    /// How many values each line has.
    pub steps: usize,
    pub now: i64,
    /// Writes a time by a pattern of `strftime`.
    pub format: fn(i64, &str) -> String,
}

impl TimeAxis {
    fn length(&self) -> i64 {
        self.to - self.from
    }

    /// Where a time is drawn, as a percentage of the plot's width.
    pub(crate) fn x(&self, time: i64) -> String {
        format!("{:.2}%", 100.0 * (time - self.from) as f64 / self.length() as f64)
    }

    fn tick_label(&self, time: i64) -> String {
        let pattern = if self.length() > 400 * DAY {
            "%b %Y"
        } else if time % DAY == 0 && self.length() > DAY + HOUR {
            "%-d %b"
        } else {
            "%H:%M"
        };
        (self.format)(time, pattern)
    }
}

impl Render for TimeAxis {
    fn render(&self) -> Markup {
        let length = self.length();
        let spacing = TICK_SPACINGS
            .into_iter()
            .find(|spacing| length / spacing <= MAX_TICK_GAPS)
            .unwrap_or(length / DAY / 6 * DAY);
        // A label at either end would be cut off.
        let labelled = self.from + length / 40..self.to - length / 40;
        let ticks = (self.from / spacing..=self.to / spacing).filter(|tick| labelled.contains(&(tick * spacing)));
        let midnight = self.now / DAY * DAY;
        let shows_midnight = (self.from + 1..self.to).contains(&midnight) && length < 3 * DAY;
        html! {
            @for tick in ticks {
                @let time = tick * spacing;
                text.tick.extra[tick % 2 == 1] x=(self.x(time)) y="100%" dy="18" { (self.tick_label(time)) }
            }
            @if shows_midnight {
                line.midnight x1=(self.x(midnight)) x2=(self.x(midnight)) y1="-18" y2="100%" {}
                text.day.before x=(self.x(midnight)) dx="-6" y="-8" { "Yesterday" }
                text.day x=(self.x(midnight)) dx="6" y="-8" { "Today" }
            }
        }
    }
}
