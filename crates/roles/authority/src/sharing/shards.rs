//! Groups of authorities, and passing a query to the quickest member of one.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bus::Bus;
use futures_util::future::join_all;
use ipnet::IpNet;
use net::Spawner;
use parking_lot::Mutex;
use protocol::node::Ping;
use protocol::{CallError, Forwarded, Shard};
use tokio::time::Instant;

use crate::answering::shards::ShardState;
use crate::control::ControlHandle;

const PING_EVERY: Duration = Duration::from_secs(1);
/// A member is waited for this long, beside twice its usual round trip.
const SLACK: Duration = Duration::from_millis(200);
/// How many members are tried in turn for one query.
const MAX_TRIES: usize = 2;
/// How many name servers a shard's replies name.
const MAX_SERVERS: usize = 13;

pub struct ShardRouter {
    bus: Bus,
    control: ControlHandle,
    /// The members that reply, by their shard's name, the quickest first. The node's own shard has none listed.
    responsive: Mutex<BTreeMap<String, Vec<Responsive>>>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Responsive {
    round_trip: Duration,
    node: String,
}

/// A shard, with the networks and name servers of all its members.
#[derive(Default)]
struct Group {
    shard: Shard,
    members: Vec<String>,
}

impl ShardRouter {
    pub fn new(bus: &Bus, control: &ControlHandle) -> Arc<Self> {
        Arc::new(Self { bus: bus.clone(), control: control.clone(), responsive: Mutex::default() })
    }

    /// Pings the other shards' members from now on, and tells steering which shards there are and which respond.
    pub fn start_watching(self: &Arc<Self>, tasks: &Spawner) {
        let router = self.clone();
        tasks.keep_running("shards", move || router.clone().watch());
    }

    /// The members of a client's shard, nearest first, if the client has one. The longest prefix decides.
    pub fn members_for(&self, client: IpAddr) -> Option<Vec<String>> {
        let longest_prefix = |group: &Group| {
            group.shard.networks.iter().filter(|network| network.contains(&client)).map(IpNet::prefix_len).max()
        };
        let groups = self.groups().into_iter().filter(|group| longest_prefix(group).is_some());
        let home = groups.max_by_key(longest_prefix)?;
        Some(self.bus.roster().nearest_first(|node| home.members.contains(&node.name)))
    }

    /// A member's response to a query, if one gives any.
    pub async fn forward(&self, shard: &str, query: Forwarded) -> Option<Vec<u8>> {
        let members: Vec<Responsive> = self.responsive.lock().get(shard)?.iter().take(MAX_TRIES).cloned().collect();
        for Responsive { round_trip, node } in members {
            match self.bus.call_within(&node, query.clone(), 2 * round_trip + SLACK).await {
                Err(CallError::Unreachable(_)) => {
                    self.responsive.lock().get_mut(shard)?.retain(|member| member.node != node);
                }
                // The forwarder counts a refusal as a failure, and answers by itself.
                response => return response.ok(),
            }
        }
        None
    }

    fn groups(&self) -> Vec<Group> {
        let mut groups = BTreeMap::<String, Group>::new();
        for node in self.bus.roster().members().iter() {
            let Some(stated) = &node.shard else { continue };
            let Group { shard, members } = groups.entry(stated.name.clone()).or_default();
            shard.name.clone_from(&stated.name);
            shard.networks = IpNet::aggregate(&[&shard.networks[..], &stated.networks].concat());
            let new_server = stated.servers.iter().find(|server| !shard.servers.contains(server));
            if shard.servers.len() < MAX_SERVERS {
                shard.servers.extend(new_server.cloned());
            }
            members.push(node.name.clone());
        }
        groups.into_values().collect()
    }

    async fn watch(self: Arc<Self>) -> Result<(), CallError> {
        let mut known_to_steering = Vec::new();
        loop {
            let shards = join_all(self.groups().into_iter().map(|group| self.ping_members(group))).await;
            if shards != known_to_steering {
                known_to_steering.clone_from(&shards);
                self.control.run(move |control| control.steering().set_shards(shards)).await?;
            }
            tokio::time::sleep(PING_EVERY).await;
        }
    }

    async fn ping_members(&self, Group { shard, members }: Group) -> ShardState {
        let is_own = members.iter().any(|member| member == self.bus.node_name());
        let mut responsive = Vec::new();
        if !is_own {
            responsive.extend(join_all(members.into_iter().map(|node| self.ping(node))).await.into_iter().flatten());
        }
        responsive.sort();
        let is_live = is_own || !responsive.is_empty();
        self.responsive.lock().insert(shard.name.clone(), responsive);
        ShardState { shard, is_own, is_live }
    }

    async fn ping(&self, node: String) -> Option<Responsive> {
        let began = Instant::now();
        self.bus.call_within(&node, Ping, PING_EVERY).await.ok()?;
        Some(Responsive { round_trip: began.elapsed(), node })
    }
}
