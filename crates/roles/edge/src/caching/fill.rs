//! A body on its way from the origin into the store, which clients read as it comes.
//!
//! It runs only a little ahead of its fastest reader. A slower one falls behind into the store, or asks the origin for
//! what it missed. Where neither is possible the fill waits for it, so a broken disk breaks no download.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use shares::{Party, Place, Pool};
use tokio::sync::{Notify, watch};

use super::HttpCache;
use crate::body::part_of;
use crate::budget::{Account, Charge, Resource};
use crate::origin::{Download, Failure};
use crate::sites::Site;
use crate::store::{INLINE_BYTES, Id, SLICE_BYTES};

/// How many slices a fill may be ahead of its fastest reader.
const MAX_SLICES_AHEAD: u64 = 2;
/// How many full slices a fill holds in memory.
const WINDOW_SLICES: usize = 3;
/// A body is finished for the store, although nobody reads it any more, if it ends within so many slices.
const MAX_UNWATCHED_SLICES: u64 = 16;
/// How long a body that nobody reads is given to end, if it is known to be that short.
const UNWATCHED_SHORT_SECONDS: u32 = 60;
/// The same for any other body, which may be an endless stream.
const UNWATCHED_OTHER_SECONDS: u32 = 2;
/// So many large bodies may fill at once, however little memory there is.
const MIN_LARGE_FILLS: usize = 64;

/// A reader is given at most this much at a time of a slice that is still coming, since each has a copy of its own.
const MAX_COPY_BYTES: usize = 128 << 10;

/// Whether a response's slices can be asked for one by one, and be known to belong to it.
pub fn can_be_fetched_by_range(status: StatusCode, fields: &HeaderMap, length: Option<u64>) -> bool {
    status == StatusCode::OK
        && length.is_some_and(|length| length > INLINE_BYTES)
        && cache::strong_validator(fields).is_some()
}

#[derive(Clone)]
pub enum Phase {
    Asking,
    Flowing,
    /// All that it was to bring has come.
    Complete,
    Broken,
    /// The origin has another version now.
    Changed,
    Failed(Failure),
}

impl Phase {
    /// Whether the origin was not asked, for want of a descriptor.
    pub fn is_busy(&self) -> bool {
        matches!(self, Self::Failed(failure) if failure.is_busy())
    }
}

struct FullSlice {
    bytes: Bytes,
    /// Whether the store can be trusted to have it.
    is_stored: bool,
}

struct State {
    phase: Phase,
    /// The slices from the first that is still held to the last that is to come.
    slices: Range<u64>,
    /// The complete slices that are held, starting with `slices.start`.
    full: VecDeque<FullSlice>,
    /// What has come so far of the slice after those.
    open: Vec<u8>,
    /// How many readers are at each slice.
    cursors: BTreeMap<u64, usize>,
    /// A large fill has this while it runs. Its slices are bounded by the number of places.
    place: Option<Place>,
    /// Without a place, the bytes that the fill holds count against the client whose request began it.
    charge: Charge,
}

/// On whose behalf a fill runs.
#[derive(Clone)]
pub struct Sponsor {
    pub site: Arc<Site>,
    pub account: Arc<Account>,
}

/// What a reader gets by [`Fills::join`].
pub struct Joined {
    pub cursor: Cursor,
    /// If no fill was about to bring the slice, this is a new one, which the caller must run.
    pub new_fill: Option<Arc<Fill>>,
}

pub struct Fill {
    body: Id,
    sponsor: Sponsor,
    can_be_fetched_by_range: bool,
    state: watch::Sender<State>,
    cursor_moved: Notify,
}

/// The fills that are running.
pub struct Fills {
    by_body: Mutex<HashMap<Id, Vec<Arc<Fill>>>>,
    places: Pool,
    max_large_fills: usize,
}

impl State {
    fn new(phase: Phase, slices: Range<u64>, sponsor: &Sponsor, place: Option<Place>) -> Self {
        let charge = sponsor.account.charge(Resource::Bodies, 0);
        Self { phase, slices, full: VecDeque::new(), open: Vec::new(), cursors: BTreeMap::new(), place, charge }
    }

    /// The slice that is coming in.
    fn current(&self) -> u64 {
        self.slices.start + self.full.len() as u64
    }

