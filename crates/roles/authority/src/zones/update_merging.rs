//! Joining two histories of a zone's dynamic updates.
//!
//! Updates are normally made in one order, since each must follow the last on the bus. But if the bus loses its store
//! while the only node that has an update is away, the others go on without that update, and the history forks.
//!
//! So the shared document says which node wrote each of its records and when, and how far it has seen each node's
//! edits. A record that only one side has was then either added unseen by the other, and stays; or was seen and deleted
//! by the other, and goes. This is known as an observed-remove set. It needs no marker for each deleted record.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bus::Item;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use wire::message::Message;
use wire::{CLASS_ANY, Rtype};

use super::shared;
use super::stored_updates::Updates;
use super::versioned::Content;

/// How many deletions of whole sets are remembered. After more, a fork's replaced set keeps the records of both sides.
const MAX_CLEARED_SETS: usize = 256;

/// One update: the node that took it, and the time in milliseconds by the bus's clock. Edits are ordered by time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Edit {
    pub at: u64,
    pub by: String,
}

/// The shared form of the document. Without `history` and each record's `edit`, it is the form on disk. A node of the
/// first release reads past both, and writes neither.
#[derive(Serialize, Deserialize)]
struct SharedUpdates {
    lineage: String,
    number: u64,
    added: Vec<Line>,
    removed: Vec<Line>,
    #[serde(skip_serializing_if = "Option::is_none")]
    history: Option<History>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Line {
    name: String,
    #[serde(rename = "type")]
    rtype: String,
    ttl: u32,
    data: String,
    /// Absent for a record that is older than the history.
    #[serde(skip_serializing_if = "Option::is_none")]
    edit: Option<Edit>,
}

/// What tells one record from another.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RecordId<'a> {
    name: &'a str,
    rtype: &'a str,
    data: &'a str,
}

#[derive(Clone, Serialize, Deserialize)]
struct History {
    start: Start,
    /// The time of each node's last edit that the document has taken in.
    latest_edits: BTreeMap<String, u64>,
    /// The latest deletions of whole sets, the oldest first. They let a later replacement of a set win over an earlier.
    cleared_sets: BTreeSet<ClearedSet>,
    /// The lineages of documents that began apart, and have been joined into this one.
    joined_lineages: BTreeSet<String>,
}

/// The version that a history begins after. Only two histories with one start can be compared.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Start {
    number: u64,
    /// Absent if the history begins with the zone's first update.
    lineage: Option<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct ClearedSet {
    at: u64,
    name: String,
    /// Absent if every type was deleted.
    rtype: Option<String>,
}

impl Line {
    fn id(&self) -> RecordId<'_> {
        RecordId { name: &self.name, rtype: &self.rtype, data: &self.data }
    }

    fn written_at(&self) -> u64 {
        self.edit.as_ref().map_or(0, |edit| edit.at)
    }
}

impl ClearedSet {
    fn covers(&self, line: &Line) -> bool {
        self.name.eq_ignore_ascii_case(&line.name) && self.rtype.as_ref().is_none_or(|rtype| *rtype == line.rtype)
    }
}

impl History {
    fn beginning_after(start: Start) -> Self {
        Self { start, latest_edits: BTreeMap::new(), cleared_sets: BTreeSet::new(), joined_lineages: BTreeSet::new() }
    }

    fn of(document: &Value) -> Option<Self> {
        Self::deserialize(document.get("history")?).ok()
    }

    fn has_seen(&self, node: &str, at: u64) -> bool {
        self.latest_edits.get(node).is_some_and(|latest| *latest >= at)
    }

    fn has_seen_line(&self, line: &Line) -> bool {
        line.edit.as_ref().is_none_or(|edit| self.has_seen(&edit.by, edit.at))
    }

    fn includes(&self, other: &Self) -> bool {
        other.latest_edits.iter().all(|(node, at)| self.has_seen(node, *at))
    }

    fn add_cleared_sets(&mut self, sets: impl IntoIterator<Item = ClearedSet>) {
        self.cleared_sets.extend(sets);
        while self.cleared_sets.len() > MAX_CLEARED_SETS {
            self.cleared_sets.pop_first();
        }
    }

    fn joined_with(mut self, other: &Self) -> Self {
        for (node, at) in &other.latest_edits {
            let latest = self.latest_edits.entry(node.clone()).or_default();
            *latest = (*latest).max(*at);
        }
        self.add_cleared_sets(other.cleared_sets.iter().cloned());
        self.joined_lineages.extend(other.joined_lineages.iter().cloned());
        self
    }
}

/// Whether a shared document has taken in one that began with `lineage`.
pub fn has_joined(document: &Value, lineage: &str) -> bool {
    History::of(document).is_some_and(|history| history.joined_lineages.contains(lineage))
}

