//! A GET or a HEAD on its way through the cache.

mod fetch;
mod fill;
mod flights;
mod reader;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cache::{Millis, Rule, Standing, Wishes, vary};
use fill::{Cursor, Fills, Sponsor};
use flights::{Answer, Flight, FlightRole, Flights, Outcome};
use http::{Method, StatusCode, Version, header};
use net::Clock;
pub use reader::Reader;
use reader::Unavailable;

use crate::body::{Body, Piece};
use crate::message::{Detail, ForwardReason, Reply, Request, Verdict};
use crate::origin::{Failure, FailureKind, Gateway};
use crate::sites::Site;
use crate::store::{self, Content, Id, Key, Object, Record, Store, Ticket, Varies};

/// After so many lookups a request goes to the origin by itself, and nothing is stored.
const MAX_ROUNDS: usize = 8;
/// How long the edge reads a body of unknown length for its own sake.
const MAX_UNSIZED_FILL: Duration = Duration::from_secs(300);

/// The HTTP cache (RFC 9111): it answers from the store where it may, and fills the store from the origins.
pub struct HttpCache {
    pub store: Arc<Store>,
    pub gateway: Gateway,
    flights: Flights,
    fills: Fills,
    /// A number that no other run of the edge has. New IDs count up from it.
    first_id: Id,
    ids_issued: AtomicU64,
    clock: Clock,
}

/// What the store has for a request.
#[derive(Clone)]
struct Found {
    ticket: Ticket,
    /// Where the request's response belongs in the store, as far as is known.
    slot: Id,
    object: Option<Arc<Object>>,
    /// The response is not expected to be one that others can share, so nobody waits for it.
    is_unshared: bool,
    /// The slot has a response that anonymous clients are given, and this client is not.
    is_for_others: bool,
}

/// What comes of one attempt to answer a request.
enum Step {
    Done(Reply),
    /// Look the request up again.
    Retry,
    /// Look it up again, but wait for no other request's response.
    RetryAlone,
    /// Send it to the origin, and store nothing.
    Bypass,
}

/// A request that memory alone could not answer.
#[derive(Clone)]
struct CacheRequest {
    cache: Arc<HttpCache>,
    site: Arc<Site>,
    request: Arc<Request>,
    wishes: Wishes,
}

impl HttpCache {
    /// `memory` is the size of the store's memory tier, in bytes.
    pub fn new(store: Arc<Store>, gateway: Gateway, memory: u64, clock: Clock) -> Self {
        Self {
            store,
            gateway,
            flights: Flights::default(),
            fills: Fills::new(memory),
            first_id: store::id([&fastrand::u128(..).to_be_bytes(), &clock.unix_time().as_nanos().to_be_bytes()]),
            ids_issued: AtomicU64::new(0),
            clock,
        }
    }

    fn new_id(&self) -> Id {
        self.first_id.wrapping_add(self.ids_issued.fetch_add(1, Relaxed).into())
    }

    pub async fn respond(self: &Arc<Self>, site: &Arc<Site>, request: &Request, rule: &Rule) -> Reply {
        let wishes = Wishes::of(&request.fields, rule.heeds_clients);
        let found = self.look_up(site, request, &wishes, rule).await;
        let now = self.clock.unix_millis();
        if let Some(object) = &found.object
            && let Content::Inline(bytes) = &object.content
            && object.terms.standing(&wishes, rule, now) == Standing::Usable
        {
            let can_use_sendfile = !request.is_secure && request.version != Version::HTTP_2;
            let piece = if can_use_sendfile {
                object.hot.piece(bytes, &self.store.hot_file_permits)
            } else {
                Piece::Memory(bytes.clone())
            };
            return reply_without_body(object, Verdict::hit(Detail::None), rule, now).filled(request, piece);
        }
        let slow = CacheRequest { cache: self.clone(), site: site.clone(), request: Arc::new(request.clone()), wishes };
        Box::pin(slow.run(found)).await
    }

