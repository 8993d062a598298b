//! A body on its way from the origin into the store, which clients read as it comes.
//!
//! It runs only a little ahead of its fastest reader. A slower one falls behind into the store, or asks the origin for
//! what it missed. Where neither is possible the feed waits for it, so a broken disk breaks no download.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::Engine;
use crate::origin::{Download, Failure};
use crate::store::{INLINE_BYTES, Id, SLICE_BYTES};

/// These three count slices.
const AHEAD: u64 = 2;
const WINDOW: usize = 3;
/// A body is finished for the store, although nobody reads it any more, if it ends within so many.
const UNWATCHED: u64 = 16;
/// How long a body that nobody reads is given to end: one that is known to be that short, and any other, which may be
/// an endless stream.
const UNWATCHED_SHORT_SECONDS: u32 = 60;
const UNWATCHED_OTHER_SECONDS: u32 = 2;
/// So many large bodies may fill at once, however little memory there is.
const LEAST_LARGE: usize = 64;

/// Whether its slices can be asked for one by one, and be known to belong to it.
pub fn is_mendable(status: StatusCode, fields: &HeaderMap, length: Option<u64>) -> bool {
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

struct State {
    phase: Phase,
    /// From the first that is still held, to the end of those that it is to bring.
    slices: Range<u64>,
    /// Each says whether the store can be trusted to have it.
    full: VecDeque<(Bytes, bool)>,
    open: Vec<u8>,
    /// How many readers are at each slice.
    seats: BTreeMap<u64, usize>,
}

pub struct Feed {
    body: Id,
    is_mendable: bool,
    state: watch::Sender<State>,
    seat_moved: Notify,
}

pub struct Feeds {
    by_body: Mutex<HashMap<Id, Vec<Arc<Feed>>>>,
    /// Each feed of a large body holds a clone, as it may hold a few slices.
    large: Arc<()>,
    most_large: usize,
}

impl State {
    fn current(&self) -> u64 {
        self.slices.start + self.full.len() as u64
    }

    fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Asking | Phase::Flowing)
    }

    fn covers(&self, slice: u64) -> bool {
        self.slices.contains(&slice) && (slice < self.current() || self.is_running())
    }
}

impl Feeds {
    pub fn new(memory: u64) -> Self {
        Self {
            by_body: Mutex::default(),
            large: Arc::default(),
            most_large: LEAST_LARGE.max((memory / SLICE_BYTES) as usize),
        }
    }

    pub fn are_too_many(&self) -> bool {
        Arc::strong_count(&self.large) > self.most_large
    }

    pub fn start(&self, body: Id, slices: Range<u64>, is_mendable: bool) -> Arc<Feed> {
        let feed = Feed::new(body, slices, is_mendable, Phase::Flowing);
        self.by_body.lock().entry(body).or_default().push(feed.clone());
        feed
    }

    /// A seat at a feed that is about to bring the first of these slices. If none is, also a new feed for the caller to run.
    pub fn join(&self, body: Id, slices: Range<u64>) -> (Seat, Option<Arc<Feed>>) {
        let mut feeds = self.by_body.lock();
        let feeds = feeds.entry(body).or_default();
        let slice = slices.start;
        let is_near = |feed: &&Arc<Feed>| {
            Some(feed.state.borrow()).is_some_and(|state| state.covers(slice) && slice <= state.current() + AHEAD)
        };
        if let Some(feed) = feeds.iter().find(is_near) {
            return (Seat::new(feed.clone(), slice), None);
        }
        let feed = Feed::new(body, slices, true, Phase::Asking);
        feeds.push(feed.clone());
        (Seat::new(feed.clone(), slice), Some(feed))
    }
}

impl Feed {
    fn new(body: Id, slices: Range<u64>, is_mendable: bool, phase: Phase) -> Arc<Self> {
        let state = State { phase, slices, full: VecDeque::new(), open: Vec::new(), seats: BTreeMap::new() };
        Arc::new(Self { body, is_mendable, state: watch::Sender::new(state), seat_moved: Notify::new() })
    }

    /// A change that wakes no reader.
    fn quietly<T>(&self, change: impl FnOnce(&mut State) -> T) -> Option<T> {
        let mut result = None;
        self.state.send_if_modified(|state| result.replace(change(state)).is_some());
        result
    }

    pub fn flow(&self, until: u64) {
        self.state.send_modify(|state| (state.phase, state.slices.end) = (Phase::Flowing, until));
    }

    pub fn end(self: &Arc<Self>, engine: &Engine, phase: Phase) {
        self.state.send_modify(|state| state.phase = phase);
        let mut feeds = engine.feeds.by_body.lock();
        if feeds.get_mut(&self.body).is_some_and(|feeds| {
            feeds.retain(|feed| !Arc::ptr_eq(feed, self));
            feeds.is_empty()
        }) {
            feeds.remove(&self.body);
        }
    }

