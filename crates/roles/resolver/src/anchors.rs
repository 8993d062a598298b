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
type Origin = (String, Vec<String>);

#[derive(Default)]
pub struct Anchors {
    learnt: Mutex<BTreeMap<Origin, Vec<Learnt>>>,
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
            learnt.entry((zone, anchor)).or_default().push(Learnt { key, state });
        }
        Ok(Self { learnt: learnt.into(), path: Some(path), changed: Notify::new() })
    }

    pub fn save(&self) -> Result<(), String> {
        let stored = |((zone, anchor), learnt): (&Origin, &Vec<Learnt>)| -> Vec<StoredKey> {
            let key = |one: &Learnt| StoredKey {
                zone: zone.clone(),
                anchor: anchor.clone(),
                key: BASE64.encode(&one.key),
                state: one.state,
            };
            learnt.iter().map(key).collect()
        };
        let keys = self.learnt.lock().iter().flat_map(stored).collect();
        self.path.as_ref().map_or(Ok(()), |path| stored::write(path, VERSION, &Stored { keys }))
    }

    pub(crate) fn verify(&self, anchor: &Anchor, set: &Set, checker: &mut Checker) -> Result<Verified, Flaw> {
        let mut all = self.learnt.lock();
        let learnt = all.entry(origin(anchor)).or_default();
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
        self.learnt.lock().contains_key(&origin(anchor))
    }
}

fn origin(anchor: &Anchor) -> Origin {
    let mut digests: Vec<String> = anchor.digests.iter().map(|digest| BASE64.encode(digest)).collect();
    digests.sort();
    (anchor.zone.to_string(), digests)
}