    /// Reads a body with no client waiting, so that it is stored, and returns its size. One that may be endless is given up.
    pub async fn read_into_store(&self, reply: &mut Reply) -> io::Result<u64> {
        let time_limit = if reply.length.is_some() { Duration::MAX } else { MAX_UNSIZED_FILL };
        let read = async {
            let mut bytes = 0;
            while let Some(piece) = reply.body.next().await? {
                bytes += piece.size();
                if reply.length.is_none() && !self.store.can_ever_hold(bytes) {
                    return Err(io::Error::other("it is larger than the cache"));
                }
            }
            Ok(bytes)
        };
        tokio::time::timeout(time_limit, read).await.map_err(|_| io::Error::other("it does not end"))?
    }

    async fn look_up(&self, site: &Site, request: &Request, wishes: &Wishes, rule: &Rule) -> Found {
        let store = &*self.store;
        let now = || self.clock.unix_millis();
        let key = key(site, request);
        let ticket = store.ticket(key);
        let mut slot = ticket.id;
        let mut record = store.get(ticket.id, &ticket).await;
        if let Some(Record::Varies(varies)) = &record {
            slot = variant(varies, request);
            record = store.get(slot, &ticket).await;
        }
        let was_unshared = matches!(record, Some(Record::Unshared(until)) if now() < until);
        let mut is_for_others = false;
        let object = match record {
            Some(Record::Object(object)) if store.is_purged(&object, key) => {
                store.remove(slot);
                None
            }
            Some(Record::Object(object)) if object.terms.must_be_replaced(rule, now) => None,
            Some(Record::Object(object)) if object.target == request.target => {
                is_for_others = !object.terms.is_open_to(wishes, rule);
                if is_for_others { None } else { Some(object) }
            }
            _ => None,
        };
        let is_unshared = was_unshared || is_for_others && !wishes.is_authorized;
        Found { ticket, slot, object, is_unshared, is_for_others }
    }
}

fn key<'a>(site: &'a Site, request: &'a Request) -> Key<'a> {
    Key { host: &site.origin.name, target: &request.target, is_secure: request.is_secure }
}

/// The slot of the variant that suits a request.
fn variant(varies: &Varies, request: &Request) -> Id {
    store::id([b"variant", &varies.salt.to_be_bytes(), &vary::selection(&varies.names, &request.fields)])
}

/// A stored response's reply, before the request's conditions are looked at.
fn reply_without_body(object: &Object, verdict: Verdict, rule: &Rule, now: Millis) -> Reply {
    let terms = &object.terms;
    let remaining = object.terms.remaining(rule, now);
    let ttl = Some(if remaining > 0 { remaining / 1000 } else { remaining.div_euclid(1000) });
    let mut reply = Reply::new(object.status, object.head.clone(), object.length(), Verdict { ttl, ..verdict });
    reply.age = Some(terms.age(now) / 1000);
    // Otherwise the caches behind this one would guess, and might keep a live playlist for minutes.
    if terms.receipt.stream.is_some() && !terms.is_stated() && !object.head.fields.contains_key(header::CACHE_CONTROL) {
        return reply.with(header::CACHE_CONTROL, &format!("max-age={}", terms.lifetime(rule) / 1000));
    }
    reply
}

impl CacheRequest {
    fn now(&self) -> Millis {
        self.cache.clock.unix_millis()
    }

    fn rule(&self) -> &Rule {
        self.site.origin.rules.of(&self.request.target)
    }

