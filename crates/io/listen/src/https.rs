//! DNS over HTTPS (RFC 8484), in HTTP/2 or HTTP/1.1.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;

use data_encoding::BASE64URL_NOPAD;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::{http1, http2};
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::server::TlsStream;
use wire::Section;

use crate::connections::Connection;
use crate::tcp::{Answerer, GRACE, MAX_DEFERRED, Server};
use crate::{Action, Client, Responder, later, respond};

pub const HTTPS_PATH: &str = "/dns-query";
const MEDIA_TYPE: &str = "application/dns-message";
/// This is many times the size of the largest padded query.
const MAX_QUERY_BYTES: usize = 4096;
const MAX_HEAD_BYTES: usize = 16 << 10;
const WINDOW_BYTES: u32 = 64 << 10;
/// Bounds the replies that one client has not taken yet.
const MAX_UNSENT_BYTES: usize = 256 << 10;

type Response = hyper::Response<Full<Bytes>>;

/// Why a request gets no DNS reply.
struct Refusal {
    status: StatusCode,
    why: &'static str,
}

impl Refusal {
    const fn new(status: StatusCode, why: &'static str) -> Self {
        Self { status, why }
    }
}

/// A reply, which holds its share of the connection's allowance until it is written.
struct Unsent {
    reply: Vec<u8>,
    _share: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.reply
    }
}

#[derive(Clone, Copy)]
struct OnThisThread;

impl<F: Future + 'static> hyper::rt::Executor<F> for OnThisThread {
    fn execute(&self, task: F) {
        spawn_local(task);
    }
}

/// Answers the requests on one connection, until the client is idle or the node stops.
pub async fn serve<R: Responder>(
    server: Rc<Server<R>>,
    stream: TlsStream<TcpStream>,
    client: Client,
    connection: Arc<Connection>,
) -> io::Result<()> {
    let session = Rc::new(Session {
        deadline: Cell::new(Instant::now() + server.idle_timeout()),
        allowance: Arc::new(Semaphore::new(MAX_UNSENT_BYTES)),
        server,
        client,
        connection,
    });
    let service = hyper::service::service_fn(|request| {
        let session = session.clone();
        async move { Ok::<_, Infallible>(session.take(request).await.map_or_else(refusal, answer)) }
    });
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    let io = TokioIo::new(stream);
    if is_http2 {
        let serving = http2::Builder::new(OnThisThread)
            .max_concurrent_streams(MAX_DEFERRED as u32)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .initial_connection_window_size(WINDOW_BYTES)
            .initial_stream_window_size(WINDOW_BYTES)
            .serve_connection(io, service);
        session.drive(serving, |serving| serving.graceful_shutdown()).await
    } else {
        let serving = http1::Builder::new()
            .max_buf_size(MAX_HEAD_BYTES)
            .max_header_size(MAX_HEAD_BYTES)
            .serve_connection(io, service);
        session.drive(serving, |serving| serving.graceful_shutdown()).await
    }
}

/// What the requests of one connection share.
struct Session<R> {
    server: Rc<Server<R>>,
    client: Client,
    connection: Arc<Connection>,
    /// When the connection is closed for being idle. Each whole query moves this on, and so does each reply.
    deadline: Cell<Instant>,
    /// Has a permit for each byte of replies that may wait for the client to read them.
    allowance: Arc<Semaphore>,
}

impl<R: Responder> Session<R> {
    /// Runs `serving` until the client is idle or the node stops. Then the queries in hand have a moment more.
    async fn drive<C: Future>(&self, serving: C, close: impl FnOnce(Pin<&mut C>)) -> io::Result<()> {
        let mut serving = pin!(serving);
        while Instant::now() < self.deadline.get() {
            tokio::select! {
                _ = &mut serving => return Ok(()),
                () = sleep_until(self.deadline.get()) => {}
                () = self.server.stopped_with_grace() => break,
            }
        }
        close(serving.as_mut());
        timeout(GRACE, serving).await?;
        Ok(())
    }

    async fn take(&self, request: Request<Incoming>) -> Result<Unsent, Refusal> {
        let query = timeout(self.server.idle_timeout(), query_of(request))
            .await
            .map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the query did not come in time"))??;
        self.extend_deadline();
        let reply =
            self.reply_to(&query).await.ok_or(Refusal::new(StatusCode::BAD_REQUEST, "that is not a DNS query"))?;
        let Ok(share) = self.allowance.clone().try_acquire_many_owned(reply.len() as u32) else {
            return Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, "read the earlier replies first"));
        };
        self.server.activity.connections.touch(&self.connection);
        self.extend_deadline();
        Ok(Unsent { reply, _share: share })
    }

    fn extend_deadline(&self) {
        self.deadline.set(Instant::now() + self.server.idle_timeout());
    }

    async fn reply_to(&self, query: &[u8]) -> Option<Vec<u8>> {
        let deferred = {
            let Answerer { responder, buffer } = &mut *self.server.answerer.borrow_mut();
            match respond(responder, query, self.client, buffer) {
                Action::Reply(len) => return Some(buffer[..len].into()),
                Action::Later(deferred) => later::runtime(responder)?.spawn(deferred),
                // A response holds one message, so there are no transfers here.
                Action::Stream(_) | Action::Silence => return None,
            }
        };
        deferred.await.ok().filter(|reply| !reply.is_empty())
    }
}

async fn query_of(request: Request<Incoming>) -> Result<Bytes, Refusal> {
    const TOO_LONG: Refusal = Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "the query is too long, or was cut short");
    if request.uri().path() != HTTPS_PATH {
        return Err(Refusal::new(StatusCode::NOT_FOUND, "DNS queries go to /dns-query"));
    }
    if request.method() == Method::GET {
        let text = request.uri().query().unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix("dns="));
        let query = text.and_then(|text| BASE64URL_NOPAD.decode(text.trim_end_matches('=').as_bytes()).ok());
        let query = query.ok_or(Refusal::new(StatusCode::BAD_REQUEST, "`dns` must hold the query, in base64url"))?;
        return if query.len() <= MAX_QUERY_BYTES { Ok(query.into()) } else { Err(TOO_LONG) };
    } else if request.method() != Method::POST {
        return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "use GET or POST"));
    }
    let media_type = request.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    if !media_type.is_some_and(|name| name.trim().eq_ignore_ascii_case(MEDIA_TYPE)) {
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Content-Type must be application/dns-message"));
    }
    Ok(Limited::new(request.into_body(), MAX_QUERY_BYTES).collect().await.map_err(|_| TOO_LONG)?.to_bytes())
}

/// The response is marked as private to caches, since another client may be given another answer.
fn answer(unsent: Unsent) -> Response {
    let least_ttl = |parsed: wire::Response| {
        [Section::Answer, Section::Authority].iter().flat_map(|section| parsed.sets(*section)).map(|set| set.ttl).min()
    };
    let lifetime = wire::Response::parse(&unsent.reply).ok().and_then(least_ttl).unwrap_or(0);
    let mut response = Response::new(Bytes::from_owner(unsent).into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    if let Ok(value) = format!("private, max-age={lifetime}").parse() {
        response.headers_mut().insert(CACHE_CONTROL, value);
    }
    response
}

fn refusal(Refusal { status, why }: Refusal) -> Response {
    let mut response = Response::new(format!("{why}\n").into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, POST"));
    response
}
