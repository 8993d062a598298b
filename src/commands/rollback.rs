//! `waypost rollback`: the console's review of a rollback, and then the rollback itself.

use std::path::Path;

use anyhow::{Context, bail};
use input::printable;
use protocol::console::RunOperation;
use serde_json::{Value, json};

use super::{access, review};
use crate::cli::console::Rollback;
use crate::client::Client;

pub fn run(
    config: &Path,
    Rollback { revision, dry_run, force, allow_removals, output }: Rollback,
) -> anyhow::Result<()> {
    let client = Client::of(config)?;
    let call =
        |operation: &str, input| client.ask(RunOperation { operation: operation.into(), input, user: access::user() });
    let last = call("list_revisions", json!({ "limit": 1 }))?["items"][0]["number"].as_u64();
    let last = last.context("there is no revision to undo; a change to the node's own files makes none")?;
    let number = revision.map_or(last, u64::from);
    if number > last {
        bail!("there is no revision {number}; the last is {last}");
    }

    let refusal = format!("the plan would be invalid without revision {number}, so nothing has changed");
    let mut reply = call("review_rollback", json!({ "number": number }))?;
    review::refuse_faults(&reply, &refusal)?;
    let has_changes = reply["changes"].as_array().is_some_and(|changes| !changes.is_empty());
    if has_changes && !dry_run {
        if !force {
            refuse_later_changes(&reply, number)?;
        }
        let allow_removals = allow_removals || review::has_terminal() && review::confirm_removals(&reply, "rollback")?;
        let live =
            call("roll_back", json!({ "number": number, "base": reply["base"], "allow_removals": allow_removals }))?;
        review::refuse_faults(&live, &refusal)?;
        reply["revision"] = live["revision"].clone();
        access::print_warnings(&live);
    }
    reply["undoes"] = number.into();
    review::print(output.format, &reply)
}

fn refuse_later_changes(review: &Value, number: u64) -> anyhow::Result<()> {
    let later = review["changed_later"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let later: Vec<String> = later.map(printable).collect();
    if !later.is_empty() {
        let way_out = "roll back the later ones first, or give --force to undo their changes to those entries too";
        bail!("revision {number} cannot be undone alone, so nothing has changed: {}; {way_out}", later.join(", "));
    }
    Ok(())
}