    fn update_charge(&mut self) {
        let held = self.open.capacity() + self.full.iter().map(|slice| slice.bytes.len()).sum::<usize>();
        self.charge.resize(if self.place.is_some() { 0 } else { held as u64 });
    }

    /// Lets go of the first slices, as far as the store has them.
    fn release_stored(&mut self) {
        while self.full.front().is_some_and(|slice| slice.is_stored) {
            self.full.pop_front();
            self.slices.start += 1;
        }
    }

    fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Asking | Phase::Flowing)
    }

    fn covers(&self, slice: u64) -> bool {
        self.slices.contains(&slice) && (slice < self.current() || self.is_running())
    }
}

impl Fills {
    pub fn new(memory: u64) -> Self {
        let max_large_fills = MIN_LARGE_FILLS.max((memory / SLICE_BYTES) as usize);
        Self { by_body: Mutex::default(), places: Pool::default(), max_large_fills }
    }

    /// One of the places for large fills. No site can take all of them, and no client all that its site may have.
    pub fn take_place(&self, Sponsor { site, account }: &Sponsor) -> Option<Place> {
        let parties = [Party::client(account.network), Party::new("site", &site.origin.name)];
        self.places.take(self.max_large_fills, parties)
    }

    /// A fill for a response that has begun to come.
    pub fn start(
        &self,
        body: Id,
        slices: Range<u64>,
        can_be_fetched_by_range: bool,
        sponsor: Sponsor,
        place: Option<Place>,
    ) -> Arc<Fill> {
        let state = State::new(Phase::Flowing, slices, &sponsor, place);
        let fill = Fill::new(body, can_be_fetched_by_range, sponsor, state);
        self.by_body.lock().entry(body).or_default().push(fill.clone());
        fill
    }

    /// A cursor at a fill that is about to bring the first of these slices. There is none if that would take a new fill,
    /// and the sponsor may not have one.
    pub fn join(&self, body: Id, slices: Range<u64>, sponsor: Sponsor) -> Option<Joined> {
        let mut by_body = self.by_body.lock();
        let slice = slices.start;
        let is_near = |fill: &&Arc<Fill>| {
            let state = fill.state.borrow();
            state.covers(slice) && slice <= state.current() + MAX_SLICES_AHEAD
        };
        if let Some(fill) = by_body.get(&body).into_iter().flatten().find(is_near) {
            return Some(Joined { cursor: Cursor::new(fill.clone(), slice), new_fill: None });
        }
        // Other readers would have to wait for this client's turn at a descriptor.
        if !sponsor.account.has_room_for_descriptor() {
            return None;
        }
        let state = State::new(Phase::Asking, slices, &sponsor, Some(self.take_place(&sponsor)?));
        let fill = Fill::new(body, true, sponsor, state);
        by_body.entry(body).or_default().push(fill.clone());
        Some(Joined { cursor: Cursor::new(fill.clone(), slice), new_fill: Some(fill) })
    }
}

impl Fill {
    fn new(body: Id, can_be_fetched_by_range: bool, sponsor: Sponsor, state: State) -> Arc<Self> {
        let state = watch::Sender::new(state);
        Arc::new(Self { body, sponsor, can_be_fetched_by_range, state, cursor_moved: Notify::new() })
    }

    /// Changes the state without waking any reader. The result is always `Some` of what `change` returns.
    fn update_quietly<T>(&self, change: impl FnOnce(&mut State) -> T) -> Option<T> {
        let mut result = None;
        self.state.send_if_modified(|state| {
            result = Some(change(state));
            state.update_charge();
            false
        });
        result
    }

    fn wake_readers(&self) {
        self.state.send_modify(|_| {});
    }

    /// Adds to the open slice. `expected` is how many more bytes that is known to get, these included.
    fn append(&self, bytes: &[u8], expected: usize) {
        self.update_quietly(|state| {
            state.open.reserve_exact(expected);
            state.open.extend_from_slice(bytes);
        });
    }

    /// Moves the open slice to the full ones, and returns its bytes.
    fn close_open_slice(&self) -> Bytes {
        let closed = self.update_quietly(|state| {
            let bytes = Bytes::from(std::mem::take(&mut state.open).into_boxed_slice());
            state.full.push_back(FullSlice { bytes: bytes.clone(), is_stored: false });
            bytes
        });
        closed.unwrap_or_default()
    }

    fn note_newest_stored(&self, is_stored: bool) {
        self.update_quietly(|state| {
            if let Some(newest) = state.full.back_mut() {
                newest.is_stored = is_stored;
            }
        });
    }

