//! Entries that wait to be written together.
//!
//! Each transaction waits for the disk, and in a cluster another follows that waits for the bus. A change that may come
//! a hundred times a second would spend most of its time in line for the database.

use parking_lot::Mutex;

use super::{Actor, Description, add, log_unrecorded};
use crate::App;
use crate::caller::Caller;

/// Once this many entries wait, whoever adds one writes them all.
const MAX_WAITING: usize = 10_000;

#[derive(Default)]
pub struct Backlog {
    waiting: Mutex<Vec<Waiting>>,
    /// Held while entries are written, so that whoever finds none waiting knows that they are in the log.
    writing: Mutex<()>,
}

struct Waiting {
    name: String,
    public_name: String,
    address: String,
    account: Option<i64>,
    action: &'static str,
    description: Description,
}

impl Waiting {
    fn actor(&self) -> Actor<'_> {
        Actor { name: &self.name, public_name: &self.public_name, address: &self.address, account: self.account }
    }
}

pub(super) fn push(caller: &Caller, action: &'static str, description: Description) {
    let Actor { name, public_name, address, account } = Actor::of(caller);
    let entry = Waiting {
        name: name.into(),
        public_name: public_name.into(),
        address: address.into(),
        account,
        action,
        description,
    };
    let mut waiting = caller.app.audit_backlog.waiting.lock();
    waiting.push(entry);
    if waiting.len() >= MAX_WAITING {
        drop(waiting);
        caller.app.write_audit_backlog();
    }
}

impl App {
    /// If this fails, the entries go to the node's log.
    pub fn write_audit_backlog(&self) {
        let _turn = self.audit_backlog.writing.lock();
        let entries = std::mem::take(&mut *self.audit_backlog.waiting.lock());
        if entries.is_empty() {
            return;
        }
        let written = self.db.write_loosely(|db| {
            entries.iter().try_for_each(|entry| add(db, entry.actor(), entry.action, &entry.description).map(drop))
        });
        if let Err(problem) = written {
            for entry in &entries {
                log_unrecorded(entry.actor(), entry.action, &entry.description, &problem);
            }
        }
    }
}
