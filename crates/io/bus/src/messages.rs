//! What is said on the bus.

use std::fmt;
use std::net::IpAddr;

use analysis::{Detail, FlatPage, FlatTable, Report};
use serde::{Deserialize, Serialize};
use steer::{Explanation, Spread};

use crate::{
    CacheListing, CacheRequest, Changed, ClusterRequest, CommandRecord, ConsoleRequest, Document, EdgeReply,
    EdgeRequest, Forwarded, NodeReply, NodeRequest, PageLoad, PageRequest, Reach, ResolverStatus, ServerStatus, Status,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Explain {
        name: String,
        client: IpAddr,
        resolver: Option<IpAddr>,
        rtype: u16,
    },
    /// Where these would be sent, without any effect.
    Preview(Vec<Asked>),
    Drain(DrainRule),
    Undrain(DrainRule),
    Traffic(TrafficRequest),
    /// The resolver's part of the status.
    Resolver,
    Cache(CacheRequest),
    /// For one edge: the node's own, if it has one.
    Edge(EdgeRequest),
    /// A purge, an upload or a change of what is published, which is for them all.
    Edges(EdgeRequest),
    Page(PageRequest),
    Node(NodeRequest),
    Console(ConsoleRequest),
    /// For a console. The reply comes once its audit log has the record.
    Audit(CommandRecord),
    /// For one node of a cluster, and about that alone.
    At(String, Box<Self>),
    Cluster(ClusterRequest),
    /// The cluster's drains, and the exceptions to them.
    SetDrains([Vec<DrainRule>; 2]),
    /// A query that another authority has passed on.
    Answer(Forwarded),
    /// From the cluster, for the authority. The reply comes once they are served.
    Documents(Vec<Document>),
}

impl Request {
    pub fn at(self, node: Option<&str>) -> Self {
        match node {
            Some(node) => Self::At(node.into(), self.into()),
            None => self,
        }
    }
}

/// A recorded query.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Asked {
    pub name: String,
    pub rtype: u16,
    pub source: IpAddr,
    pub subnet: Option<(IpAddr, u8)>,
}

/// One of the node's latest lookups.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Logged {
    pub time: String,
    pub asked: Asked,
    pub rcode: String,
    pub kind: String,
    pub answers: Vec<IpAddr>,
}

/// A question about the node's own traffic.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TrafficRequest {
    Report(Detail),
    Table {
        table: FlatTable,
        rows: usize,
        anonymous: bool,
    },
    /// Its reply comes once all that the node has counted is on disk.
    SaveDays,
    /// How many lookups there have been of each kind.
    Kinds,
    Recent,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Status(Status),
    Explanation(Explanation),
    /// For each query, unless no service answers it.
    Preview(Vec<Option<Spread>>),
    Drains(DrainReport),
    Traffic(Box<Report>),
    Table(FlatPage),
    Resolver(ResolverStatus),
    Cache(CacheListing),
    Flushed(usize),
    Edge(EdgeReply),
    Changed(Changed),
    Reach(Reach),
    Answer(Vec<u8>),
    Verdict(bool),
    Document(Option<Document>),
    /// The key of each document that is not served, and why.
    Untaken(Vec<(String, String)>),
    /// The name and the text of each, and what could not be had.
    CensusLogs(Vec<(String, String)>, Vec<String>),
    Done,
    Page(PageLoad),
    Node(NodeReply),
    Console(serde_json::Value),
    Kinds(Vec<(String, u64)>),
    Recent(Vec<Logged>),
    DaysSaved {
        dropped: u64,
        simulated: bool,
        /// They go to ClickHouse, and not into the data folder.
        is_sent: bool,
    },
}

/// The servers that match every part that is given. It names a server or a site.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DrainRule {
    pub server: Option<String>,
    pub site: Option<String>,
    pub service: Option<String>,
}

impl fmt::Display for DrainRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [("server", &self.server), ("site", &self.site), ("service", &self.service)];
        let parts: Vec<String> =
            parts.iter().filter_map(|(kind, name)| Some(format!("{kind} `{}`", name.as_ref()?))).collect();
        f.write_str(&parts.join(" in "))
    }
}

/// What a drain or an undrain did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DrainReport {
    /// The servers that it named, as they are now.
    pub servers: Vec<ServerStatus>,
    pub warnings: Vec<String>,
    /// Those of the warnings that are about nodes which lack the change. They are not for customers to read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub node_warnings: Vec<String>,
}
