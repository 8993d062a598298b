//! What becomes of an account's names when its terms change.

use plan::names::is_within;
use plan::revision::{Entry, Kind};
use serde_json::Value;

use super::{delivery, published};
use crate::account::Account;
use crate::caller::Caller;
use crate::editing::{self, Change, Named};
use crate::problem::{Problem, Result};

fn has(account: &Account, name: &str) -> bool {
    account.domains().iter().any(|domain| is_within(name, domain))
}

/// Takes out what the account no longer has, so that nothing is served unbilled or passes to the next owner, and sets
/// `public_only` on what it has. The plan's part of this is one revision.
pub fn follow(caller: &Caller, old: &Account, new: &Account) -> Result<()> {
    if (old.domains(), old.terms.private_networks) == (new.domains(), new.terms.private_networks) {
        return Ok(());
    }
    let is_lost = |name: &str| has(old, name) && !has(new, name);
    // In this order, so that the outline has a revision that another console has just made.
    let (status, revision) = (caller.app.node.fresh_status()?, &caller.app.node.outline()?.revision);
    let mut change = Change { base: revision.number, note: "New terms for an account".into(), ..Change::default() };
    for entry in revision.entries.iter().filter(|entry| entry.kind.is_domain()) {
        if is_lost(&entry.name) {
            change.remove.push(Named { kind: entry.kind, name: entry.name.clone() });
        } else if has(new, &entry.name) && entry.kind != Kind::Zone {
            change.put.push(confined(entry.clone(), new, is_lost));
        }
    }
    let first = |why: Problem| Problem::field("terms.domains", format!("change this first: {}", why.detail));
    editing::review(caller, change.clone()).map_err(first)?;
    // While the edges still know the hosts.
    for host in delivery::names(caller, &status).into_iter().filter(|host| is_lost(host)) {
        // An edge that is away makes these changes when it is back.
        let in_time =
            |why: Problem| if why.code() == hyper::StatusCode::SERVICE_UNAVAILABLE { Ok(()) } else { Err(why) };
        published::withdraw(caller, host)?.into_iter().try_for_each(in_time)?;
        delivery::purge(caller, delivery::Purge { url: format!("{host}/"), prefix: true })
            .map(drop)
            .or_else(in_time)?;
    }
    editing::apply(caller, change).map(drop).map_err(first)
}

fn confined(mut entry: Entry, account: &Account, is_lost: impl Fn(&str) -> bool) -> Entry {
    entry.settings.insert("public_only".into(), (!account.terms.private_networks).then_some(true).into());
    let goes = |host: &Value| host.as_str().and_then(plan::host_name).is_some_and(|host| is_lost(&host));
    for key in ["aliases", "path_hosts"] {
        match entry.settings.get_mut(key) {
            Some(Value::Array(hosts)) => hosts.retain(|host| !goes(host)),
            Some(host) if goes(host) => *host = Value::Null,
            _ => {}
        }
    }
    entry
}
