//! A compiled service with other servers than the plan gives it. Nothing is parsed, and no other service is looked at.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use input::quote;
use steer::{Lane, Limit, MAX_SERVERS, Server, ServerId, SiteId, Target};

use crate::services::{MAX_TIER, MAX_WEIGHT, checked_at};
use crate::{Check, Gauge, Plan, Service, Watch, names};

/// One server of a service. It names its site, and so means the same under any plan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The server's [`ServerId`] comes from this.
    pub name: String,
    pub target: Target,
    pub site: Option<String>,
    pub weight: u32,
    pub tier: u32,
}

/// Why a list of members cannot be a service's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MembersError {
    #[error("the plan has no such service")]
    NoSuchService,
    #[error("a service must have from 1 to {MAX_SERVERS} servers, not {0}")]
    Count(usize),
    #[error("server {} {fault}", quote(server))]
    Member { server: String, fault: MemberFault },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MemberFault {
    #[error("must have a name of 1 to {} visible characters, with no space at either end", names::MAX_LABEL_BYTES)]
    Name,
    #[error("is listed twice")]
    Repeated,
    #[error("must be an address, a CNAME or a name server as the service's planned servers are")]
    OtherKind,
    #[error("is a CNAME to its own service")]
    AliasToItself,
    #[error("has an address that is not public, so it may not be checked")]
    NotPublic,
    #[error("is at a site that the plan does not have")]
    UnknownSite,
    #[error("must have a weight from 1 to {MAX_WEIGHT}")]
    Weight,
    #[error("must have a tier of {MAX_TIER} at most")]
    Tier,
}

impl Service {
    /// This service of `plan`, with `members` in place of its servers. Each gets the service's checks. One that has the
    /// name of a planned server has that server's capacity.
    pub fn with_members(&self, members: &[Member], plan: &Plan) -> Result<Self, MembersError> {
        if !(1..=MAX_SERVERS).contains(&members.len()) {
            return Err(MembersError::Count(members.len()));
        }
        let own_limits: HashMap<ServerId, Limit> =
            self.steering.servers.iter().filter_map(|server| Some((server.id, server.limits[0]?))).collect();
        let mut sites = HashMap::new();
        let mut ids = HashSet::new();
        let mut servers = Vec::with_capacity(members.len());
        for member in members {
            let refusal = |fault| MembersError::Member { server: member.name.clone(), fault };
            self.admit(member).map_err(refusal)?;
            let id = ServerId::of(&member.name);
            if !ids.insert(id) {
                return Err(refusal(MemberFault::Repeated));
            }
            let site = match &member.site {
                Some(name) => {
                    let site = *sites.entry(name).or_insert_with(|| find_site(plan, name));
                    Some(site.ok_or_else(|| refusal(MemberFault::UnknownSite))?)
                }
                None => None,
            };
            servers.push(Server {
                name: member.name.clone(),
                id,
                target: member.target.clone(),
                site: site.map(|site| site.id),
                weight: member.weight,
                tier: member.tier,
                limits: [own_limits.get(&id).copied(), site.and_then(|site| site.limit)],
            });
        }
        let steering = steer::Service { name: self.steering.name.clone(), servers, ..self.steering };
        Ok(Self {
            lanes: Lane::ALL.map(|lane| steering.servers.iter().any(|server| server.target.lane() == lane)),
            views: Lane::ALL.map(|lane| self.views[lane as usize].after_change(&self.steering, &steering, lane)),
            watches: steering
                .servers
                .iter()
                .map(|server| self.watches_of(&checked_at(server, &plan.catalog)))
                .collect(),
            steering,
        })
    }

    /// Holds a member to the rules that a planned server must keep.
    fn admit(&self, member: &Member) -> Result<(), MemberFault> {
        let is_of_kind =
            |planned: &Server| std::mem::discriminant(&planned.target) == std::mem::discriminant(&member.target);
        let is_public_only = self.watches_of_first_server().iter().any(|watch| watch.check.public_only);
        match &member.target {
            _ if !names::is_label(&member.name) => Err(MemberFault::Name),
            _ if !(1..=MAX_WEIGHT).contains(&member.weight) => Err(MemberFault::Weight),
            _ if member.tier > MAX_TIER => Err(MemberFault::Tier),
            _ if !self.steering.servers.first().is_some_and(is_of_kind) => Err(MemberFault::OtherKind),
            Target::Alias(name) if *name == self.steering.name => Err(MemberFault::AliasToItself),
            Target::Address(address) if is_public_only && !netmap::is_public(*address) => Err(MemberFault::NotPublic),
            _ => Ok(()),
        }
    }

    /// The checks of a service's servers differ only in their targets.
    fn watches_of_first_server(&self) -> &[Watch] {
        self.watches.first().map_or(&[], Vec::as_slice)
    }

    fn watches_of(&self, target: &Target) -> Vec<Watch> {
        let retarget = |watch: &Watch| {
            let check = Arc::new(Check { target: target.clone(), ..Check::clone(&watch.check) });
            Watch { check, ..*watch }
        };
        self.watches_of_first_server().iter().map(retarget).collect()
    }
}

#[derive(Clone, Copy)]
struct FoundSite {
    id: SiteId,
    limit: Option<Limit>,
}

fn find_site(plan: &Plan, name: &str) -> Option<FoundSite> {
    let id = plan.site(name)?;
    let of_sites = plan.capacities.iter().take_while(|capacity| matches!(capacity.gauge, Gauge::Site(_)));
    let found = of_sites.enumerate().find(|(_, capacity)| matches!(capacity.gauge, Gauge::Site(site) if site == id));
    Some(FoundSite { id, limit: found.map(|(position, capacity)| capacity.limit(position)) })
}
