//! Following referrals from the closest known zone, telling each server no more of the name than it needs (RFC 9156).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tokio::time::timeout;
use wire::{Name, Rtype, Section, Set, name};

use super::Job;
use super::consult::{Inquiry, Refusal};
use super::digest::{Draft, MAX_TTL, Meaning};
use super::hosts::Zone;
use crate::classes::Label;
use crate::link::{Audience, Key, Link, Millis, NEVER, Note, Packed, Says, Shelf};
use crate::pending::Question;
use crate::routes::{Route, Way, holder};

/// Of the shortened queries for one name, and how many of them add just one label (RFC 9156, section 2.3).
const MAX_SHORTENED: usize = 10;
const ONE_LABEL_AT_A_TIME: usize = 4;
/// How long a shortened query is waited for, below the registries.
const SHORTENED_PATIENCE: Duration = Duration::from_millis(1500);
/// The least time for which it is remembered that a name is no zone cut.
const LEAST_UNCUT_SECONDS: u32 = 60;

pub struct Heard {
    pub drafts: Vec<Draft>,
    /// The lowest name that is known to be a zone's apex.
    pub zone: Name,
    pub server: SocketAddr,
    pub audience: Audience,
    pub sent: Option<IpNet>,
}

impl<'a> Job<'a> {
    pub(super) async fn descend(&mut self, question: &Question, shunned: &[SocketAddr]) -> Result<Heard, Note> {
        let name = question.name.wire();
        let rtype = question.rtype;
        let rules = &self.view.rules;
        let route = rules.routes.route(name, rtype);
        let (mut zone, mut shown) = self.closest(route, holder(name, rtype)).await?;
        let mut shortened = 0;
        let mut minimises = rules.minimises && route.way != Way::Forward;
        loop {
            let asked = if minimises { next_to_show(name, shown, shortened) } else { name };
            let is_whole = asked == name;
            let apex = zone.name();
            // What the root and the registries say is the same for all.
            let label = if is_whole && (route.way == Way::Forward || !is_registry(apex)) {
                question.label
            } else {
                Label::Shared
            };
            let is_alike = |next: &[u8]| {
                std::ptr::eq(rules.routes.route(next, rtype), route)
                    && (rules.label(next, rtype, Label::Withheld) == Label::Shared) == (question.label == Label::Shared)
            };
            let inquiry = Inquiry {
                name: asked,
                rtype: if is_whole { rtype } else { Rtype::A },
                subnet: label.subnet(),
                is_alike: &is_alike,
            };
            let depth = self.path.len();
            let patience = if is_whole || is_registry(apex) { super::MAX_TIME } else { SHORTENED_PATIENCE };
            let said =
                match timeout(patience, self.consult(&zone, &inquiry, if is_whole { shunned } else { &[] })).await {
                    Ok(said) if is_whole || !matches!(said, Err(Refusal { was_answered: true, .. })) => {
                        said.map_err(|refusal| refusal.why)?
                    }
                    // Some servers fail, or say nothing, only on names that no client asks for.
                    _ => {
                        self.path.truncate(depth);
                        minimises = false;
                        continue;
                    }
                };
            let until = zone.delegation.as_ref().map_or(NEVER, |parent| parent.expires);
            shortened += usize::from(!is_whole);
            let mut drafts = match said.meaning {
                Meaning::Answer(drafts) => drafts,
                Meaning::Referral(referral) => {
                    self.referrals.push((Name::from_wire(apex), referral.servers.owner.clone(), referral.security));
                    shown = name::labels(referral.servers.owner.wire());
                    zone.delegation = Some(self.remember(&referral.servers, &referral.glue, until));
                    continue;
                }
            };
            match drafts[0].says {
                _ if is_whole => {}
                // The root is believed that nothing lies below (RFC 8020). Others may be wrong about an empty name.
                // After a reply that did not validate, the whole name is asked, so that its server can be shunned.
                Says::NoName if apex == name::ROOT && shunned.is_empty() => {
                    (drafts[0].name, drafts[0].rtype) = (question.name.clone(), rtype)
                }
                Says::NoName => {
                    minimises = false;
                    continue;
                }
                _ => {
                    let ttl = drafts[0].ttl.max(LEAST_UNCUT_SECONDS);
                    let now = self.engine.now();
                    let mut uncut = Link::new(Key::DELEGATION, Says::NoData, Packed::new(asked), ttl, now);
                    uncut.expires = uncut.expires.min(until);
                    self.view.cache.insert(uncut, now);
                    shown = name::labels(asked);
                    continue;
                }
            }
            // What came without the subnet, because the server would not take it, is kept from the other classes.
            let audience = said.scope.map_or(label.audience(), |scope| label.audience_for(scope));
            return Ok(Heard {
                drafts,
                zone: Name::from_wire(apex),
                server: said.server,
                audience,
                sent: label.subnet(),
            });
        }
    }

