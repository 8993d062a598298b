//! The part of a plan that some queries can reach. A review tries its queries on that, since to set steering up for a
//! whole plan takes time for each of its services.

use std::cell::LazyCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use anyhow::Context;
use plan::{MaintainedZone, Plan, Service};
use protocol::{Asked, Selection};
use steer::{Spread, Target};
use wire::{Name, Rtype};

use super::replay::{Assumptions, assumed};
use crate::reports::{self, View, zone_search};

pub struct NarrowedPlan {
    /// Its zones still name the services by their old positions.
    plan: Plan,
    /// The old positions of the services that are left, in order.
    positions: Vec<usize>,
    queries: Vec<Asked>,
    all_services: Vec<Arc<Service>>,
    /// These are set aside too, since what they offer to secondaries names services by position.
    maintained: HashMap<Name, Arc<MaintainedZone>>,
}

pub struct Previewed {
    /// For each query, where its answers would go, unless no service answers it.
    pub spreads: Vec<Option<Spread>>,
    /// It is whole again.
    pub plan: Plan,
}

impl NarrowedPlan {
    pub fn new(mut plan: Plan, queries: Vec<Asked>) -> Self {
        let positions: Vec<usize> = reachable(&plan, &queries).into_iter().collect();
        let all_services = std::mem::take(&mut plan.services);
        plan.services = positions.iter().map(|position| all_services[*position].clone()).collect();
        let maintained = std::mem::take(&mut plan.maintained);
        Self { plan, positions, queries, all_services, maintained }
    }

    /// What [`Assumptions::status`] must list.
    pub fn selection(&self) -> Selection {
        let services = self.plan.services.iter().map(|service| &service.steering);
        let pools = self.plan.services.iter().flat_map(|service| &service.pools).filter(|pool| pool.is_dynamic());
        Selection::Named {
            pools: pools.map(|pool| pool.name.clone()).collect(),
            targets: services.clone().flat_map(|it| &it.servers).map(|server| server.target_text()).collect(),
            services: services.map(|service| service.name.to_string()).collect(),
        }
    }

    pub fn preview(self, assumptions: Assumptions<'_>) -> anyhow::Result<Previewed> {
        let steering = assumed(self.plan, assumptions)?.steering;
        let spreads = reports::preview(View { only_services: Some(&self.positions), ..steering.view() }, &self.queries);
        let generation = steering.generation().clone();
        drop(steering);
        let plan = Arc::into_inner(generation).context("the plan is still in use after its preview")?.plan;
        Ok(Previewed { spreads, plan: Plan { services: self.all_services, maintained: self.maintained, ..plan } })
    }
}

/// The services that the queries meet, those that they nest, and those that any of their aliases lead to.
fn reachable(plan: &Plan, queries: &[Asked]) -> BTreeSet<usize> {
    let question = |asked: &Asked| Some((Name::parse(&asked.name).ok()?, asked.rtype));
    let mut waiting: Vec<(Name, u16)> = queries.iter().filter_map(question).collect();
    let by_name: LazyCell<HashMap<&Name, usize>, _> =
        LazyCell::new(|| plan.services.iter().map(|service| &service.steering.name).zip(0..).collect());
    let mut searched = HashSet::new();
    let mut positions = BTreeSet::new();
    let mut scratch = vec![0; wire::MAX_TCP_LEN];
    while let Some((name, rtype)) = waiting.pop() {
        if !searched.insert((name.clone(), rtype)) {
            continue;
        }
        let met = zone_search::services_met(&plan.catalog, &name, Rtype(rtype), &mut scratch);
        let mut reached: Vec<usize> = met.into_iter().map(|id| id as usize).collect();
        let mut expanded = HashSet::new();
        while let Some(position) = reached.pop() {
            if !expanded.insert(position) {
                continue;
            }
            let service = &plan.services[position];
            reached.extend(service.nested_services().filter_map(|nested| by_name.get(nested)));
            for target in service.steering.servers.iter().flat_map(|server| &server.targets) {
                if let Target::Alias(target) = target {
                    waiting.push((target.clone(), rtype));
                }
            }
        }
        positions.extend(expanded);
    }
    positions
}
