//! One GET, and whether its reply passes.

use std::error::Error;

use http_body_util::{BodyExt, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONNECTION, HOST, USER_AGENT};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use plan::Http;
use tokio::io::{AsyncRead, AsyncWrite};

/// How much of a body is searched for the expected text.
const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_HEAD_BYTES: usize = 64 << 10;

pub async fn get(stream: impl AsyncRead + AsyncWrite + Unpin, check: &Http, host: &str) -> Result<(), String> {
    let request = Request::get(&check.path)
        .header(HOST, host)
        .header(USER_AGENT, concat!("waypost/", env!("CARGO_PKG_VERSION")))
        .header(CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .map_err(describe)?;
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.max_buf_size(MAX_HEAD_BYTES).title_case_headers(true);
    let (mut sender, connection) = builder.handshake(TokioIo::new(stream)).await.map_err(describe)?;
    let exchange = async { judge(sender.send_request(request).await.map_err(describe)?, check).await };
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

async fn judge(response: Response<Incoming>, check: &Http) -> Result<(), String> {
    let status = response.status().as_u16();
    if !(check.statuses.contains(&status) || check.statuses.is_empty() && (200..400).contains(&status)) {
        return Err(format!("status {status}"));
    }
    let Some(expected) = &check.expect else { return Ok(()) };
    let (mut body, mut window, mut read) = (response.into_body(), Vec::new(), 0);
    while read < MAX_BODY_BYTES
        && let Some(frame) = body.frame().await
    {
        let Ok(data) = frame.map_err(describe)?.into_data() else { continue };
        read += data.len();
        window.extend_from_slice(&data);
        if window.windows(expected.len()).any(|part| part == expected.as_bytes()) {
            return Ok(());
        }
        // The text may straddle two frames.
        window.drain(..window.len().saturating_sub(expected.len()));
    }
    Err(format!("status {status}, but the body lacks {expected:?}"))
}

fn describe(error: impl Error) -> String {
    error.source().map_or_else(|| error.to_string(), |source| format!("{error}: {source}"))
}
