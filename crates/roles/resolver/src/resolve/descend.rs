//! Following referrals from the closest known zone, telling each server no more of the name than it needs (RFC 9156).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tokio::time::timeout;
use wire::{Name, Rtype, Section, Set, name};

use super::consult::{NoUsableReply, ZoneQuestion, ZoneReply, consult};
use super::hosts::Zone;
use super::interpret::{Draft, MAX_TTL, Meaning, Referral};
use super::{FollowedReferral, Job};
use crate::classes::EcsChoice;
use crate::domains::registered_domain;
use crate::link::{Audience, ExtendedError, Key, Link, LinkKind, Packed, Says};
use crate::pending::Question;
use crate::routes::{RouteKind, holder};

/// The most shortened queries for one name (RFC 9156, section 2.3).
const MAX_SHORTENED: usize = 10;
/// How many of those add just one label.
const ONE_LABEL_AT_A_TIME: usize = 4;
/// How long a shortened query is waited for, below the registries.
const SHORTENED_TIMEOUT: Duration = Duration::from_millis(1500);
/// The least time for which it is remembered that a name is no zone cut.
const MIN_NO_CUT_SECONDS: u32 = 60;

/// What the zone that holds a name has said of it, before validation.
pub struct UnvalidatedAnswer {
    pub drafts: Vec<Draft>,
    /// The lowest name that is known to be a zone's apex.
    pub zone: Name,
    pub server: SocketAddr,
    pub audience: Audience,
    /// The subnet that went with the question.
    pub sent: Option<IpNet>,
}

/// Follows the referrals down to an answer. The final question is put to none of the `excluded` servers.
pub async fn descend(
    job: &mut Job<'_>,
    question: &Question,
    excluded: &[SocketAddr],
) -> Result<UnvalidatedAnswer, ExtendedError> {
    let rules = &job.view.rules;
    let route = rules.routes.route(question.name.wire(), question.rtype);
    let mut descent = Descent {
        job,
        question,
        excluded,
        zone: Zone { route, delegation: None },
        labels_shown: name::labels(route.zone.wire()),
        shortened_queries: 0,
        minimises: rules.minimises && route.kind != RouteKind::Forward,
    };
    descent.start_at_closest_zone().await?;
    descent.run().await
}

/// One question's way down the delegations.
struct Descent<'d, 'j> {
    job: &'d mut Job<'j>,
    question: &'d Question,
    excluded: &'d [SocketAddr],
    /// The zone that is asked next.
    zone: Zone<'j>,
    /// How many of the name's last labels are known to have no further cut among them.
    labels_shown: usize,
    shortened_queries: usize,
    /// Whether the name is still being shortened. That stops when a server cannot cope with it.
    minimises: bool,
}

impl Descent<'_, '_> {
    /// Moves to the lowest cached zone that holds the name. With none, it asks the root hints for the root's servers.
    async fn start_at_closest_zone(&mut self) -> Result<(), ExtendedError> {
        let route = self.zone.route;
        let now = self.job.engine.now();
        let name = holder(self.question.name.wire(), self.question.rtype);
        let is_on_route = |above: &&[u8]| {
            route.kind == RouteKind::Hints || route.kind == RouteKind::Stub && above.len() > route.zone.wire().len()
        };
        for above in name::suffixes(name).take_while(is_on_route) {
            let Some(link) = self.job.view.cache.fresh(above, LinkKind::Delegation, Rtype::NS, EcsChoice::Shared, now)
            else {
                continue;
            };
            self.labels_shown = self.labels_shown.max(name::labels(above));
            if link.says == Says::Data {
                self.zone.delegation = Some(link);
                return Ok(());
            }
        }
        if route.kind == RouteKind::Hints {
            let zone_question = ZoneQuestion { name: name::ROOT, rtype: Rtype::NS, subnet: None, is_alike: &|_| false };
            let reply = consult(self.job, &self.zone, zone_question, &[]).await.map_err(|error| error.why)?;
            if let Meaning::Answer(drafts) = reply.meaning
                && let Some(servers) = drafts[0].answer.as_ref().filter(|set| set.rtype == Rtype::NS)
            {
                self.zone.delegation = Some(self.remember(servers, &reply.glue));
            }
        }
        Ok(())
    }

    async fn run(mut self) -> Result<UnvalidatedAnswer, ExtendedError> {
        let question = self.question;
        let name = question.name.wire();
        loop {
            let asked =
                if self.minimises { next_to_show(name, self.labels_shown, self.shortened_queries) } else { name };
            let is_whole = asked == name;
            // What the root and the registries say is the same for all.
            let sends_subnet =
                is_whole && (self.zone.route.kind == RouteKind::Forward || !is_registry(self.zone.name()));
            let ecs = if sends_subnet { question.ecs } else { EcsChoice::Shared };
            let Some(reply) = self.ask(asked, ecs).await? else {
                self.minimises = false;
                continue;
            };
            if !is_whole {
                self.shortened_queries += 1;
            }
            let mut drafts = match reply.meaning {
                Meaning::Answer(drafts) => drafts,
                Meaning::Referral(referral) => {
                    self.follow(referral);
                    continue;
                }
            };
            match drafts[0].says {
                _ if is_whole => {}
                // The root is believed that nothing lies below (RFC 8020). Others may be wrong about an empty name.
                // After a reply that did not validate, the whole name is asked, so that its server can be excluded.
                Says::NoName if self.zone.name() == name::ROOT && self.excluded.is_empty() => {
                    drafts[0].name = question.name.clone();
                    drafts[0].rtype = question.rtype;
                }
                Says::NoName => {
                    self.minimises = false;
                    continue;
                }
                _ => {
                    self.note_no_cut(asked, drafts[0].ttl);
                    continue;
                }
            }
            // What came without the subnet, because the server would not take it, is kept from the other classes.
            let audience = reply.scope.map_or(ecs.audience(), |scope| ecs.audience_for(scope));
            let zone = Name::from_wire(self.zone.name());
            return Ok(UnvalidatedAnswer { drafts, zone, server: reply.server, audience, sent: ecs.subnet() });
        }
    }

