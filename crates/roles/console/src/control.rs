//! The calls that the console answers: those of the command line, and those of other nodes.

use std::sync::Arc;

use history::records::{DAY, Span};
use hyper::StatusCode;
use net::Spawner;
use plan::revision::PackedEntry;
use protocol::console::{GetUsage, Push, PushByDigest, PushOutcome, RecordCommand, RunOperation};
use protocol::{Call, CallError, NodeStatus, Refusal, RefusalKind};
use serde_json::{Value, json};

use crate::api::audit;
use crate::caller::Caller;
use crate::editing::Found;
use crate::problem::{Problem, Result};
use crate::{App, api, editing};

const MAX_USAGE_DAYS: i64 = 1000;

pub fn serve(app: &Arc<App>, tasks: &Spawner) {
    serve_blocking(app, tasks, |app, call| with_faults_as_reply(run_operation(app, call)));
    serve_blocking(app, tasks, |app, call| with_faults_as_reply(push(app, call, Vec::new())));
    serve_blocking(app, tasks, push_by_digest);
    serve_blocking(app, tasks, usage);
    serve_blocking(app, tasks, |app, RecordCommand(command)| audit::record_command(app, &command));
}

fn serve_blocking<C: Call>(app: &Arc<App>, tasks: &Spawner, answer: fn(&Arc<App>, C) -> Result<C::Reply>) {
    app.node.bus.serve(tasks, app, move |app, call: C| net::blocking(move || answer(&app, call).map_err(call_error)));
}

fn call_error(problem: Problem) -> CallError {
    match problem.code() {
        StatusCode::CONFLICT => Refusal::new(RefusalKind::Conflict, problem.detail).into(),
        code if code.is_client_error() => CallError::refused(problem.detail),
        _ => CallError::Failed(problem.detail),
    }
}

/// A plan's faults are a reply, so that the command can show each at its place.
fn with_faults_as_reply(result: Result<Value>) -> Result<Value> {
    match result {
        Err(problem) if !problem.faults.is_empty() => Ok(json!({ "faults": problem.faults })),
        other => other,
    }
}

fn run_operation(app: &Arc<App>, RunOperation { operation, input, user }: RunOperation) -> Result<Value> {
    api::by_id(&operation)?.call(&Caller::operator(app, &user), input).map_err(|problem| match &problem.field {
        Some(field) => Problem { detail: format!("{field}: {}", problem.detail), ..problem },
        None => problem,
    })
}

fn usage(app: &Arc<App>, GetUsage { metric, account, days: [from, to] }: GetUsage) -> Result<Vec<i64>> {
    let days = Span { from, to: to.clamp(from, from.saturating_add(MAX_USAGE_DAYS * DAY)), step: DAY };
    crate::jobs::invoicing::used(app, &metric, account, days)
}

fn push_by_digest(app: &Arc<App>, PushByDigest { push: call, digests, sent }: PushByDigest) -> Result<PushOutcome> {
    Ok(match app.last_push.find(&digests.0, sent, &app.node.outline()?.revision)? {
        Found::Lacking(positions) => PushOutcome::Lacking(positions),
        Found::All(entries) => PushOutcome::Done(with_faults_as_reply(push(app, call, entries))?),
    })
}

/// `entries` are those that are pushed beside the call's own.
fn push(app: &Arc<App>, call: Push, mut entries: Vec<PackedEntry>) -> Result<Value> {
    let Push { entries: whole_entries, note, dry_run, allow_removals, base, user } = call;
    entries.extend(whole_entries.into_iter().map(PackedEntry::from));
    let caller = Caller::operator(app, &user);
    let change = editing::replacing(&caller, entries, note)?;
    let change = editing::Change { allow_removals, base: base.unwrap_or(change.base), ..change };
    let mut review = editing::review(&caller, change.clone())?;
    let mut reply = serde_json::to_value(&review).map_err(Problem::internal)?;
    if !(dry_run || review.changes.is_empty()) {
        let applied = audit::network::apply(&caller, "push", change)?;
        review.warnings.extend(applied.warnings);
        reply["revision"] = applied.revision.into();
        reply["warnings"] = json!(review.warnings);
    }
    if app.node.bus.can_have_peers() {
        let brief = |node: &NodeStatus| json!({ "name": node.name, "revision": node.revision, "state": node.state });
        reply["nodes"] = app.node.status_without_services()?.nodes.iter().map(brief).collect();
    }
    Ok(reply)
}
