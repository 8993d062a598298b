//! A data folder's history, copied into ClickHouse. Its rows get the same keys each time, so it can be done again.

use std::collections::BTreeMap;
use std::path::Path;

use rank::Tallies;
use serde::Serialize;

use super::rows::row;
use super::{ClickHouse, Inserts, Table, days};
use crate::Store;
use crate::days::{FOLDER, Folder, Kind, SavedDay, merge_into};
use crate::records::{LEVELS, Records};

/// The same for every folder, since two consoles of one cluster hold the same figures.
const ORIGIN: i64 = 0;
const MEMORY_BYTES: u64 = 256 << 20;

#[derive(Default, Serialize)]
pub struct Moved {
    pub points: u64,
    pub events: u64,
    pub days: u64,
    pub warnings: Vec<String>,
}

impl ClickHouse {
    /// The folder keeps what it has.
    pub fn copy_from(&self, data_dir: &Path, node: &str) -> anyhow::Result<Moved> {
        let mut moved = Moved::default();
        let mut inserts = Inserts(self, BTreeMap::new());
        self.prepare()?;
        if let Some(records) = Records::existing(data_dir)? {
            records.each_point(|key, step, time, point| {
                moved.points += 1;
                inserts.point(key, (LEVELS.iter().position(|(own, _)| *own == step).unwrap_or(0), time, ORIGIN), point)
            })?;
            let mut last = (0, 0);
            records.each_event(|event| {
                last = (event.time, if last.0 == event.time { last.1 + 1 } else { 0 });
                moved.events += 1;
                inserts.event((ORIGIN, 0, last.1), event)
            })?;
            let until = records.written_until()? as u32;
            inserts.add(Table::Progress, 0, |out| row!(out; ORIGIN, until))?;
        }
        let folder = Folder(data_dir.join(FOLDER));
        let _held = Folder::hold(&folder.0);
        for (day, paths) in if folder.0.exists() { folder.list()?.0 } else { BTreeMap::new() } {
            let mut files = paths.iter().map(|path| SavedDay::open(path)).collect::<anyhow::Result<Vec<_>>>()?;
            files.retain(|file| file.header.kind == Kind::Detailed);
            moved.days += u64::from(!files.is_empty());
            moved.warnings.extend(files.is_empty().then(|| format!("{day} is left out, since it has only a summary")));
            while let Some(recipe) = files.first().map(|file| file.header.recipe.clone()) {
                let mut tallies = Tallies::new(MEMORY_BYTES, crate::scratch_in(&std::env::temp_dir()));
                merge_into(
                    &mut tallies,
                    files.extract_if(.., |file| file.header.recipe == recipe).collect(),
                    &recipe,
                    || {},
                )?;
                let put = |table, rows: &[u8]| inserts.add(table, day.0.into(), |out| out.extend(rows));
                days::write(&mut tallies.finish()?, &recipe, wire::digest(0, node.as_bytes()), put)?;
            }
            std::mem::replace(&mut inserts, Inserts(self, BTreeMap::new())).finish()?;
        }
        inserts.finish().map(|()| moved)
    }
}
