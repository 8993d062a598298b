//! Calls to the console, from the command line and from other nodes.

use data_encoding::BASE64;
use input::Digest;
use plan::revision::Entry;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::audit::CommandRecord;
use crate::{Access, Call, Role, Route};

const NEAREST_CONSOLE: Route = Route::Nearest(&[Role::Console]);

/// Runs one operation of the API, by its ID, as the node's operator.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunOperation {
    pub operation: String,
    pub input: Value,
    pub user: String,
}

impl Call for RunOperation {
    /// The API's own reply.
    type Reply = Value;
    const NAME: &str = "console.run_operation";
    const ROUTE: Route = NEAREST_CONSOLE;
}

/// Makes a revision in which these entries replace all that are not customers'.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Push {
    pub entries: Vec<Entry>,
    pub note: String,
    pub dry_run: bool,
    #[serde(default)]
    pub allow_removals: bool,
    /// The revision against which the user was asked about removals. A change since then is a conflict.
    #[serde(default)]
    pub base: Option<u64>,
    pub user: String,
}

impl Call for Push {
    /// The review as `push --format json` prints it, or an object with the plan's `faults`.
    type Reply = Value;
    const NAME: &str = "console.push";
    const ROUTE: Route = NEAREST_CONSOLE;
}

/// As [`Push`], but the entries are named by digests, and only those that the console asks for are sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PushByDigest {
    /// It has no entries.
    pub push: Push,
    /// For each entry, its own digest, or that of what the command would make it from.
    pub digests: Digests,
    pub sent: Vec<SentEntry>,
}

impl Call for PushByDigest {
    type Reply = PushOutcome;
    const NAME: &str = "console.push_by_digest";
    const ROUTE: Route = NEAREST_CONSOLE;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SentEntry {
    /// The entry's index in `digests`.
    pub position: usize,
    /// The [`Entry`]. It goes as text, so that the console can read thousands without holding the trees of all.
    pub json: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PushOutcome {
    /// Nothing has been done, since the console needs the entries at these positions.
    Lacking(Vec<usize>),
    /// The reply to [`Push`].
    Done(Value),
}

/// A list that is written as one text in Base64.
#[derive(Clone, Debug)]
pub struct Digests(pub Vec<Digest>);

impl Serialize for Digests {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes: Vec<u8> = self.0.iter().flat_map(|digest| digest.0).collect();
        serializer.serialize_str(&BASE64.encode(&bytes))
    }
}

impl<'de> Deserialize<'de> for Digests {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = BASE64.decode(String::deserialize(deserializer)?.as_bytes()).map_err(D::Error::custom)?;
        match bytes.as_chunks() {
            (digests, []) => Ok(Self(digests.iter().copied().map(Digest).collect())),
            _ => Err(D::Error::custom("the last digest is cut off")),
        }
    }
}

/// An account's usage by this console's own history. Another console asks before it makes an invoice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetUsage {
    pub metric: String,
    pub account: i64,
    /// The start of the first day and the end of the last, in Unix time.
    pub days: [i64; 2],
}

impl Call for GetUsage {
    /// The amount on each day.
    type Reply = Vec<i64>;
    const NAME: &str = "console.usage";
    const ROUTE: Route = Route::Every(Role::Console);
}

/// The reply comes once the audit log has the record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecordCommand(pub CommandRecord);

impl Call for RecordCommand {
    type Reply = ();
    const NAME: &str = "console.record_command";
    const ROUTE: Route = NEAREST_CONSOLE;
    const ACCESS: Access = Access::Ask;
}
