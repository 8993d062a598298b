//! Which services are served, and with which members.
//!
//! A service's position differs from plan to plan, so the rest of steering knows it by a [`ServiceId`]. A new plan and a
//! new list of members both come down to [`ServiceChange`]s, and only the services in those are worked on.

use std::collections::HashMap;
use std::sync::Arc;

use plan::{Plan, Service};
use slab::Slab;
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
            let Some(ChangedService { old, new }) = changed else { continue };
            entry.planned = planned.clone();
            changes.push(ServiceChange { id, old, new: Some(new) });
        }
        for id in old_order {
            if self.order.get(self.position(id)) != Some(&id) {
                let entry = self.entries.remove(id.index());
                self.by_name.remove(&entry.planned.steering.name);
                changes.push(ServiceChange { id, old: Some(entry.planned.clone()), new: None });
            }
        }
        changes
    }

    fn add(&mut self, planned: &Arc<Service>) -> ServiceId {
        let id = ServiceId(self.entries.insert(Entry { position: 0, planned: planned.clone() }) as u32);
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
            let is_untouched = has_same_sites && entry.is_some_and(|entry| Arc::ptr_eq(&entry.planned, planned));
            Successor {
                id,
                changed: (!is_untouched)
                    .then(|| ChangedService { old: entry.map(|entry| entry.planned.clone()), new: planned.clone() }),
            }
        })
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
