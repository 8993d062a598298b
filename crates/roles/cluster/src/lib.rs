//! `[cluster]`: a node's dealings with the others.
//!
//! The node's roles send all their requests here, and `route` decides where each goes. What other nodes ask comes in at
//! `peers`. Each other module keeps one thing alike across the network, and has a `catch_up` that brings this node up to
//! date with it: that runs at each bell, at each new connection, and every two seconds.

mod config;
mod content;
mod drains;
mod gather;
mod live;
mod members;
mod parcels;
mod peers;
mod pins;
mod purges;
mod revisions;
mod rollout;
mod route;
mod shards;
mod signals;
mod status;
mod zones;

use std::collections::BTreeMap;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bus::{Bus, EdgeReply, EdgeRequest, Inbox, NodeStatus, ODD_REPLY, Reply, Request, Role};
pub use config::Config;
use history::History;
use nats::{Link, Log};
use parking_lot::Mutex;
use peers::Topic;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::timeout;

/// What it keeps in the data folder.
pub const FOLDER: &str = "cluster";
/// How long a start waits for what the node has missed, and a stop for its last figures to go.
const LINGER: Duration = Duration::from_secs(3);

type Result<T> = std::result::Result<T, String>;

/// What all its tasks share.
struct Envoy {
    config: Config,
    folder: PathBuf,
    /// Its name, site, roles and probes.
    me: NodeStatus,
    link: Link,
    /// To the node's own roles.
    local: Bus,
    history: Arc<History>,
    members: members::Members,
    revisions: revisions::Revisions,
    drains: drains::Drains,
    purges: purges::Purges,
    content: content::Content,
    pins: pins::Pins,
    zones: zones::Zones,
    shards: shards::Shards,
    parcels: parcels::Parcels,
    /// Why each task fails, and since when, of those that do.
    faults: Mutex<BTreeMap<&'static str, (String, Instant)>>,
}

/// The running role. Dropping it stops it.
pub struct Cluster {
    envoy: Arc<Envoy>,
    tasks: JoinSet<()>,
    /// Those of `pins` and `live`.
    notices: Option<(pins::Queue, live::Queue)>,
}

impl Cluster {
    /// Returns the bus that the node's roles are to use.
    pub async fn open(
        config: &Config,
        me: NodeStatus,
        (data_dir, history): (&Path, Arc<History>),
        local: &Bus,
    ) -> anyhow::Result<(Self, Bus)> {
        let link = Link::start(&config.link, &me.name).await?;
        let folder = data_dir.join(FOLDER);
        std::fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
        let envoy = Arc::new(Envoy {
            members: members::Members::open(&link, &folder)?,
            revisions: revisions::Revisions::open(&link, &folder)?,
            drains: drains::Drains::open(&link, &folder)?,
            purges: purges::Purges::open(&link, &folder)?,
            content: content::Content::open(&link, &folder)?,
            pins: pins::Pins::open(&link, &folder)?,
            zones: zones::Zones::open(&link, &folder)?,
            shards: Default::default(),
            parcels: parcels::Parcels::new(&link),
            faults: Mutex::default(),
            config: config.clone(),
            local: local.clone(),
            folder,
            me,
            link,
            history,
        });
        ensure!(!envoy.has_namesake().await, members::shared_name(&envoy.me.name));
        envoy.members.describe(&envoy.me, &envoy.history);
        let (bus, inbox): (Bus, Inbox) = local.with_cluster(envoy.members.roster.subscribe());
        let [(to_pins, pins), (to_live, live)] = [(); 2].map(|()| tokio::sync::mpsc::channel(route::NOTICES));
        let mut cluster = Self { envoy, tasks: JoinSet::new(), notices: Some((pins, live)) };
        cluster.spawn(|envoy| route::take_messages(envoy, inbox, [to_pins, to_live]));
        Ok((cluster, bus))
    }

    /// For a console, which keeps its accounts there.
    pub fn link(&self) -> Link {
        self.envoy.link.clone()
    }

    /// For an edge, before it takes its first client.
    pub async fn apply_missed_purges(&self) {
        if timeout(LINGER, self.envoy.catch_up(Topic::Purges)).await.is_err()
            && self.envoy.purges.has_applied_any().await
        {
            tracing::warn!("the edge has missed more purges than it can apply now, so the whole cache is purged");
            self.envoy.mirror(bus::Mirror::PurgeAll).await.ok();
        }
    }

    /// For when the other roles answer. Returns once it has caught up, or has tried for a moment.
    pub async fn start(&mut self) {
        let (envoy, Some((pins, live))) = (self.envoy.clone(), self.notices.take()) else { return };
        envoy.offer_own_drains().await;
        ["ask", "command"].into_iter().for_each(|kind| self.spawn(|envoy| peers::serve(envoy, kind)));
        self.spawn(signals::take_signals);
        self.spawn(signals::take_tasks);
        self.spawn(|envoy| pins::share(envoy, pins));
        self.spawn(|envoy| live::announce(envoy, live));
        self.spawn(live::follow);
        self.spawn(shards::keep);
        self.spawn(purges::send);
        self.spawn(content::copy);
        self.spawn(parcels::sample);
        for lane in history::Lane::ALL {
            self.spawn(|envoy| parcels::send(envoy, lane));
            self.spawn(|envoy| parcels::write(envoy, lane));
        }
        self.spawn(Envoy::make_streams);
        let topics = Topic::ALL.into_iter().filter(|topic| envoy.follows(*topic));
        // What is still being fetched when the wait ends goes on, so that a slow link does not carry it twice.
        let mut first_tries = Vec::new();
        for topic in topics {
            let (tried, first_try) = oneshot::channel();
            self.spawn(|envoy| envoy.follow(topic, tried));
            first_tries.push(first_try);
        }
        let _ = timeout(LINGER, futures_util::future::join_all(first_tries)).await;
    }

