//! Asking a site's origin, or its backup.

mod dial;
mod health;
mod login;
mod pool;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use cache::{Millis, fields, target};
pub use health::Health;
use health::Rank;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, header};
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;
pub use login::{Login, Logins};
use net::Clock;
pub use pool::{Failure, FailureKind, Pool};
use pool::{Lease, Outgoing};
use tokio::time::{Instant, timeout, timeout_at};

use crate::body::{Body, Upload};
use crate::budget::{Charge, Resource};
use crate::message::{Detail, ForwardReason, Head, Interim, Reply, Request, Verdict, value};
use crate::sites::{Counters, Site, hosts};
use crate::store::Store;

/// How long a body of unknown length is waited for, to see whether it is empty.
const FIRST_BYTE_WAIT: Duration = Duration::from_secs(1);
/// More caches than this in a row can only be a loop.
const MAX_HOPS: usize = 10;
/// What the HTTP library queues of an upload that the origin is slow to take.
const UPLOAD_BUFFER_BYTES: u64 = 128 << 10;
const CDN_LOOP: &str = "cdn-loop";
/// An origin may build its links from these, and they are not in the key. So no client may set them.
const UNKEYED: [&str; 19] = [
    "forwarded",
    "front-end-https",
    "x-forwarded-host",
    "x-forwarded-path",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-proto",
    "x-forwarded-protocol",
    "x-forwarded-scheme",
    "x-forwarded-server",
    "x-forwarded-ssl",
    "x-forwarded-uri",
    "x-host",
    "x-original-host",
    "x-original-uri",
    "x-original-url",
    "x-real-ip",
    "x-rewrite-url",
    "x-url-scheme",
];
/// They make a request into one of another method, so a GET that has one may not bring what the others would get.
const METHOD_OVERRIDES: [&str; 3] = ["x-http-method", "x-http-method-override", "x-method-override"];
/// A request of any other method is expected to have a body, so it states its length even if that is 0 (RFC 9110,
/// section 8.6).
const BODILESS: [Method; 5] = [Method::GET, Method::HEAD, Method::DELETE, Method::OPTIONS, Method::TRACE];

/// An origin's response, without what concerned the connection.
pub struct Response {
    pub status: StatusCode,
    /// The fields have a `Date`, and no `Content-Length`.
    pub fields: HeaderMap,
    pub length: Option<u64>,
    /// When it was asked for, and when it came.
    pub times: [Millis; 2],
    pub download: Download,
    upgrade: Option<OnUpgrade>,
}

impl Response {
    /// Whether the status is one for which a stale object may stand in (RFC 5861, section 4).
    pub fn is_error(&self) -> bool {
        matches!(self.status.as_u16(), 500 | 502..=504)
    }

    /// Whether it is about the request, and so says nothing of the object.
    pub fn is_about_the_request(&self) -> bool {
        matches!(self.status.as_u16(), 400 | 408 | 416 | 429 | 431)
    }

    /// Passes it on as it is.
    pub fn relay(self, verdict: Verdict) -> Reply {
        let verdict = Verdict { forward_status: Some(self.status), ..verdict };
        let body = match self.upgrade {
            Some(upgrade) => Body::Tunnel(Box::new(Tunnel { upgrade, lease: self.download.lease })),
            None => Body::Relayed(Box::new(self.download)),
        };
        Reply { body, ..Reply::new(self.status, Head::new(self.fields), self.length, verdict) }
    }
}

/// A connection to the origin that has switched protocols.
pub struct Tunnel {
    pub upgrade: OnUpgrade,
    pub lease: Lease,
}

/// A response's body.
pub struct Download {
    body: Incoming,
    /// What was read to have a look, and has yet to be given out.
    ahead: VecDeque<Bytes>,
    /// The offset of the next byte.
    pub at: u64,
    /// The offsets of the bytes that are to be given out. The others are read and dropped.
    pub wanted: Range<u64>,
    /// How long the origin may be silent in the middle of the body.
    read_timeout: Duration,
    counters: Arc<Counters>,
    lease: Lease,
    /// Stands for what has been read ahead, by the HTTP library or for a preview. The library holds the next chunk
    /// and a buffer for the one after, and both grow with the chunks.
    buffered: Charge,
}

