//! A stretch of time in even steps, and the stored points that cover it.

use std::ops::Range;

use super::Seconds;

pub const MINUTE: Seconds = 60;
pub const HOUR: Seconds = 3600;
pub const DAY: Seconds = 86_400;
/// Each sample is added to one point of each level.
pub(crate) const LEVELS: [Level; 3] = [
    Level { step: MINUTE, kept_for: 2 * DAY + HOUR },
    Level { step: HOUR, kept_for: 93 * DAY },
    Level { step: DAY, kept_for: Seconds::MAX },
];
/// The position of the daily level in [`LEVELS`].
pub(crate) const DAY_LEVEL: usize = 2;
pub(super) const BLOCK_STEPS: i64 = 60;
/// The steps that a span may have, unless it is so long that it needs several days in each.
const STEPS: [Seconds; 7] = [MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, DAY];
const MAX_STEPS: i64 = 400;

/// One of the resolutions at which figures are stored.
#[derive(Clone, Copy)]
pub(crate) struct Level {
    pub step: Seconds,
    /// The configured retention may be shorter than this.
    pub kept_for: Seconds,
}

impl Level {
    pub fn start_of_step(self, time: Seconds) -> Seconds {
        time / self.step * self.step
    }
}

/// The stored points of one level within some time.
pub(crate) struct Stretch {
    /// The step of the level.
    pub step: Seconds,
    pub times: Range<Seconds>,
}

/// Both ends are whole steps, and `to` is not part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub from: Seconds,
    pub to: Seconds,
    pub step: Seconds,
}

impl Span {
    /// The shortest span that takes in both times, in steps as fine as are still kept `now`.
    pub fn around(from: Seconds, to: Seconds, now: Seconds) -> Self {
        let finest = LEVELS.iter().find(|level| now - from <= level.kept_for).map_or(DAY, |level| level.step);
        let fitting = STEPS.into_iter().find(|step| *step >= finest && (to - from) / step <= MAX_STEPS);
        let step = fitting.unwrap_or(((to - from) / DAY / MAX_STEPS + 1) * DAY);
        Self { from: from / step * step, to: (to.max(from + 1) + step - 1) / step * step, step }
    }

    pub fn steps(self) -> usize {
        ((self.to - self.from) / self.step) as usize
    }

    /// The whole span, at the coarsest level that its steps can be summed from.
    pub(crate) fn as_stretch(self) -> Stretch {
        let step = LEVELS.iter().map(|level| level.step).rfind(|step| self.step % step == 0).unwrap_or(MINUTE);
        Stretch { step, times: self.from..self.to }
    }

    /// Covers the span with as few stored points as can be: whole days in the middle, then hours and minutes at the ends.
    pub(crate) fn cover(self) -> Vec<Stretch> {
        let mut stretches = Vec::new();
        let mut rest = self.from..self.to;
        let mut step = MINUTE;
        for coarser in [HOUR, DAY] {
            let middle = (rest.start + coarser - 1) / coarser * coarser..rest.end / coarser * coarser;
            if middle.is_empty() {
                break;
            }
            stretches.push(Stretch { step, times: rest.start..middle.start });
            stretches.push(Stretch { step, times: middle.end..rest.end });
            rest = middle;
            step = coarser;
        }
        stretches.push(Stretch { step, times: rest });
        stretches.retain(|stretch| !stretch.times.is_empty());
        stretches
    }
}
