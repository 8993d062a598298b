//! Changes that remove most of the zones, pools, services or origins. A push of the wrong file does that, and so does
//! a script whose source came back empty. They are named in the review, refused on request, and always alerted.

use std::fmt;
use std::sync::Arc;

use foldhash::HashSet;
use history::Owners;
use plan::revision::{Fault, Kind, PackedEntry};
use protocol::Outline;

use super::revision_log::Step;
use crate::App;
use crate::caller::Caller;
use crate::conditions::Condition;
use crate::problem::{Problem, Result};

const MAX_NAMED: usize = 10;
/// At most this many removals wait to be recorded, while the history cannot take them.
const MAX_WAITING: usize = 100;

/// The removal of more than half of the entries of one kind.
pub struct MassRemoval {
    kind: Kind,
    names: Vec<String>,
    out_of: usize,
}

impl fmt::Display for MassRemoval {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = input::large_count(self.out_of as u64, self.kind.key());
        let named = &self.names[..self.names.len().min(MAX_NAMED)];
        write!(out, "{} of {all} ({}", input::thousands(self.names.len() as u64), named.join(", "))?;
        if named.len() < self.names.len() {
            write!(out, " and {} more", self.names.len() - named.len())?;
        }
        write!(out, ")")
    }
}

impl MassRemoval {
    pub fn warning(&self) -> Fault {
        let message = format!("this removes {self}");
        let key = vec![self.kind.key().into()];
        Fault {
            is_error: false,
            kind: None,
            name: None,
            key,
            file: None,
            line: None,
            message,
            diagnosis: None,
            found_at: None,
        }
    }
}

/// The entries of a plan before a change, and those of them that are no longer served after it.
pub struct Tally<'a> {
    before: Vec<&'a PackedEntry>,
    gone: Vec<&'a PackedEntry>,
}

impl<'a> Tally<'a> {
    /// Counts only the entries that revisions hold. An entry that the node's files declare too is still served
    /// afterwards, and so does not count as removed.
    pub fn of_steps(outline: &'a Outline, steps: &'a [Step]) -> Self {
        let removed = steps.iter().filter(|step| step.new.is_none()).flat_map(|step| &step.old);
        Self { before: outline.revision.entries.iter().collect(), gone: except(removed.collect(), declared(outline)) }
    }

    /// Counts only the entries that the node's files declared.
    fn of_reload(before: &'a Outline, after: &'a Outline) -> Self {
        let mut still_declared = declared(after).peekable();
        let moved_or_gone =
            declared(before).filter(|old| still_declared.next_if(|new| new.key() == old.key()).is_none());
        let gone = except(moved_or_gone.collect(), declared(after).chain(&after.revision.entries));
        Self { before: declared(before).collect(), gone }
    }

    fn mass_removal(&self, kind: Kind, is_counted: impl Fn(&str) -> bool) -> Option<MassRemoval> {
        let is_counted = |entry: &&&PackedEntry| entry.kind == kind && is_counted(&entry.name);
        let names: Vec<_> = self.gone.iter().filter(is_counted).map(|entry| entry.name.clone()).collect();
        if names.is_empty() {
            return None;
        }
        let out_of = self.before.iter().filter(is_counted).count();
        (2 * names.len() > out_of).then_some(MassRemoval { kind, names, out_of })
    }

    /// The provider's own entries are also counted by themselves, so that many customers cannot hide their loss.
    pub fn for_provider(&self, owners: &Owners) -> Vec<MassRemoval> {
        let of_kind = |kind| {
            self.mass_removal(kind, |_| true).or_else(|| self.mass_removal(kind, |name| owners.of(name).is_none()))
        };
        served_kinds().filter_map(of_kind).collect()
    }

    pub fn for_caller(&self, caller: &Caller) -> Result<Vec<MassRemoval>> {
        if !caller.is_confined() {
            return Ok(self.for_provider(&*caller.app.owners()?));
        }
        Ok(served_kinds().filter_map(|kind| self.mass_removal(kind, |name| caller.sees_entry(kind, name))).collect())
    }
}

fn served_kinds() -> impl Iterator<Item = Kind> {
    Kind::ALL.into_iter().filter(|kind| kind.can_be_owned())
}

/// Those of `entries` whose kind and name none of `others` has.
fn except<'a>(
    mut entries: Vec<&'a PackedEntry>,
    others: impl Iterator<Item = &'a PackedEntry>,
) -> Vec<&'a PackedEntry> {
    if !entries.is_empty() {
        let others: HashSet<_> = others.map(|entry| entry.key()).collect();
        entries.retain(|entry| !others.contains(&entry.key()));
    }
    entries
}

fn declared(outline: &Outline) -> impl Iterator<Item = &PackedEntry> {
    outline.declared.iter().map(|declared| &declared.entry)
}

/// Refuses mass removals if `guard_removals` is set. It is for a change that does not say `allow_removals`.
pub fn guard(app: &App, removals: &[MassRemoval]) -> Result<()> {
    if removals.is_empty() || !app.config.guard_removals {
        return Ok(());
    }
    let what = removals.iter().map(MassRemoval::to_string).collect::<Vec<_>>().join(" and ");
    let way_out =
        "if that is meant, give `push` or `rollback` the flag `--allow-removals`, or send `allow_removals` as true";
    let refusal = Problem::conflict(format!("this would remove {what}, so nothing has changed; {way_out}"));
    Err(Problem { field: Some("allow_removals".into()), ..refusal })
}

/// Gathers the mass removals that have happened, for the recorder to make events and alerts of.
#[derive(Default)]
pub struct Watch {
    waiting: Vec<Condition>,
    /// The plan as it was last seen, by which a reload of the node's own files is judged.
    outline: Option<Arc<Outline>>,
}

impl Watch {
    /// `subject` is what made them, such as "revision 7".
    pub fn note(&mut self, subject: &str, removals: &[MassRemoval]) {
        for removal in removals {
            tracing::warn!("{subject} removed {}", input::printable(&removal.to_string()));
            if self.waiting.len() < MAX_WAITING {
                let part = format!("{}s", removal.kind.key());
                self.waiting.push(
                    Condition::new("plan", subject, "removed").with_part(&part).with_detail(&removal.to_string()),
                );
            }
        }
    }

    /// Returns the mass removals since the last call. `node` is the name of the node that the console runs on.
    pub fn take(&mut self, app: &App, node: &str) -> Vec<Condition> {
        // If the node does not say what it serves, a later call finds the same difference.
        if let Ok(outline) = app.node.outline()
            && let Some(earlier) = self.outline.replace(outline.clone())
            && !Arc::ptr_eq(&earlier, &outline)
        {
            let tally = Tally::of_reload(&earlier, &outline);
            let removals: Vec<_> = served_kinds().filter_map(|kind| tally.mass_removal(kind, |_| true)).collect();
            self.note(&format!("reload of {node}"), &removals);
        }
        std::mem::take(&mut self.waiting)
    }
}
