//! Which services are served, and with which members.
//!
//! A service's position differs from plan to plan, so the rest of steering knows it by a [`ServiceId`]. A new plan and a
//! change of members both come down to [`ServiceChange`]s, and only the services in those are worked on.

use std::collections::HashMap;
use std::sync::Arc;

use plan::{ChangedMembers, Plan, ServerDiff, ServerEdits, Service};
use slab::Slab;
use steer::{Class, Lane, MAX_SERVERS};
use wire::Name;

use super::members::Members;
use super::servers::ServerSet;

/// A service with this many servers keeps its last version as a [`Spare`].
const MIN_SERVERS_FOR_SPARE: usize = 200;

/// Names a service for as long as it is served. After that it may be given to another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServiceId(u32);

impl ServiceId {
    pub const FIRST: Self = Self(0);
    pub const LAST: Self = Self(u32::MAX);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A service that has come, gone or changed.
pub struct ServiceChange {
    pub id: ServiceId,
    pub old: Option<Arc<Service>>,
    pub new: Option<Arc<Service>>,
    /// This is present if only some servers differ, and all else is the same.
    pub diff: Option<ServerDiff>,
}

impl ServiceChange {
    /// The servers that are served no more, or not as they were.
    pub fn old_servers(&self) -> Option<ServerSet<'_>> {
        Some(ServerSet { service: self.old.as_ref()?, only: self.diff.as_ref().map(|diff| &diff.old_positions[..]) })
    }

    /// The servers that take their place.
    pub fn new_servers(&self) -> Option<ServerSet<'_>> {
        Some(ServerSet { service: self.new.as_ref()?, only: self.diff.as_ref().map(|diff| &diff.new_positions[..]) })
    }
}

/// A service that a new plan adds or changes, as it would be served.
pub struct ChangedService {
    /// The service of that name that is being served.
    pub old: Option<Arc<Service>>,
    pub new: Arc<Service>,
}

#[derive(Default)]
pub struct Services {
    entries: Slab<Entry>,
    /// The services in the plan's order.
    order: Vec<ServiceId>,
    by_name: HashMap<Name, ServiceId>,
}

struct Entry {
    position: usize,
    planned: Arc<Service>,
    /// The planned service with its live members. For one that can have none, the two are the same.
    served: Arc<Service>,
    /// Some members may have been left out for lack of room, so any change may let another in.
    is_crowded: bool,
    spare: Option<Box<Spare>>,
}

/// The version before the served one. Once no worker reads it, it can be edited into the next version, which saves a copy
/// of every server at every change.
struct Spare {
    service: Arc<Service>,
    /// The edits that the served version has had since.
    lacking: ServerEdits,
}

/// What two plans agree in, beside their services.
#[derive(Clone, Copy)]
struct Likeness {
    /// All of the sites that goes into a lineup.
    has_same_sites: bool,
    /// All else that bears on live members: how clients are told apart, and who holds each pool.
    has_same_setting: bool,
}

/// What a new plan does to one of its services.
struct Successor {
    id: Option<ServiceId>,
    /// This is absent if the service is untouched.
    changed: Option<ChangedService>,
}

impl Entry {
    /// Whether the service would be served just as it is under a plan that has it as `planned`. Live name servers are
    /// checked at their glue, which a plan can change without touching their service.
    fn is_untouched_by(&self, planned: &Arc<Service>, likeness: Likeness) -> bool {
        let is_as_planned = Arc::ptr_eq(&self.served, &self.planned);
        let keeps_members = is_as_planned || likeness.has_same_setting && !planned.lanes[Lane::Delegation as usize];
        likeness.has_same_sites && Arc::ptr_eq(&self.planned, planned) && keeps_members
    }

    /// Serves the service with `edits`.
    fn edit(&mut self, edits: ServerEdits, plan: &Plan) {
        let old = self.served.clone();
        let spare = self.spare.take().and_then(|spare| Some((Arc::into_inner(spare.service)?, spare.lacking)));
        let (mut new, mut lacking) = spare.unwrap_or_else(|| (Service::clone(&old), ServerEdits::default()));
        lacking.extend(&edits);
        lacking.apply_to(&mut new);
        new.cohorts = old.cohorts.after_change(&old.steering, &new.steering, &plan.topology);
        self.served = Arc::new(new);
        if old.steering.servers.len() >= MIN_SERVERS_FOR_SPARE {
            self.spare = Some(Box::new(Spare { service: old, lacking: edits }));
        }
    }

    fn serve(&mut self, service: Arc<Service>, members: &Members) {
        self.is_crowded = members.most_servers(&service) > MAX_SERVERS;
        self.served = service;
        self.spare = None;
    }
}

impl Services {
    pub fn order(&self) -> &[ServiceId] {
        &self.order
    }

    pub fn find(&self, name: &Name) -> Option<ServiceId> {
        self.by_name.get(name).copied()
    }

    pub fn position(&self, id: ServiceId) -> usize {
        self.entries[id.index()].position
    }

