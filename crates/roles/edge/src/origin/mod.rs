//! Asking a site's origin, or its backup.

mod pool;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use cache::{Millis, fields, target};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, header};
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;
pub use pool::{Failure, FailureKind, Outgoing, Pool};
use tokio::time::timeout;

use crate::body::{Body, Upload};
use crate::message::{Head, Reply, Request, Verdict, value};
use crate::sites::{Counters, Site, hosts};
use crate::{Engine, now};

/// After the origin could not be reached, its backup is asked first for this long.
const SHUN: Millis = 5000;
/// More caches than this in a row can only be a loop.
const MAX_HOPS: usize = 10;
const CDN_LOOP: &str = "cdn-loop";
/// An origin may build its links from these, and they are not in the key. So no client may set them.
const UNKEYED: [&str; 9] = [
    "forwarded",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-scheme",
    "x-http-method-override",
    "x-original-url",
    "x-real-ip",
    "x-rewrite-url",
];

/// An origin's response, without what concerned the connection.
pub struct Response {
    pub status: StatusCode,
    /// They have a `Date`, and no `Content-Length`.
    pub fields: HeaderMap,
    pub length: Option<u64>,
    /// When it was asked for, and when it came.
    pub times: [Millis; 2],
    pub download: Download,
    upgrade: Option<OnUpgrade>,
}

impl Response {
    /// RFC 5861, section 4.
    pub fn is_error(&self) -> bool {
        matches!(self.status.as_u16(), 500 | 502..=504)
    }

    /// Whether it is about the request, and so says nothing of the object.
    pub fn is_beside_the_point(&self) -> bool {
        matches!(self.status.as_u16(), 400 | 408 | 416 | 429 | 431)
    }

    /// Passes it on as it is.
    pub fn relay(self, verdict: Verdict) -> Reply {
        let verdict = Verdict { forward_status: Some(self.status), ..verdict };
        let body = self.upgrade.map_or_else(|| Body::Relayed(Box::new(self.download)), Body::Tunnel);
        Reply { body, ..Reply::new(self.status, Head::new(self.fields), self.length, verdict) }
    }
}

/// A response's body.
pub struct Download {
    body: Incoming,
    /// What was read to have a look, and has yet to be given out.
    ahead: VecDeque<Bytes>,
    /// The offset of the next byte, and those that are to be given out.
    pub at: u64,
    pub wanted: Range<u64>,
    patience: Duration,
    counters: Arc<Counters>,
}

impl Download {
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while self.at < self.wanted.end {
            let Some(chunk) = (if self.ahead.is_empty() { self.read().await? } else { self.ahead.pop_front() }) else {
                break;
            };
            let [start, end] =
                [self.wanted.start, self.wanted.end].map(|edge| edge.saturating_sub(self.at).min(chunk.len() as u64));
            self.at += chunk.len() as u64;
            if start < end {
                return Ok(Some(chunk.slice(start as usize..end as usize)));
            }
        }
        Ok(None)
    }

    /// The body as far as about `limit`. It is still given out afterwards.
    pub async fn preview(&mut self, limit: usize) -> io::Result<Bytes> {
        let mut seen = Vec::new();
        while seen.len() < limit
            && let Some(chunk) = self.read().await?
        {
            seen.extend_from_slice(&chunk);
        }
        let seen = Bytes::from(seen);
        self.ahead.push_back(seen.clone());
        Ok(seen)
    }

    async fn read(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            let frame = std::future::poll_fn(|context| Pin::new(&mut self.body).poll_frame(context));
            let Some(frame) = timeout(self.patience, frame).await? else { return Ok(None) };
            if let Ok(chunk) = frame.map_err(io::Error::other)?.into_data() {
                self.counters.origin_bytes.fetch_add(chunk.len() as u64, Relaxed);
                return Ok(Some(chunk));
            }
        }
    }
}

