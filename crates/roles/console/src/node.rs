//! The console's way to the other roles. It blocks, so it is for the threads that may.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bus::{
    Bus, ClusterRequest, EdgeLink, EdgeReply, EdgeRequest, NodeReply, NodeRequest, ODD_REPLY, Outline, Reply, Request,
    Status,
};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::problem::{Problem, Result};

const STATUS_LIFETIME: Duration = Duration::from_secs(1);

pub struct Node {
    pub runtime: Handle,
    pub bus: Bus,
    status: Kept<(), Status>,
    /// By the number of reloads.
    outline: Kept<u64, Outline>,
}

/// The last result of some slow work. Those who want it meanwhile wait, and share it.
pub struct Kept<K, V>(Mutex<Option<(K, Instant, Arc<V>)>>);

impl<K, V> Default for Kept<K, V> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<K: PartialEq, V> Kept<K, V> {
    pub fn get(&self, key: K, lifetime: Duration, work: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        let mut kept = self.0.lock();
        match &*kept {
            Some((own, since, value)) if *own == key && since.elapsed() < lifetime => Ok(value.clone()),
            _ => {
                let value = Arc::new(work()?);
                Ok(kept.insert((key, Instant::now(), value)).2.clone())
            }
        }
    }
}

pub fn odd() -> Problem {
    Problem::unavailable(ODD_REPLY)
}

/// An address at which a listener can be reached from this host.
pub fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen {
        _ if !listen.ip().is_unspecified() => listen,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listen.port()).into(),
    }
}

impl Node {
    pub fn new(bus: Bus, runtime: Handle) -> Self {
        Self { runtime, bus, status: Kept::default(), outline: Kept::default() }
    }

    pub fn ask(&self, request: Request) -> Result<Reply> {
        self.runtime.block_on(self.bus.request(request)).map_err(Problem::unavailable)
    }

    pub fn ask_node(&self, request: NodeRequest) -> Result<NodeReply> {
        if let Reply::Node(reply) = self.ask(Request::Node(request))? { Ok(reply) } else { Err(odd()) }
    }

    pub fn ask_cluster(&self, request: ClusterRequest) -> Result<Reply> {
        self.ask(Request::Cluster(request))
    }

    /// Returns how many edges have made the change. `field` is blamed for a refusal. Only the provider is told of nodes.
    pub fn change(&self, (field, may_name): (&str, bool), request: EdgeRequest) -> Result<(EdgeReply, usize)> {
        let reply = self.runtime.block_on(self.bus.request(Request::Edges(request)));
        let told = |why: String| {
            if may_name { why } else { "some edges cannot be reached; each makes the change when it is back".into() }
        };
        let refused = |why: String| {
            if why == bus::NO_EDGE {
                Problem::no_edge()
            } else if bus::is_of_reach(&why) {
                Problem::unavailable(told(why))
            } else {
                Problem::field(field, without_hint(&why))
            }
        };
        let Reply::Changed(changed) = reply.map_err(refused)? else { return Err(odd()) };
        match changed.reach.shortfall() {
            Some(why) => Err(Problem::unavailable(format!(
                "it is done at {} of the edges, but {}",
                changed.reach.edges,
                told(why)
            ))),
            None => Ok((changed.reply, changed.reach.edges)),
        }
    }

    pub fn status(&self) -> Result<Arc<Status>> {
        self.status_within(STATUS_LIFETIME)
    }

    /// After a change, so that the next page shows it.
    pub fn fresh_status(&self) -> Result<Arc<Status>> {
        self.status_within(Duration::ZERO)
    }

    fn status_within(&self, lifetime: Duration) -> Result<Arc<Status>> {
        self.status.get((), lifetime, || {
            if let Reply::Status(status) = self.ask(Request::Status)? { Ok(status) } else { Err(odd()) }
        })
    }

    pub fn outline(&self) -> Result<Arc<Outline>> {
        let reloads = self.status()?.nodes.iter().take(1).filter_map(|node| node.counters.reloads.get("applied")).sum();
        self.outline.get(reloads, Duration::MAX, || match self.ask_node(NodeRequest::Outline)? {
            NodeReply::Outline(outline) => Ok(outline),
            _ => Err(odd()),
        })
    }

    pub fn edges(&self) -> Result<Vec<EdgeLink>> {
        Some(self.bus.edges()).filter(|edges| !edges.is_empty()).ok_or_else(Problem::no_edge)
    }

    /// The edges that take the request. `field` is blamed if none does.
    pub fn ask_edges(&self, field: &str, request: &EdgeRequest) -> Result<Vec<(EdgeLink, EdgeReply)>> {
        let mut replies = Vec::new();
        let mut refusal = String::new();
        for edge in self.edges()? {
            match self.runtime.block_on(edge.request(request.clone())) {
                Ok(reply) => replies.push((edge, reply)),
                Err(why) => refusal = why,
            }
        }
        if replies.is_empty() { Err(Problem::field(field, without_hint(&refusal))) } else { Ok(replies) }
    }
}

/// A hint may name what is another customer's.
pub fn without_hint(message: &str) -> &str {
    message.split("; did you mean").next().unwrap_or_default()
}
