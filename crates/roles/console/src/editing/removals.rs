//! Changes that remove most of the zones, services or origins. A push of the wrong file does that, and so does a
//! script whose source came back empty. They are named in the review, refused on request, and always alerted.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use history::Owners;
use plan::revision::{Entry, Fault, Kind};
use protocol::Outline;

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
        write!(out, "{} of {all} ({}", self.names.len(), named.join(", "))?;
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

/// The entries of a plan before a change, and those that are served after it.
pub struct Tally<'a> {
    before: Vec<&'a Entry>,
    after: HashSet<(Kind, &'a str)>,
}

impl<'a> Tally<'a> {
    /// Counts only the entries that revisions hold. An entry that the node's files declare too is still served
    /// afterwards, and so does not count as removed.
    pub fn of_revision(outline: &'a Outline, after: &'a [Entry]) -> Self {
        Self::new(&outline.revision.entries, declared(outline).chain(after))
    }

    fn new(before: impl IntoIterator<Item = &'a Entry>, after: impl Iterator<Item = &'a Entry>) -> Self {
        Self { before: before.into_iter().collect(), after: after.map(|entry| (entry.kind, &*entry.name)).collect() }
    }

    fn mass_removal(&self, kind: Kind, is_counted: impl Fn(&str) -> bool) -> Option<MassRemoval> {
        let counted: Vec<_> =
            self.before.iter().filter(|entry| entry.kind == kind && is_counted(&entry.name)).collect();
        let gone = counted.iter().filter(|entry| !self.after.contains(&(kind, &*entry.name)));
        let names: Vec<_> = gone.map(|entry| entry.name.clone()).collect();
        (2 * names.len() > counted.len()).then_some(MassRemoval { kind, names, out_of: counted.len() })
    }

    /// The provider's own entries are also counted by themselves, so that many customers cannot hide their loss.
    pub fn for_provider(&self, owners: &Owners) -> Vec<MassRemoval> {
        let of_kind = |kind| {
            self.mass_removal(kind, |_| true).or_else(|| self.mass_removal(kind, |name| owners.of(name).is_none()))
        };
        served_kinds().filter_map(of_kind).collect()
    }

    pub fn for_caller(&self, caller: &Caller) -> Result<Vec<MassRemoval>> {
        Ok(match caller.account {
            Some(_) => served_kinds().filter_map(|kind| self.mass_removal(kind, |name| caller.sees(name))).collect(),
            None => self.for_provider(&*caller.app.owners()?),
        })
    }
}

fn served_kinds() -> impl Iterator<Item = Kind> {
    Kind::ALL.into_iter().filter(|kind| kind.is_domain())
}

fn declared(outline: &Outline) -> impl Iterator<Item = &Entry> {
    outline.declared.iter().map(|declared| &declared.entry)
}

/// Refuses mass removals if `guard_removals` is set. It is for a change that does not say `allow_removals`.
pub fn guard(app: &App, removals: &[MassRemoval]) -> Result<()> {
    if removals.is_empty() || !app.config.guard_removals {
        return Ok(());
    }
    let what = removals.iter().map(MassRemoval::to_string).collect::<Vec<_>>().join(" and ");
    let way_out = "if that is meant, give `push` the flag `--allow-removals`, or send `allow_removals` as true";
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
            let tally = Tally::new(declared(&earlier), declared(&outline).chain(&outline.revision.entries));
            let removals: Vec<_> = served_kinds().filter_map(|kind| tally.mass_removal(kind, |_| true)).collect();
            self.note(&format!("reload of {node}"), &removals);
        }
        std::mem::take(&mut self.waiting)
    }
}
