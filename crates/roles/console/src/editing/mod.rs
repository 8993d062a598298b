//! Changes to the plan: their review, and their becoming revisions.

pub mod allowance;
mod guard;
mod pushed;
mod redaction;
pub mod references;
pub mod removals;
mod replay;
pub mod revision_log;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use input::{Diagnosis, Hint, ProblemKind, quote};
use plan::revision::{Fault, Kind, PackedEntry, Revision};
use protocol::node::{AbandonRollout, CheckRevision, Checked, CommitRevision, RollOut, TrialOutcome};
use protocol::{CallError, Outline};
pub use pushed::{Found, LastPush};
pub use redaction::{redacted, without_secrets};
use removals::Tally;
use revision_log::{Heading, Step};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use steer::Comparison;

use crate::api::audit::{self, Actor};
use crate::api::{published, version, withheld};
use crate::caller::{Caller, Permission};
use crate::problem::{Problem, Result};
use crate::{App, account, domain_holders};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Change {
    /// The revision that was read. If one of these entries has changed since, the reply is 409.
    pub base: u64,
    #[serde(default)]
    pub note: String,
    /// Each is added, or replaces the one of its kind and name.
    #[serde(default)]
    pub put: Vec<PackedEntry>,
    #[serde(default)]
    pub remove: Vec<Named>,
    /// With `console.guard_removals`, a change that removes most zones, services or origins is a 409 without this.
    #[serde(default)]
    pub allow_removals: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Named {
    pub kind: Kind,
    pub name: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Review {
    /// The revision that is live.
    pub base: u64,
    pub changes: Vec<revision_log::Difference>,
    pub warnings: Vec<Fault>,
    /// What it removes, for each kind of which that is more than half. The warnings say so too.
    pub removals: Vec<String>,
    pub replay: Comparison,
    /// The node has no recorded query for a service, so one client of each class was made up.
    pub replay_is_simulated: bool,
}

pub fn review(caller: &Caller, change: Change) -> Result<Review> {
    caller.require(Permission::Write)?;
    let _turn = caller.app.editing.lock();
    let outline = current(&caller.app)?;
    let (steps, revision) = prepare(caller, &outline, change)?;
    let removals = Tally::of_steps(&outline, &steps).for_caller(caller)?;
    let (queries, replay_is_simulated) = replay::queries(caller, &outline, &steps)?;
    let check = CheckRevision { revision: revision.into(), queries: queries.keys().cloned().collect() };
    let Checked { faults, spreads } = caller.ask(check)?;
    let mut warnings = judge(caller, &steps, faults)?;
    warnings.extend(removals.iter().map(removals::MassRemoval::warning));
    if !caller.app.node.has_live_edge() {
        let origins = steps.iter().filter(|step| step.kind == Kind::Origin && step.new.is_some());
        warnings.extend(origins.map(|step| step.warning("there is no edge, so nothing serves this origin".into())));
    } else {
        warnings.extend(merged_folders(caller, &steps)?);
    }
    Ok(Review {
        base: outline.revision.number,
        warnings,
        removals: removals.iter().map(ToString::to_string).collect(),
        changes: steps.iter().map(|step| step.difference(caller)).collect(),
        replay: replay::compare(caller, queries, spreads)?,
        replay_is_simulated,
    })
}

/// Warns of published folders whose host becomes an alias, since an origin and its aliases share their files.
fn merged_folders(caller: &Caller, steps: &[Step]) -> Result<Vec<Fault>> {
    let aliases = |entry: &Option<PackedEntry>| {
        entry.iter().flat_map(|it| withheld::hosts_in(&it.without_files(), "aliases")).collect::<Vec<_>>()
    };
    let mut new_aliases = Vec::new();
    for step in steps.iter().filter(|step| step.kind == Kind::Origin) {
        let old = aliases(&step.old);
        new_aliases
            .extend(aliases(&step.new).into_iter().filter(|alias| !old.contains(alias)).map(|alias| (step, alias)));
    }
    if new_aliases.is_empty() {
        return Ok(Vec::new());
    }
    let mut warnings = Vec::new();
    for folder in published::own_versions(caller)?.iter().filter(|folder| folder.current && folder.files > 0) {
        if let Some((step, _)) = new_aliases.iter().find(|(_, alias)| alias == published::host_of(&folder.url)) {
            let effect =
                "are served for all of the origin's names, unless it has its own folder there, which hides them";
            warnings.push(step.warning(format!("the files that are published at {} {effect}", quote(&folder.url))));
        }
    }
    Ok(warnings)
}

pub struct Applied {
    /// The one that is live afterwards.
    pub revision: u64,
    /// It is false if the change was to what the plan has already.
    pub is_new: bool,
    /// Those of the nodes that tried it.
    pub warnings: Vec<Fault>,
}

pub fn apply(caller: &Caller, change: Change) -> Result<Applied> {
    caller.require(Permission::Write)?;
    let app = &caller.app;
    let note = account::plain("note", &change.note)?;
    let allow_removals = change.allow_removals;
    let _turn = app.editing.lock();
    let outline = current(app)?;
    let (steps, revision) = prepare(caller, &outline, change)?;
    if steps.is_empty() {
        return Ok(Applied { revision: outline.revision.number, is_new: false, warnings: Vec::new() });
    }
    let tally = Tally::of_steps(&outline, &steps);
    if !allow_removals {
        removals::guard(app, &tally.for_caller(caller)?)?;
    }
    let removals = tally.for_provider(&*app.owners()?);
    let number = revision.number;
    let warnings = make_live(caller, revision, &steps, &note)?;
    app.jobs.removals.lock().note(&format!("revision {number}"), &removals);
    app.node.forget_status();
    Ok(Applied { revision: number, is_new: true, warnings })
}

/// Has the nodes serve the revision, and records it. Returns their warnings.
fn make_live(caller: &Caller, revision: Revision, steps: &[Step], note: &str) -> Result<Vec<Fault>> {
    let app = &caller.app;
    let number = revision.number;
    let owners = app.owners()?;
    let heading = Heading { number, author: &caller.name, public_author: caller.public_name(), note };
    let revision = Arc::new(revision);
    let warnings = match caller.ask(RollOut { revision: revision.clone() })? {
        TrialOutcome::Serving { warnings } => judge(caller, steps, warnings)?,
        TrialOutcome::Invalid { faults } => return judge(caller, steps, faults),
    };
    let recorded = app.db.write(|db| {
        if revision_log::latest(db)? + 1 != number {
            return Err(Problem::conflict("another console has made a revision meanwhile"));
        }
        Ok(revision_log::add(db, &heading, steps, &owners)?)
    });
    // The record decides. If this last step fails, a trial ends by itself, and `current` commits what was recorded.
    let last_step =
        if recorded.is_ok() { app.node.call(CommitRevision { revision }) } else { app.node.call(AbandonRollout) };
    if let Err(error) = last_step {
        tracing::warn!("the rollout of revision {number} ends late: {}", input::printable(&error.to_string()));
        if recorded.is_ok() && matches!(error, CallError::Failed(_)) {
            let detail =
                format!("revision {number} is recorded, but the node cannot keep it yet; the node's log says why");
            return Err(Problem::unavailable(detail));
        }
    }
    recorded.map(|()| warnings)
}

/// The change by which `entries` replace all that are not customers'. It leaves out those that the plan has already.
pub fn replacing(caller: &Caller, entries: Vec<PackedEntry>, note: String) -> Result<Change> {
    let _turn = caller.app.editing.lock();
    let outline = current(&caller.app)?;
    let owners = caller.app.owners()?;
    if let Some(entry) = entries.iter().find(|entry| entry.kind.can_be_owned() && owners.of(&entry.name).is_some()) {
        let kind = entry.kind.key();
        let name = quote(&entry.name);
        return Err(Problem::invalid(format!(
            "{kind} {name} is a customer's; change it in the console, or by the API"
        )));
    }
    let mut left_out: HashMap<_, _> = outline.revision.entries.iter().map(|entry| (entry.key(), entry)).collect();
    let declared = declared_keys(&outline);
    let mut put = Vec::new();
    for entry in &entries {
        // One that the node's files have too is refused later, even if it is unchanged.
        if left_out.remove(&entry.key()) != Some(entry) || declared.contains(&entry.key()) {
            put.push(entry.clone());
        }
    }
    let gone = left_out.into_keys().filter(|(kind, name)| !kind.can_be_owned() || owners.of(name).is_none());
    let remove = gone.map(|(kind, name)| Named { kind, name: name.into() }).collect();
    Ok(Change { base: outline.revision.number, note, put, remove, allow_removals: false })
}

fn declared_keys(outline: &Outline) -> HashSet<(Kind, &str)> {
    outline.declared.iter().map(|declared| declared.entry.key()).collect()
}

/// As [`current`], for a caller that does not hold the lock `editing`.
pub fn latest(app: &App) -> Result<Arc<Outline>> {
    let _turn = app.editing.lock();
    current(app)
}

/// The node's plan, once that and the database agree. Whichever is ahead wins, since one may be from a backup.
pub fn current(app: &App) -> Result<Arc<Outline>> {
    app.db.catch_up()?;
    let outline = app.node.outline()?;
    let latest = app.db.read(revision_log::latest)?;
    let Revision { number, entries, tenures } = &outline.revision;
    if *number > latest {
        let recorded = app.db.read(revision_log::entries)?;
        let steps = revision_log::between(by_name(&recorded), &by_name(entries));
        let owners = app.owners()?;
        let heading =
            Heading { number: *number, author: "the node", public_author: "the node", note: "Found on the node" };
        app.db.write(|db| {
            revision_log::add(db, &heading, &steps, &owners)?;
            Result::Ok(audit::add(db, Actor::CONSOLE, "apply_change", &audit::network::of_revision(db, *number)?)?)
        })?;
    }
    if *number >= latest && tenures.serial >= app.db.read(domain_holders::serial)? {
        return Ok(outline);
    }
    let recorded = Revision {
        number: latest,
        entries: app.db.read(revision_log::entries)?,
        tenures: app.db.read(domain_holders::tenures)?,
    };
    let revision = outline.revision.clone().merged(recorded);
    // The error may name any customer's entries, and any customer's request may have led here.
    app.node.call(CommitRevision { revision: revision.into() }).map_err(|error| {
        tracing::warn!("revision {latest} cannot be brought back: {}", input::printable(&error.to_string()));
        Problem::unavailable(format!(
            "revision {latest} is recorded, but the node cannot serve it; the node's log says why"
        ))
    })?;
    app.node.forget_status();
    app.node.outline()
}

type Entries<'a> = BTreeMap<(Kind, &'a str), &'a PackedEntry>;

fn by_name(entries: &[PackedEntry]) -> Entries<'_> {
    entries.iter().map(|entry| (entry.key(), entry)).collect()
}

