//! Small, bounded servers: for metrics, commands and the demo's sites.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinSet};

/// Past this the oldest connection is closed, so idle ones lock nobody out.
const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_BYTES: usize = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(30);
/// After a failed accept, which mostly means no file descriptor is free.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// Answers each connection's one request with the text that `handle` gives for its method and path.
pub async fn serve<F>(listener: TcpListener, handle: impl Fn(Method, String) -> F + Clone + Send + Sync + 'static)
where
    F: Future<Output = (StatusCode, String)> + Send + 'static,
{
    let converse = |stream| {
        let handle = handle.clone();
        let service = service_fn(move |request: hyper::Request<_>| {
            let reply = handle(request.method().clone(), request.uri().path().into());
            let is_page = request.uri().path().ends_with(".html");
            async move { Ok::<_, Infallible>(response(reply.await, is_page)) }
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_HEAD_BYTES)
            .max_header_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), service)
    };
    accept_each(|context| listener.poll_accept(context), PATIENCE, converse).await;
}

/// Runs `converse` for each connection, for at most `patience`. Dropping the future closes them all.
pub async fn accept_each<S, A, F>(
    accept: impl Fn(&mut Context<'_>) -> Poll<io::Result<(S, A)>>,
    patience: Duration,
    converse: impl Fn(S) -> F,
) where
    F: Future<Output: Send> + Send + 'static,
{
    let mut tasks = JoinSet::new();
    let mut open = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = std::future::poll_fn(&accept).await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        while tasks.try_join_next().is_some() {}
        open.retain(|task| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            open.pop_front().inspect(|oldest| oldest.abort());
        }
        open.push_back(tasks.spawn(tokio::time::timeout(patience, converse(stream))));
    }
}

fn response((status, body): (StatusCode, String), is_page: bool) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    // The version is that of Prometheus's text format, and means nothing to anyone else.
    let media_type = if is_page { "text/html; charset=utf-8" } else { "text/plain; version=0.0.4; charset=utf-8" };
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}
