//! Drains, with a row for each rule, so that two which are made at once both hold.
//!
//! Every command is written to the table, even one that changes nothing at its own node. Another node may have taken
//! the opposite command a moment before, unseen, and the later of the two must win.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use bus::{Bus, Row, Table, Write};
use input::printable;
use net::Clock;
use protocol::gradual::{CancelDrain, DrainFor};
use protocol::{CallError, DrainReport, DrainRule, Refusal, RefusalKind};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use wire::Name;

use crate::control::{Control, ControlHandle};
use crate::reports::View;
use crate::steering::drains::{covers, everywhere, is_planned};
use crate::steering::time::millis;
use crate::steering::timed_drains::{Slot, TimedDrain};
use crate::storage::drains::DrainStore;
use crate::{DrainChange, DrainError, Drains};

/// The stamp of a row that a node had before it joined. It yields to anything that the cluster has said of that row.
pub const FROM_BEFORE_JOINING: u64 = 0;

pub enum DrainCommand {
    Drain(DrainRule),
    For(DrainFor),
    Undrain(DrainRule),
    UndrainOwn(DrainRule),
    Cancel(CancelDrain),
}

pub struct DrainSharing {
    clock: Clock,
    /// As in [`Slot::node`].
    node: u64,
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
    /// It undrains one service, and leaves any exception as it is.
    UndrainsOwn,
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
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Drain,
    /// Lifts, for one service, a drain that names no service.
    Exception,
    /// A timed drain that began with its command.
    Timed,
    Scheduled(Slot),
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
            Kind::Timed => "timed".into(),
            Kind::Scheduled(Slot { node, number }) => format!("timed@{node}/{number}"),
        };
        format!("{word} {}", serde_json::json!([rule.server, rule.site, rule.service]))
    }

    fn of_timed(drain: &TimedDrain) -> String {
        Self::text(if drain.start.is_some() { Kind::Scheduled(drain.slot) } else { Kind::Timed }, &drain.rule)
    }

    /// The text that every key of a rule's server or site has, whatever its kind and service.
    fn subject_text(rule: &DrainRule) -> String {
        format!(" [{},{},", serde_json::json!(rule.server), serde_json::json!(rule.site))
    }

    fn parse(text: &str) -> Option<Self> {
        let (word, names) = text.split_once(' ')?;
        let kind = match word {
            "drain" => Kind::Drain,
            "except" => Kind::Exception,
            "timed" => Kind::Timed,
            _ => {
                let (node, number) = word.strip_prefix("timed@")?.split_once('/')?;
                Kind::Scheduled(Slot { node: node.parse().ok()?, number: number.parse().ok()? })
            }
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
    fn evaluate(mut self, node: u64, view: View<'_>) -> Result<Evaluated, DrainError> {
        let (Self::Drain(rule)
        | Self::Undrain(rule)
        | Self::UndrainOwn(rule)
        | Self::For(DrainFor { rule, .. })
        | Self::Cancel(CancelDrain { rule, .. })) = &mut self;
        rule.service = rule.service.take().map(|name| Name::parse(&name).map_or(name, |name| name.to_string()));
        let rule = rule.clone();
        let old = &view.facts.drains;
        let mut added = None;
        let (drains, effect) = match self {
            Self::Drain(_) => (old.with(&rule, view)?, Effect::Drains),
            Self::For(command) => {
                let mut drain = TimedDrain::of(command, millis(view.now))?;
                drain.slot = old.timed.slot_for(&drain, node, view.facts.time)?;
                added = Some(drain.clone());
                let effect = if drain.is_only_a_reason() { Effect::Drains } else { Effect::AddsTimed };
                (old.with_timed(drain, view)?, effect)
            }
            Self::Undrain(_) => {
                (old.without(&rule, view)?, Effect::Undrains { is_service_planned: is_planned(&rule, view) })
            }
            Self::UndrainOwn(_) => (old.without_own(&rule), Effect::UndrainsOwn),
            Self::Cancel(CancelDrain { start, .. }) => (old.without_scheduled(&rule, start)?, Effect::CancelsTimed),
        };
        Ok(Evaluated { rule, drains, effect, added })
    }
}

impl DrainSharing {
    /// `drains` are those in `store`, which steering has started with.
    pub fn new(
        table: &Table<DrainRule>,
        bus: &Bus,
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
        let node = wire::digest(0, bus.node_name().as_bytes());
        Self { clock: bus.clock(), node, control: control.clone(), table, store, in_force }
    }

    /// Makes a change at this node and in its copy of the table. It is on disk before it is in force.
    pub async fn change(&self, command: DrainCommand) -> Result<DrainReport, CallError> {
        let mut in_force = self.in_force.lock().await;
        self.apply_table(&mut in_force).await?;
        let node = self.node;
        let evaluate = move |control: &mut Control| command.evaluate(node, control.steering().view());
        let evaluated = self.control.run(evaluate).await??;
        self.save(&in_force.drains, &evaluated.drains).await?;
        self.write_command(&evaluated, &in_force.drains);

        let Evaluated { rule, drains, effect, .. } = evaluated;
        in_force.drains = drains.clone();
        let (done, change) = match effect {
            Effect::Drains => ("drained", DrainChange::Drain),
            Effect::AddsTimed => ("set a timed drain of", DrainChange::Drain),
            Effect::Undrains { .. } | Effect::UndrainsOwn => ("undrained", DrainChange::Undrain),
            Effect::CancelsTimed => ("cancelled a scheduled drain of", DrainChange::Undrain),
        };
        tracing::info!("{done} {}", printable(&rule.to_string()));
        self.control.run(move |control| control.steering().set_drains(drains, &rule, change)).await
    }

    pub async fn catch_up(&self) -> Result<(), CallError> {
        self.apply_table(&mut *self.in_force.lock().await).await
    }

    fn write_command(&self, Evaluated { rule, drains, effect, added }: &Evaluated, old: &Drains) {
        let subject = Key::subject_text(rule);
        let related = self.table.rows_where(|key, _| key.contains(&subject));
        let related: Vec<RuleRow> = related.into_iter().filter_map(RuleRow::of).collect();
        // These are the other rows that the command bears on, as far as this node knows of them.
        let covered = related.iter().filter(|row| row.value.is_some() && covers(rule, &row.key.rule));
        let is_for_one_service = rule.service.is_some();

        // Of two writes to one key, the later one in this list counts.
        let mut writes = Vec::new();
        match *effect {
            Effect::Drains => {
                writes.extend(covered.filter(|row| row.key.kind == Kind::Exception).map(RuleRow::removal));
                writes.push(setting(Kind::Drain, rule));
                writes.push(removal(Kind::Timed, rule));
                writes.extend(is_for_one_service.then(|| removal(Kind::Exception, rule)));
            }
            Effect::Undrains { is_service_planned } => {
                writes.extend(covered.map(RuleRow::removal));
                writes.push(removal(Kind::Drain, rule));
                if is_service_planned {
                    writes.push(setting(Kind::Exception, rule));
                } else if is_for_one_service {
                    writes.push(removal(Kind::Exception, rule));
                }
            }
            Effect::UndrainsOwn => {
                writes.extend(covered.filter(|row| row.key.kind != Kind::Exception).map(RuleRow::removal));
                writes.push(removal(Kind::Drain, rule));
            }
            Effect::AddsTimed if old.drains.contains(rule) && !drains.drains.contains(rule) => {
                // Every release reads the removal of the rule's row as an undrain, so all that is to stay is said again.
                writes.extend(covered.filter(|row| row.key.kind != Kind::Exception).map(RuleRow::repetition));
                writes.push(removal(Kind::Drain, rule));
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
        let mut rows = self.rows_with_values();
        rows.sort_by_key(|row| (Reverse(row.stamp), row.key.kind));
        let mut starts_taken = BTreeSet::new();
        let mut drains = Drains::default();
        for row in &rows {
            let Key { kind, rule } = &row.key;
            let Some(value) = &row.value else { continue };
            let wide_row = self.last_command(&everywhere(rule));
            let own_row = rule.service.as_ref().and_then(|_| self.last_command(rule));
            let overruling = wide_row.iter().chain(&own_row).find(|command| command.overrules(row));
            match (overruling, value) {
                (Some(command), _) => self.table.offer(&Key::text(*kind, rule), command.stamp, None),
                // Two nodes that were apart have scheduled the same start, and the later command has come first here.
                (_, RowValue::Timed(drain)) if !starts_taken.insert((rule, drain.start.map(|start| start / 1000))) => {
                    self.table.offer(&Key::text(*kind, rule), row.stamp.saturating_add(1), None);
                }
                // Its row stays in the table, since a node whose clock is behind has yet to end it.
                (_, RowValue::Timed(drain)) if drain.has_ended(now) => {}
                (_, RowValue::Timed(drain)) => drop(drains.timed.drains.insert(drain.clone())),
                _ if *kind == Kind::Drain => drop(drains.drains.insert(rule.clone())),
                _ if wide_row.as_ref().is_some_and(|wide_row| wide_row.value.is_some()) => {
                    drains.exceptions.insert(rule.clone());
                }
                _ => {}
            }
        }
        drains
    }

    fn rows_with_values(&self) -> Vec<RuleRow> {
        self.table.rows().into_iter().filter(|row| row.value.is_some()).filter_map(RuleRow::of).collect()
    }

    /// The row of a rule's last drain or undrain.
    fn last_command(&self, rule: &DrainRule) -> Option<RuleRow> {
        let Row { stamp, value, .. } = self.table.row(&Key::text(Kind::Drain, rule))?;
        Some(RuleRow { key: Key { kind: Kind::Drain, rule: rule.clone() }, stamp, value })
    }

    async fn save(&self, old: &Drains, new: &Drains) -> Result<(), DrainError> {
        let store = self.store.clone();
        let old = old.clone();
        let new = new.clone();
        net::blocking(move || store.save(&old, &new)).await
    }
}

fn setting(kind: Kind, rule: &DrainRule) -> Write<RowValue> {
    Write { key: Key::text(kind, rule), value: Some(RowValue::Rule(rule.clone())) }
}

fn removal(kind: Kind, rule: &DrainRule) -> Write<RowValue> {
    Write { key: Key::text(kind, rule), value: None }
}

impl RuleRow {
    /// Gives nothing for a row that is not about drains.
    fn of(row: Row<RowValue>) -> Option<Self> {
        Some(Self { key: Key::parse(&row.key)?, stamp: row.stamp, value: row.value })
    }

    fn removal(&self) -> Write<RowValue> {
        removal(self.key.kind, &self.key.rule)
    }

    fn repetition(&self) -> Write<RowValue> {
        Write { key: Key::text(self.key.kind, &self.key.rule), value: self.value.clone() }
    }

    /// Whether this row, which is the last drain or undrain of its rule, removes a row of a rule that it covers. A drain
    /// for all services removes only exceptions.
    fn overrules(&self, other: &Self) -> bool {
        let was_written_earlier = other.stamp != FROM_BEFORE_JOINING && other.stamp < self.stamp;
        let removes_its_kind = match other.key.kind {
            Kind::Exception => self.key.rule.service.is_none(),
            Kind::Drain | Kind::Timed | Kind::Scheduled(_) => self.value.is_none(),
        };
        was_written_earlier && removes_its_kind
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
