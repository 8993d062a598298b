//! `Cache-Control`, in responses and in requests, and `CDN-Cache-Control`.

use http::{HeaderMap, HeaderName, header};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use crate::Millis;
use crate::fields::{self, delta_seconds};

/// What a response says of itself.
#[derive(Default)]
pub struct Directives {
    /// They come from `CDN-Cache-Control`, so `Expires` counts for nothing.
    pub is_targeted: bool,
    pub max_age: Option<Millis>,
    pub shared_max_age: Option<Millis>,
    pub while_revalidating: Option<Millis>,
    pub if_error: Option<Millis>,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    /// Those that `private` and `no-cache` name.
    pub personal: Vec<HeaderName>,
}

impl Directives {
    pub fn of(fields: &HeaderMap) -> Self {
        Self::targeted(fields).unwrap_or_else(|| {
            let mut directives = Self::default();
            each(fields, |name, value| directives.add(name, value));
            directives
        })
    }

    /// RFC 9213, section 2.1: a field that is empty or not a dictionary is as good as absent.
    fn targeted(fields: &HeaderMap) -> Option<Self> {
        let lines: Vec<&[u8]> = fields.get_all("cdn-cache-control").iter().map(|line| line.as_bytes()).collect();
        let dictionary: Dictionary = Parser::new(&lines.join(&b',')).parse().ok()?;
        let mut directives = Self { is_targeted: true, ..Self::default() };
        for (name, entry) in &dictionary {
            let ListEntry::Item(item) = entry else { continue };
            let names_fields = ["private", "no-cache"].contains(&name.as_str());
            let name = name.as_str().as_bytes();
            match &item.bare_item {
                BareItem::Boolean(true) => directives.add(name, None),
                BareItem::Integer(number) if !names_fields => directives.add(name, Some(number.to_string().as_bytes())),
                BareItem::String(names) if names_fields => directives.add(name, Some(names.as_str().as_bytes())),
                _ => {}
            }
        }
        (!dictionary.is_empty()).then_some(directives)
    }

    /// Of two lifetimes the first counts, and one that is no number makes the response stale (RFC 9111, section 4.2.1).
    fn add(&mut self, name: &[u8], value: Option<&[u8]>) {
        let time = value.and_then(delta_seconds).unwrap_or(0);
        let named = || -> Vec<HeaderName> {
            let names = value.unwrap_or_default().split(|byte| *byte == b',');
            names.flat_map(|name| HeaderName::from_bytes(name.trim_ascii())).collect()
        };
        match name {
            b"max-age" => self.max_age = self.max_age.or(Some(time)),
            b"s-maxage" => self.shared_max_age = self.shared_max_age.or(Some(time)),
            b"stale-while-revalidate" => self.while_revalidating = self.while_revalidating.or(Some(time)),
            b"stale-if-error" => self.if_error = self.if_error.or(Some(time)),
            b"no-cache" | b"private" if !named().is_empty() => self.personal.extend(named()),
            b"no-cache" => self.no_cache = true,
            b"private" => self.private = true,
            b"no-store" => self.no_store = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            _ => {}
        }
    }
}

/// What a request asks of caches (RFC 9111, section 5.2.1).
#[derive(Clone, Copy, Default)]
pub struct Wishes {
    pub max_age: Option<Millis>,
    pub max_stale: Option<Millis>,
    pub min_fresh: Millis,
    pub if_error: Option<Millis>,
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
    pub is_authorized: bool,
    /// It has a cookie, or another field by which an origin may know who asks. RFC 9111 has no rule for these.
    pub is_identified: bool,
}

/// Whether a request's field may tell the origin who asks. Each API has a name of its own for its key, such as
/// `X-Api-Key`, `X-Vault-Token` or `Ocp-Apim-Subscription-Key`, so the end of the name decides.
pub fn identifies(name: &HeaderName) -> bool {
    let name = name.as_str();
    let word = name.strip_suffix("id").map_or(name, |start| start.trim_end_matches(['-', '_']));
    // Browsers send `Sec-Fetch-User` with each page that is opened, and it says nothing of who opens it.
    IDENTIFYING_ENDS.iter().any(|end| word.ends_with(end)) && !name.starts_with("sec-")
}

/// Each may also be followed by `id`, as in `X-Session-Id`.
const IDENTIFYING_ENDS: [&str; 16] = [
    "-authorization",
    "assertion",
    "auth",
    "authentication",
    "cookie",
    "email",
    "identity",
    "jwt",
    "key",
    "password",
    "principal",
    "secret",
    "session",
    "token",
    "user",
    "username",
];

impl Wishes {
    /// Unless `is_heeded`, a client cannot make the cache go to the origin.
    pub fn of(fields: &HeaderMap, is_heeded: bool) -> Self {
        let mut wishes = Self {
            is_authorized: fields.contains_key(header::AUTHORIZATION),
            is_identified: fields.keys().any(identifies),
            ..Self::default()
        };
        each(fields, |name, value| {
            let time = value.and_then(delta_seconds);
            match name {
                b"only-if-cached" => wishes.only_if_cached = true,
                _ if !is_heeded => {}
                b"max-age" => wishes.max_age = time,
                b"max-stale" => wishes.max_stale = if value.is_some() { time } else { Some(Millis::MAX) },
                b"min-fresh" => wishes.min_fresh = time.unwrap_or(0),
                b"stale-if-error" => wishes.if_error = time,
                b"no-cache" => wishes.no_cache = true,
                b"no-store" => wishes.no_store = true,
                _ => {}
            }
        });
        wishes.no_cache |= is_heeded
            && fields::lists(fields, header::PRAGMA, "no-cache")
            && !fields.contains_key(header::CACHE_CONTROL);
        wishes
    }
}

/// Gives each directive's name in lower case, and its value without quotes.
fn each(fields: &HeaderMap, mut take: impl FnMut(&[u8], Option<&[u8]>)) {
    fn unquoted(value: &[u8]) -> &[u8] {
        value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value)
    }
    for member in fields::members(fields, header::CACHE_CONTROL) {
        let mut parts = member.splitn(2, |byte| *byte == b'=');
        take(&parts.next().unwrap_or_default().to_ascii_lowercase(), parts.next().map(unquoted));
    }
}
