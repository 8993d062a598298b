//! Tells the console of the changes that commands make at this node. While no console answers, they wait on disk.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bus::{Bus, CommandRecord, EdgeReply, MAX_AUDITED_NAMES, NetworkChange, ReloadedEntry, Reply, Request, Role};
use nix::unistd::{Uid, User};
use plan::revision::{Declared, Entry};
use stored::Spool;
use tokio::net::unix::UCred;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

/// What it keeps in the data folder.
pub const FOLDER: &str = "audit";
const SPOOL_BYTES: u64 = 64 << 20;
/// How long a command waits for the console to confirm its record.
const PATIENCE: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_secs(1);

pub struct Auditor {
    bus: Bus,
    /// The node's name, in a cluster.
    node: Option<String>,
    has_console: bool,
    spool: Spool,
    /// The last change, and the process that asked for it. `prefill` sends one request to each edge, and is one entry.
    last: Mutex<Option<(i32, NetworkChange)>>,
}

impl Auditor {
    pub fn open(data_dir: &Path, bus: &Bus, name: &str, has_console: bool) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            bus: bus.clone(),
            node: bus.is_clustered().then(|| name.into()),
            has_console,
            spool: Spool::open(&data_dir.join(FOLDER), SPOOL_BYTES)?,
            last: Mutex::default(),
        }))
    }

    /// Records a change that the process at the other end of the control socket has asked for, and that got `reply`.
    pub async fn record_command(self: &Arc<Self>, peer: UCred, change: NetworkChange, reply: &Result<Reply, String>) {
        let shortfall = match reply {
            Ok(Reply::Changed(changed)) if matches!(changed.reply, EdgeReply::Published(_, false)) => return,
            Ok(Reply::Changed(changed)) => changed.reach.shortfall(),
            Ok(_) => None,
            // A node that did not reply may have made the change, and an edge makes a purge when it is back.
            Err(why) if bus::is_of_reach(why) => Some(why.clone()),
            Err(_) => return,
        };
        if let Some(process) = peer.pid().filter(|_| matches!(change, NetworkChange::Prefill { .. })) {
            let this = Some((process, change.clone()));
            let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
            if *last == this {
                return;
            }
            *last = this;
        }
        self.record(format!("{} (command line)", login_name(peer)), change, shortfall).await;
    }

    /// Records a reload, given what the node's files declared before it and after.
    pub async fn record_reload(self: &Arc<Self>, before: &[Declared], after: &[Declared]) {
        let mut entries = BTreeMap::<_, [Option<&Entry>; 2]>::new();
        for (side, declared) in [before, after].into_iter().enumerate() {
            for Declared { entry, .. } in declared {
                entries.entry((entry.kind, &entry.name)).or_default()[side] = Some(entry);
            }
        }
        entries.retain(|_, [old, new]| old != new);
        let changed = entries.into_keys().map(|(kind, name)| ReloadedEntry { kind, name: name.clone() });
        let change = NetworkChange::Reload(changed.take(MAX_AUDITED_NAMES).collect());
        self.record("SIGHUP".into(), change, None).await;
    }

    /// Returns once a console has the record, or it is on this node's disk.
    async fn record(self: &Arc<Self>, user: String, change: NetworkChange, shortfall: Option<String>) {
        if !self.is_log_kept() {
            return;
        }
        let id = format!("{:032x}", fastrand::u128(..));
        let record = CommandRecord { id, time: history::now(), node: self.node.clone(), user, change, shortfall };
        if let Ok(Ok(_)) = timeout(PATIENCE, self.bus.request(Request::Audit(record.clone()))).await {
            return;
        }
        if let Err(why) = self.clone().keep(&record).await {
            tracing::error!("cannot add to the audit log ({why}): {}", input::printable(&format!("{record:?}")));
        }
    }

    /// Without a console there is no audit log.
    fn is_log_kept(&self) -> bool {
        let members = self.bus.members().unwrap_or_default();
        self.has_console || members.iter().any(|node| node.roles.contains(&Role::Console))
    }

    async fn keep(self: Arc<Self>, record: &CommandRecord) -> Result<(), String> {
        let bytes = serde_json::to_vec(record).map_err(|error| error.to_string())?;
        spawn_blocking(move || self.spool.add(&bytes)).await.map_err(|error| error.to_string())?
    }

    /// Sends the records that wait, the oldest first, for as long as the node runs.
    pub async fn send_waiting(self: Arc<Self>) {
        let mut is_failing = false;
        loop {
            sleep(RETRY_EVERY).await;
            let result = self.empty_spool().await;
            match &result {
                Err(why) if !is_failing => {
                    tracing::warn!("entries for the audit log wait on disk: {}", input::printable(why));
                }
                Ok(()) if is_failing => tracing::info!("the audit log has the entries that waited"),
                _ => {}
            }
            is_failing = result.is_err();
        }
    }

    async fn empty_spool(&self) -> Result<(), String> {
        while let Some((number, bytes)) = self.spool.after(0) {
            match serde_json::from_slice(&bytes) {
                Ok(record) => drop(self.bus.request(Request::Audit(record)).await?),
                Err(error) => tracing::error!("entry {number} for the audit log is damaged, and is dropped: {error}"),
            }
            self.spool.release(number);
        }
        // A record that was added just now can be read. One that is still first and cannot be holds up the others.
        let is_stuck = self.spool.wait_after(0).is_some() && self.spool.after(0).is_none();
        if is_stuck { Err(format!("the oldest file in `{FOLDER}` in the data folder cannot be read")) } else { Ok(()) }
    }
}

/// Who runs a process. Linux remembers who logged in, even through `sudo`; a service has only its own user.
fn login_name(peer: UCred) -> String {
    let logged_in = || std::fs::read_to_string(format!("/proc/{}/loginuid", peer.pid()?)).ok()?.trim().parse().ok();
    let uid = logged_in().filter(|uid| *uid != u32::MAX).unwrap_or(peer.uid());
    User::from_uid(Uid::from_raw(uid)).ok().flatten().map_or_else(|| format!("user {uid}"), |user| user.name)
}
