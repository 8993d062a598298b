//! What authorities share of their zones: sealed keys, dynamic updates and serials. Only they know what is in it.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use bus::{Document, ODD_REPLY, Reach, Reply, Request, Role, Unreached};
use nats::{Link, Table};
use tokio::sync::Mutex;

use crate::members::BRIEF;
use crate::peers::{Peer, Topic};
use crate::{Envoy, Result};

pub struct Zones {
    pub table: Table,
    /// The version of each document that the node's authority has been given.
    delivered: Mutex<HashMap<String, u64>>,
}

impl Zones {
    pub fn open(link: &Link, folder: &Path) -> anyhow::Result<Self> {
        Ok(Self { table: Table::open(link, "zones", folder)?, delivered: Mutex::default() })
    }

    pub async fn fetch(&self, key: String) -> Result<Option<Document>> {
        Ok(self.table.fetch(&key).await?.map(|(version, value)| Document { key, version, value }))
    }

    pub fn offer(&self, Document { key, version, value }: Document) {
        self.table.offer(&key, version, &value);
        self.table.log.wake();
    }
}

impl Envoy {
    pub(crate) async fn catch_up_on_zones(&self) -> Result<()> {
        let exchanged = self.zones.table.exchange(|_, _| true).await;
        let mut delivered = self.zones.delivered.lock().await;
        let news = self.zones.table.values(|key, version| delivered.get(key) != Some(&version));
        if !news.is_empty() {
            let documents = news.iter().cloned().map(|(key, version, value)| Document { key, version, value });
            let Reply::Untaken(untaken) = self.local.request(Request::Documents(documents.collect())).await? else {
                return Err(ODD_REPLY.into());
            };
            let untaken = BTreeMap::from_iter(untaken);
            delivered.extend(
                news.into_iter().filter(|it| !untaken.contains_key(&it.0)).map(|(key, version, _)| (key, version)),
            );
            if let Some((key, why)) = untaken.first_key_value() {
                return Err(format!("it cannot take the {}: {why}", key.replacen(' ', " of ", 1)));
            }
        }
        exchanged
    }

    pub(crate) async fn await_authorities(self: &Arc<Self>) -> Reach {
        let answers = self.ask_each(self.with_role(Role::Authority), Peer::CatchUp(Topic::Zones), BRIEF).await;
        let unreached = |(node, answer): (String, crate::members::Answer)| {
            Some(Unreached { node, reason: answer.flatten().err()? })
        };
        Reach { unreached: answers.into_iter().filter_map(unreached).collect(), ..Reach::default() }
    }
}
