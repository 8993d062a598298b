//! Copying what an encoder has pushed to one edge to the others.

use serde::{Deserialize, Serialize};

use super::NEAREST_EDGE;
use crate::{Access, Call, Route};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EventName {
    pub host: String,
    pub event: String,
    /// Tells the event from one of the same name that another holder of the domain had. Earlier releases send none.
    #[serde(default)]
    pub epoch: Option<plan::tenure::Epoch>,
}

/// The files that an encoder has pushed to an event at this edge, in the order in which they came.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListPushed(pub EventName);

impl Call for ListPushed {
    type Reply = Vec<PushedFile>;
    const NAME: &str = "edge.list_pushed";
    const ROUTE: Route = NEAREST_EDGE;
    const ACCESS: Access = Access::Ask;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PushedFile {
    pub name: String,
    /// A number that differs each time that a file of this name is pushed.
    pub upload: u64,
}

/// The content of a pushed file, in base64.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadPushed {
    pub event: EventName,
    pub name: String,
}

impl Call for ReadPushed {
    type Reply = String;
    const NAME: &str = "edge.read_pushed";
    const ROUTE: Route = NEAREST_EDGE;
    const ACCESS: Access = Access::Ask;
}
