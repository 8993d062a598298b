//! The status of this node, from each of its roles; and that of the whole network, from each node's own.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bus::Bus;
use net::{JobFaults, Spawner};
use protocol::authority::GetSteeringStatus;
use protocol::edge::GetEdgeStatus;
use protocol::history::GetBacklog;
use protocol::node::{GetNetworkStatus, GetOwnStatus, GetSelectedStatus};
use protocol::resolver::GetResolverStatus;
use protocol::{CallError, NodeReply, NodeState, NodeStatus, Role, Selection, ServiceStatus, Status};

use crate::plan::SharedReloads;

struct StatusReporter {
    bus: Bus,
    /// In RFC 3339.
    started: String,
    reloads: SharedReloads,
    job_faults: JobFaults,
}

pub fn serve(bus: &Bus, tasks: &Spawner, reloads: SharedReloads, job_faults: JobFaults) {
    let started = input::time_text(bus.clock().unix_seconds());
    let reporter = Arc::new(StatusReporter { bus: bus.clone(), started, reloads, job_faults });
    bus.serve(tasks, &reporter, async |reporter, GetOwnStatus { whole, services }| {
        if whole {
            return reporter.own_status(services).await;
        }
        let services = if services.is_all() { Selection::CountedSince(Arc::default()) } else { services };
        reporter.own_status(services).await.map(own_part)
    });
    bus.serve(tasks, &reporter, async |reporter, GetNetworkStatus| reporter.network_status(Selection::All).await);
    bus.serve(tasks, &reporter, async |reporter, GetSelectedStatus(services)| reporter.network_status(services).await);
}

impl StatusReporter {
    async fn own_status(&self, services: Selection) -> Result<Status, CallError> {
        let bus = &self.bus;
        let mut status = bus.call(GetSteeringStatus(services)).await?;
        let of_authority = status.nodes.pop().unwrap_or_default();
        status.nodes.push(self.describe_node(of_authority).await);
        if bus.has_role(Role::Resolver) {
            status.resolvers.extend(unless_stopped(bus.call_here(GetResolverStatus).await)?);
        }
        if bus.has_role(Role::Edge) {
            status.edges.extend(unless_stopped(bus.call_here(GetEdgeStatus).await)?);
        }
        Ok(status)
    }

    /// Adds what the node knows of itself to the fields that the authority has filled in.
    async fn describe_node(&self, of_authority: NodeStatus) -> NodeStatus {
        let bus = &self.bus;
        let NodeStatus { name, site, version, roles, probes, shard, .. } = bus.identity().clone();
        let reloads = self.reloads.lock().clone();
        let started = self.started.clone();
        let mut node = NodeStatus {
            name,
            site,
            version,
            roles,
            probes,
            shard,
            started,
            reload_error: reloads.last_error,
            ..of_authority
        };
        node.counters.reloads = [("applied".into(), reloads.applied), ("refused".into(), reloads.refused)].into();
        node.counters.panics = net::panics::count();
        node.counters.task_failures = bus.supervisor().failures();
        node.counters.connections_evicted = net::accept::evictions();
        node.descriptor_shares = net::descriptors::shares();
        node.job_faults = self.job_faults.all();
        node.job_faults.extend(bus.supervisor().faults());
        node.job_faults.extend(stored::space::faults());
        node.counters.disk_refusals = stored::space::refusals();
        if bus.can_have_peers() {
            // A node whose history has stopped has no more parcels coming.
            let backlog = bus.call(GetBacklog).await.unwrap_or_default();
            node.faults = bus.faults().all();
            node.lag_seconds = Some(bus.faults().lag().max(backlog.oldest_wait).as_millis() as f64 / 1000.0);
            node.spooled_bytes = backlog.spooled_bytes;
            node.last_seen = Some(input::time_text(bus.clock().unix_seconds()));
        } else {
            // The status of a lone node has no table of nodes, where these would be shown.
            node.job_faults.extend(bus.faults().all());
        }
        node
    }

