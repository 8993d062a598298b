//! One GET, and whether its reply passes.

use std::error::Error;

use http_body_util::BodyExt;
use net::http::client::{Connection, Options};
use net::http::header::{CONNECTION, HOST, HeaderMap, HeaderName, HeaderValue, USER_AGENT};
use net::http::{Request, WholeBody};
use net::tls::{ClientStream, Connector};
use plan::{Http, PatternSearch, TooComplex};
use protocol::Outcome;
use tokio::net::TcpStream;

use crate::attempt::{Attempt, Verdict, local_fault_in};

/// How much of a body is searched for the expected text, and for the pattern.
const MAX_BODY_BYTES: usize = 1 << 20;
const OPTIONS: Options = Options { max_head_bytes: 64 << 10, title_case_fields: true, ..Options::USUAL };

/// Takes each part of a body, and says whether more is wanted.
pub type Reader<'a> = &'a mut (dyn FnMut(&[u8]) -> bool + Send);

pub async fn check(attempt: &mut Attempt<'_>, page: &Http) -> Verdict {
    if page.expect.is_none() && page.pattern.is_none() {
        return get(attempt, page, &page.path, None).await.map(|_| None);
    }
    let mut text = page.expect.as_deref().map(TextSearch::new);
    let mut pattern = page.pattern.as_ref().map(|pattern| pattern.search());
    let mut bytes_read = 0;
    let mut wants_more = true;
    let mut search = |data: &[u8]| {
        bytes_read += data.len();
        if let Some(text) = &mut text {
            text.feed(data);
        }
        if let Some(pattern) = &mut pattern {
            pattern.feed(data);
        }
        let is_over =
            text.as_ref().is_none_or(|text| text.is_found) && pattern.as_ref().is_none_or(PatternSearch::is_over);
        wants_more = !is_over && bytes_read < MAX_BODY_BYTES;
        wants_more
    };
    let status = get(attempt, page, &page.path, Some(&mut search)).await?;
    if let Some(TextSearch { wanted, is_found: false, .. }) = text {
        return Err(Outcome::Failed(format!("status {status}, but the body lacks {wanted:?}")));
    }
    // If the reading has stopped although more was wanted, the body has ended.
    match pattern.map(|pattern| pattern.finish(wants_more)) {
        None | Some(Ok(true)) => Ok(None),
        Some(Ok(false)) => Err(Outcome::Failed(format!("status {status}, but the body does not match the pattern"))),
        Some(Err(TooComplex)) => {
            Err(Outcome::Unknown("the `pattern` is too complex for this body; simplify it".into()))
        }
    }
}

/// A search for a text in a body that comes in parts.
struct TextSearch<'a> {
    wanted: &'a str,
    /// The end of what has come, since the text may straddle two parts.
    window: Vec<u8>,
    is_found: bool,
}

impl<'a> TextSearch<'a> {
    fn new(wanted: &'a str) -> Self {
        Self { wanted, window: Vec::new(), is_found: false }
    }

    fn feed(&mut self, part: &[u8]) {
        if !self.is_found {
            self.window.extend_from_slice(part);
            self.is_found = self.window.windows(self.wanted.len()).any(|text| text == self.wanted.as_bytes());
            self.window.drain(..self.window.len().saturating_sub(self.wanted.len()));
        }
    }
}

/// As much of a body as was read.
pub struct Fetched {
    pub body: Vec<u8>,
    /// Whether the body ended within the limit.
    pub is_whole: bool,
}

/// Gets `path`, whose status must be 200, and reads its body until that is past `limit`.
pub async fn fetch(attempt: &mut Attempt<'_>, page: &Http, path: &str, limit: usize) -> Result<Fetched, Outcome> {
    let mut body = Vec::new();
    let mut keep = |data: &[u8]| {
        body.extend_from_slice(data);
        body.len() <= limit
    };
    match get(attempt, page, path, Some(&mut keep)).await? {
        200 => Ok(Fetched { is_whole: body.len() <= limit, body }),
        status => Err(Outcome::Failed(format!("status {status}"))),
    }
}

/// Gets `path` and gives its body to `reader`. Returns the status, if that passes.
pub async fn get(
    attempt: &mut Attempt<'_>,
    page: &Http,
    path: &str,
    reader: Option<Reader<'_>>,
) -> Result<u16, Outcome> {
    let stream = attempt.connect().await?;
    let mut request =
        Request::get(path).header(HOST, host_field(attempt, page)).body(WholeBody::default()).map_err(describe)?;
    request.headers_mut().extend(request_fields(page)?);
    request.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    let connection = match attempt.tls {
        None => Connection::start(stream, OPTIONS).await,
        Some(tls) => Connection::start(start_tls(attempt, tls, page, stream).await?, OPTIONS).await,
    };
    let mut connection = connection.map_err(describe)?;
    let mut response = connection.send(request).await.map_err(describe)?;
    let status = response.status().as_u16();
    let passes = if page.statuses.is_empty() { (200..400).contains(&status) } else { page.statuses.contains(&status) };
    if !passes {
        return Err(Outcome::Failed(format!("status {status}")));
    }
    let Some(reader) = reader else { return Ok(status) };
    while let Some(frame) = response.frame().await {
        if let Some(data) = frame.map_err(describe)?.data_ref()
            && !reader(data)
        {
            break;
        }
    }
    Ok(status)
}

/// The value of the Host header.
pub fn host_field(attempt: &Attempt<'_>, page: &Http) -> String {
    let check = attempt.check;
    page.host.clone().unwrap_or_else(|| match (check.port, attempt.tls) {
        (443, Some(_)) | (80, None) => check.host(),
        (port, _) => format!("{}:{port}", check.host()),
    })
}

/// The check's `headers`, with a User-Agent unless they have one.
pub fn request_fields(page: &Http) -> Result<HeaderMap, Outcome> {
    let mut fields = HeaderMap::new();
    fields.insert(USER_AGENT, HeaderValue::from_static(concat!("waypost/", env!("CARGO_PKG_VERSION"))));
    for header in &page.headers {
        let name = HeaderName::from_bytes(header.name.as_bytes()).map_err(describe)?;
        let mut value = HeaderValue::from_bytes(header.value.as_bytes()).map_err(describe)?;
        value.set_sensitive(true);
        fields.insert(name, value);
    }
    Ok(fields)
}

pub async fn start_tls(
    attempt: &mut Attempt<'_>,
    tls: &Connector,
    page: &Http,
    stream: TcpStream,
) -> Result<ClientStream, Outcome> {
    let name = page.host.as_ref().and_then(|host| host.split(':').next());
    let name = name.map_or_else(|| attempt.check.target.to_string(), String::from);
    attempt.stage = "TLS handshake";
    let stream = tls.connect(name, stream, "the check's `host`, `ca` and `verify`").await;
    attempt.stage = "reply";
    stream.map_err(|error| Outcome::Failed(error.to_string()))
}

pub fn describe(error: impl Error + 'static) -> Outcome {
    let why = error.source().map_or_else(|| error.to_string(), |source| format!("{error}: {source}"));
    local_fault_in(&error).unwrap_or(Outcome::Failed(why))
}
