//! What a cluster asks of an edge, to make it like the others.

use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mirror {
    /// For an edge that cannot know which purges it has missed.
    PurgeAll,
    /// The record of one published folder's versions, or of each.
    Folders(Option<String>),
    /// Serves a folder by another edge's record, unless it lacks files: those of all its versions, if `whole`.
    Adopt {
        url: String,
        record: Value,
        whole: bool,
    },
    /// About half a mebibyte of published files, each from an offset.
    Read(Vec<(String, u64)>),
    /// What an event has been pushed, in the order in which it came.
    Shelf(EventName),
    ReadPushed {
        event: EventName,
        name: String,
    },
    /// Without content, the file is removed.
    Place {
        event: EventName,
        name: String,
        base64: Option<String>,
    },
    /// Those that it has from its own files and orders.
    Certificates,
    /// Replaces those that it has from the cluster.
    Trust(Vec<SharedCertificate>),
    Prove {
        token: String,
        proof: String,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mirrored {
    /// Each URL, with a number that is higher for a later record.
    Folders(Vec<(String, u64, Value)>),
    Pieces(Vec<crate::Upload>),
    /// Each name, with a number that differs for each upload.
    Shelf(Vec<(String, u64)>),
    Base64(String),
    Certificates(Vec<SharedCertificate>),
    Done,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EventName {
    pub host: String,
    pub event: String,
    /// Tells the event from one of the same name that another holder of the domain had. Earlier releases send none.
    #[serde(default)]
    pub epoch: Option<plan::tenure::Epoch>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SharedCertificate {
    /// Says what it is for. A later one replaces an earlier one.
    pub key: String,
    pub issued: u64,
    /// The chain, and the private key.
    pub pem: [String; 2],
}
