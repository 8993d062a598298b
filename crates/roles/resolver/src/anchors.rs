//! What has been learnt of the anchors' keys (RFC 5011), and its file in the data folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use data_encoding::BASE64;
use dnssec::{Anchor, Checker, Flaw, KeyState, Learnt, Verified};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use wire::Set;

pub const FILES: [&str; 2] = ["anchors.json", "anchors.json.new"];
const VERSION: u32 = 1;
const WAY_OUT: &str = "start again from the configured anchors";

/// A zone, and its anchor's DS records. If the operator changes those, what was learnt from the old ones does not apply.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct AnchorId {
    zone: String,
    digests: Vec<String>,
}

#[derive(Default)]
pub struct Anchors {
    learnt: Mutex<BTreeMap<AnchorId, Vec<Learnt>>>,
    path: Option<PathBuf>,
    pub(crate) changed: Notify,
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    keys: Vec<StoredKey>,
}

#[derive(Serialize, Deserialize)]
struct StoredKey {
    zone: String,
    anchor: Vec<String>,
    key: String,
    #[serde(with = "StoredState")]
    state: KeyState,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "KeyState", rename_all = "snake_case")]
enum StoredState {
    Pending(u64),
    Trusted,
    Revoked,
}

impl Anchors {
    /// A file that cannot be understood stops the node: without it, a revoked key would be trusted again.
    pub fn open(data_dir: &Path) -> anyhow::Result<Self> {
        let path = data_dir.join(FILES[0]);
        let mut learnt = BTreeMap::<_, Vec<_>>::new();
        for StoredKey { zone, anchor, key, state } in
            stored::read::<Stored>(&path, VERSION, WAY_OUT)?.unwrap_or_default().keys
        {
            let key = BASE64.decode(key.as_bytes()).map_err(|_| anyhow::Error::msg(stored::damaged(&path, WAY_OUT)))?;
            learnt.entry(AnchorId { zone, digests: anchor }).or_default().push(Learnt { key, state });
        }
        Ok(Self { learnt: learnt.into(), path: Some(path), changed: Notify::new() })
    }

    pub fn save(&self) -> Result<(), String> {
        let mut keys = Vec::new();
        for (id, learnt_keys) in self.learnt.lock().iter() {
            keys.extend(learnt_keys.iter().map(|learnt| StoredKey {
                zone: id.zone.clone(),
                anchor: id.digests.clone(),
                key: BASE64.encode(&learnt.key),
                state: learnt.state,
            }));
        }
        self.path.as_ref().map_or(Ok(()), |path| stored::write(path, VERSION, &Stored { keys }))
    }

    pub(crate) fn verify(&self, anchor: &Anchor, set: &Set, checker: &mut Checker) -> Result<Verified, Flaw> {
        let mut all = self.learnt.lock();
        let learnt = all.entry(id_of(anchor)).or_default();
        let before = learnt.clone();
        let verified = anchor.verify(set, learnt, checker);
        for key in learnt.iter().filter(|key| !before.contains(key)) {
            let tag = dnssec::Key::parse(&key.key).map_or(0, |key| key.tag);
            let state = match key.state {
                KeyState::Pending(_) => "new, and will be trusted after 30 days",
                KeyState::Trusted => "now trusted",
                KeyState::Revoked => "revoked",
            };
            tracing::info!("key {tag} of the trust anchor `{}` is {state}", anchor.zone);
        }
        if *learnt != before {
            self.changed.notify_one();
        }
        verified
    }

    /// Whether its keys have ever been fetched. Until then nothing is sent for its sake.
    pub(crate) fn is_in_use(&self, anchor: &Anchor) -> bool {
        self.learnt.lock().contains_key(&id_of(anchor))
    }
}

fn id_of(anchor: &Anchor) -> AnchorId {
    let mut digests: Vec<String> = anchor.digests.iter().map(|digest| BASE64.encode(digest)).collect();
    digests.sort();
    AnchorId { zone: anchor.zone.to_string(), digests }
}
