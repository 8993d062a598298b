//! Drains: one key for each rule, so that two that are made at once both hold.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use bus::{DrainRule, Reply, Request, Role};
use nats::{Link, Table};
use tokio::sync::Mutex;

use crate::members::BRIEF;
use crate::peers::{Peer, Topic};
use crate::{Envoy, Result};

const KINDS: [&str; 2] = ["drain ", "except "];

pub struct Drains {
    pub table: Table,
    /// The table's changes, as of the drains that are in force.
    applied: Mutex<Option<u64>>,
}

impl Drains {
    pub fn open(link: &Link, folder: &Path) -> anyhow::Result<Self> {
        Ok(Self { table: Table::open(link, "drains", folder)?, applied: Mutex::default() })
    }

    fn rules(&self) -> [Vec<DrainRule>; 2] {
        KINDS.map(|kind| self.table.all(kind).into_iter().map(|(.., rule)| rule).collect())
    }
}

fn key(kind: &str, rule: &DrainRule) -> String {
    format!("{kind}{}", serde_json::json!([rule.server, rule.site, rule.service]))
}

impl Envoy {
    async fn own_drains(&self) -> Result<[Vec<DrainRule>; 2]> {
        self.own_status().await.map(|status| [status.drains, status.drain_exceptions])
    }

    /// Those from before it joined. They yield to anything that the cluster has said of them.
    pub(crate) async fn offer_own_drains(&self) {
        for (kind, rules) in KINDS.iter().zip(self.own_drains().await.unwrap_or_default()) {
            rules.iter().for_each(|rule| self.drains.table.offer(&key(kind, rule), 0, rule));
        }
    }

    pub(crate) async fn catch_up_on_drains(&self) -> Result<()> {
        let exchanged = self.drains.table.exchange(|_, _| true).await;
        self.apply_drains(&mut *self.drains.applied.lock().await).await.and(exchanged)
    }

    async fn apply_drains(&self, applied: &mut Option<u64>) -> Result<()> {
        let changes = self.drains.table.changes();
        if *applied != Some(changes) {
            self.local.request(Request::SetDrains(self.drains.rules())).await?;
            *applied = Some(changes);
        }
        Ok(())
    }

    pub(crate) async fn change_drains(self: &Arc<Self>, request: Request) -> Result<Reply> {
        let mut applied = self.drains.applied.lock().await;
        self.apply_drains(&mut applied).await?;
        let before = self.own_drains().await?;
        let mut reply = self.local.request(request).await?;
        for ((kind, before), after) in KINDS.iter().zip(before).zip(self.own_drains().await?) {
            let [before, after] = [before, after].map(BTreeSet::from_iter);
            before
                .symmetric_difference(&after)
                .for_each(|rule| self.drains.table.set(&key(kind, rule), &after.get(rule)));
        }
        self.drains.table.save().await?;
        drop(applied);
        let warnings = match self.catch_up_on_drains().await {
            Err(why) => vec![format!("it holds only at this node until the bus is back: {why}")],
            Ok(()) => {
                let answers = self.ask_each(self.with_role(Role::Authority), Peer::CatchUp(Topic::Drains), BRIEF).await;
                let warning = |(node, answer): (String, crate::members::Answer)| {
                    Some(format!("node {node} takes it up when it is back: {}", answer.flatten().err()?))
                };
                answers.into_iter().filter_map(warning).collect()
            }
        };
        if let Reply::Drains(report) = &mut reply {
            report.warnings.extend(warnings.iter().cloned());
            report.node_warnings = warnings;
        }
        Ok(reply)
    }
}
