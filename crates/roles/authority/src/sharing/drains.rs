//! Drains, with a row for each rule, so that two which are made at once both hold.
//!
//! Every command is written to the table, even one that changes nothing at its own node. Another node may have taken
//! the opposite command a moment before, unseen, and the later of the two must win.

use std::collections::BTreeMap;

use bus::{Table, Write};
use input::printable;
use net::Clock;
use protocol::gradual::{CancelDrain, DrainFor, Millis};
use protocol::{CallError, DrainReport, DrainRule, Refusal, RefusalKind};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use wire::Name;

use crate::control::{Control, ControlHandle};
use crate::reports::View;
use crate::steering::drains::{covers, everywhere, is_planned};
use crate::steering::time::millis;
use crate::steering::timed_drains::TimedDrain;
use crate::storage::drains::DrainStore;
use crate::{DrainChange, DrainError, Drains};

/// The stamp of a row that a node had before it joined. It yields to anything that the cluster has said of that row.
pub const FROM_BEFORE_JOINING: u64 = 0;

pub enum DrainCommand {
    Drain(DrainRule),
    For(DrainFor),
    Undrain(DrainRule),
    Cancel(CancelDrain),
}

pub struct DrainSharing {
    clock: Clock,
    control: ControlHandle,
    table: Table<RowValue>,
    store: DrainStore,
    /// Held through each change, so that the file, the table and steering change in one order.
    in_force: Mutex<InForce>,
}

struct InForce {
    drains: Drains,
    /// The table's count of changes when `drains` was last compared with it.
    table_changes: Option<u64>,
}

/// What a command comes to, given the plan and the drains that there are.
struct Evaluated {
    rule: DrainRule,
    drains: Drains,
    effect: Effect,
    /// The timed drain that it asks for, which the node may have had already.
    added: Option<TimedDrain>,
}

/// What a command does to its rule's own row.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    Drains,
    Undrains {
        is_service_planned: bool,
    },
    /// It adds a timed drain, which may take the place of one without an end.
    AddsTimed,
    CancelsTimed,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
enum RowValue {
    Timed(TimedDrain),
    Rule(DrainRule),
}

/// The kinds of row.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Drain,
    /// Lifts, for one service, a drain that names no service.
    Exception,
    /// A rule has one of these for each start.
    Timed {
        start: Option<Millis>,
    },
}

/// A row's key is its kind and its rule, so that it says which rule it is of even after the rule is removed.
struct Key {
    kind: Kind,
    rule: DrainRule,
}

impl Key {
    fn text(kind: Kind, rule: &DrainRule) -> String {
        let word = match kind {
            Kind::Drain => "drain".into(),
            Kind::Exception => "except".into(),
            Kind::Timed { start: None } => "timed".into(),
            Kind::Timed { start: Some(start) } => format!("timed@{start}"),
        };
        format!("{word} {}", serde_json::json!([rule.server, rule.site, rule.service]))
    }

    fn of_timed(drain: &TimedDrain) -> String {
        Self::text(Kind::Timed { start: drain.start }, &drain.rule)
    }

    fn parse(text: &str) -> Option<Self> {
        let (word, names) = text.split_once(' ')?;
        let kind = match word {
            "drain" => Kind::Drain,
            "except" => Kind::Exception,
            "timed" => Kind::Timed { start: None },
            _ => Kind::Timed { start: Some(word.strip_prefix("timed@")?.parse().ok()?) },
        };
        let [server, site, service]: [Option<String>; 3] = serde_json::from_str(names).ok()?;
        (server.is_some() != site.is_some()).then_some(Self { kind, rule: DrainRule { server, site, service } })
    }
}

/// One row of the table.
struct RuleRow {
    key: Key,
    stamp: u64,
    value: Option<RowValue>,
}

impl DrainCommand {
    fn evaluate(mut self, view: View<'_>) -> Result<Evaluated, DrainError> {
        let (Self::Drain(rule)
        | Self::Undrain(rule)
        | Self::For(DrainFor { rule, .. })
        | Self::Cancel(CancelDrain { rule, .. })) = &mut self;
        rule.service = rule.service.take().map(|name| Name::parse(&name).map_or(name, |name| name.to_string()));
        let rule = rule.clone();
        let old = &view.facts.drains;
        let mut added = None;
        let (drains, effect) = match self {
            Self::Drain(_) => (old.with(&rule, view)?, Effect::Drains),
            Self::For(command) => {
                let drain = TimedDrain::of(command, millis(view.now))?;
                added = Some(drain.clone());
                let effect = if drain.is_only_a_reason() { Effect::Drains } else { Effect::AddsTimed };
                (old.with_timed(drain, view)?, effect)
            }
            Self::Undrain(_) => {
                (old.without(&rule, view)?, Effect::Undrains { is_service_planned: is_planned(&rule, view) })
            }
            Self::Cancel(CancelDrain { start, .. }) => (old.without_scheduled(&rule, start)?, Effect::CancelsTimed),
        };
        Ok(Evaluated { rule, drains, effect, added })
    }
}

