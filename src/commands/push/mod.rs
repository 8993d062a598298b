//! `waypost push`: a plan in files becomes a revision.

mod plan_files;

use std::collections::BTreeSet;
use std::path::Path;

use plan_files::PlanFiles;
use protocol::CallError;
use protocol::console::{self, PushByDigest, PushOutcome};
use serde_json::Value;

use super::{access, review};
use crate::cli::console::Push;
use crate::client::Client;

/// Two rounds are usual, and three if a zone includes files. More come only of revisions that others make meanwhile.
const MAX_ROUNDS: usize = 4;

pub fn run(config: &Path, Push { plan, note, dry_run, allow_removals, output }: Push) -> anyhow::Result<()> {
    let mut plan = PlanFiles::open(&plan)?;
    let client = match Client::of(config) {
        Ok(client) => client,
        Err(error) => return Err(plan.own_faults_before(error)),
    };
    let has_terminal = review::has_terminal();
    let base = if has_terminal && !dry_run && !allow_removals { ask_about_removals(&client, &mut plan)? } else { None };
    let allow_removals = allow_removals || base.is_some();
    let push = console::Push { entries: Vec::new(), note, dry_run, allow_removals, base, user: access::user() };
    let reply = send(&client, &mut plan, push)?;
    review::refuse_faults(&reply, "the plan is invalid, so nothing has changed")?;
    review::print(output.format, &reply)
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
    let reply = send(client, plan, dry_run)?;
    Ok(if review::confirm_removals(&reply, "push")? { reply["base"].as_u64() } else { None })
}
