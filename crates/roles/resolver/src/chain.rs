//! From a question to its links, and from those to the reply. Hits, misses and `cache show` all take this one way.

use std::sync::Arc;

use arrayvec::ArrayVec;
use wire::{FoldedName, Header, Owner, Query, Rcode, Reply, Rtype, Section};

use crate::cache::Cache;
use crate::classes::Client;
use crate::engine::View;
use crate::link::{Audience, Link, LinkKind, Millis, NEVER, Record, Says, Trust, code};
use crate::pending::Question;
use crate::policy::{List, Rule};

const MAX_LINKS: usize = 16;
/// RFC 8767, section 4.
const STALE_TTL: u32 = 30;

#[derive(Clone, Copy)]
pub struct Asker {
    pub client: Client,
    pub rtype: Rtype,
    /// The query has the CD bit, so the client takes what did not validate.
    pub is_unchecked: bool,
    /// The client asks without recursion, and must leave no trace.
    pub is_probing: bool,
    pub is_on_udp: bool,
}

pub struct Step {
    pub link: Arc<Link>,
    pub is_stale: bool,
}

/// Why following a chain has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The chain is complete, and can be written as a reply.
    Whole,
    /// The link for [`Chain::name`] has to be fetched.
    Missing,
    /// The aliases loop, or there are too many.
    Endless,
    /// A list says to send no reply.
    Silence,
    /// A list says that the client must ask over TCP.
    Truncate,
}

pub struct Chain {
    pub steps: ArrayVec<Step, MAX_LINKS>,
    /// The name that the aliases so far lead to.
    name: FoldedName,
    pub asker: Asker,
    /// A list has let the query pass, so no list is consulted for the rest of the chain.
    is_exempt: bool,
}

impl Chain {
    #[inline]
    pub fn new(name: &[u8], asker: Asker) -> Self {
        Self { steps: ArrayVec::new(), name: FoldedName::new(name), asker, is_exempt: false }
    }

    pub fn name(&self) -> &[u8] {
        self.name.wire()
    }

    pub fn question(&self, view: &View) -> Question {
        let name = self.name();
        let rtype = self.asker.rtype;
        Question { name: wire::Name::from_wire(name), rtype, ecs: view.rules.ecs(name, rtype, self.asker.client.ecs) }
    }

    /// Goes on as far as the lists, the links just `fetched` and the cache allow. `on_list_match` hears of each list that has a say.
    #[inline]
    pub fn follow(
        &mut self,
        view: &View,
        fetched: &[Arc<Link>],
        now: Millis,
        mut on_list_match: impl FnMut(&List),
    ) -> End {
        let Asker { client, rtype, .. } = self.asker;
        loop {
            let name = self.name.wire();
            let policy = &view.rules.policy;
            let written = if self.is_exempt { None } else { policy.written(name, rtype, client.class) };
            if let Some((_, list)) = written {
                on_list_match(list);
            }
            match written.map(|(rule, _)| rule) {
                Some(Rule::Drop) => return End::Silence,
                Some(Rule::TcpOnly) if self.asker.is_on_udp => return End::Truncate,
                Some(Rule::TcpOnly | Rule::Pass) => self.is_exempt = true,
                _ => {}
            }
            let mut local = if self.is_exempt { None } else { written };
            if local.is_none() {
                local = policy.built_in(name, rtype, &view.rules.routes);
                if let Some((_, list)) = local {
                    on_list_match(list);
                }
            }
            let step = match local.and_then(|(rule, _)| rule.link(rtype)) {
                Some(link) => Step { link: link.clone(), is_stale: false },
                None => match self.known(view, fetched, now) {
                    Some(step) => step,
                    None => return End::Missing,
                },
            };
            let mut is_last = true;
            if let Some(target) = step.link.target()
                && rtype != Rtype::CNAME
                && !self.fails_at(&step.link)
            {
                self.name = FoldedName::new(target);
                is_last = false;
            }
            match self.steps.try_push(step) {
                Err(_) => return End::Endless,
                Ok(()) if is_last => return End::Whole,
                Ok(()) => {}
            }
        }
    }

    /// An expired link that could stand in for the missing one.
    pub fn stale(&self, view: &View, now: Millis) -> Option<Arc<Link>> {
        let ecs = view.rules.ecs(self.name(), self.asker.rtype, self.asker.client.ecs);
        let link = view.cache.find(self.name(), LinkKind::Answer, self.asker.rtype, ecs, now);
        link.filter(|link| link.ttl > 0 && link.expires + view.rules.stale > now)
    }

