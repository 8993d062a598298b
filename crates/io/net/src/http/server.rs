//! A small HTTP/1.1 server, for the console, the metrics and the demo's origin.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::{Incoming, Method, StatusCode, WholeBody};
use crate::accept::accept_each;
use crate::descriptors::Use;

pub type Request = hyper::Request<Incoming>;
pub type Response = hyper::Response<WholeBody>;

/// How a server treats each connection.
#[derive(Clone, Copy)]
pub struct Options {
    pub max_head_bytes: usize,
    /// Whether to write `Content-Type` in place of `content-type`.
    pub title_case_fields: bool,
    /// Without this, a connection carries one request, and the caller limits its time.
    pub keep_alive: Option<KeepAlive>,
}

/// The time limits of a connection that may carry many requests.
#[derive(Clone, Copy)]
pub struct KeepAlive {
    /// How long the client has to send each request's head.
    pub head_timeout: Duration,
    /// After this the connection takes no new request, so that a client that stops reading cannot keep its place.
    pub lifetime: Duration,
    /// How much longer the request in hand then has.
    pub grace: Duration,
}

/// Answers the requests on one connection, until it ends.
pub async fn serve_connection<F>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    options: Options,
    respond: impl Fn(Request) -> F,
) where
    F: Future<Output = Response>,
{
    let service = service_fn(move |request| {
        let response = respond(request);
        async move { Ok::<_, Infallible>(response.await) }
    });
    let mut builder = http1::Builder::new();
    builder
        .half_close(true)
        .keep_alive(options.keep_alive.is_some())
        .max_buf_size(options.max_head_bytes)
        .max_header_size(options.max_head_bytes)
        .title_case_headers(options.title_case_fields);
    if let Some(keep_alive) = options.keep_alive {
        builder.timer(TokioTimer::new()).header_read_timeout(keep_alive.head_timeout);
    }
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    // A connection fails only because its client left, stalled or sent something that is not HTTP. That is not logged.
    let Some(keep_alive) = options.keep_alive else {
        let _ = connection.await;
        return;
    };
    if timeout(keep_alive.lifetime, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(keep_alive.grace, connection).await;
    }
}

/// Answers each connection's one request with the status and text that `respond` gives for its method and path.
pub async fn serve_text<F>(listener: TcpListener, respond: impl Fn(Method, String) -> F + Clone + Send + Sync + 'static)
where
    F: Future<Output = (StatusCode, String)> + Send + 'static,
{
    const OPTIONS: Options = Options { max_head_bytes: 16 << 10, title_case_fields: false, keep_alive: None };
    const TIME_LIMIT: Duration = Duration::from_secs(30);

    let serve = |stream| {
        let respond = respond.clone();
        serve_connection(stream, OPTIONS, move |request| {
            let path = request.uri().path();
            let media_type = media_type_of(path);
            let reply = respond(request.method().clone(), path.into());
            async move {
                let (status, text) = reply.await;
                let mut response = Response::new(text.into());
                *response.status_mut() = status;
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
                response
            }
        })
    };
    accept_each(|context| listener.poll_accept(context), Use::Metrics, TIME_LIMIT, serve).await;
}

fn media_type_of(path: &str) -> &'static str {
    // The version is that of Prometheus's text format, and means nothing to anyone else.
    if path.ends_with(".html") { "text/html; charset=utf-8" } else { "text/plain; version=0.0.4; charset=utf-8" }
}
