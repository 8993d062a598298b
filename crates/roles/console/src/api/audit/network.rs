//! The audit log's words for changes to what is served: by the API and the pages, or by a command.

use std::collections::BTreeSet;
use std::sync::Arc;

use history::Owners;
use plan::names::is_within;
use plan::revision::Kind;
use protocol::audit::NetworkChange;
use protocol::gradual::{self, CancelDrain, CancelShift, DrainFor, StartShift};
use protocol::{CacheSelection, DrainRule, ServerStatus};
use rusqlite::Connection;

use super::description::{Affected, Description};
use crate::App;
use crate::api::plan::Live;
use crate::api::{delivery, drains, network, prefills, published, shifts};
use crate::caller::Caller;
use crate::clock::Seconds;
use crate::editing::{self, Applied, Change};
use crate::problem::{Problem, Result};
use crate::store::{Json, row, rows};

/// The id of the operation that makes such a change, where there is one.
pub(super) fn action(change: &NetworkChange) -> &'static str {
    match change {
        NetworkChange::Drain(_) | NetworkChange::DrainFor(_) => "drain",
        NetworkChange::Undrain(_) | NetworkChange::CancelDrain(_) => "undrain",
        NetworkChange::Shift(_) => "shift",
        NetworkChange::CancelShift(_) => "cancel_shift",
        NetworkChange::Purge { .. } => "purge",
        NetworkChange::Prefill { .. } => "prefill",
        NetworkChange::Publish { .. } => "publish",
        NetworkChange::Unpublish { .. } => "unpublish",
        NetworkChange::ServeVersion { .. } => "serve_version",
        NetworkChange::FlushCache(_) => "flush_cache",
        NetworkChange::ForgetNode(_) => "forget_node",
        NetworkChange::Reload(_) => "reload",
    }
}

/// `time` is when the change was made, which for a command may be long ago.
pub fn describe(app: &App, change: &NetworkChange, time: Seconds) -> Result<Description> {
    let holders = Holders::at(app, time)?;
    Ok(match change {
        NetworkChange::Drain(rule) => drains(app, &holders, "Drained", rule, "")?,
        NetworkChange::Undrain(rule) => drains(app, &holders, "Undrained", rule, "")?,
        NetworkChange::DrainFor(drain) => timed_drain(app, &holders, drain)?,
        NetworkChange::CancelDrain(CancelDrain { rule, start }) => {
            drains(app, &holders, "Cancelled the drain of", rule, &format!(" from {}", gradual::time_text(*start)))?
        }
        NetworkChange::Shift(StartShift { service, server, to_percent, over }) => {
            let pace =
                if over.is_zero() { "at once".into() } else { format!("over {}", humantime::format_duration(*over)) };
            let share = gradual::percent_text(*to_percent);
            Description::of(holders.of(service), format!("Shifted {share} of {service} to server {server}, {pace}"))
        }
        NetworkChange::CancelShift(CancelShift { service, server }) => {
            let shifts = server.as_ref().map_or("the shifts".into(), |server| format!("the shift to server {server}"));
            Description::of(holders.of(service), format!("Cancelled {shifts} in {service}"))
        }
        NetworkChange::Purge { url, prefix: false } => Description::of(holders.of_url(url), format!("Purged {url}")),
        NetworkChange::Purge { url, prefix: true } => {
            Description::of(holders.of_url(url), format!("Purged every URL that starts with {url}"))
        }
        NetworkChange::Prefill { urls, unnamed } => {
            let item = |url: &String| Affected { account: holders.of_url(url), words: url.clone() };
            let description =
                Description::of_items(&Vec::from_iter(urls.iter().map(item)), |urls| format!("Prefilled {urls}"));
            if *unnamed > 0 {
                description.remark(&format!("{} in all", urls.len().saturating_add(*unnamed)))
            } else {
                description
            }
        }
        NetworkChange::Publish { url } => Description::of(holders.of_url(url), format!("Published files at {url}")),
        NetworkChange::Unpublish { url } => {
            Description::of(holders.of_url(url), format!("Removed the published {url}"))
        }
        NetworkChange::ServeVersion { url, version } => {
            let version = version.map_or("the version before".into(), |number| format!("version {number}"));
            Description::of(holders.of_url(url), format!("Went back to {version} of the files at {url}"))
        }
        NetworkChange::FlushCache(selection) => Description::of([], flush(selection)),
        NetworkChange::ForgetNode(node) => Description::of([], format!("Forgot node {node}")),
        NetworkChange::Reload(entries) if entries.is_empty() => Description::of([], "Reloaded the node's files".into()),
        NetworkChange::Reload(entries) => {
            let item = |entry: &protocol::audit::ReloadedEntry| Affected {
                account: if entry.kind.can_be_owned() { holders.of(&entry.name) } else { None },
                words: format!("{} {}", entry.kind.key(), entry.name),
            };
            let items: Vec<_> = entries.iter().map(item).collect();
            Description::of_items(&items, |entries| format!("Reloaded the node's files, which changed {entries}"))
        }
    })
}