impl Download {
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while self.at < self.wanted.end {
            let Some(chunk) = (if self.ahead.is_empty() { self.read().await? } else { self.ahead.pop_front() }) else {
                break;
            };
            let within_chunk = |offset: u64| offset.saturating_sub(self.at).min(chunk.len() as u64);
            let start = within_chunk(self.wanted.start);
            let end = within_chunk(self.wanted.end);
            self.at += chunk.len() as u64;
            if start < end {
                return Ok(Some(chunk.slice(start as usize..end as usize)));
            }
        }
        Ok(None)
    }

    /// The body as far as about `limit`. It is still given out afterwards. One that drips on without end is an error.
    pub async fn preview(&mut self, limit: usize) -> io::Result<Bytes> {
        let mut seen = Vec::new();
        let deadline = Instant::now() + self.read_timeout;
        while seen.len() < limit
            && let Some(chunk) = timeout_at(deadline, self.read()).await??
        {
            seen.extend_from_slice(&chunk);
            self.note_buffered(seen.len());
        }
        let seen = Bytes::from(seen);
        self.ahead.push_back(seen.clone());
        Ok(seen)
    }

    fn note_buffered(&mut self, bytes: usize) {
        self.buffered.resize(self.buffered.amount().max(bytes as u64));
    }

    async fn read(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            let frame = std::future::poll_fn(|context| Pin::new(&mut self.body).poll_frame(context));
            let Some(frame) = timeout(self.read_timeout, frame).await? else { return Ok(None) };
            if let Ok(chunk) = frame.map_err(io::Error::other)?.into_data() {
                self.counters.origin_bytes.fetch_add(chunk.len() as u64, Relaxed);
                self.note_buffered(2 * chunk.len());
                return Ok(Some(chunk));
            }
        }
    }
}

impl Failure {
    /// Whether it says nothing of the origin, so that another client's request may fare better.
    pub fn is_about_the_request(&self) -> bool {
        matches!(self.kind, FailureKind::Busy | FailureKind::Upload)
    }

    pub fn is_busy(&self) -> bool {
        self.kind == FailureKind::Busy
    }

    pub fn detail(&self) -> Detail {
        match self.kind {
            FailureKind::Unreachable | FailureKind::Tls => Detail::OriginUnreachable,
            FailureKind::Broken => Detail::OriginBroken,
            FailureKind::TimedOut => Detail::OriginTimeout,
            FailureKind::Busy => Detail::Busy,
            FailureKind::Upload => Detail::Malformed,
        }
    }

    pub fn reply(&self, verdict: Verdict) -> Reply {
        match self.kind {
            FailureKind::Upload => Reply::generated(StatusCode::BAD_REQUEST, self.detail(), &self.why),
            FailureKind::Busy => Reply { verdict: Verdict { detail: Detail::Busy, ..verdict }, ..Reply::busy() },
            FailureKind::TimedOut => self.reply_with(StatusCode::GATEWAY_TIMEOUT, verdict),
            _ => self.reply_with(StatusCode::BAD_GATEWAY, verdict),
        }
    }

    pub fn reply_with(&self, status: StatusCode, verdict: Verdict) -> Reply {
        // The names in a certificate are for the operator's log, not for clients.
        let why = if self.kind == FailureKind::Tls { "TLS failed" } else { &self.why };
        let reply = Reply::generated(status, Detail::None, &format!("the origin gave no response: {why}"));
        Reply { verdict: Verdict { detail: self.detail(), ..verdict }, ..reply }
    }
}

/// The edge as origins see it: it forwards requests to them, with the fields that a gateway adds.
pub struct Gateway {
    /// What the edge calls itself in `Via`.
    pub name: String,
    /// What the edge adds to `CDN-Loop`. No two edges have the same, so one may be another's origin.
    pub loop_mark: String,
    /// A request that changes something at the origin invalidates the copy in this store.
    pub store: Arc<Store>,
    pub clock: Clock,
}

impl Gateway {
    /// Whether a request has been through this node before, or through too many caches (RFC 8586).
    pub fn is_looping(&self, fields: &HeaderMap) -> bool {
        let mut passed = fields::members(fields, CDN_LOOP).enumerate();
        passed.any(|(before, mark)| before >= MAX_HOPS || mark == self.loop_mark.as_bytes())
            || fields::members(fields, header::VIA).count() > 2 * MAX_HOPS
    }

