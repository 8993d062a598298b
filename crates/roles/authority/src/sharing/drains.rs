//! Drains, in a table with a row for each rule, so that two which are made at once both hold.
//!
//! Every command is written to the table, even one that changes nothing at its own node. Another node may have taken
//! the opposite command a moment before, unseen, and the later of the two must win.

use std::collections::BTreeMap;
use std::sync::Arc;

use bus::transport::Stream;
use bus::{Bus, BusError, SharedState, Table, Write};
use input::printable;
use net::Spawner;
use protocol::authority::{CatchUpOnDrains, Drain, Undrain};
use protocol::{CallError, DrainReport, DrainRule, Refusal, RefusalKind, streams};
use tokio::sync::Mutex;
use wire::Name;

use crate::control::{Control, ControlHandle};
use crate::steering::drains::{Store, everywhere, is_planned};
use crate::{DrainChange, DrainError, Drains};

/// The stamp of a rule that a node had before it joined. It yields to anything that the cluster has said of that rule.
const FROM_BEFORE_JOINING: u64 = 0;

pub struct DrainSharing {
    bus: Bus,
    control: ControlHandle,
    table: Table<DrainRule>,
    store: Store,
    /// Held through each change, so that the file, the table and steering change in one order.
    in_force: Mutex<InForce>,
}

struct InForce {
    drains: Drains,
    /// The table's count of changes when `drains` was last compared with it.
    table_changes: Option<u64>,
}

/// The two kinds of row.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Drain,
    /// Lifts, for one service, a drain that names no service.
    Exception,
}

/// A row's key is its kind and its rule, so that it says which rule it is of even after the rule is removed.
struct Key {
    kind: Kind,
    rule: DrainRule,
}

impl Key {
    fn text(kind: Kind, rule: &DrainRule) -> String {
        let word = if kind == Kind::Drain { "drain" } else { "except" };
        format!("{word} {}", serde_json::json!([rule.server, rule.site, rule.service]))
    }

    fn parse(text: &str) -> Option<Self> {
        let (word, names) = text.split_once(' ')?;
        let kind = match word {
            "drain" => Kind::Drain,
            "except" => Kind::Exception,
            _ => return None,
        };
        let [server, site, service]: [Option<String>; 3] = serde_json::from_str(names).ok()?;
        (server.is_some() != site.is_some()).then_some(Self { kind, rule: DrainRule { server, site, service } })
    }
}

/// One row of the table.
struct RuleRow {
    key: Key,
    stamp: u64,
    is_set: bool,
}

impl DrainSharing {
    /// `drains` are those in `store`, which steering has started with.
    pub fn start(
        bus: &Bus,
        tasks: &Spawner,
        control: &ControlHandle,
        store: Store,
        drains: Drains,
    ) -> anyhow::Result<Arc<Self>> {
        let table = Table::open(bus, streams::DRAINS)?;
        for (kind, rules) in [(Kind::Drain, &drains.drains), (Kind::Exception, &drains.exceptions)] {
            for rule in rules {
                table.offer(&Key::text(kind, rule), FROM_BEFORE_JOINING, Some(rule));
            }
        }
        let in_force = Mutex::new(InForce { drains, table_changes: None });
        let sharing = Arc::new(Self { bus: bus.clone(), control: control.clone(), table, store, in_force });
        bus.serve(tasks, &sharing, async |sharing, Drain(rule)| sharing.change(rule, DrainChange::Drain).await);
        bus.serve(tasks, &sharing, async |sharing, Undrain(rule)| sharing.change(rule, DrainChange::Undrain).await);
        bus.serve(tasks, &sharing, async |sharing, CatchUpOnDrains| sharing.catch_up().await);
        Ok(sharing)
    }

    /// Makes the change here, and then at every authority that can be reached.
    async fn change(&self, mut rule: DrainRule, change: DrainChange) -> Result<DrainReport, CallError> {
        rule.service = rule.service.map(|name| Name::parse(&name).map_or(name, |name| name.to_string()));
        let mut report = self.change_here(rule, change).await?;
        match self.table.exchange().await {
            Ok(()) => {
                let replies = self.bus.broadcast(CatchUpOnDrains).await;
                for lagging in replies.iter().filter_map(|reply| reply.shortfall()) {
                    let warning = format!("node {} takes it up when it is back: {}", lagging.node, lagging.reason);
                    report.node_warnings.push(warning);
                }
            }
            Err(error @ BusError::Disk(_)) => return Err(error.into()),
            Err(error) => {
                report.node_warnings.push(format!("it holds only at this node until the bus is back: {error}"))
            }
        }
        Ok(report)
    }

