//! The node's own days: counted here, saved in pieces on a second thread, and merged on a third, so that a long merge
//! never holds up a save.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use analysis::{Lookup, Micros, SECOND};
use history::Outlet;
use history::days::{Folder, Kind};
use netmap::Geography;
use rank::{Counting, Day, Parts, Rules, Scratch, Tallies};

use crate::config::DaysConfig;

/// A crash loses at most this, and the piece that was being written.
const SAVE_EVERY: Micros = 25 * SECOND;
const RETRY_EVERY: Duration = Duration::from_secs(10);
const TIDY_EVERY: Duration = Duration::from_secs(60);
/// How long a day is left alone after its files could not be merged.
const REST: Duration = Duration::from_secs(3600);
/// By this long after midnight, yesterday's last piece is on disk.
const DAY_SETTLES: Micros = 120 * SECOND;
/// A piece goes early once it is this full, which leaves room to count on while it is saved.
const EARLY: f64 = 0.75;

pub struct Days {
    counting: Counting,
    memory: u64,
    scratch: Scratch,
    last_saved: Micros,
    /// Lookups that came while there was no room.
    pub left_out: u64,
    state: Arc<Mutex<State>>,
    pieces: SyncSender<Tallies>,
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
        (geography, outlet): (Arc<Geography>, Option<Arc<Outlet>>),
        memory: u64,
        now: Micros,
    ) -> anyhow::Result<Self> {
        let folder = Folder::create(path)?;
        let memory = memory / 3;
        // A piece stays in memory until it is saved, so that trouble with the disk cannot lose it.
        let scratch: Scratch = Arc::new(|| Ok(Box::new(std::io::Cursor::new(Vec::new()))));
        let (pieces, to_save) = mpsc::sync_channel(1);
        let (saved, to_tidy) = mpsc::sync_channel(1);
        let state = Arc::new(Mutex::new(State::Idle));
        let keeper = Keeper { folder, config: config.clone(), memory, state: state.clone(), outlet: outlet.clone() };
        let tidier = keeper.clone();
        thread::Builder::new().name("merge days".into()).spawn(move || tidier.tidy(&to_tidy))?;
        let saver = thread::Builder::new().name("save days".into()).spawn(move || keeper.save(&to_save, &saved))?;
        let DaysConfig { recipe, key, suffixes, .. } = config.clone();
        let rules = Rules { recipe, key, suffixes, geography, ..Rules::default() };
        let counting = Counting::new(rules, Tallies::new(memory, scratch.clone()), Default::default(), true);
        Ok(Self { counting, memory, scratch, last_saved: now, left_out: 0, state, pieces, saver, outlet })
    }

    #[inline]
    pub fn take(&mut self, lookup: &Lookup<'_>) {
        if self.counting.tallies().fullness() >= 1.0 || self.counting.take_lookup(lookup).is_err() {
            self.left_out += 1;
        }
    }

    /// Starts a save if one is due.
    pub fn advance(&mut self, now: Micros) {
        let due = now.abs_diff(self.last_saved) >= SAVE_EVERY || self.counting.tallies().fullness() >= EARLY;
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

    /// Whether they go to ClickHouse.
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
        let _ = self.saver.join();
    }

    fn hand_over(&mut self) {
        if !self.counting.tallies().days().is_empty() {
            set(&self.state, State::Saving);
            let _ = self
                .pieces
                .send(std::mem::replace(self.counting.tallies(), Tallies::new(self.memory, self.scratch.clone())));
        }
    }
}

#[derive(Clone)]
struct Keeper {
    folder: Folder,
    config: DaysConfig,
    memory: u64,
    state: Arc<Mutex<State>>,
    outlet: Option<Arc<Outlet>>,
}

impl Keeper {
    fn save(&self, pieces: &Receiver<Tallies>, saved: &SyncSender<()>) {
        let origin = format!("{:016x}", RandomState::new().hash_one(crate::now()));
        let mut last = None;
        for number in 0.. {
            let Some(tallies) = last.take().or_else(|| pieces.recv().ok()) else { return };
            match tallies.finish() {
                Ok(mut sorted) => {
                    sorted.days.values_mut().for_each(|facts| facts.parts = Parts::one(&origin, number));
                    last = self.insist(&mut sorted, pieces);
                }
                Err(error) => tracing::error!("some of the node's lookups could not be saved: {error}"),
            }
            set(&self.state, State::Idle);
            let _ = saved.try_send(());
        }
    }

