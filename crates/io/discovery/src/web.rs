//! GET requests with credentials, for `http` and `kubernetes` sources.
//!
//! Redirects are not followed, so credentials go only to the server that the plan names.

use std::time::Duration;

use http_body_util::BodyExt;
use net::http::client::{self, ALPN, Client, Connection, Options};
use net::http::header::{ACCEPT, AUTHORIZATION, HeaderValue};
use net::http::{Bytes, Incoming, Method, StatusCode, WholeBody};
use net::tls::{Certificate, Connector, Trust};
use plan::discover::{Login, SourceFile, WebAccess};
use tokio::time::timeout;
use url::Url;

use crate::{SourceError, file};

/// The time for connecting, and then for the head of the response.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_CREDENTIAL_BYTES: usize = 1 << 20;

/// What a [`WebAccess`] comes to at one moment. It is read for each request, since tokens and certificates rotate.
pub struct Credentials {
    authorization: Option<HeaderValue>,
    tls: TlsSettings,
}

#[derive(Clone)]
struct TlsSettings {
    trust: Trust,
    certificate: Option<Certificate>,
}

impl PartialEq for TlsSettings {
    fn eq(&self, other: &Self) -> bool {
        let pem = |settings: &Self| settings.certificate.as_ref().map(|certificate| certificate.pem.clone());
        self.trust == other.trust && pem(self) == pem(other)
    }
}

impl Credentials {
    /// This blocks.
    pub fn read(access: &WebAccess) -> Result<Self, SourceError> {
        let authorization = match &access.login {
            None => None,
            Some(Login::Token(file)) => Some(field_value(format!("Bearer {}", secret(file)?), file)?),
            Some(Login::Password { user, password }) => {
                let pair = data_encoding::BASE64.encode(format!("{user}:{}", secret(password)?).as_bytes());
                Some(field_value(format!("Basic {pair}"), password)?)
            }
        };
        let mut certificate = None;
        if let Some(files) = &access.certificate {
            let parsed = Certificate::parse(secret(&files.chain)?.as_bytes(), secret(&files.key)?.as_bytes());
            certificate = Some(parsed.map_err(|why| unusable(&files.chain, why))?);
        }
        Ok(Self { authorization, tls: TlsSettings { trust: access.trust.clone(), certificate } })
    }
}

pub fn unusable(file: &SourceFile, why: impl Into<String>) -> SourceError {
    SourceError::Unusable { file: file.written.clone(), why: why.into() }
}

/// The text of a file, without the space around it.
pub fn secret(file: &SourceFile) -> Result<String, SourceError> {
    let bytes = input::text::normalise(file::read(file, MAX_CREDENTIAL_BYTES)?).map_err(|why| unusable(file, why))?;
    let text = String::from_utf8_lossy(bytes.trim_ascii());
    if text.is_empty() { Err(unusable(file, "it is empty")) } else { Ok(text.into()) }
}

fn field_value(text: String, file: &SourceFile) -> Result<HeaderValue, SourceError> {
    HeaderValue::try_from(text).map_err(|_| unusable(file, "it must hold one line of visible characters"))
}

pub struct WebClient {
    public_only: bool,
    /// The last client for `https`. It is kept because making one may read all the system's roots.
    secure: Option<SecureClient>,
}

struct SecureClient {
    settings: TlsSettings,
    client: Client,
}

/// A response whose head has come.
pub struct Reply {
    pub status: StatusCode,
    body: Incoming,
    _connection: Connection,
}

impl WebClient {
    pub fn new(public_only: bool) -> Self {
        Self { public_only, secure: None }
    }

    /// `tls_name` is the name that the server's certificate must have, if that is not the URL's host.
    pub async fn get(
        &mut self,
        url: &Url,
        tls_name: Option<&str>,
        credentials: Credentials,
        fields: &[(&str, &str)],
    ) -> Result<Reply, SourceError> {
        let mut request = client::request(Method::GET, url).header(ACCEPT, "application/json");
        for (name, value) in fields {
            request = request.header(*name, *value);
        }
        if let Some(authorization) = credentials.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let request = request.body(WholeBody::default()).map_err(unreachable)?;
        let mut certified_url = url.clone();
        if tls_name.is_some() {
            certified_url.set_host(tls_name).map_err(|_| unreachable("`tls-server-name` is not a host name"))?;
        }
        let client = if url.scheme() == "https" { self.secure(credentials.tls).await? } else { Client::without_tls() };
        let public_only = self.public_only;
        let exchange = async {
            let port = url.port_or_known_default().unwrap_or(80);
            let stream = net::tcp::connect(url.host_str().unwrap_or_default(), port, public_only).await;
            let stream = stream.map_err(|error| unreachable(input::cause(&error)))?;
            let mut connection = client.connect_over(stream, &certified_url).await.map_err(unreachable)?;
            let response = connection.send(request).await.map_err(broken)?;
            Ok(Reply { status: response.status(), body: response.into_body(), _connection: connection })
        };
        timeout(HEAD_TIMEOUT, exchange).await.map_err(|_| SourceError::TimedOut)?
    }

    async fn secure(&mut self, settings: TlsSettings) -> Result<Client, SourceError> {
        if let Some(secure) = self.secure.as_ref().filter(|secure| secure.settings == settings) {
            return Ok(secure.client.clone());
        }
        let TlsSettings { trust, certificate } = settings.clone();
        let connector = net::blocking(move || Connector::showing(certificate.as_ref(), &trust, ALPN)).await;
        let client = Client::with_connector(connector.map_err(unreachable)?, "`ca` and `verify`", Options::USUAL);
        self.secure = Some(SecureClient { settings, client: client.clone() });
        Ok(client)
    }
}

impl Reply {
    /// The next part of the body, or nothing at its end. The caller sets the time limit, and may cancel this.
    pub async fn next_part(&mut self) -> Result<Option<Bytes>, SourceError> {
        while let Some(frame) = self.body.frame().await {
            if let Ok(data) = frame.map_err(broken)?.into_data() {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    pub async fn whole_body(mut self, max_bytes: usize) -> Result<Vec<u8>, SourceError> {
        let read = async {
            let mut body = Vec::new();
            while let Some(part) = self.next_part().await? {
                if body.len() + part.len() > max_bytes {
                    return Err(SourceError::TooLarge { limit: max_bytes >> 20, unit: "MiB" });
                }
                body.extend_from_slice(&part);
            }
            Ok(body)
        };
        timeout(BODY_TIMEOUT, read).await.map_err(|_| SourceError::TimedOut)?
    }
}

fn unreachable(why: impl ToString) -> SourceError {
    SourceError::Unreachable(why.to_string())
}

/// The library's own words are general, and its cause has the detail, such as a TLS alert about the client's certificate.
fn broken(error: client::ExchangeError) -> SourceError {
    SourceError::Broken(std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string))
}
