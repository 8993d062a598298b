//! When this node's copy of a source's file last changed, by which the latest change at any authority wins.
//!
//! The file's own times are not used, since copying an old list to a new node would make that the latest.

use discovery::Found;
use serde::{Deserialize, Serialize};

/// It is kept in the data folder, so that a change still counts after a restart, as does one that is made meanwhile.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct OwnFile {
    /// A hash of the last usable list. It is absent while there has been none.
    digest: Option<String>,
    /// In milliseconds since 1970. It is 0 while the file is as the node first found it.
    pub changed_at: u64,
}

impl OwnFile {
    /// What is known after a reading, whose `servers` are absent if it was not usable. A change is dated `now`.
    pub fn after_reading(before: Option<Self>, servers: Option<&[Found]>, now: u64) -> Self {
        // A list has only text as the keys of its maps, so it has a form in JSON.
        let json = servers.and_then(|servers| serde_json::to_vec(servers).ok());
        let digest = json.map(|json| blake3::hash(&json).to_string());
        match before {
            None => Self { digest, changed_at: 0 },
            Some(before) if digest.is_none() || digest == before.digest => before,
            Some(_) => Self { digest, changed_at: now },
        }
    }
}
