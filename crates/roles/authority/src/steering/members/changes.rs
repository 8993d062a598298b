//! The ways in for members and hosts, and how their changes reach the services.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::SystemTime;

use plan::{ChangedMembers, Member};
use protocol::pools::{Register, RegistrationRefusal};
use steer::HostState;
use wire::Name;

use super::admission::{self, Accepted};
use super::{PoolChange, Registration};
use crate::Steering;
use crate::steering::served_plan::FIRST_RESULT_WAIT;
use crate::steering::services::ServiceId;
use crate::steering::time::age;

/// Answers follow at the next [`Steering::settle`]. A server that stays keeps its health, pins and count of answers. One
/// that is new is given out once its checks have passed, or while its tier has no other.
impl Steering {
    /// Changes the members that one source has discovered. The pool may be one that only the waiting plan has. They are
    /// forgotten when a plan is served that lacks the pool, or in which it has changed hands.
    pub fn change_pool(&mut self, pool: &str, source: &str, change: PoolChange) {
        self.members.change(pool, source, change);
    }

    /// As [`Self::change_pool`], for a source that lists all its members. Only the differences reach the services.
    pub fn replace_members(&mut self, pool: &str, source: &str, members: Vec<Member>) {
        self.members.replace(pool, source, members);
    }

    /// A host that is not wanted is passed over.
    pub fn set_host(&mut self, name: &Name, addresses: Vec<IpAddr>, state: HostState) {
        self.members.hosts.set(name, addresses, state);
    }

    /// Whether the first lookup of some host has yet to end, and is still worth waiting for. With a silent resolver and
    /// many hosts, the last first lookup would end only after minutes.
    pub(crate) fn awaits_hosts(&self) -> bool {
        let waited = self.now.duration_since(self.served.loaded());
        waited.is_ok_and(|waited| waited < FIRST_RESULT_WAIT) && self.members.hosts.awaits_any()
    }

    /// The hosts of the served plan, of one that waits, and of live members.
    pub fn wanted_hosts(&self) -> impl Iterator<Item = &Name> {
        self.members.hosts.wanted()
    }

    /// Takes a request that was made at this node. The caller stores and shares the registration.
    pub fn register(&mut self, call: &Register) -> Result<Accepted, RegistrationRefusal> {
        let accepted = admission::judge_registration(call, self.view())?;
        self.set_registration(&call.pool, &call.server, Some(accepted.registration.clone()));
        Ok(accepted)
    }

    pub fn deregister(&mut self, pool: &str, server: &str) -> Result<(), RegistrationRefusal> {
        admission::judge_removal(pool, server, self.view())?;
        self.set_registration(pool, server, None);
        Ok(())
    }

    /// Takes what some node has granted. `None` removes the server.
    pub(crate) fn set_registration(&mut self, pool: &str, server: &str, registration: Option<Registration>) {
        match registration.filter(|registration| !registration.has_expired(self.now_millis())) {
            Some(registration) => self.members.registered.insert(pool, server, registration, self.served.plan()),
            None => self.members.registered.remove(pool, server),
        }
    }

    /// Gives the workers all changes of members and hosts since the last call.
    pub(crate) fn serve_changed_members(&mut self) {
        self.members.registered.expire(self.now_millis());
        let mut changed = BTreeMap::<ServiceId, ChangedMembers>::new();
        for (pool, names) in self.members.take_changed_names() {
            for id in self.index.with_pool(&pool) {
                changed.entry(id).or_default().names.extend(names.iter().cloned());
            }
        }
        for host in self.members.hosts.take_changed() {
            for id in self.index.with_host(&host) {
                changed.entry(id).or_default().hosts.insert(host.clone());
            }
        }
        let generation = self.served.generation().clone();
        let follow = |(id, changed)| self.services.follow_members(id, &changed, &self.members, &generation.plan);
        let changes: Vec<_> = changed.into_iter().filter_map(follow).collect();
        if changes.is_empty() {
            return;
        }
        self.apply(&changes, &generation.plan);
        for change in changes {
            self.lineups.update_table(change.id, &self.services);
        }
        self.publish();
    }

    fn now_millis(&self) -> u64 {
        age(SystemTime::UNIX_EPOCH, self.now).as_millis() as u64
    }
}
