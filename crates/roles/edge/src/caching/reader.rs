//! Reading a sliced body: from a fill, from the store, and for the slices that neither has, from the origin.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use http::{StatusCode, header};

use super::CacheRequest;
use super::fill::{self, Cursor, Fill, Joined, Phase, Read};
use crate::body::Piece;
use crate::budget::{Account, Charge, Shed};
use crate::message::value;
use crate::origin::{Download, Failure, FailureKind};
use crate::store::{Content, Id, Object, Record, SLICE_BYTES};

/// The most slices in one request to the origin.
const MAX_SLICES_PER_REQUEST: u64 = 64;
/// The most slices that are looked for in the store before a reply begins.
const LOOK_AHEAD_SLICES: u64 = 1024;
/// How often the origin is asked for the bytes at one offset before the body breaks off.
const MAX_FETCHES: usize = 2;
/// How often such a request is made again because it got no descriptor. Each has waited some seconds for one.
const MAX_BUSY_RETRIES: usize = 10;
/// Of a body that cannot be fetched by range, so many slices are taken from the store before the reply begins.
const MAX_HELD_SLICES: usize = 4;

pub enum Unavailable {
    /// The object is of no more use, and has been dropped.
    Gone,
    Failed(Failure),
}

/// The body that is read, and the request on whose behalf its missing slices are fetched.
#[derive(Clone)]
struct Source {
    asker: CacheRequest,
    object: Arc<Object>,
    slot: Id,
    body: Id,
}

pub struct Reader {
    source: Source,
    /// The bytes that are still to be read. Where the length is unknown, they end at `u64::MAX`.
    left: Range<u64>,
    can_be_fetched_by_range: bool,
    cursor: Option<Cursor>,
    /// Slices by their numbers. They can still be read if the store evicts them during the reply.
    held: BTreeMap<u64, HeldSlice>,
    /// Brings the next bytes past the cache, when the store lacks them and there is no place for a fill.
    relay: Option<Download>,
}

struct HeldSlice {
    piece: Piece,
    /// A file has its own.
    _charge: Option<Charge>,
}

/// The origin's response to a request for some bytes of the stored version.
struct RangeResponse {
    download: Download,
    /// The origin knows no ranges, and sends all of the body. It would start from the beginning each time, so this one
    /// response must do.
    is_whole: bool,
}

impl Reader {
    pub(super) fn new(
        asker: CacheRequest,
        object: Arc<Object>,
        slot: Id,
        body: Id,
        left: Range<u64>,
        cursor: Option<Cursor>,
    ) -> Self {
        let can_be_fetched_by_range =
            fill::can_be_fetched_by_range(object.status, &object.head.fields, object.length());
        Self {
            source: Source { asker, object, slot, body },
            left,
            can_be_fetched_by_range,
            cursor,
            held: BTreeMap::new(),
            relay: None,
        }
    }

    fn slices(&self) -> Range<u64> {
        self.left.start / SLICE_BYTES..self.left.end.div_ceil(SLICE_BYTES)
    }

    /// Makes sure that the body can be had, while there is still time to ask for another. Says whether that took the
    /// origin.
    pub(super) async fn prepare(&mut self) -> Result<bool, Unavailable> {
        let Range { start, end } = self.slices();
        let end = match &self.cursor {
            _ if self.can_be_fetched_by_range => end.min(start + LOOK_AHEAD_SLICES),
            Some(cursor) => end.min(cursor.passed()),
            None => end,
        };
        let is_available =
            |slice: &u64| self.cursor.as_ref().is_some_and(|cursor| cursor.covers(*slice)) || self.source.has(*slice);
        let missing = (start..end).find(|slice| !is_available(slice));
        let Source { asker, object, body, .. } = &self.source;
        if !self.can_be_fetched_by_range {
            let store = &asker.cache.store;
            let account = self.source.account();
            let extent = object.length().unwrap_or(u64::MAX);
            if missing.is_some() || self.cursor.is_none() && !store.is_sound(*body, start..end, extent, account).await {
                self.source.discard();
                return Err(Unavailable::Gone);
            }
            for number in (start..end).take(MAX_HELD_SLICES) {
                let Some(piece) = store.slice(*body, number, extent, account).await else {
                    self.source.discard();
                    return Err(Unavailable::Gone);
                };
                let charge = if let Piece::Memory(bytes) = &piece { Some(account.hold(bytes)) } else { None };
                self.held.insert(number, HeldSlice { piece, _charge: charge });
            }
        }
        let Some(missing) = missing else { return Ok(false) };
        // One slice is enough to show that the origin still has this version.
        let is_first = missing == start;
        let run = self.source.missing_run(missing..if is_first { end } else { missing + 1 });
        let phase = match self.source.wait_for_fill(run.clone()).await {
            Some(mut cursor) => {
                let phase = cursor.phase().await;
                if is_first {
                    self.cursor = Some(cursor);
                }
                phase
            }
            None if is_first => self.start_relay(run).await.err().unwrap_or(Phase::Flowing),
            None => {
                let one_byte = missing * SLICE_BYTES..missing * SLICE_BYTES + 1;
                self.source.ask_for(one_byte).await.err().unwrap_or(Phase::Flowing)
            }
        };
        match phase {
            Phase::Changed => Err(Unavailable::Gone),
            Phase::Failed(failure) => Err(Unavailable::Failed(failure)),
            _ => Ok(true),
        }
    }