/// Whose each name was at some time, if it is still theirs. A domain's next owner reads nothing from before.
struct Holders {
    now: Arc<Owners>,
    /// The domains that an account has lost since that time.
    passed_on: Vec<String>,
}

impl Holders {
    fn at(app: &App, time: Seconds) -> Result<Self> {
        let former: Vec<(String,)> = app.db.read(|db| rows(db, "SELECT domain FROM former WHERE until > ?", [time]))?;
        let passed_on = former.into_iter().map(|(domain,)| domain).collect();
        Ok(Self { now: app.owners()?, passed_on })
    }

    fn of(&self, name: &str) -> Option<i64> {
        let name = plan::names::domain(name.trim()).ok()?.to_string();
        let has_changed_hands = self.passed_on.iter().any(|domain| is_within(&name, domain));
        if has_changed_hands { None } else { self.now.of(&name) }
    }

    /// The URL may lack its scheme.
    fn of_url(&self, url: &str) -> Option<i64> {
        let url = url.trim();
        let parsed = url::Url::parse(url).ok().filter(url::Url::has_host);
        self.of(parsed.or_else(|| url::Url::parse(&format!("https://{url}")).ok())?.domain()?)
    }
}

/// As in " from 2027-01-31T22:00:00Z for 2h", with a space before each part.
pub fn times_in_words(DrainFor { start, length, .. }: &DrainFor) -> String {
    let start = start.map(|start| format!(" from {}", gradual::time_text(start)));
    let length = length.map(|length| format!(" for {}", humantime::format_duration(length)));
    start.into_iter().chain(length).collect()
}

/// The reason for a drain of all services may speak of any customer, so only the provider reads it.
fn timed_drain(app: &App, holders: &Holders, drain @ DrainFor { rule, reason, .. }: &DrainFor) -> Result<Description> {
    let terms = times_in_words(drain);
    Ok(match reason {
        None => drains(app, holders, "Drained", rule, &terms)?,
        Some(reason) if rule.service.is_some() => {
            drains(app, holders, "Drained", rule, &format!("{terms}; reason: {reason}"))?
        }
        Some(reason) => drains(app, holders, "Drained", rule, &terms)?.remark(&format!("reason: {reason}")),
    })
}

/// A drain concerns every account that has a service with one of the servers. `terms` end the sentence.
fn drains(app: &App, holders: &Holders, verb: &str, rule: &DrainRule, terms: &str) -> Result<Description> {
    let subject = match (&rule.server, &rule.site) {
        (Some(server), Some(site)) => format!("server {server} at site {site}"),
        (Some(server), None) => format!("server {server}"),
        (None, site) => format!("site {}", site.as_deref().unwrap_or_default()),
    };
    if let Some(service) = &rule.service {
        return Ok(Description::of(holders.of(service), format!("{verb} {subject} in {service}{terms}")));
    }
    let is_named = |server: &&ServerStatus| {
        rule.server.as_ref().is_none_or(|name| *name == server.server)
            && (rule.site.is_none() || rule.site == server.site)
    };
    let status = app.node.status()?;
    let services: BTreeSet<_> = status.servers.iter().filter(is_named).map(|server| &server.service).collect();
    let item = |service: &String| Affected { account: holders.of(service), words: service.clone() };
    let items: Vec<_> = services.into_iter().map(item).collect();
    Ok(Description::of_items(&items, |services| match services {
        "" => format!("{verb} {subject}{terms}"),
        _ => format!("{verb} {subject} in {services}{terms}"),
    }))
}

