//! `waypost push`: a plan in files becomes a revision.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use input::{Files, Place, Problems, beside, printable, quote_path, read_document};
use plan::revision::{self, Declared, Entry, Fault, Kind};
use serde_json::Value;

use super::access::{self, cells};
use crate::cli::console::Push;
use crate::client;
use crate::config::Invalid;
use crate::disk::Disk;
use crate::output::{Rows, count, emit, remark};

/// The keys whose values are files of text.
const FILE_KEYS: [&str; 4] = ["file", "list", "ca", "token_file"];
const MAX_FILE_BYTES: u64 = 64 << 20;
/// Of all the files that a plan names. No revision may be larger.
const MAX_PLAN_BYTES: usize = 128 << 20;
const MAX_FILES: usize = 1000;

pub fn run(config: &Path, Push { plan, note, dry_run, allow_removals, output }: Push) -> anyhow::Result<()> {
    let entries = read(&plan)?;
    let has_terminal = io::stdin().is_terminal() && io::stderr().is_terminal();
    let base = if has_terminal && !dry_run && !allow_removals { ask_about_removals(config, &entries)? } else { None };
    let allow_removals = allow_removals || base.is_some();
    let request = protocol::console::Push { entries, note, dry_run, allow_removals, base, user: access::user() };
    let reply = client::ask(config, request)?;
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

/// Asks first if the push would remove most entries of a kind. If the user agrees, it returns the revision that the
/// question was about.
fn ask_about_removals(config: &Path, entries: &[Entry]) -> anyhow::Result<Option<u64>> {
    let dry_run = protocol::console::Push {
        entries: entries.into(),
        note: String::new(),
        dry_run: true,
        allow_removals: false,
        base: None,
        user: access::user(),
    };
    let review = client::ask(config, dry_run)?;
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

fn read(path: &Path) -> Result<Vec<Entry>, Invalid> {
    let mut problems = Problems::default();
    let Some(mut root) = read_document(path, &Disk, &mut problems) else { return Err(Invalid::listing(&problems)) };
    let declared = revision::declared(&root);
    let mut seen = BTreeMap::new();
    for kind in Kind::ALL {
        root.entries(kind.key(), &mut problems).into_iter().for_each(|value| _ = value.into_table(&mut problems));
    }
    root.finish("a pushed plan", &mut problems);
    let mut bytes_left = MAX_PLAN_BYTES;
    let with_files = |Declared { mut entry, file, line }| {
        let place = Place::whole(&file).at(line);
        if let Some(first) = seen.insert((entry.kind, entry.name.clone()), place.clone()) {
            problems
                .error(&place, format!("this {} is already defined at {first}; keep one of the two", entry.kind.key()));
        }
        entry.files =
            files(&entry, &file, &mut bytes_left).map_err(|why| problems.error(&place, why)).unwrap_or_default();
        entry
    };
    let entries = declared.into_iter().map(with_files).collect();
    if problems.errors() > 0 { Err(Invalid::listing(&problems)) } else { Ok(entries) }
}

/// What an entry names, and what its zone files include, by their paths from the file that `declares` it.
fn files(entry: &Entry, declares: &Path, bytes_left: &mut usize) -> Result<BTreeMap<String, String>, String> {
    if entry.settings.contains_key("routes") {
        return Err("`routes` cannot be pushed; keep this site in the nodes' own files".into());
    }
    let mut wanted = Vec::new();
    let mut files = BTreeMap::new();
    entry.settings.iter().for_each(|(key, value)| named(key, value, &mut wanted));
    while let Some(name) = wanted.pop() {
        let path = beside(declares, &name);
        let key = name.to_string_lossy().into_owned();
        if files.contains_key(&key) {
            continue;
        } else if files.len() == MAX_FILES {
            return Err(format!("an entry may name {MAX_FILES} files"));
        } else if *bytes_left == 0 {
            return Err(format!("the plan's files are past the limit of {} MiB", MAX_PLAN_BYTES >> 20));
        }
        let bytes =
            Disk.read_text(&path, MAX_FILE_BYTES).map_err(|why| format!("cannot read {}: {why}", quote_path(&path)))?;
        *bytes_left = bytes_left.saturating_sub(bytes.len());
        let text = input::text::decode(&bytes).into_owned();
        for line in text.lines().filter(|_| entry.kind == Kind::Zone) {
            if let [directive, included, ..] =
                line.split([' ', '\t', '"', ';']).filter(|word| !word.is_empty()).collect::<Vec<_>>()[..]
                && directive.eq_ignore_ascii_case("$include")
            {
                let near = beside(&name, Path::new(included));
                wanted.push(if beside(declares, &near).exists() { near } else { included.into() });
            }
        }
        files.insert(key, text);
    }
    Ok(files)
}

fn named(key: &str, value: &Value, paths: &mut Vec<PathBuf>) {
    match value {
        Value::String(path) if FILE_KEYS.contains(&key) => paths.push(path.trim().into()),
        Value::Array(items) => items.iter().for_each(|item| named(key, item, paths)),
        // These two have keys of the user's choosing, with text.
        Value::Object(table) if !["labels", "latency"].contains(&key) => {
            table.iter().for_each(|(key, value)| named(key, value, paths))
        }
        _ => {}
    }
}