impl DrainSharing {
    /// `drains` are those in `store`, which steering has started with.
    pub fn new(
        table: &Table<DrainRule>,
        clock: Clock,
        control: &ControlHandle,
        store: DrainStore,
        drains: Drains,
    ) -> Self {
        let table = table.section("");
        for (kind, rules) in [(Kind::Drain, &drains.drains), (Kind::Exception, &drains.exceptions)] {
            for rule in rules {
                table.offer(&Key::text(kind, rule), FROM_BEFORE_JOINING, Some(&RowValue::Rule(rule.clone())));
            }
        }
        for drain in &drains.timed.drains {
            table.offer(&Key::of_timed(drain), FROM_BEFORE_JOINING, Some(&RowValue::Timed(drain.clone())));
        }
        let in_force = Mutex::new(InForce { drains, table_changes: None });
        Self { clock, control: control.clone(), table, store, in_force }
    }

    /// Makes a change at this node and in its copy of the table. It is on disk before it is in force.
    pub async fn change(&self, command: DrainCommand) -> Result<DrainReport, CallError> {
        let mut in_force = self.in_force.lock().await;
        self.apply_table(&mut in_force).await?;
        let evaluate = move |control: &mut Control| command.evaluate(control.steering().view());
        let evaluated = self.control.run(evaluate).await??;
        self.save(&in_force.drains, &evaluated.drains).await?;
        self.write_command(&evaluated, &in_force.drains);

        let Evaluated { rule, drains, effect, .. } = evaluated;
        in_force.drains = drains.clone();
        let (done, change) = match effect {
            Effect::Drains => ("drained", DrainChange::Drain),
            Effect::AddsTimed => ("set a timed drain of", DrainChange::Drain),
            Effect::Undrains { .. } => ("undrained", DrainChange::Undrain),
            Effect::CancelsTimed => ("cancelled a scheduled drain of", DrainChange::Undrain),
        };
        tracing::info!("{done} {}", printable(&rule.to_string()));
        self.control.run(move |control| control.steering().set_drains(drains, &rule, change)).await
    }

    pub async fn catch_up(&self) -> Result<(), CallError> {
        self.apply_table(&mut *self.in_force.lock().await).await
    }

    fn write_command(&self, Evaluated { rule, drains, effect, added }: &Evaluated, old: &Drains) {
        let wide_rule = everywhere(rule);
        let mut related = self.rows();
        related.retain(|row| everywhere(&row.key.rule) == wide_rule);
        // These are the other rows that the command bears on, as far as this node knows of them.
        let covered = related.iter().filter(|row| row.value.is_some() && covers(rule, &row.key.rule));
        let is_for_one_service = rule.service.is_some();

        // Of two writes to one key, the later one in this list counts.
        let mut writes = Vec::new();
        match *effect {
            Effect::Drains => {
                writes.extend(covered.filter(|row| row.key.kind == Kind::Exception).map(RuleRow::removal));
                writes.push(rule_write(Kind::Drain, rule, true));
                writes.push(rule_write(Kind::Timed { start: None }, rule, false));
                writes.extend(is_for_one_service.then(|| rule_write(Kind::Exception, rule, false)));
            }
            Effect::Undrains { is_service_planned } => {
                writes.extend(covered.map(RuleRow::removal));
                writes.push(rule_write(Kind::Drain, rule, false));
                writes.extend(is_for_one_service.then(|| rule_write(Kind::Exception, rule, is_service_planned)));
            }
            Effect::AddsTimed if old.drains.contains(rule) && !drains.drains.contains(rule) => {
                // Every release reads the removal of the rule's row as an undrain, so all that is to stay is said again.
                writes.extend(covered.filter(|row| row.key.kind != Kind::Exception).map(RuleRow::repetition));
                writes.push(rule_write(Kind::Drain, rule, false));
            }
            Effect::AddsTimed | Effect::CancelsTimed => {}
        }

        let now = self.clock.unix_millis();
        let removed = old.timed.drains.difference(&drains.timed.drains).filter(|drain| !drain.has_ended(now));
        writes.extend(removed.map(|drain| Write { key: Key::of_timed(drain), value: None }));
        let new = drains.timed.drains.difference(&old.timed.drains).chain(added);
        writes
            .extend(new.map(|drain| Write { key: Key::of_timed(drain), value: Some(RowValue::Timed(drain.clone())) }));
        self.table.set(writes, related.iter().map(|row| row.stamp).max().unwrap_or(0));
    }

