//! Requests to the authority, and what its replies say about when to come back.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use bytes::Bytes;
use cache::{Millis, fields};
use http::{HeaderMap, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use instant_acme::{BodyWrapper, BytesResponse, HttpClient};
use net::http::client::{self, Options};
use net::tls::{Connector, Trust};
use parking_lot::Mutex;
use tokio::time::timeout;
use url::{Position, Url};

use crate::message::value;
use crate::origin::Failure;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a reply's head may take to come, and then its body.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const OPTIONS: Options = Options { max_fields: Some(256), title_case_fields: true, ..Options::USUAL };
const MAX_REPLY_BYTES: usize = 1 << 20;
/// How long to stay away from an authority that says that we ask too much, but not for how long.
pub const UNSTATED_WAIT: Millis = 3600 * 1000;

#[derive(Clone)]
pub struct Client {
    http: client::Client,
    /// The ACME library shows no header fields, so this is read here, from each reply that is a refusal.
    asked_wait: Arc<Mutex<Option<Millis>>>,
}

impl Client {
    pub fn new(trust: &Trust) -> anyhow::Result<Self> {
        let connector = Connector::new(trust, client::ALPN)?;
        let http = client::Client::with_connector(connector, "`sni` and `ca`", OPTIONS);
        Ok(Self { http, asked_wait: Arc::default() })
    }

    /// How long the authority has asked this client to stay away, if it has.
    pub fn asked_wait(&self) -> Option<Millis> {
        *self.asked_wait.lock()
    }

    pub async fn get(&self, url: &str) -> anyhow::Result<http::Response<Bytes>> {
        self.exchange(http::Request::get(url).header(header::USER_AGENT, "Waypost").body(Bytes::new())?).await
    }

    async fn exchange(&self, request: http::Request<Bytes>) -> anyhow::Result<http::Response<Bytes>> {
        ensure!(self.asked_wait().is_none(), "the authority has asked for a pause");
        let (mut parts, body) = request.into_parts();
        let url = Url::parse(&parts.uri.to_string())?;
        ensure!(["http", "https"].contains(&url.scheme()), "the authority gave a URL that is not HTTP");
        parts.uri = url[Position::BeforePath..Position::AfterQuery].parse()?;
        parts.headers.insert(header::HOST, value(&url[Position::BeforeHost..Position::AfterPort]));
        let request = http::Request::from_parts(parts, Full::new(body));
        let failed = |failure: Failure| anyhow!("{url}: {}", failure.why);
        let mut connection = timeout(CONNECT_TIMEOUT, self.http.connect(&url))
            .await
            .map_err(|_| failed(Failure::connect_timed_out()))?
            .map_err(|error| anyhow!("{url}: {error}"))?;
        let response = timeout(REQUEST_TIMEOUT, connection.send(request))
            .await
            .map_err(|_| failed(Failure::reply_timed_out(REQUEST_TIMEOUT)))?
            .map_err(|error| failed(Failure::of_exchange(&error)))?;
        let (parts, body) = response.into_parts();
        if parts.status.is_client_error() || parts.status.is_server_error() {
            let unstated = (parts.status == StatusCode::TOO_MANY_REQUESTS).then_some(UNSTATED_WAIT);
            *self.asked_wait.lock() = retry_after(&parts.headers).or(unstated);
        }
        let body = timeout(REQUEST_TIMEOUT, Limited::new(body, MAX_REPLY_BYTES).collect()).await;
        let body = body.map_err(|_| anyhow!("{url}: its reply does not end"))?;
        Ok(http::Response::from_parts(parts, body.map_err(|error| anyhow!("{url}: {error}"))?.to_bytes()))
    }
}

/// `Retry-After` has seconds or a date. A date is compared with the reply's own, so the two clocks need not agree.
pub fn retry_after(fields: &HeaderMap) -> Option<Millis> {
    match fields::number(fields.get(header::RETRY_AFTER)?.as_bytes()) {
        Some(seconds) => Some(seconds.saturating_mul(1000)),
        None => {
            let sent = fields::date(fields, header::DATE).unwrap_or_else(|| net::Clock::SYSTEM.unix_millis());
            Some(fields::date(fields, header::RETRY_AFTER)?.saturating_sub(sent))
        }
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let client = self.clone();
        let exchange = async move {
            let (parts, body) = request.into_parts();
            let request = http::Request::from_parts(parts, body.collect().await?.to_bytes());
            anyhow::Ok(client.exchange(request).await?.map(Full::new).into())
        };
        Box::pin(async { exchange.await.map_err(|error| instant_acme::Error::Other(error.into())) })
    }
}
