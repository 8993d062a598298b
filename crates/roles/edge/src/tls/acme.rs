//! Certificates from an ACME authority (RFC 8555), by the HTTP challenge.

use std::collections::BTreeMap;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use ask::Connector;
use bus::{Bus, ClusterRequest, Notice, Reply, Request};
use bytes::Bytes;
use cache::Millis;
use http::header;
use http_body_util::{BodyExt, Full, Limited};
use instant_acme::{
    Account, AccountCredentials, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient,
    Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use plan::{Origin, Tls, WebServer};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::timeout;
use url::{Position, Url};

use super::{Certificate, Certificates, Ordered};
use crate::message::value;
use crate::origin::{Outgoing, Pool};
use crate::sites::hosts;
use crate::{now, rfc3339};

pub const FOLDER: &str = "acme";
const VERSION: u32 = 1;
const REVIEW_EVERY: Duration = Duration::from_secs(60);
const CLAIM_EVERY: Duration = Duration::from_secs(10);
/// It doubles with each failure. Let's Encrypt allows five failed validations of a name in an hour.
const FIRST_RETRY: Millis = 120_000;
const LAST_RETRY: Millis = 6 * 3600 * 1000;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const ORDER_TIMEOUT: Duration = Duration::from_secs(300);
const MAX_REPLY_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authority {
    pub directory: String,
    pub email: Option<String>,
    pub trust: Tls,
}

/// The authority, and the origins that want its certificates.
pub type Wanted = Option<(Authority, Vec<Arc<Origin>>)>;

/// One authority's account and certificates, in a folder that only the node's user can enter.
#[derive(Default, Serialize, Deserialize)]
struct Saved {
    account: Option<serde_json::Value>,
    /// The chain and the key in PEM, by origin.
    certificates: BTreeMap<String, [String; 2]>,
}

fn path(data_dir: &Path, authority: &Authority) -> PathBuf {
    data_dir.join(FOLDER).join(format!("{}.json", &blake3::hash(authority.directory.as_bytes()).to_hex()[..16]))
}

fn load(path: &Path) -> anyhow::Result<Saved> {
    Ok(stored::read(path, VERSION, "order the certificates again")?.unwrap_or_default())
}

fn save(path: &Path, saved: &Saved) -> anyhow::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path.with_file_name(""))
        .with_context(|| format!("cannot write {}", path.display()))?;
    stored::write(path, VERSION, saved).map_err(anyhow::Error::msg)
}

impl Certificates {
    /// Shows the certificates that have been saved for what is wanted.
    pub fn restore(&self, data_dir: &Path, wanted: &Wanted) -> anyhow::Result<()> {
        let mut ordered = BTreeMap::new();
        if let Some((authority, origins)) = wanted {
            let saved = load(&path(data_dir, authority))?;
            for origin in origins {
                let pems = saved.certificates.get(&origin.name);
                let certificate =
                    pems.and_then(|[chain, key]| Certificate::parse(chain.as_bytes(), key.as_bytes()).ok());
                ordered.insert(
                    origin.name.clone(),
                    Ordered { names: hosts(origin).cloned().collect(), certificate, fault: None },
                );
            }
        }
        self.change(|sources| sources.ordered = ordered);
        Ok(())
    }

    /// For ever: orders what is missing, and renews what has only a third of its life left. A reload tries all at once.
    pub async fn keep_ordered(self: Arc<Self>, data_dir: PathBuf, bus: Bus, mut wanted: watch::Receiver<Wanted>) {
        // By origin: when to try again, and how long that wait was.
        let mut retries: BTreeMap<String, [Millis; 2]> = BTreeMap::new();
        loop {
            let (authority, ordered) = (wanted.borrow_and_update().clone(), self.sources.lock().orders());
            let mut pause = REVIEW_EVERY;
            for ((authority, _), (origin, Ordered { names, certificate, .. })) in authority.iter().cycle().zip(ordered)
            {
                let is_good = certificate.is_some_and(|Certificate { names: has, valid: [from, to], .. }| {
                    names.iter().all(|name| has.contains(name)) && now() < to - to.saturating_sub(from) / 3
                });
                if is_good || retries.get(&origin).is_some_and(|[due, _]| now() < *due) {
                    continue;
                }
                // One edge of a cluster orders for all.
                let claim = Request::Cluster(ClusterRequest::Claim(origin.clone()));
                if bus.is_clustered() && !matches!(bus.request(claim).await, Ok(Reply::Verdict(true))) {
                    pause = CLAIM_EVERY;
                    continue;
                }
                let ordering =
                    timeout(ORDER_TIMEOUT, self.order((path(&data_dir, authority), &bus), authority, &origin, &names));
                let result = ordering.await.unwrap_or_else(|_| Err(anyhow!("the authority took too long")));
                let result = result.map_err(|error| input::printable(&format!("{error:#}")));
                // Even a success is not repeated at once, in case the certificate is not what was ordered.
                let wait = retries
                    .get(&origin)
                    .filter(|_| result.is_err())
                    .map_or(FIRST_RETRY, |[_, wait]| (2 * wait).min(LAST_RETRY));
                retries.insert(origin.clone(), [now() + wait, wait]);
                match &result {
                    Ok(certificate) => {
                        tracing::info!("got a certificate for {origin}, good until {}", rfc3339(certificate.valid[1]))
                    }
                    Err(why) => tracing::error!(
                        "cannot get a certificate for {origin}: {why}; the next try is in {} minutes",
                        wait / 60_000
                    ),
                }
                self.change(|sources| {
                    if let Some(ordered) = sources.ordered.get_mut(&origin) {
                        ordered.fault = result.map(|certificate| ordered.certificate = Some(certificate)).err();
                    }
                });
                bus.notify(Notice::Certificates);
            }
            match timeout(pause, wanted.changed()).await {
                Ok(Ok(())) => retries.clear(),
                Ok(Err(_)) => return,
                Err(_) => {}
            }
        }
    }