    /// `complete` is told the length and the last slice, before any reader learns that the body has ended.
    pub async fn pump(
        self: &Arc<Self>,
        engine: &Engine,
        mut download: Download,
        length: Option<u64>,
        complete: impl FnOnce(u64, &Bytes),
    ) {
        let store = &engine.store;
        let slices = self.state.borrow().slices.clone();
        let assured = engine.store.assured();
        let end = slices.end.saturating_mul(SLICE_BYTES).min(length.unwrap_or(u64::MAX));
        let mut at = slices.start * SLICE_BYTES;
        let mut rest = Bytes::new();
        let mut is_all_stored = true;
        download.wanted = at..end;
        let mut counted = None;
        let is_short = end / SLICE_BYTES <= slices.start + UNWATCHED;
        let mut abandoned =
            pin!(self.abandoned(if is_short { UNWATCHED_SHORT_SECONDS } else { UNWATCHED_OTHER_SECONDS }));
        let phase = loop {
            if length.unwrap_or(at) > INLINE_BYTES {
                counted.get_or_insert_with(|| engine.feeds.large.clone());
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
            self.quietly(|state| {
                state.open.reserve_exact(expected);
                state.open.extend_from_slice(&chunk);
            });
            if !is_last && (chunk.len() as u64) < room {
                self.state.send_modify(|_| {});
                continue;
            }
            let full = self.quietly(|state| {
                let full = Bytes::from(std::mem::take(&mut state.open).into_boxed_slice());
                state.full.push_back((full.clone(), false));
                full
            });
            let full = full.unwrap_or_default();
            if at > INLINE_BYTES && !full.is_empty() && (length.is_some() || store.can_ever_hold(at)) {
                store.put_slice((self.body, slice), full.clone(), length.unwrap_or(at));
            }
            if is_last {
                complete(at, &full);
                break Phase::Complete;
            }
            self.state.send_modify(|_| {});
            store.disk.settled().await;
            let is_stored = store.has_slice(self.body, slice) && (self.is_mendable || at <= assured);
            self.quietly(|state| state.full.back_mut().map(|(_, stored)| *stored = is_stored));
            is_all_stored &= is_stored;
            let reach = length.map_or(at, |_| end) / SLICE_BYTES;
            if !self.make_room(is_all_stored && reach <= slices.start + UNWATCHED).await {
                break Phase::Broken;
            }
        };
        self.end(engine, phase);
    }

    /// Returns once it has had no reader for so many seconds.
    async fn abandoned(&self, seconds: u32) {
        let mut unwatched = 0;
        while unwatched < seconds {
            tokio::time::sleep(Duration::from_secs(1)).await;
            unwatched = if self.state.borrow().seats.is_empty() { unwatched + 1 } else { 0 };
        }
    }

    /// Waits until the next slice is wanted, and says whether it ever is.
    async fn make_room(&self, may_go_unwatched: bool) -> bool {
        loop {
            let verdict = self.quietly(|state| {
                let [slowest, fastest] =
                    [state.seats.first_key_value(), state.seats.last_key_value()].map(|seat| seat.map(|(at, _)| *at));
                let is_wanted = fastest.is_none_or(|fastest| state.current() <= fastest + AHEAD);
                while let Some((_, is_stored)) = state.full.front() {
                    let can_go =
                        *is_stored || self.is_mendable || slowest.is_none_or(|slowest| slowest > state.slices.start);
                    // A feed that waits holds nothing that the store has.
                    if !(can_go && state.full.len() >= WINDOW && is_wanted || *is_stored && !is_wanted) {
                        break;
                    }
                    state.full.pop_front();
                    state.slices.start += 1;
                }
                if fastest.is_none() && !may_go_unwatched {
                    state.phase = Phase::Broken;
                    return Some(false);
                }
                (is_wanted && state.full.len() < WINDOW).then_some(true)
            });
            match verdict.flatten() {
                Some(goes_on) => return goes_on,
                None => self.seat_moved.notified().await,
            }
        }
    }
}

/// A reader's place at a feed.
pub struct Seat {
    feed: Arc<Feed>,
    slice: u64,
    state: watch::Receiver<State>,
}

pub enum Read {
    Bytes(Bytes),
    /// The feed has gone past it.
    Behind,
    /// The feed will never bring it.
    Over(Phase),
}

impl Seat {
    pub fn at_start(feed: Arc<Feed>) -> Self {
        Self::new(feed, 0)
    }

    fn new(feed: Arc<Feed>, slice: u64) -> Self {
        feed.quietly(|state| *state.seats.entry(slice).or_default() += 1);
        Self { state: feed.state.subscribe(), feed, slice }
    }

    pub fn covers(&self, slice: u64) -> bool {
        self.state.borrow().covers(slice)
    }

    /// The slices that it has gone past.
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
            *self = Self::new(self.feed.clone(), slice);
        }
        loop {
            {
                let state = self.state.borrow_and_update();
                let Some(index) = slice.checked_sub(state.slices.start) else { return Read::Behind };
                match state.full.get(index as usize) {
                    Some((bytes, _)) if offset < bytes.len() => return Read::Bytes(bytes.slice(offset..)),
                    None if slice == state.current() && offset < state.open.len() => {
                        return Read::Bytes(Bytes::copy_from_slice(&state.open[offset..]));
                    }
                    _ if !state.is_running() || slice >= state.slices.end => return Read::Over(state.phase.clone()),
                    _ => {}
                }
            }
            // The sender lives as long as the feed.
            let _ = self.state.changed().await;
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.feed.quietly(|state| {
            let left = state.seats.remove(&self.slice).map_or(0, |count| count - 1);
            state.seats.extend((left > 0).then_some((self.slice, left)));
        });
        self.feed.seat_moved.notify_one();
    }
}
