//! The serial that each of a zone's secondaries was last sent.
//!
//! In a cluster one serial stands for other signatures, and perhaps other addresses, at each node. So changes alone can be
//! sent only to a secondary that has its serial from this node.

use std::collections::BTreeMap;
use std::net::IpAddr;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::context::ZoneContext;
use super::folder::{self, Folder};

const MAX_SECONDARIES: usize = 10_000;
/// The file is written no more often than this while the node runs. After a crash some secondaries get the whole zone.
const SAVE_EVERY_SECONDS: u64 = 60;

#[derive(Default)]
pub struct SentSerials(Mutex<Known>);

#[derive(Default)]
struct Known {
    sent: Sent,
    has_changed: bool,
    /// The Unix time at which the file was last written.
    saved_at: u64,
}

/// The content of `secondaries.json`.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Sent {
    serials: BTreeMap<IpAddr, u32>,
}

impl SentSerials {
    pub fn get(&self, secondary: IpAddr) -> Option<u32> {
        self.0.lock().sent.serials.get(&secondary).copied()
    }

    pub fn set(&self, secondary: IpAddr, serial: u32) {
        let mut known = self.0.lock();
        if known.sent.serials.len() >= MAX_SECONDARIES {
            known.sent.serials.clear();
        }
        known.has_changed |= known.sent.serials.insert(secondary, serial) != Some(serial);
    }

    /// Reads the file, and so blocks. It only spares whole transfers, so the zone can do without one that is damaged.
    pub fn load(&self, folder: &Folder) -> Result<(), String> {
        match stored::read(&folder.secondaries, folder::VERSION, "send each secondary the whole zone once") {
            Ok(sent) => self.0.lock().sent = sent.unwrap_or_default(),
            Err(why) if why.is::<stored::Newer>() => return Err(why.to_string()),
            Err(why) => tracing::warn!("{}", input::printable(&format!("{why:#}"))),
        }
        Ok(())
    }

    pub async fn save_if_due(&self, zone: &ZoneContext) {
        if zone.now().abs_diff(self.0.lock().saved_at) >= SAVE_EVERY_SECONDS {
            self.save(zone).await;
        }
    }

    pub async fn save(&self, zone: &ZoneContext) {
        let sent = {
            let mut known = self.0.lock();
            if !std::mem::take(&mut known.has_changed) {
                return;
            }
            known.saved_at = zone.now();
            known.sent.clone()
        };
        let path = zone.folder.secondaries.clone();
        if let Err(why) = zone.resources.workers.run(move || folder::write(&path, &sent)).await {
            tracing::warn!("zone `{}`: after a restart its secondaries get the whole zone: {why}", zone.name());
        }
    }
}
