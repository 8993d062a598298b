//! Making calls and answering them. This is the one place that decides which node a call goes to.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use net::Spawner;
use protocol::{Call, CallError, LONG, NodeReply, Role, Route, Searched};

use crate::outbound::Outbound;
use crate::{Bus, inbound};

impl Bus {
    /// Answers calls of one type with a method of `role`, until `tasks` ends. Each call runs as a task of its own.
    pub fn serve<C, R, A, F>(&self, tasks: &Spawner, role: &Arc<R>, answer: A)
    where
        A: Fn(Arc<R>, C) -> F + Send + Sync + 'static,
        C: Call,
        R: Send + Sync + 'static,
        F: Future<Output = Result<C::Reply, CallError>> + Send + 'static,
    {
        let role = role.clone();
        self.0.handlers.register(tasks, move |call| answer(role.clone(), call));
    }

    /// Begins to take calls from other nodes. Until then, they find that this node is not on the bus.
    pub fn accept_calls_from_peers(&self) {
        inbound::start(self);
    }

    /// Says that every role has begun to serve. Until then, a call that nobody serves yet waits.
    pub fn declare_started(&self) {
        self.0.handlers.declare_complete();
    }

    /// Sends a call to the one node that its route leads to. If that node does not reply, the next nearest is tried.
    pub async fn call<C: Call>(&self, call: C) -> Result<C::Reply, CallError> {
        let nodes = self.nodes_for::<C>();
        if nodes.is_empty() {
            // A role may be served without its table: a node that has no authority can still explain its plan.
            return self.call_here(call).await.map_err(|error| match error {
                CallError::NoRole { role, .. } => self.no_role(role),
                other => other,
            });
        }
        self.call_first(&nodes, call).await
    }

    /// Sends a call to every node that its route names, all at once.
    pub async fn broadcast<C: Call>(&self, call: C) -> Vec<NodeReply<C::Reply>> {
        self.call_each(&self.nodes_for::<C>(), call).await
    }

    /// Makes a call of this node alone, whatever its route.
    pub async fn call_here<C: Call>(&self, call: C) -> Result<C::Reply, CallError> {
        self.0.handlers.call(call).await
    }

    /// Makes a call of the node of that name, if that has a role which takes it.
    pub async fn call_at<C: Call>(&self, node: &str, call: C) -> Result<C::Reply, CallError> {
        self.roster().check_known(node)?;
        let route = C::ROUTE;
        if let Some(&role) = route.roles().first()
            && !route.roles().iter().any(|role| self.roster().has_role(node, *role))
        {
            return Err(CallError::NoRole { role, searched: Searched::OneNode });
        }
        self.call_first(&[node.into()], call).await
    }

    /// Tries the nodes in turn, until one replies.
    pub async fn call_first<C: Call>(&self, nodes: &[String], call: C) -> Result<C::Reply, CallError> {
        let mut unreached = Vec::new();
        for node in nodes {
            let result = if node == self.node_name() {
                self.call_here(call.clone()).await
            } else {
                Outbound::new(self, &call).exchange(node, LONG).await
            };
            match result {
                Err(CallError::Unreachable(more)) => unreached.extend(more),
                reply => return reply,
            }
        }
        Err(CallError::Unreachable(unreached))
    }

    /// Sends a call to these nodes, all at once. The replies are in the order of the nodes.
    pub async fn call_each<C: Call>(&self, nodes: &[String], call: C) -> Vec<NodeReply<C::Reply>> {
        let outbound = Outbound::new(self, &call);
        let outbound = &outbound;
        let call = &call;
        let replies = nodes.iter().map(|node| async move {
            let result = if node == self.node_name() {
                self.call_here(call.clone()).await
            } else {
                outbound.exchange(node, C::TIMEOUT).await
            };
            NodeReply { node: node.clone(), result }
        });
        join_all(replies).await
    }

    /// Sends a call to another node, with a timeout of the caller's own. The node does not count as silent if it is
    /// late. With this node's own name, the call finds any other node that has the same.
    pub async fn call_within<C: Call>(&self, node: &str, call: C, timeout: Duration) -> Result<C::Reply, CallError> {
        Outbound::new(self, &call).exchange_once(node, timeout).await
    }

    /// The nodes that a call's route leads to, the nearest first.
    pub fn nodes_for<C: Call>(&self) -> Vec<String> {
        let route = C::ROUTE;
        match route {
            Route::ThisNode => vec![self.node_name().into()],
            Route::EveryNode => self.roster().nearest_first(|_| true),
            Route::Nearest(_) | Route::Every(_) => {
                self.roster().nearest_first(|node| route.roles().iter().any(|role| node.roles.contains(role)))
            }
        }
    }

    /// The error for a role that no known node has.
    pub fn no_role(&self, role: Role) -> CallError {
        let searched = match self.faults().why_cut_off() {
            Some(why) => Searched::KnownNodes(why),
            None if self.transport().can_have_peers() => Searched::Cluster,
            None => Searched::OneNode,
        };
        CallError::NoRole { role, searched }
    }
}
