//! Which checks are wanted, at which sites and for whom.
//!
//! Each server holds its checks, from the time that its plan is taken up until it is served no more. A check starts when
//! it is first held and stops when it is last released, so one that stays keeps its state and its schedule.

use std::cell::LazyCell;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use plan::{Check, Plan, Service, Watch};
use steer::{SiteId, Target};

use super::health::{CheckId, HealthTable};
use super::polls::CheckOwner;
use super::servers::ServerSet;

/// A check, and the site of a server or switch that it tests.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct CheckAtSite {
    check: CheckId,
    site: Option<Arc<str>>,
}

#[derive(Default)]
pub struct WantedChecks {
    /// How often each is held.
    places: BTreeMap<CheckAtSite, u32>,
    /// The names in `places`, so that each is stored once.
    site_names: HashSet<Arc<str>>,
    /// The customer of each check that is not the operator's. Where several want one check, it is the first.
    customers: HashMap<CheckId, u64>,
    /// For each check with `from` whose server has several addresses, the first of those. It stands for the server.
    first_addresses: HashMap<CheckId, Target>,
    /// The checks that have come, gone or moved. One may be here several times.
    changed: Vec<Arc<Check>>,
}

impl WantedChecks {
    /// Holds the checks of some servers of `plan`. One that is only an edit of a check in `old` takes over its state.
    pub fn hold(&mut self, servers: ServerSet<'_>, old: Option<ServerSet<'_>>, plan: &Plan, health: &mut HealthTable) {
        let old_watches = LazyCell::new(|| {
            let servers = old.into_iter().flat_map(ServerSet::iter);
            let targets = servers.flat_map(|server| server.server().targets.iter().zip(server.watches_by_target()));
            targets.collect::<HashMap<&Target, _>>()
        });
        let customer = LazyCell::new(|| customer_of(servers.service, plan));
        for server in servers.iter() {
            let targets = &server.server().targets;
            for (position, watches) in server.watches_by_target().enumerate() {
                let earlier = || old_watches.get(targets.get(position)?);
                for watch in watches {
                    let is_new = health.find(&watch.check).is_none();
                    let check = health.hold(watch, || predecessor(watch, earlier()?, watches.len()));
                    if is_new && let Some(customer) = *customer {
                        self.customers.insert(check, customer);
                    }
                    if targets.len() > 1 && watch.check.voting.is_some() {
                        self.first_addresses.insert(check, targets[0].clone());
                    }
                    self.add_place(check, &watch.check, server.server().site, plan);
                }
            }
        }
    }

    /// `plan` is the one under which the servers' checks were held.
    pub fn release(&mut self, servers: ServerSet<'_>, plan: &Plan, health: &mut HealthTable) {
        for server in servers.iter() {
            for watch in server.watches() {
                let Some(check) = health.find(&watch.check) else { continue };
                self.remove_place(check, &watch.check, server.server().site, plan);
                health.release(check, watch);
                self.forget_if_unwanted(check, health);
            }
        }
    }

    /// Holds the checks of the sites' switches.
    pub fn hold_switches(&mut self, plan: &Plan, health: &mut HealthTable) {
        for (switch, site) in switches(plan) {
            self.add_place(health.add(switch), switch, Some(site), plan);
        }
    }

    pub fn release_switches(&mut self, plan: &Plan, health: &mut HealthTable) {
        for (switch, site) in switches(plan) {
            let Some(check) = health.find(switch) else { continue };
            self.remove_place(check, switch, Some(site), plan);
            self.forget_if_unwanted(check, health);
        }
        self.site_names.retain(|name| Arc::strong_count(name) > 1);
    }

    /// The sites of what a check tests. `None` stands for the servers that are at no site.
    pub fn sites(&self, check: CheckId) -> impl Iterator<Item = Option<&Arc<str>>> {
        let places = self.places.range(CheckAtSite { check, site: None }..).map(|(place, _)| place);
        places.take_while(move |place| place.check == check).map(|place| place.site.as_ref())
    }

    pub fn customer(&self, check: CheckId) -> Option<u64> {
        self.customers.get(&check).copied()
    }

    pub fn owner(&self, check: CheckId) -> CheckOwner<'_> {
        CheckOwner {
            customer: self.customer(check),
            first_address: self.first_addresses.get(&check),
            site: self.sites(check).next().flatten().map(|site| &**site),
        }
    }

    /// Notes that another node or role may have to make these checks.
    pub fn note_changed(&mut self, checks: impl IntoIterator<Item = Arc<Check>>) {
        self.changed.extend(checks);
    }

    /// The same for all the checks at a site, whose probe has come or gone.
    pub fn note_changed_at(&mut self, site: &str, health: &HealthTable) {
        let at_site = self.places.keys().filter(|place| place.site.as_deref() == Some(site));
        self.changed.extend(at_site.map(|place| health.check(place.check).clone()));
    }

    pub fn take_changed(&mut self) -> Vec<Arc<Check>> {
        std::mem::take(&mut self.changed)
    }

    fn add_place(&mut self, id: CheckId, check: &Arc<Check>, site: Option<SiteId>, plan: &Plan) {
        let place = self.place(id, site, plan);
        let holders = self.places.entry(place).or_default();
        *holders += 1;
        if *holders == 1 {
            self.changed.push(check.clone());
        }
    }

    fn remove_place(&mut self, id: CheckId, check: &Arc<Check>, site: Option<SiteId>, plan: &Plan) {
        let place = self.place(id, site, plan);
        let Entry::Occupied(mut holders) = self.places.entry(place) else { return };
        *holders.get_mut() -= 1;
        if *holders.get() == 0 {
            holders.remove();
            self.changed.push(check.clone());
        }
    }

    fn forget_if_unwanted(&mut self, check: CheckId, health: &mut HealthTable) {
        if self.sites(check).next().is_none() {
            self.customers.remove(&check);
            self.first_addresses.remove(&check);
            health.remove(check);
        }
    }

    fn place(&mut self, check: CheckId, site: Option<SiteId>, plan: &Plan) -> CheckAtSite {
        let site = site.map(|site| {
            let name = plan.topology.sites[site as usize].name.as_str();
            self.site_names.get(name).cloned().unwrap_or_else(|| {
                let name = Arc::<str>::from(name);
                self.site_names.insert(name.clone());
                name
            })
        });
        CheckAtSite { check, site }
    }
}

fn switches(plan: &Plan) -> impl Iterator<Item = (&Arc<Check>, SiteId)> {
    plan.equipment
        .iter()
        .zip(0..)
        .flat_map(|(equipment, site)| equipment.switches.iter().map(move |check| (check, site)))
}

/// A plan does not name accounts, so each customer's domain counts as a customer.
pub fn customer_of(service: &Service, plan: &Plan) -> Option<u64> {
    if plan.tenures.is_unused() {
        return None;
    }
    let name = service.steering.name.to_string();
    let domain = plan::tenure::enclosing(&name).find(|domain| plan.tenures.domains.contains_key(*domain))?;
    Some(wire::digest(0, domain.as_bytes()))
}

/// The check of the same server that `watch` continues: the same one, one of the same URL, or the only one there was.
fn predecessor<'a>(watch: &Watch, earlier: &'a [Watch], watches_now: usize) -> Option<&'a Watch> {
    let same_url: Vec<&Watch> = earlier.iter().filter(|old| old.check.url() == watch.check.url()).collect();
    if let Some(same) = same_url.iter().find(|old| old.check == watch.check) {
        return Some(same);
    }
    if let [only] = same_url[..] {
        return Some(only);
    }
    match earlier {
        [only] if watches_now == 1 => Some(only),
        _ => None,
    }
}
