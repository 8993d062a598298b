//! The plan's entries, and its revisions.

use std::io::Read;

use plan::revision::{Declared, Entry, Kind, PackedEntry};
use rusqlite::params;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{Listing, Paging, matches_search};
use crate::caller::{Caller, Permission};
use crate::clock::{self, Seconds};
use crate::editing::revision_log::{self, Difference};
use crate::editing::{self, Change, Named, Review};
use crate::problem::{Problem, Result};
use crate::store::{Json, count, row, rows};

/// A zone file that the node's own files name is shown only up to this size.
const MAX_SHOWN_BYTES: u64 = 256 << 10;
const MAX_NAMED: usize = 3;

#[derive(Deserialize, JsonSchema)]
pub struct EntryQuestion {
    pub kind: Option<Kind>,
    /// Only the names that hold this.
    pub q: Option<String>,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Serialize, JsonSchema)]
pub struct PlanEntry {
    #[serde(flatten)]
    pub entry: Entry,
    /// The node's own files declare it.
    pub read_only: bool,
    /// The file and line. For the provider.
    pub declared_at: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Plan {
    /// The live one, for a change's `base`.
    pub revision: u64,
    /// Without their files.
    #[serde(flatten)]
    pub listing: Listing<PlanEntry>,
}

#[derive(Serialize, JsonSchema)]
pub struct OneEntry {
    pub revision: u64,
    #[serde(flatten)]
    pub entry: PlanEntry,
}

/// The entries that the caller sees, each with its place if the node's files declare it. Those come first.
fn visible<'a>(
    caller: &'a Caller,
    outline: &'a protocol::Outline,
) -> impl Iterator<Item = (&'a PackedEntry, Option<&'a Declared>)> {
    let declared = outline.declared.iter().map(|declared| (&declared.entry, Some(declared)));
    let all = declared.chain(outline.revision.entries.iter().map(|entry| (entry, None)));
    all.filter(|(entry, _)| caller.sees_entry(entry.kind, &entry.name))
}

fn shown(caller: &Caller, entry: Entry, declared: Option<&Declared>) -> PlanEntry {
    let Some(declared) = declared else {
        return PlanEntry { entry: editing::redacted(caller, entry), read_only: false, declared_at: None };
    };
    // Nobody can change a declared entry here, so nobody is shown its secrets.
    let declared_at = (!caller.is_confined()).then(|| format!("{}:{}", declared.file.display(), declared.line));
    PlanEntry { entry: editing::without_secrets(entry), read_only: true, declared_at }
}

pub fn entries(caller: &Caller, EntryQuestion { kind, q, paging }: EntryQuestion) -> Result<Plan> {
    caller.require(Permission::Read)?;
    let outline = caller.app.node.outline()?;
    let mut all: Vec<_> = visible(caller, &outline)
        .filter(|(entry, _)| kind.is_none_or(|kind| kind == entry.kind) && matches_search(&entry.name, &q))
        .collect();
    all.sort_by_key(|(entry, _)| (entry.kind, &entry.name));
    let listing = paging.of(all).try_map(|(entry, declared)| Ok(shown(caller, entry.without_files(), declared)))?;
    Ok(Plan { revision: outline.revision.number, listing })
}

pub fn entry(caller: &Caller, Named { kind, name }: Named) -> Result<OneEntry> {
    caller.require(Permission::Read)?;
    let outline = caller.app.node.outline()?;
    let name = kind.spelling(&name).unwrap_or(name);
    let found = visible(caller, &outline).find(|(entry, _)| entry.kind == kind && entry.name == name);
    let (entry, declared) = found.ok_or(Problem::missing(kind.key()))?;
    let mut entry = entry.unpack();
    if kind == Kind::Zone
        && let Some(zone) = declared
        && let Some(file) = read_zone_file(zone)
    {
        entry.files.insert(file.name, file.text);
    }
    Ok(OneEntry { revision: outline.revision.number, entry: shown(caller, entry, declared) })
}

struct ZoneFile {
    name: String,
    text: String,
}

/// A declared zone's file as it is now. If it is large or cannot be read, the zone is shown without it.
fn read_zone_file(zone: &Declared) -> Option<ZoneFile> {
    let settings = zone.entry.settings();
    let name = settings.get("file")?.as_str()?;
    let path = input::beside(&zone.file, name.trim().as_ref());
    if !path.is_file() {
        return None;
    }
    let mut bytes = Vec::new();
    let size = std::fs::File::open(path).ok()?.take(MAX_SHOWN_BYTES + 1).read_to_end(&mut bytes).ok()?;
    if size as u64 > MAX_SHOWN_BYTES {
        return None;
    }
    Some(ZoneFile { name: name.into(), text: input::text::decode(&input::text::normalise(bytes).ok()?).into() })
}

