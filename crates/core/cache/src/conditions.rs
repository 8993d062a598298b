//! Conditional requests and ranges (RFC 9110, sections 13 and 14).

use std::ops::Range;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use crate::fields::{self, number, opaque_tag};

/// One range, as a request gives it. A request for several gets the whole, as section 14.2 allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    From { first: u64, last: Option<u64> },
    Last(u64),
}

impl Wanted {
    pub fn of(request: &HeaderMap) -> Option<Self> {
        let (unit, range) = fields::text(request, header::RANGE)?.split_once('=')?;
        if !unit.eq_ignore_ascii_case("bytes") {
            return None;
        }
        let (first, last) = range.trim().split_once('-')?;
        match (number(first.as_bytes()), number(last.as_bytes())) {
            (None, Some(count)) if first.is_empty() => Some(Self::Last(count)),
            (Some(first), None) if last.is_empty() => Some(Self::From { first, last: None }),
            (Some(first), Some(last)) if first <= last => Some(Self::From { first, last: Some(last) }),
            _ => None,
        }
    }

    /// The bytes that are wanted of a body of this length. The range is empty if none of them exists.
    pub fn within(self, length: u64) -> Range<u64> {
        match self {
            Self::From { first, last } => first..last.map_or(length, |last| last.saturating_add(1).min(length)),
            Self::Last(count) => length.saturating_sub(count)..length,
        }
    }

    /// A `Range` that takes in the whole of each slice that this touches.
    pub fn widened(self, slice: u64) -> String {
        // Servers read these numbers as signed.
        let most = i64::MAX as u64 / 2;
        match self {
            Self::From { first, last } => {
                let last = last.filter(|last| *last < most).map(|last| (last / slice * slice + slice - 1).to_string());
                format!("bytes={}-{}", first.min(most) / slice * slice, last.unwrap_or_default())
            }
            Self::Last(count) => format!("bytes=-{}", count.min(most) + slice),
        }
    }
}

/// The part that a 206 holds, and the length of the whole.
pub fn content_range(response: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let (range, length) = fields::text(response, header::CONTENT_RANGE)?.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let first = number(first.as_bytes())?;
    let last = number(last.as_bytes())?;
    let length = number(length.as_bytes())?;
    (first <= last && last < length && length < 1 << 62).then(|| (first..last + 1, length))
}

/// What proves two responses to be parts of the same bytes (section 8.8).
pub fn strong_validator(response: &HeaderMap) -> Option<&HeaderValue> {
    match response.get(header::ETAG) {
        Some(tag) => Some(tag).filter(|tag| !tag.is_empty() && !tag.as_bytes().starts_with(b"W/")),
        None if has_strong_date(response) => response.get(header::LAST_MODIFIED),
        None => None,
    }
}

/// Something that changed within the second of its response could change again in that second.
fn has_strong_date(response: &HeaderMap) -> bool {
    let modified = fields::date(response, header::LAST_MODIFIED);
    let date = fields::date(response, header::DATE);
    modified.zip(date).is_some_and(|(modified, date)| modified < date)
}

/// How much of a response a request gets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    NotModified,
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

impl Shape {
    pub fn of(
        method: &Method,
        request: &HeaderMap,
        status: StatusCode,
        response: &HeaderMap,
        length: Option<u64>,
    ) -> Self {
        if status != StatusCode::OK {
            return Self::Whole;
        }
        if is_unmodified(request, response) {
            return Self::NotModified;
        }
        let wanted = Wanted::of(request).filter(|_| method == Method::GET && is_same_version(request, response));
        match wanted.zip(length.filter(|length| *length > 0)).map(|(wanted, length)| wanted.within(length)) {
            None => Self::Whole,
            Some(part) if part.is_empty() => Self::Unsatisfiable,
            Some(part) => Self::Part(part),
        }
    }
}

/// RFC 9111, section 4.3.2.
fn is_unmodified(request: &HeaderMap, response: &HeaderMap) -> bool {
    if request.contains_key(header::IF_NONE_MATCH) {
        let ours = response.get(header::ETAG).map(opaque_tag);
        return fields::members(request, header::IF_NONE_MATCH).any(|tag| tag == b"*" || Some(opaque_tag(tag)) == ours);
    }
    fields::date(request, header::IF_MODIFIED_SINCE).is_some_and(|since| {
        let modified = fields::date(response, header::LAST_MODIFIED).or_else(|| fields::date(response, header::DATE));
        modified.is_some_and(|modified| modified <= since)
    })
}

/// `If-Match` and `If-Unmodified-Since` (sections 13.1.1 and 13.1.4), which only the owner of a response may judge.
pub fn is_precondition_met(request: &HeaderMap, response: &HeaderMap) -> bool {
    if request.contains_key(header::IF_MATCH) {
        let ours = response.get(header::ETAG).map(HeaderValue::as_bytes);
        return fields::members(request, header::IF_MATCH).any(|tag| tag == b"*" || Some(tag) == ours);
    }
    let since = fields::date(request, header::IF_UNMODIFIED_SINCE);
    let modified = fields::date(response, header::LAST_MODIFIED);
    since.zip(modified).is_none_or(|(since, modified)| modified <= since)
}

/// `If-Range` (section 13.1.5).
fn is_same_version(request: &HeaderMap, response: &HeaderMap) -> bool {
    request.get(header::IF_RANGE).is_none_or(|version| {
        Some(version) == strong_validator(response)
            || Some(version) == response.get(header::LAST_MODIFIED) && has_strong_date(response)
    })
}
