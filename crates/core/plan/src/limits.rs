//! Capacities: of sites and of servers, numbered as steering knows them.

use steer::SiteId;

use crate::services::Read;
use crate::sites::Equipment;

/// Something that sheds client networks as it fills.
pub struct Capacity {
    /// As in "site fra". It is the same in the next plan.
    pub name: String,
    pub gauge: Gauge,
    /// The servers that count against it, each after its service, in order.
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
pub fn number(services: &mut [Read], sites: &[steer::Site], equipment: &[Equipment]) -> Vec<Capacity> {
    let mut capacities = Vec::<Capacity>::new();
    let mut of_site = vec![None; sites.len()];
    for (at, service) in services.iter_mut().enumerate() {
        for (position, (server, own)) in service.steering.servers.iter_mut().zip(&service.capacities).enumerate() {
            let mut add = |name: String, gauge| {
                let limit = steer::Limit { id: capacities.len() as u32, digest: wire::digest(0, name.as_bytes()) };
                capacities.push(Capacity { name, gauge, servers: Vec::new() });
                limit
            };
            let own =
                own.map(|most| add(format!("server {} of {}", server.name, service.steering.name), Gauge::Load(most)));
            let site = server.site.filter(|site| equipment[*site as usize].can_fill()).map(|site| {
                *of_site[site as usize]
                    .get_or_insert_with(|| add(format!("site {}", sites[site as usize].name), Gauge::Site(site)))
            });
            server.limits = [own, site];
            server.limits.iter().flatten().for_each(|limit| capacities[limit.id as usize].servers.push((at, position)));
        }
    }
    capacities
}
