//! The node's own days: counted here, saved in pieces on a second thread, and merged on a third, so that a long merge
//! never holds up a save.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use analysis::{Lookup, Micros, SECOND};
use history::Outlet;
use history::days::{DayFolder, Kind};
use net::{Clock, Supervisor};
use netmap::Geography;
use rank::{CellCollector, Counting, Day, Parts, Rules, Scratch};

use crate::config::DaysConfig;

/// A crash loses the lookups of this long at most, and the piece that was being written.
const SAVE_EVERY: Micros = 25 * SECOND;
const RETRY_EVERY: Duration = Duration::from_secs(10);
const MERGE_EVERY: Duration = Duration::from_secs(60);
/// How long a day is left alone after its files could not be merged.
const REST: Duration = Duration::from_secs(3600);
/// By this long after midnight, yesterday's last piece is on disk.
const DAY_SETTLES: Micros = 120 * SECOND;
/// A piece goes early once it is this full, which leaves room to count on while it is saved.
const SAVE_WHEN_FULL: f64 = 0.75;

pub struct Days {
    counting: Counting,
    memory: u64,
    scratch: Scratch,
    last_saved: Micros,
    /// Lookups that came while there was no room.
    pub left_out: u64,
    state: Arc<Mutex<State>>,
    pieces: SyncSender<CellCollector>,
    saver: JoinHandle<()>,
    outlet: Option<Arc<Outlet>>,
}

#[derive(Clone, PartialEq)]
pub enum State {
    Idle,
    Saving,
    Failing(String),
}

impl Days {
    /// Each of the three threads may use a third of `memory`.
    pub fn start(
        config: &DaysConfig,
        path: &Path,
        geography: Arc<Geography>,
        outlet: Option<Arc<Outlet>>,
        memory: u64,
        now: Micros,
    ) -> anyhow::Result<Self> {
        let folder = DayFolder::create(path)?;
        let memory = memory / 3;
        // A piece stays in memory until it is saved, so that trouble with the disk cannot lose it.
        let scratch: Scratch = Arc::new(|| Ok(Box::new(std::io::Cursor::new(Vec::new()))));
        let (pieces, to_save) = mpsc::sync_channel(1);
        let (saved, to_merge) = mpsc::sync_channel(1);
        let state = Arc::new(Mutex::new(State::Idle));
        let saver = Saver {
            folder: folder.clone(),
            config: config.clone(),
            memory,
            state: state.clone(),
            outlet: outlet.clone(),
        };
        let merger = Merger { folder, keep: config.keep, memory };
        let supervisor = Supervisor::of_process();
        supervisor.thread("merge days", move || merger.run(&to_merge))?;
        let saver = supervisor.thread("save days", move || saver.run(&to_save, &saved))?;
        let DaysConfig { recipe, key, suffixes, .. } = config.clone();
        let rules = Rules { recipe, key, suffixes, geography, ..Rules::default() };
        let counting = Counting::new(
            rules,
            CellCollector::new(memory, scratch.clone()),
            Default::default(),
            analysis::Input::Live,
        );
        Ok(Self { counting, memory, scratch, last_saved: now, left_out: 0, state, pieces, saver, outlet })
    }

    #[inline]
    pub fn take(&mut self, lookup: &Lookup<'_>) {
        if self.counting.collector().fullness() >= 1.0 || self.counting.take_lookup(lookup).is_err() {
            self.left_out += 1;
        }
    }

    /// Starts a save if one is due.
    pub fn advance(&mut self, now: Micros) {
        let due = now.abs_diff(self.last_saved) >= SAVE_EVERY || self.counting.collector().fullness() >= SAVE_WHEN_FULL;
        if due && self.save() {
            self.last_saved = now;
        }
    }

    /// Hands over what has been counted, unless the last piece is not yet saved.
    pub fn save(&mut self) -> bool {
        let idle = self.state() == State::Idle;
        if idle {
            self.hand_over();
        }
        idle
    }

    /// Whether the days go to ClickHouse.
    pub fn are_sent(&self) -> bool {
        self.outlet.as_ref().is_some_and(|outlet| outlet.wants_traffic())
    }

    pub fn state(&self) -> State {
        self.state.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Returns once all is saved, or has failed to be.
    pub fn finish(mut self) {
        self.hand_over();
        drop(self.pieces);
        // The supervisor has caught and reported any panic of the thread.
        let _ = self.saver.join();
    }

    fn hand_over(&mut self) {
        if !self.counting.collector().days().is_empty() {
            set_state(&self.state, State::Saving);
            let piece =
                std::mem::replace(self.counting.collector(), CellCollector::new(self.memory, self.scratch.clone()));
            // Sending fails only if the saver has panicked, which the supervisor has made a fault of the node.
            let _ = self.pieces.send(piece);
        }
    }
}

/// Writes each piece to the folder, or sends it to ClickHouse.
struct Saver {
    folder: DayFolder,
    config: DaysConfig,
    memory: u64,
    state: Arc<Mutex<State>>,
    outlet: Option<Arc<Outlet>>,
}

impl Saver {
    /// Signals `saved` after each piece.
    fn run(&self, pieces: &Receiver<CellCollector>, saved: &SyncSender<()>) {
        let origin = format!("{:016x}", RandomState::new().hash_one(Clock::SYSTEM.unix_micros()));
        let mut final_piece = None;
        for number in 0.. {
            let Some(collector) = final_piece.take().or_else(|| pieces.recv().ok()) else { return };
            match collector.finish() {
                Ok(mut sorted) => {
                    for facts in sorted.days.values_mut() {
                        facts.parts = Parts::one(&origin, number);
                    }
                    final_piece = self.write_until_saved(&mut sorted, pieces);
                }
                Err(error) => tracing::error!("some of the node's lookups could not be saved: {error}"),
            }
            set_state(&self.state, State::Idle);
            // If the channel is full, the merger has been woken already.
            let _ = saved.try_send(());
        }
    }

