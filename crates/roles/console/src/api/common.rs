//! What many operations take or give: a page of a list, and a stretch of time.

use history::records::Span;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::clock::{self, DAY, MINUTE, Seconds};
use crate::problem::{Problem, Result};

const MAX_LIMIT: usize = 1000;
/// The `limit` with which an export asks for a list. No request can give it, since the numbers of a query have 32 bits.
pub const EXPORT_LIMIT: usize = usize::MAX;
/// An export reads this many rows at once. All but the longest lists are then read at one moment, and billed as one
/// request.
const EXPORT_PAGE: usize = 100_000;
const MAX_DAYS: i64 = 36_500;

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Nothing {}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
pub struct Paging {
    /// 50 if it is left out; 1,000 at most. As CSV, all if it is left out.
    pub limit: Option<usize>,
    pub offset: Option<usize>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "{T}List")]
pub struct Listing<T> {
    pub items: Vec<T>,
    pub total: usize,
    /// The `offset` of the next page, if there is one.
    pub next_offset: Option<usize>,
}

impl Paging {
    pub fn first(limit: usize) -> Self {
        Self { limit: Some(limit), offset: None }
    }

    pub fn wanted(self) -> std::ops::Range<usize> {
        let start = self.offset.unwrap_or(0).min(u32::MAX as usize);
        let len = match self.limit {
            Some(EXPORT_LIMIT) => EXPORT_PAGE,
            limit => limit.unwrap_or(50).clamp(1, MAX_LIMIT),
        };
        start..start + len
    }

    /// The LIMIT and OFFSET that select this page, for the end of a query.
    pub fn sql(self) -> String {
        format!("LIMIT {} OFFSET {}", self.wanted().len(), self.wanted().start)
    }

    /// `items` are those that are wanted, out of `total`.
    pub fn listing<T>(self, items: Vec<T>, total: usize) -> Listing<T> {
        Listing { items, total, next_offset: Some(self.wanted().end).filter(|next| *next < total) }
    }

    /// Picks the wanted page out of a whole list.
    pub fn of<T>(self, all: impl IntoIterator<Item = T>) -> Listing<T> {
        let wanted = self.wanted();
        let mut items = Vec::new();
        let mut total = 0;
        for item in all {
            if wanted.contains(&total) {
                items.push(item);
            }
            total += 1;
        }
        self.listing(items, total)
    }
}

impl<T> Listing<T> {
    pub fn try_map<U>(self, change: impl FnMut(T) -> Result<U>) -> Result<Listing<U>> {
        Ok(Listing {
            items: self.items.into_iter().map(change).collect::<Result<_>>()?,
            total: self.total,
            next_offset: self.next_offset,
        })
    }
}

/// It is widened to whole steps.
#[derive(Clone, Default, Deserialize, JsonSchema)]
pub struct Times {
    /// How far back from `to`, such as `1h` or `30d`. 24 hours if this and `from` are left out.
    pub range: Option<String>,
    /// RFC 3339, or a date in UTC.
    pub from: Option<String>,
    /// Now, if it is left out.
    pub to: Option<String>,
}

impl Times {
    pub fn span(&self) -> Result<Span> {
        let time = |field, text: &Option<String>| {
            let wrong = || Problem::field(field, format!("`{field}` must be a time such as 2027-01-31T18:00:00Z"));
            text.as_deref().map(|text| clock::parse(text.trim()).ok_or_else(wrong)).transpose()
        };
        let length = self.range.as_deref().map_or(Some(DAY), |text| {
            input::parse_duration(text)
                .map(|length| length.as_secs() as i64)
                .filter(|length| (MINUTE..=MAX_DAYS * DAY).contains(length))
        });
        let length = length.ok_or(Problem::field("range", "`range` must be a minute or more, such as 24h or 30d"))?;
        let now = clock::now();
        let to = time("to", &self.to)?.unwrap_or(Seconds::MAX).min(now + 1);
        let from = time("from", &self.from)?.unwrap_or(to - length).max(0);
        if from < to {
            Ok(Span::around(from, to, now))
        } else {
            Err(Problem::field("from", "`from` must be before `to`, and in the past"))
        }
    }
}

/// A list of names that can be searched, with figures for a stretch of time.
#[derive(Clone, Default, Deserialize, JsonSchema)]
pub struct Search {
    /// Only the names that hold this.
    pub q: Option<String>,
    #[serde(flatten)]
    pub times: Times,
    #[serde(flatten)]
    pub paging: Paging,
}

/// Whether a name contains what is searched for, in any case. With no search, every name matches.
pub fn matches_search(name: &str, wanted: &Option<String>) -> bool {
    wanted.as_ref().is_none_or(|wanted| name.to_lowercase().contains(&wanted.trim().to_lowercase()))
}