    /// The services that `new` would add or change. `old` is the plan that is being served.
    pub fn changed_by(&self, old: &Plan, new: &Plan, members: &Members) -> Vec<ChangedService> {
        self.successors(old, new, members).filter_map(|successor| successor.changed).collect()
    }

    /// Serves the services of `new` in place of those of `old`. For a first plan, the two are the same.
    pub fn switch_plan(&mut self, old: &Plan, new: &Plan, members: &Members) -> Vec<ServiceChange> {
        let successors: Vec<Successor> = self.successors(old, new, members).collect();
        let old_order = std::mem::take(&mut self.order);
        let mut changes = Vec::new();
        for (position, (Successor { id, changed }, planned)) in successors.into_iter().zip(&new.services).enumerate() {
            let id = id.unwrap_or_else(|| self.add(planned));
            self.order.push(id);
            let entry = &mut self.entries[id.index()];
            entry.position = position;
            let Some(ChangedService { old, new }) = changed else { continue };
            entry.planned = planned.clone();
            entry.serve(new.clone(), members);
            changes.push(ServiceChange { id, old, new: Some(new), diff: None });
        }
        for id in old_order {
            if self.order.get(self.position(id)) != Some(&id) {
                let entry = self.entries.remove(id.index());
                self.by_name.remove(&entry.planned.steering.name);
                changes.push(ServiceChange { id, old: Some(entry.served), new: None, diff: None });
            }
        }
        changes
    }

    /// Brings one service up to date with `members`. It gives nothing if the service stays as it is.
    pub fn follow_members(
        &mut self,
        id: ServiceId,
        changed: &ChangedMembers,
        members: &Members,
        plan: &Plan,
    ) -> Option<ServiceChange> {
        let entry = &mut self.entries[id.index()];
        let old = entry.served.clone();
        let mut diff = None;
        if entry.is_crowded || members.most_servers(&old) > MAX_SERVERS {
            entry.serve(with_members(&entry.planned, members, plan), members);
        } else {
            let edits = old.edits_for(changed, members, plan);
            if edits.is_empty() {
                return None;
            }
            diff = Some(edits.diff_from(&old));
            entry.edit(edits, plan);
        }
        Some(ServiceChange { id, old: Some(old), new: Some(entry.served.clone()), diff })
    }

    fn add(&mut self, planned: &Arc<Service>) -> ServiceId {
        let entry =
            Entry { position: 0, planned: planned.clone(), served: planned.clone(), is_crowded: false, spare: None };
        let id = ServiceId(self.entries.insert(entry) as u32);
        self.by_name.insert(planned.steering.name.clone(), id);
        id
    }

    /// Pairs each service of `new` with the one being served. Plans mostly keep their order, so the service after the
    /// last match is tried first, by pointer. Only if that is another is the name looked up.
    fn successors<'a>(
        &'a self,
        old: &Plan,
        new: &'a Plan,
        members: &'a Members,
    ) -> impl Iterator<Item = Successor> + use<'a> {
        let likeness =
            Likeness { has_same_sites: has_same_sites(old, new), has_same_setting: has_same_setting(old, new) };
        let mut next_position = 0;
        new.services.iter().map(move |planned| {
            let next = self.order.get(next_position).copied();
            let next = next.filter(|id| Arc::ptr_eq(&self.entries[id.index()].planned, planned));
            let id = next.or_else(|| self.find(&planned.steering.name));
            let entry = id.map(|id| &self.entries[id.index()]);
            next_position = entry.map_or(next_position, |entry| entry.position + 1);
            let is_untouched = entry.is_some_and(|entry| entry.is_untouched_by(planned, likeness));
            let changed = || ChangedService {
                old: entry.map(|entry| entry.served.clone()),
                new: with_members(planned, members, new),
            };
            Successor { id, changed: (!is_untouched).then(changed) }
        })
    }
}

fn with_members(planned: &Arc<Service>, members: &Members, plan: &Plan) -> Arc<Service> {
    if planned.is_dynamic() { Arc::new(planned.with_members(members, plan)) } else { planned.clone() }
}

fn has_same_sites(old: &Plan, new: &Plan) -> bool {
    fn outline(plan: &Plan) -> impl Iterator<Item = (&str, f64, bool)> {
        let sites = plan.topology.sites.iter().zip(&plan.equipment);
        sites.map(|(site, equipment)| (site.name.as_str(), site.cost, equipment.can_fill()))
    }
    outline(old).eq(outline(new))
}

fn has_same_setting(old: &Plan, new: &Plan) -> bool {
    fn are_located(plan: &Plan) -> impl Iterator<Item = bool> {
        plan.topology.sites.iter().map(|site| site.location.is_some())
    }
    let is_same_class =
        |(old, new): (&Class, &Class)| old.name == new.name && old.prefer == new.prefer && old.latency == new.latency;
    Arc::ptr_eq(&old.topology.clients, &new.topology.clients)
        && old.topology.classes.len() == new.topology.classes.len()
        && old.topology.classes.iter().zip(&new.topology.classes).all(is_same_class)
        && are_located(old).eq(are_located(new))
        && old.tenures.serial == new.tenures.serial
}