    /// Tries until the piece is saved or the node stops. Returns the piece that stopping sent, if there was one.
    fn write_until_saved(
        &self,
        sorted: &mut rank::SortedCells,
        pieces: &Receiver<CellCollector>,
    ) -> Option<CellCollector> {
        let Err(why) = self.write(sorted) else { return None };
        tracing::error!("the node's days are not being saved: {why}");
        set_state(&self.state, State::Failing(why));
        loop {
            let received = pieces.recv_timeout(RETRY_EVERY);
            let written = self.write(sorted).inspect(|()| tracing::info!("the node's days are being saved again"));
            if written.is_ok() || !matches!(received, Err(RecvTimeoutError::Timeout)) {
                return received.ok();
            }
        }
    }

    fn write(&self, sorted: &mut rank::SortedCells) -> Result<(), String> {
        if let Some(outlet) = self.outlet.as_ref().filter(|outlet| outlet.wants_traffic()) {
            let parts = serde_json::to_vec(&sorted.days.values().next().map(|facts| &facts.parts)).unwrap_or_default();
            let sent = history::clickhouse::send_days(outlet, sorted, &self.config.recipe, wire::digest(0, &parts));
            return sent.map_err(|error| input::printable(&format!("{error:#}")));
        }
        let path = &self.folder.path;
        let write = |sorted| {
            let bytes = DayFolder::create(path)?.list()?.bytes;
            anyhow::ensure!(
                bytes < self.config.disk,
                "{} has reached `disk` in [traffic]; move old days away, or set `keep`",
                path.display()
            );
            // A piece is compressed, so it takes far less on disk than it may in memory.
            self.folder.claim_room(self.memory / 16)?;
            self.folder.save(sorted, &self.config.recipe, &[Kind::Detailed], self.memory)
        };
        write(sorted).map(drop).map_err(|error| input::printable(&format!("{error:#}")))
    }
}

/// Merges each day's pieces, and removes the days that are too old.
struct Merger {
    folder: DayFolder,
    /// How many days before today are kept; absent for all.
    keep: Option<u16>,
    memory: u64,
}

impl Merger {
    /// Makes a round after each save, and now and then without one. It ends with the saver.
    fn run(&self, saved: &Receiver<()>) {
        let mut resting: HashMap<Day, Instant> = HashMap::new();
        loop {
            let today = Day::of(Clock::SYSTEM.unix_micros().saturating_sub(DAY_SETTLES));
            // A folder that cannot be listed cannot be saved to either, which the saver reports.
            let days = self.folder.list().unwrap_or_default().days;
            resting.retain(|_, since| since.elapsed() < REST);
            for (day, files) in days {
                let result = match self.keep {
                    _ if resting.contains_key(&day) => continue,
                    Some(keep) if day.0.saturating_add(keep) < today.0 => self.folder.remove(day),
                    _ if day < today && DayFolder::is_finished(&files) => Ok(()),
                    _ => self.folder.merge(day, day < today, self.memory),
                };
                if let Err(error) = result {
                    resting.insert(day, Instant::now());
                    tracing::warn!("some files of {day} stay as they are: {}", input::printable(&format!("{error:#}")));
                }
            }
            if saved.recv_timeout(MERGE_EVERY) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }
}

fn set_state(state: &Mutex<State>, new: State) {
    *state.lock().unwrap_or_else(PoisonError::into_inner) = new;
}

#[cfg(test)]
mod tests {
    use analysis::{Message, Route};

    use super::*;

    #[test]
    fn what_was_counted_is_on_disk_well_within_a_minute() {
        let folder = tempfile::tempdir().unwrap();
        let start = Clock::SYSTEM.unix_micros();
        let config =
            DaysConfig { recipe: Default::default(), key: None, suffixes: Arc::default(), keep: None, disk: 1 << 20 };
        let mut days = Days::start(&config, folder.path(), Default::default(), None, 1 << 24, start).unwrap();
        days.take(&Lookup::alone(&Message::new(start, Route::default()), b"\x04shop\x03com\0", &[]));
        let mut files_after = |seconds| {
            days.advance(start + seconds * SECOND);
            while days.state() == State::Saving {
                std::thread::yield_now();
            }
            DayFolder { path: folder.path().into() }.list().unwrap().days.len()
        };
        assert_eq!([files_after(1), files_after(30)], [0, 1]);
    }
}
