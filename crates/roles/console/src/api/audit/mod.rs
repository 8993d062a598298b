//! The audit log: who changed what, in words.
//!
//! An entry is a row of `audit`, which the provider reads. An account reads the rows of what its own users did, and a
//! row of `audit_views` for each change of the provider's that concerns it. The submodules find the words.

pub mod accounts;
mod backlog;
mod description;
pub mod logins;
pub mod network;

pub use backlog::Backlog;
pub use description::{Description, list};
use protocol::audit::CommandRecord;
use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::Serialize;

use super::common::Listing;
use super::logins::{OfAccount, target_account};
use crate::App;
use crate::caller::Caller;
use crate::clock::{self, Seconds};
use crate::problem::{Problem, Result};
use crate::store::{count, next_id, rows};

/// The log keeps this many entries, and as many of the accounts' views of them.
const MAX_ROWS: i64 = 2_000_000;
const MAX_DETAIL_CHARS: usize = 2000;
const MAX_ACTOR_CHARS: usize = 300;

/// Who did something.
#[derive(Clone, Copy)]
pub struct Actor<'a> {
    pub name: &'a str,
    /// What customers read in place of `name`.
    pub public_name: &'a str,
    pub address: &'a str,
    /// The account that the actor belongs to, unless they are the provider's.
    pub account: Option<i64>,
}

impl<'a> Actor<'a> {
    /// For what the console does by itself.
    pub const CONSOLE: Self = Self::person("the console", "", None);

    pub const fn person(name: &'a str, address: &'a str, account: Option<i64>) -> Self {
        Self { name, public_name: name, address, account }
    }

    fn of(caller: &'a Caller) -> Self {
        Self { public_name: caller.public_name(), ..Self::person(&caller.name, &caller.address, caller.account_id()) }
    }
}

/// Adds an entry within a transaction, so that it stands or falls with the change. Returns the entry's id.
pub fn add(db: &Connection, actor: Actor<'_>, action: &str, description: &Description) -> rusqlite::Result<i64> {
    let id = next_id(db, "audit")?;
    let only_account = if description.views.len() == 1 { description.views.keys().next().copied() } else { None };
    db.execute(
        "INSERT INTO audit (id, time, account, actor, address, action, detail) VALUES (?, ?, ?, ?, ?, ?, ?)",
        params![
            id,
            clock::now(),
            actor.account.or(only_account),
            shortened(actor.name, MAX_ACTOR_CHARS),
            shortened(actor.address, MAX_ACTOR_CHARS),
            action,
            shortened(&description.detail, MAX_DETAIL_CHARS)
        ],
    )?;
    if actor.account.is_none() {
        let public_name = shortened(actor.public_name, MAX_ACTOR_CHARS);
        // An account that has just been rejected is gone.
        let insert = "INSERT INTO audit_views SELECT ?1, id, ?3, ?4 FROM accounts WHERE id = ?2";
        for (account, detail) in &description.views {
            db.prepare_cached(insert)?.execute(params![
                id,
                account,
                public_name,
                shortened(detail, MAX_DETAIL_CHARS)
            ])?;
        }
    }
    Ok(id)
}

fn shortened(text: &str, max_chars: usize) -> String {
    let text = input::printable(text);
    text.char_indices().nth(max_chars).map_or_else(|| text.clone(), |(end, _)| format!("{}...", &text[..end]))
}

/// Adds an entry for what has been done. That stands even if this fails, and the entry then goes to the node's log.
pub fn record(app: &App, actor: Actor<'_>, action: &str, description: &Description) {
    app.write_audit_backlog();
    if let Err(problem) = app.db.write_loosely(|db| add(db, actor, action, description)) {
        log_unrecorded(actor, action, description, &problem);
    }
}

fn log_unrecorded(actor: Actor<'_>, action: &str, description: &Description, why: &Problem) {
    let entry = format!("{}: {action}: {}", actor.name, description.detail);
    tracing::error!("cannot add to the audit log ({}): {}", why.detail, input::printable(&entry));
}

/// As [`record`], for what a caller has done.
pub fn record_described(caller: &Caller, action: &str, description: Result<Description>) {
    if let Some(description) = as_recorded(caller, description) {
        record(&caller.app, Actor::of(caller), action, &description);
    }
}

