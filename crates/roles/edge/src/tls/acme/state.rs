//! What is remembered of one authority: the account, the certificates, and which names must wait for their next order.

use std::collections::{BTreeMap, HashSet};
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use cache::Millis;
use net::Clock;
use net::tls::Certificate;
use plan::Origin;
use serde::{Deserialize, Serialize};

use super::{Authority, FOLDER};
use crate::rfc3339;
use crate::sites::hosts;
use crate::tls::{Certificates, Issued, Ordered};

/// Version 1 lacks `waits` and `paused_until`, and has one certificate for each origin.
const VERSION: u32 = 2;
/// The wait after a failed order. It doubles with each failure. Let's Encrypt allows five failed validations of a name in an hour.
const FIRST_RETRY: Millis = 120_000;
const LAST_RETRY: Millis = 6 * 3600 * 1000;
/// The longest of Let's Encrypt's limits lasts a week. A wait that has more than this to go began on a wrong clock.
const MAX_ASKED_WAIT: Millis = 7 * 24 * 3600 * 1000;
/// A limit may be on one domain alone, so the names that were not in the refused order wait no longer than this.
const MAX_PAUSE: Millis = 3600 * 1000;

/// Its file lies in a folder that only the node's user can enter.
pub struct AcmeState {
    path: PathBuf,
    saved: Saved,
    clock: Clock,
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    account: Option<serde_json::Value>,
    /// The chain and the key in PEM, by one of the certificate's names.
    certificates: BTreeMap<String, [String; 2]>,
    #[serde(default)]
    waits: BTreeMap<String, Wait>,
    /// Until then the authority is sent nothing at all.
    #[serde(default)]
    paused_until: Millis,
}

#[derive(Serialize, Deserialize)]
pub struct Wait {
    pub until: Millis,
    length: Millis,
    pub cause: Cause,
    /// Why the name's last order failed, if it did.
    pub fault: Option<String>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// The edge's own caution. It ends early when the settings with this hash change, as that may be the remedy.
    BackOff { settings: String },
    /// The authority asked for so long a wait, and nothing shortens it.
    Asked(Millis),
}

impl Wait {
    fn is_running(&self, now: Millis) -> bool {
        (1..=MAX_ASKED_WAIT).contains(&self.until.saturating_sub(now))
    }
}

impl AcmeState {
    pub fn open(data_dir: &Path, authority: &Authority, clock: Clock) -> anyhow::Result<Self> {
        let name = format!("{}.json", &blake3::hash(authority.directory.as_bytes()).to_hex()[..16]);
        let path = data_dir.join(FOLDER).join(name);
        let saved = stored::read(&path, VERSION, "order the certificates again")?.unwrap_or_default();
        Ok(Self { path, saved, clock })
    }

