//! Bringing the zones' maintainers what other authorities have changed: sealed keys, dynamic updates and serials.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bus::transport::Stream;
use bus::{Bus, SharedState};
use net::Spawner;
use protocol::CallError;
use protocol::authority::CatchUpOnZones;
use tokio::sync::Mutex;

use crate::zones::{SharedRow, Zones};

pub struct ZoneSharing {
    zones: Arc<Zones>,
    delivered: Mutex<Delivered>,
}

/// How far the maintainers have been told of the table's rows.
#[derive(Default)]
struct Delivered {
    /// The table's count of changes at the last delivery. There has been none if this is absent.
    changes: Option<u64>,
    /// The keys of the rows that a maintainer could not take, which are delivered again.
    rejected: BTreeSet<String>,
    /// Whether some authority was of release 0.1.0 then.
    had_older_authority: bool,
}

impl ZoneSharing {
    pub fn start(bus: &Bus, tasks: &Spawner, zones: &Arc<Zones>) {
        let sharing = Arc::new(Self { zones: zones.clone(), delivered: Mutex::default() });
        bus.serve(tasks, &sharing, async |sharing, CatchUpOnZones| sharing.catch_up().await);
        bus.follow(tasks, &sharing);
    }
}

impl SharedState for ZoneSharing {
    const JOB: &str = "zones";

    fn stream(&self) -> &dyn Stream {
        self.zones.table().stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        let table = self.zones.table();
        let exchanged = table.exchange().await;
        let mut delivered = self.delivered.lock().await;
        // An older authority reads only whole documents. So when one joins, each maintainer has to look at its rows again.
        let has_older_authority = self.zones.has_older_authority();
        if has_older_authority && !delivered.had_older_authority {
            delivered.changes = None;
        }
        let changes = table.changes();
        let mut news = BTreeMap::from_iter(table.items_changed_since(delivered.changes));
        news.extend(delivered.rejected.iter().filter_map(|key| Some((key.clone(), table.item(key)?))));
        let rejected = self.zones.take(news.into_iter().map(|(key, item)| SharedRow::of(key, item)).collect()).await;
        *delivered = Delivered {
            changes: Some(changes),
            had_older_authority: has_older_authority,
            rejected: rejected.iter().map(|document| document.key.clone()).collect(),
        };
        if let Some(document) = rejected.first() {
            let what = document.description();
            return Err(CallError::Failed(format!("it cannot take the {what}: {}", document.reason)));
        }
        Ok(exchanged?)
    }
}
