//! One worker's way from a query to its reply. A hit allocates nothing, and waits for nothing but a shard of the cache.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use listen::Action;
use shares::Party;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};
use wire::{CLASS_IN, Header, Name, Query, Rcode, Reply, Rtype, Transport, name};

use crate::chain::{Asker, Chain, End};
use crate::classes::EcsChoice;
use crate::counters::{Event, OfClass};
use crate::domains;
use crate::engine::{Engine, Requester, View};
use crate::limits::WaitPlaces;
use crate::link::{Audience, ExtendedError, Key, Link, LinkKind, Millis, Says, code};
use crate::pending::{Awaited, Question};
use crate::routes::holder;
use crate::rules::Rights;

/// How long a client waits: where there is a stale answer (RFC 8767, section 5), and else. Stub resolvers give up at 5 s.
const PATIENCE: [Duration; 2] = [Duration::from_millis(1800), Duration::from_secs(4)];
/// Once a chain has cost this many upstream queries, no further link is fetched for it.
const MAX_SPENT: usize = 100;
/// A link is fetched anew when it is used in the last tenth of its life, if that life is this long.
const LEAST_TTL_TO_PREFETCH: u32 = 10;
const TOO_MANY_NAMES: &str = "too many names are being resolved";

pub struct Responder {
    engine: Arc<Engine>,
    runtime: Handle,
}

impl listen::Responder for Responder {
    #[inline]
    fn respond(&mut self, message: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Action {
        let Some(header) = Header::parse(message).filter(|header| !header.is_response()) else {
            return Action::Silence;
        };
        let query = Query::parse(header, message);
        let engine = &self.engine;
        let view = engine.view.load();
        let now = engine.now();
        let out = &mut out[..query.reply_limit(transport)];
        let rights = view.rules.rights(source);
        let is_trusted = rights.to(Rights::FORWARD);
        if let Some((rcode, note)) = refusal(&query, rights) {
            engine.counters.rcodes.add(rcode as usize);
            let mut reply = Reply::new(&query, &[], out);
            reply.set(if rights.to(Rights::ASK) { Header::RECURSION_AVAILABLE } else { 0 });
            return Action::Reply(reply.finish_with(rcode, 0, note.map(|code| (code, ""))));
        }
        // A forwarder speaks for many, and a source over TCP is not forged.
        if let Some(most) = view.rules.rate_limit.filter(|_| !is_trusted && transport == Transport::Udp)
            && !engine.limits.is_within_rate(source, most, now)
        {
            engine.counters.note(Event::Limited);
            return Action::Silence;
        }
        let asker = Asker {
            client: view.rules.classes.identify(&query, source, is_trusted),
            rtype: query.rtype,
            is_unchecked: header.has(Header::CHECKING_DISABLED),
            is_probing: !header.has(Header::RECURSION_DESIRED),
            is_on_udp: transport == Transport::Udp,
        };
        let mut chain = Chain::new(query.name, asker);
        let mut end = chain.follow(&view, &[], now, |_| {});
        if asker.is_probing {
            engine.counters.note(Event::Probed);
            // What there is of a chain shows that its first name is cached.
            end = if end == End::Missing { End::Whole } else { end };
        } else if end != End::Missing && chain.is_local() {
            engine.counters.note(Event::Local);
        } else {
            view.counters[asker.client.class]
                .add(if end == End::Missing { OfClass::Misses } else { OfClass::Hits } as usize);
            self.prefetch(&view, &chain, now);
        }
        while end == End::Missing {
            let client = Party::client(source);
            let client_limit = if is_trusted { usize::MAX } else { view.rules.client_limit as usize };
            match engine.admit(&view, &chain, client, client_limit, now) {
                Ok(WaitPlaces { of_client, of_all }) => {
                    let engine = engine.clone();
                    let view = Arc::clone(&view);
                    let message = message.to_vec();
                    let limit = out.len();
                    let requester = Requester { client, place: of_client.into() };
                    return Action::Later(Box::pin(async move {
                        let end = engine.complete(&view, &mut chain, requester).await;
                        let mut reply = vec![0; limit];
                        let len =
                            engine.reply(&view, &chain, end, &Query::parse(header, &message), &mut reply, engine.now());
                        reply.truncate(len.unwrap_or(0));
                        drop(of_all);
                        reply
                    }));
                }
                Err(why) => end = give_up(&view, &mut chain, why, now),
            }
        }
        engine.reply(&view, &chain, end, &query, out, now).map_or(Action::Silence, Action::Reply)
    }

    fn runtime(&self) -> Option<&Handle> {
        Some(&self.runtime)
    }
}

impl Responder {
    /// What it cannot answer at once is resolved on `runtime`.
    pub fn new(engine: Arc<Engine>, runtime: Handle) -> Self {
        Self { engine, runtime }
    }