    /// Puts in force what the table says, if that has changed.
    async fn apply_table(&self, in_force: &mut InForce) -> Result<(), CallError> {
        let table_changes = Some(self.table.changes());
        if in_force.table_changes != table_changes {
            let drains = self.drains_in_table();
            if drains != in_force.drains {
                self.save(&in_force.drains, &drains).await?;
                in_force.drains = drains.clone();
                self.control.run(move |control| control.steering().replace_drains(drains)).await?;
            }
            in_force.table_changes = table_changes;
        }
        Ok(())
    }

    /// A command for all services also removes rules for single services, and an undrain removes timed drains. Any
    /// that its node did not know of, and that are older than the command, are removed here.
    fn drains_in_table(&self) -> Drains {
        let now = self.clock.unix_millis();
        let rows = self.rows();
        let drain_rows = rows.iter().filter(|row| row.key.kind == Kind::Drain);
        let drain_rows: BTreeMap<&DrainRule, &RuleRow> = drain_rows.map(|row| (&row.key.rule, row)).collect();
        let mut drains = Drains::default();
        for row in &rows {
            let Key { kind, rule } = &row.key;
            let Some(value) = &row.value else { continue };
            let wide_row = drain_rows.get(&everywhere(rule));
            let overruling = wide_row.into_iter().chain(drain_rows.get(rule)).find(|command| command.overrules(row));
            match (overruling, value) {
                (Some(command), _) => self.table.offer(&Key::text(*kind, rule), command.stamp, None),
                // Its row stays in the table, since a node whose clock is behind has yet to end it.
                (_, RowValue::Timed(drain)) if drain.has_ended(now) => {}
                (_, RowValue::Timed(drain)) => drop(drains.timed.drains.insert(drain.clone())),
                _ if *kind == Kind::Drain => drop(drains.drains.insert(rule.clone())),
                _ if wide_row.is_some_and(|wide_row| wide_row.value.is_some()) => {
                    drains.exceptions.insert(rule.clone());
                }
                _ => {}
            }
        }
        drains
    }

    fn rows(&self) -> Vec<RuleRow> {
        let rows = self.table.rows().into_iter();
        rows.filter_map(|row| Some(RuleRow { key: Key::parse(&row.key)?, stamp: row.stamp, value: row.value }))
            .collect()
    }

    async fn save(&self, old: &Drains, new: &Drains) -> Result<(), DrainError> {
        let store = self.store.clone();
        let old = old.clone();
        let new = new.clone();
        net::blocking(move || store.save(&old, &new)).await
    }
}

fn rule_write(kind: Kind, rule: &DrainRule, is_set: bool) -> Write<RowValue> {
    Write { key: Key::text(kind, rule), value: is_set.then(|| RowValue::Rule(rule.clone())) }
}

impl RuleRow {
    fn removal(&self) -> Write<RowValue> {
        rule_write(self.key.kind, &self.key.rule, false)
    }

    fn repetition(&self) -> Write<RowValue> {
        Write { key: Key::text(self.key.kind, &self.key.rule), value: self.value.clone() }
    }

    /// Whether this row, which is the last drain or undrain of its rule, removes a row of a rule that it covers. A drain
    /// for all services removes only exceptions.
    fn overrules(&self, other: &Self) -> bool {
        let is_later = other.stamp != FROM_BEFORE_JOINING && other.stamp < self.stamp;
        is_later
            && match other.key.kind {
                Kind::Exception => self.key.rule.service.is_none(),
                Kind::Drain | Kind::Timed { .. } => self.value.is_none(),
            }
    }
}

impl From<DrainError> for CallError {
    fn from(error: DrainError) -> Self {
        let message = error.without_hint();
        let suggestion = match error {
            DrainError::NotSaved(_) => return Self::Failed(message),
            DrainError::Unknown { did_you_mean, .. } => did_you_mean,
            _ => None,
        };
        Refusal { kind: RefusalKind::Invalid, message, suggestion }.into()
    }
}
