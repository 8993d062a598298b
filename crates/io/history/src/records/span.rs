//! A stretch of time in even steps, and the stored points that cover it.

use std::ops::Range;

use super::Seconds;

pub const MINUTE: Seconds = 60;
pub const HOUR: Seconds = 3600;
pub const DAY: Seconds = 86_400;
/// Each step that is stored, and for how long at most.
pub(crate) const LEVELS: [(Seconds, Seconds); 3] = [(MINUTE, 2 * DAY + HOUR), (HOUR, 93 * DAY), (DAY, Seconds::MAX)];
pub(super) const BLOCK_STEPS: i64 = 60;
const STEPS: [Seconds; 7] = [MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, DAY];
const MAX_STEPS: i64 = 400;

/// Both ends are whole steps, and `to` is not part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub from: Seconds,
    pub to: Seconds,
    pub step: Seconds,
}

impl Span {
    /// The least that takes in both times, as finely as is still kept `now`.
    pub fn around(from: Seconds, to: Seconds, now: Seconds) -> Self {
        let finest = LEVELS.iter().find(|(_, kept)| now - from <= *kept).map_or(DAY, |(step, _)| *step);
        let fitting = STEPS.into_iter().find(|step| *step >= finest && (to - from) / step <= MAX_STEPS);
        let step = fitting.unwrap_or(((to - from) / DAY / MAX_STEPS + 1) * DAY);
        Self { from: from / step * step, to: (to.max(from + 1) + step - 1) / step * step, step }
    }

    pub fn steps(self) -> usize {
        ((self.to - self.from) / self.step) as usize
    }

    /// The coarsest stored step that it can be drawn from.
    pub(crate) fn level(self) -> Seconds {
        LEVELS.iter().map(|(step, _)| *step).rfind(|step| self.step % step == 0).unwrap_or(MINUTE)
    }

    /// Stretches that make it up, each with the coarsest stored step that fits it.
    pub(crate) fn cover(self) -> Vec<(Seconds, Range<Seconds>)> {
        let mut pieces = Vec::new();
        let mut rest = self.from..self.to;
        let mut level = MINUTE;
        for coarser in [HOUR, DAY] {
            let middle = (rest.start + coarser - 1) / coarser * coarser..rest.end / coarser * coarser;
            if middle.is_empty() {
                break;
            }
            pieces.extend([(level, rest.start..middle.start), (level, middle.end..rest.end)]);
            rest = middle;
            level = coarser;
        }
        pieces.into_iter().chain([(level, rest)]).filter(|(_, piece)| !piece.is_empty()).collect()
    }
}