    #[inline]
    fn prefetch(&self, view: &Arc<View>, chain: &Chain, now: Millis) {
        for link in chain.steps.iter().map(|step| &step.link) {
            let is_due = link.expires > now
                && link.expires - now < 100 * Millis::from(link.ttl)
                && link.ttl >= LEAST_TTL_TO_PREFETCH;
            // One for whom no subnet is sent cannot renew what was fetched with one.
            let is_its_own = link.sent.is_none() || chain.asker.client.ecs != EcsChoice::Withheld;
            if is_due
                && is_its_own
                && view.rules.prefetches
                && !link.is_failure()
                && !link.is_refreshing.swap(true, Relaxed)
            {
                let ecs = match (link.key.audience, link.sent) {
                    (Audience::Within(_), Some(sent)) => EcsChoice::Own(sent),
                    _ => view.rules.ecs(link.name(), link.key.rtype, chain.asker.client.ecs),
                };
                let question = Question { name: Name::from_wire(link.name()), rtype: link.key.rtype, ecs };
                self.engine.counters.note(Event::Prefetched);
                self.engine.fetch(view, question, chain.asker.client.class, None, &self.runtime);
            }
        }
    }
}

impl Engine {
    /// Decides whether a query may wait for its missing link. A worker does this, so a flood that is refused costs no task.
    #[inline(never)]
    fn admit(
        &self,
        view: &View,
        chain: &Chain,
        client: Party,
        client_limit: usize,
        now: Millis,
    ) -> Result<WaitPlaces, ExtendedError> {
        self.check_for_outage(view, chain, now)?;
        let domains = domains::parties(chain.name(), chain.asker.rtype, &view.rules.routes);
        let failing = self.outages.party_if_failing(holder(chain.name(), chain.asker.rtype), now);
        let domains = domains.chain(failing);
        if !self.pending.can_join(|| chain.question(view), &view.cache, domains.clone().chain([client])) {
            return Err(self.limited(TOO_MANY_NAMES));
        }
        let limited_domain = domains::limited_domain(chain.name(), chain.asker.rtype, &view.rules.routes);
        let places = self.limits.wait_places(client, client_limit, limited_domain, domains);
        places.ok_or_else(|| self.limited("too many queries are waiting"))
    }

    /// Fails if the chain's missing link lies in a domain that is held back.
    fn check_for_outage(&self, view: &View, chain: &Chain, now: Millis) -> Result<(), ExtendedError> {
        let name = holder(chain.name(), chain.asker.rtype);
        let is_exempt = |held: &[u8]| {
            let is_zone_cut = |domain| {
                let delegation = view.cache.fresh(domain, LinkKind::Delegation, Rtype::NS, EcsChoice::Shared, now);
                delegation.is_some_and(|link| link.says == Says::Data)
            };
            let route = view.rules.routes.route(chain.name(), chain.asker.rtype);
            let has_other_servers = route.zone.wire().len() > held.len()
                || name::suffixes(name).take_while(|domain| domain.len() > held.len()).any(is_zone_cut);
            // A name that has had records is no part of a flood, and is the best trial that there is.
            has_other_servers || chain.stale(view, now).is_some_and(|link| link.says != Says::NoName)
        };
        let Some(held) = self.outages.holding_back(name, now, is_exempt) else { return Ok(()) };
        self.counters.note(Event::HeldBack);
        let why = format!("new names in {} are held back until it answers again", Name::from_wire(held));
        Err(ExtendedError::new(code::UNREACHABLE, why))
    }

    fn limited(&self, why: &str) -> ExtendedError {
        self.counters.note(Event::Limited);
        ExtendedError::new(code::OTHER, why)
    }