fn prepare(caller: &Caller, outline: &Outline, change: Change) -> Result<(Vec<Step>, Revision)> {
    let before = by_name(&outline.revision.entries);
    let declared = declared_keys(outline);
    // What each entry that the change names is to be afterwards.
    let mut touched = BTreeMap::<(Kind, String), Option<PackedEntry>>::new();
    for Named { kind, name } in change.remove {
        let spelling = guard::name(caller, kind, &name)?;
        if !before.contains_key(&(kind, &spelling)) && declared.contains(&(kind, &spelling)) {
            return Err(read_only(kind, &name));
        }
        touched.insert((kind, spelling), None);
    }
    for entry in change.put {
        let entry = PackedEntry::from(guard::entry(caller, entry.unpack(), &before)?);
        if declared.contains(&entry.key()) {
            return Err(read_only(entry.kind, &entry.name));
        }
        touched.insert((entry.kind, entry.name.clone()), Some(entry));
    }
    let mut after = before.clone();
    let mut steps = Vec::new();
    for ((kind, name), new) in &touched {
        let old = before.get(&(*kind, name)).copied();
        if old != new.as_ref() {
            match new {
                Some(new) => after.insert(new.key(), new),
                None => after.remove(&(*kind, name)),
            };
            steps.push(Step { kind: *kind, name: name.clone(), old: old.cloned(), new: new.clone() });
        }
    }
    steps.sort_by_key(|step| step.new.is_none());
    guard::totals(caller, &before, &after)?;
    if change.base > outline.revision.number {
        return Err(Problem::field("base", format!("the latest revision is {}", outline.revision.number)));
    }
    let is_base_behind = change.base < caller.app.db.read(revision_log::latest)?;
    for (kind, name) in touched.keys().filter(|_| is_base_behind) {
        if let Some((number, author)) =
            caller.app.db.read(|db| revision_log::changed_since(db, *kind, name, change.base))?
        {
            let by = if caller.is_confined() { String::new() } else { format!(" by {author}") };
            return Err(version::stale(format!(
                "{} {} was changed meanwhile, in revision {number}{by}",
                kind.key(),
                quote(name)
            )));
        }
    }
    let revision = Revision {
        number: outline.revision.number + 1,
        entries: after.into_values().cloned().collect(),
        tenures: outline.revision.tenures.clone(),
    };
    Ok((steps, revision))
}

