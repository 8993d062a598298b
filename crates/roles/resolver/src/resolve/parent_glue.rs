//! The last resort among a zone's addresses.
//!
//! Say `a.com` is served by `ns.b.net`. The zone `b.net` may give that host a dead address or none, while `net` has good
//! glue for it in the delegation of `b.net`. That glue comes from a server that may speak of the host, and it is never
//! given to clients.

use std::sync::Arc;

use wire::{Name, Rtype, name};

use super::hosts::{MAX_ADDRESSES, Zone, glue_in};
use crate::cache::Cache;
use crate::classes::EcsChoice;
use crate::link::{Link, LinkKind, Millis};
use crate::network::Server;

#[derive(Clone, Copy)]
pub struct ParentGlue<'a> {
    pub zone: &'a Zone<'a>,
    pub cache: &'a Cache,
}

impl ParentGlue<'_> {
    /// The zone's servers whose names lie outside it. For the others, its own delegation has all the glue that there is.
    pub fn hosts(self) -> impl Iterator<Item = Name> {
        let hosts = self.zone.delegation.iter().flat_map(|link| link.data(Rtype::NS).take(MAX_ADDRESSES));
        hosts.map(Name::from_wire).filter(move |host| !name::is_within(host.wire(), self.zone.name()))
    }

    pub fn servers(self, now: Millis) -> Vec<Server> {
        let mut addresses = Vec::new();
        for host in self.hosts() {
            for link in self.delegations(&host, now).iter().filter(|link| link.expires > now) {
                Cache::touch(link);
                addresses.extend(glue_in(link, &host));
            }
        }
        addresses.into_iter().filter(|address| self.zone.admits(*address)).map(Server::at).collect()
    }

    /// Whether the host had such glue, in a delegation that has ended.
    pub fn has_ended_for(self, host: &Name, now: Millis) -> bool {
        self.delegations(host, now).iter().any(|link| link.expires <= now)
    }

    /// The cached delegations above `host` that have glue for it, whether or not they have ended.
    fn delegations(self, host: &Name, now: Millis) -> Vec<Arc<Link>> {
        let delegation = |above| self.cache.find(above, LinkKind::Delegation, Rtype::NS, EcsChoice::Shared, now);
        name::suffixes(host.wire()).filter_map(delegation).filter(|link| glue_in(link, host).next().is_some()).collect()
    }
}