    async fn complete(self: &Arc<Self>, view: &Arc<View>, chain: &mut Chain, requester: Requester) -> End {
        let started = Instant::now();
        let admitted_link = chain.steps.len();
        let mut spent = 0;
        // Another client's query may have brought it meanwhile.
        let mut end = chain.follow(view, &[], self.now(), |_| {});
        while end == End::Missing {
            let has_stale = chain.stale(view, self.now()).is_some();
            let fetched = async {
                if spent > MAX_SPENT {
                    return Err(ExtendedError::new(code::OTHER, "its CNAME chain takes too much work"));
                }
                if chain.steps.len() > admitted_link {
                    self.check_for_outage(view, chain, self.now())?;
                }
                let class = chain.asker.client.class;
                let awaited =
                    self.fetch(view, chain.question(view), class, Some(requester.clone()), &Handle::current());
                let Awaited { since, mut outcome, progress } = awaited.ok_or_else(|| self.limited(TOO_MANY_NAMES))?;
                // Those who come later need not sit out the same silence.
                let deadline = if has_stale { started.min(since) + PATIENCE[0] } else { started + PATIENCE[1] };
                let fetched = timeout_at(deadline, outcome.wait_for(Option::is_some)).await;
                fetched.ok().and_then(|fetched| fetched.ok()?.clone()).ok_or_else(|| progress.timed_out())
            };
            end = match fetched.await {
                Ok(fetched) => {
                    spent += fetched.spent;
                    chain.follow(view, &fetched.links, self.now(), |_| {})
                }
                Err(why) => give_up(view, chain, why, self.now()),
            };
        }
        end
    }

    #[inline]
    fn reply(
        &self,
        view: &View,
        chain: &Chain,
        end: End,
        query: &Query<'_>,
        out: &mut [u8],
        now: Millis,
    ) -> Option<usize> {
        let is_blocked =
            |link: &Link| link.note.as_ref().is_some_and(|note| [code::BLOCKED, code::FORGED].contains(&note.code));
        if end == End::Silence || chain.steps.iter().any(|step| is_blocked(&step.link)) {
            self.counters.note(Event::Blocked);
        } else if chain.steps.iter().any(|step| step.is_stale) {
            self.counters.note(Event::Stale);
        }
        let mut reply = (end != End::Silence).then(|| Reply::new(query, self.name.as_bytes(), out))?;
        reply.set(Header::RECURSION_AVAILABLE);
        let (len, rcode) = chain.write(end, view, query, reply, now);
        self.counters.rcodes.add(rcode as usize);
        Some(len)
    }
}

/// Takes the missing link to have failed, for this client alone.
fn give_up(view: &View, chain: &mut Chain, why: ExtendedError, now: Millis) -> End {
    let key = Key { kind: LinkKind::Failure, rtype: chain.asker.rtype, audience: chain.question(view).ecs.audience() };
    let failure = Link::failure(chain.name(), key, why, 0, now);
    chain.follow(view, &[failure.into()], now, |_| {})
}

/// The code for a query that is not taken, and its Extended DNS Error.
#[inline]
fn refusal(query: &Query<'_>, rights: Rights) -> Option<(Rcode, Option<u16>)> {
    Some(match query {
        _ if !rights.to(Rights::ASK) => (Rcode::Refused, Some(code::PROHIBITED)),
        _ if !query.header.is_standard() => (Rcode::NotImp, None),
        Query { fault: Some(_), .. } => (Rcode::FormErr, None),
        _ if query.edns.is_some_and(|edns| edns.version > 0) => (Rcode::BadVers, None),
        _ if query.class != CLASS_IN => (Rcode::Refused, Some(code::NOT_SUPPORTED)),
        _ if !query.header.has(Header::RECURSION_DESIRED) && !rights.to(Rights::PROBE) => {
            (Rcode::Refused, Some(code::NOT_AUTHORITATIVE))
        }
        Query { rtype: Rtype::AXFR | Rtype::IXFR, .. } => (Rcode::Refused, Some(code::NOT_SUPPORTED)),
        // ANY has no whole answer in a cache (RFC 8482), and signatures cannot be validated apart from what they sign.
        _ if !query.rtype.is_data() || query.rtype == Rtype::RRSIG => (Rcode::NotImp, Some(code::NOT_SUPPORTED)),
        _ => return None,
    })
}
