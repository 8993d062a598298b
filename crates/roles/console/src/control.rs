//! Requests from the node's command line.

use std::sync::Arc;

use bus::{ConsoleRequest, Inbox, Message, Reply, Request};
use history::records::{DAY, Span};
use serde_json::Value;

use crate::api::audit;
use crate::caller::Caller;
use crate::problem::{Problem, Result};
use crate::{App, api, editing};

pub async fn take_requests(app: Arc<App>, mut inbox: Inbox) {
    while let Some(message) = inbox.recv().await {
        let Message::Request(request, reply) = message else { continue };
        let app = app.clone();
        tokio::task::spawn_blocking(move || {
            let result = match request {
                Request::Console(request) => reply_to(&app, request).map(Reply::Console),
                Request::Audit(command) => {
                    audit::record_command(&app, &command).map(|()| Reply::Done).map_err(|problem| problem.detail)
                }
                _ => Err("that is for another role".into()),
            };
            reply.send(result).is_ok()
        });
    }
}

/// A plan's faults are a reply, so that the command can show each at its place.
fn reply_to(app: &Arc<App>, request: ConsoleRequest) -> std::result::Result<Value, String> {
    let has_fields = matches!(request, ConsoleRequest::Call { .. });
    answer(app, request).or_else(|problem| match problem.field {
        _ if !problem.faults.is_empty() => Ok(serde_json::json!({ "faults": problem.faults })),
        Some(field) if has_fields => Err(format!("{field}: {}", problem.detail)),
        _ => Err(problem.detail),
    })
}

fn answer(app: &Arc<App>, request: ConsoleRequest) -> Result<Value> {
    match request {
        ConsoleRequest::Call { operation, input, user } => {
            api::by_id(&operation)?.call(&Caller::operator(app, &user), input)
        }
        ConsoleRequest::Usage { metric, account, days: [from, to] } => {
            let days = Span { from, to: to.clamp(from, from.saturating_add(1000 * DAY)), step: DAY };
            Ok(crate::jobs::invoicing::used(app, &metric, account, days)?.into())
        }
        ConsoleRequest::Push { entries, note, dry_run, allow_removals, base, user } => {
            let caller = Caller::operator(app, &user);
            let change = editing::replacing(&caller, entries, note)?;
            let change = editing::Change { allow_removals, base: base.unwrap_or(change.base), ..change };
            let mut review = editing::review(&caller, change.clone())?;
            let mut reply = serde_json::to_value(&review).map_err(Problem::internal)?;
            if !(dry_run || review.changes.is_empty()) {
                let editing::Applied { revision, warnings, .. } = audit::network::apply(&caller, "push", change)?;
                review.warnings.extend(warnings);
                (reply["revision"], reply["warnings"]) = (revision.into(), serde_json::json!(review.warnings));
            }
            if app.node.bus.is_clustered() {
                let brief = |node: &bus::NodeStatus| serde_json::json!({ "name": node.name, "revision": node.revision, "state": node.state });
                reply["nodes"] = app.node.status()?.nodes.iter().map(brief).collect();
            }
            Ok(reply)
        }
    }
}
