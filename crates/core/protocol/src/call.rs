//! What makes a type a call.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{CallError, Role, Unreached};

/// How long another node is waited for when a call takes it no work.
pub const BRIEF: Duration = Duration::from_secs(2);
/// How long another node is waited for when a call may take it some work.
pub const LONG: Duration = Duration::from_secs(25);

/// A request that one role makes of another, at this node or at others.
pub trait Call: Serialize + DeserializeOwned + Clone + Send + Sync + 'static {
    type Reply: Serialize + DeserializeOwned + Send + 'static;
    /// Nodes know the call by this name, so it must never change.
    const NAME: &'static str;
    const ROUTE: Route;
    const ACCESS: Access = Access::Command;
    /// How long each node is waited for when the call goes to several at once.
    const TIMEOUT: Duration = LONG;
}

/// Which nodes a call is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    ThisNode,
    /// The nearest node that has one of these roles: this node, then those at its site, then the rest.
    Nearest(&'static [Role]),
    /// Every node that has the role.
    Every(Role),
    EveryNode,
}

impl Route {
    /// The roles of which a node needs one to take the call. It is empty if any node takes it.
    pub fn roles(&self) -> &[Role] {
        match self {
            Self::ThisNode | Self::EveryNode => &[],
            Self::Nearest(roles) => roles,
            Self::Every(role) => std::slice::from_ref(role),
        }
    }
}

/// Which NATS subject carries a call to another node. Operators permit the two subjects separately.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// What edges and authorities need of each other in their daily work.
    Ask,
    /// What only a console or an operator's node needs, such as trying a revision.
    Command,
}

impl Access {
    /// The second word of the subject, as in `waypost.ask.NODE`.
    pub fn subject_word(self) -> &'static str {
        match self {
            Self::Ask => "ask",
            Self::Command => "command",
        }
    }
}

/// What one of several nodes made of a call.
#[derive(Clone, Debug)]
pub struct NodeReply<T> {
    pub node: String,
    pub result: Result<T, CallError>,
}

impl<T> NodeReply<T> {
    /// The node and the reason, if it has not done what was asked.
    pub fn shortfall(&self) -> Option<Unreached> {
        let error = self.result.as_ref().err()?;
        Some(Unreached { node: self.node.clone(), reason: error.reason() })
    }
}