    /// Returns once the last counts are on disk, and have had a moment to go. The other roles must still answer.
    pub async fn stop(self) {
        let _ = timeout(LINGER, self.envoy.flush(false)).await;
    }

    fn spawn<F: Future<Output: Send> + Send + 'static>(&mut self, task: impl FnOnce(Arc<Envoy>) -> F) {
        let task = task(self.envoy.clone());
        self.tasks.spawn_on(async { drop(task.await) }, self.envoy.link.runtime());
    }
}

impl Envoy {
    fn is(&self, role: Role) -> bool {
        self.me.roles.contains(&role)
    }

    fn follows(&self, topic: Topic) -> bool {
        match topic {
            Topic::Purges | Topic::Content => self.is(Role::Edge),
            Topic::Drains => self.is(Role::Authority) || self.is(Role::Console),
            Topic::Pins | Topic::Zones => self.is(Role::Authority),
            Topic::Nodes | Topic::Plan => true,
        }
    }

    async fn catch_up(&self, topic: Topic) -> Result<()> {
        // An edge that has been away applies its purges before anything else.
        if self.is(Role::Edge) && (topic == Topic::Purges || self.purges.may_be_behind(&self.link)) {
            let purged = self.catch_up_on_purges().await;
            if topic != Topic::Nodes {
                purged?;
            }
        }
        match topic {
            _ if !self.follows(topic) => Ok(()),
            Topic::Purges => Ok(()),
            Topic::Nodes => self.catch_up_on_members().await,
            Topic::Plan => self.catch_up_on_plan().await,
            Topic::Drains => self.catch_up_on_drains().await,
            Topic::Content => self.catch_up_on_content().await,
            Topic::Pins => self.catch_up_on_pins().await,
            Topic::Zones => self.catch_up_on_zones().await,
        }
    }

    /// `tried` is dropped once the first try has ended.
    async fn follow(self: Arc<Self>, topic: Topic, tried: oneshot::Sender<()>) {
        let mut tried = Some(tried);
        let log: &Log = match topic {
            Topic::Purges => &self.purges.log,
            Topic::Nodes => &self.members.table.log,
            Topic::Plan => &self.revisions.table.log,
            Topic::Drains => &self.drains.table.log,
            Topic::Content => &self.content.table.log,
            Topic::Pins => &self.pins.log,
            Topic::Zones => &self.zones.table.log,
        };
        loop {
            let result = self.catch_up(topic).await;
            self.note(topic.name(), &result);
            drop(tried.take());
            log.changed(result.is_err()).await;
        }
    }

    /// Other nodes may not be permitted to.
    async fn make_streams(self: Arc<Self>) {
        let claims = self.link.claims();
        let [figures, traffic] = &self.parcels.logs;
        let mut made_at = 0;
        let logs = [
            &self.purges.log,
            &self.content.table.log,
            &self.pins.log,
            &self.zones.table.log,
            &claims,
            figures,
            traffic,
        ];
        while self.is(Role::Console) {
            let connection = self.link.connections();
            if made_at != connection && futures_util::future::try_join_all(logs.map(Log::standing)).await.is_ok() {
                made_at = connection;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Logs a task's failing and recovering, once each. While the whole bus is lost, only that is logged.
    fn note<T>(&self, task: &'static str, result: &Result<T>) {
        let mut faults = self.faults.lock();
        match (result, faults.get_mut(task)) {
            (Ok(_), None) => {}
            (Ok(_), Some(_)) => {
                faults.remove(task);
                if task == status::BUS {
                    tracing::info!("the bus is back");
                }
            }
            (Err(why), Some((known, _))) => known.clone_from(why),
            (Err(why), None) => {
                if task == status::BUS {
                    tracing::warn!("cut off from the bus, and serving what is known: {}", input::printable(why));
                } else if self.link.is_connected() && !faults.contains_key(status::BUS) {
                    tracing::warn!("trouble with the cluster's {task}: {}", input::printable(why));
                }
                faults.insert(task, (why.clone(), Instant::now()));
            }
        }
    }

    /// To the node's own edge.
    async fn edge(&self, request: EdgeRequest) -> Result<EdgeReply> {
        edge_reply(self.local.request(Request::Edge(request)).await?)
    }
}

fn edge_reply(reply: Reply) -> Result<EdgeReply> {
    if let Reply::Edge(reply) = reply { Ok(reply) } else { Err(ODD_REPLY.into()) }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> anyhow::Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|why| why.to_string())?.map_err(|why| format!("{why:#}"))
}