    /// A change is on disk before it is in force.
    async fn change_here(&self, rule: DrainRule, change: DrainChange) -> Result<DrainReport, CallError> {
        let mut in_force = self.in_force.lock().await;
        self.apply_table(&mut in_force).await?;
        let evaluate = {
            let rule = rule.clone();
            move |control: &mut Control| {
                let steering = control.steering();
                (steering.drains_after(&rule, change), is_planned(&rule, steering.view()))
            }
        };
        let (drains, is_service_planned) = self.control.run(evaluate).await?;
        let drains = drains?;
        self.save(&drains).await?;
        self.write_command(&rule, change, is_service_planned);
        in_force.drains = drains.clone();
        let done = if change == DrainChange::Drain { "drained" } else { "undrained" };
        tracing::info!("{done} {}", printable(&rule.to_string()));
        self.control.run(move |control| control.steering().set_drains(drains, &rule, change)).await
    }

    fn write_command(&self, rule: &DrainRule, change: DrainChange, is_service_planned: bool) {
        let write = |kind, rule: &DrainRule, is_set: bool| Write {
            key: Key::text(kind, rule),
            value: is_set.then(|| rule.clone()),
        };
        let is_drain = change == DrainChange::Drain;
        let wide_rule = everywhere(rule);
        let mut related = self.rows();
        related.retain(|row| everywhere(&row.key.rule) == wide_rule);

        let mut writes = vec![write(Kind::Drain, rule, is_drain)];
        if rule.service.is_some() {
            writes.push(write(Kind::Exception, rule, !is_drain && is_service_planned));
        } else {
            let overruled = related.iter().filter(|row| row.is_set && row.is_overruled_by(change));
            writes.extend(overruled.map(|row| write(row.key.kind, &row.key.rule, false)));
        }
        self.table.set(writes, related.iter().map(|row| row.stamp).max().unwrap_or(0));
    }

    /// Puts in force what the table says, if that has changed.
    async fn apply_table(&self, in_force: &mut InForce) -> Result<(), CallError> {
        let table_changes = Some(self.table.changes());
        if in_force.table_changes != table_changes {
            let drains = self.drains_in_table();
            if drains != in_force.drains {
                self.save(&drains).await?;
                in_force.drains = drains.clone();
                self.control.run(move |control| control.steering().replace_drains(drains)).await?;
            }
            in_force.table_changes = table_changes;
        }
        Ok(())
    }

    /// A command for all services also removes rules for single services. Any that its node did not know of, and that
    /// are older than the command, are removed here.
    fn drains_in_table(&self) -> Drains {
        let rows = self.rows();
        let wide_rows = rows.iter().filter(|row| row.key.kind == Kind::Drain && row.key.rule.service.is_none());
        let wide_rows: BTreeMap<&DrainRule, &RuleRow> = wide_rows.map(|row| (&row.key.rule, row)).collect();
        let mut drains = Drains::default();
        for row in rows.iter().filter(|row| row.is_set) {
            let Key { kind, rule } = &row.key;
            let wide_row = wide_rows.get(&everywhere(rule));
            if let Some(wide_row) = wide_row
                && row.stamp != FROM_BEFORE_JOINING
                && row.stamp < wide_row.stamp
                && row.is_overruled_by(if wide_row.is_set { DrainChange::Drain } else { DrainChange::Undrain })
            {
                self.table.offer(&Key::text(*kind, rule), wide_row.stamp, None);
            } else if *kind == Kind::Drain {
                drains.drains.insert(rule.clone());
            } else if wide_row.is_some_and(|wide_row| wide_row.is_set) {
                drains.exceptions.insert(rule.clone());
            }
        }
        drains
    }

    fn rows(&self) -> Vec<RuleRow> {
        let rows = self.table.rows().into_iter();
        rows.filter_map(|row| {
            Some(RuleRow { key: Key::parse(&row.key)?, stamp: row.stamp, is_set: row.value.is_some() })
        })
        .collect()
    }

    async fn save(&self, drains: &Drains) -> Result<(), DrainError> {
        let store = self.store.clone();
        let drains = drains.clone();
        net::blocking(move || store.save(&drains)).await
    }
}

impl RuleRow {
    /// Whether this row is for one service, and a later command for all services removes it. A drain for all leaves
    /// the drains of single services alone.
    fn is_overruled_by(&self, wide_command: DrainChange) -> bool {
        self.key.rule.service.is_some() && (self.key.kind == Kind::Exception || wide_command == DrainChange::Undrain)
    }
}

impl SharedState for DrainSharing {
    const JOB: &str = "drains";

    fn stream(&self) -> &dyn Stream {
        self.table.stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        let exchanged = self.table.exchange().await;
        self.apply_table(&mut *self.in_force.lock().await).await?;
        Ok(exchanged?)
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
