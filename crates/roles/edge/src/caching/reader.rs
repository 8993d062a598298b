//! Reading a sliced body: from a feed, from the store, and for the slices that neither has, from the origin.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use http::{StatusCode, header};

use super::Errand;
use super::feed::{self, Feed, Phase, Read, Seat};
use crate::body::Piece;
use crate::message::value;
use crate::origin::{Failure, FailureKind};
use crate::store::{Content, Id, Object, Record, SLICE_BYTES};

/// The most slices in one request to the origin, and the most that are looked for before a reply begins.
const RUN: u64 = 64;
const LOOK_AHEAD: u64 = 1024;
/// For one offset.
const ATTEMPTS: usize = 3;

pub enum Unavailable {
    /// The object is of no more use, and has been dropped.
    Gone,
    Failed(Failure),
}

#[derive(Clone)]
struct Source {
    errand: Errand,
    object: Arc<Object>,
    slot: Id,
    body: Id,
}

pub struct Reader {
    source: Source,
    /// Where the length is unknown, it ends at `u64::MAX`.
    left: Range<u64>,
    is_mendable: bool,
    seat: Option<Seat>,
}

impl Reader {
    pub(super) fn new(
        errand: Errand,
        object: Arc<Object>,
        (slot, body): (Id, Id),
        left: Range<u64>,
        seat: Option<Seat>,
    ) -> Self {
        let is_mendable = feed::is_mendable(object.status, &object.head.fields, object.length());
        Self { source: Source { errand, object, slot, body }, left, is_mendable, seat }
    }

    fn slices(&self) -> Range<u64> {
        self.left.start / SLICE_BYTES..self.left.end.div_ceil(SLICE_BYTES)
    }

    /// Makes sure that the body can be had, while there is still time to ask for another. Says whether that took the
    /// origin.
    pub(super) async fn prepare(&mut self) -> Result<bool, Unavailable> {
        let Range { start, end } = self.slices();
        let end = match &self.seat {
            _ if self.is_mendable => end.min(start + LOOK_AHEAD),
            Some(seat) => end.min(seat.passed()),
            None => end,
        };
        let is_at_hand =
            |slice: &u64| self.seat.as_ref().is_some_and(|seat| seat.covers(*slice)) || self.source.has(*slice);
        let missing = (start..end).find(|slice| !is_at_hand(slice));
        let Source { errand, object, body, .. } = &self.source;
        if !self.is_mendable {
            let store = &errand.engine.store;
            let extent = object.length().unwrap_or(u64::MAX);
            if missing.is_some() || self.seat.is_none() && !store.is_sound(*body, start..end, extent).await {
                self.source.discard();
                return Err(Unavailable::Gone);
            }
        }
        let Some(missing) = missing else { return Ok(false) };
        // One slice is enough to show that the origin still has this version.
        let mut seat = self.source.mend(missing..if missing == start { end } else { missing + 1 });
        match seat.phase().await {
            Phase::Changed => return Err(Unavailable::Gone),
            Phase::Failed(failure) => return Err(Unavailable::Failed(failure)),
            _ if missing == start => self.seat = Some(seat),
            _ => {}
        }
        Ok(true)
    }

    pub async fn next(&mut self) -> io::Result<Option<Piece>> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let Some(piece) = self.find().await? else { return Ok(None) };
        let piece = piece.part(0..self.left.end - self.left.start);
        self.left.start += piece.size();
        Ok(Some(piece))
    }

    async fn find(&mut self) -> io::Result<Option<Piece>> {
        let at = self.left.start;
        let slices = self.slices();
        let length = self.source.object.length();
        for attempt in 1..=ATTEMPTS {
            if let Some(seat) = &mut self.seat {
                match seat.read(at).await {
                    Read::Bytes(bytes) => return Ok(Some(Piece::Memory(bytes))),
                    Read::Over(Phase::Complete) if length.is_none() => return Ok(None),
                    Read::Over(Phase::Changed | Phase::Failed(_)) => break,
                    Read::Over(_) => self.seat = None,
                    Read::Behind => {}
                }
            }
            let stored = self
                .source
                .errand
                .engine
                .store
                .slice((self.source.body, slices.start), length.unwrap_or(u64::MAX))
                .await;
            if let Some(piece) =
                stored.map(|piece| piece.part(at % SLICE_BYTES..SLICE_BYTES)).filter(|piece| piece.size() > 0)
            {
                return Ok(Some(piece));
            }
            if !self.is_mendable || attempt == ATTEMPTS {
                break;
            }
            self.seat = Some(self.source.mend(slices.clone()));
        }
        Err(io::Error::other("the body broke off"))
    }
}