    /// Notes that the origin has begun to send the slices before `until`.
    pub fn flow(&self, until: u64) {
        self.state.send_modify(|state| {
            state.phase = Phase::Flowing;
            state.slices.end = until;
        });
    }

    pub fn end(self: &Arc<Self>, cache: &HttpCache, phase: Phase) {
        // A slow reader keeps the fill for as long as it likes, but not its place.
        self.state.send_modify(|state| {
            state.phase = phase;
            state.release_stored();
            state.place = None;
            state.update_charge();
        });
        let mut fills = cache.fills.by_body.lock();
        let Some(of_body) = fills.get_mut(&self.body) else { return };
        of_body.retain(|fill| !Arc::ptr_eq(fill, self));
        if of_body.is_empty() {
            fills.remove(&self.body);
        }
    }

    /// Reads the download slice by slice, for the readers and into the store, until it ends or nobody wants it.
    ///
    /// `complete` is told the length and the last slice, before any reader learns that the body has ended.
    pub async fn pump(
        self: &Arc<Self>,
        cache: &HttpCache,
        mut download: Download,
        length: Option<u64>,
        complete: impl FnOnce(u64, &Bytes),
    ) {
        let store = &cache.store;
        let slices = self.state.borrow().slices.clone();
        let guaranteed_room = cache.store.guaranteed_room();
        let end = slices.end.saturating_mul(SLICE_BYTES).min(length.unwrap_or(u64::MAX));
        let mut at = slices.start * SLICE_BYTES;
        // What has been downloaded and is not yet in a slice.
        let mut rest = Bytes::new();
        let mut is_all_stored = true;
        download.wanted = at..end;
        let is_short = end / SLICE_BYTES <= slices.start + MAX_UNWATCHED_SLICES;
        let mut abandoned =
            pin!(self.abandoned(if is_short { UNWATCHED_SHORT_SECONDS } else { UNWATCHED_OTHER_SECONDS }));
        let phase = loop {
            // A body of unknown length takes a place once it proves to be large, if one is free then.
            if at > INLINE_BYTES && self.state.borrow().place.is_none() {
                self.update_quietly(|state| state.place = cache.fills.take_place(&self.sponsor));
            }
            if rest.is_empty() && at < end {
                let next = tokio::select! {
                    next = download.next() => next,
                    () = &mut abandoned => break Phase::Broken,
                };
                rest = match next {
                    Ok(Some(chunk)) => chunk,
                    Ok(None) if length.is_none() => Bytes::new(),
                    _ => break Phase::Broken,
                };
            }
            let slice = at / SLICE_BYTES;
            let room = SLICE_BYTES - at % SLICE_BYTES;
            let chunk = rest.split_to(rest.len().min(room as usize));
            let expected = length.map_or(0, |_| room.min(end.saturating_sub(at))) as usize;
            at += chunk.len() as u64;
            let is_last = at >= end || chunk.is_empty();
            self.append(&chunk, expected);
            if !is_last && (chunk.len() as u64) < room {
                self.wake_readers();
                continue;
            }
            let full = self.close_open_slice();
            // A small body is stored with its head instead, by `complete`.
            if at > INLINE_BYTES && !full.is_empty() && (length.is_some() || store.can_ever_hold(at)) {
                store.put_slice(self.body, slice, full.clone(), length.unwrap_or(at));
            }
            if is_last {
                complete(at, &full);
                // The last slice has yet to be written. If that fails, its readers can ask the origin for it.
                if self.can_be_fetched_by_range && self.sponsor.account.is_heavy_while_over_half() {
                    self.note_newest_stored(store.has_slice(self.body, slice));
                }
                break Phase::Complete;
            }
            self.wake_readers();
            store.disk.wait_until_written().await;
            let is_stored =
                store.has_slice(self.body, slice) && (self.can_be_fetched_by_range || at <= guaranteed_room);
            self.note_newest_stored(is_stored);
            is_all_stored &= is_stored;
            let reach = length.map_or(at, |_| end) / SLICE_BYTES;
            if !self.make_room(is_all_stored && reach <= slices.start + MAX_UNWATCHED_SLICES).await {
                break Phase::Broken;
            }
        };
        self.end(cache, phase);
    }

