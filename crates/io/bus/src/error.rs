//! Why a message was not carried, or an entry not stored.

use protocol::CallError;

use crate::frame::Unreadable;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BusError {
    /// The node has no connection to the bus, or its connection is stuck.
    #[error("{0}")]
    Disconnected(String),
    /// The node's user on the bus may not do this.
    #[error("{0}")]
    NotPermitted(String),
    /// Nobody listens for the request.
    #[error("it is not on the bus")]
    NoResponder,
    #[error("it did not reply in time")]
    TimedOut,
    /// An entry was to follow a certain other one, and a third came between. Nothing was stored.
    #[error("another node wrote first")]
    Overtaken,
    #[error("it is more than the {max_bytes} bytes that NATS takes at once; raise its max_payload, to 32 MB at most")]
    TooLarge { max_bytes: usize },
    /// The bus's store has failed or is full. An entry may have been stored all the same.
    #[error("{0}")]
    Store(String),
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    /// The node's own copy could not be written.
    #[error("{0}")]
    Disk(String),
}

impl From<BusError> for CallError {
    fn from(error: BusError) -> Self {
        match error {
            BusError::Disk(why) => Self::NotDurable(why),
            BusError::Unreadable(why) => Self::OtherRelease(why.to_string()),
            other => Self::Bus(other.to_string()),
        }
    }
}
