//! `waypost push`: a plan in files becomes a revision.

mod plan_files;

use std::collections::BTreeSet;
use std::io::{self, IsTerminal};
use std::path::Path;

use anyhow::{Context, bail};
use input::printable;
use plan::revision::Fault;
use plan_files::PlanFiles;
use protocol::CallError;
use protocol::console::{self, PushByDigest, PushOutcome};
use serde_json::Value;

use super::access::{self, cells};
use crate::cli::console::Push;
use crate::client::Client;
use crate::config::Invalid;
use crate::output::{Rows, count, emit, remark};

/// Two rounds are usual, and three if a zone includes files. More come only of revisions that others make meanwhile.
const MAX_ROUNDS: usize = 4;

pub fn run(config: &Path, Push { plan, note, dry_run, allow_removals, output }: Push) -> anyhow::Result<()> {
    let mut plan = PlanFiles::open(&plan)?;
    let client = match Client::of(config) {
        Ok(client) => client,
        Err(error) => return Err(plan.own_faults_before(error)),
    };
    let has_terminal = io::stdin().is_terminal() && io::stderr().is_terminal();
    let base = if has_terminal && !dry_run && !allow_removals { ask_about_removals(&client, &mut plan)? } else { None };
    let allow_removals = allow_removals || base.is_some();
    let push = console::Push { entries: Vec::new(), note, dry_run, allow_removals, base, user: access::user() };
    let reply = send(&client, &mut plan, push)?;
    let listed = |key: &str| -> String {
        let faults: Vec<Fault> = serde_json::from_value(reply[key].clone()).unwrap_or_default();
        faults
            .iter()
            .map(|fault| {
                format!("{}{}\n", if fault.is_error { "" } else { "warning: " }, printable(&fault.to_string()))
            })
            .collect()
    };
    if !reply["faults"].is_null() {
        bail!(Invalid(format!("{}the plan is invalid, so nothing has changed", listed("faults"))));
    }
    remark(&listed("warnings"));
    let changes = reply["changes"].as_array().map_or(&[][..], Vec::as_slice);
    let columns = ["kind", "name", "action"];
    emit(
        output.format,
        &reply,
        || text(&reply, changes),
        || Rows::new(columns, changes.iter().map(|change| cells(change, columns))),
    )
}

/// Names the plan's entries by their digests, and sends those that the console lacks.
fn send(client: &Client, plan: &mut PlanFiles, push: console::Push) -> anyhow::Result<Value> {
    let mut to_send = BTreeSet::new();
    for _ in 0..MAX_ROUNDS {
        let call = PushByDigest { push: push.clone(), digests: plan.digests(), sent: plan.entries_at(&to_send) };
        match client.ask(call) {
            Ok(PushOutcome::Done(reply)) => return Ok(reply),
            Ok(PushOutcome::Lacking(positions)) => to_send.extend(plan.read_lacking(&positions)?),
            // An older console takes only whole plans.
            Err(error) if matches!(error.downcast_ref(), Some(CallError::OtherRelease(_))) => break,
            Err(error) => return Err(plan.own_faults_before(error)),
        }
    }
    client.ask(console::Push { entries: plan.all_entries()?, ..push })
}

/// Asks first if the push would remove most entries of a kind. If the user agrees, it returns the revision that the
/// question was about.
fn ask_about_removals(client: &Client, plan: &mut PlanFiles) -> anyhow::Result<Option<u64>> {
    let dry_run = console::Push {
        entries: Vec::new(),
        note: String::new(),
        dry_run: true,
        allow_removals: false,
        base: None,
        user: access::user(),
    };
    let review = send(client, plan, dry_run)?;
    let removals = review["removals"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let listed: String = removals.map(|removal| format!("  {}\n", printable(removal))).collect();
    if listed.is_empty() {
        return Ok(None);
    }
    remark(&format!("This push removes\n{listed}Go ahead? [y/N] "));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    if !["y", "yes"].contains(&&*answer.trim().to_lowercase()) {
        bail!("nothing has changed");
    }
    Ok(review["base"].as_u64())
}

fn text(reply: &Value, changes: &[Value]) -> String {
    let one = |change| {
        let [action, kind, name, diff] = cells(change, ["action", "kind", "name", "diff"]);
        let lines = diff
            .lines()
            .filter(|line| !line.starts_with("@@"))
            .map(|line| format!("  {}\n", printable(&line.replace('\t', " "))));
        format!("{action} {kind} {}\n{}\n", printable(&name), lines.collect::<String>())
    };
    let end = match reply["revision"].as_u64() {
        Some(number) => format!("revision {number} is live, with {}\n", count(changes.len(), "change")),
        None if changes.is_empty() => format!("nothing differs from revision {}\n", reply["base"]),
        None => "nothing has changed, since this was a dry run\n".into(),
    };
    let nodes = reply["nodes"].as_array().map(|nodes| {
        let rows = nodes.iter().map(|node| cells(node, ["name", "revision", "state"]));
        Rows::new(["NODE", "REVISION", "STATE"], rows).text()
    });
    changes.iter().map(one).chain(replay_text(reply)).chain(nodes).chain([end]).collect()
}

/// How many queries would move, and each server's share before and after. Nothing, if no query was replayed.
fn replay_text(reply: &Value) -> Option<String> {
    let replay = &reply["replay"];
    let queries = replay["queries"].as_u64().filter(|queries| *queries > 0)?;
    let percent = |share: &Value| format!("{:.1}%", 100.0 * share.as_f64().unwrap_or(0.0));
    let kind = if reply["replay_is_simulated"] == true { "simulated" } else { "recent" };
    let noun = input::plural(queries as usize, "query");
    let mut text =
        format!("replay: {} of {queries} {kind} {noun} would go elsewhere\n", percent(&replay["moved_share"]));
    if let Some(servers) = replay["servers"].as_array().filter(|servers| !servers.is_empty()) {
        let rows = servers.iter().map(|server| {
            let [service, name, target] = cells(server, ["service", "server", "target"]);
            [service, name, target, percent(&server["live_share"]), percent(&server["candidate_share"])]
        });
        text += &Rows::new(["SERVICE", "SERVER", "TARGET", "NOW", "AFTER"], rows).text();
    }
    Some(text)
}
