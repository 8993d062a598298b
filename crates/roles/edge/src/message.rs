//! Requests and replies, whichever protocol carries them.

use std::fmt;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use cache::Shape;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, header};
use tokio::sync::mpsc;

use crate::body::{Body, Piece};
use crate::budget::Account;
use crate::origin::{Login, Logins};

const MAX_INTERIMS: usize = 16;

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub version: Version,
    /// In lower case, without a port or a final dot.
    pub host: String,
    pub target: String,
    /// Without `Host`, and without those that concern one connection.
    pub fields: HeaderMap,
    pub client: IpAddr,
    pub is_secure: bool,
    pub wants_websocket: bool,
    pub context: ConnectionContext,
}

/// What ties a request to its client's connection. The edge's own requests have only an account.
#[derive(Clone, Default)]
pub struct ConnectionContext {
    pub account: Option<Arc<Account>>,
    pub logins: Option<Arc<Logins>>,
    /// Absent for a client of HTTP/1.0, which would take an interim response for the final one.
    pub interims: Option<mpsc::Sender<Interim>>,
}

/// A response of status 1xx, such as Early Hints, which comes before the final one (RFC 9110, section 15.2).
pub struct Interim {
    pub status: StatusCode,
    pub head: Arc<Head>,
}

impl Interim {
    /// Interim responses are only hints, so those that find the queue full are dropped.
    pub fn queue() -> (mpsc::Sender<Self>, mpsc::Receiver<Self>) {
        mpsc::channel(MAX_INTERIMS)
    }
}

impl Request {
    /// The edge's own request for the whole of what this one asks for. It may outlast the client's connection.
    pub fn in_background(&self) -> Self {
        let context = ConnectionContext { account: self.context.account.clone(), ..ConnectionContext::default() };
        let mut request = Self { method: Method::GET, context, ..self.clone() };
        request.make_unconditional();
        request
    }

    /// What the memory and the descriptors that it takes are charged to.
    pub fn account(&self) -> &Arc<Account> {
        self.context.account.as_ref().unwrap_or_else(|| Account::unlimited())
    }

    /// The login of its connection at that site, if it has or begins one.
    pub fn login(&self, site: &str) -> Option<Arc<Login>> {
        self.context.logins.as_ref()?.join(site, &self.fields)
    }

    pub fn is_read(&self) -> bool {
        self.method == Method::GET || self.method == Method::HEAD
    }

    /// Makes it a request for the whole thing, whatever the client has of it.
    pub fn make_unconditional(&mut self) {
        for name in [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::IF_RANGE, header::RANGE] {
            self.fields.remove(name);
        }
    }

    pub fn shape(&self, status: StatusCode, head: &Head, length: Option<u64>) -> Shape {
        Shape::of(&self.method, &self.fields, status, &head.fields, length)
    }
}

/// The host in a `Host` field or a URL's authority, as [`Request::host`] has it. `None` if it is malformed.
pub fn host_of(authority: &[u8]) -> Option<String> {
    let authority = str::from_utf8(authority).ok()?;
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    let is_valid = match host.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']').is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok()),
        None => host.len() <= 255 && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)),
    };
    is_valid.then(|| host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase())
}

/// Text that we made ourselves, which is always fit for a field.
pub fn value(text: impl AsRef<str>) -> HeaderValue {
    HeaderValue::from_str(text.as_ref()).unwrap_or(HeaderValue::from_static(""))
}

pub fn fields_of<const N: usize>(fields: [(HeaderName, &str); N]) -> HeaderMap {
    fields.into_iter().map(|(name, text)| (name, value(text))).collect()
}

/// A response's fields, and their HTTP/1.1 form, which is made once for all the replies that share them.
pub struct Head {
    pub fields: HeaderMap,
    pub encoded: Vec<u8>,
    pub has_date: bool,
}

impl Head {
    pub fn new(fields: HeaderMap) -> Arc<Self> {
        let mut encoded = Vec::new();
        fields.iter().for_each(|(name, value)| encode_field(name, value, &mut encoded));
        Arc::new(Self { has_date: fields.contains_key(header::DATE), fields, encoded })
    }
}

/// With the capitals that most servers use, since some clients look for those.
pub fn encode_field(name: &HeaderName, value: &HeaderValue, out: &mut Vec<u8>) {
    let mut before = b'-';
    for byte in if name == header::ETAG { "ETag" } else { name.as_str() }.bytes() {
        out.push(if before == b'-' { byte.to_ascii_uppercase() } else { byte });
        before = byte;
    }
    [b": ", value.as_bytes(), b"\r\n"].iter().for_each(|part| out.extend_from_slice(part));
}