    #[inline]
    fn known(&self, view: &View, fetched: &[Arc<Link>], now: Millis) -> Option<Step> {
        let name = self.name();
        let Asker { rtype, client, is_probing, .. } = self.asker;
        let ecs = view.rules.ecs(name, rtype, client.ecs);
        let cached = |kind| view.cache.find(name, kind, rtype, ecs, now).filter(|link| link.expires > now);
        let link = match fetched.iter().find(|link| link.name() == name) {
            Some(link) => link.clone(),
            None if is_probing => cached(LinkKind::Answer)?,
            None => {
                cached(LinkKind::Answer).or_else(|| cached(LinkKind::Failure)).inspect(|link| Cache::touch(link))?
            }
        };
        if self.fails_at(&link)
            && let Some(stale) = self.stale(view, now)
        {
            return Some(Step { is_stale: stale.expires <= now, link: stale });
        }
        Some(Step { link, is_stale: false })
    }

    /// Whether a link means SERVFAIL for this client.
    #[inline]
    fn fails_at(&self, link: &Link) -> bool {
        link.is_failure() && (!self.asker.is_unchecked || link.says == Says::Nothing)
    }

    /// Whether nothing in the chain came from outside.
    #[inline]
    pub fn is_local(&self) -> bool {
        self.steps.iter().all(|step| step.link.expires == NEVER)
    }

    /// Writes the reply, and returns its length and code. A chain that lacks its last link gives an empty reply.
    #[inline]
    pub fn write(&self, end: End, view: &View, query: &Query<'_>, mut reply: Reply<'_>, now: Millis) -> (usize, Rcode) {
        let last = if end == End::Whole { self.steps.last().map(|step| &*step.link) } else { None };
        let rcode = match last.map(|link| link.says) {
            _ if end == End::Endless || last.is_some_and(|link| self.fails_at(link)) => Rcode::ServFail,
            Some(Says::NoName) => Rcode::NxDomain,
            Some(Says::TooLong) => Rcode::YxDomain,
            _ => Rcode::NoError,
        };
        let wants_proofs = query.edns.is_some_and(|edns| edns.dnssec_ok);
        let has_records = last.is_some() && rcode != Rcode::ServFail;
        if end == End::Truncate || has_records && self.write_records(query, wants_proofs, &mut reply, now).is_err() {
            reply.truncate();
        }
        let is_secure = |step: &Step| step.link.trust != Trust::Insecure && !step.is_stale;
        if has_records && (wants_proofs || query.header.has(Header::AUTHENTIC)) && self.steps.iter().all(is_secure) {
            reply.set(Header::AUTHENTIC);
        }
        let note = match self.steps.iter().rev().find_map(|step| step.link.note.as_deref()) {
            _ if end == End::Endless => Some((code::OTHER, "its CNAME chain loops, or is too long")),
            Some(note) => Some((note.code, &*note.text)),
            None if !self.steps.iter().any(|step| step.is_stale) => None,
            None => Some((if rcode == Rcode::NxDomain { code::STALE_NXDOMAIN } else { code::STALE }, "")),
        };
        let is_narrow = view.rules.policy.differs_by_class
            || self.steps.iter().any(|step| step.link.key.audience != Audience::Everyone);
        (reply.finish_with(rcode, if is_narrow { self.asker.client.scope } else { 0 }, note), rcode)
    }

    #[inline]
    fn write_records(
        &self,
        query: &Query<'_>,
        wants_proofs: bool,
        reply: &mut Reply<'_>,
        now: Millis,
    ) -> Result<(), wire::Full> {
        for section in [Section::Answer, Section::Authority] {
            let mut owner = Owner::Question(query.name.len());
            for Step { link, is_stale } in &self.steps {
                let ttl = if *is_stale { STALE_TTL } else { link.remaining(now) };
                let is_wanted = |record: &Record<'_>| {
                    let is_asked = section == Section::Answer && record.rtype == query.rtype;
                    let is_proof = matches!(record.rtype, Rtype::RRSIG | Rtype::NSEC | Rtype::NSEC3);
                    record.section == section && (wants_proofs || is_asked || !is_proof)
                };
                let mut put = |record: Record<'_>| {
                    reply.records(section, record.owner.map_or(owner, Owner::Name), record.rtype, ttl, [record.data])
                };
                // Addresses take turns at the front, since many clients use only the first.
                let rotates = link.says == Says::Data
                    && section == Section::Answer
                    && matches!(query.rtype, Rtype::A | Rtype::AAAA);
                let count = if rotates { link.data(query.rtype).count() } else { 0 };
                let records = link.records().filter(is_wanted);
                let first = usize::from(query.header.id) % count.max(1);
                if first > 0 {
                    records
                        .clone()
                        .take(count)
                        .skip(first)
                        .chain(records.clone().take(first))
                        .try_for_each(&mut put)?;
                }
                records.skip(if first > 0 { count } else { 0 }).try_for_each(put)?;
                owner = link.target().map_or(owner, Owner::Name);
            }
        }
        Ok(())
    }
}