    /// Leaves the cache out, but for what the response shows to have changed (RFC 9111, section 4.4).
    pub async fn pass(&self, site: &Site, request: &Request, mut upload: Option<Upload>, why: ForwardReason) -> Reply {
        // Many servers refuse a chunked request, and some clients of HTTP/2 end one that has no body with an empty frame.
        if let Some(body) = upload.as_mut().filter(|body| body.length.is_none())
            && timeout(FIRST_BYTE_WAIT, body.is_empty()).await == Ok(true)
        {
            upload = None;
        }
        let login = request.login(&site.origin.name);
        let response = match self.forward(site, request.clone(), upload, login.as_deref()).await {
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

    /// Sends the request as it is, but for the fields that a gateway adds. With a `login` it goes over that client's own
    /// connections, and its response must not be shared.
    pub async fn forward(
        &self,
        site: &Site,
        request: Request,
        upload: Option<Upload>,
        login: Option<&Login>,
    ) -> Result<Response, Failure> {
        let mut forwarding = Forwarding {
            site,
            fields: self.outgoing_fields(site, &request),
            can_repeat: upload.is_none() && request.method.is_idempotent(),
            request,
            upload,
            login,
            is_sent: false,
            clock: self.clock,
        };
        let mut servers: Vec<_> = [Rank::Primary, Rank::Backup].into_iter().zip(&site.pools).collect();
        if site.health.is_shunned() {
            servers.reverse();
        }
        let mut outcome: Option<Result<Response, Failure>> = None;
        for (rank, pool) in servers {
            // A request that has waited for a descriptor in vain does not wait again.
            let has_waited = matches!(&outcome, Some(Err(failure)) if failure.is_busy());
            if has_waited && !pool.has_room_for(forwarding.request.account()) {
                break;
            }
            let result = forwarding.ask(pool).await;
            forwarding.note(rank, pool, &result);
            let is_good = result.as_ref().is_ok_and(|response| !response.is_error());
            // Any response tells more than a failure, and a server's failure more than that the edge is busy.
            let replaces_outcome = match (&outcome, &result) {
                (None, _) | (_, Ok(_)) => true,
                (Some(Ok(_)), Err(_)) => false,
                (Some(Err(_)), Err(failure)) => !failure.is_busy(),
            };
            if replaces_outcome {
                outcome = Some(result);
            }
            if is_good || forwarding.is_sent && !forwarding.can_repeat {
                break;
            }
        }
        outcome.unwrap_or_else(|| Err(Failure::new(FailureKind::Unreachable, "there is none")))
    }

    fn outgoing_fields(&self, site: &Site, request: &Request) -> HeaderMap {
        let mut fields = HeaderMap::with_capacity(request.fields.len() + 8);
        fields.insert(header::HOST, value(&site.origin.host));
        for (name, value) in request.fields.iter().filter(|(name, _)| is_passed(name, request)) {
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

/// CGI and its heirs read `_` in a field's name as `-`, so both spellings count.
fn is_passed(name: &HeaderName, request: &Request) -> bool {
    let plain = || name.as_str().bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
    let is_in = |names: &[&str]| names.iter().any(|listed| listed.bytes().eq(plain()));
    !(is_in(&UNKEYED) || request.is_read() && is_in(&METHOD_OVERRIDES))
}

/// One request on its way to a site's servers.
struct Forwarding<'a> {
    site: &'a Site,
    request: Request,
    fields: HeaderMap,
    upload: Option<Upload>,
    login: Option<&'a Login>,
    can_repeat: bool,
    /// Whether the server that was last asked may have got some of it.
    is_sent: bool,
    clock: Clock,
}

impl Forwarding<'_> {
    async fn ask(&mut self, pool: &Arc<Pool>) -> Result<Response, Failure> {
        let target = format!("{}{}", pool.server.base, target::encoded(&self.request.target));
        let uri: http::Uri = target.parse().map_err(|_| Failure::new(FailureKind::Upload, "the URL is malformed"))?;
        self.is_sent = false;
        let account = self.request.account();
        let lease = pool.lease(account).await?;
        let queued_bytes = self.upload.as_ref().map_or(0, |upload| upload.length.unwrap_or(u64::MAX));
        let _queued = account.charge(Resource::Bodies, queued_bytes.min(UPLOAD_BUFFER_BYTES));
        let asked = self.clock.unix_millis();
        let mut may_reuse = true;
        loop {
            let private = match self.login {
                Some(login) => Some(login.turn(&pool.server).await),
                None => None,
            };
            let link = pool.link(&lease, may_reuse, private).await?;
            let is_reused = link.is_reused;
            self.site.counters.origin_requests.fetch_add(1, Relaxed);
            self.is_sent = true;
            match link.send(self.outgoing(uri.clone())).await {
                // The server may have closed an idle connection just as we wrote to it.
                Err(failure) if failure.kind == FailureKind::Broken && is_reused && self.can_repeat => {
                    may_reuse = false
                }
                result => return receive(self.site, pool, &self.request, result?, lease, asked, self.clock),
            }
        }
    }

    fn outgoing(&mut self, uri: http::Uri) -> http::Request<Outgoing> {
        let mut fields = self.fields.clone();
        match &self.upload {
            // The library would send a GET without its body, if that had no length.
            Some(Upload { length: None, .. }) => {
                fields.insert(header::TRANSFER_ENCODING, value("chunked"));
            }
            None if !BODILESS.contains(&self.request.method) => {
                fields.insert(header::CONTENT_LENGTH, value("0"));
            }
            _ => {}
        }
        let body = self.upload.take().map_or(Outgoing::Fixed(None), |upload| Outgoing::Passed(upload, Arc::default()));
        let mut outgoing = http::Request::new(body);
        *outgoing.method_mut() = self.request.method.clone();
        *outgoing.uri_mut() = uri;
        *outgoing.headers_mut() = fields;
        if let Some(client) = self.request.context.interims.clone() {
            hyper::ext::on_informational(&mut outgoing, move |response| {
                // The edge says 100 itself, to a client that expects it.
                if response.status() != StatusCode::CONTINUE {
                    let mut fields = response.headers().clone();
                    fields::remove_one_hop(&mut fields);
                    fields.remove(header::CONTENT_LENGTH);
                    // A client that has left, or is slow to read, goes without the hint.
                    let _ = client.try_send(Interim { status: response.status(), head: Head::new(fields) });
                }
            });
        }
        outgoing
    }

    fn note(&self, rank: Rank, pool: &Pool, result: &Result<Response, Failure>) {
        let Site { origin, pools, counters, health, .. } = self.site;
        let fault = match result {
            Err(failure) if failure.is_about_the_request() => return,
            Err(failure) => Some(failure.why.clone()),
            // With no backup, the client is given the error, and it shows among the site's own.
            Ok(response) if response.is_error() && pools.len() > 1 => {
                let sequel = if rank == Rank::Primary && self.can_repeat { ", so the backup is asked" } else { "" };
                Some(format!("it said {}{sequel}", response.status).into())
            }
            Ok(_) => None,
        };
        let is_good = result.as_ref().is_ok_and(|response| !response.is_error());
        counters.origin_errors.fetch_add((!is_good).into(), Relaxed);
        match rank {
            Rank::Primary => health.note_reach(self.is_sent),
            Rank::Backup => {
                counters.backup_responses.fetch_add(is_good.into(), Relaxed);
            }
        }
        health.note(&origin.name, rank, &pool.server, fault);
    }
}

/// A `Location` as clients must have it, where it names the path of the origin's `url`, or its own address.
fn public_location(site: &Site, pool: &Pool, location: &str) -> Option<String> {
    let server = &pool.server;
    let url = url::Url::parse(location).ok();
    let (host, path) = match &url {
        None if location.starts_with('/') && !location.starts_with("//") => ("", location),
        None => return None,
        Some(url) => {
            let host = url.host_str()?.trim_matches(['[', ']']);
            let path = &url[url::Position::BeforePath..];
            let is_host_of_site = hosts(&site.origin).any(|name| name == host);
            if is_host_of_site && url.port() == Some(server.port) {
                ("", path)
            } else if is_host_of_site {
                (&url[..url::Position::BeforePath], path)
            } else if host == server.host && url.port_or_known_default() == Some(server.port) {
                ("", path)
            } else {
                return None;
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
    lease: Lease,
    asked: Millis,
    clock: Clock,
) -> Result<Response, Failure> {
    let upgrade = (response.status() == StatusCode::SWITCHING_PROTOCOLS).then(|| hyper::upgrade::on(&mut response));
    if upgrade.is_some() && !request.wants_websocket {
        return Err(Failure::new(FailureKind::Broken, "it switched protocols unasked"));
    }
    let (http::response::Parts { status, headers: mut fields, .. }, body) = response.into_parts();
    let stated = fields.remove(header::CONTENT_LENGTH).and_then(|length| fields::number(length.as_bytes()));
    let length = if request.method == Method::HEAD { stated } else { body.size_hint().exact() };
    fields::remove_one_hop(&mut fields);
    if let Some(location) =
        fields::text(&fields, header::LOCATION).and_then(|location| public_location(site, pool, location))
    {
        fields.insert(header::LOCATION, value(location));
    }
    if !fields.contains_key(header::DATE) {
        fields.insert(header::DATE, value(httpdate::fmt_http_date(clock.now())));
    }
    let read_timeout = pool.server.timeout;
    let counters = site.counters.clone();
    let buffered = lease.account.charge(Resource::Bodies, 0);
    let download =
        Download { body, ahead: VecDeque::new(), at: 0, wanted: 0..u64::MAX, read_timeout, counters, lease, buffered };
    Ok(Response { status, fields, length, times: [asked, clock.unix_millis()], download, upgrade })
}
