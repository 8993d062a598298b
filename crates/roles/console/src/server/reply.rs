//! Responses, and those that need no login.

use std::sync::LazyLock;

use hyper::body::Bytes;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use net::http::WholeBody;
pub use net::http::server::Response;

use crate::problem::Problem;
use crate::{App, api};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

/// A file that is built into the program.
struct Asset {
    path: &'static str,
    media_type: &'static str,
    text: &'static str,
}

const ASSETS: [Asset; 3] = [
    Asset {
        path: "/assets/console.css",
        media_type: "text/css; charset=utf-8",
        text: include_str!("../../assets/console.css"),
    },
    Asset {
        path: "/assets/console.js",
        media_type: "text/javascript; charset=utf-8",
        text: include_str!("../../assets/console.js"),
    },
    Asset { path: "/assets/icon.svg", media_type: "image/svg+xml", text: include_str!("../../assets/icon.svg") },
];

/// This goes in the assets' URLs, so that browsers can keep them until they change.
pub static ASSET_VERSION: LazyLock<String> =
    LazyLock::new(|| blake3::hash(ASSETS.map(|asset| asset.text).concat().as_bytes()).to_hex()[..12].into());
static DESCRIPTION: LazyLock<String> = LazyLock::new(|| api::openapi::document().to_string());

pub fn new(status: StatusCode, media_type: &str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(WholeBody::new(body.into()));
    *response.status_mut() = status;
    with(response, header::CONTENT_TYPE, media_type)
}

/// Adds a header field. A value that no field can have is left out.
pub fn with(mut response: Response, name: HeaderName, value: &str) -> Response {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
    response
}

pub fn redirect(to: &str) -> Response {
    with(new(StatusCode::SEE_OTHER, "text/plain", ""), header::LOCATION, to)
}

pub fn problem(problem: &Problem) -> Response {
    new(problem.code(), "application/problem+json", serde_json::to_string(problem).unwrap_or_default() + "\n")
}

/// The response for a path that needs no login, if the request is for one.
pub fn public(head: &Parts) -> Option<Response> {
    match head.uri.path() {
        _ if head.method != Method::GET && head.method != Method::HEAD => None,
        "/healthz" => Some(new(StatusCode::OK, "text/plain", "ok\n")),
        "/api/v1/openapi.json" => Some(new(StatusCode::OK, "application/json", DESCRIPTION.as_str())),
        path => {
            let asset = ASSETS.into_iter().find(|asset| asset.path == path)?;
            Some(with(new(StatusCode::OK, asset.media_type, asset.text), header::CACHE_CONTROL, "max-age=86400"))
        }
    }
}

/// Adds the fields that restrict what a browser does with a response, where it does not have them yet.
pub fn secured(app: &App, mut response: Response) -> Response {
    let fields = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    for (name, value) in
        fields.into_iter().chain(app.is_secure().then_some((header::STRICT_TRANSPORT_SECURITY, "max-age=31536000")))
    {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

impl App {
    /// Whether browsers reach it over TLS, be that a proxy's.
    pub fn is_secure(&self) -> bool {
        self.url.starts_with("https:")
    }
}
