//! Groups of authorities, and passing a query to the quickest member of one.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bus::{Forwarded, Reply, Request, Role, Shard, Signal};
use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::peers::Peer;
use crate::{Envoy, Result};

const PING_EVERY: Duration = Duration::from_secs(1);
/// A member is waited for this long, beside twice its usual round trip.
const SLACK: Duration = Duration::from_millis(200);
const TRIES: usize = 2;
const MAX_SERVERS: usize = 13;

/// By shard, the members that reply and their round trips; the quickest first.
#[derive(Default)]
pub struct Shards(Mutex<HashMap<String, Vec<(Duration, String)>>>);

impl Envoy {
    /// Each has the networks and servers of all its members.
    fn groups(&self) -> Vec<(Shard, Vec<String>)> {
        let mut groups = BTreeMap::<String, (Shard, Vec<String>)>::new();
        for (node, own) in self.roster().iter().filter_map(|node| Some((&node.name, node.shard.as_ref()?))) {
            let (shard, members) = groups.entry(own.name.clone()).or_default();
            shard.name.clone_from(&own.name);
            shard.networks = ipnet::IpNet::aggregate(&[&shard.networks[..], &own.networks].concat());
            let is_new = |server: &&String| !shard.servers.contains(server) && shard.servers.len() < MAX_SERVERS;
            shard.servers.extend(own.servers.iter().find(is_new).cloned());
            members.push(node.clone());
        }
        groups.into_values().collect()
    }

    /// The members of a client's shard, if it has one.
    pub(crate) fn shard_of(&self, client: IpAddr) -> Option<Vec<String>> {
        let length =
            |shard: &Shard| shard.networks.iter().filter(|it| it.contains(&client)).map(|it| it.prefix_len()).max();
        let (_, members) = self
            .groups()
            .into_iter()
            .filter(|(shard, _)| length(shard).is_some())
            .max_by_key(|(shard, _)| length(shard))?;
        Some(self.having(|node| members.contains(&node.name)))
    }

    pub(crate) async fn forward(&self, shard: &str, query: Forwarded) -> Result<Reply> {
        let members: Vec<_> = self.shards.0.lock().get(shard).into_iter().flatten().take(TRIES).cloned().collect();
        let request = nats::encode(&Peer::Local(Request::Answer(query)));
        for (round_trip, node) in members {
            match self.link.ask(nats::subject("ask", &node), &request, 2 * round_trip + SLACK).await {
                Ok(reply) => return reply,
                Err(_) => self.shards.0.lock().values_mut().for_each(|live| live.retain(|(_, own)| *own != node)),
            }
        }
        Err("no member of the shard responds".into())
    }
}

pub async fn keep(envoy: Arc<Envoy>) {
    let ping = nats::encode(&Peer::Ping);
    let mut told = bus::Shards::default();
    let time = async |node: &String| {
        let began = Instant::now();
        envoy
            .link
            .ask::<Reply>(nats::subject("ask", node), &ping, PING_EVERY)
            .await
            .ok()
            .map(|_| (began.elapsed(), node.clone()))
    };
    while envoy.is(Role::Authority) {
        let group = async |(shard, members): (Shard, Vec<String>)| {
            let is_own = members.contains(&envoy.me.name);
            let mut live: Vec<_> =
                join_all(members.iter().filter(|_| !is_own).map(time)).await.into_iter().flatten().collect();
            live.sort();
            let is_live = is_own || !live.is_empty();
            envoy.shards.0.lock().insert(shard.name.clone(), live);
            (shard, is_own, is_live)
        };
        let shards: bus::Shards = join_all(envoy.groups().into_iter().map(group)).await.into();
        if shards != told {
            told = shards.clone();
            envoy.local.publish(vec![Signal::Shards(shards)]).await;
        }
        tokio::time::sleep(PING_EVERY).await;
    }
}
