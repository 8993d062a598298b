//! The listeners, and each request's way to the API or to a page.

mod api;
pub mod reply;

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::{StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use reply::Response;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::api::ROOT;
use crate::caller::{Caller, Permission};
use crate::problem::{Problem, Result};
use crate::{App, Config, pages};

const MAX_CONNECTIONS: usize = 1024;
/// From one address that is not loopback.
const MAX_FROM_ONE: usize = 64;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// For those who may change what is served, and for the rest.
const MAX_BODY_BYTES: [usize; 2] = [32 << 20, 64 << 10];
/// So many bodies that may be large are held at once.
static LARGE_BODIES: Semaphore = Semaphore::const_new(8);
const HEAD_PATIENCE: Duration = Duration::from_secs(15);
const BODY_PATIENCE: Duration = Duration::from_secs(120);
/// So that a client that stops reading cannot keep its place.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

pub struct Request {
    pub head: Parts,
    pub body: Bytes,
    pub address: String,
}

pub fn field<'a>(head: &'a Parts, name: &str) -> Option<&'a str> {
    head.headers.get(name)?.to_str().ok()
}

pub fn tls(config: &Config) -> anyhow::Result<Option<TlsAcceptor>> {
    Ok(config.certificate.clone().map(|pair| pair.acceptor(&[])).transpose()?)
}

pub async fn accept(app: Arc<App>, listener: TcpListener, tls: Option<TlsAcceptor>) {
    // Each connection holds a clone of its address's entry.
    let mut open = HashMap::<IpAddr, Arc<()>>::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let peer = peer.ip().to_canonical();
        let app = app.clone();
        let tls = tls.clone();
        open.retain(|_, place| Arc::strong_count(place) > 1);
        let all: usize = open.values().map(|place| Arc::strong_count(place) - 1).sum();
        let place = open.entry(network(peer)).or_default().clone();
        if all >= MAX_CONNECTIONS || Arc::strong_count(&place) > MAX_FROM_ONE + 1 && !peer.is_loopback() {
            continue;
        }
        let _ = stream.set_nodelay(true);
        tokio::spawn(async move {
            match tls {
                None => converse(app, stream, peer).await,
                Some(tls) => {
                    if let Ok(Ok(stream)) = timeout(HEAD_PATIENCE, tls.accept(stream)).await {
                        converse(app, stream, peer).await;
                    }
                }
            }
            drop(place);
        });
    }
}

/// An IPv6 client has a whole /64 to itself.
pub fn network(address: IpAddr) -> IpAddr {
    ipnet::IpNet::new(address, if address.is_ipv4() { 32 } else { 64 }).map_or(address, |network| network.network())
}

async fn converse(app: Arc<App>, stream: impl AsyncRead + AsyncWrite + Unpin, peer: IpAddr) {
    let service = hyper::service::service_fn(|request| {
        let app = app.clone();
        async move {
            let response = respond(app.clone(), request, peer).await;
            Ok::<_, Infallible>(reply::secured(&app, response.unwrap_or_else(|problem| reply::problem(&problem))))
        }
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_PATIENCE)
        .max_buf_size(MAX_HEAD_BYTES)
        .max_header_size(MAX_HEAD_BYTES)
        .title_case_headers(true);
    let mut connection = std::pin::pin!(builder.half_close(true).serve_connection(TokioIo::new(stream), service));
    if timeout(CONNECTION_LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(BODY_PATIENCE, connection).await;
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Problem::internal)?
}

async fn discard(body: Incoming) {
    let mut body = Limited::new(body, MAX_BODY_BYTES[0]);
    while let Some(Ok(_)) = body.frame().await {}
}

/// Nothing for a browser that has not logged in, or for a request to the API without a valid token.
async fn identify(app: &Arc<App>, head: &Parts, address: &str, is_api: bool) -> Result<Option<Caller>> {
    let secret = if is_api { api::bearer(head) } else { pages::cookie(app, head) }.map(String::from);
    let find = if is_api { Caller::of_token } else { Caller::of_session };
    let app = app.clone();
    let address = address.to_owned();
    blocking(move || secret.map_or(Ok(None), |secret| find(&app, &secret, &address))).await
}

fn unauthorized() -> Response {
    let why = "send a valid token as `Authorization: Bearer TOKEN`; `waypost token create` makes one";
    reply::with(reply::problem(&Problem::new(StatusCode::UNAUTHORIZED, why)), header::WWW_AUTHENTICATE, "Bearer")
}

/// Who asks is settled before anything else is looked at.
async fn respond(app: Arc<App>, request: hyper::Request<Incoming>, peer: IpAddr) -> Result<Response> {
    let (head, body) = request.into_parts();
    let address = peer.to_string();
    let path = head.uri.path();
    if let Some(response) = reply::public(&head) {
        return Ok(response);
    }
    let is_api = path == ROOT || path.starts_with(&format!("{ROOT}/"));
    let mut caller = identify(&app, &head, &address, is_api).await?;
    if is_api && caller.is_none() {
        return Ok(unauthorized());
    }

    let limit = MAX_BODY_BYTES[usize::from(!caller.as_ref().is_some_and(|caller| caller.may(Permission::Write)))];
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body broke off, or is larger than {} KiB", limit >> 10),
        )
    };
    let size = hyper::body::Body::size_hint(&body);
    if size.lower() > limit as u64 {
        if caller.is_some() {
            return Err(too_large());
        }
        // A browser shows the reply only if it can finish sending.
        tokio::spawn(timeout(BODY_PATIENCE, discard(body)));
        return Ok(pages::too_large_to_carry(&app));
    }
    let is_large = limit > MAX_BODY_BYTES[1] && size.upper().is_none_or(|size| size > MAX_BODY_BYTES[1] as u64);
    let _place = is_large
        .then(|| LARGE_BODIES.try_acquire())
        .transpose()
        .map_err(|_| Problem::busy("too many uploads are running"))?;
    let body = timeout(BODY_PATIENCE, Limited::new(body, limit).collect()).await;
    let body = body
        .map_err(|_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body took too long"))?
        .map_err(|_| too_large())?;
    // A body may take minutes to come, and the caller may have lost their access meanwhile.
    if size.exact() != Some(0) {
        caller = identify(&app, &head, &address, is_api).await?;
    }
    let request = Request { head, body: body.to_bytes(), address };
    blocking(move || match caller {
        Some(caller) if is_api => api::respond(&caller, &request),
        None if is_api => Ok(unauthorized()),
        caller => pages::respond(&app, caller, &request),
    })
    .await
}
