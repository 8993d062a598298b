//! Capacities: of sites and of servers, numbered as steering knows them.

use std::collections::HashMap;

use steer::SiteId;

use crate::services::ServiceDraft;
use crate::sites::Equipment;

/// Something that sheds client networks as it fills.
pub struct Capacity {
    /// A name such as "site fra", by which the capacity is known again in the next plan.
    pub name: String,
    pub gauge: Gauge,
}

impl Capacity {
    /// The mark of the servers that count against the capacity, given its position in the plan.
    pub(crate) fn limit(&self, position: usize) -> steer::Limit {
        steer::Limit { id: position as u32, digest: wire::digest(0, self.name.as_bytes()) }
    }
}

#[derive(Clone, Copy)]
pub enum Gauge {
    /// The sum of its servers' load figures may reach this.
    Load(f64),
    /// The fuller of the site's link and, if it has a capacity, the sum of its servers' loads.
    Site(SiteId),
}

/// Marks each server with its limits. A site has its capacity even while no server is there, since one may join later.
pub fn assign(services: &mut [ServiceDraft], sites: &[steer::Site], equipment: &[Equipment]) -> Vec<Capacity> {
    let mut capacities = Vec::<Capacity>::new();
    let mut add = |name: String, gauge| {
        let capacity = Capacity { name, gauge };
        let limit = capacity.limit(capacities.len());
        capacities.push(capacity);
        limit
    };
    let mut of_site = Vec::new();
    for ((id, site), equipment) in (0..).zip(sites).zip(equipment) {
        of_site.push(equipment.can_fill().then(|| add(format!("site {}", site.name), Gauge::Site(id))));
    }
    // A pool's server has one capacity, whichever services send it clients.
    let mut of_pool_server = HashMap::new();
    for service in services {
        for position in 0..service.steering.servers.len() {
            let server = &service.steering.servers[position];
            let server_limit = service.settings[position].capacity.map(|max_load| match service.pool_of(position) {
                Some(pool) => *of_pool_server
                    .entry(format!("server {} of pool {}", server.name, pool.name))
                    .or_insert_with_key(|name| add(name.clone(), Gauge::Load(max_load))),
                None => add(format!("server {} of {}", server.name, service.steering.name), Gauge::Load(max_load)),
            });
            let limits = [server_limit, server.site.and_then(|site| of_site[site as usize])];
            if server.limits != limits {
                service.edit().steering.servers[position].limits = limits;
            }
        }
    }
    capacities
}