    pub fn save(&self) -> anyhow::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(self.path.with_file_name(""))
            .with_context(|| format!("cannot write {}", self.path.display()))?;
        stored::write(&self.path, VERSION, &self.saved).map_err(anyhow::Error::msg)
    }

    pub fn account(&self) -> Option<&serde_json::Value> {
        self.saved.account.as_ref()
    }

    pub fn set_account(&mut self, credentials: serde_json::Value) -> anyhow::Result<()> {
        self.saved.account = Some(credentials);
        self.save()
    }

    /// Gives `certificates` all that is known about these origins.
    pub fn load_into(&self, certificates: &Certificates, origins: &[Arc<Origin>]) {
        let wanted: HashSet<&String> = origins.iter().flat_map(|origin| hosts(origin)).collect();
        let saved = self.saved.certificates.keys().filter_map(|key| Some((key.clone(), self.certificate(key)?)));
        let issued = saved.filter(|(_, certificate)| certificate.names.iter().any(|name| wanted.contains(name)));
        let orders = origins.iter().map(|origin| {
            (origin.name.clone(), Ordered { names: hosts(origin).cloned().collect(), fault: self.fault(origin) })
        });
        certificates.set_orders(orders.collect(), issued.collect());
    }

    fn certificate(&self, key: &str) -> Option<Arc<Certificate>> {
        let [chain, secret] = self.saved.certificates.get(key)?;
        Certificate::parse(chain.as_bytes(), secret.as_bytes()).ok().map(Arc::new)
    }

    /// Keeps a new certificate for some of an origin's names under the first of those, and returns what has changed.
    /// The one that it displaces stays under another name if it is still needed for that.
    pub fn add(&mut self, origin: &Origin, key: &str, certificate: Arc<Certificate>) -> Issued {
        let mut changed = Issued::new();
        if let Some(old) = self.certificate(key).filter(|old| old.valid.not_after > self.clock.unix_millis()) {
            let is_left_out = |name: &&String| old.names.contains(name) && !certificate.names.contains(name);
            let is_vacant = |name: &&String| self.certificate(name).is_none_or(|other| other.valid < old.valid);
            changed.extend(hosts(origin).filter(is_left_out).find(is_vacant).map(|name| (name.clone(), old.clone())));
        }
        changed.insert(key.into(), certificate);
        self.saved.certificates.extend(changed.iter().map(|(key, kept)| (key.clone(), (*kept.pem).clone())));
        changed
    }

    pub fn wait(&self, name: &str) -> Option<&Wait> {
        self.saved.waits.get(name)
    }

    /// Whether a name must not be ordered yet.
    pub fn is_waiting(&self, name: &str) -> bool {
        self.wait(name).is_some_and(|wait| wait.is_running(self.clock.unix_millis()))
    }

    /// Keeps a name from being ordered for a while, and returns until when.
    pub fn delay(&mut self, name: &str, cause: Cause, fault: Option<String>) -> Millis {
        let doubled = self.wait(name).map_or(0, |wait| wait.length.saturating_mul(2));
        // An authority that keeps asking for very short waits is still asked less and less often.
        let least_wait = doubled.clamp(1000, FIRST_RETRY);
        let length = match cause {
            Cause::BackOff { .. } => doubled.clamp(FIRST_RETRY, LAST_RETRY),
            Cause::Asked(length) => length.clamp(least_wait, MAX_ASKED_WAIT),
        };
        let until = self.clock.unix_millis() + length;
        self.saved.waits.insert(name.into(), Wait { until, length, cause, fault });
        until
    }

    /// Forgets the failures of a name that needs no order now. A wait that is running still holds.
    pub fn clear_failures(&mut self, name: &str) {
        let now = self.clock.unix_millis();
        match self.saved.waits.get_mut(name) {
            Some(wait) if wait.is_running(now) => wait.fault = None,
            _ => _ = self.saved.waits.remove(name),
        }
    }

    /// Keeps only the back-offs that were begun under the settings that their name has now.
    pub fn end_back_offs(&mut self, settings_of: &BTreeMap<String, String>) {
        let now = self.clock.unix_millis();
        self.saved.waits.retain(|name, wait| match &wait.cause {
            Cause::BackOff { settings } => settings_of.get(name) == Some(settings),
            Cause::Asked(_) => wait.is_running(now),
        });
    }

    pub fn pause(&mut self, length: Millis) {
        self.saved.paused_until = self.clock.unix_millis() + length.min(MAX_PAUSE);
    }

    /// How much longer the authority is to be left alone.
    pub fn paused_for(&self) -> Option<Millis> {
        Some(self.saved.paused_until.saturating_sub(self.clock.unix_millis()))
            .filter(|left| (1..=MAX_PAUSE).contains(left))
    }

    /// How long until the first of the running waits ends.
    pub fn next_due(&self) -> Option<Millis> {
        let now = self.clock.unix_millis();
        let running = self.saved.waits.values().filter(|wait| wait.is_running(now));
        running.map(|wait| wait.until.saturating_sub(now)).min()
    }

    /// What keeps the first of an origin's failing names from its certificate.
    pub fn fault(&self, origin: &Origin) -> Option<String> {
        let mut failing = hosts(origin).filter_map(|name| {
            let wait = self.wait(name)?;
            Some(format!("{name}: {}; the next try is at {}", wait.fault.as_ref()?, rfc3339(wait.until)))
        });
        let first = failing.next()?;
        Some(match failing.count() {
            0 => first,
            more => format!("{first}; {more} more of its names fail too"),
        })
    }
}
