//! The listeners, and each request's way to the API or to a page.

mod api;
pub mod reply;

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::http::request::Parts;
use hyper::{StatusCode, header};
use net::Supervisor;
pub use net::accept::client_network as network;
use net::accept::{OpenConnections, next_connection};
use net::descriptors::Use;
use net::http::server::{KeepAlive, Options, serve_connection};
use net::tls::Acceptor;
use reply::Response;
use shares::{Party, Pool};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::api::ROOT;
use crate::caller::{Caller, Permission};
use crate::problem::{Problem, Result};
use crate::{App, Config, pages};

const MAX_CONNECTIONS: usize = 1024;
/// Loopback is exempt from this, since a proxy there speaks for all its clients.
const MAX_FROM_ONE_NETWORK: usize = 64;
/// The largest body from a caller who may change what is served.
const MAX_LARGE_BODY_BYTES: usize = 32 << 20;
/// The largest body from anyone else.
const MAX_SMALL_BODY_BYTES: usize = 64 << 10;
/// Bounds how many bodies that may be large are held at once. One account gets six of the places.
const MAX_LARGE_BODIES: usize = 8;
static LARGE_BODIES: LazyLock<Pool> = LazyLock::new(Pool::default);
/// How long a client has for the TLS handshake, and for each request's head.
const HEAD_TIMEOUT: Duration = Duration::from_secs(15);
const BODY_TIMEOUT: Duration = Duration::from_secs(120);
const OPTIONS: Options = Options {
    max_head_bytes: 32 << 10,
    title_case_fields: true,
    keep_alive: Some(KeepAlive { head_timeout: HEAD_TIMEOUT, lifetime: Duration::from_secs(600), grace: BODY_TIMEOUT }),
};

pub struct Request {
    pub head: Parts,
    pub body: Bytes,
    pub address: String,
}

pub fn field<'a>(head: &'a Parts, name: &str) -> Option<&'a str> {
    head.headers.get(name)?.to_str().ok()
}

pub fn tls(config: &Config) -> anyhow::Result<Option<Acceptor>> {
    Ok(config.certificate.clone().map(|pair| pair.acceptor(&[])).transpose()?)
}

/// Serves `listener` for as long as the console runs. Should that end in a panic, the node's status has a fault.
pub async fn accept(app: Arc<App>, listener: TcpListener, tls: Option<Acceptor>) {
    Supervisor::of_process().clone().watch("console listener", accept_connections(app, listener, tls)).await;
}

async fn accept_connections(app: Arc<App>, listener: TcpListener, tls: Option<Acceptor>) {
    let mut open = OpenConnections::new(Use::Console, MAX_CONNECTIONS);
    loop {
        let (stream, peer) = next_connection(|context| listener.poll_accept(context)).await;
        let peer = peer.ip().to_canonical();
        if !peer.is_loopback() && open.count_from(peer) >= MAX_FROM_ONE_NETWORK {
            continue;
        }
        let task = tokio::spawn(serve(app.clone(), stream, peer, tls.clone()));
        open.add(Some(peer), task.abort_handle()).await;
    }
}

async fn serve(app: Arc<App>, stream: TcpStream, peer: IpAddr, tls: Option<Acceptor>) {
    net::tcp::send_without_delay(&stream);
    let respond_securely = move |request| {
        let app = app.clone();
        async move {
            let response = respond(app.clone(), request, peer).await;
            reply::secured(&app, response.unwrap_or_else(|problem| reply::problem(&problem)))
        }
    };
    let Some(tls) = tls else { return serve_connection(stream, OPTIONS, respond_securely).await };
    // Any stranger can make a handshake fail, so that is not logged.
    if let Ok(Ok(stream)) = timeout(HEAD_TIMEOUT, tls.accept(stream)).await {
        serve_connection(stream, OPTIONS, respond_securely).await;
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Problem::internal)?
}

async fn discard(body: Incoming) {
    let mut body = Limited::new(body, MAX_LARGE_BODY_BYTES);
    while let Some(Ok(_)) = body.frame().await {}
}

/// Finds who asks. There is no caller for a browser that has not logged in, or for a request to the API without a valid token.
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

    let may_write = caller.as_ref().is_some_and(|caller| caller.may(Permission::Write));
    let limit = if may_write { MAX_LARGE_BODY_BYTES } else { MAX_SMALL_BODY_BYTES };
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
        tokio::spawn(timeout(BODY_TIMEOUT, discard(body)));
        return Ok(pages::too_large_to_carry(&app));
    }
    let may_be_large = may_write && size.upper().is_none_or(|size| size > MAX_SMALL_BODY_BYTES as u64);
    let _place = if may_be_large {
        let account = caller.as_ref().and_then(Caller::account_id).map(|account| Party::new("account", account));
        let place = LARGE_BODIES.take(MAX_LARGE_BODIES, account);
        Some(place.ok_or_else(|| Problem::busy("too many uploads are running"))?)
    } else {
        None
    };
    let body = timeout(BODY_TIMEOUT, Limited::new(body, limit).collect()).await;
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
