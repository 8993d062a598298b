//! A GET or a HEAD on its way through the cache.

mod feed;
mod fetch;
mod flights;
mod reader;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cache::{Millis, Rule, Standing, Wishes, vary};
pub use feed::Feeds;
use feed::Seat;
pub use flights::Flights;
use flights::{Answer, Outcome, Turn};
use http::{Method, StatusCode, Version, header};
pub use reader::Reader;
use reader::Unavailable;

use crate::body::{Body, Piece};
use crate::message::{Reply, Request, Verdict};
use crate::origin::{Failure, FailureKind};
use crate::sites::Site;
use crate::store::{self, Content, Id, Key, Object, Record, Ticket, Varies};
use crate::{Engine, now};

/// After these a request goes to the origin by itself, and nothing is stored.
const ROUNDS: usize = 8;
/// How long the edge reads a body of unknown length for its own sake.
const MAX_UNSIZED_FILL: Duration = Duration::from_secs(300);

/// What the store has for a request.
#[derive(Clone)]
struct Found {
    ticket: Ticket,
    /// Where its response belongs, as far as is known.
    slot: Id,
    object: Option<Arc<Object>>,
    is_unshared: bool,
    /// The slot has a response that strangers are given, and this client is not.
    is_for_others: bool,
}

enum Step {
    Done(Reply),
    /// Look it up anew.
    Again,
    /// The same, but wait for nobody.
    Alone,
    /// Leave the cache out of it.
    Pass,
}

/// A request that memory alone could not answer.
#[derive(Clone)]
struct Errand {
    engine: Arc<Engine>,
    site: Arc<Site>,
    request: Arc<Request>,
    wishes: Wishes,
}

pub async fn respond(engine: &Arc<Engine>, site: &Arc<Site>, request: &Request, rule: &Rule) -> Reply {
    let wishes = Wishes::of(&request.fields, rule.heeds_clients);
    let found = look_up(engine, site, request, &wishes, rule).await;
    let now = now();
    if let Some(object) = &found.object
        && let Content::Inline(bytes) = &object.content
        && object.terms.standing(&wishes, rule, now) == Standing::Usable
    {
        let is_bare = !request.is_secure && request.version != Version::HTTP_2;
        let piece =
            if is_bare { object.hot.piece(bytes, &engine.store.hot_places) } else { Piece::Memory(bytes.clone()) };
        return outline(object, Verdict::hit(""), rule, now).filled(request, piece);
    }
    let errand = Errand { engine: engine.clone(), site: site.clone(), request: Arc::new(request.clone()), wishes };
    Box::pin(errand.run(found)).await
}

/// Reads a body with no client waiting, so that it is stored, and returns its size. One that may be endless is given up.
pub async fn fill(engine: &Engine, reply: &mut Reply) -> io::Result<u64> {
    let patience = if reply.length.is_some() { Duration::MAX } else { MAX_UNSIZED_FILL };
    let read = async {
        let mut bytes = 0;
        while let Some(piece) = reply.body.next().await? {
            bytes += piece.size();
            if reply.length.is_none() && !engine.store.can_ever_hold(bytes) {
                return Err(io::Error::other("it is larger than the cache"));
            }
        }
        Ok(bytes)
    };
    tokio::time::timeout(patience, read).await.map_err(|_| io::Error::other("it does not end"))?
}

fn key<'a>(site: &'a Site, request: &'a Request) -> Key<'a> {
    Key { host: &site.origin.name, target: &request.target, is_secure: request.is_secure }
}

fn variant(varies: &Varies, request: &Request) -> Id {
    store::id([b"variant", &varies.salt.to_be_bytes(), &vary::selection(&varies.names, &request.fields)])
}

