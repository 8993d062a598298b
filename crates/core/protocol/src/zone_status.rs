//! The status of a zone and of its keys.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Times are RFC 3339, in UTC.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ZoneStatus {
    pub zone: String,
    pub serial: u32,
    pub records: usize,
    /// Its queries get SERVFAIL.
    pub withheld: bool,
    /// Any of `signed`, `signed elsewhere`, `secondary`, `primary`, `updates` and `alias`.
    pub features: Vec<String>,
    /// When the first of its signatures does.
    pub signatures_expire: Option<String>,
    /// When a secondary's copy does, unless a primary is reached before.
    pub copy_expires: Option<String>,
    pub keys: Vec<KeyStatus>,
    pub fault: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct KeyStatus {
    pub tag: u16,
    /// `ksk` or `zsk`.
    pub role: String,
    pub algorithm: u8,
    /// `published`, `ready` (it waits for the parent's DS), `active` or `retired`.
    pub stage: String,
    /// When the stage may end, if time can end it.
    pub until: Option<String>,
    /// The SHA-256 digest for a DS record, of the one key that the parent should name now.
    pub digest: Option<String>,
    /// In base64.
    pub public_key: String,
}