fn flush(CacheSelection { name, below, rtype, class }: &CacheSelection) -> String {
    let names = match name {
        Some(name) if *below => format!("{name} and the names below it"),
        Some(name) => name.clone(),
        None => "every name".into(),
    };
    let rtype = rtype.map(|rtype| format!(", of type {}", wire::Rtype(rtype))).unwrap_or_default();
    let class = class.as_ref().map(|class| format!(", for class {class}")).unwrap_or_default();
    format!("Flushed from the resolver's cache: {names}{rtype}{class}")
}

// An input that cannot be read is refused by its operation, so what these three make of one is never recorded.

pub fn drain(input: &drains::Drain) -> NetworkChange {
    input.timed().ok().flatten().map_or_else(|| NetworkChange::Drain(input.rule()), NetworkChange::DrainFor)
}

pub fn undrain(input: &drains::Undrain) -> NetworkChange {
    match input.start() {
        Ok(Some(start)) => NetworkChange::CancelDrain(CancelDrain { rule: input.rule(), start }),
        _ => NetworkChange::Undrain(input.rule()),
    }
}

pub fn shift(input: &shifts::Shift) -> NetworkChange {
    NetworkChange::Shift(input.call().unwrap_or_default())
}

pub fn cancel_shift(input: &shifts::CancelShift) -> NetworkChange {
    NetworkChange::CancelShift(CancelShift { service: input.service.clone(), server: input.server.clone() })
}

pub fn forget(input: &network::OneNode) -> NetworkChange {
    NetworkChange::ForgetNode(input.node.clone())
}

pub fn purge(input: &delivery::Purge) -> NetworkChange {
    NetworkChange::Purge { url: input.url.clone(), prefix: input.prefix }
}

pub fn prefill(input: &prefills::Order) -> NetworkChange {
    NetworkChange::Prefill { urls: vec![input.url.clone()], unnamed: 0 }
}

pub fn publish(input: &published::Publish) -> NetworkChange {
    NetworkChange::Publish { url: input.url.clone() }
}

pub fn unpublish(input: &published::Remove) -> NetworkChange {
    NetworkChange::Unpublish { url: input.url.clone() }
}

pub fn serve_version(input: &published::Rollback) -> NetworkChange {
    NetworkChange::ServeVersion { url: input.url.clone(), version: input.version }
}

pub fn live(caller: &Caller, live: &Live) -> Result<Description> {
    if live.outcome.is_some() { Ok(Description::nothing()) } else { revision(caller, live.revision) }
}

/// Makes a change live and records it, for a revision that a push or an account's new terms make.
pub fn apply(caller: &Caller, action: &str, change: Change) -> Result<Applied> {
    let applied = editing::apply(caller, change)?;
    if applied.is_new {
        super::record_described(caller, action, revision(caller, applied.revision));
    }
    Ok(applied)
}

fn revision(caller: &Caller, number: u64) -> Result<Description> {
    let description = caller.app.db.read(|db| of_revision(db, number))?;
    // A customer's revision is all their own, with its note.
    Ok(if caller.account.is_some() { Description::of(caller.account_id(), description.detail) } else { description })
}

/// Only the provider reads the note, which may speak of several accounts.
pub fn of_revision(db: &Connection, number: u64) -> Result<Description> {
    let item = |(Json(kind), name, account, verb): (Json<Kind>, String, _, String)| Affected {
        account,
        words: format!("{verb} {} {name}", kind.key()),
    };
    let query = "SELECT kind, name, account, iif(old IS NULL, 'added', iif(new IS NULL, 'removed', 'changed'))
        FROM changes WHERE revision = ? ORDER BY new IS NOT NULL, kind, name";
    let items: Vec<_> = rows(db, query, [number as i64])?.into_iter().map(item).collect();
    let description = Description::of_items(&items, |changes| match changes {
        "" => format!("Made revision {number}"),
        _ => format!("Made revision {number}, which {changes}"),
    });
    let (note,): (String,) =
        row(db, "SELECT note FROM revisions WHERE number = ?", [number as i64])?.ok_or(Problem::missing("revision"))?;
    Ok(if note.is_empty() { description } else { description.remark(&format!("note: {note}")) })
}
