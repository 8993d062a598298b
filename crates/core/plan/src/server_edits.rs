//! Changes to some of a service's servers, which leave the others as they are.

use std::collections::BTreeMap;

use crate::Service;
use crate::service::PlacedServer;

/// A place among a service's servers. Slots sort as the servers do.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Slot {
    /// A written server never moves, so it goes by its position.
    Written(usize),
    Live(String),
}

/// What is to be in each of some slots. `None` empties one.
#[derive(Clone, Default)]
pub struct ServerEdits(BTreeMap<Slot, Option<PlacedServer>>);

/// Where two versions of a service differ. It carries anything that is kept for each server from one to the other.
pub struct ServerDiff {
    steps: Vec<Step>,
    /// The old positions of the servers that have left or changed, in order.
    pub old_positions: Vec<usize>,
    /// The new positions of those that have joined or changed, in order.
    pub new_positions: Vec<usize>,
}

/// A step that both removes and inserts puts another version of the same server in its place.
struct Step {
    old_position: usize,
    removes: bool,
    inserts: bool,
}

impl Slot {
    /// The position of the slot's server, or else where it would be put.
    fn search(&self, service: &Service) -> Result<usize, usize> {
        match self {
            Self::Written(position) => Ok(*position),
            Self::Live(name) => service.search_live(name),
        }
    }
}

impl ServerEdits {
    pub(crate) fn set(&mut self, slot: Slot, server: Option<PlacedServer>) {
        self.0.insert(slot, server);
    }

    pub(crate) fn keep_differences_from(&mut self, service: &Service) {
        self.0.retain(|slot, server| *server != slot.search(service).ok().map(|position| service.placed(position)));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds edits that were made after these.
    pub fn extend(&mut self, later: &Self) {
        self.0.extend(later.0.clone());
    }

    pub fn diff_from(&self, service: &Service) -> ServerDiff {
        let mut diff = ServerDiff { steps: Vec::new(), old_positions: Vec::new(), new_positions: Vec::new() };
        for (slot, server) in &self.0 {
            let found = slot.search(service);
            let (Ok(old_position) | Err(old_position)) = found;
            let new_position = old_position + diff.new_positions.len() - diff.old_positions.len();
            let step = Step { old_position, removes: found.is_ok(), inserts: server.is_some() };
            diff.old_positions.extend(step.removes.then_some(old_position));
            diff.new_positions.extend(step.inserts.then_some(new_position));
            diff.steps.push(step);
        }
        diff
    }

    /// The servers that stay are moved, and not copied. The service's cohorts are left to the caller.
    pub fn apply_to(&self, service: &mut Service) {
        let diff = self.diff_from(service);
        let inserted: Vec<&PlacedServer> = self.0.values().flatten().collect();
        diff.edit(&mut service.steering.servers, |nth| inserted[nth].server.clone());
        diff.edit(&mut service.watches, |nth| inserted[nth].watches.clone());
        diff.edit(&mut service.settings, |nth| inserted[nth].settings.clone());
    }
}

/// A server for which [`ServerDiff::carry`] needs a new item.
pub struct Newcomer<T> {
    pub position: usize,
    /// The item of the server's last version, unless it has just joined.
    pub replaced: Option<T>,
}

impl ServerDiff {
    /// Turns a list with an item for each old server into one with an item for each new server.
    pub fn carry<T>(
        &self,
        mut old: impl ExactSizeIterator<Item = T>,
        mut make: impl FnMut(Newcomer<T>) -> T,
    ) -> Vec<T> {
        let mut new = Vec::with_capacity(old.len() + self.new_positions.len() - self.old_positions.len());
        let mut passed = 0;
        for Step { old_position, removes, inserts } in &self.steps {
            new.extend(old.by_ref().take(old_position - passed));
            let replaced = if *removes { old.next() } else { None };
            passed = old_position + usize::from(*removes);
            if *inserts {
                new.push(make(Newcomer { position: new.len(), replaced }));
            }
        }
        new.extend(old);
        new
    }

    /// The old positions of the servers that have left.
    pub fn departures(&self) -> impl Iterator<Item = usize> {
        self.steps.iter().filter(|step| step.removes && !step.inserts).map(|step| step.old_position)
    }

    /// `inserted` is given the number of insertions that come before.
    fn edit<T>(&self, items: &mut Vec<T>, inserted: impl Fn(usize) -> T) {
        let mut insertions = 0;
        *items = self.carry(std::mem::take(items).into_iter(), |_| {
            insertions += 1;
            inserted(insertions - 1)
        });
    }
}
