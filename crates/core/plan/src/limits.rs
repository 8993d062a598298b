//! Capacities: of sites and of servers, numbered as steering knows them.

use steer::SiteId;

use crate::services::ServiceDraft;
use crate::sites::Equipment;

/// Something that sheds client networks as it fills.
pub struct Capacity {
    /// A name such as "site fra", by which the capacity is known again in the next plan.
    pub name: String,
    pub gauge: Gauge,
    /// The servers that count against the capacity, in order: the service's position in the plan, then the server's in
    /// the service.
    pub servers: Vec<(usize, usize)>,
}

#[derive(Clone, Copy)]
pub enum Gauge {
    /// The sum of its servers' load figures may reach this.
    Load(f64),
    /// The fuller of the site's link and, if it has a capacity, the sum of its servers' loads.
    Site(SiteId),
}

/// Marks each server with its limits.
pub fn assign(services: &mut [ServiceDraft], sites: &[steer::Site], equipment: &[Equipment]) -> Vec<Capacity> {
    let mut capacities = Vec::<Capacity>::new();
    let mut of_site = vec![None; sites.len()];
    for (at, service) in services.iter_mut().enumerate() {
        for position in 0..service.steering.servers.len() {
            let server = &service.steering.servers[position];
            let capacity = service.capacity(position);
            let mut add = |name: String, gauge| {
                let limit = steer::Limit { id: capacities.len() as u32, digest: wire::digest(0, name.as_bytes()) };
                capacities.push(Capacity { name, gauge, servers: Vec::new() });
                limit
            };
            let server_limit = capacity.map(|max_load| {
                add(format!("server {} of {}", server.name, service.steering.name), Gauge::Load(max_load))
            });
            let site_limit = server.site.filter(|site| equipment[*site as usize].can_fill()).map(|site| {
                *of_site[site as usize]
                    .get_or_insert_with(|| add(format!("site {}", sites[site as usize].name), Gauge::Site(site)))
            });
            let limits = [server_limit, site_limit];
            if server.limits != limits {
                service.edit().steering.servers[position].limits = limits;
            }
            for limit in limits.iter().flatten() {
                capacities[limit.id as usize].servers.push((at, position));
            }
        }
    }
    capacities
}
