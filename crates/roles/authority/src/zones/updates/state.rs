//! A zone's updates as a node holds them, and how a batch leads from one state to the next.

use std::collections::BTreeMap;
use std::sync::Arc;

use transfer::{Differences, NameDifferences, NewDifferences};
use wire::{Name, Rtype, name};
use zone::{PersistentMap, Record, SortKey};

use super::document::{Batch, ClearedSet, Document, EditHistory, EditStamp, HistoryStart, Line, NameLines, by_id};
use crate::zones::shared;

/// All that updates have made a zone differ from its file by. It is cheap to clone.
#[derive(Clone)]
pub struct Updates {
    pub lineage: String,
    pub number: u64,
    /// Absent for a document of release 0.1.0, until the next batch.
    pub history: Option<Arc<EditHistory>>,
    pub next_slot: u32,
    /// The same records as `differences` has, each with the edit that wrote it.
    lines: PersistentMap<SortKey, Arc<NameLines>>,
    pub differences: Differences,
}

/// What a batch is to do.
#[derive(Clone, Default)]
pub struct Effect {
    pub names: NewDifferences,
    /// The sets that are deleted or replaced as a whole. The type `ANY` stands for all of a name's.
    pub cleared_sets: Vec<(Name, Rtype)>,
}

/// Where a batch stands among all batches.
#[derive(Clone)]
pub struct BatchPosition {
    pub edit: EditStamp,
    /// The batch gets no lower number than this.
    pub lowest_number: u64,
    pub next_slot: u32,
}

impl Updates {
    /// The state before a zone's first batch, which is to have `first_number`.
    pub fn none(first_number: u64) -> Self {
        let number = first_number.saturating_sub(1);
        Self {
            lineage: shared::new_lineage(),
            number,
            history: Some(EditHistory::beginning_after(HistoryStart { number, lineage: None }).into()),
            next_slot: 0,
            lines: PersistentMap::new(),
            differences: Differences::default(),
        }
    }

    pub fn from_document(document: Document, zone: &Name) -> Result<Self, String> {
        let Document { lineage, number, added, removed, history, next_slot } = document;
        let mut by_name = BTreeMap::<Name, NameLines>::new();
        let name_of = |line: &Line| Name::parse(&line.name).map_err(|_| malformed(&line.name));
        for line in added {
            by_name.entry(name_of(&line)?).or_default().added.push(line);
        }
        for line in removed {
            by_name.entry(name_of(&line)?).or_default().removed.push(line);
        }
        let history = history.map(Arc::new);
        let differences = Differences::default();
        let mut updates = Self { lineage, number, history, next_slot, lines: PersistentMap::new(), differences };
        let mut changed = NewDifferences::new();
        for (name, lines) in by_name {
            updates.set_lines(name, lines, zone, &mut changed)?;
        }
        updates.differences = updates.differences.with(changed);
        Ok(updates)
    }

    pub fn to_document(&self) -> Document {
        let by_name = || self.lines.into_iter().map(|(_, lines)| lines);
        Document {
            lineage: self.lineage.clone(),
            number: self.number,
            added: by_name().flat_map(|lines| &lines.added).cloned().collect(),
            removed: by_name().flat_map(|lines| &lines.removed).cloned().collect(),
            history: self.history.as_deref().cloned(),
            next_slot: self.next_slot,
        }
    }

    /// Tells this state from another of the same number that has come about by other batches.
    fn fingerprint(&self) -> u64 {
        let edits = self.history.iter().flat_map(|history| &history.latest_edits);
        let of_document = wire::digest(self.number, self.lineage.as_bytes());
        edits.fold(of_document, |sum, (node, at)| wire::digest(sum ^ at, node.as_bytes()))
    }

    pub fn is_followed_by(&self, batch: &Batch) -> bool {
        batch.parent_fingerprint == self.fingerprint() && batch.number > self.number
    }

    /// Where the history begins, or where it will with the next batch.
    pub fn start(&self) -> HistoryStart {
        match &self.history {
            Some(history) => history.start.clone(),
            None => HistoryStart { number: self.number, lineage: Some(self.lineage.clone()) },
        }
    }

    /// Whether a batch is one of those that led to this state, or is from before anything is known of those.
    pub fn has_seen(&self, batch: &Batch) -> bool {
        match &self.history {
            Some(history) if history.start == batch.start => history.has_seen(&batch.edit.by, batch.edit.at),
            _ => batch.number <= self.start().number,
        }
    }