impl Source {
    fn has(&self, slice: u64) -> bool {
        self.errand.engine.store.has_slice(self.body, slice)
    }

    /// Takes the object out of the store, unless a newer one has its place.
    fn discard(&self) {
        let store = &self.errand.engine.store;
        let is_other = |object: &Object| !matches!(object.content, Content::Sliced { body, .. } if body == self.body);
        if !matches!(store.recall(self.slot), Some(Record::Object(object)) if is_other(&object)) {
            store.remove(self.slot);
        }
    }

    /// A seat at the first of these slices. They are asked for as far as the next that the store has.
    fn mend(&self, wanted: Range<u64>) -> Seat {
        let most = wanted.end.min(wanted.start + RUN);
        let run = wanted.start..(wanted.start + 1..most).find(|slice| self.has(*slice)).unwrap_or(most);
        let (seat, new) = self.errand.engine.feeds.join(self.body, run.clone());
        if let Some(feed) = new {
            tokio::spawn(self.clone().fill(feed, run));
        }
        seat
    }

    async fn fill(self, feed: Arc<Feed>, run: Range<u64>) {
        let Errand { engine, site, request, .. } = &self.errand;
        let ours = &self.object.head.fields;
        let length = self.object.length().unwrap_or(0);
        let wanted = run.start * SLICE_BYTES..(run.end * SLICE_BYTES).min(length);
        let mut request = request.in_background();
        // The stored slices are a stranger's, so the missing ones must not be those of whoever wants them now.
        if self.object.terms.may_be_personal(&self.errand.wishes, self.errand.rule()) {
            let names: Vec<_> = request.fields.keys().filter(|name| cache::identifies(name)).cloned().collect();
            names.iter().for_each(|name| _ = request.fields.remove(name));
        }
        request.fields.insert(header::RANGE, value(format!("bytes={}-{}", wanted.start, wanted.end - 1)));
        let mut response = match engine.forward(site, request, None, None).await {
            Ok(response) if response.is_error() || matches!(response.status.as_u16(), 408 | 429) => {
                return feed.end(
                    engine,
                    Phase::Failed(Failure::new(FailureKind::Broken, format!("it said {}", response.status))),
                );
            }
            Ok(response) => response,
            Err(failure) => return feed.end(engine, Phase::Failed(failure)),
        };
        let is_same = cache::strong_validator(&response.fields) == cache::strong_validator(ours)
            && response.fields.get(header::CONTENT_ENCODING) == ours.get(header::CONTENT_ENCODING);
        match (response.status, cache::content_range(&response.fields)) {
            (StatusCode::PARTIAL_CONTENT, Some((part, whole)))
                if is_same && whole == length && part.contains(&wanted.start) =>
            {
                response.download.at = part.start;
                feed.flow(run.end);
            }
            // An origin that knows no ranges starts from the beginning each time, so this one request must do.
            (StatusCode::OK, _) if is_same && response.length.is_none_or(|whole| whole == length) => {
                feed.flow(length.div_ceil(SLICE_BYTES))
            }
            _ => {
                self.discard();
                return feed.end(engine, Phase::Changed);
            }
        }
        feed.pump(engine, response.download, Some(length), |_, _| {}).await;
    }
}