    /// Tries until the piece is saved or the node stops. Returns the piece that stopping sent, if there was one.
    fn insist(&self, sorted: &mut rank::Sorted, pieces: &Receiver<Tallies>) -> Option<Tallies> {
        let Err(why) = self.write(sorted) else { return None };
        tracing::error!("the node's days are not being saved: {why}");
        set(&self.state, State::Failing(why));
        loop {
            let received = pieces.recv_timeout(RETRY_EVERY);
            let written = self.write(sorted).inspect(|()| tracing::info!("the node's days are being saved again"));
            if written.is_ok() || !matches!(received, Err(RecvTimeoutError::Timeout)) {
                return received.ok();
            }
        }
    }

    fn write(&self, sorted: &mut rank::Sorted) -> Result<(), String> {
        if let Some(outlet) = self.outlet.as_ref().filter(|outlet| outlet.wants_traffic()) {
            let parts = serde_json::to_vec(&sorted.days.values().next().map(|facts| &facts.parts)).unwrap_or_default();
            let sent = history::clickhouse::send_days(outlet, sorted, &self.config.recipe, wire::digest(0, &parts));
            return sent.map_err(|error| input::printable(&format!("{error:#}")));
        }
        let path = &self.folder.0;
        let write = |sorted| {
            let (_, bytes) = Folder::create(path)?.list()?;
            anyhow::ensure!(
                bytes < self.config.disk,
                "{} has reached `disk` in [traffic]; move old days away, or set `keep`",
                path.display()
            );
            self.folder.save(sorted, &self.config.recipe, &[Kind::Detailed], self.memory)
        };
        write(sorted).map(drop).map_err(|error| input::printable(&format!("{error:#}")))
    }

    fn tidy(&self, saved: &Receiver<()>) {
        let mut resting: HashMap<Day, Instant> = HashMap::new();
        loop {
            let today = Day::of(crate::now().saturating_sub(DAY_SETTLES));
            let days = self.folder.list().unwrap_or_default().0;
            resting.retain(|_, since| since.elapsed() < REST);
            for (day, files) in days {
                let result = match self.config.keep {
                    _ if resting.contains_key(&day) => continue,
                    Some(keep) if day.0.saturating_add(keep) < today.0 => self.folder.remove(day),
                    _ if day < today && Folder::is_finished(&files) => Ok(()),
                    _ => self.folder.merge(day, day < today, self.memory),
                };
                if let Err(error) = result {
                    resting.insert(day, Instant::now());
                    tracing::warn!("some files of {day} stay as they are: {}", input::printable(&format!("{error:#}")));
                }
            }
            if saved.recv_timeout(TIDY_EVERY) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }
}

fn set(state: &Mutex<State>, new: State) {
    *state.lock().unwrap_or_else(PoisonError::into_inner) = new;
}

#[cfg(test)]
mod tests {
    use analysis::{Message, Route};

    use super::*;

    #[test]
    fn what_was_counted_is_on_disk_well_within_a_minute() {
        let folder = tempfile::tempdir().unwrap();
        let start = crate::now();
        let config =
            DaysConfig { recipe: Default::default(), key: None, suffixes: Arc::default(), keep: None, disk: 1 << 20 };
        let mut days = Days::start(&config, folder.path(), Default::default(), 1 << 24, start).unwrap();
        days.take(&Lookup::alone(&Message::new(start, Route::default()), b"\x04shop\x03com\0", &[]));
        let mut files_after = |seconds| {
            days.advance(start + seconds * SECOND);
            while days.state() == State::Saving {
                thread::yield_now();
            }
            Folder(folder.path().into()).list().unwrap().0.len()
        };
        assert_eq!([files_after(1), files_after(30)], [0, 1]);
    }
}
