//! The revision that has been committed for all nodes, whether or not this one serves it yet.

use std::sync::Arc;

use ::plan::revision::Revision;
use bus::{Bus, Table};
use parking_lot::Mutex;

/// The revision's key in the shared table.
const KEY: &str = "revision";

/// A shared table holds a value as a tree of JSON, which for a large revision is slow to make and to read, and takes
/// twenty times the memory. So the revision is read from the table only when that has changed, and is put there only
/// if another node could read it.
pub struct Committed {
    table: Option<Table<Revision>>,
    known: Mutex<Option<Known>>,
}

#[derive(Clone)]
pub struct Known {
    pub stamp: u64,
    /// Absent if it is of a form that this release cannot read.
    pub revision: Option<Arc<Revision>>,
    /// What the table's count of changes was when it took this revision.
    change: u64,
}

impl Committed {
    pub fn new(bus: &Bus, table: Table<Revision>) -> Self {
        Self { table: bus.can_have_peers().then_some(table), known: Mutex::default() }
    }

    pub fn stamp(&self) -> Option<u64> {
        match &self.table {
            Some(table) => table.stamp(KEY),
            None => self.known.lock().as_ref().map(|known| known.stamp),
        }
    }

    pub fn get(&self) -> Option<Known> {
        let mut known = self.known.lock();
        if let Some(table) = &self.table {
            let last_read = known.as_ref().map(|known| known.change);
            if let Some(row) = table.rows_where(|key, change| key == KEY && Some(change) != last_read).pop() {
                *known = Some(Known { stamp: row.stamp, revision: row.value.map(Arc::new), change: row.change });
            }
        }
        known.clone()
    }

    /// The other nodes get it at the table's next exchange.
    pub fn set(&self, revision: Arc<Revision>) {
        match &self.table {
            Some(table) => table.set_one(KEY, &revision),
            None => {
                let mut known = self.known.lock();
                let stamp = known.as_ref().map_or(1, |known| known.stamp + 1);
                *known = Some(Known { stamp, revision: Some(revision), change: 0 });
            }
        }
    }
}