impl Failure {
    pub fn detail(&self) -> &'static str {
        match self.kind {
            FailureKind::Unreachable => "origin-unreachable",
            FailureKind::Broken => "origin-broken",
            FailureKind::TimedOut => "origin-timeout",
            FailureKind::Upload => "malformed",
        }
    }

    pub fn reply(&self, verdict: Verdict) -> Reply {
        match self.kind {
            FailureKind::Upload => Reply::own(StatusCode::BAD_REQUEST, self.detail(), &self.why),
            FailureKind::TimedOut => self.reply_with(StatusCode::GATEWAY_TIMEOUT, verdict),
            _ => self.reply_with(StatusCode::BAD_GATEWAY, verdict),
        }
    }

    pub fn reply_with(&self, status: StatusCode, verdict: Verdict) -> Reply {
        // The names in a certificate are for the operator's log, not for clients.
        let why = if self.why.starts_with("TLS") { "TLS failed" } else { &self.why };
        let reply = Reply::own(status, "", &format!("the origin gave no response: {why}"));
        Reply { verdict: Verdict { detail: self.detail(), ..verdict }, ..reply }
    }
}

impl Engine {
    /// RFC 8586.
    pub fn is_looping(&self, fields: &HeaderMap) -> bool {
        let mut passed = fields::members(fields, CDN_LOOP).enumerate();
        passed.any(|(before, mark)| before >= MAX_HOPS || mark == self.loop_mark.as_bytes())
            || fields::members(fields, header::VIA).count() > 2 * MAX_HOPS
    }

    /// Leaves the cache out, but for what the response shows to have changed (RFC 9111, section 4.4).
    pub async fn pass(&self, site: &Site, request: &Request, upload: Option<Upload>, why: &'static str) -> Reply {
        let response = match self.forward(site, request.clone(), upload).await {
            Ok(response) => response,
            Err(failure) => return failure.reply(Verdict::forward(why)),
        };
        if !request.method.is_safe() && response.status.as_u16() < 400 {
            let named = [header::LOCATION, header::CONTENT_LOCATION]
                .map(|name| site.own_target(request, fields::text(&response.fields, name)?));
            for target in named.iter().flatten().chain([&request.target]) {
                self.store.invalidate(&site.origin.name, &site.origin.rules.of(target).query.apply(target));
            }
        }
        response.relay(Verdict::forward(why))
    }

    /// Sends the request as it is, but for the fields that a gateway adds.
    pub async fn forward(
        &self,
        site: &Site,
        request: Request,
        mut upload: Option<Upload>,
    ) -> Result<Response, Failure> {
        let (fields, can_repeat) =
            (self.outgoing_fields(site, &request), upload.is_none() && request.method.is_idempotent());
        let (asked, has_body) = (now(), upload.is_some());
        let mut pools: Vec<&Arc<Pool>> = site.pools.iter().collect();
        if asked < site.shunned_until.load(Relaxed) {
            pools.reverse();
        }
        let mut outcome = Err(Failure::new(FailureKind::Unreachable, "there is none"));
        for pool in pools {
            let target = format!("{}{}", pool.server.base, target::encoded(&request.target));
            let uri: http::Uri =
                target.parse().map_err(|_| Failure::new(FailureKind::Upload, "the URL is malformed"))?;
            let (mut may_reuse, mut is_sent) = (true, false);
            let result = loop {
                let link = match pool.link(may_reuse).await {
                    Ok(link) => link,
                    Err(failure) => break Err(failure),
                };
                let body =
                    upload.take().map_or(Outgoing::Fixed(None), |upload| Outgoing::Passed(upload, Arc::default()));
                let mut outgoing = http::Request::new(body);
                (*outgoing.method_mut(), *outgoing.uri_mut()) = (request.method.clone(), uri.clone());
                *outgoing.headers_mut() = framed(fields.clone(), outgoing.body());
                site.counters.origin_requests.fetch_add(1, Relaxed);
                (may_reuse, is_sent) = (link.is_reused, true);
                match link.send(outgoing).await {
                    // The server may have closed an idle connection just as we wrote to it.
                    Err(failure) if failure.kind == FailureKind::Broken && may_reuse && can_repeat => may_reuse = false,
                    result => break result,
                }
            };
            site.note(pool, result.as_ref().err(), if is_sent { 0 } else { now() + SHUN });
            let result = result.and_then(|response| receive(site, pool, &request, response, asked));
            let is_good = result.as_ref().is_ok_and(|response| !response.is_error());
            if result.is_ok() || outcome.is_err() {
                outcome = result;
            }
            if is_good || is_sent && (has_body || !can_repeat) {
                break;
            }
        }
        outcome
    }

