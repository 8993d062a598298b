//! The revision that has been committed for all nodes, whether or not this one serves it yet.
//!
//! A shared table holds a value as a tree of JSON, which for a large revision is slow to make and to read, and takes
//! twenty times the memory. So a large revision goes there in a [`Compact`] form, it is read only when it has changed,
//! and it does not go there at all if no other node could read it.

use std::sync::Arc;

use ::plan::revision::{Differences, PackedEntry, RelativeRevision, Revision};
use bus::{Bus, Table, frame};
use data_encoding::BASE64;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The revision's key in the shared table.
const KEY: &str = "revision";

pub struct Committed {
    shared: Option<Shared>,
    state: Mutex<State>,
}

/// One table, as it is read for each of the two forms.
struct Shared {
    plain: Table<Revision>,
    compact: Table<Compact>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// The [`Revision`] itself, which every release reads.
    Plain,
    Compact,
}

/// An earlier revision's entries in one text, and what has changed since. A node that has the text already need not
/// read it again. An older release takes this for a revision that it cannot read, and keeps the one that it has.
#[derive(Serialize, Deserialize)]
struct Compact {
    /// A compressed message of the bus, in Base64.
    base: Arc<str>,
    changed: RelativeRevision,
}

#[derive(Default)]
struct State {
    known: Option<CommittedRevision>,
    /// What the table's count of changes was when it took the revision that is known.
    change: Option<u64>,
    base: Option<Base>,
}

#[derive(Clone)]
pub struct CommittedRevision {
    pub stamp: u64,
    /// Absent if it is of a form that this release cannot read.
    pub revision: Option<Arc<Revision>>,
    pub form: Form,
}

/// The base of the last compact revision.
struct Base {
    text: Arc<str>,
    entries: Vec<PackedEntry>,
}

impl Committed {
    pub fn new(bus: &Bus, table: Table<Revision>) -> Self {
        let shared = bus.can_have_peers().then(|| Shared { compact: table.section(""), plain: table });
        Self { shared, state: Mutex::default() }
    }

    pub fn stamp(&self) -> Option<u64> {
        match &self.shared {
            Some(shared) => shared.plain.stamp(KEY),
            None => self.state.lock().known.as_ref().map(|known| known.stamp),
        }
    }

    pub fn get(&self) -> Option<CommittedRevision> {
        let mut state = self.state.lock();
        if let Some(shared) = &self.shared {
            state.read(shared);
        }
        state.known.clone()
    }

    /// The other nodes get it at the table's next exchange. A small revision is plain, whatever form is asked for.
    pub fn set(&self, revision: Arc<Revision>, form: Form) {
        let mut state = self.state.lock();
        match &self.shared {
            Some(shared) if form == Form::Compact && revision.is_large() => {
                shared.compact.set_one(KEY, &state.compact(&revision));
            }
            Some(shared) => shared.plain.set_one(KEY, &revision),
            None => {
                let stamp = state.known.as_ref().map_or(1, |known| known.stamp + 1);
                state.known = Some(CommittedRevision { stamp, revision: Some(revision), form: Form::Plain });
            }
        }
    }
}

impl State {
    fn read(&mut self, shared: &Shared) {
        let is_new = |key: &str, change| key == KEY && Some(change) != self.change;
        let Some(row) = shared.compact.rows_where(is_new).pop() else { return };
        if let Some(compact) = row.value {
            let revision = self.resolve(compact).map(Arc::new);
            self.known = Some(CommittedRevision { stamp: row.stamp, revision, form: Form::Compact });
            self.change = Some(row.change);
        } else if let Some(plain) = shared.plain.row(KEY).filter(|plain| plain.change == row.change) {
            self.base = None;
            self.known =
                Some(CommittedRevision { stamp: row.stamp, revision: plain.value.map(Arc::new), form: Form::Plain });
            self.change = Some(row.change);
        } else {
            // The table has taken another value meanwhile.
            self.read(shared);
        }
    }

    fn resolve(&mut self, Compact { base: text, changed }: Compact) -> Option<Revision> {
        let base = match self.base.take().filter(|base| base.text == text) {
            Some(base) => base,
            None => Base { entries: frame::decode(&BASE64.decode(text.as_bytes()).ok()?).ok()?, text },
        };
        Some(changed.resolve(&self.base.insert(base).entries))
    }

    fn compact(&mut self, revision: &Revision) -> Compact {
        if let Some(base) = &self.base
            && let Some(changed) = RelativeRevision::of(revision, &base.entries)
        {
            return Compact { base: base.text.clone(), changed };
        }
        let text: Arc<str> = BASE64.encode(&frame::encode(&revision.entries)).into();
        self.base = Some(Base { text: text.clone(), entries: revision.entries.clone() });
        let tenures = revision.tenures.clone();
        Compact {
            base: text,
            changed: RelativeRevision { number: revision.number, differences: Differences::default(), tenures },
        }
    }
}
