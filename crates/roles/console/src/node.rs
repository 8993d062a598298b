//! The console's way to the other roles. It blocks, so it is for the threads that may.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bus::Bus;
use protocol::node::{GetNetworkStatus, GetOutline, GetSelectedStatus};
use protocol::{Call, CallError, NodeReply, Outline, Role, Selection, Status};

use crate::cached::Cached;
use crate::problem::{Problem, Reader, Result};

const STATUS_LIFETIME: Duration = Duration::from_secs(1);

pub struct Node {
    pub bus: Bus,
    status: Cached<(), Status>,
    status_without_services: Cached<(), Status>,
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
    pub fn new(bus: Bus) -> Self {
        Self { bus, status: Cached::default(), status_without_services: Cached::default() }
    }

    /// Its timers are those of the bus's runtime, which outlives the console's.
    pub fn wait_for<T>(&self, work: impl Future<Output = T>) -> T {
        self.bus.runtime().block_on(work)
    }

    /// For a caller that acts on the kind of an error.
    pub fn call<C: Call>(&self, call: C) -> std::result::Result<C::Reply, CallError> {
        self.wait_for(self.bus.call(call))
    }

    pub fn broadcast<C: Call>(&self, call: C) -> Vec<NodeReply<C::Reply>> {
        self.wait_for(self.bus.broadcast(call))
    }

    /// An error may name nodes, so what is done for a customer uses `Caller::ask` instead.
    pub fn ask<C: Call>(&self, call: C) -> Result<C::Reply> {
        self.ask_at(None, call)
    }

    /// As [`Self::ask`], of the node of that name if one is given.
    pub fn ask_at<C: Call>(&self, node: Option<&str>, call: C) -> Result<C::Reply> {
        let result = match node {
            Some(node) => self.wait_for(self.bus.call_at(node, call)),
            None => self.call(call),
        };
        result.map_err(|error| Problem::of_call(error, Reader::Provider))
    }

    pub fn status(&self) -> Result<Arc<Status>> {
        self.status.get((), STATUS_LIFETIME, || self.ask(GetNetworkStatus))
    }

    /// Most of a large plan's status is its services and their servers.
    pub fn status_without_services(&self) -> Result<Arc<Status>> {
        self.status_without_services.get((), STATUS_LIFETIME, || self.ask(GetSelectedStatus(Selection::none())))
    }

    /// After a change, so that the next page shows it.
    pub fn forget_status(&self) {
        self.status.clear();
        self.status_without_services.clear();
    }

    /// The status of a large plan is too large to keep for nothing.
    pub fn forget_stale_status(&self) {
        self.status.clear_if_older(STATUS_LIFETIME);
    }

    pub fn outline(&self) -> Result<Arc<Outline>> {
        self.ask(GetOutline)
    }

    /// Whether some edge is not known to be silent.
    pub fn has_live_edge(&self) -> bool {
        !self.bus.roster().live_with_role(Role::Edge).is_empty()
    }
}