/// The compiler's way out is for those who edit a file.
fn in_the_consoles_terms(fault: &mut Fault) {
    let Some(diagnosis) = &fault.diagnosis else { return };
    if diagnosis.has_suggestion() {
        return;
    }
    let advice = match diagnosis.kind {
        ProblemKind::UnknownSite => "the plan must have that site for as long as anything names it",
        ProblemKind::ServiceOutsideZones => "add a zone that holds it first",
        ProblemKind::UnknownPool => "add that pool first",
        ProblemKind::UnknownOrigin | ProblemKind::UnknownService | ProblemKind::HiddenByOwnFiles => return,
    };
    fault.set_hint(Some(Hint::Advice(advice.into())));
}

fn read_only(kind: Kind, name: &str) -> Problem {
    Problem::field(
        "name",
        format!("{} {} is declared in the node's own files, so only those can change it", kind.key(), quote(name)),
    )
}

/// Fails if the steps remove a pool or a service that an entry still names. The compiler finds that too, but blames the
/// entry that stays. This reads every service and pool, so it is only for a change that is known to fail.
fn refuse_removal_in_use(caller: &Caller, steps: &[Step]) -> Result<()> {
    let mut removed: HashSet<_> = steps.iter().filter(|step| step.new.is_none()).map(Step::key).collect();
    let outline = caller.app.node.outline()?;
    let declared = declared_keys(&outline);
    removed.retain(|key| key.0.has_servers() && !declared.contains(key));
    if removed.is_empty() {
        return Ok(());
    }
    let changed: HashSet<_> = steps.iter().map(Step::key).collect();
    let unchanged = outline.revision.entries.iter().filter(|entry| !changed.contains(&entry.key()));
    let written = steps.iter().flat_map(|step| &step.new);
    let all = written.chain(unchanged).chain(outline.declared.iter().map(|declared| &declared.entry));
    for user in all.filter(|entry| entry.kind.has_servers()) {
        let named = references::of(&user.without_files());
        let Some(gone) = named.iter().find(|reference| removed.contains(&reference.target())) else { continue };
        let why = if caller.sees_entry(user.kind, &user.name) {
            format!("{} {} uses it; take it out of that {} first", user.kind.key(), quote(&user.name), user.kind.key())
        } else {
            "an entry that you cannot change uses it; ask an administrator".into()
        };
        let fault = Fault::of_setting(gone.kind, &gone.name, Vec::new(), format!("it cannot be removed while {why}"));
        return Err(Problem { faults: vec![fault.clone()], ..Problem::invalid(fault.to_string()) });
    }
    Ok(())
}

