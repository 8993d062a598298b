//! A call and its reply as JSON, on their way to another node or over the control socket.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Call, CallError};

/// The version of the protocol that these envelopes belong to. Each node names it when it describes itself to the
/// cluster. A node that names none speaks [version 1](crate::version_1).
pub const VERSION: u32 = 2;

/// A call of any type.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// The call's [`Call::NAME`].
    pub call: String,
    pub body: Value,
    /// On the control socket: the node that is to answer, in place of the one that the call's route leads to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Reply(Value),
    /// The words are sent beside the error, for a caller whose release does not know that kind of error.
    Error {
        error: Value,
        message: String,
    },
}

impl Request {
    pub fn of<C: Call>(call: &C) -> Result<Self, CallError> {
        Ok(Self { call: C::NAME.into(), body: to_json(call)?, node: None })
    }

    /// Whether a message is one of these, and not a request of version 1.
    pub fn is_envelope(message: &Value) -> bool {
        message.get("call").is_some_and(Value::is_string)
    }
}

impl From<Result<Value, CallError>> for Response {
    fn from(result: Result<Value, CallError>) -> Self {
        match result {
            Ok(reply) => Self::Reply(reply),
            Err(error) => Self::Error { message: error.to_string(), error: to_json(&error).unwrap_or_default() },
        }
    }
}

impl From<Response> for Result<Value, CallError> {
    fn from(response: Response) -> Self {
        match response {
            Response::Reply(reply) => Ok(reply),
            Response::Error { error, message } => Err(from_json(error).unwrap_or(CallError::Unclassified(message))),
        }
    }
}

pub fn to_json(message: &impl Serialize) -> Result<Value, CallError> {
    serde_json::to_value(message).map_err(|why| CallError::Failed(format!("a message cannot be written: {why}")))
}

pub fn from_json<T: DeserializeOwned>(message: Value) -> Result<T, CallError> {
    serde_json::from_value(message).map_err(|why| {
        // The words may quote the message, which can be of any length.
        let why: String = why.to_string().chars().take(200).collect();
        CallError::OtherRelease(format!(
            "a message cannot be read ({}); is it another release's?",
            input::printable(&why)
        ))
    })
}

/// The error for a call whose name this release does not know.
pub fn unknown_call(name: &str) -> CallError {
    CallError::OtherRelease(format!(
        "the node does not take the call {}; is it of another release?",
        input::quote(name)
    ))
}
