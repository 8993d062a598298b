//! The record of revisions: each entry that one changed, as it was before and after.

use std::time::Duration;

use plan::revision::{Fault, Kind, PackedEntry};
use rusqlite::{Connection, Result, params};
use schemars::JsonSchema;
use serde::Serialize;

use super::{Entries, redacted};
use crate::caller::Caller;
use crate::clock;
use crate::store::{Json, row, rows};
use history::Owners;

/// A diff that takes longer than this is still right, but longer than it need be.
const DIFF_TIMEOUT: Duration = Duration::from_millis(100);

/// What a revision does to one entry. An entry that is added has no `old`, and one that is removed has no `new`.
pub struct Step {
    pub kind: Kind,
    pub name: String,
    pub old: Option<PackedEntry>,
    pub new: Option<PackedEntry>,
}

#[derive(Serialize, JsonSchema)]
pub struct Difference {
    pub kind: Kind,
    pub name: String,
    /// `added`, `changed` or `removed`.
    pub action: &'static str,
    /// A unified diff of its settings, one a line, and its files.
    pub diff: String,
}

impl Step {
    pub fn key(&self) -> (Kind, &str) {
        (self.kind, &self.name)
    }

    pub fn warning(&self, message: String) -> Fault {
        Fault { is_error: false, ..Fault::of_setting(self.kind, &self.name, Vec::new(), message) }
    }

    pub fn difference(&self, caller: &Caller) -> Difference {
        let action = if self.old.is_none() {
            "added"
        } else if self.new.is_none() {
            "removed"
        } else {
            "changed"
        };
        let old = self.old.as_ref().map(|entry| text_to_compare(caller, entry)).unwrap_or_default();
        let new = self.new.as_ref().map(|entry| text_to_compare(caller, entry)).unwrap_or_default();
        let diff =
            similar::TextDiff::configure().timeout(DIFF_TIMEOUT).diff_lines(&old, &new).unified_diff().to_string();
        Difference { kind: self.kind, name: self.name.clone(), action, diff }
    }
}

/// An entry's settings and then its files, as far as the caller may see them.
fn text_to_compare(caller: &Caller, entry: &PackedEntry) -> String {
    let entry = redacted(caller, entry.unpack());
    let files = entry.files.iter().map(|(name, text)| format!("# {name}\n{}\n", as_read(text).trim_end()));
    entry.text() + &files.collect::<String>()
}

/// A file as the compiler reads it, so that line ends and a byte-order mark make no difference that nobody can see.
fn as_read(text: &str) -> String {
    match input::text::normalise(text.into()) {
        Ok(bytes) => input::text::decode(&bytes).into(),
        // The compiler refuses this file, and says why.
        Err(_) => text.into(),
    }
}

/// The steps that lead from one set of entries to another.
pub fn between<'a>(mut before: Entries<'a>, after: &Entries<'a>) -> Vec<Step> {
    let mut steps = Vec::new();
    for (&(kind, name), &new) in after {
        let old = before.remove(&(kind, name));
        if old != Some(new) {
            steps.push(Step { kind, name: name.into(), old: old.cloned(), new: Some(new.clone()) });
        }
    }
    for ((kind, name), old) in before {
        steps.push(Step { kind, name: name.into(), old: Some(old.clone()), new: None });
    }
    steps
}

/// What is recorded of a revision beside its steps.
pub struct Heading<'a> {
    pub number: u64,
    pub author: &'a str,
    /// What customers read in place of `author`.
    pub public_author: &'a str,
    pub note: &'a str,
}

pub fn add(db: &Connection, heading: &Heading<'_>, steps: &[Step], owners: &Owners) -> Result<()> {
    let Heading { number, author, public_author, note } = *heading;
    let insert = "INSERT INTO revisions (number, time, author, public_author, note) VALUES (?, ?, ?, ?, ?)";
    db.execute(insert, params![number as i64, clock::now(), author, public_author, note])?;
    for Step { kind, name, old, new } in steps {
        let account = if kind.can_be_owned() { owners.of(name) } else { None };
        let old = old.as_ref().map(Json);
        let new = new.as_ref().map(Json);
        db.prepare_cached("INSERT INTO changes VALUES (?, ?, ?, ?, ?, ?)")?.execute(params![
            number as i64,
            Json(kind),
            name,
            account,
            old,
            new
        ])?;
    }
    Ok(())
}

pub fn latest(db: &Connection) -> Result<u64> {
    db.query_row("SELECT coalesce(max(number), 0) FROM revisions", [], |row| row.get(0))
        .map(|number: i64| number as u64)
}

/// The entries of the plan, as the latest revision has them, in the order of their kinds and names.
pub fn entries(db: &Connection) -> Result<Vec<PackedEntry>> {
    let last: Vec<(i64, Option<Json<PackedEntry>>)> =
        rows(db, "SELECT max(revision), new FROM changes GROUP BY kind, name", [])?;
    let mut entries: Vec<PackedEntry> = last.into_iter().filter_map(|(_, entry)| Some(entry?.0)).collect();
    entries.sort_by(|one, other| one.key().cmp(&other.key()));
    Ok(entries)
}

/// The last revision after `base` that changed the entry, and its author.
pub fn changed_since(db: &Connection, kind: Kind, name: &str, base: u64) -> Result<Option<(i64, String)>> {
    let query = "SELECT number, author FROM changes JOIN revisions ON number = revision
        WHERE kind = ? AND name = ? AND revision > ? ORDER BY revision DESC LIMIT 1";
    row(db, query, params![Json(kind), name, base as i64])
}

/// The steps of one revision. With an account, only those that changed that account's entries.
pub fn steps(db: &Connection, revision: i64, account: Option<i64>) -> Result<Vec<Step>> {
    type Stored = Option<Json<PackedEntry>>;
    let query = "SELECT kind, name, old, new FROM changes WHERE revision = ?1 AND (?2 IS NULL OR account = ?2)";
    let step = |(Json(kind), name, old, new): (_, _, Stored, Stored)| Step {
        kind,
        name,
        old: old.map(|old| old.0),
        new: new.map(|new| new.0),
    };
    Ok(rows(db, query, params![revision, account])?.into_iter().map(step).collect())
}