    /// Asks the origin for what is left to read of a run of slices, for this reader alone.
    async fn start_relay(&mut self, run: Range<u64>) -> Result<(), Phase> {
        self.source.account().budget.count(Shed::FillPassed);
        let wanted = self.left.start..self.left.end.min(run.end * SLICE_BYTES);
        let RangeResponse { mut download, is_whole } = self.source.ask_for(wanted.clone()).await?;
        download.wanted = if is_whole { self.left.clone() } else { wanted };
        self.relay = Some(download);
        self.cursor = None;
        Ok(())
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

    /// The next bytes, from wherever they can be had. `None` is the end of a body whose length was not known.
    async fn find(&mut self) -> io::Result<Option<Piece>> {
        let at = self.left.start;
        let slices = self.slices();
        let length = self.source.object.length();
        let mut fetches = 0;
        let mut busy_fetches = 0;
        loop {
            if let Some(relay) = &mut self.relay {
                match relay.next().await {
                    Ok(Some(bytes)) => return Ok(Some(Piece::Memory(bytes))),
                    // What it has not brought is looked for again below.
                    Ok(None) | Err(_) => self.relay = None,
                }
            }
            if let Some(cursor) = &mut self.cursor {
                match cursor.read(at).await {
                    Read::Bytes(bytes) => return Ok(Some(Piece::Memory(bytes))),
                    Read::Over(Phase::Complete) if length.is_none() => return Ok(None),
                    Read::Over(phase) if phase.is_busy() => {
                        busy_fetches += 1;
                        self.cursor = None;
                    }
                    Read::Over(Phase::Changed | Phase::Failed(_)) => break,
                    Read::Over(_) => self.cursor = None,
                    Read::Behind => {}
                }
            }
            let store = &self.source.asker.cache.store;
            let slice = match self.held.remove(&slices.start) {
                Some(held) => Some(held.piece),
                None => {
                    store.slice(self.source.body, slices.start, length.unwrap_or(u64::MAX), self.source.account()).await
                }
            };
            if let Some(slice) = slice {
                let piece = slice.part(at % SLICE_BYTES..SLICE_BYTES);
                if piece.size() > 0 {
                    return Ok(Some(piece));
                }
            }
            if !self.can_be_fetched_by_range || fetches >= MAX_FETCHES + busy_fetches || busy_fetches > MAX_BUSY_RETRIES
            {
                break;
            }
            fetches += 1;
            let run = self.source.missing_run(slices.clone());
            self.cursor = self.source.fetch_slices(run.clone());
            if self.cursor.is_none() {
                match self.start_relay(run).await {
                    Ok(()) => {}
                    Err(phase) if phase.is_busy() => busy_fetches += 1,
                    Err(_) => break,
                }
            }
        }
        Err(io::Error::other("the body broke off"))
    }
}

impl Source {
    fn account(&self) -> &Arc<Account> {
        self.asker.request.account()
    }

    fn has(&self, slice: u64) -> bool {
        self.asker.cache.store.has_slice(self.body, slice)
    }