    fn outgoing_fields(&self, site: &Site, request: &Request) -> HeaderMap {
        let mut fields = HeaderMap::with_capacity(request.fields.len() + 8);
        fields.insert(header::HOST, value(&site.origin.host));
        let is_passed = |name: &HeaderName| {
            !UNKEYED.contains(&name.as_str()) || name == "x-http-method-override" && !request.is_read()
        };
        for (name, value) in request.fields.iter().filter(|(name, _)| is_passed(name)) {
            fields.append(name, value.clone());
        }
        let version = match request.version {
            Version::HTTP_10 => "1.0",
            Version::HTTP_2 => "2",
            _ => "1.1",
        };
        extend(&mut fields, HeaderName::from_static("x-forwarded-for"), &request.client.to_string());
        extend(&mut fields, header::VIA, &format!("{version} {}", self.name));
        extend(&mut fields, HeaderName::from_static(CDN_LOOP), &self.loop_mark);
        fields.insert("x-forwarded-proto", value(if request.is_secure { "https" } else { "http" }));
        if request.wants_websocket {
            fields.extend([(header::CONNECTION, value("Upgrade")), (header::UPGRADE, value("websocket"))]);
        }
        fields
    }
}

/// Adds to a list, as one line: many servers read only the first.
fn extend(fields: &mut HeaderMap, name: HeaderName, member: &str) {
    let lines: Vec<&[u8]> =
        fields.get_all(&name).iter().map(HeaderValue::as_bytes).chain([member.as_bytes()]).collect();
    if let Ok(joined) = HeaderValue::from_bytes(&lines.join(&b", "[..])) {
        fields.insert(name, joined);
    }
}

/// The library would send a GET without its body, if that had no length.
fn framed(mut fields: HeaderMap, body: &Outgoing) -> HeaderMap {
    if let Outgoing::Passed(Upload { length: None, .. }, _) = body {
        fields.insert(header::TRANSFER_ENCODING, value("chunked"));
    }
    fields
}

/// A `Location` as clients must have it, where it names the path of the origin's `url`, or its own address.
fn outward(site: &Site, pool: &Pool, location: &str) -> Option<String> {
    let (server, url) = (&pool.server, url::Url::parse(location).ok());
    let (host, path) = match &url {
        None if location.starts_with('/') && !location.starts_with("//") => ("", location),
        None => return None,
        Some(url) => {
            let (host, path) = (url.host_str()?.trim_matches(['[', ']']), &url[url::Position::BeforePath..]);
            let is_the_servers_port = url.port() == Some(server.port);
            match hosts(&site.origin).any(|own| own == host) {
                true if is_the_servers_port => ("", path),
                true => (&url[..url::Position::BeforePath], path),
                false if host == server.host && url.port_or_known_default() == Some(server.port) => ("", path),
                false => return None,
            }
        }
    };
    let rest = path.strip_prefix(&server.base).filter(|rest| rest.starts_with('/') && !rest.starts_with("//"))?;
    Some(format!("{host}{rest}"))
}

fn receive(
    site: &Site,
    pool: &Pool,
    request: &Request,
    mut response: http::Response<Incoming>,
    asked: Millis,
) -> Result<Response, Failure> {
    let upgrade = (response.status() == StatusCode::SWITCHING_PROTOCOLS).then(|| hyper::upgrade::on(&mut response));
    if upgrade.is_some() && !request.wants_websocket {
        return Err(Failure::new(FailureKind::Broken, "it switched protocols unasked"));
    }
    let (http::response::Parts { status, headers: mut fields, .. }, body) = response.into_parts();
    let stated = fields.remove(header::CONTENT_LENGTH).and_then(|length| fields::number(length.as_bytes()));
    let length = if request.method == Method::HEAD { stated } else { body.size_hint().exact() };
    fields::remove_one_hop(&mut fields);
    if let Some(location) = fields::text(&fields, header::LOCATION).and_then(|location| outward(site, pool, location)) {
        fields.insert(header::LOCATION, value(location));
    }
    if !fields.contains_key(header::DATE) {
        fields.insert(header::DATE, value(httpdate::fmt_http_date(SystemTime::now())));
    }
    let (patience, counters) = (pool.server.timeout, site.counters.clone());
    let download = Download { body, ahead: VecDeque::new(), at: 0, wanted: 0..u64::MAX, patience, counters };
    Ok(Response { status, fields, length, times: [asked, now()], download, upgrade })
}
