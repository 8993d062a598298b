//! Which nodes there are, and asking them. One that has ever joined is a member until it is forgotten.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bus::{NodeState, NodeStatus, Reply, Role};
use futures_util::future::join_all;
use history::History;
use input::quote;
use nats::{Link, Table};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::peers::Peer;
use crate::{Envoy, Result};

/// A node says that it is there this often, and at once when its revision changes.
const DESCRIBE_EVERY: Duration = Duration::from_secs(60);
/// Once written over, it says so again after the first of these; and takes a namesake to be there for the second.
const REPEAT_AFTER: Duration = Duration::from_secs(1);
const NAMESAKE_FOR: Duration = Duration::from_secs(30);
/// For what takes no work, and for what may take some.
pub const BRIEF: Duration = Duration::from_secs(2);
pub const LONG: Duration = Duration::from_secs(25);
/// How long a node is waited for that did not reply the last time.
const DOUBTFUL: Duration = Duration::from_millis(300);

/// The outer error is that no reply came.
pub type Answer = Result<Result<Reply>>;

pub struct Members {
    pub table: Table,
    pub roster: watch::Sender<bus::Members>,
    heard: Mutex<HashMap<String, Heard>>,
    /// When it last described itself, and with which revision.
    described: Mutex<Option<(Instant, u64)>>,
    namesake: Mutex<Namesake>,
    /// The table's changes, as of the roster.
    listed: Mutex<u64>,
}

/// Two nodes of one name keep writing over each other's description.
#[derive(Default)]
struct Namesake {
    own_stamp: Option<u64>,
    /// The last two times that it was written over, the latest first.
    seen: [Option<Instant>; 2],
}

#[derive(Clone, Copy, Default)]
struct Heard {
    replied: Option<SystemTime>,
    /// The stamp of its description, when it last failed to reply. A later one is a sign of life.
    silent_at: Option<u64>,
}

pub fn time_text(time: SystemTime) -> String {
    input::time_text(time.min(SystemTime::now()).duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs())
}

pub fn shared_name(name: &str) -> String {
    format!("another node on the bus is named {} too; give each its own `name` in [node]", quote(name))
}

impl Members {
    pub fn open(link: &Link, folder: &Path) -> anyhow::Result<Self> {
        let table = Table::open(link, "nodes", folder)?;
        let (roster, heard, described, listed) = Default::default();
        Ok(Self { table, roster, heard, described, listed, namesake: Mutex::default() })
    }

    pub fn describe(&self, me: &NodeStatus, history: &History) {
        let mut namesake = self.namesake.lock();
        self.table.set(&me.name, me);
        namesake.own_stamp = self.table.stamp(&me.name);
        drop(namesake);
        self.list(history);
    }

    /// Notes it too, if it has not yet.
    fn is_written_over(&self, name: &str) -> bool {
        let Namesake { own_stamp, seen } = &mut *self.namesake.lock();
        if own_stamp.take_if(|own| self.table.stamp(name) != Some(*own)).is_some() {
            *seen = [Some(Instant::now()), seen[0]];
        }
        own_stamp.is_none()
    }

    fn list(&self, history: &History) {
        let mut listed = self.listed.lock();
        let changes = self.table.changes();
        let heard = self.heard.lock().clone();
        let member = |(name, stamp, node): (String, u64, NodeStatus)| {
            let Heard { replied, silent_at } = heard.get(&name).copied().unwrap_or_default();
            let described = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(stamp));
            let state = if silent_at == Some(stamp) { NodeState::Silent } else { NodeState::Live };
            NodeStatus { name, state, last_seen: replied.max(described).map(time_text), ..node }
        };
        let roster: bus::Members = self.table.all("").into_iter().map(member).collect();
        history
            .outlet
            .iter()
            .for_each(|outlet| outlet.want_traffic(roster.iter().any(|node| node.roles.contains(&Role::History))));
        self.roster.send_replace(roster);
        *listed = changes;
    }
}

impl Envoy {
    pub(crate) async fn catch_up_on_members(&self) -> Result<()> {
        let members = &self.members;
        let revision = self.revisions.served();
        let every = if members.is_written_over(&self.me.name) { REPEAT_AFTER } else { DESCRIBE_EVERY };
        self.note("name", &self.check_name());
        self.note("permissions", &self.link.check_subscriptions());
        let is_fresh = |(time, with): (Instant, u64)| time.elapsed() < every && with == revision;
        if !members.described.lock().is_some_and(is_fresh) || members.table.get::<NodeStatus>(&self.me.name).is_none() {
            let own = self.own_status().await?.nodes.swap_remove(0);
            let lasting = NodeStatus {
                counters: Default::default(),
                lag_seconds: None,
                spooled_bytes: 0,
                faults: Default::default(),
                zone_faults: Default::default(),
                job_faults: Default::default(),
                ..own
            };
            members.describe(&lasting, &self.history);
            *members.described.lock() = Some((Instant::now(), revision));
        }
        let exchanged = members.table.exchange(|name, value| name == self.me.name || value.is_null()).await;
        if members.table.changes() != *members.listed.lock() {
            members.list(&self.history);
        }
        exchanged
    }

    /// One that has been written over only once may have restarted with its clock set back.
    pub(crate) fn check_name(&self) -> Result<()> {
        let is_shared = self.members.namesake.lock().seen[1].is_some_and(|time| time.elapsed() < NAMESAKE_FOR);
        if is_shared { Err(shared_name(&self.me.name)) } else { Ok(()) }
    }

    pub(crate) fn roster(&self) -> bus::Members {
        self.members.roster.borrow().clone()
    }

