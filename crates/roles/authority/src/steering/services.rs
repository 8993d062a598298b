//! Which services are served, and with which members.
//!
//! A service's position differs from plan to plan, so the rest of steering knows it by a [`ServiceId`]. A new plan and a
//! new list of members both come down to [`ServiceChange`]s, and only the services in those are worked on.

use std::collections::HashMap;
use std::sync::Arc;

use plan::{Member, MembersError, Plan, Service};
use slab::Slab;
use steer::Lane;
use wire::Name;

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

/// The servers that a service is to have.
#[derive(Clone, Debug)]
pub enum Members {
    /// Those that the plan gives it.
    Planned,
    /// These, in place of the plan's. They stay through new plans for as long as they suit the service.
    Listed(Vec<Member>),
}

/// A service that has come, gone or changed.
pub struct ServiceChange {
    pub id: ServiceId,
    pub old: Option<Arc<Service>>,
    pub new: Option<Arc<Service>>,
}

/// A service that a new plan adds or changes, as it would be served.
pub struct ChangedService {
    /// The service of that name that is being served.
    pub old: Option<Arc<Service>>,
    pub new: Arc<Service>,
    /// Why the service's listed members do not suit the new plan, if they do not.
    refusal: Option<MembersError>,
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
    listed: Option<Box<Listed>>,
}

struct Listed {
    members: Vec<Member>,
    service: Arc<Service>,
}

impl Entry {
    fn served(&self) -> &Arc<Service> {
        self.listed.as_ref().map_or(&self.planned, |listed| &listed.service)
    }

    /// Whether the service would be served just as it is under a plan that has the same sites, and has it as `planned`.
    /// Name servers are checked at their glue, which a plan can change without touching their service.
    fn is_untouched_by(&self, planned: &Arc<Service>) -> bool {
        let may_have_new_glue = self.listed.is_some() && planned.lanes[Lane::Delegation as usize];
        Arc::ptr_eq(&self.planned, planned) && !may_have_new_glue
    }
}

/// What a new plan does to one of its services.
struct Successor {
    id: Option<ServiceId>,
    /// This is absent if the service is untouched.
    changed: Option<ChangedService>,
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
    pub fn changed_by(&self, old: &Plan, new: &Plan) -> Vec<ChangedService> {
        self.successors(old, new).filter_map(|successor| successor.changed).collect()
    }

    /// Serves the services of `new` in place of those of `old`. For a first plan, the two are the same.
    pub fn switch_plan(&mut self, old: &Plan, new: &Plan) -> Vec<ServiceChange> {
        let successors: Vec<Successor> = self.successors(old, new).collect();
        let old_order = std::mem::take(&mut self.order);
        let mut changes = Vec::new();
        for (position, (Successor { id, changed }, planned)) in successors.into_iter().zip(&new.services).enumerate() {
            let id = id.unwrap_or_else(|| self.add(planned));
            self.order.push(id);
            let entry = &mut self.entries[id.index()];
            entry.position = position;
            let Some(ChangedService { old, new, refusal }) = changed else { continue };
            entry.planned = planned.clone();
            if let Some(refusal) = refusal {
                tracing::warn!("{} goes back to the plan's servers: {refusal}", planned.steering.name);
                entry.listed = None;
            }
            if let Some(listed) = &mut entry.listed {
                listed.service = new.clone();
            }
            changes.push(ServiceChange { id, old, new: Some(new) });
        }
        for id in old_order {
            if self.order.get(self.position(id)) != Some(&id) {
                let entry = self.entries.remove(id.index());
                self.by_name.remove(&entry.planned.steering.name);
                changes.push(ServiceChange { id, old: Some(entry.served().clone()), new: None });
            }
        }
        changes
    }

    pub fn set_members(&mut self, name: &Name, members: Members, plan: &Plan) -> Result<ServiceChange, MembersError> {
        let id = self.find(name).ok_or(MembersError::NoSuchService)?;
        let entry = &mut self.entries[id.index()];
        let old = entry.served().clone();
        entry.listed = match members {
            Members::Planned => None,
            Members::Listed(members) => {
                let service = Arc::new(entry.planned.with_members(&members, plan)?);
                Some(Box::new(Listed { members, service }))
            }
        };
        Ok(ServiceChange { id, old: Some(old), new: Some(entry.served().clone()) })
    }

    fn add(&mut self, planned: &Arc<Service>) -> ServiceId {
        let id = ServiceId(self.entries.insert(Entry { position: 0, planned: planned.clone(), listed: None }) as u32);
        self.by_name.insert(planned.steering.name.clone(), id);
        id
    }

    /// Pairs each service of `new` with the one being served. Plans mostly keep their order, so the service after the
    /// last match is tried first, by pointer. Only if that is another is the name looked up.
    fn successors<'a>(&'a self, old: &Plan, new: &'a Plan) -> impl Iterator<Item = Successor> + use<'a> {
        let has_same_sites = has_same_sites(old, new);
        let mut next_position = 0;
        new.services.iter().map(move |planned| {
            let next = self.order.get(next_position).copied();
            let next = next.filter(|id| Arc::ptr_eq(&self.entries[id.index()].planned, planned));
            let id = next.or_else(|| self.find(&planned.steering.name));
            let entry = id.map(|id| &self.entries[id.index()]);
            next_position = entry.map_or(next_position, |entry| entry.position + 1);
            let is_untouched = has_same_sites && entry.is_some_and(|entry| entry.is_untouched_by(planned));
            Successor { id, changed: (!is_untouched).then(|| with_previous(entry, planned, new)) }
        })
    }
}

/// The planned service with the members that were listed for its previous version, if they still suit it.
fn with_previous(previous: Option<&Entry>, planned: &Arc<Service>, plan: &Plan) -> ChangedService {
    let old = previous.map(|entry| entry.served().clone());
    // The digest changes when the service's domain changes hands. The next holder inherits no members.
    let has_same_holder = previous.is_some_and(|entry| entry.planned.steering.digest == planned.steering.digest);
    let with_members = match previous.and_then(|entry| entry.listed.as_ref()) {
        None => Ok(planned.clone()),
        Some(listed) if has_same_holder => planned.with_members(&listed.members, plan).map(Arc::new),
        Some(_) => Err(MembersError::NoSuchService),
    };
    match with_members {
        Ok(new) => ChangedService { old, new, refusal: None },
        Err(refusal) => ChangedService { old, new: planned.clone(), refusal: Some(refusal) },
    }
}

/// Whether the sites agree in all that goes into a lineup, or into a service with listed members.
fn has_same_sites(old: &Plan, new: &Plan) -> bool {
    fn outline(plan: &Plan) -> impl Iterator<Item = (&str, f64, bool)> {
        let sites = plan.topology.sites.iter().zip(&plan.equipment);
        sites.map(|(site, equipment)| (site.name.as_str(), site.cost, equipment.can_fill()))
    }
    outline(old).eq(outline(new))
}
