//! A node's place on the bus: in a cluster, in the demo, or alone.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;

use anyhow::Context;
use bus::Bus;
use bus::memory::Network;
use net::{Clock, Supervisor, TaskGroup, Thread};
use protocol::NodeStatus;

use crate::config::Settings;

pub struct Connection {
    pub bus: Bus,
    /// Dropping these takes the node off the bus.
    pub tasks: TaskGroup,
    pub thread: Thread,
}

impl Connection {
    /// `demo_network` is for a node without `[cluster]` that has others in its own process.
    pub async fn open(settings: &Settings, demo_network: Option<&Network>) -> anyhow::Result<Self> {
        let name = &settings.identity.name;
        let thread = Thread::start("bus").context("cannot start the bus's thread")?;
        let mut folder = None;
        let transport = match (&settings.cluster, demo_network) {
            (Some(cluster), _) => {
                let path = folder.insert(settings.data_dir.join(node::CLUSTER_FOLDER));
                let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
                made.with_context(|| format!("cannot make {}", path.display()))?;
                nats::connect(&cluster.nats, name, &thread.runtime).await?
            }
            (None, Some(network)) => network.connect(name),
            (None, None) => Network::lone_node(name),
        };
        let (bus, tasks) = Bus::start(bus::Settings {
            identity: identity(settings),
            transport,
            folder,
            clock: Clock::SYSTEM,
            supervisor: Supervisor::of_process().clone(),
            runtime: thread.runtime.clone(),
        });
        Ok(Self { bus, tasks, thread })
    }
}

/// What is known of the node before its roles run.
fn identity(Settings { identity, cluster, .. }: &Settings) -> NodeStatus {
    NodeStatus {
        name: identity.name.clone(),
        site: identity.site.clone(),
        roles: identity.roles.clone(),
        version: env!("CARGO_PKG_VERSION").into(),
        probes: identity.probes.iter().map(ToString::to_string).collect(),
        shard: cluster.as_ref().and_then(|cluster| cluster.shard.clone()),
        ..NodeStatus::default()
    }
}