    /// Returns once the fill has had no reader for so many seconds. One second is enough if its sponsor was evicted.
    async fn abandoned(&self, seconds: u32) {
        let mut unwatched = 0;
        while unwatched < if self.sponsor.account.is_evicted() { 1 } else { seconds } {
            tokio::time::sleep(Duration::from_secs(1)).await;
            unwatched = if self.state.borrow().cursors.is_empty() { unwatched + 1 } else { 0 };
        }
    }

    /// Lets go of the slices that need not be held, and waits until the next is wanted. Says whether it ever is.
    async fn make_room(&self, may_go_unwatched: bool) -> bool {
        loop {
            let decision = self.update_quietly(|state| {
                let slowest = state.cursors.keys().next().copied();
                let fastest = state.cursors.keys().next_back().copied();
                let is_wanted = fastest.is_none_or(|fastest| state.current() <= fastest + MAX_SLICES_AHEAD);
                while let Some(FullSlice { is_stored, .. }) = state.full.front() {
                    let can_go = *is_stored
                        || self.can_be_fetched_by_range
                        || slowest.is_none_or(|slowest| slowest > state.slices.start);
                    // A fill that waits holds nothing that the store has.
                    if !(can_go && state.full.len() >= WINDOW_SLICES && is_wanted || *is_stored && !is_wanted) {
                        break;
                    }
                    state.full.pop_front();
                    state.slices.start += 1;
                }
                if fastest.is_none() && !may_go_unwatched {
                    state.phase = Phase::Broken;
                    return Some(false);
                }
                (is_wanted && state.full.len() < WINDOW_SLICES).then_some(true)
            });
            match decision.flatten() {
                Some(goes_on) => return goes_on,
                None => self.cursor_moved.notified().await,
            }
        }
    }
}

/// A reader's place at a fill.
pub struct Cursor {
    fill: Arc<Fill>,
    slice: u64,
    state: watch::Receiver<State>,
}

pub enum Read {
    Bytes(Bytes),
    /// The fill has gone past it.
    Behind,
    /// The fill will never bring it.
    Over(Phase),
}

impl Cursor {
    pub fn at_start(fill: Arc<Fill>) -> Self {
        Self::new(fill, 0)
    }

    fn new(fill: Arc<Fill>, slice: u64) -> Self {
        fill.update_quietly(|state| *state.cursors.entry(slice).or_default() += 1);
        Self { state: fill.state.subscribe(), fill, slice }
    }

    pub fn covers(&self, slice: u64) -> bool {
        self.state.borrow().covers(slice)
    }

    pub fn is_sponsored_by(&self, account: &Arc<Account>) -> bool {
        Arc::ptr_eq(&self.fill.sponsor.account, account)
    }

    /// How many slices the fill has gone past, and no longer holds.
    pub fn passed(&self) -> u64 {
        self.state.borrow().slices.start
    }

    /// Waits until the origin has replied.
    pub async fn phase(&mut self) -> Phase {
        self.state
            .wait_for(|state| !matches!(state.phase, Phase::Asking))
            .await
            .map_or(Phase::Broken, |state| state.phase.clone())
    }

    pub async fn read(&mut self, at: u64) -> Read {
        let slice = at / SLICE_BYTES;
        let offset = (at % SLICE_BYTES) as usize;
        if slice != self.slice {
            *self = Self::new(self.fill.clone(), slice);
        }
        loop {
            {
                let state = self.state.borrow_and_update();
                let Some(index) = slice.checked_sub(state.slices.start) else { return Read::Behind };
                match state.full.get(index as usize) {
                    Some(FullSlice { bytes, .. }) if offset < bytes.len() => {
                        return Read::Bytes(part_of(bytes, offset..bytes.len()));
                    }
                    None if slice == state.current() && offset < state.open.len() => {
                        let end = state.open.len().min(offset + MAX_COPY_BYTES);
                        return Read::Bytes(Bytes::copy_from_slice(&state.open[offset..end]));
                    }
                    _ if !state.is_running() || slice >= state.slices.end => return Read::Over(state.phase.clone()),
                    _ => {}
                }
            }
            // The sender lives as long as the fill.
            let _ = self.state.changed().await;
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.fill.update_quietly(|state| {
            let left = state.cursors.remove(&self.slice).map_or(0, |count| count - 1);
            if left > 0 {
                state.cursors.insert(self.slice, left);
            }
        });
        self.fill.cursor_moved.notify_one();
    }
}
