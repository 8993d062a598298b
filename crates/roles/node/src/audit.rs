//! Tells the console of the changes that commands make at this node. While no console answers, they wait on disk.

use std::collections::HashMap;
use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ::plan::revision::{Declared, Kind, PackedEntry};
use bus::Bus;
use input::printable;
use net::Spawner;
use nix::unistd::{Uid, User};
use parking_lot::Mutex;
use protocol::CallError;
use protocol::audit::{CommandRecord, MAX_AUDITED_NAMES, NetworkChange, ReloadedEntry};
use protocol::console::RecordCommand;
use stored::Spool;
use stored::space::Writer;
use tokio::net::unix::UCred;
use tokio::time::{sleep, timeout};

/// The spool's folder within the data folder.
pub const FOLDER: &str = "audit";
const MAX_SPOOLED_BYTES: u64 = 64 << 20;
/// How long a command waits for the console to confirm its record.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_secs(1);

pub struct Auditor {
    bus: Bus,
    spool: Arc<Spool>,
    /// `prefill` sends one request to each edge, and is one entry of the log.
    last_prefill: Mutex<Option<Prefill>>,
}

#[derive(PartialEq)]
struct Prefill {
    process: i32,
    change: NetworkChange,
}

impl Auditor {
    pub fn start(bus: &Bus, tasks: &Spawner, data_dir: &Path) -> anyhow::Result<Arc<Self>> {
        let spool = Arc::new(Spool::open(&data_dir.join(FOLDER), MAX_SPOOLED_BYTES, Writer::of_records("audit"))?);
        let auditor = Arc::new(Self { bus: bus.clone(), spool, last_prefill: Mutex::default() });
        let sender = auditor.clone();
        tasks.keep_running("sending of audit records", move || sender.clone().keep_sending());
        Ok(auditor)
    }

    /// Records a change that `caller` has asked for over the control socket. `shortfall` names the nodes that lack it.
    pub async fn record_command(&self, caller: UCred, change: NetworkChange, shortfall: Option<String>) {
        if let NetworkChange::Prefill { .. } = change
            && let Some(process) = caller.pid()
        {
            let this_prefill = Some(Prefill { process, change: change.clone() });
            let mut last_prefill = self.last_prefill.lock();
            if *last_prefill == this_prefill {
                return;
            }
            *last_prefill = this_prefill;
        }
        self.record(format!("{} (command line)", login_name(caller)), change, shortfall).await;
    }

    /// Records a reload, given what the node's files declared before it and after.
    pub async fn record_reload(&self, before: &[Declared], after: &[Declared]) {
        let before = by_name(before);
        let after = by_name(after);
        let removed = before.keys().filter(|name| !after.contains_key(name));
        let put = after.iter().filter(|(name, entry)| before.get(name) != Some(entry)).map(|(name, _)| name);
        let mut names: Vec<_> = removed.chain(put).collect();
        names.sort();
        let changed = names.into_iter().map(|&(kind, name)| ReloadedEntry { kind, name: name.into() });
        self.record("SIGHUP".into(), NetworkChange::Reload(changed.take(MAX_AUDITED_NAMES).collect()), None).await;
    }

    /// Returns once a console has the record, or it is on this node's disk.
    async fn record(&self, user: String, change: NetworkChange, shortfall: Option<String>) {
        // Without a console there is no audit log.
        if self.bus.nodes_for::<RecordCommand>().is_empty() {
            return;
        }
        let record = CommandRecord {
            id: format!("{:032x}", fastrand::u128(..)),
            time: self.bus.clock().unix_seconds() as i64,
            node: self.bus.can_have_peers().then(|| self.bus.node_name().into()),
            user,
            change,
            shortfall,
        };
        if let Ok(Ok(())) = timeout(CONFIRMATION_TIMEOUT, self.bus.call(RecordCommand(record.clone()))).await {
            return;
        }
        if let Err(why) = self.add_to_spool(&record).await {
            tracing::error!("cannot add to the audit log ({why}): {}", printable(&format!("{record:?}")));
        }
    }

    async fn add_to_spool(&self, record: &CommandRecord) -> Result<(), String> {
        let bytes = serde_json::to_vec(record).map_err(|error| error.to_string())?;
        let spool = self.spool.clone();
        net::blocking(move || spool.add(&bytes)).await
    }

    /// Sends the records that wait, the oldest first.
    async fn keep_sending(self: Arc<Self>) -> Result<(), Infallible> {
        loop {
            sleep(RETRY_EVERY).await;
            let result =
                self.empty_spool().await.map_err(|why| format!("entries for the audit log wait on disk: {why}"));
            self.bus.faults().note("audit log", &result);
        }
    }

    async fn empty_spool(&self) -> Result<(), CallError> {
        while let Some((number, bytes)) = self.spool.after(0) {
            match serde_json::from_slice(&bytes) {
                Ok(record) => self.bus.call(RecordCommand(record)).await?,
                Err(error) => tracing::error!("entry {number} for the audit log is damaged, and is dropped: {error}"),
            }
            self.spool.release(number);
        }
        // A record that was added just now can be read. One that is still first and cannot be holds up the others.
        if self.spool.wait_after(0).is_some() && self.spool.after(0).is_none() {
            return Err(CallError::Failed(format!("the oldest file in `{FOLDER}` in the data folder cannot be read")));
        }
        Ok(())
    }
}

fn by_name(declared: &[Declared]) -> HashMap<(Kind, &str), &PackedEntry> {
    declared.iter().map(|Declared { entry, .. }| (entry.key(), entry)).collect()
}

/// Who runs a process. Linux remembers who logged in, even through `sudo`; a service has only its own user.
fn login_name(caller: UCred) -> String {
    let logged_in = || std::fs::read_to_string(format!("/proc/{}/loginuid", caller.pid()?)).ok()?.trim().parse().ok();
    let uid = logged_in().filter(|uid| *uid != u32::MAX).unwrap_or(caller.uid());
    User::from_uid(Uid::from_raw(uid)).ok().flatten().map_or_else(|| format!("user {uid}"), |user| user.name)
}
