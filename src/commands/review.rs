//! The console's review of a change to the plan, as `push` and `rollback` show it.

use std::io::{self, IsTerminal};

use anyhow::{Context, bail};
use input::printable;
use plan::revision::Fault;
use serde_json::Value;

use super::access::cells;
use crate::config::Invalid;
use crate::output::{Format, Rows, count, emit, remark};

/// Fails with the faults of a plan that does not compile, and then `conclusion`.
pub fn refuse_faults(reply: &Value, conclusion: &str) -> anyhow::Result<()> {
    if !reply["faults"].is_null() {
        bail!(Invalid(format!("{}{conclusion}", fault_lines(&reply["faults"]))));
    }
    Ok(())
}

/// Prints the warnings, the diff and the replay, and whether the change is live.
pub fn print(format: Format, reply: &Value) -> anyhow::Result<()> {
    remark(&fault_lines(&reply["warnings"]));
    let changes = reply["changes"].as_array().map_or(&[][..], Vec::as_slice);
    let columns = ["kind", "name", "action"];
    emit(
        format,
        reply,
        || text(reply, changes),
        || Rows::new(columns, changes.iter().map(|change| cells(change, columns))),
    )
}

/// Whether there is somebody to ask.
pub fn has_terminal() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Asks first if `command` would remove most entries of a kind, and fails unless the user agrees. Says whether it asked.
pub fn confirm_removals(review: &Value, command: &str) -> anyhow::Result<bool> {
    let removals = review["removals"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let listed: String = removals.map(|removal| format!("  {}\n", printable(removal))).collect();
    if listed.is_empty() {
        return Ok(false);
    }
    remark(&format!("This {command} removes\n{listed}Go ahead? [y/N] "));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    if !["y", "yes"].contains(&&*answer.trim().to_lowercase()) {
        bail!("nothing has changed");
    }
    Ok(true)
}

fn fault_lines(faults: &Value) -> String {
    let faults: Vec<Fault> = serde_json::from_value(faults.clone()).unwrap_or_default();
    let line =
        |fault: &Fault| format!("{}{}\n", if fault.is_error { "" } else { "warning: " }, printable(&fault.to_string()));
    faults.iter().map(line).collect()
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
    let undoes = reply["undoes"].as_u64().map(|number| format!("; it undoes revision {number}")).unwrap_or_default();
    let end = match reply["revision"].as_u64() {
        Some(number) => format!("revision {number} is live, with {}{undoes}\n", count(changes.len(), "change")),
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