async fn look_up(engine: &Engine, site: &Site, request: &Request, wishes: &Wishes, rule: &Rule) -> Found {
    let store = &engine.store;
    let key = key(site, request);
    let ticket = store.ticket(key);
    let mut slot = ticket.id;
    let mut record = store.get(ticket.id, &ticket).await;
    if let Some(Record::Varies(varies)) = &record {
        slot = variant(varies, request);
        record = store.get(slot, &ticket).await;
    }
    let is_unshared = matches!(record, Some(Record::Unshared(until)) if now() < until);
    let mut is_for_others = false;
    let object = match record {
        Some(Record::Object(object)) if store.is_purged(&object, key) => {
            store.remove(slot);
            None
        }
        Some(Record::Object(object)) if object.terms.must_be_replaced(rule, now) => None,
        Some(Record::Object(object)) if object.target == request.target => {
            is_for_others = !object.terms.is_open_to(wishes, rule);
            Some(object).filter(|_| !is_for_others)
        }
        _ => None,
    };
    Found { ticket, slot, object, is_unshared: is_unshared || is_for_others && !wishes.is_authorized, is_for_others }
}

/// A stored response's reply, before the request's conditions are looked at.
fn outline(object: &Object, verdict: Verdict, rule: &Rule, now: Millis) -> Reply {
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

impl Errand {
    fn rule(&self) -> &Rule {
        self.site.origin.rules.of(&self.request.target)
    }

    fn key(&self) -> Key<'_> {
        key(&self.site, &self.request)
    }

    async fn look_up(&self) -> Found {
        look_up(&self.engine, &self.site, &self.request, &self.wishes, self.rule()).await
    }

    async fn run(self, mut found: Found) -> Reply {
        let Wishes { no_cache, no_store, is_authorized, .. } = self.wishes;
        let mut may_wait = !(no_cache || no_store || is_authorized);
        for round in 1..=ROUNDS {
            match self.attempt(found, may_wait && round < ROUNDS).await {
                Step::Done(reply) => return reply,
                Step::Again => {}
                Step::Alone => may_wait = false,
                Step::Pass => break,
            }
            found = self.look_up().await;
        }
        self.engine.pass(&self.site, &self.request, None, "miss").await
    }

    async fn attempt(&self, found: Found, may_wait: bool) -> Step {
        let standing = found.object.as_ref().map(|object| object.terms.standing(&self.wishes, self.rule(), now()));
        let why = match (&found.object, standing) {
            (Some(object), Some(Standing::Usable)) => {
                return self.present(object, found.slot, Verdict::hit(""), None).await;
            }
            (Some(object), Some(Standing::UsableWhileRevalidating)) => {
                self.refresh(&found);
                return self.present(object, found.slot, Verdict::hit("stale-while-revalidate"), None).await;
            }
            (Some(_), Some(Standing::Declined)) => "request",
            (Some(_), _) => "stale",
            (None, _) if found.slot == found.ticket.id => "uri-miss",
            (None, _) => "vary-miss",
        };
        if self.wishes.only_if_cached {
            return Step::Done(Reply::own(StatusCode::GATEWAY_TIMEOUT, "only-if-cached", "it is not in the cache"));
        }
        if self.request.method == Method::HEAD && found.object.is_none() {
            return Step::Done(self.engine.pass(&self.site, &self.request, None, why).await);
        }
        // What has no lifetime must be checked for each client, so waiting would only put them in a row.
        let is_shared =
            !found.is_unshared && found.object.as_ref().is_none_or(|object| object.terms.lifetime(self.rule()) > 0);
        if !(may_wait && is_shared) {
            return self.fetch(found, Verdict::forward(why), None).await;
        }
        match self.take_turn(&found) {
            Turn::Wait(flight) => {
                self.follow(flight.outcome().await, &found, Verdict { is_collapsed: true, ..Verdict::forward(why) })
                    .await
            }
            Turn::Lead(_) if self.has_moved_on(&found).await => Step::Again,
            Turn::Lead(lead) => self.fetch(found, Verdict::forward(why), Some(lead)).await,
        }
    }

    fn take_turn(&self, found: &Found) -> Turn {
        self.engine.flights.join(found.slot, found.ticket, |ticket| self.engine.store.honours(ticket, self.key()))
    }

    /// Another request's flight may have ended between our lookup and our turn.
    async fn has_moved_on(&self, before: &Found) -> bool {
        let mark = |found: &Found| (found.slot, found.object.as_ref().map(|object| object.terms.receipt.received));
        mark(&self.look_up().await) != mark(before)
    }

    /// Revalidates with no client waiting, unless that is under way.
    fn refresh(&self, found: &Found) {
        let Turn::Lead(lead) = self.take_turn(found) else { return };
        let errand = Self { request: Arc::new(self.request.in_background()), ..self.clone() };
        let found = found.clone();
        tokio::spawn(async move {
            // What has a strong validator is stored without its body, and filled as it is asked for.
            if !errand.has_moved_on(&found).await
                && let Step::Done(mut reply) = errand.fetch(found, Verdict::default(), Some(lead)).await
                && reply.verdict.is_stored
                && cache::strong_validator(&reply.head.fields).is_none()
            {
                // If this fails, the next request finds the object missing, and asks for it.
                let _ = fill(&errand.engine, &mut reply).await;
            }
        });
    }

    /// Makes what it can of another request's response.
    async fn follow(&self, (outcome, has_waited): (Option<Outcome>, bool), found: &Found, verdict: Verdict) -> Step {
        let Answer { object, slot, feed, asked_by } = match outcome {
            None => return Step::Again,
            Some(Outcome::Unshared) => return Step::Alone,
            Some(Outcome::Failed(failure)) => return self.without_origin(found, &failure, verdict).await,
            Some(Outcome::Error(status)) => {
                return self.despite_error(found, status, verdict).await.unwrap_or(Step::Alone);
            }
            Some(Outcome::Answer(answer)) => answer,
        };
        let names = vary::names(&object.head.fields).unwrap_or_default();
        if vary::selection(&names, &asked_by.fields) != vary::selection(&names, &self.request.fields) {
            return Step::Again;
        }
        // To one who waited for it, it is as new as a response of their own would be.
        let is_usable = has_waited && object.terms.lifetime(self.rule()) > 0
            || object.terms.standing(&self.wishes, self.rule(), now()) == Standing::Usable;
        if !is_usable || object.target != self.request.target || !object.terms.is_open_to(&self.wishes, self.rule()) {
            return Step::Alone;
        }
        match self.present(&object, slot, verdict, feed.map(Seat::at_start)).await {
            Step::Again => Step::Alone,
            step => step,
        }
    }

    async fn despite_error(&self, found: &Found, status: StatusCode, verdict: Verdict) -> Option<Step> {
        let object = found.object.as_ref().filter(|object| self.may_stand_in(object, found, false))?;
        let verdict = Verdict { forward_status: Some(status), detail: "stale-if-error", ..verdict };
        Some(self.present(object, found.slot, verdict, None).await)
    }

    async fn without_origin(&self, found: &Found, failure: &Failure, verdict: Verdict) -> Step {
        match &found.object {
            Some(object) if self.may_stand_in(object, found, true) && failure.kind != FailureKind::Upload => {
                self.present(object, found.slot, Verdict { detail: failure.detail(), ..verdict }, None).await
            }
            // RFC 9111, section 5.2.2.2.
            Some(object) if object.terms.must_revalidate() => {
                Step::Done(failure.reply_with(StatusCode::GATEWAY_TIMEOUT, verdict))
            }
            _ => Step::Done(failure.reply(verdict)),
        }
    }

    fn may_stand_in(&self, object: &Object, found: &Found, is_silent: bool) -> bool {
        object.terms.stands_in(&self.wishes, self.rule(), now(), is_silent)
            && self.engine.store.honours(&found.ticket, self.key())
    }

    /// Gives no reply until it is sure that the body can be had.
    async fn present(&self, object: &Arc<Object>, slot: Id, verdict: Verdict, seat: Option<Seat>) -> Step {
        let mut reply = outline(object, verdict, self.rule(), now());
        let body = match &object.content {
            Content::Inline(bytes) => return Step::Done(reply.filled(&self.request, Piece::Memory(bytes.clone()))),
            Content::Sliced { body, .. } => *body,
        };
        let Some(part) = reply.fit(&self.request) else { return Step::Done(reply) };
        let mut reader = Reader::new(self.clone(), object.clone(), (slot, body), part, seat);
        match reader.prepare().await {
            Ok(true) if verdict.is_hit => {
                reply.verdict = Verdict { is_hit: false, forward: "partial", ..reply.verdict }
            }
            Ok(_) => {}
            Err(Unavailable::Gone) => return Step::Again,
            Err(Unavailable::Failed(failure)) => return Step::Done(failure.reply(Verdict::forward("partial"))),
        }
        Step::Done(Reply { body: Body::Sliced(Box::new(reader)), ..reply })
    }
}
