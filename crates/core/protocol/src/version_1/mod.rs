//! The protocol of the first release, so that a cluster can be upgraded one node at a time.
//!
//! In version 1 every request was a variant of one nested enum, every reply a variant of another, and every error a
//! string. This module translates between those and today's calls, as JSON, by the table in `calls.rs`. Nothing else in
//! the code knows of version 1, and a call that is added later needs no entry.

mod calls;
mod shape;

use calls::{CALLS, Translation};
use serde_json::{Value, json};

use crate::envelope::Request;
use crate::{CallError, Refusal, RefusalKind};

/// Version 1 had one set of requests between nodes, and another on the control socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    BetweenNodes,
    ControlSocket,
}

/// One exchange in version 1. It translates the reply to the request that it was made for.
#[derive(Clone, Copy)]
pub struct Exchange(&'static Translation);

/// A request in the form of version 1.
pub struct OldRequest {
    pub message: Value,
    pub exchange: Exchange,
}

/// A request of version 1 in today's form.
pub struct TranslatedRequest {
    pub request: Request,
    pub exchange: Exchange,
}

/// Gives nothing for a call that version 1 did not have, or that cannot be made of it.
pub fn write_request(request: &Request, channel: Channel) -> Option<OldRequest> {
    if let Some(node) = &request.node {
        // The node passed `{"at": [NODE, X]}` on to the other as `{"local": X}`.
        return candidates(Channel::BetweenNodes).filter(|known| known.call == request.call).find_map(|known| {
            let passed_on = known.request.to_old(request.body.clone())?.get_mut("local")?.take();
            Some(OldRequest { message: json!({ "at": [node, passed_on] }), exchange: Exchange(known) })
        });
    }
    let known = candidates(channel).find(|known| known.call == request.call)?;
    Some(OldRequest { message: known.request.to_old(request.body.clone())?, exchange: Exchange(known) })
}

pub fn read_request(message: &Value, channel: Channel) -> Result<TranslatedRequest, CallError> {
    if channel == Channel::ControlSocket
        && let Some([Value::String(node), passed_on]) = message["at"].as_array().map(Vec::as_slice)
    {
        let mut translated = read_request(&json!({ "local": passed_on }), Channel::BetweenNodes)?;
        translated.request.node = Some(node.clone());
        return Ok(translated);
    }
    let translated = candidates(channel).find_map(|known| {
        let request = Request { call: known.call.into(), body: known.request.to_new(message)?, node: None };
        Some(TranslatedRequest { request, exchange: Exchange(known) })
    });
    let way_out = "upgrade the node that sent it, which for a push is the console";
    translated.ok_or_else(|| CallError::OtherRelease(format!("the request is of an older release; {way_out}")))
}

fn candidates(channel: Channel) -> impl Iterator<Item = &'static Translation> {
    CALLS.iter().filter(move |known| known.channel == channel)
}

/// An error as version 1 reads it, whatever the request was.
pub fn write_error(error: &CallError) -> Value {
    json!({ "Err": error.to_string() })
}

/// The words of version 1's errors can no longer change, so those that callers act on can be told by them.
fn read_error(words: &str) -> CallError {
    match words {
        "the node is too busy to take the request; try again" => return CallError::Busy,
        "the node is stopping" => return CallError::Stopping,
        _ => {}
    }
    match words.split_once("; ") {
        // The hint may name another customer's host, so it must stand apart from the message.
        Some((message, hint)) if message.ends_with("is not a host that the edge serves") => {
            Refusal { kind: RefusalKind::HostNotServed, message: message.into(), suggestion: Some(hint.into()) }.into()
        }
        _ => CallError::Unclassified(words.into()),
    }
}

/// Whether a reply is of version 1. A node of that version sends one for any request that it cannot read.
pub fn is_reply(message: &Value) -> bool {
    message.get("Ok").or(message.get("Err")).is_some()
}

impl Exchange {
    pub fn write_reply(self, result: Result<Value, CallError>) -> Value {
        match result.and_then(|reply| self.0.reply.to_old(reply).ok_or_else(unexpected_reply)) {
            Ok(reply) => json!({ "Ok": reply }),
            Err(error) => write_error(&error),
        }
    }

    pub fn read_reply(self, message: &Value) -> Result<Value, CallError> {
        if let Some(words) = message["Err"].as_str() {
            return Err(read_error(words));
        }
        message.get("Ok").and_then(|reply| self.0.reply.to_new(reply)).ok_or_else(unexpected_reply)
    }
}

fn unexpected_reply() -> CallError {
    CallError::OtherRelease("the node gave an unexpected reply; is it another version?".into())
}