    /// Health and signals are as the nearest authority that replies sees them, and counts are those of all nodes.
    async fn network_status(&self, services: Selection) -> Result<Status, CallError> {
        let bus = &self.bus;
        let authorities = bus.roster().with_role(Role::Authority);
        let nearest_authority: Vec<String> =
            authorities.first().filter(|node| *node != bus.node_name()).cloned().into_iter().collect();
        let others =
            bus.roster().nearest_first(|node| node.name != bus.node_name() && !nearest_authority.contains(&node.name));
        let ask = |whole| GetOwnStatus { whole, services: services.clone() };
        let (own, mut of_authority, mut of_others) = tokio::join!(
            self.own_status(services.clone()),
            bus.call_each(&nearest_authority, ask(true)),
            bus.call_each(&others, ask(false)),
        );
        let has_failed = |replies: &[NodeReply<Status>]| replies.iter().any(|reply| reply.result.is_err());
        if has_failed(&of_authority)
            && let Some(next) =
                of_others.iter().position(|reply| reply.result.is_ok() && authorities.contains(&reply.node))
        {
            let next_authority = [of_others.remove(next).node];
            of_others.append(&mut of_authority);
            of_authority = bus.call_each(&next_authority, ask(true)).await;
        }

        let mut whole = own?;
        let mut parts = Vec::new();
        match of_authority.pop() {
            Some(NodeReply { result: Ok(status), .. }) => parts.push(own_part(std::mem::replace(&mut whole, status))),
            Some(failed) => {
                of_others.push(failed);
                for server in &mut whole.servers {
                    server.health = steer::State::Unknown;
                    server.views.clear();
                    server.reason = Some("no authority replies".into());
                }
            }
            None => {}
        }
        let members = bus.roster().members();
        for NodeReply { node, result } in of_others {
            parts.push(result.unwrap_or_else(|_| as_last_described(&node, &members)));
        }
        if matches!(services, Selection::CountedSince(_)) {
            list_services_of_parts(&mut whole, &parts);
        }
        add_parts(&mut whole, parts);
        whole.nodes.sort_by_cached_key(|node| (node.name != bus.node_name(), node.name.clone()));
        Ok(whole)
    }
}

/// A node that is stopping still tells the status of the roles that are left.
fn unless_stopped<T>(result: Result<T, CallError>) -> Result<Option<T>, CallError> {
    match result {
        Err(CallError::Stopping) => Ok(None),
        other => other.map(Some),
    }
}

/// What no other node could say: the node's own state, and its counts.
fn own_part(status: Status) -> Status {
    let Status { nodes, mut services, mut servers, resolvers, edges, .. } = status;
    services.retain(|service| service.queries > 0);
    servers.retain(|server| server.answers > 0);
    servers.iter_mut().for_each(|server| server.views.clear());
    Status { nodes, services, servers, resolvers, edges, ..Status::default() }
}

fn as_last_described(silent_node: &str, members: &[NodeStatus]) -> Status {
    let described = members.iter().filter(|member| member.name == silent_node);
    let nodes = described.map(|member| NodeStatus { state: NodeState::Silent, ..member.clone() }).collect();
    Status { nodes, ..Status::default() }
}

/// Lists the services that only other nodes have counted, with no queries yet: [`add_parts`] adds those.
fn list_services_of_parts(whole: &mut Status, parts: &[Status]) {
    let mut unlisted: BTreeSet<&String> = parts.iter().flat_map(|part| &part.services).map(|it| &it.service).collect();
    for listed in &whole.services {
        unlisted.remove(&listed.service);
    }
    whole.services.extend(unlisted.into_iter().map(|name| ServiceStatus { service: name.clone(), queries: 0 }));
}

fn add_parts(whole: &mut Status, parts: Vec<Status>) {
    let mut queries = HashMap::<String, u64>::new();
    let mut answers = HashMap::<(String, String), u64>::new();
    for part in parts {
        for service in part.services {
            *queries.entry(service.service).or_default() += service.queries;
        }
        for server in part.servers {
            *answers.entry((server.service, server.server)).or_default() += server.answers;
        }
        whole.nodes.extend(part.nodes);
        whole.resolvers.extend(part.resolvers);
        whole.edges.extend(part.edges);
    }
    for service in whole.services.iter_mut().filter(|_| !queries.is_empty()) {
        service.queries += queries.get(&service.service).unwrap_or(&0);
    }
    for server in whole.servers.iter_mut().filter(|_| !answers.is_empty()) {
        server.answers += answers.get(&(server.service.clone(), server.server.clone())).unwrap_or(&0);
    }
    whole.edges.sort_by(|one, other| one.node.cmp(&other.node));
}