/// As [`record_described`], but the entry waits in the [`Backlog`].
pub fn record_soon(caller: &Caller, action: &'static str, description: Result<Description>) {
    if let Some(description) = as_recorded(caller, description) {
        backlog::push(caller, action, description);
    }
}

/// The words of an entry, unless there is to be none. If no words could be found for a change, the entry says that much.
fn as_recorded(caller: &Caller, description: Result<Description>) -> Option<Description> {
    let unknown = |why: Problem| Description::of([], "The details are not known".into()).remark(&why.detail);
    let mut description = description.unwrap_or_else(unknown);
    if description.is_nothing() {
        return None;
    }
    // A customer reads their own entries whole, so those have only the words that are for their account.
    if let Some(account_view) = caller.account_id().and_then(|account| description.views.get(&account)) {
        description.detail = account_view.clone();
    }
    Some(description)
}

/// Adds what a node says was done at its command line, unless that is there already.
pub fn record_command(app: &App, command: &CommandRecord) -> Result<()> {
    let time = command.time.clamp(0, clock::now());
    let mut description = network::describe(app, &command.change, time)?;
    if let Some(why) = &command.shortfall {
        description = description.unfinished(why);
    }
    let address = command.node.as_ref().map_or("command line".into(), |node| format!("command line at {node}"));
    let key = shortened(&command.id, MAX_ACTOR_CHARS);
    app.db.write_loosely(|db| {
        if count(db, "FROM audit WHERE command = ?", [&key])? == 0 {
            let id =
                add(db, Actor::person(&command.user, &address, None), network::action(&command.change), &description)?;
            db.execute("UPDATE audit SET command = ?, time = ? WHERE id = ?", params![key, time, id])?;
        }
        Result::Ok(())
    })
}

impl App {
    /// Removes the oldest entries, past the bound on either table.
    pub fn trim_audit(&self) -> Result<()> {
        self.db.write_loosely(|db| {
            history::records::trim_largest_accounts(db, "audit", MAX_ROWS)?;
            for (table, id) in [("audit", "id"), ("audit_views", "entry")] {
                let last_to_go = format!("SELECT {id} FROM {table} ORDER BY {id} DESC LIMIT 1 OFFSET ?");
                db.execute(&format!("DELETE FROM audit WHERE id <= ({last_to_go})"), [MAX_ROWS])?;
            }
            Result::Ok(())
        })
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Deed")]
pub struct Entry {
    pub time: String,
    /// The account that it concerns. In the provider's whole log, it is null for an entry that concerns several.
    pub account: Option<i64>,
    pub actor: String,
    /// A customer is not shown the provider's.
    pub address: String,
    /// The id of an operation, or a word like one.
    pub action: String,
    /// What was done, in words for people.
    pub detail: String,
}

pub fn entries(caller: &Caller, OfAccount { account, paging }: OfAccount) -> Result<Listing<Entry>> {
    let account = target_account(caller, account)?;
    caller.app.write_audit_backlog();
    let ids = account.map_or("SELECT id FROM audit".into(), |account| {
        format!("SELECT id FROM audit WHERE account = {account} UNION SELECT entry FROM audit_views WHERE account = {account}")
    });
    // For the provider the parameter is null, so no view is joined.
    let query = format!(
        "SELECT time, audit.account, coalesce(own.actor, audit.actor), iif(own.entry IS NULL, address, ''), action,
            coalesce(own.detail, audit.detail)
        FROM audit LEFT JOIN audit_views AS own ON own.entry = id AND own.account = ?
        WHERE id IN ({ids} ORDER BY id DESC {}) ORDER BY id DESC",
        paging.sql()
    );
    let entry = |(time, stored, actor, address, action, detail): (Seconds, _, _, _, _, _)| Entry {
        time: clock::text(time),
        account: account.or(stored),
        actor,
        address,
        action,
        detail,
    };
    caller.app.db.read(|db| {
        let items = rows(db, &query, [caller.account_id()])?.into_iter().map(entry).collect();
        Ok(paging.listing(items, count(db, &format!("FROM ({ids})"), [])?))
    })
}