    /// The batch that follows this state, and has an effect.
    pub fn batch_for(&self, effect: &Effect, position: BatchPosition) -> Batch {
        let BatchPosition { mut edit, lowest_number, next_slot } = position;
        // Within one history times only rise, even if the bus's clock does not.
        let earlier_times = self.history.iter().flat_map(|history| history.latest_edits.values());
        edit.at = earlier_times.fold(edit.at, |at, earlier| at.max(earlier.saturating_add(1)));

        let mut cleared_by_name = BTreeMap::<&Name, Vec<ClearedSet>>::new();
        for (name, rtype) in &effect.cleared_sets {
            let rtype = (*rtype != Rtype::ANY).then(|| rtype.to_string());
            cleared_by_name.entry(name).or_default().push(ClearedSet { at: edit.at, name: name.to_string(), rtype });
        }
        let mut names = BTreeMap::new();
        for (name, NameDifferences { added, removed }) in &effect.names {
            let earlier = self.lines.get(&SortKey::of(name.wire())).cloned().unwrap_or_default();
            let cleared = cleared_by_name.get(name).map_or(&[][..], Vec::as_slice);
            let added = to_lines(added, &earlier.added, cleared, &edit);
            let removed = to_lines(removed, &earlier.removed, cleared, &edit);
            names.insert(name.to_string(), NameLines { added, removed });
        }
        Batch {
            lineage: self.lineage.clone(),
            number: self.number.saturating_add(1).max(lowest_number),
            parent_number: self.number,
            parent_fingerprint: self.fingerprint(),
            start: self.start(),
            edit,
            cleared_sets: cleared_by_name.into_values().flatten().collect(),
            next_slot,
            names,
        }
    }

    /// The state after the batches that `next_batch` gives. That is shown each state in turn, though without its
    /// `differences`, and must give only a batch that [follows](Self::is_followed_by) it.
    pub fn after<B: std::borrow::Borrow<Batch>>(
        &self,
        zone: &Name,
        mut next_batch: impl FnMut(&Self) -> Result<Option<B>, String>,
    ) -> Result<Self, String> {
        let mut state = self.clone();
        let mut changed = NewDifferences::new();
        while let Some(batch) = next_batch(&state)? {
            state.take(batch.borrow(), zone, &mut changed)?;
        }
        // One step for all the batches lets the next edition find the changed names without a search.
        state.differences = self.differences.with(changed);
        Ok(state)
    }

    fn take(&mut self, batch: &Batch, zone: &Name, changed: &mut NewDifferences) -> Result<(), String> {
        for (name, lines) in &batch.names {
            self.set_lines(Name::parse(name).map_err(|_| malformed(name))?, lines.clone(), zone, changed)?;
        }
        let history = self.history.get_or_insert_with(|| EditHistory::beginning_after(batch.start.clone()).into());
        let history = Arc::make_mut(history);
        history.add_cleared_sets(batch.cleared_sets.iter().cloned());
        history.latest_edits.insert(batch.edit.by.clone(), batch.edit.at);
        self.number = batch.number;
        self.next_slot = batch.next_slot;
        Ok(())
    }

    fn set_lines(
        &mut self,
        name: Name,
        lines: NameLines,
        zone: &Name,
        changed: &mut NewDifferences,
    ) -> Result<(), String> {
        if !name::is_within(name.wire(), zone.wire()) {
            return Err(format!("`{name}` is outside the zone"));
        }
        let differences =
            NameDifferences { added: to_records(&lines.added, &name)?, removed: to_records(&lines.removed, &name)? };
        let key = SortKey::of(name.wire());
        if differences == NameDifferences::default() {
            self.lines.remove_cow(&key);
        } else {
            self.lines.insert_cow(key, lines.into());
        }
        changed.insert(name, differences);
        Ok(())
    }
}

fn malformed(name: &str) -> String {
    format!("a record of {} is malformed", input::quote(name))
}

fn to_records(lines: &[Line], owner: &Name) -> Result<Vec<Record>, String> {
    let to_record = |line: &Line| {
        line.to_record().filter(|record| *record.owner == *owner.wire()).ok_or_else(|| malformed(&line.name))
    };
    let mut records = lines.iter().map(to_record).collect::<Result<Vec<_>, _>>()?;
    records.sort();
    Ok(records)
}

/// A record that was there before keeps the edit that wrote it, unless its set has been replaced.
fn to_lines(records: &[Record], earlier: &[Line], cleared: &[ClearedSet], edit: &EditStamp) -> Vec<Line> {
    let earlier = by_id(earlier);
    let to_line = |record: &Record| {
        let line = Line::of(record);
        let kept =
            earlier.get(&line.id()).filter(|old| old.ttl == line.ttl && !cleared.iter().any(|set| set.covers(&line)));
        let edit = kept.map_or_else(|| Some(edit.clone()), |old| old.edit.clone());
        Line { edit, ..line }
    };
    records.iter().map(to_line).collect()
}
