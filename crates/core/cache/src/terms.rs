//! Whether a response may be stored, and what it is good for as it ages.

use http::{HeaderMap, HeaderName, StatusCode, header};
use serde::{Deserialize, Serialize};

use crate::directives::Directives;
use crate::kind::Kind;
use crate::streams::Stream;
use crate::{Millis, Rule, Wishes, fields, vary};

/// RFC 9110, section 15.1.
const CACHEABLE_BY_DEFAULT: [u16; 12] = [200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501];
/// They answer something in the request that is not in the key, or RFC 6585 forbids it.
const NEVER_STORED: [u16; 9] = [304, 412, 416, 417, 428, 429, 431, 508, 511];
const MAX_GUESS: Millis = 24 * 3600 * 1000;
/// A response from further in the future than this shows that the clock was set back, so its age is unknown.
const CLOCK_SLACK: Millis = 2000;

/// The circumstances in which a response came. It is stored with it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Receipt {
    pub asked: Millis,
    pub received: Millis,
    /// What its `Age` said.
    pub age: Millis,
    pub stream: Option<Stream>,
    /// It was stored only after a check that it is nobody's personal page. Version 1 of the cache made no such check.
    #[serde(default)]
    pub is_screened: bool,
}

impl Receipt {
    /// Of a list the first `Age` counts, and one that is no number is ignored (RFC 9111, section 5.1).
    pub fn new(fields: &HeaderMap, [asked, received]: [Millis; 2], stream: Option<Stream>) -> Self {
        let age = fields::members(fields, header::AGE).next().and_then(fields::delta_seconds).unwrap_or(0);
        Self { asked, received, age, stream, is_screened: true }
    }
}

/// The terms on which a response may be used again.
#[derive(Clone, Debug)]
pub struct Terms {
    pub receipt: Receipt,
    initial_age: Millis,
    stated: Option<Millis>,
    guessed: Millis,
    takes_default: bool,
    may_be_stored: bool,
    has_validator: bool,
    no_cache: bool,
    must_revalidate: bool,
    has_shared_max_age: bool,
    /// Whether it may be shared although the request had `Authorization`.
    is_shared_despite_authorization: bool,
    /// Whether the origin itself has said that it may be used again without asking.
    origin_permits_reuse: bool,
    kind: Kind,
    while_revalidating: Millis,
    if_error: Option<Millis>,
}

/// What a stored response is good for, to one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Usable,
    UsableWhileRevalidating,
    Stale,
    /// It is fresh, but the request will not have it.
    Declined,
}

impl Terms {
    pub fn new(status: StatusCode, fields: &HeaderMap, receipt: Receipt) -> Self {
        let said = Directives::of(fields);
        let code = status.as_u16();
        let date = fields::date(fields, header::DATE).unwrap_or(receipt.received);
        // One that is no date lies in the past (section 5.3).
        let expires = (!said.is_targeted && fields.contains_key(header::EXPIRES))
            .then(|| fields::date(fields, header::EXPIRES).unwrap_or(0).saturating_sub(date));
        let stated = said.shared_max_age.or(said.max_age).or(expires);
        let may_guess = said.public || CACHEABLE_BY_DEFAULT.contains(&code);
        let modified = fields::date(fields, header::LAST_MODIFIED);

        // Section 4.2.3. A date has whole seconds only, and a lifetime that we chose owes nothing to the origin's clock.
        let apparent = if stated.is_some() { (receipt.received / 1000 * 1000).saturating_sub(date) } else { 0 };
        let corrected = receipt.age + receipt.received.saturating_sub(receipt.asked);

        let is_forbidden = if said.must_understand { status.canonical_reason().is_none() } else { said.no_store };
        // A response that sets a cookie may be one person's, so only the origin's word makes it everyone's.
        let is_allowed = stated.is_some() || may_guess && (said.public || !fields.contains_key(header::SET_COOKIE));
        let has_lifetime = !said.no_cache && stated.is_some_and(|lifetime| lifetime > 0);
        let kind = Kind::of(status, fields);
        Self {
            receipt,
            initial_age: apparent.max(corrected),
            stated,
            guessed: modified.map_or(0, |modified| (date.saturating_sub(modified) / 10).min(MAX_GUESS)),
            takes_default: code < 400,
            may_be_stored: is_allowed
                && !(is_forbidden || said.private || code < 200 || NEVER_STORED.contains(&code))
                && kind != Kind::Endless
                && vary::names(fields).is_some(),
            has_validator: modified.is_some() || fields.contains_key(header::ETAG),
            no_cache: said.no_cache,
            must_revalidate: said.no_cache || said.must_revalidate || said.proxy_revalidate,
            has_shared_max_age: said.shared_max_age.is_some(),
            // Without a lifetime, `must-revalidate` is how many applications say "do not cache".
            is_shared_despite_authorization: said.public
                || has_lifetime && (said.must_revalidate || said.shared_max_age.is_some()),
            origin_permits_reuse: said.public || has_lifetime || stated.is_some() && said.while_revalidating.is_some(),
            kind,
            while_revalidating: said.while_revalidating.unwrap_or(0),
            if_error: said.if_error,
        }
    }