    /// The node itself first, then those at its site, and silent ones last.
    pub(crate) fn having(&self, is_wanted: impl Fn(&NodeStatus) -> bool) -> Vec<String> {
        let roster = self.roster();
        let mut nodes: Vec<_> = roster.iter().filter(|node| is_wanted(node)).collect();
        nodes.sort_by_key(|node| {
            (node.name != self.me.name, node.state == NodeState::Silent, node.site != self.me.site)
        });
        nodes.into_iter().map(|node| node.name.clone()).collect()
    }

    pub(crate) fn with_role(&self, role: Role) -> Vec<String> {
        self.having(|node| node.roles.contains(&role))
    }

    pub(crate) fn is_cut_off(&self) -> bool {
        self.faults.lock().contains_key(crate::status::BUS)
    }

    /// Why no node is known with the role of that table.
    pub(crate) fn absent(&self, table: &str) -> String {
        match self.faults.lock().get(crate::status::BUS) {
            Some((why, _)) => format!("this node knows of none with [{table}], and is cut off from the bus: {why}"),
            None => format!("no node of the cluster has [{table}]; add it to one, and restart that node"),
        }
    }

    pub(crate) fn last_reply(&self, node: &str) -> Option<SystemTime> {
        self.members.heard.lock().get(node)?.replied
    }

    pub(crate) async fn has_namesake(&self) -> bool {
        let subject = nats::subject("ask", &self.me.name);
        let ping = nats::encode(&Peer::Ping);
        self.link.ask::<Reply>(subject, &ping, Duration::from_secs(1)).await.is_ok()
    }

    pub(crate) async fn ask(self: &Arc<Self>, node: &str, request: Peer, patience: Duration) -> Answer {
        self.ask_each(vec![node.into()], request, patience).await.swap_remove(0).1
    }

    /// The first that replies.
    pub(crate) async fn ask_any(
        self: &Arc<Self>,
        nodes: Vec<String>,
        request: impl Into<Peer>,
        absent: &str,
    ) -> Result<Reply> {
        let request = request.into();
        let mut why = absent.to_owned();
        for node in nodes {
            match self.ask(&node, request.clone(), LONG).await {
                Ok(reply) => return reply,
                Err(cause) => why = format!("cannot reach node {}: {cause}", quote(&node)),
            }
        }
        Err(why)
    }

    /// All at once. For a long request each is first pinged, so that one that is gone does not hold it up.
    pub(crate) async fn ask_each(
        self: &Arc<Self>,
        nodes: Vec<String>,
        request: Peer,
        patience: Duration,
    ) -> Vec<(String, Answer)> {
        let is_remote = nodes.iter().any(|node| *node != self.me.name);
        let bytes = Arc::new(if is_remote { nats::encode(&request) } else { Vec::new() });
        let ping = Arc::new(nats::encode(&Peer::Ping));
        let one = async |node: String| {
            if node == self.me.name {
                return (node, Ok(self.clone().answer(request.clone()).await));
            }
            let asking = self.send(&node, request.kind(), bytes.clone(), patience);
            let pinging = async {
                if patience > BRIEF {
                    let _ = self.send(&node, "ask", ping.clone(), BRIEF).await?;
                }
                std::future::pending::<Answer>().await
            };
            let answer = tokio::select! { answer = asking => answer, answer = pinging => answer };
            (node, answer)
        };
        join_all(nodes.into_iter().map(one)).await
    }

    /// The exchange runs its course even if nobody waits for it, since a late reply shows that the node is back.
    async fn send(self: &Arc<Self>, node: &str, kind: &str, bytes: Arc<Vec<u8>>, patience: Duration) -> Answer {
        let is_doubtful =
            patience <= BRIEF && self.members.heard.lock().get(node).is_some_and(|heard| heard.silent_at.is_some());
        let this = self.clone();
        let subject = nats::subject(kind, node);
        let node = node.to_owned();
        let exchange = self.link.runtime().spawn(async move {
            let answer = this.link.ask(subject, &bytes, patience).await;
            let members = &this.members;
            let has_changed = {
                let mut all = members.heard.lock();
                let heard = all.entry(node.clone()).or_default();
                let silent_at = members.table.stamp(&node).filter(|_| answer.is_err());
                heard.replied = answer.is_ok().then(SystemTime::now).or(heard.replied);
                std::mem::replace(&mut heard.silent_at, silent_at) != silent_at
            };
            if has_changed {
                members.list(&this.history);
            }
            answer
        });
        let waited = timeout(if is_doubtful { DOUBTFUL } else { patience + BRIEF }, exchange).await;
        waited.ok().and_then(std::result::Result::ok).unwrap_or(Err("it did not reply in time".into()))
    }

    pub(crate) fn known(&self, node: &str) -> Result<()> {
        let roster = self.roster();
        let hint = || {
            input::did_you_mean(node, roster.iter().map(|node| &*node.name))
                .unwrap_or("`waypost status` lists them".into())
        };
        roster
            .iter()
            .any(|own| own.name == node)
            .then_some(())
            .ok_or_else(|| format!("there is no node {}; {}", quote(node), hint()))
    }

    pub(crate) async fn forget(self: &Arc<Self>, node: &str) -> Result<()> {
        self.known(node)?;
        self.members.table.log.standing().await?;
        if self.ask(node, Peer::Ping, BRIEF).await.is_ok() {
            return Err(format!("node {} is running; stop it first", quote(node)));
        }
        self.members.table.set(node, &());
        self.catch_up_on_members().await
    }
}
