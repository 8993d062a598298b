//! Why a request failed (RFC 9457).

use hyper::StatusCode;
use plan::revision::Fault;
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

    pub fn no_edge() -> Self {
        Self { is_role_absent: true, ..Self::unavailable(bus::NO_EDGE) }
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