/// The warnings about what is changed, or else the errors. A confined caller is told only of their own entries.
fn judge(caller: &Caller, steps: &[Step], mut faults: Vec<Fault>) -> Result<Vec<Fault>> {
    let is_refused = faults.iter().any(|fault| fault.is_error);
    if is_refused {
        refuse_removal_in_use(caller, steps)?;
    }
    let changed: HashSet<_> = steps.iter().map(|step| (Some(step.kind), Some(&step.name))).collect();
    faults.retain(|fault| fault.is_error || changed.contains(&(fault.kind, fault.name.as_ref())));
    if caller.is_confined() {
        faults.retain(|fault| {
            fault.kind.zip(fault.name.as_ref()).is_some_and(|(kind, name)| caller.sees_entry(kind, name))
        });
        // Everyone sees the sites. Any other name that is suggested may be another customer's.
        for fault in &mut faults {
            let may_reveal =
                |diagnosis: &Diagnosis| diagnosis.has_suggestion() && diagnosis.kind != ProblemKind::UnknownSite;
            if fault.diagnosis.as_ref().is_some_and(may_reveal) {
                fault.set_hint(None);
            }
        }
    }
    for fault in &mut faults {
        in_the_consoles_terms(fault);
        if let Some(node) = fault.found_at.take().filter(|_| !caller.is_confined()) {
            fault.message = format!("at node {node}, {}", fault.message);
        }
        // The typed parts are for nodes, and no part of the API.
        fault.diagnosis = None;
    }
    if !is_refused {
        return Ok(faults);
    }
    faults.retain(|fault| fault.is_error);
    let detail =
        faults.first().map_or("it does not fit the provider's plan; ask the provider".into(), Fault::to_string);
    Err(Problem { faults, ..Problem::invalid(detail) })
}