    /// The lowest zone that is known to hold `name`, and how many of its labels are known to have no cut above them.
    async fn closest(&mut self, route: &'a Route, name: &[u8]) -> Result<(Zone<'a>, usize), Note> {
        let top = route.zone.wire();
        let now = self.engine.now();
        let mut shown = None;
        let below = |above: &&[u8]| route.way == Way::Hints || route.way == Way::Stub && above.len() > top.len();
        for above in name::suffixes(name).take_while(below) {
            let Some(link) = self.view.cache.fresh(above, (Shelf::Delegation, Rtype::NS), Label::Shared, now) else {
                continue;
            };
            let shown = *shown.get_or_insert(name::labels(above));
            if link.says == Says::Data {
                return Ok((Zone { route, delegation: Some(link) }, shown));
            }
        }
        let mut zone = Zone { route, delegation: None };
        if route.way == Way::Hints {
            let inquiry = Inquiry { name: name::ROOT, rtype: Rtype::NS, subnet: None, is_alike: &|_| false };
            let said = self.consult(&zone, &inquiry, &[]).await.map_err(|refusal| refusal.why)?;
            if let Meaning::Answer(drafts) = said.meaning
                && let Some(servers) = drafts[0].answer.as_ref().filter(|set| set.rtype == Rtype::NS)
            {
                zone.delegation = Some(self.remember(servers, &said.glue, NEVER));
            }
        }
        Ok((zone, shown.unwrap_or(name::labels(top))))
    }

    /// A delegation is the parent's alone, and ends no later than the parent's own. So a zone cannot keep itself, or one
    /// below it, alive once it has been taken away.
    fn remember(&self, servers: &Set, glue: &[Set], until: Millis) -> Arc<Link> {
        let mut packed = Packed::new(servers.owner.wire());
        let now = self.engine.now();
        packed.add_set(Section::Authority, servers);
        glue.iter().for_each(|set| packed.add_set(Section::Additional, set));
        let ttl = glue.iter().fold(servers.ttl.min(MAX_TTL), |least, set| least.min(set.ttl));
        let mut link = Link::new(Key::DELEGATION, Says::Data, packed, ttl, now);
        link.expires = link.expires.min(until);
        self.view.cache.insert(link, now)
    }
}

/// The name to ask next, when `shown` of its labels have been, in `queries`.
fn next_to_show(name: &[u8], shown: usize, queries: usize) -> &[u8] {
    let left = name::labels(name).saturating_sub(shown);
    let step =
        if queries < ONE_LABEL_AT_A_TIME { 1 } else { left.div_ceil(MAX_SHORTENED.saturating_sub(queries).max(1)) };
    let next = name::last_labels(name, shown + step.max(1));
    // Labels such as `_tcp` tell nothing of who asks, and are seldom cuts.
    let hidden = || name::suffixes(name).take_while(|above| above.len() >= next.len());
    if hidden().all(|above| above.get(1) == Some(&b'_')) { name } else { next }
}

/// The root, a top-level domain, or a registry below one, such as `co.uk`.
fn is_registry(zone: &[u8]) -> bool {
    if name::labels(zone) < 2 {
        return true;
    }
    let mut text = Vec::with_capacity(zone.len());
    name::write_text(zone, &mut text);
    psl::suffix(&text).is_some_and(|suffix| suffix.typ() == Some(psl::Type::Icann) && suffix.as_bytes() == text)
}
