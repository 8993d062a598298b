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
use serde::Deserialize;
use wire::Rtype;

use super::document::{Document, EditHistory, Line, RecordId, by_id};
use super::rows;
use crate::zones::shared;

/// The shared table's [`bus::Merge`]. It gives nothing unless the two items are forks of one zone's updates.
pub fn merge(key: &str, one: &Item, other: &Item) -> Option<Item> {
    if shared::kind_of(key) != rows::KIND {
        return None;
    }
    let (higher, lower) = if one.stamp >= other.stamp { (one, other) } else { (other, one) };
    let is_tie = higher.stamp == lower.stamp;
    let is_fork = match EditHistory::of(&higher.value).zip(EditHistory::of(&lower.value)) {
        Some((of_higher, of_lower)) if of_higher.start == of_lower.start => is_tie || !of_higher.includes(&of_lower),
        // Without a common history, a fork shows only when both sides have come to the same number.
        _ => is_tie && higher.value["lineage"] == lower.value["lineage"],
    };
    if !is_fork {
        return None;
    }
    let joined = join(&Document::deserialize(&*one.value).ok()?, &Document::deserialize(&*other.value).ok()?);
    tracing::warn!("nodes have taken {} apart from each other; all are joined now", key.replacen(' ', " of ", 1));
    Some(Item::new(joined.number, Arc::new(serde_json::to_value(joined).ok()?)))
}

fn join(one: &Document, other: &Document) -> Document {
    let histories = one.history.as_ref().zip(other.history.as_ref()).filter(|(one, other)| one.start == other.start);
    let mut added = join_lines(&one.added, &other.added, histories);
    let removed = join_lines(&one.removed, &other.removed, histories);
    let mut history = histories.map(|(one, other)| join_histories(one, other));
    if let Some(history) = &mut history {
        added.retain(|line| !history.cleared_sets.iter().any(|set| set.at > line.written_at() && set.covers(line)));
        history.joined_lineages.extend([one.lineage.clone(), other.lineage.clone()]);
    }
    keep_latest_aliases(&mut added);
    Document {
        lineage: one.lineage.clone().min(other.lineage.clone()),
        number: one.number.max(other.number).saturating_add(1),
        added,
        removed,
        history,
        next_slot: 0,
    }
}

fn join_histories(one: &EditHistory, other: &EditHistory) -> EditHistory {
    let mut joined = one.clone();
    for (node, at) in &other.latest_edits {
        let latest = joined.latest_edits.entry(node.clone()).or_default();
        *latest = (*latest).max(*at);
    }
    joined.add_cleared_sets(other.cleared_sets.iter().cloned());
    joined.joined_lineages.extend(other.joined_lineages.iter().cloned());
    joined
}

fn has_seen(history: &EditHistory, line: &Line) -> bool {
    line.edit.as_ref().is_none_or(|edit| history.has_seen(&edit.by, edit.at))
}

/// `histories` are those of `one` and `other`. Without them nothing is known to have been deleted, so all lines stay.
fn join_lines(one: &[Line], other: &[Line], histories: Option<(&EditHistory, &EditHistory)>) -> Vec<Line> {
    let one = by_id(one);
    let other = by_id(other);
    let ids: BTreeSet<&RecordId<'_>> = one.keys().chain(other.keys()).collect();
    let surviving = ids.into_iter().filter_map(|id| match (one.get(id), other.get(id)) {
        (Some(first), Some(second)) => [first, second].into_iter().max_by_key(|line| (&line.edit, line.ttl)),
        (Some(line), None) if histories.is_none_or(|(_, of_other)| !has_seen(of_other, line)) => Some(line),
        (None, Some(line)) if histories.is_none_or(|(of_one, _)| !has_seen(of_one, line)) => Some(line),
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
