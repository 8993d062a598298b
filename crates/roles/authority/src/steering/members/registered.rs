//! The registered servers, and their expiry.
//!
//! They are held whatever the plan says, since a registration may reach a node before the revision that has its pool.
//! One is in force while its pool takes registrations, under the holder that it had then.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use plan::settings::Settings;
use plan::tenure::{Epoch, enclosing};
use plan::{KeyFault, Member, Plan, Pool};
use serde::{Deserialize, Serialize};

use super::{ChangedNames, epoch_of};

/// A registration, as nodes share and store it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Registration {
    /// The server's keys, as the text of a JSON object. That takes a tenth of the memory of a parsed one.
    pub keys: Arc<str>,
    /// In milliseconds since 1970.
    pub expires: Option<u64>,
    /// The pool's epoch when the server was registered.
    pub epoch: Epoch,
}

pub struct RegisteredServer {
    pub registration: Registration,
    /// The faults say why the keys could not be read under the plan.
    pub member: Result<Member, Vec<KeyFault>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Expiry {
    at: u64,
    pool: String,
    server: String,
}

#[derive(Default)]
pub struct Registrations {
    by_pool: BTreeMap<String, BTreeMap<String, RegisteredServer>>,
    total: usize,
    expiries: BTreeSet<Expiry>,
    changed: ChangedNames,
}

impl Registration {
    pub fn has_expired(&self, now_millis: u64) -> bool {
        self.expires.is_some_and(|expires| expires <= now_millis)
    }

    /// Whether the two make the same server, so that one only renews the other.
    pub fn is_same_server(&self, other: &Self) -> bool {
        self.keys == other.keys && self.epoch == other.epoch
    }

    /// Keys that are not a JSON object count as none, which no server may have.
    pub fn settings(&self) -> Settings {
        serde_json::from_str(&self.keys).unwrap_or_default()
    }

    fn read(&self, server: &str, plan: &Plan) -> Result<Member, Vec<KeyFault>> {
        Member::from_keys(server, &self.settings(), plan)
    }

    fn expiry(&self, pool: &str, server: &str) -> Option<Expiry> {
        Some(Expiry { at: self.expires?, pool: pool.into(), server: server.into() })
    }
}

impl Registrations {
    /// A renewal changes no member.
    pub fn insert(&mut self, pool: &str, server: &str, registration: Registration, plan: &Plan) {
        let renewed = self.take(pool, server).filter(|old| old.registration.is_same_server(&registration));
        if renewed.is_none() {
            self.note_changed(pool, server);
        }
        let member = renewed.map_or_else(|| registration.read(server, plan), |old| old.member);
        self.expiries.extend(registration.expiry(pool, server));
        self.by_pool.entry(pool.into()).or_default().insert(server.into(), RegisteredServer { registration, member });
        self.total += 1;
    }

    pub fn remove(&mut self, pool: &str, server: &str) {
        if self.take(pool, server).is_some() {
            self.note_changed(pool, server);
        }
    }

    pub fn expire(&mut self, now_millis: u64) {
        while self.expiries.first().is_some_and(|expiry| expiry.at <= now_millis)
            && let Some(Expiry { pool, server, .. }) = self.expiries.pop_first()
        {
            self.remove(&pool, &server);
        }
    }

    /// A new plan may have the site or the class for lack of which some keys could not be read.
    pub fn read_again(&mut self, plan: &Plan) {
        for (pool, servers) in &mut self.by_pool {
            for (name, server) in servers.iter_mut().filter(|(_, server)| server.member.is_err()) {
                server.member = server.registration.read(name, plan);
                self.changed.entry(pool.clone()).or_default().insert(name.clone());
            }
        }
    }

    pub fn take_changed(&mut self) -> ChangedNames {
        std::mem::take(&mut self.changed)
    }

    pub fn total(&self) -> usize {
        self.total
    }

    /// It counts those that are not in force too.
    pub fn count(&self, pool: &str) -> usize {
        self.by_pool.get(pool).map_or(0, BTreeMap::len)
    }

    /// Counts the servers of all pools whose names lie within these domains.
    pub fn count_within(&self, domains: &BTreeSet<String>) -> usize {
        let within = self.by_pool.iter().filter(|(pool, _)| enclosing(pool).any(|domain| domains.contains(domain)));
        within.map(|(_, servers)| servers.len()).sum()
    }

    /// The pool's servers, each with its name.
    pub fn in_force(&self, pool: &Pool, plan: &Plan) -> impl Iterator<Item = (&String, &RegisteredServer)> + use<'_> {
        let epoch = epoch_of(&pool.name, plan);
        let servers = self.by_pool.get(&pool.name).filter(|_| pool.register).into_iter().flatten();
        servers.filter(move |(_, server)| server.registration.epoch == epoch)
    }

    /// Finds only a server that is in force.
    pub fn find(&self, pool: &Pool, server: &str, plan: &Plan) -> Option<&RegisteredServer> {
        let found = self.by_pool.get(&pool.name)?.get(server)?;
        (pool.register && found.registration.epoch == epoch_of(&pool.name, plan)).then_some(found)
    }

    fn take(&mut self, pool: &str, server: &str) -> Option<RegisteredServer> {
        let servers = self.by_pool.get_mut(pool)?;
        let old = servers.remove(server)?;
        if servers.is_empty() {
            self.by_pool.remove(pool);
        }
        if let Some(expiry) = old.registration.expiry(pool, server) {
            self.expiries.remove(&expiry);
        }
        self.total -= 1;
        Some(old)
    }

    fn note_changed(&mut self, pool: &str, server: &str) {
        self.changed.entry(pool.into()).or_default().insert(server.into());
    }
}
