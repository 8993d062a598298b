//! The status of the whole network, from each node's own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use bus::{NodeState, NodeStatus, ODD_REPLY, Reply, Request, Role, Status};
use steer::State;

use crate::members::{Answer, BRIEF, time_text};
use crate::peers::Peer;
use crate::{Envoy, Result};

/// The name of the fault of a node that is cut off.
pub const BUS: &str = "bus";

/// What no other node could say.
pub fn brief(Status { nodes, mut services, mut servers, resolvers, edges, .. }: Status) -> Status {
    services.retain(|service| service.queries > 0);
    servers.retain(|server| server.answers > 0);
    Status { nodes, services, servers, resolvers, edges, ..Status::default() }
}

impl Envoy {
    /// It has one node.
    pub(crate) async fn own_status(&self) -> Result<Status> {
        let Reply::Status(mut status) = self.local.request(Request::Status).await? else {
            return Err(ODD_REPLY.into());
        };
        let node = status.nodes.first_mut().ok_or(ODD_REPLY)?;
        let mut faults = self.faults.lock().clone();
        let (waited, spooled_bytes) = self.backlog();
        let lag = faults.values().map(|(_, since)| since.elapsed()).chain([waited]).max().unwrap_or_default();
        // All else fails with it.
        if faults.contains_key(BUS) {
            faults.retain(|task, _| *task == BUS);
        }
        node.faults = faults.into_iter().map(|(task, (why, _))| (task.into(), why)).collect();
        node.lag_seconds = Some(lag.as_millis() as f64 / 1000.0);
        node.spooled_bytes = spooled_bytes;
        node.last_seen = Some(time_text(SystemTime::now()));
        node.shard = self.config.shard.clone();
        Ok(status)
    }

    /// Health and signals are as the nearest authority sees them, and counts are those of all.
    pub(crate) async fn status(self: &Arc<Self>) -> Result<Status> {
        let seer = self.with_role(Role::Authority).into_iter().next().unwrap_or(self.me.name.clone());
        let others = self.having(|node| node.name != seer && node.name != self.me.name);
        let (own, mut whole, mut answers) = tokio::join!(
            self.own_status(),
            self.ask_each(Vec::from_iter((seer != self.me.name).then_some(seer)), Peer::Status { whole: true }, BRIEF),
            self.ask_each(others, Peer::Status { whole: false }, BRIEF),
        );
        let has_status = |(_, answer): &(String, Answer)| matches!(answer, Ok(Ok(Reply::Status(_))));
        let authorities = self.with_role(Role::Authority);
        if !whole.iter().all(has_status)
            && let Some(next) = answers.iter().position(|it| has_status(it) && authorities.contains(&it.0))
        {
            let again = self.ask_each(vec![answers.remove(next).0], Peer::Status { whole: true }, BRIEF).await;
            answers.extend(std::mem::replace(&mut whole, again));
        }
        let is_blind = !whole.iter().all(has_status);
        let mut all = own?;
        let mut parts = Vec::new();
        let roster = self.roster();
        for (is_whole, (name, answer)) in
            whole.into_iter().map(|it| (true, it)).chain(answers.into_iter().map(|it| (false, it)))
        {
            match answer.flatten() {
                Ok(Reply::Status(status)) if is_whole => parts.push(brief(std::mem::replace(&mut all, status))),
                Ok(Reply::Status(status)) => parts.push(status),
                _ => {
                    let silent = |node: &NodeStatus| {
                        let last_seen = self.last_reply(&name).map(time_text).max(node.last_seen.clone());
                        NodeStatus { state: NodeState::Silent, last_seen, ..node.clone() }
                    };
                    all.nodes.extend(roster.iter().filter(|node| node.name == name).map(silent));
                    parts.push(Status { nodes: all.nodes.split_off(1), ..Status::default() });
                }
            }
        }
        for server in all.servers.iter_mut().filter(|_| is_blind) {
            server.health = State::Unknown;
            server.reason = Some("no authority replies".into());
        }
        let mut queries = HashMap::<String, u64>::new();
        let mut answers = HashMap::<[String; 2], u64>::new();
        for part in parts {
            part.services.into_iter().for_each(|it| *queries.entry(it.service).or_default() += it.queries);
            part.servers.into_iter().for_each(|it| *answers.entry([it.service, it.server]).or_default() += it.answers);
            all.nodes.extend(part.nodes);
            all.resolvers.extend(part.resolvers);
            all.edges.extend(part.edges);
        }
        all.services.iter_mut().for_each(|it| it.queries += queries.get(&it.service).unwrap_or(&0));
        all.servers
            .iter_mut()
            .for_each(|it| it.answers += answers.get(&[it.service.clone(), it.server.clone()]).unwrap_or(&0));
        all.nodes.sort_by_cached_key(|node| (node.name != self.me.name, node.name.clone()));
        all.edges.sort_by(|one, other| one.node.cmp(&other.node));
        Ok(all)
    }
}
