//! Emptying the cache of the domains that have changed hands.

use std::path::Path;

use plan::tenure::{Epoch, Tenures};
use serde::{Deserialize, Serialize};

use crate::body::blocking;
use crate::store::{self, Store};

const FILE: &str = "tenures.json";
const VERSION: u32 = 1;
/// Each purge is a write to disk. An edge that has more domains to purge empties its whole cache, which is quicker.
const MAX_PURGES: usize = 1000;

#[derive(Default, Serialize, Deserialize)]
struct Purged {
    /// The cache has nothing from before the changes of tenure up to this one.
    until: Epoch,
}

/// Purges each domain whose tenure has begun or ended since the last call, in this run or an earlier one.
pub async fn purge_moved_domains(store: &Store, data_dir: &Path, tenures: &Tenures) -> anyhow::Result<()> {
    if tenures.is_unused() {
        return Ok(());
    }
    let path = data_dir.join(store::FOLDER).join(FILE);
    let purged = match stored::read::<Purged>(&path, VERSION, "purge every customer's domains") {
        Err(error) if error.is::<stored::Newer>() => return Err(error),
        Err(error) => {
            tracing::warn!("{error:#}");
            Purged::default()
        }
        Ok(purged) => purged.unwrap_or_default(),
    };
    let moved: Vec<_> = tenures.domains.iter().filter(|(_, tenure)| tenure.current() > purged.until).collect();
    let Some(until) = moved.iter().map(|(_, tenure)| tenure.current()).max() else { return Ok(()) };
    if moved.len() > MAX_PURGES {
        store.purge("", "/", true).await?;
    } else {
        for (domain, _) in moved {
            store.purge(&cache::Purges::all_hosts_within(domain), "/", true).await?;
        }
    }
    // Without this record the purges are made again, which costs only misses.
    let saved = blocking(move || stored::write(&path, VERSION, &Purged { until }).map_err(std::io::Error::other));
    if let Err(error) = saved.await {
        tracing::warn!("{error}; the next start purges the domains that have changed hands again");
    }
    Ok(())
}
