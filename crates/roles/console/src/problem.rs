//! Why a request failed (RFC 9457).

use hyper::StatusCode;
use plan::revision::Fault;
use protocol::{CallError, Refusal, RefusalKind, Searched};
use schemars::JsonSchema;
use serde::Serialize;

use crate::api::consequences::Consequences;

pub type Result<T> = std::result::Result<T, Problem>;

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Problem {
    pub title: &'static str,
    pub status: u16,
    pub detail: String,
    /// The input at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// Of a plan that does not compile.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<Fault>,
    /// Of a change that waits for its review.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consequences: Option<Box<Consequences>>,
    /// No node has the role that was asked. So nothing has changed, which is not certain of another 503.
    #[serde(skip)]
    pub is_role_absent: bool,
}

/// Who is told of a problem. A customer learns nothing of the provider's nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reader {
    Provider,
    Customer,
}

/// What a customer is told of edges that lack a change.
pub const SOME_EDGES_ARE_AWAY: &str = "some edges cannot be reached; each makes the change when it is back";

/// Where an error's own words may name a node or a file, they go to the log instead.
fn words_for_customer(error: CallError) -> String {
    match error {
        CallError::Busy | CallError::Stopping => error.to_string(),
        CallError::NoRole { role, .. } => CallError::NoRole { role, searched: Searched::OneNode }.to_string(),
        CallError::Postponed(_) => SOME_EDGES_ARE_AWAY.into(),
        _ => {
            tracing::warn!("a customer's request has failed: {}", input::printable(&error.to_string()));
            let effect = if error.may_take_effect() { "could not confirm that" } else { "cannot do that now" };
            format!("the network {effect}; try again, or ask the provider")
        }
    }
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self {
            title,
            status: status.as_u16(),
            detail: detail.into(),
            field: None,
            faults: Vec::new(),
            consequences: None,
            is_role_absent: false,
        }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, detail)
    }

    pub fn field(field: &str, detail: impl Into<String>) -> Self {
        Self { field: Some(field.into()), ..Self::invalid(detail) }
    }

    /// What is another's is missing too, so that nobody learns that it is there.
    pub fn missing(what: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no such {what}"))
    }

    pub fn forbidden(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }

    pub fn conflict(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, detail)
    }

    pub fn busy(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, detail)
    }

    pub fn unavailable(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }

    /// This is the one place where a call's error gets its status, and its words for a customer.
    pub fn of_call(error: CallError, reader: Reader) -> Self {
        let is_role_absent = matches!(error, CallError::NoRole { .. });
        let detail = match (error, reader) {
            (CallError::Refused(refusal), _) => return Self::of_refusal(refusal, reader),
            (error, Reader::Provider) => error.to_string(),
            (error, Reader::Customer) => words_for_customer(error),
        };
        Self { is_role_absent, ..Self::unavailable(detail) }
    }

    fn of_refusal(refusal: Refusal, reader: Reader) -> Self {
        match (refusal.kind, reader) {
            (RefusalKind::Conflict, Reader::Provider) => Self::conflict(refusal.message),
            (RefusalKind::Conflict, Reader::Customer) => Self::conflict(
                "the network did not take the change; check that its servers are up, or ask the provider",
            ),
            (_, Reader::Provider) => Self::invalid(refusal.to_string()),
            // The refusal's suggestion is left out, since it may name what is another customer's.
            (_, Reader::Customer) => Self::invalid(refusal.message),
        }
    }

    /// Names the input at fault, if the request is to blame at all.
    pub fn blaming(self, field: &str) -> Self {
        if self.code() == StatusCode::UNPROCESSABLE_ENTITY { Self { field: Some(field.into()), ..self } } else { self }
    }

    /// The cause goes to the log, since it may name the node's files.
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!("the console: {}", input::printable(&format!("{cause:#}")));
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the console cannot do that now; the node's log says why")
    }

    pub fn code(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or_default()
    }
}

/// The history's.
impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        Self::unavailable(format!("the history cannot be read: {error:#}"))
    }
}

impl From<rusqlite::Error> for Problem {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DatabaseBusy) => {
                Self::unavailable("another program has locked the database; try again")
            }
            _ => Self::internal(error),
        }
    }
}
