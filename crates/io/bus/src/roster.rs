//! Which nodes there are, and which of them reply. The `node` role says which there are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use input::{did_you_mean, quote};
use net::Clock;
use parking_lot::Mutex;
use protocol::{CallError, NodeState, NodeStatus, Refusal, RefusalKind, Role, envelope};

/// A node as it last described itself.
#[derive(Clone)]
pub struct Member {
    pub status: NodeStatus,
    /// When it did so, in milliseconds since 1970 by its own clock.
    pub described_at: u64,
    /// The version of the protocol that it speaks.
    pub protocol: u32,
}

type Listener = Box<dyn Fn(&[NodeStatus]) + Send>;

pub struct Roster {
    own_name: String,
    own_site: Option<String>,
    clock: Clock,
    known: Mutex<Known>,
    listeners: Mutex<Vec<Listener>>,
}

#[derive(Default)]
struct Known {
    members: BTreeMap<String, Member>,
    contacts: BTreeMap<String, Contact>,
    /// Another node is using this node's name.
    has_namesake: bool,
}

/// How the calls to one node have gone.
#[derive(Clone, Copy, Default)]
struct Contact {
    last_reply: Option<SystemTime>,
    /// Present if the last call got no reply: the node's `described_at` at that time. A later one is a sign of life.
    silent_at: Option<u64>,
}

impl Known {
    fn is_silent(&self, member: &Member) -> bool {
        self.contacts.get(&member.status.name).is_some_and(|contact| contact.silent_at == Some(member.described_at))
    }
}

impl Roster {
    pub(crate) fn new(identity: NodeStatus, clock: Clock) -> Self {
        let roster = Self {
            own_name: identity.name.clone(),
            own_site: identity.site.clone(),
            clock,
            known: Mutex::default(),
            listeners: Mutex::default(),
        };
        let this_node = Member { status: identity, described_at: clock.unix_millis(), protocol: envelope::VERSION };
        roster.set_members(vec![this_node]);
        roster
    }

    pub fn set_members(&self, members: Vec<Member>) {
        // Held throughout, so that listeners hear of changes in the order in which they were made.
        let listeners = self.listeners.lock();
        self.known.lock().members = members.into_iter().map(|member| (member.status.name.clone(), member)).collect();
        let members = self.members();
        listeners.iter().for_each(|listener| listener(&members));
    }

    /// Calls `listener` now, and whenever the list of members is set anew.
    pub fn on_change(&self, listener: impl Fn(&[NodeStatus]) + Send + 'static) {
        let mut listeners = self.listeners.lock();
        listener(&self.members());
        listeners.push(Box::new(listener));
    }

    /// All nodes by name, each with its state and its last sign of life.
    pub fn members(&self) -> Arc<[NodeStatus]> {
        let known = self.known.lock();
        let status = |member: &Member| {
            let last_reply = known.contacts.get(&member.status.name).and_then(|contact| contact.last_reply);
            let described = UNIX_EPOCH.checked_add(Duration::from_millis(member.described_at));
            // A node whose clock is ahead has not been seen in the future.
            let last_seen = last_reply.max(described).map(|time| time.min(self.clock.now()));
            let last_seen = last_seen.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
            NodeStatus {
                state: if known.is_silent(member) { NodeState::Silent } else { NodeState::Live },
                last_seen: last_seen.map(|time| input::time_text(time.as_secs())),
                ..member.status.clone()
            }
        };
        known.members.values().map(status).collect()
    }

    /// The names of the wanted nodes: this node first, then those at its site, and silent ones last.
    pub fn nearest_first(&self, is_wanted: impl Fn(&NodeStatus) -> bool) -> Vec<String> {
        let known = self.known.lock();
        let mut members: Vec<&Member> = known.members.values().filter(|member| is_wanted(&member.status)).collect();
        members.sort_by_key(|member| {
            (member.status.name != self.own_name, known.is_silent(member), member.status.site != self.own_site)
        });
        members.into_iter().map(|member| member.status.name.clone()).collect()
    }

    /// The names of the nodes that have a role, nearest first.
    pub fn with_role(&self, role: Role) -> Vec<String> {
        self.nearest_first(|node| node.roles.contains(&role))
    }

    /// As [`Self::with_role`], without the nodes that are silent.
    pub fn live_with_role(&self, role: Role) -> Vec<String> {
        let mut nodes = self.with_role(role);
        let known = self.known.lock();
        nodes.retain(|node| known.members.get(node).is_some_and(|member| !known.is_silent(member)));
        nodes
    }

    pub fn has_role(&self, node: &str, role: Role) -> bool {
        self.known.lock().members.get(node).is_some_and(|member| member.status.roles.contains(&role))
    }

    /// Refuses a name that no member has.
    pub fn check_known(&self, node: &str) -> Result<(), CallError> {
        let known = self.known.lock();
        if known.members.contains_key(node) {
            return Ok(());
        }
        let hint = did_you_mean(node, known.members.keys().map(String::as_str));
        let hint = hint.unwrap_or("`waypost status` lists them".into());
        Err(CallError::refused(format!("there is no node {}; {hint}", quote(node))))
    }

    pub fn set_has_namesake(&self, has_namesake: bool) {
        self.known.lock().has_namesake = has_namesake;
    }

    /// Fails while another node uses this node's name. A caller hears only the first of the two to reply, so neither
    /// may then say that a change is done.
    pub fn check_own_name(&self) -> Result<(), CallError> {
        if !self.known.lock().has_namesake {
            return Ok(());
        }
        let name = quote(&self.own_name);
        let why = format!("another node on the bus is named {name} too; give each its own `name` in [node]");
        Err(Refusal::new(RefusalKind::Conflict, why).into())
    }

    /// Whether some node that has a role is of the first release.
    pub fn has_version_1_with(&self, role: Role) -> bool {
        let known = self.known.lock();
        known.members.values().any(|member| member.protocol < envelope::VERSION && member.status.roles.contains(&role))
    }

    pub(crate) fn speaks_version_1(&self, node: &str) -> bool {
        self.known.lock().members.get(node).is_some_and(|member| member.protocol < envelope::VERSION)
    }

    pub(crate) fn failed_to_reply(&self, node: &str) -> bool {
        self.known.lock().contacts.get(node).is_some_and(|contact| contact.silent_at.is_some())
    }

    pub(crate) fn note_reply(&self, node: &str) {
        let contact = Contact { last_reply: Some(self.clock.now()), silent_at: None };
        self.known.lock().contacts.insert(node.into(), contact);
    }

    pub(crate) fn note_silence(&self, node: &str) {
        let mut known = self.known.lock();
        let described_at = known.members.get(node).map(|member| member.described_at);
        known.contacts.entry(node.into()).or_default().silent_at = described_at;
    }
}