    async fn order(
        &self,
        (path, bus): (PathBuf, &Bus),
        authority: &Authority,
        origin: &str,
        names: &[String],
    ) -> anyhow::Result<Certificate> {
        let mut saved = load(&path)?;
        let connector = Connector::new(&authority.trust, b"http/1.1").map_err(anyhow::Error::msg)?;
        let builder = Account::builder_with_http(Box::new(Client(authority.trust.clone(), connector)));
        let account = match saved.account.clone() {
            Some(credentials) => {
                builder.from_credentials(serde_json::from_str::<AccountCredentials>(&credentials.to_string())?).await?
            }
            None => {
                let contact = authority.email.as_ref().map(|email| format!("mailto:{email}"));
                let new = NewAccount {
                    contact: &Vec::from_iter(contact.as_deref()),
                    terms_of_service_agreed: true,
                    only_return_existing: false,
                };
                let (account, credentials) = builder.create(&new, authority.directory.clone(), None).await?;
                saved.account = Some(serde_json::to_value(credentials)?);
                save(&path, &saved)?;
                account
            }
        };
        let identifiers: Vec<_> = names.iter().cloned().map(Identifier::Dns).collect();
        let mut order = account.new_order(&NewOrder::new(&identifiers)).await?;
        self.prove(&mut order, bus).await?;
        let key = order.finalize().await?;
        let chain = order.poll_certificate(&RetryPolicy::default()).await?;
        let certificate = Certificate::parse(chain.as_bytes(), key.as_bytes()).map_err(anyhow::Error::msg)?;
        saved.certificates.insert(origin.into(), [chain, key]);
        if let Err(error) = save(&path, &saved) {
            tracing::error!("{error:#}; a restart would order the certificate again");
        }
        Ok(certificate)
    }

    async fn prove(&self, order: &mut Order, bus: &Bus) -> anyhow::Result<()> {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Pending {
                let mut challenge =
                    authorization.challenge(ChallengeType::Http01).context("the authority offers no HTTP challenge")?;
                let (token, proof) = (challenge.token.clone(), challenge.key_authorization().as_str().to_owned());
                self.expect(token.clone(), proof.clone());
                // An edge that is not reached may not be the one that the authority asks.
                let _ = bus.request(Request::Cluster(ClusterRequest::Prove { token, proof })).await;
                challenge.set_ready().await?;
            }
        }
        let status = order.poll_ready(&RetryPolicy::default()).await;
        if let Ok(OrderStatus::Ready) = status {
            return Ok(());
        }
        let mut authorizations = order.authorizations();
        while let Some(Ok(mut authorization)) = authorizations.next().await {
            if let Some(problem) =
                authorization.refresh().await?.challenges.iter().find_map(|challenge| challenge.error.as_ref())
            {
                bail!("{problem}; the authority must reach this edge under that name, on port 80");
            }
        }
        bail!("the order is {:?}", status?)
    }
}

struct Client(Tls, Connector);

impl HttpClient for Client {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let (trust, connector) = (self.0.clone(), self.1.clone());
        let exchange = async move {
            let (mut parts, body) = request.into_parts();
            let url = Url::parse(&parts.uri.to_string())?;
            let server =
                WebServer::at(&url, &trust, REQUEST_TIMEOUT).context("the authority gave a URL that is not HTTP")?;
            parts.uri = url[Position::BeforePath..Position::AfterQuery].parse()?;
            parts.headers.insert(header::HOST, value(&url[Position::BeforeHost..Position::AfterPort]));
            let body = Outgoing::Fixed(Some(body.collect().await?.to_bytes()).filter(|bytes| !bytes.is_empty()));
            let send = async {
                Pool::new(server, Some(Ok(connector)))
                    .link(false)
                    .await?
                    .send(http::Request::from_parts(parts, body))
                    .await
            };
            let (parts, body) = send.await.map_err(|failure| anyhow!("{url}: {}", failure.why))?.into_parts();
            let body =
                Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(|error| anyhow!("{url}: {error}"))?;
            anyhow::Ok(http::Response::from_parts(parts, Full::new(body.to_bytes())).into())
        };
        Box::pin(async { exchange.await.map_err(|error| instant_acme::Error::Other(error.into())) })
    }
}
