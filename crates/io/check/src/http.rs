//! One GET, and whether its reply passes.

use std::error::Error;

use bus::Outcome;
use http_body_util::{BodyExt, Empty};
use hyper::Request;
use hyper::body::Bytes;
use hyper::header::{CONNECTION, HOST, USER_AGENT};
use hyper_util::rt::TokioIo;
use plan::Http;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::attempt::{Attempt, Verdict, local_fault_in};

/// How much of a body is searched for the expected text.
const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_HEAD_BYTES: usize = 64 << 10;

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

/// Whether the body of a 200 reply is within the limit, and as much of it as was read.
pub async fn fetch(
    attempt: &mut Attempt<'_>,
    page: &Http,
    path: &str,
    limit: usize,
) -> Result<(bool, Vec<u8>), Outcome> {
    let mut body = Vec::new();
    let mut keep = |data: &[u8]| {
        body.extend_from_slice(data);
        body.len() <= limit
    };
    match get(attempt, page, path, Some(&mut keep)).await? {
        200 => Ok((body.len() <= limit, body)),
        status => Err(Outcome::Failed(format!("status {status}"))),
    }
}

/// Returns the status, if that passes.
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
        .body(Empty::new())
        .map_err(describe)?;
    let Some(tls) = attempt.tls else { return exchange(stream, request, page, reader).await };
    attempt.stage = "TLS handshake";
    let name = page.host.as_ref().and_then(|host| host.split(':').next());
    let stream = tls
        .connect(
            name.map_or_else(|| check.target.to_string(), String::from),
            stream,
            "the check's `host`, `ca` and `verify`",
        )
        .await;
    attempt.stage = "reply";
    exchange(stream.map_err(Outcome::Failed)?, request, page, reader).await
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: Request<Empty<Bytes>>,
    page: &Http,
    reader: Option<Reader<'_>>,
) -> Result<u16, Outcome> {
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.max_buf_size(MAX_HEAD_BYTES).title_case_headers(true);
    let (mut sender, connection) = builder.handshake(TokioIo::new(stream)).await.map_err(describe)?;
    let exchange = async {
        let mut response = sender.send_request(request).await.map_err(describe)?;
        let status = response.status().as_u16();
        if !(page.statuses.contains(&status) || page.statuses.is_empty() && (200..400).contains(&status)) {
            return Err(Outcome::Failed(format!("status {status}")));
        }
        if let Some(reader) = reader {
            while let Some(frame) = response.frame().await
                && frame.map_err(describe)?.data_ref().is_none_or(|data| reader(data))
            {}
        }
        Ok(status)
    };
    // The connection's own errors reach the exchange, so it alone decides.
    let drive = async {
        let _ = connection.await;
        std::future::pending().await
    };
    tokio::select! {
        result = exchange => result,
        never = drive => never,
    }
}

fn describe(error: impl Error + 'static) -> Outcome {
    let why = error.source().map_or_else(|| error.to_string(), |source| format!("{error}: {source}"));
    local_fault_in(&error).unwrap_or(Outcome::Failed(why))
}
