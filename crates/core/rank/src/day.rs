//! UTC days, and stretches of them.

use std::fmt;

use analysis::{Micros, SECOND};

const DAY: Micros = 86_400 * SECOND;

/// Days since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Day(pub u16);

impl Day {
    /// The day of lookups whose source gives no time, or none that can be true.
    pub const UNDATED: Self = Self(0);

    #[inline]
    pub fn of(time: Micros) -> Self {
        u16::try_from(time / DAY).map_or(Self::UNDATED, Self)
    }

    pub fn start(self) -> Micros {
        Micros::from(self.0) * DAY
    }
}

impl fmt::Display for Day {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::UNDATED {
            f.write_str("undated")
        } else {
            f.write_str(&analysis::time_text(self.start(), false)[..10])
        }
    }
}

/// A stretch of days. Both ends belong to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    pub first: Day,
    pub last: Day,
}

impl Period {
    pub const ALWAYS: Self = Self { first: Day::UNDATED, last: Day(u16::MAX) };

    pub fn single(day: Day) -> Self {
        Self { first: day, last: day }
    }

    #[inline]
    pub fn contains(self, day: Day) -> bool {
        (self.first..=self.last).contains(&day)
    }

    /// The period of as many days that ends just before this one starts.
    pub fn before(self) -> Option<Self> {
        let last = self.first.0.checked_sub(1).filter(|last| *last > 0)?;
        Some(Self { first: Day(last.saturating_sub(self.last.0 - self.first.0).max(1)), last: Day(last) })
    }

    /// The stretches of the period that have none of the `present` days, which are in order.
    pub fn gaps(self, present: impl IntoIterator<Item = Day>) -> Vec<Self> {
        let mut gaps = Vec::new();
        let mut next = u32::from(self.first.0);
        let present = present.into_iter().filter(|day| self.contains(*day)).map(|day| u32::from(day.0));
        for day in present.chain([u32::from(self.last.0) + 1]) {
            // Nothing lies between the undated lookups and the first date.
            if day > next && next > 1 {
                gaps.push(Self { first: Day(next as u16), last: Day((day - 1) as u16) });
            }
            next = day + 1;
        }
        gaps
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last { self.first.fmt(f) } else { write!(f, "{} to {}", self.first, self.last) }
    }
}
