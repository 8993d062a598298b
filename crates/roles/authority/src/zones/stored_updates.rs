//! What dynamic updates have changed in a zone, and the JSON form in which that is stored and shared.

use std::sync::Arc;

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use transfer::Changes;
use wire::{Name, Rtype, name};
use zone::Record;

use super::versioned::Content;

/// How a zone differs from its file, after all updates so far.
#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "UpdatesJson", try_from = "UpdatesJson")]
pub struct Updates {
    pub changes: Arc<Changes>,
}

impl Content for Updates {
    const KIND: &str = "updates";
    const IS_SECRET: bool = false;
    const EFFECT_OF_REMOVAL: &str = "serve the zone without its dynamic updates";

    fn check(&self, zone: &Name) -> Result<(), String> {
        match self.changes.added.iter().find(|record| !name::is_within(&record.owner, zone.wire())) {
            Some(stray) => Err(format!("`{}` is outside the zone", Name::from_wire(&stray.owner))),
            None => Ok(()),
        }
    }

    fn is_fork_of(&self, other: &Self) -> bool {
        self.changes != other.changes
    }
}

// Serde puts a struct's name in its errors, which users see. `expecting` keeps that text apart from the name.
#[derive(Serialize, Deserialize)]
#[serde(expecting = "struct Lines")]
struct UpdatesJson {
    added: Vec<RecordJson>,
    removed: Vec<RecordJson>,
}

#[derive(Serialize, Deserialize)]
#[serde(expecting = "struct Line")]
struct RecordJson {
    name: String,
    #[serde(rename = "type")]
    rtype: String,
    ttl: u32,
    /// The record's data in wire format, in base64.
    data: String,
}

impl RecordJson {
    fn of(record: &Record) -> Self {
        Self {
            name: Name::from_wire(&record.owner).to_string(),
            rtype: record.rtype.to_string(),
            ttl: record.ttl,
            data: BASE64.encode(&record.data),
        }
    }

    fn to_record(&self) -> Option<Record> {
        let data = BASE64.decode(self.data.as_bytes()).ok().filter(|data| data.len() <= u16::MAX.into())?;
        Record::checked(&Name::parse(&self.name).ok()?, Rtype::parse(self.rtype.as_bytes())?, self.ttl, &data)
    }
}

impl From<Updates> for UpdatesJson {
    fn from(Updates { changes }: Updates) -> Self {
        Self {
            added: changes.added.iter().map(RecordJson::of).collect(),
            removed: changes.removed.iter().map(RecordJson::of).collect(),
        }
    }
}

impl TryFrom<UpdatesJson> for Updates {
    type Error = String;

    fn try_from(json: UpdatesJson) -> Result<Self, String> {
        let changes = Changes { added: sorted_records(&json.added)?, removed: sorted_records(&json.removed)? };
        Ok(Self { changes: Arc::new(changes) })
    }
}

fn sorted_records(list: &[RecordJson]) -> Result<Vec<Record>, String> {
    let mut records = Vec::with_capacity(list.len());
    for json in list {
        let malformed = || format!("a record of {} is malformed", input::quote(&json.name));
        records.push(json.to_record().ok_or_else(malformed)?);
    }
    records.sort();
    Ok(records)
}