    /// Whether it may be stored (section 3), and could ever be of use.
    pub fn is_worth_storing(&self, wishes: &Wishes, rule: &Rule) -> bool {
        let is_useful = self.lifetime(rule) > 0 || self.while_revalidating > 0 || self.if_error.is_some();
        self.may_be_stored
            && !wishes.no_store
            && self.is_open_to(wishes, rule)
            && !self.may_be_personal(wishes, rule)
            && (is_useful || self.has_validator)
    }

    /// Section 3.5. It holds both ways: someone who has logged in is not given the page for strangers.
    pub fn is_open_to(&self, wishes: &Wishes, rule: &Rule) -> bool {
        (self.is_shared_despite_authorization || !wishes.is_authorized)
            && !(self.kind == Kind::Page && self.may_be_personal(wishes, rule))
    }

    /// Whether the origin might make this response for the holder of the request's cookie alone, with nobody's word to
    /// the contrary. A validator does not make it safe: a page's `Last-Modified` is often the same for every user.
    pub fn may_be_personal(&self, wishes: &Wishes, rule: &Rule) -> bool {
        wishes.is_identified
            && !(self.origin_permits_reuse
                || self.kind == Kind::Static
                || rule.is_impersonal && self.lifetime(rule) > 0)
    }

    /// Whether it is stale, and may be a personal page that version 1 of the cache stored. Such a page is fetched whole,
    /// since a 304 would renew it for ever.
    pub fn must_be_replaced(&self, rule: &Rule, now: impl FnOnce() -> Millis) -> bool {
        !self.receipt.is_screened && self.kind != Kind::Static && self.remaining(rule, now()) <= 0
    }

    pub fn is_stated(&self) -> bool {
        self.stated.is_some()
    }

    pub fn lifetime(&self, rule: &Rule) -> Millis {
        let default = rule.default_ttl.filter(|_| self.takes_default);
        match (self.stated, self.receipt.stream) {
            _ if self.no_cache => 0,
            (Some(stated), _) => stated,
            (None, Some(stream)) => stream.lifetime(default, self.guessed),
            (None, None) => default.unwrap_or(self.guessed),
        }
    }

    pub fn age(&self, now: Millis) -> Millis {
        self.initial_age + now.saturating_sub(self.receipt.received)
    }

    /// How long it stays fresh. Below 0, how long it has been stale.
    pub fn remaining(&self, rule: &Rule, now: Millis) -> i64 {
        let held = now as i64 - self.receipt.received as i64;
        let until_checked = rule.revalidate.map_or(i64::MAX, |interval| interval as i64 - held);
        let remaining = (self.lifetime(rule) as i64 - self.age(now) as i64).min(until_checked);
        if held < -(CLOCK_SLACK as i64) { remaining.min(0) } else { remaining }
    }

    pub fn standing(&self, wishes: &Wishes, rule: &Rule, now: Millis) -> Standing {
        let remaining = self.remaining(rule, now);
        let is_declined = wishes.no_cache
            || wishes.max_age.is_some_and(|most| self.age(now) >= most)
            || wishes.min_fresh > 0 && remaining < wishes.min_fresh as i64;
        let stale_for = remaining.unsigned_abs();
        if remaining > 0 {
            if is_declined { Standing::Declined } else { Standing::Usable }
        } else if is_declined || self.must_revalidate {
            Standing::Stale
        } else if stale_for < self.while_revalidating {
            Standing::UsableWhileRevalidating
        } else if !self.has_shared_max_age
            && self.yields_to_clients(rule)
            && wishes.max_stale.is_some_and(|most| stale_for <= most)
        {
            Standing::Usable
        } else {
            Standing::Stale
        }
    }

    /// Whether it may stand in for an origin that gave an error (RFC 5861) or, if `is_silent`, nothing (section 4.2.4).
    pub fn stands_in(&self, wishes: &Wishes, rule: &Rule, now: Millis, is_silent: bool) -> bool {
        let remaining = self.remaining(rule, now);
        match self.if_error.max(wishes.if_error.filter(|_| self.yields_to_clients(rule))) {
            _ if remaining > 0 => is_silent || self.if_error.is_some(),
            _ if self.must_revalidate => false,
            Some(most) => remaining.unsigned_abs() <= most,
            // What was never fresh was never meant for a second client unchecked.
            None => is_silent && !self.has_shared_max_age && self.lifetime(rule) > 0,
        }
    }

    /// Whether a client may ask for it stale. What was never fresh may be another client's own page.
    fn yields_to_clients(&self, rule: &Rule) -> bool {
        self.lifetime(rule) > 0 && rule.revalidate.is_none()
    }

    pub fn must_revalidate(&self) -> bool {
        self.must_revalidate
    }
}

/// The fields that go only to the client whose request brought them.
pub fn personal_fields(fields: &HeaderMap) -> Vec<HeaderName> {
    let mut names = Directives::of(fields).personal;
    // Without these, what is stored would no longer say what it is, or for whom.
    names.retain(|name| !["cache-control", "cdn-cache-control", "content-encoding", "vary"].contains(&name.as_str()));
    names.extend(["set-cookie", "authentication-info"].map(HeaderName::from_static));
    names
}