#[derive(Serialize, JsonSchema)]
pub struct Live {
    pub revision: u64,
    /// It is there only if the change made no new revision, and says so.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outcome: Option<String>,
    /// What the nodes found doubtful when they took it. For the provider, since it may name them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

pub fn apply(caller: &Caller, change: Change) -> Result<Live> {
    let editing::Applied { revision, is_new, warnings } = editing::apply(caller, change)?;
    let outcome = (!is_new).then(|| "Nothing was changed, since the plan is like that already.".into());
    let warnings = if caller.is_confined() { Vec::new() } else { warnings.iter().map(ToString::to_string).collect() };
    Ok(Live { revision, outcome, warnings })
}

#[derive(Serialize, JsonSchema)]
pub struct Revision {
    pub number: i64,
    pub time: String,
    pub author: String,
    pub note: String,
    /// How many entries it changed, and the first three.
    pub changed: usize,
    pub entries: Vec<Named>,
}

/// In this and the two conditions below, `?1` is the caller's account, and `?2` is the caller's scope as JSON.
const COLUMNS: &str = "number, time, iif(?1 IS NULL AND ?2 IS NULL, author, coalesce(public_author, author)), note";

/// Whether the caller sees a row of `changes`.
const IS_VISIBLE_CHANGE: &str = r#"(?1 IS NULL OR account = ?1) AND (?2 IS NULL OR CASE
    WHEN kind IN ('"site"', '"class"') THEN false
    WHEN kind = '"pool"' THEN name IN (SELECT value FROM json_each(?2, '$.pools'))
    ELSE EXISTS (SELECT 1 FROM json_each(?2, '$.domains') WHERE substr('.' || name, -1 - length(value)) = '.' || value)
    END)"#;

/// The revisions that the caller sees, as SQL from FROM on.
fn visible_revisions() -> String {
    let with_visible_changes = format!("SELECT revision FROM changes WHERE {IS_VISIBLE_CHANGE}");
    format!("FROM revisions WHERE (?1 IS NULL AND ?2 IS NULL OR number IN ({with_visible_changes}))")
}

/// The values of [`COLUMNS`].
type RevisionRow = (i64, Seconds, String, String);

fn describe(caller: &Caller, row: RevisionRow) -> Result<Revision> {
    let (number, time, mut author, mut note) = row;
    caller.app.db.read(|db| {
        let visible_changes = format!("FROM changes WHERE revision = ?3 AND {IS_VISIBLE_CHANGE}");
        let values = params![caller.account_id(), caller.scope.as_ref().map(Json), number];
        let changed = count(db, &visible_changes, values)?;
        let first = rows(db, &format!("SELECT kind, name {visible_changes} LIMIT {MAX_NAMED}"), values)?;
        // The revision also changed what is not the caller's, so its note may speak of another account.
        if changed < count(db, "FROM changes WHERE revision = ?", [number])? {
            author = "the provider".into();
            note = String::new();
        }
        let entries = first.into_iter().map(|(Json(kind), name)| Named { kind, name }).collect();
        Ok(Revision { number, time: clock::text(time), author, note, changed, entries })
    })
}

pub fn revisions(caller: &Caller, paging: Paging) -> Result<Listing<Revision>> {
    caller.require(Permission::Read)?;
    let visible = visible_revisions();
    let query = format!("SELECT {COLUMNS} {visible} ORDER BY number DESC {}", paging.sql());
    let values = params![caller.account_id(), caller.scope.as_ref().map(Json)];
    let listing = caller.app.db.read(|db| {
        rusqlite::Result::<_>::Ok(paging.listing(rows(db, &query, values)?, count(db, &visible, values)?))
    })?;
    listing.try_map(|row| describe(caller, row))
}

#[derive(Deserialize, JsonSchema)]
pub struct Numbered {
    pub number: i64,
}

#[derive(Serialize, JsonSchema)]
pub struct OneRevision {
    #[serde(flatten)]
    pub revision: Revision,
    pub changes: Vec<Difference>,
}