    /// Takes the object out of the store, unless a newer one has its place.
    fn discard(&self) {
        let store = &self.asker.cache.store;
        let is_other = |object: &Object| !matches!(object.content, Content::Sliced { body, .. } if body == self.body);
        if !matches!(store.get_from_memory(self.slot), Some(Record::Object(object)) if is_other(&object)) {
            store.remove(self.slot);
        }
    }

    /// The slices for one request to the origin: from the first of `wanted` as far as the next that the store has.
    fn missing_run(&self, wanted: Range<u64>) -> Range<u64> {
        let limit = wanted.end.min(wanted.start + MAX_SLICES_PER_REQUEST);
        wanted.start..(wanted.start + 1..limit).find(|slice| self.has(*slice)).unwrap_or(limit)
    }

    /// A cursor at the first of these slices, unless no fill is bringing it and there is no place for another.
    fn fetch_slices(&self, run: Range<u64>) -> Option<Cursor> {
        let Joined { cursor, new_fill } = self.asker.cache.fills.join(self.body, run.clone(), self.asker.sponsor())?;
        if let Some(fill) = new_fill {
            tokio::spawn(self.clone().run_fill(fill, run));
        }
        Some(cursor)
    }

    /// As [`Self::fetch_slices`], once the fill has its reply. Another connection's fill that got no descriptor counts as
    /// none, since this client may have room.
    async fn wait_for_fill(&self, run: Range<u64>) -> Option<Cursor> {
        let mut cursor = self.fetch_slices(run)?;
        let is_busy = cursor.phase().await.is_busy();
        (!is_busy || cursor.is_sponsored_by(self.account())).then_some(cursor)
    }

    /// Asks the origin for a run of slices, and pumps them into the fill if they are of the stored version.
    async fn run_fill(self, fill: Arc<Fill>, run: Range<u64>) {
        let http_cache = &self.asker.cache;
        let length = self.object.length().unwrap_or(0);
        match self.ask_for(run.start * SLICE_BYTES..(run.end * SLICE_BYTES).min(length)).await {
            Ok(RangeResponse { download, is_whole }) => {
                fill.flow(if is_whole { length.div_ceil(SLICE_BYTES) } else { run.end });
                fill.pump(http_cache, download, Some(length), |_, _| {}).await;
            }
            Err(phase) => fill.end(http_cache, phase),
        }
    }

    /// Asks the origin for some bytes. An error is the phase in which a fill of them would end.
    async fn ask_for(&self, wanted: Range<u64>) -> Result<RangeResponse, Phase> {
        let CacheRequest { cache: http_cache, site, request, .. } = &self.asker;
        let stored_fields = &self.object.head.fields;
        let length = self.object.length().unwrap_or(0);
        let mut request = request.in_background();
        // The stored slices are what anonymous clients get, so the missing ones must be asked for anonymously too.
        if self.object.terms.may_be_personal(&self.asker.wishes, self.asker.rule()) {
            let names: Vec<_> = request.fields.keys().filter(|name| cache::identifies(name)).cloned().collect();
            for name in names {
                request.fields.remove(name);
            }
        }
        request.fields.insert(header::RANGE, value(format!("bytes={}-{}", wanted.start, wanted.end - 1)));
        let forwarding = Box::pin(http_cache.gateway.forward(site, request, None, None));
        let mut response = forwarding.await.map_err(Phase::Failed)?;
        if response.is_error() || matches!(response.status.as_u16(), 408 | 429) {
            return Err(Phase::Failed(Failure::new(FailureKind::Broken, format!("it said {}", response.status))));
        }
        let is_same = cache::strong_validator(&response.fields) == cache::strong_validator(stored_fields)
            && response.fields.get(header::CONTENT_ENCODING) == stored_fields.get(header::CONTENT_ENCODING);
        match (response.status, cache::content_range(&response.fields)) {
            (StatusCode::PARTIAL_CONTENT, Some((part, whole)))
                if is_same && whole == length && part.contains(&wanted.start) =>
            {
                response.download.at = part.start;
                Ok(RangeResponse { download: response.download, is_whole: false })
            }
            (StatusCode::OK, _) if is_same && response.length.is_none_or(|whole| whole == length) => {
                Ok(RangeResponse { download: response.download, is_whole: true })
            }
            _ => {
                self.discard();
                Err(Phase::Changed)
            }
        }
    }
}