/// Adds the history to a new version. That is made by `update`, and follows `previous` in the shared table.
pub fn with_history(
    version: &Value,
    previous: Option<&Value>,
    update: &Message,
    mut edit: Edit,
) -> Result<Value, serde_json::Error> {
    let mut new = SharedUpdates::deserialize(version)?;
    // A document of another lineage is that of the zone's last holder.
    let previous = previous.filter(|previous| previous["lineage"] == new.lineage);
    let previous = previous.map(SharedUpdates::deserialize).transpose()?;
    let mut history = match &previous {
        Some(SharedUpdates { history: Some(history), .. }) => history.clone(),
        Some(old) => History::beginning_after(Start { number: old.number, lineage: Some(old.lineage.clone()) }),
        None => History::beginning_after(Start { number: new.number.saturating_sub(1), lineage: None }),
    };
    // Within one history times only rise, even if the bus's clock does not.
    edit.at = history.latest_edits.values().fold(edit.at, |at, earlier| at.max(earlier.saturating_add(1)));

    let cleared_sets = sets_cleared_by(update, edit.at);
    let previous_added = previous.as_ref().map_or(&[][..], |old| &old.added);
    let previous_removed = previous.as_ref().map_or(&[][..], |old| &old.removed);
    for (lines, previous_lines) in [(&mut new.added, previous_added), (&mut new.removed, previous_removed)] {
        let previous_lines = by_id(previous_lines);
        for line in lines {
            let unchanged = previous_lines.get(&line.id()).filter(|old| old.ttl == line.ttl);
            line.edit = match unchanged {
                Some(old) if !cleared_sets.iter().any(|set| set.covers(line)) => old.edit.clone(),
                _ => Some(edit.clone()),
            };
        }
    }
    history.add_cleared_sets(cleared_sets);
    history.latest_edits.insert(edit.by, edit.at);
    new.history = Some(history);
    serde_json::to_value(new)
}

/// An update deletes a whole set, or all of a name, by a step of class ANY (RFC 2136, section 2.5).
fn sets_cleared_by(update: &Message, at: u64) -> Vec<ClearedSet> {
    let [_prerequisites, steps, _additional] = &update.sections;
    let clearing_steps = steps.iter().filter(|step| step.class == CLASS_ANY);
    clearing_steps
        .map(|step| {
            let rtype = (step.rtype != Rtype::ANY).then(|| step.rtype.to_string());
            ClearedSet { at, name: step.owner.to_string(), rtype }
        })
        .collect()
}

fn by_id(lines: &[Line]) -> BTreeMap<RecordId<'_>, &Line> {
    lines.iter().map(|line| (line.id(), line)).collect()
}

/// The shared table's [`bus::Merge`]. It gives nothing unless the two items are forks of one zone's updates.
pub fn merge(key: &str, one: &Item, other: &Item) -> Option<Item> {
    if shared::kind_of(key) != Updates::KIND {
        return None;
    }
    let (higher, lower) = if one.stamp >= other.stamp { (one, other) } else { (other, one) };
    let is_tie = higher.stamp == lower.stamp;
    let is_fork = match History::of(&higher.value).zip(History::of(&lower.value)) {
        Some((of_higher, of_lower)) if of_higher.start == of_lower.start => is_tie || !of_higher.includes(&of_lower),
        // Without a common history, a fork shows only when both sides have come to the same number.
        _ => is_tie && higher.value["lineage"] == lower.value["lineage"],
    };
    if !is_fork {
        return None;
    }
    let joined = join(&SharedUpdates::deserialize(&*one.value).ok()?, &SharedUpdates::deserialize(&*other.value).ok()?);
    tracing::warn!("nodes have taken {} apart from each other; all are joined now", key.replacen(' ', " of ", 1));
    Some(Item::new(joined.number, Arc::new(serde_json::to_value(joined).ok()?)))
}

fn join(one: &SharedUpdates, other: &SharedUpdates) -> SharedUpdates {
    let histories = one.history.as_ref().zip(other.history.as_ref()).filter(|(one, other)| one.start == other.start);
    let mut added = join_lines(&one.added, &other.added, histories);
    let removed = join_lines(&one.removed, &other.removed, histories);
    let mut history = histories.map(|(one, other)| one.clone().joined_with(other));
    if let Some(history) = &mut history {
        added.retain(|line| !history.cleared_sets.iter().any(|set| set.at > line.written_at() && set.covers(line)));
        history.joined_lineages.extend([one.lineage.clone(), other.lineage.clone()]);
    }
    keep_latest_aliases(&mut added);
    SharedUpdates {
        lineage: one.lineage.clone().min(other.lineage.clone()),
        number: one.number.max(other.number).saturating_add(1),
        added,
        removed,
        history,
    }
}

/// `histories` are those of `one` and `other`. Without them nothing is known to have been deleted, so all lines stay.
fn join_lines(one: &[Line], other: &[Line], histories: Option<(&History, &History)>) -> Vec<Line> {
    let one = by_id(one);
    let other = by_id(other);
    let ids: BTreeSet<&RecordId<'_>> = one.keys().chain(other.keys()).collect();
    let surviving = ids.into_iter().filter_map(|id| match (one.get(id), other.get(id)) {
        (Some(first), Some(second)) => [first, second].into_iter().max_by_key(|line| (&line.edit, line.ttl)),
        (Some(line), None) if histories.is_none_or(|(_, of_other)| !of_other.has_seen_line(line)) => Some(line),
        (None, Some(line)) if histories.is_none_or(|(of_one, _)| !of_one.has_seen_line(line)) => Some(line),
        _ => None,
    });
    surviving.map(|line| Line::clone(line)).collect()
}

/// A name has one CNAME and one DNAME at most, so the later of two stays.
fn keep_latest_aliases(added: &mut Vec<Line>) {
    let alias_types = [Rtype::CNAME, Rtype::DNAME].map(|rtype| rtype.to_string());
    let aliases: Vec<Line> = added.iter().filter(|line| alias_types.contains(&line.rtype)).cloned().collect();
    let mut latest = BTreeMap::new();
    for alias in &aliases {
        let time: &mut u64 = latest.entry((&alias.name, &alias.rtype)).or_default();
        *time = (*time).max(alias.written_at());
    }
    added.retain(|line| latest.get(&(&line.name, &line.rtype)).is_none_or(|time| line.written_at() == *time));
}
