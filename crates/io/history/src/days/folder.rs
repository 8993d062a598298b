//! A folder of saved days: adding to it, and keeping its files few.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rank::{CellCollector, Day, Recipe, SortedCells, Trust};
use stored::space::Writer;

use super::write::{UNFINISHED, write};
use super::{Kind, SavedDay, merge_into};
use crate::scratch_in;

/// So many files of about one size are merged into one. A day of 2,880 pieces then has under 30 files at any time, and
/// each row is written five times at most.
const MERGE_AT: usize = 8;
/// What each file that is being written may take.
const WRITER_BYTES: u64 = 48 << 20;
const MAX_WRITERS: u64 = 32;
const SAVED_DAYS: Writer = Writer::of_bulk("saved_days");

/// A folder of saved days.
#[derive(Clone)]
pub struct DayFolder {
    pub path: PathBuf,
}

/// What a [`DayFolder`] holds.
#[derive(Default)]
pub struct Listing {
    /// Each day's files, as their names tell.
    pub days: BTreeMap<Day, Vec<PathBuf>>,
    /// The size of all that is in the folder.
    pub bytes: u64,
}

impl DayFolder {
    /// Makes the folder if need be, and proves that it can be written.
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let made = fs::create_dir_all(path).and_then(|()| tempfile::tempfile_in(path));
        made.map(|_| Self { path: path.into() })
            .with_context(|| format!("cannot write in the folder {}", path.display()))
    }

    /// Fails if `bytes` more would take the folder's disk into its reserve.
    pub fn claim_room(&self, bytes: u64) -> io::Result<()> {
        SAVED_DAYS.claim(&self.path, bytes)
    }

    /// Until the result is dropped, no file is removed from the folder.
    pub fn hold(path: &Path) -> Option<File> {
        File::open(path).ok().filter(|folder| folder.lock_shared().is_ok())
    }

    /// A file with which these days could not be merged later, because each has only some of the other's traffic.
    pub fn clash(&self, sorted: &SortedCells, recipe: &Recipe) -> Option<PathBuf> {
        for (day, facts) in &sorted.days {
            // A folder that cannot be listed shows no clash. Saving into it reports the fault.
            for file in self.day(*day).unwrap_or_default() {
                let ours = &facts.parts;
                let theirs = &file.header.facts.parts;
                if file.header.recipe == *recipe
                    && ours.overlaps(theirs)
                    && !ours.covers(theirs)
                    && !theirs.covers(ours)
                {
                    return Some(file.path);
                }
            }
        }
        None
    }

    /// Writes these kinds of file for each day that is not a summarised one.
    pub fn save(
        &self,
        sorted: &mut SortedCells,
        recipe: &Recipe,
        kinds: &[Kind],
        memory: u64,
    ) -> anyhow::Result<Vec<PathBuf>> {
        let survey = sorted.survey(Trust::default())?;
        let days: Vec<Day> =
            sorted.days.iter().filter(|(_, facts)| facts.summary.is_none()).map(|(day, _)| *day).collect();
        let mut paths = Vec::new();
        for days in days.chunks((memory / WRITER_BYTES).clamp(1, MAX_WRITERS) as usize) {
            for kind in kinds {
                let written = write(&self.path, *kind, days, recipe, sorted, &survey);
                paths.extend(written.with_context(|| format!("cannot save days in {}", self.path.display()))?);
            }
        }
        Ok(paths)
    }

    /// Removes each file of these days whose traffic another holds too, and what a crash has left. While anyone holds the
    /// folder it does nothing: such files only take room.
    pub fn prune(&self, days: &[Day]) -> io::Result<()> {
        let folder = File::open(&self.path)?;
        if folder.try_lock().is_err() {
            return Ok(());
        }
        for path in self.files(UNFINISHED)? {
            if is_abandoned(&path) {
                fs::remove_file(path)?;
            }
        }
        for day in days {
            let files = self.day(*day)?;
            for big in &files {
                let superseded: Vec<&SavedDay> = files.iter().filter(|small| supersedes(big, small)).collect();
                if superseded.is_empty() || big.verify().is_err() {
                    continue;
                }
                for small in superseded {
                    if small.path.exists() {
                        fs::remove_file(&small.path)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Merges a day's pieces: into one detailed and one summary file if the day `is_over`, or else those of like size. A damaged
    /// piece is left out, and is the error.
    pub fn merge(&self, day: Day, is_over: bool, memory: u64) -> anyhow::Result<()> {
        let files = self.day(day)?;
        // Pieces are grouped by their recipe, and by the order of magnitude of their size.
        let mut groups: BTreeMap<(String, u32), Vec<SavedDay>> = BTreeMap::new();
        for file in files
            .iter()
            .filter(|file| file.header.kind == Kind::Detailed && !files.iter().any(|big| supersedes(big, file)))
        {
            let size = if is_over { 0 } else { file.header.facts.parts.pieces().ilog(MERGE_AT as u64) };
            groups.entry((serde_json::to_string(&file.header.recipe)?, size)).or_default().push(file.clone());
        }
        let mut damage = Ok(());
        for group in groups.into_values() {
            let first = group[0].header.clone();
            let is_its_summary = |SavedDay { header, .. }: &SavedDay| {
                header.kind == Kind::Summary && header.recipe == first.recipe && header.facts.parts == first.facts.parts
            };
            let is_due = group.len() >= MERGE_AT || is_over && (group.len() > 1 || !files.iter().any(is_its_summary));
            if !is_due {
                continue;
            }
            let mut intact = Vec::new();
            for file in group {
                match file.verify() {
                    Ok(()) => intact.push(file),
                    Err(error) => damage = Err(error),
                }
            }
            if intact.is_empty() {
                continue;
            }
            // The merged file and the summary are written before the pieces are removed.
            let piece_bytes: u64 = intact.iter().flat_map(|file| file.path.metadata()).map(|file| file.len()).sum();
            self.claim_room(2 * piece_bytes)?;
            let mut collector = CellCollector::new(memory, scratch_in(&self.path));
            merge_into(&mut collector, intact, &first.recipe, || ())?;
            let kinds: &[Kind] = if is_over { &[Kind::Detailed, Kind::Summary] } else { &[Kind::Detailed] };
            self.save(&mut collector.finish()?, &first.recipe, kinds, memory)?;
        }
        self.prune(&[day])?;
        damage
    }

    /// Removes a day's files, unless someone holds the folder.
    pub fn remove(&self, day: Day) -> anyhow::Result<()> {
        let folder = File::open(&self.path)?;
        let files = if folder.try_lock().is_ok() { self.day(day)? } else { Vec::new() };
        Ok(files.iter().try_for_each(|file| fs::remove_file(&file.path))?)
    }

    /// Whether a day's files are, by their names, just one detailed file and its summary.
    pub fn is_finished(files: &[PathBuf]) -> bool {
        let stem = |path: &PathBuf| path.with_extension("").with_extension("");
        matches!(files, [first, second] if stem(first) == stem(second))
    }

    pub fn list(&self) -> io::Result<Listing> {
        let mut days = BTreeMap::<Day, Vec<PathBuf>>::new();
        let mut bytes = 0;
        for path in self.files("")? {
            bytes += path.metadata().map_or(0, |metadata| metadata.len());
            let name = path.file_name().and_then(|name| name.to_str()).filter(|name| name.ends_with(".parquet"));
            if let Some(day) = name.and_then(|name| super::format::parse_day(name.split('.').next()?)) {
                days.entry(day).or_default().push(path);
            }
        }
        Ok(Listing { days, bytes })
    }

    /// Each day's files. A folder that does not exist has none.
    pub(crate) fn files_by_day(&self) -> io::Result<BTreeMap<Day, Vec<PathBuf>>> {
        if !self.path.exists() {
            return Ok(BTreeMap::new());
        }
        Ok(self.list()?.days)
    }

    /// A ranker with the default method, over those of the period's days that were counted as the newest of them was.
    /// Returns `None` if the period has no day.
    pub fn ranker(&self, period: rank::Period, memory: u64) -> anyhow::Result<Option<rank::Ranker>> {
        let _held = Self::hold(&self.path);
        let listed = self.files_by_day()?;
        let paths = listed.range(period.first..=period.last).flat_map(|(_, paths)| paths);
        let mut days = paths.map(|path| SavedDay::open(path)).collect::<anyhow::Result<Vec<_>>>()?;
        let Some(newest) = days.last().map(|day| day.header.recipe.clone()) else { return Ok(None) };
        days.retain(|day| day.header.recipe == newest);
        let mut collector = CellCollector::new(memory, crate::scratch_in(&std::env::temp_dir()));
        super::merge_into(&mut collector, days, &Recipe { counters: Vec::new(), ..newest }, || {})?;
        Ok(Some(rank::Ranker::new(collector.finish()?, rank::Method::default())?))
    }

    /// One day's files. A file that cannot be read, such as a newer release's, is left alone.
    fn day(&self, day: Day) -> io::Result<Vec<SavedDay>> {
        let files = self.files(&format!("{day}."))?;
        Ok(files.iter().filter_map(|path| SavedDay::open(path).ok()).filter(|file| file.header.day == day).collect())
    }

    fn files(&self, prefix: &str) -> io::Result<Vec<PathBuf>> {
        let entries = fs::read_dir(&self.path)?.collect::<io::Result<Vec<_>>>()?;
        let wanted = entries.iter().filter(|entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()));
        Ok(wanted.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file())).map(fs::DirEntry::path).collect())
    }
}

/// Whether a crash has left this unfinished file. A writer holds a lock on its file, but an empty file may be one that
/// has just been made and is not locked yet.
fn is_abandoned(path: &Path) -> bool {
    let Ok(file) = File::open(path) else { return false };
    file.try_lock().is_ok() && file.metadata().is_ok_and(|metadata| metadata.len() > 0)
}

/// Whether `big` holds all the traffic of `small` and more, in the same form.
fn supersedes(SavedDay { header: big, .. }: &SavedDay, SavedDay { header: small, .. }: &SavedDay) -> bool {
    let more = &big.facts.parts;
    let less = &small.facts.parts;
    big.kind == small.kind && big.recipe == small.recipe && more.pieces() > less.pieces() && more.covers(less)
}
