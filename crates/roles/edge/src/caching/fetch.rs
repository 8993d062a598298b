//! A miss or a revalidation: what the origin is asked, and what is made of its response.

use std::ops::Range;
use std::sync::Arc;

use cache::streams::{self, Stream};
use cache::{Millis, Receipt, Shape, Terms, Wanted, fields, target, vary};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use shares::Place;

use super::fill::{self, Cursor};
use super::flights::{Answer, Leader, Outcome};
use super::{CacheRequest, Found, Step, variant};
use crate::MAX_PLAYLIST_BYTES;
use crate::body::Body;
use crate::budget::Shed;
use crate::message::{Detail, Head, Reply, Request, Verdict, value};
use crate::origin::{Failure, FailureKind, Response};
use crate::store::{Content, INLINE_BYTES, Id, Object, Record, SLICE_BYTES, Varies, decode_fields};

/// After a response that could not be shared, requests for its URL do not wait for each other for this long.
const UNSHARED_FOR: Millis = 60_000;

/// The fields of a response that only the client that asked may see, such as `Set-Cookie`.
type PersonalFields = Vec<(HeaderName, HeaderValue)>;

/// A response that is to be stored.
struct Storable {
    response: Response,
    terms: Terms,
    /// The bytes of its body that are coming.
    part: Range<u64>,
    place: Option<Place>,
}

fn announce(leader: &mut Option<Leader>, outcome: Outcome) {
    if let Some(leader) = leader {
        leader.announce(outcome);
    }
}

impl CacheRequest {
    pub(super) async fn fetch(&self, found: Found, verdict: Verdict, mut leader: Option<Leader>) -> Step {
        let mut response = match self.cache.gateway.forward(&self.site, self.origin_request(&found), None, None).await {
            Ok(response) => response,
            Err(failure) => return self.fail(&found, failure, verdict, leader).await,
        };
        let verdict = Verdict { forward_status: Some(response.status), ..verdict };
        if response.is_error()
            && let Some(step) = self.despite_error(&found, response.status, verdict).await
        {
            announce(&mut leader, Outcome::Error(response.status));
            return step;
        }
        if let (StatusCode::NOT_MODIFIED, Some(stale)) = (response.status, &found.object) {
            return self.renew(stale, response, &found, verdict, leader).await;
        }

        // From here on a 206 is a 200 of which only `part` is coming.
        let mut part = 0..response.length.unwrap_or(u64::MAX);
        if response.status == StatusCode::PARTIAL_CONTENT {
            match cache::content_range(&response.fields)
                .filter(|(part, whole)| self.covers_request(part, *whole, &response))
            {
                Some((range, whole)) => {
                    part = range;
                    response.length = Some(whole);
                }
                None if found.is_unshared => return Step::Done(response.relay(verdict)),
                None => {
                    self.note_unshared(&found, &response, leader);
                    return Step::Bypass;
                }
            }
            response.status = StatusCode::OK;
            response.download.at = part.start;
            response.fields.remove(header::CONTENT_RANGE);
        }
        let is_whole = part == (0..response.length.unwrap_or(u64::MAX));
        let Ok(stream) = self.stream_of(&mut response, is_whole).await else {
            return self
                .fail(&found, Failure::new(FailureKind::Broken, "its playlist broke off"), verdict, leader)
                .await;
        };
        let terms =
            Terms::new(response.status, &response.fields, Receipt::new(&response.fields, response.times, stream));
        let can_be_fetched_by_range = fill::can_be_fetched_by_range(response.status, &response.fields, response.length);
        if !terms.is_worth_storing(&self.wishes, self.rule()) || !is_whole && !can_be_fetched_by_range {
            self.note_unshared(&found, &response, leader);
            return Step::Done(self.relay(response, verdict));
        }
        let may_be_large = response.length.is_none_or(|length| length > INLINE_BYTES);
        let place = if may_be_large { self.cache.fills.take_place(&self.sponsor()) } else { None };
        if may_be_large && place.is_none() {
            self.request.account().budget.count(Shed::FillPassed);
            announce(&mut leader, Outcome::Unshared);
            return Step::Done(self.relay(response, Verdict { detail: Detail::TooManyFills, ..verdict }));
        }
        // Such a body goes at the pace of its slowest reader, so each has their own.
        if !can_be_fetched_by_range
            && response.length.is_some_and(|length| length > self.cache.store.guaranteed_room().max(INLINE_BYTES))
        {
            announce(&mut leader, Outcome::Unshared);
            leader = None;
        }
        // Most bodies of unknown length are small, so such a one takes its place only if it grows.
        let place = place.filter(|_| response.length.is_some());
        let storable = Storable { response, terms, part, place };
        self.store_and_present(storable, &found, Verdict { is_stored: true, ..verdict }, leader).await
    }