pub struct Reply {
    pub status: StatusCode,
    /// The fields that are the same for every client. `Content-Length` is not among them.
    pub head: Arc<Head>,
    /// The fields for this client alone.
    pub extra: Vec<(HeaderName, HeaderValue)>,
    /// For HEAD, the length that GET would have.
    pub length: Option<u64>,
    /// The value of `Age`, in seconds.
    pub age: Option<u64>,
    pub verdict: Verdict,
    pub body: Body,
}

impl Reply {
    pub fn new(status: StatusCode, head: Arc<Head>, length: Option<u64>, verdict: Verdict) -> Self {
        Self { status, head, extra: Vec::new(), length, age: None, verdict, body: Body::Empty }
    }

    /// A reply in plain text that the edge makes itself. `detail` is for `Cache-Status`, and `why` is for a person.
    pub fn generated(status: StatusCode, detail: Detail, why: &str) -> Self {
        let text = format!("{} {}: {why}\n", status.as_str(), status.canonical_reason().unwrap_or_default());
        let fields = fields_of([
            (header::CONTENT_TYPE, "text/plain; charset=utf-8"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-store"),
        ]);
        let reply =
            Self::new(status, Head::new(fields), Some(text.len() as u64), Verdict { detail, ..Verdict::default() });
        Self { body: Body::Whole(Piece::Memory(text.into())), ..reply }
    }

    pub fn not_found() -> Self {
        Self::generated(StatusCode::NOT_FOUND, Detail::NoFile, "there is nothing at this path")
    }

    /// For a request that has waited in vain for a file descriptor.
    pub fn busy() -> Self {
        Self::generated(StatusCode::SERVICE_UNAVAILABLE, Detail::Busy, "too many requests are under way")
            .with(header::RETRY_AFTER, "1")
    }

    pub fn read_only() -> Self {
        Self::generated(StatusCode::METHOD_NOT_ALLOWED, Detail::ReadOnly, "this can only be read")
            .with(header::ALLOW, "GET, HEAD")
    }

    pub fn with(mut self, name: HeaderName, text: &str) -> Self {
        self.extra.push((name, value(text)));
        self
    }

    /// Makes a whole response into what the request's conditions and range ask for. Gives the bytes that are to follow,
    /// if any are; where the length is unknown they end at `u64::MAX`.
    pub fn fit(&mut self, request: &Request) -> Option<Range<u64>> {
        let whole = self.length.unwrap_or(u64::MAX);
        let part = match request.shape(self.status, &self.head, self.length) {
            Shape::Whole => 0..whole,
            Shape::NotModified => {
                let is_kept =
                    |name: &HeaderName| name == header::CONTENT_LOCATION || !name.as_str().starts_with("content-");
                let kept = self.head.fields.iter().filter(|(name, _)| is_kept(name));
                self.head = Head::new(kept.map(|(name, value)| (name.clone(), value.clone())).collect());
                self.status = StatusCode::NOT_MODIFIED;
                return None;
            }
            Shape::Unsatisfiable => {
                let refusal = Self::generated(
                    StatusCode::RANGE_NOT_SATISFIABLE,
                    Detail::None,
                    &format!("there are only {whole} bytes"),
                );
                *self =
                    Self { verdict: self.verdict, ..refusal.with(header::CONTENT_RANGE, &format!("bytes */{whole}")) };
                return None;
            }
            Shape::Part(part) => {
                if self.head.fields.contains_key(header::CONTENT_RANGE) {
                    let mut fields = self.head.fields.clone();
                    fields.remove(header::CONTENT_RANGE);
                    self.head = Head::new(fields);
                }
                self.extra
                    .push((header::CONTENT_RANGE, value(format!("bytes {}-{}/{whole}", part.start, part.end - 1))));
                self.status = StatusCode::PARTIAL_CONTENT;
                self.length = Some(part.end - part.start);
                part
            }
        };
        if request.method == Method::HEAD { None } else { Some(part) }
    }

    /// As [`Reply::filled`], for a file that has no origin but the edge. So the edge judges `If-Match` and its like.
    pub fn filled_as_owner(self, request: &Request, whole: Piece) -> Self {
        if cache::is_precondition_met(&request.fields, &self.head.fields) {
            return self.filled(request, whole);
        }
        Self::generated(StatusCode::PRECONDITION_FAILED, self.verdict.detail, "this is another version")
    }

    /// Puts `prefix` before a `Location` that starts at the root.
    pub fn relocated(mut self, prefix: &str) -> Self {
        let location = cache::fields::text(&self.head.fields, header::LOCATION);
        if let Some(path) = location.filter(|path| path.starts_with('/') && !path.starts_with("//")) {
            let mut fields = self.head.fields.clone();
            fields.insert(header::LOCATION, value(format!("{prefix}{path}")));
            self.head = Head::new(fields);
        }
        self
    }

    /// As [`Reply::fit`], for a body that is all at hand.
    pub fn filled(mut self, request: &Request, whole: Piece) -> Self {
        if let Some(part) = self.fit(request) {
            self.body = Body::Whole(whole.part(part));
        }
        self
    }

    /// Whether its status allows a body, and so a length.
    pub fn is_framed(&self) -> bool {
        !(self.status.is_informational() || [StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&self.status))
    }
}

/// Why a request went to the origin: the `fwd` parameter of `Cache-Status` (RFC 9211, section 2.2).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ForwardReason {
    Bypass,
    Method,
    Miss,
    Partial,
    Request,
    Stale,
    UriMiss,
    VaryMiss,
}