pub fn revision(caller: &Caller, Numbered { number }: Numbered) -> Result<OneRevision> {
    caller.require(Permission::Read)?;
    let query = format!("SELECT {COLUMNS} {} AND number = ?3", visible_revisions());
    let values = params![caller.account_id(), caller.scope.as_ref().map(Json), number];
    let found = caller.app.db.read(|db| row(db, &query, values))?.ok_or(Problem::missing("revision"))?;
    let mut steps = caller.app.db.read(|db| revision_log::steps(db, number, caller.account_id()))?;
    steps.retain(|step| caller.scope.is_none() || caller.sees_entry(step.kind, &step.name));
    Ok(OneRevision {
        revision: describe(caller, found)?,
        changes: steps.iter().map(|step| step.difference(caller)).collect(),
    })
}

/// Each entry that the revision changed goes back to what it was before. All others stay as they are.
fn rollback_change(caller: &Caller, number: i64, base: u64) -> Result<Change> {
    caller.require(Permission::Write)?;
    let steps = caller.app.db.read(|db| revision_log::steps(db, number, caller.account_id()))?;
    if steps.is_empty() {
        return Err(Problem::missing("revision"));
    }
    if caller.scope.is_some() && !steps.iter().all(|step| caller.sees_entry(step.kind, &step.name)) {
        return Err(Problem::forbidden("that revision changed what is outside the token's domains and pools"));
    }
    super::handover::refuse_moved_entries(caller, number)?;
    let mut change = Change { base, note: format!("Roll back revision {number}"), ..Change::default() };
    for revision_log::Step { kind, name, old, .. } in steps {
        match old {
            Some(entry) => change.put.push(entry),
            None => change.remove.push(Named { kind, name }),
        }
    }
    Ok(change)
}

/// An entry that is neither as a revision left it nor as that found it, and the last revision that changed it.
struct LaterChange {
    step: revision_log::Step,
    revision: i64,
}

impl LaterChange {
    fn words(&self) -> String {
        format!("{} {} changed again in revision {}", self.step.kind.key(), self.step.name, self.revision)
    }
}

/// What a rollback would undo beside its own revision, in the plan as `live` has it. A later change that has itself
/// been rolled back does not count.
fn later_changes(caller: &Caller, number: i64, live: &plan::revision::Revision) -> Result<Vec<LaterChange>> {
    let entries: foldhash::HashMap<_, _> = live.entries.iter().map(|entry| (entry.key(), entry)).collect();
    caller.app.db.read(|db| {
        let mut later = Vec::new();
        for step in revision_log::steps(db, number, caller.account_id())? {
            let now = entries.get(&(step.kind, step.name.as_str())).copied();
            if now != step.new.as_ref()
                && now != step.old.as_ref()
                && let Some((revision, _author)) =
                    revision_log::changed_since(db, step.kind, &step.name, number.unsigned_abs())?
            {
                later.push(LaterChange { step, revision });
            }
        }
        Ok(later)
    })
}

#[derive(Serialize, JsonSchema)]
pub struct RollbackReview {
    #[serde(flatten)]
    pub review: Review,
    /// The entries whose later changes would be undone too. The warnings say so as well.
    pub changed_later: Vec<String>,
}

pub fn review_rollback(caller: &Caller, Numbered { number }: Numbered) -> Result<RollbackReview> {
    caller.require(Permission::Write)?;
    let outline = editing::latest(&caller.app)?;
    let mut review = editing::review(caller, rollback_change(caller, number, outline.revision.number)?)?;
    let later = later_changes(caller, number, &outline.revision)?;
    review
        .warnings
        .extend(later.iter().map(|later| later.step.warning(format!("{}, which is undone too", later.words()))));
    Ok(RollbackReview { review, changed_later: later.iter().map(LaterChange::words).collect() })
}

#[derive(Deserialize, JsonSchema)]
pub struct Rollback {
    pub number: i64,
    /// From its review. If it is left out, later changes to the same entries make the reply 409.
    pub base: Option<u64>,
    /// As for any other change.
    #[serde(default)]
    pub allow_removals: bool,
}

pub fn roll_back(caller: &Caller, Rollback { number, base, allow_removals }: Rollback) -> Result<Live> {
    let mut change = rollback_change(caller, number, base.unwrap_or(number.unsigned_abs()))?;
    if base.is_none() {
        let outline = editing::latest(&caller.app)?;
        if later_changes(caller, number, &outline.revision)?.is_empty() {
            change.base = outline.revision.number;
        }
    }
    apply(caller, Change { allow_removals, ..change })
}
