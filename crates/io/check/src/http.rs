//! One GET, and whether its reply passes.

use std::error::Error;

use http_body_util::BodyExt;
use net::http::client::{Connection, Options};
use net::http::header::{CONNECTION, HOST, USER_AGENT};
use net::http::{Request, WholeBody};
use plan::Http;
use protocol::Outcome;

use crate::attempt::{Attempt, Verdict, local_fault_in};

/// How much of a body is searched for the expected text.
const MAX_BODY_BYTES: usize = 1 << 20;
const OPTIONS: Options = Options { max_head_bytes: 64 << 10, title_case_fields: true, ..Options::USUAL };

/// Takes each part of a body, and says whether more is wanted.
pub type Reader<'a> = &'a mut (dyn FnMut(&[u8]) -> bool + Send);

pub async fn check(attempt: &mut Attempt<'_>, page: &Http) -> Verdict {
    let Some(expected) = &page.expect else { return get(attempt, page, &page.path, None).await.map(|_| None) };
    let mut window = Vec::new();
    let mut read = 0;
    let mut found = false;
    let mut search = |data: &[u8]| {
        read += data.len();
        window.extend_from_slice(data);
        found = window.windows(expected.len()).any(|part| part == expected.as_bytes());
        // The text may straddle two parts.
        window.drain(..window.len().saturating_sub(expected.len()));
        !found && read < MAX_BODY_BYTES
    };
    let status = get(attempt, page, &page.path, Some(&mut search)).await?;
    if found { Ok(None) } else { Err(Outcome::Failed(format!("status {status}, but the body lacks {expected:?}"))) }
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
    let check = attempt.check;
    let host = page.host.clone().unwrap_or_else(|| match (check.port, attempt.tls) {
        (443, Some(_)) | (80, None) => check.host(),
        (port, _) => format!("{}:{port}", check.host()),
    });
    let request = Request::get(path)
        .header(HOST, host)
        .header(USER_AGENT, concat!("waypost/", env!("CARGO_PKG_VERSION")))
        .header(CONNECTION, "close")
        .body(WholeBody::default())
        .map_err(describe)?;
    let connection = match attempt.tls {
        None => Connection::start(stream, OPTIONS).await,
        Some(tls) => {
            let name = page.host.as_ref().and_then(|host| host.split(':').next());
            let name = name.map_or_else(|| check.target.to_string(), String::from);
            attempt.stage = "TLS handshake";
            let stream = tls.connect(name, stream, "the check's `host`, `ca` and `verify`").await;
            attempt.stage = "reply";
            Connection::start(stream.map_err(|error| Outcome::Failed(error.to_string()))?, OPTIONS).await
        }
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

fn describe(error: impl Error + 'static) -> Outcome {
    let why = error.source().map_or_else(|| error.to_string(), |source| format!("{error}: {source}"));
    local_fault_in(&error).unwrap_or(Outcome::Failed(why))
}