impl ForwardReason {
    fn as_str(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::Miss => "miss",
            Self::Partial => "partial",
            Self::Request => "request",
            Self::Stale => "stale",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
        }
    }
}

/// The `detail` parameter of `Cache-Status`, whose values are the edge's own.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Detail {
    #[default]
    None,
    Acme,
    Busy,
    EventEnded,
    EventScheduled,
    Live,
    Loop,
    Malformed,
    NoFile,
    NoProxy,
    OnlyIfCached,
    OriginBroken,
    OriginTimeout,
    OriginUnreachable,
    Published,
    ReadOnly,
    StaleIfError,
    StaleWhileRevalidate,
    TooManyFills,
    UnknownHost,
}

impl Detail {
    fn as_str(self) -> &'static str {
        match self {
            Self::None => "",
            Self::Acme => "acme",
            Self::Busy => "busy",
            Self::EventEnded => "event-ended",
            Self::EventScheduled => "event-scheduled",
            Self::Live => "live",
            Self::Loop => "loop",
            Self::Malformed => "malformed",
            Self::NoFile => "no-file",
            Self::NoProxy => "no-proxy",
            Self::OnlyIfCached => "only-if-cached",
            Self::OriginBroken => "origin-broken",
            Self::OriginTimeout => "origin-timeout",
            Self::OriginUnreachable => "origin-unreachable",
            Self::Published => "published",
            Self::ReadOnly => "read-only",
            Self::StaleIfError => "stale-if-error",
            Self::StaleWhileRevalidate => "stale-while-revalidate",
            Self::TooManyFills => "fills",
            Self::UnknownHost => "unknown-host",
        }
    }

    /// Whether the origin gave no response, or an error that a stale copy replaced.
    pub fn is_origin_failure(self) -> bool {
        matches!(
            self,
            Self::Busy | Self::OriginBroken | Self::OriginTimeout | Self::OriginUnreachable | Self::StaleIfError
        )
    }
}

/// Why the reply is what it is: the parameters of `Cache-Status` (RFC 9211).
#[derive(Clone, Copy, Default)]
pub struct Verdict {
    pub is_hit: bool,
    pub forward: Option<ForwardReason>,
    pub forward_status: Option<StatusCode>,
    pub is_stored: bool,
    pub is_collapsed: bool,
    /// The seconds until the stored response goes stale. They are negative once it has.
    pub ttl: Option<i64>,
    pub detail: Detail,
}

impl Verdict {
    pub fn hit(detail: Detail) -> Self {
        Self { is_hit: true, detail, ..Self::default() }
    }

    pub fn forward(why: ForwardReason) -> Self {
        Self { forward: Some(why), ..Self::default() }
    }

    /// Hands the parameters' text to `put` piece by piece, so that a hit need not allocate for it.
    pub fn parameters(&self, mut put: impl FnMut(&str)) {
        let mut add = |is_present: bool, name: &str, value: &str| {
            if is_present {
                put(name);
                put(value);
            }
        };
        add(self.is_hit, "; hit", "");
        add(self.forward.is_some(), "; fwd=", self.forward.map_or("", ForwardReason::as_str));
        add(self.forward_status.is_some(), "; fwd-status=", self.forward_status.unwrap_or_default().as_str());
        add(self.is_stored, "; stored", "");
        add(self.is_collapsed, "; collapsed", "");
        add(self.ttl.is_some(), "; ttl=", itoa::Buffer::new().format(self.ttl.unwrap_or(0)));
        add(self.detail != Detail::None, "; detail=", self.detail.as_str());
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut result = Ok(());
        self.parameters(|part| result = result.and_then(|()| f.write_str(part)));
        result
    }
}
