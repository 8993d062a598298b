//! Why a call failed. Code decides by the kind of an error, and its words are only for people.

use std::fmt;

use input::quote;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Role;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum CallError {
    /// No node has the role that takes the call, so nothing has changed.
    #[error("{}", missing_role(*role, searched))]
    NoRole { role: Role, searched: Searched },
    /// These nodes were tried in turn, and none replied. One may have acted on the call all the same.
    #[error("{}", .0.last().map(cannot_reach).unwrap_or_default())]
    Unreachable(Vec<Unreached>),
    /// No node has made the change yet, but it is kept for these, and each makes it when it is back.
    #[error("{}", Unreached::summary(.0))]
    Postponed(Vec<Unreached>),
    /// The bus cannot be reached, cannot store what it is given, or does not permit this node the call.
    #[error("{0}")]
    Bus(String),
    #[error("the node is too busy to take the request; try again")]
    Busy,
    #[error("the node is stopping")]
    Stopping,
    /// The change is in force where it was made, but could not be stored.
    #[error("{0}")]
    NotDurable(String),
    /// The request itself is at fault, so asking again would not help.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The node could not do the work, through no fault of the request: a disk has failed, for instance.
    #[error("{0}")]
    Failed(String),
    /// The two ends are of releases that do not share this call.
    #[error("{0}")]
    OtherRelease(String),
    /// An error of unknown kind, from a node of another release. Its words may name anything, so customers never see them.
    #[error("{0}")]
    Unclassified(String),
}

/// Where a role was looked for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Searched {
    OneNode,
    Cluster,
    /// Only among the nodes that this one knew of when it was cut off from the bus, for this reason.
    KnownNodes(String),
}

impl CallError {
    /// A failure of the node's own, in the words of its cause and of the causes behind that.
    pub fn failed(cause: impl fmt::Display) -> Self {
        Self::Failed(format!("{cause:#}"))
    }

    /// A refusal that no caller needs to tell from others.
    pub fn refused(why: impl fmt::Display) -> Self {
        Refusal::new(RefusalKind::Invalid, why).into()
    }

    pub fn is_refusal(&self, kind: RefusalKind) -> bool {
        matches!(self, Self::Refused(refusal) if refusal.kind == kind)
    }

    /// Whether the change that was asked for may have been made, or may still be.
    pub fn may_take_effect(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::Postponed(_) | Self::NotDurable(_))
    }

    /// The error's words for a list that names the node already.
    pub fn reason(&self) -> String {
        match self {
            Self::Unreachable(nodes) if nodes.len() == 1 => nodes[0].reason.clone(),
            other => other.to_string(),
        }
    }
}

fn cannot_reach(unreached: &Unreached) -> String {
    format!("cannot reach node {}: {}", quote(&unreached.node), unreached.reason)
}

fn missing_role(role: Role, searched: &Searched) -> String {
    let table = role.table();
    match searched {
        Searched::OneNode if role == Role::Traffic => {
            "the node does not analyse its traffic; add a [traffic] table and restart it".into()
        }
        Searched::OneNode => {
            let article = if matches!(role, Role::Authority | Role::Edge) { "an" } else { "a" };
            format!("the node has no {table}; add {article} [{table}] table and restart it")
        }
        Searched::Cluster => format!("no node of the cluster has [{table}]; add it to one, and restart that node"),
        Searched::KnownNodes(why) => {
            format!("this node knows of none with [{table}], and is cut off from the bus: {why}")
        }
    }
}

/// What is wrong with a request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub kind: RefusalKind,
    pub message: String,
    /// A "did you mean" hint. It stands apart because it may name what belongs to another customer.
    pub suggestion: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RefusalKind {
    /// This edge does not serve the URL's host. Another edge may.
    HostNotServed,
    /// The request does not fit the state that the network is in, as when another push is under way.
    Conflict,
    /// Any other fault of the request, also one of a kind that only a newer release knows.
    #[serde(other)]
    Invalid,
}

impl Refusal {
    pub fn new(kind: RefusalKind, message: impl fmt::Display) -> Self {
        Self { kind, message: format!("{message:#}"), suggestion: None }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.suggestion.as_ref().map_or(Ok(()), |suggestion| write!(f, "; {suggestion}"))
    }
}

impl std::error::Error for Refusal {}

// A node that has not done what was asked, with the reason. A doc comment would become part of the API's description.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Unreached {
    pub node: String,
    pub reason: String,
}

impl Unreached {
    /// What to tell whoever made a change that these nodes lack.
    pub fn summary(nodes: &[Self]) -> String {
        let named: Vec<String> = nodes.iter().map(ToString::to_string).collect();
        format!("not reached: {}; each makes the change when it is back", named.join(", "))
    }
}

impl fmt::Display for Unreached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.node, self.reason)
    }
}