    /// The request to send to the origin.
    ///
    /// The whole response is worth more to the cache than a 304 to the client's conditions, and whole slices more
    /// than its range. But what could not be stored last time is asked for as the client wants it.
    fn origin_request(&self, found: &Found) -> Request {
        let mut request = Request { method: Method::GET, ..(*self.request).clone() };
        if found.is_unshared {
            return request;
        }
        request.make_unconditional();
        let wanted = Wanted::of(&self.request.fields).filter(|wanted| *wanted != Wanted::From { first: 0, last: None });
        if streams::is_playlist(target::path(&request.target), "") {
            // Its lifetime is in its text.
            request.fields.remove(header::ACCEPT_ENCODING);
        } else if let Some(wanted) = wanted
            && self.request.method == Method::GET
        {
            request.fields.insert(header::RANGE, value(wanted.widened(SLICE_BYTES)));
            request
                .fields
                .extend(self.request.fields.get(header::IF_RANGE).map(|version| (header::IF_RANGE, version.clone())));
        }
        for (validator_name, condition) in
            [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)]
        {
            let validator = found.object.as_ref().and_then(|object| object.head.fields.get(validator_name));
            request.fields.extend(validator.map(|validator| (condition, validator.clone())));
        }
        request
    }

    /// Whether a 206 holds all that the client wants.
    fn covers_request(&self, part: &Range<u64>, whole: u64, response: &Response) -> bool {
        let is_as_stated = response.length.is_none_or(|length| length == part.end - part.start);
        is_as_stated
            && match Shape::of(
                &self.request.method,
                &self.request.fields,
                StatusCode::OK,
                &response.fields,
                Some(whole),
            ) {
                Shape::Whole => *part == (0..whole),
                Shape::Part(wanted) => part.start <= wanted.start && wanted.end <= part.end,
                Shape::NotModified | Shape::Unsatisfiable => true,
            }
    }

    async fn stream_of(&self, response: &mut Response, is_whole: bool) -> std::io::Result<Option<Stream>> {
        let path = target::path(&self.request.target);
        let media_type = fields::media_type(&response.fields);
        let is_playlist = streams::is_playlist(path, &media_type);
        if response.status.as_u16() >= 400 {
            // An error says no more than that an encoder has not got this far yet.
            let is_of_stream = is_playlist || Stream::of_segment(path, "").is_some();
            return Ok(is_of_stream.then_some(Stream::Live(0)));
        }
        Ok(if response.status != StatusCode::OK {
            None
        } else if !is_playlist {
            Stream::of_segment(path, &media_type)
        } else if is_whole {
            Some(Stream::of_playlist(&response.download.preview(MAX_PLAYLIST_BYTES).await?))
        } else {
            Some(Stream::Live(0))
        })
    }

    async fn fail(&self, found: &Found, failure: Failure, verdict: Verdict, mut leader: Option<Leader>) -> Step {
        let is_clients_fault = failure.is_about_the_request();
        announce(&mut leader, if is_clients_fault { Outcome::Unshared } else { Outcome::Failed(failure.clone()) });
        drop(leader);
        self.without_origin(found, &failure, verdict).await
    }

    /// The response is for this client alone. It ends the stored one, unless the fault is the origin's or the client's.
    fn note_unshared(&self, found: &Found, response: &Response, mut leader: Option<Leader>) {
        let stored = found.object.as_ref().map(|object| &object.terms);
        let is_fresh = stored.is_some_and(|terms| terms.remaining(self.rule(), self.now()) > 0);
        // What the holder of a cookie is given says nothing about the copy that strangers are.
        let is_for_others =
            found.is_for_others || stored.is_some_and(|terms| terms.may_be_personal(&self.wishes, self.rule()));
        let says_nothing_of_object = match response.status.as_u16() {
            304 if found.object.is_none() => true,
            400..500 => is_fresh || response.is_about_the_request(),
            code => code >= 500,
        };
        if !(says_nothing_of_object || is_for_others || self.wishes.is_authorized || self.wishes.no_store) {
            self.cache.store.put(found.slot, Record::Unshared(self.now() + UNSHARED_FOR), &found.ticket);
        }
        announce(&mut leader, if response.is_error() { Outcome::Error(response.status) } else { Outcome::Unshared });
    }

    /// Meets the conditions and the range that the origin was not told of.
    fn relay(&self, response: Response, verdict: Verdict) -> Reply {
        let Response { status, fields, length, mut download, .. } = response;
        let mut reply = Reply::new(status, Head::new(fields), length, verdict);
        if let Some(wanted) = reply.fit(&self.request) {
            download.wanted = wanted;
            reply.body = Body::Relayed(Box::new(download));
        }
        reply
    }

    /// Freshens the stale object with the fields of a 304 (RFC 9111, section 4.3.4).
    async fn renew(
        &self,
        stale: &Object,
        response: Response,
        found: &Found,
        verdict: Verdict,
        mut leader: Option<Leader>,
    ) -> Step {
        let stored_tag = stale.head.fields.get(header::ETAG).map(fields::opaque_tag);
        let new_tag = response.fields.get(header::ETAG).map(fields::opaque_tag);
        if stored_tag.is_some() && new_tag.is_some() && stored_tag != new_tag {
            self.cache.store.remove(found.slot);
            return Step::Retry;
        }
        let fields = fields::updated(&stale.head.fields, &response.fields);
        let terms = Terms::new(
            stale.status,
            &fields,
            Receipt::new(&response.fields, response.times, stale.terms.receipt.stream),
        );
        let is_stored = terms.is_worth_storing(&self.wishes, self.rule());
        let (object, personal) = self.new_object(stale.status, fields, terms, stale.content.clone(), found);
        let mut slot = found.slot;
        if is_stored {
            slot = self.slot_for(&object, found).await;
            self.cache.store.put(slot, Record::Object(object.clone()), &found.ticket);
            announce(
                &mut leader,
                Outcome::Answer(Answer { object: object.clone(), slot, fill: None, asked_by: self.request.clone() }),
            );
            drop(leader);
        } else {
            self.note_unshared(found, &response, leader);
        }
        with_personal(self.present(&object, slot, Verdict { is_stored, ..verdict }, None).await, personal)
    }

    /// Stores a response, and answers with it while its body is still coming.
    async fn store_and_present(
        &self,
        Storable { response, terms, part, place }: Storable,
        found: &Found,
        verdict: Verdict,
        mut leader: Option<Leader>,
    ) -> Step {
        let Response { status, fields, length, download, .. } = response;
        let body = self.cache.new_id();
        let can_be_fetched_by_range = fill::can_be_fetched_by_range(status, &fields, length);
        let (object, personal) = self.new_object(status, fields, terms, Content::Sliced { body, length }, found);
        let slot = self.slot_for(&object, found).await;
        let ticket = found.ticket;
        let until = if Some(part.end) == length { part.end.div_ceil(SLICE_BYTES) } else { part.end / SLICE_BYTES };
        let slices = part.start.div_ceil(SLICE_BYTES)..until;
        let fill = self.cache.fills.start(body, slices, can_be_fetched_by_range, self.sponsor(), place);
        let cursor = Cursor::at_start(fill.clone());
        if can_be_fetched_by_range {
            self.cache.store.put(slot, Record::Object(object.clone()), &ticket);
        } else {
            self.cache.store.remove(slot);
        }
        let answer = Answer { object: object.clone(), slot, fill: Some(fill.clone()), asked_by: self.request.clone() };
        announce(&mut leader, Outcome::Answer(answer));

        // Until the object is in the store, the flight is how others find it.
        let cache = self.cache.clone();
        let filling = object.clone();
        if can_be_fetched_by_range {
            leader = None;
        }
        let pumping = tokio::spawn(async move {
            let complete = |length: u64, last: &bytes::Bytes| {
                let is_small = length <= INLINE_BYTES;
                let content = if is_small {
                    Content::Inline(last.clone())
                } else {
                    Content::Sliced { body, length: Some(length) }
                };
                if !can_be_fetched_by_range {
                    cache.store.put(slot, Record::Object(filling.with_content(content)), &ticket);
                }
            };
            fill.pump(&cache, download, length, complete).await;
            drop(leader);
        });
        // With no body to wait for, the client could be back before it is stored.
        if length == Some(0) {
            // If the task has failed, reading the body fails too.
            pumping.await.ok();
        }
        with_personal(self.present(&object, slot, verdict, Some(cursor)).await, personal)
    }

    /// Makes the object to store, and sets aside the fields that must not be stored with it.
    fn new_object(
        &self,
        status: StatusCode,
        mut fields: HeaderMap,
        terms: Terms,
        content: Content,
        found: &Found,
    ) -> (Arc<Object>, PersonalFields) {
        let mut personal = Vec::new();
        for name in cache::personal_fields(&fields) {
            personal.extend(fields.get_all(&name).iter().map(|value| (name.clone(), value.clone())));
            fields.remove(name);
        }
        fields.remove(header::AGE);
        if status == StatusCode::OK {
            fields.insert(header::ACCEPT_RANGES, value("bytes"));
        }
        // As they came, the fields would keep the connection's whole buffer alive.
        let head = Head::new(decode_fields(&Head::new(fields).encoded).unwrap_or_default());
        let target = self.request.target.clone();
        let stamp = found.ticket.stamp.into();
        (Arc::new(Object { target, status, head, terms, stamp, content, hot: Default::default() }), personal)
    }

    /// Where an object belongs in the store. If it varies, this also stores the record that leads to its variants.
    async fn slot_for(&self, object: &Object, Found { ticket, object: replaced, .. }: &Found) -> Id {
        let store = &self.cache.store;
        let names_of = |object: &Object| vary::names(&object.head.fields).unwrap_or_default();
        let known = store.get(ticket.id, ticket).await;
        let mut names = names_of(object);
        // Only a different `Vary` for the very same variant shows that the origin has stopped varying by a field.
        if let Some(Record::Varies(known)) = &known
            && replaced.as_ref().is_none_or(|replaced| names_of(replaced) == names)
        {
            names = vary::merged(&known.names, &names);
        }
        if names.is_empty() {
            return ticket.id;
        }
        let varies = match known {
            // After a purge, this may lead to the variants that have come since.
            Some(Record::Varies(varies)) if varies.names == names && store.is_still_valid(ticket, self.key()) => varies,
            _ => {
                let varies = Arc::new(Varies { names, salt: self.cache.new_id() });
                store.put(ticket.id, Record::Varies(varies.clone()), ticket);
                varies
            }
        };
        variant(&varies, &self.request)
    }
}

fn with_personal(mut step: Step, personal: PersonalFields) -> Step {
    if let Step::Done(reply) = &mut step {
        reply.extra.extend(personal);
    }
    step
}
