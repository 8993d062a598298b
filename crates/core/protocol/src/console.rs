//! Calls to the console, from the command line and from other nodes.

use plan::revision::Entry;
use serde::{Deserialize, Serialize};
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
