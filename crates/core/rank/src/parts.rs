//! Which traffic a saved day holds, so that no lookup is counted twice.

use serde::{Deserialize, Serialize};

/// Numbered pieces of traffic. An origin is one day of one input, or one run of a node; the latter saves many pieces.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Part>")]
pub struct Parts(Vec<Part>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Part {
    origin: String,
    first: u32,
    last: u32,
}

impl From<Vec<Part>> for Parts {
    /// Sorts them, and joins those that touch.
    fn from(mut parts: Vec<Part>) -> Self {
        parts.retain(|part| part.first <= part.last);
        parts.sort();
        parts.dedup_by(|next, kept| {
            let touches = next.origin == kept.origin && next.first <= kept.last.saturating_add(1);
            if touches {
                kept.last = kept.last.max(next.last);
            }
            touches
        });
        Self(parts)
    }
}

impl FromIterator<Self> for Parts {
    fn from_iter<I: IntoIterator<Item = Self>>(all: I) -> Self {
        all.into_iter().flat_map(|parts| parts.0).collect::<Vec<_>>().into()
    }
}

impl Parts {
    pub fn one(origin: &str, number: u32) -> Self {
        Self(vec![Part { origin: origin.into(), first: number, last: number }])
    }

    pub fn pieces(&self) -> u64 {
        self.0.iter().map(|part| u64::from(part.last - part.first) + 1).sum()
    }

    pub fn with(&self, other: &Self) -> Self {
        [&self.0[..], &other.0].concat().into()
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.with(other) == *self
    }

    /// Whether two inputs begin with the same message and then differ, as a log does that was read before it was complete.
    pub fn start_alike(&self) -> bool {
        let start = |part: &Part| part.origin.split_once('-').map(|(start, _)| start.to_owned());
        self.0.windows(2).any(|pair| start(&pair[0]).is_some() && start(&pair[0]) == start(&pair[1]))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.with(other).pieces() < self.pieces() + other.pieces()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_are_told_apart_by_origin_and_number() {
        let run = |numbers: &[u32]| numbers.iter().fold(Parts::default(), |all, n| all.with(&Parts::one("a", *n)));
        assert_eq!(run(&[3, 1, 2, 2]).0.len(), 1);
        assert!(run(&[1, 2, 3]).covers(&run(&[1, 3])) && !run(&[1, 3]).covers(&run(&[2])));
        assert!(run(&[1, 2]).overlaps(&run(&[2, 3])) && !run(&[1, 2]).overlaps(&run(&[3])));
        assert!(!run(&[1]).overlaps(&Parts::one("b", 1)));
    }
}
