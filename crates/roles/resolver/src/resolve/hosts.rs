//! The addresses of a zone's servers: from glue, from the cache, or looked up.

use std::net::IpAddr;
use std::sync::Arc;

use wire::{Name, Rtype, name};

use super::Job;
use super::parent_glue::ParentGlue;
use crate::classes::EcsChoice;
use crate::link::{Link, LinkKind, Says};
use crate::network::{Server, address_in};
use crate::routes::Route;

/// The most addresses of one delegation that are tried.
pub const MAX_ADDRESSES: usize = 32;
/// The most names of one delegation whose addresses are looked up (CVE-2020-12662).
const MAX_HOSTS_SOUGHT: usize = 5;
const MAX_ALIASES: usize = 3;

pub struct Zone<'a> {
    pub route: &'a Route,
    /// Absent at the top of the route.
    pub delegation: Option<Arc<Link>>,
}

impl Zone<'_> {
    pub fn name(&self) -> &[u8] {
        self.delegation.as_ref().map_or(self.route.zone.wire(), |link| link.name())
    }

    /// A referral must not point the resolver at its own host, unless the operator has done so.
    pub fn admits(&self, address: IpAddr) -> bool {
        let is_unusable = match address {
            IpAddr::V4(address) => address.octets()[0] == 0 || address.is_link_local() || address.is_broadcast(),
            IpAddr::V6(address) => address.is_unspecified() || address.is_unicast_link_local(),
        };
        let is_lab = || self.route.servers.iter().all(|server| server.address.ip().is_loopback());
        !is_unusable && !address.is_multicast() && (!address.is_loopback() || is_lab())
    }
}

/// The addresses of a zone's servers that are known, and those that could be looked up.
pub struct Hosts {
    pub servers: Vec<Server>,
    /// The lookups that could find more addresses, once the known ones have been tried. The last is made first.
    pub unknown: Vec<Lookup>,
    /// Some hosts lie outside the zone, and their parents' glue has not been sought yet.
    has_parent_glue_left: bool,
}

/// A name server's addresses of one family, which are not known yet.
#[derive(Clone)]
pub struct Lookup {
    pub host: Name,
    rtype: Rtype,
}

impl Hosts {
    /// What the zone's delegation and the cache tell of its servers.
    pub fn known(job: &Job<'_>, zone: &Zone<'_>) -> Self {
        let Some(link) = &zone.delegation else {
            return Hosts { servers: zone.route.servers.clone(), unknown: Vec::new(), has_parent_glue_left: false };
        };
        let mut addresses = Vec::new();
        let mut unknown = Vec::new();
        let now = job.engine.now();
        for host in link.data(Rtype::NS).take(MAX_ADDRESSES).map(Name::from_wire) {
            addresses.extend(glue_in(link, &host));
            for rtype in [Rtype::A, Rtype::AAAA] {
                match job
                    .view
                    .cache
                    .fresh(host.wire(), LinkKind::Answer, rtype, EcsChoice::Withheld, now)
                    .filter(|known| known.target().is_none())
                {
                    Some(known) => addresses.extend(known.data(rtype).filter_map(|data| address_in(rtype, data))),
                    // One within the zone cannot be looked up while none of its servers answers.
                    None if !name::is_within(host.wire(), link.name()) => {
                        unknown.push(Lookup { host: host.clone(), rtype })
                    }
                    None => {}
                }
            }
        }
        let mut servers: Vec<Server> =
            addresses.into_iter().filter(|address| zone.admits(*address)).map(Server::at).collect();
        if servers.is_empty() && link.name() == name::ROOT {
            servers = zone.route.servers.clone();
        }
        // They are taken from the end: IPv4 first, and each family's hosts in no order.
        fastrand::shuffle(&mut unknown);
        let of_family = |rtype| unknown.iter().filter(move |lookup| lookup.rtype == rtype).take(MAX_HOSTS_SOUGHT);
        let unknown = of_family(Rtype::AAAA).chain(of_family(Rtype::A)).cloned().collect();
        let parent_glue = ParentGlue { zone, cache: &job.view.cache };
        let has_parent_glue_left = parent_glue.hosts().next().is_some();
        // No query should have to sit out the same silence as the last before it gets to that glue.
        let is_failing = |server: &Server| job.engine.upstream.servers.is_failing(server.address, now);
        if has_parent_glue_left && !servers.is_empty() && servers.iter().all(is_failing) {
            servers.extend(parent_glue.servers(now));
        }
        Hosts { servers, unknown, has_parent_glue_left }
    }

    pub fn can_seek(&self) -> bool {
        !self.unknown.is_empty() || self.has_parent_glue_left
    }

    /// Finds more of a zone's servers: by the next lookup, or when none is left, from the glue of their hosts' parents.
    pub async fn seek(&mut self, job: &mut Job<'_>, zone: &Zone<'_>) -> Result<Vec<Server>, String> {
        if !self.unknown.is_empty() {
            return self.look_up_next(job, zone).await;
        }
        let parent_glue = ParentGlue { zone, cache: &job.view.cache };
        // A host's wrong address may outlast the delegation with its glue. Asking for it anew brings that back.
        let outside: Vec<Name> = parent_glue.hosts().take(MAX_HOSTS_SOUGHT).collect();
        for host in outside {
            if parent_glue.has_ended_for(&host, job.engine.now()) {
                job.link_anew(host.wire(), Rtype::A).await;
            }
        }
        self.has_parent_glue_left = false;
        Ok(parent_glue.servers(job.engine.now()))
    }

    /// Looks up the next of a zone's servers. An address is of use even if it does not validate: the data will show.
    async fn look_up_next(&mut self, job: &mut Job<'_>, zone: &Zone<'_>) -> Result<Vec<Server>, String> {
        let Some(Lookup { host, rtype }) = self.unknown.last().cloned() else { return Ok(Vec::new()) };
        let mut link = job.link(host.wire(), rtype).await;
        for _ in 0..MAX_ALIASES {
            let Some(target) = link.target().map(Name::from_wire) else { break };
            link = job.link(target.wire(), rtype).await;
        }
        // The lookup leaves the list only now, since a reply from another server may have cancelled this call.
        self.unknown.pop();
        let addresses: Vec<_> = link.data(rtype).filter_map(|data| address_in(rtype, data)).collect();
        if addresses.is_empty() {
            if link.says != Says::NoData {
                self.unknown.retain(|lookup| lookup.host != host);
            }
            let cause = link.fault().map_or(String::new(), |why| format!(": {}", why.text));
            return Err(format!("no address was found for {host}{cause}"));
        }
        Ok(addresses.into_iter().filter(|address| zone.admits(*address)).map(Server::at).collect())
    }
}

pub fn glue_in(delegation: &Link, host: &Name) -> impl Iterator<Item = IpAddr> {
    let of_host = delegation.records().filter(|record| record.owner.unwrap_or(delegation.name()) == host.wire());
    of_host.filter_map(|record| address_in(record.rtype, record.data))
}