    fn key(&self) -> Key<'_> {
        key(&self.site, &self.request)
    }

    fn sponsor(&self) -> Sponsor {
        Sponsor { site: self.site.clone(), account: self.request.account().clone() }
    }

    async fn look_up(&self) -> Found {
        self.cache.look_up(&self.site, &self.request, &self.wishes, self.rule()).await
    }

    async fn run(self, mut found: Found) -> Reply {
        let Wishes { no_cache, no_store, is_authorized, .. } = self.wishes;
        let mut may_wait = !(no_cache || no_store || is_authorized);
        for round in 1..=MAX_ROUNDS {
            match self.attempt(found, may_wait && round < MAX_ROUNDS).await {
                Step::Done(reply) => return reply,
                Step::Retry => {}
                Step::RetryAlone => may_wait = false,
                Step::Bypass => break,
            }
            found = self.look_up().await;
        }
        self.cache.gateway.pass(&self.site, &self.request, None, ForwardReason::Miss).await
    }

    async fn attempt(&self, found: Found, may_wait: bool) -> Step {
        let standing = found.object.as_ref().map(|object| object.terms.standing(&self.wishes, self.rule(), self.now()));
        let why = match (&found.object, standing) {
            (Some(object), Some(Standing::Usable)) => {
                return self.present(object, found.slot, Verdict::hit(Detail::None), None).await;
            }
            (Some(object), Some(Standing::UsableWhileRevalidating)) => {
                self.refresh(&found);
                return self.present(object, found.slot, Verdict::hit(Detail::StaleWhileRevalidate), None).await;
            }
            (Some(_), Some(Standing::Declined)) => ForwardReason::Request,
            (Some(_), _) => ForwardReason::Stale,
            (None, _) if found.slot == found.ticket.id => ForwardReason::UriMiss,
            (None, _) => ForwardReason::VaryMiss,
        };
        if self.wishes.only_if_cached {
            return Step::Done(Reply::generated(
                StatusCode::GATEWAY_TIMEOUT,
                Detail::OnlyIfCached,
                "it is not in the cache",
            ));
        }
        if self.request.method == Method::HEAD && found.object.is_none() {
            return Step::Done(self.cache.gateway.pass(&self.site, &self.request, None, why).await);
        }
        // A response with no lifetime must be revalidated for each client, so waiting would only queue them up.
        let is_shared =
            !found.is_unshared && found.object.as_ref().is_none_or(|object| object.terms.lifetime(self.rule()) > 0);
        if !(may_wait && is_shared) {
            return self.fetch(found, Verdict::forward(why), None).await;
        }
        match self.join_flight(&found) {
            FlightRole::Follower(flight) => {
                self.follow(flight, &found, Verdict { is_collapsed: true, ..Verdict::forward(why) }).await
            }
            FlightRole::Leader(_) if self.has_moved_on(&found).await => Step::Retry,
            FlightRole::Leader(leader) => {
                // Other clients must not have to wait for this one's turn at a descriptor.
                let leader = self.request.account().has_room_for_descriptor().then_some(leader);
                self.fetch(found, Verdict::forward(why), leader).await
            }
        }
    }

    fn join_flight(&self, found: &Found) -> FlightRole {
        self.cache.flights.join(found.slot, found.ticket, |ticket| self.cache.store.is_still_valid(ticket, self.key()))
    }

    /// Another request's flight may have ended between our lookup and our turn.
    async fn has_moved_on(&self, before: &Found) -> bool {
        let version_of =
            |found: &Found| (found.slot, found.object.as_ref().map(|object| object.terms.receipt.received));
        version_of(&self.look_up().await) != version_of(before)
    }

    /// Revalidates with no client waiting, unless that is under way.
    fn refresh(&self, found: &Found) {
        let FlightRole::Leader(leader) = self.join_flight(found) else { return };
        let background = Self { request: Arc::new(self.request.in_background()), ..self.clone() };
        let found = found.clone();
        tokio::spawn(async move {
            // What has a strong validator is stored without its body, and filled as it is asked for.
            if !background.has_moved_on(&found).await
                && let Step::Done(mut reply) = background.fetch(found, Verdict::default(), Some(leader)).await
                && reply.verdict.is_stored
                && cache::strong_validator(&reply.head.fields).is_none()
            {
                // If this fails, the next request finds the object missing, and asks for it.
                let _ = background.cache.read_into_store(&mut reply).await;
            }
        });
    }

    /// Waits for another request's response, and answers with it if it suits this request too.
    async fn follow(&self, flight: Flight, found: &Found, verdict: Verdict) -> Step {
        let has_waited = flight.is_pending();
        let Answer { object, slot, fill, asked_by } = match flight.outcome().await {
            None => return Step::Retry,
            Some(Outcome::Unshared) => return Step::RetryAlone,
            Some(Outcome::Failed(failure)) => return self.without_origin(found, &failure, verdict).await,
            Some(Outcome::Error(status)) => {
                return self.despite_error(found, status, verdict).await.unwrap_or(Step::RetryAlone);
            }
            Some(Outcome::Answer(answer)) => answer,
        };
        let names = vary::names(&object.head.fields).unwrap_or_default();
        if vary::selection(&names, &asked_by.fields) != vary::selection(&names, &self.request.fields) {
            return Step::Retry;
        }
        // To one who waited for it, it is as new as a response of their own would be.
        let is_usable = has_waited && object.terms.lifetime(self.rule()) > 0
            || object.terms.standing(&self.wishes, self.rule(), self.now()) == Standing::Usable;
        if !is_usable || object.target != self.request.target || !object.terms.is_open_to(&self.wishes, self.rule()) {
            return Step::RetryAlone;
        }
        match self.present(&object, slot, verdict, fill.map(Cursor::at_start)).await {
            Step::Retry => Step::RetryAlone,
            step => step,
        }
    }

    /// Answers with the stale copy in place of the origin's error, if that is allowed (RFC 5861, section 4).
    async fn despite_error(&self, found: &Found, status: StatusCode, verdict: Verdict) -> Option<Step> {
        let object = found.object.as_ref().filter(|object| self.may_serve_stale(object, found, false))?;
        let verdict = Verdict { forward_status: Some(status), detail: Detail::StaleIfError, ..verdict };
        Some(self.present(object, found.slot, verdict, None).await)
    }

    /// Answers when the origin gave no response: with the stale copy if that is allowed, or else with an error.
    async fn without_origin(&self, found: &Found, failure: &Failure, verdict: Verdict) -> Step {
        match &found.object {
            Some(object) if self.may_serve_stale(object, found, true) && failure.kind != FailureKind::Upload => {
                self.present(object, found.slot, Verdict { detail: failure.detail(), ..verdict }, None).await
            }
            // RFC 9111, section 5.2.2.2.
            Some(object) if object.terms.must_revalidate() => {
                Step::Done(failure.reply_with(StatusCode::GATEWAY_TIMEOUT, verdict))
            }
            _ => Step::Done(failure.reply(verdict)),
        }
    }

    fn may_serve_stale(&self, object: &Object, found: &Found, is_origin_silent: bool) -> bool {
        object.terms.stands_in(&self.wishes, self.rule(), self.now(), is_origin_silent)
            && self.cache.store.is_still_valid(&found.ticket, self.key())
    }

    /// Answers with a stored object. It gives no reply until it is sure that the body can be had.
    async fn present(&self, object: &Arc<Object>, slot: Id, verdict: Verdict, cursor: Option<Cursor>) -> Step {
        let mut reply = reply_without_body(object, verdict, self.rule(), self.now());
        let body = match &object.content {
            Content::Inline(bytes) => return Step::Done(reply.filled(&self.request, Piece::Memory(bytes.clone()))),
            Content::Sliced { body, .. } => *body,
        };
        let Some(part) = reply.fit(&self.request) else { return Step::Done(reply) };
        let mut reader = Reader::new(self.clone(), object.clone(), slot, body, part, cursor);
        match reader.prepare().await {
            Ok(true) if verdict.is_hit => {
                reply.verdict = Verdict { is_hit: false, forward: Some(ForwardReason::Partial), ..reply.verdict }
            }
            Ok(_) => {}
            Err(Unavailable::Gone) => return Step::Retry,
            Err(Unavailable::Failed(failure)) => {
                return Step::Done(failure.reply(Verdict::forward(ForwardReason::Partial)));
            }
        }
        Step::Done(Reply { body: Body::Sliced(Box::new(reader)), ..reply })
    }
}
