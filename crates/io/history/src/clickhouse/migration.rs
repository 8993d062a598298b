//! A data folder's history, copied into ClickHouse. Its rows get the same keys each time, so it can be done again.

use std::path::{Path, PathBuf};

use rank::{CellCollector, Day};
use serde::Serialize;

use super::days;
use super::figures::{EventId, FigureId, insert_event, insert_point, insert_progress};
use super::inserts::Inserts;
use crate::Store;
use crate::days::{DayFolder, FOLDER, Kind, SavedDay, merge_into};
use crate::records::{LEVELS, Records};

/// The origin is the same for every folder, since two consoles of one cluster hold the same figures.
const ORIGIN: i64 = 0;
const MEMORY_BYTES: u64 = 256 << 20;

#[derive(Default, Serialize)]
pub struct Moved {
    pub points: u64,
    pub events: u64,
    pub days: u64,
    pub warnings: Vec<String>,
}

pub(super) fn copy(data_dir: &Path, node: &str, inserts: Inserts<'_>) -> anyhow::Result<Moved> {
    let mut migration = Migration { inserts, piece: wire::digest(0, node.as_bytes()), moved: Moved::default() };
    if let Some(records) = Records::existing(data_dir)? {
        migration.copy_records(&records)?;
    }
    let folder = DayFolder { path: data_dir.join(FOLDER) };
    let _held = DayFolder::hold(&folder.path);
    for (day, paths) in folder.files_by_day()? {
        migration.copy_day(day, &paths)?;
    }
    migration.inserts.flush()?;
    Ok(migration.moved)
}

struct Migration<'a> {
    inserts: Inserts<'a>,
    /// Tells this node's days from other nodes'.
    piece: u64,
    moved: Moved,
}

impl Migration<'_> {
    fn copy_records(&mut self, records: &Records) -> anyhow::Result<()> {
        records.each_point(|key, step, time, point| {
            self.moved.points += 1;
            let level = LEVELS.iter().position(|level| level.step == step).unwrap_or(0);
            insert_point(&mut self.inserts, FigureId { key, level, time, origin: ORIGIN }, point)
        })?;
        // The events of one second are told apart by their order.
        let mut last_time = 0;
        let mut position = 0;
        records.each_event(|event| {
            position = if event.time == last_time { position + 1 } else { 0 };
            last_time = event.time;
            self.moved.events += 1;
            insert_event(&mut self.inserts, EventId { origin: ORIGIN, serial: 0, position }, event)
        })?;
        insert_progress(&mut self.inserts, ORIGIN, records.written_until()?)
    }

    fn copy_day(&mut self, day: Day, paths: &[PathBuf]) -> anyhow::Result<()> {
        let mut files = paths.iter().map(|path| SavedDay::open(path)).collect::<anyhow::Result<Vec<_>>>()?;
        files.retain(|file| file.header.kind == Kind::Detailed);
        if files.is_empty() {
            self.moved.warnings.push(format!("{day} is left out, since it has only a summary"));
        } else {
            self.moved.days += 1;
        }
        while let Some(recipe) = files.first().map(|file| file.header.recipe.clone()) {
            let of_this_recipe = files.extract_if(.., |file| file.header.recipe == recipe).collect();
            let mut collector = CellCollector::new(MEMORY_BYTES, crate::scratch_in(&std::env::temp_dir()));
            merge_into(&mut collector, of_this_recipe, &recipe, || {})?;
            days::write(&mut collector.finish()?, &recipe, self.piece, |table, rows| {
                self.inserts.add(table, day.0.into(), |out| out.extend(rows))
            })?;
        }
        self.inserts.flush()
    }
}