    /// Asks the current zone for the name, or for a shortened one. `None` means that the whole name is to be tried, since
    /// some servers fail, or say nothing, only on names that no client asks for.
    async fn ask(&mut self, asked: &[u8], ecs: EcsChoice) -> Result<Option<ZoneReply>, ExtendedError> {
        let question = self.question;
        let rtype = question.rtype;
        let rules = &self.job.view.rules;
        let route = self.zone.route;
        let is_whole = asked == question.name.wire();
        let is_alike = |next: &[u8]| {
            std::ptr::eq(rules.routes.route(next, rtype), route)
                && (rules.ecs(next, rtype, EcsChoice::Withheld) == EcsChoice::Shared)
                    == (question.ecs == EcsChoice::Shared)
        };
        let zone_question = ZoneQuestion {
            name: asked,
            rtype: if is_whole { rtype } else { Rtype::A },
            subnet: ecs.subnet(),
            is_alike: &is_alike,
        };
        let excluded = if is_whole { self.excluded } else { &[] };
        let time_limit = if is_whole || is_registry(self.zone.name()) { super::MAX_TIME } else { SHORTENED_TIMEOUT };
        let depth = self.job.path.len();
        let domain_to_blame = self.domain_to_blame();
        if depth == 1 {
            self.job.zone_asked = Some(domain_to_blame.clone());
        }
        let outcome = timeout(time_limit, consult(self.job, &self.zone, zone_question, excluded)).await;
        match outcome {
            Ok(Ok(reply)) => {
                // A referral shows that the parent is there, and tells nothing of the child.
                let answered = match &reply.meaning {
                    Meaning::Referral(referral) => holder(referral.servers.owner.wire(), Rtype::DS),
                    Meaning::Answer(_) => holder(asked, zone_question.rtype),
                };
                self.job.engine.outages.note_answer(answered, domain_to_blame.wire(), self.job.engine.now());
                Ok(Some(reply))
            }
            Ok(Err(NoUsableReply { why, was_answered })) if is_whole || !was_answered => Err(why),
            Ok(Err(_)) | Err(_) => {
                // A lookup that timed out has left its questions on the path.
                self.job.path.truncate(depth);
                Ok(None)
            }
        }
    }

    /// The widest domain that the next reply, or its absence, says something about. That is the zone, if it is known. A
    /// forwarder's silence on many domains is not held against the registry above them.
    fn domain_to_blame(&self) -> Name {
        let zone = self.zone.name();
        if self.zone.route.kind != RouteKind::Forward {
            return Name::from_wire(zone);
        }
        let registered = registered_domain(holder(self.question.name.wire(), self.question.rtype));
        Name::from_wire(if registered.len() > zone.len() { registered } else { zone })
    }

    fn follow(&mut self, Referral { servers, glue, security }: Referral) {
        let parent = Name::from_wire(self.zone.name());
        self.job.referrals.push(FollowedReferral { parent, child: servers.owner.clone(), security });
        self.labels_shown = name::labels(servers.owner.wire());
        self.zone.delegation = Some(self.remember(&servers, &glue));
    }

    /// Caches that a shortened name lies in the current zone, so that it need not be asked again.
    fn note_no_cut(&mut self, name: &[u8], ttl: u32) {
        self.cache_within_zone(Says::NoData, Packed::new(name), ttl.max(MIN_NO_CUT_SECONDS));
        self.labels_shown = name::labels(name);
    }

    /// Caches a delegation that the current zone has given.
    fn remember(&self, servers: &Set, glue: &[Set]) -> Arc<Link> {
        let mut packed = Packed::new(servers.owner.wire());
        packed.add_set(Section::Authority, servers);
        let mut ttl = servers.ttl.min(MAX_TTL);
        for set in glue {
            packed.add_set(Section::Additional, set);
            ttl = ttl.min(set.ttl);
        }
        self.cache_within_zone(Says::Data, packed, ttl)
    }

    /// A delegation is the parent's alone, and ends no later than the parent's own. So a zone cannot keep itself, or one
    /// below it, alive once it has been taken away.
    fn cache_within_zone(&self, says: Says, packed: Packed, ttl: u32) -> Arc<Link> {
        let now = self.job.engine.now();
        let mut link = Link::new(Key::DELEGATION, says, packed, ttl, now);
        if let Some(parent) = &self.zone.delegation {
            link.expires = link.expires.min(parent.expires);
        }
        self.job.view.cache.insert(link, now)
    }
}

/// The name to ask next, when `shown` of its labels have been shown in so many `queries`.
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
