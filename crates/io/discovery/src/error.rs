//! Why a source gave no list.

use net::http::StatusCode;

use crate::LookupError;

/// No message repeats a credential.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum SourceError {
    #[error("cannot read {}: {why}", input::quote(.file))]
    Unreadable { file: String, why: String },
    /// A credential or a kubeconfig file was read, and cannot be used.
    #[error("cannot use {}: {why}", input::quote(.file))]
    Unusable { file: String, why: String },
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("the server did not reply in time")]
    TimedOut,
    /// `reason` is Kubernetes's own explanation.
    #[error("the server answers {status}{}", .reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default())]
    Refused { status: StatusCode, reason: Option<String> },
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("it is past the limit of {limit} {unit}")]
    TooLarge { limit: usize, unit: &'static str },
    #[error(transparent)]
    Lookup(#[from] LookupError),
}
