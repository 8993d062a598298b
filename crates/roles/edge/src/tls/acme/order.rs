//! One order for one certificate, and whose fault it is when it fails.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bus::Bus;
use cache::Millis;
use instant_acme::{
    Account, AccountCredentials, AuthorizationStatus, CertificateIdentifier, ChallengeType, Identifier, NewAccount,
    NewOrder, OrderStatus, Problem, RetryPolicy,
};
use net::tls::Certificate;
use protocol::edge::ExpectChallenge;
use tokio::time::timeout;

use super::Authority;
use super::client::{Client, UNSTATED_WAIT};
use super::state::AcmeState;
use crate::tls::Certificates;

const ORDER_TIMEOUT: Duration = Duration::from_secs(300);
const MAX_FAULT_CHARS: usize = 500;
const ERROR_PREFIX: &str = "urn:ietf:params:acme:error:";

pub struct Order<'a> {
    pub authority: &'a Authority,
    pub names: &'a [String],
    /// The certificate whose renewal this is (RFC 9773, section 5).
    pub replaces: Option<CertificateIdentifier<'static>>,
    /// These two answer the challenges, here and at the other edges.
    pub certificates: &'a Certificates,
    pub bus: &'a Bus,
}

pub struct Refusal {
    pub blame: Blame,
    pub why: String,
    /// How long the authority wants to be left alone.
    pub asked_wait: Option<Millis>,
}

pub enum Blame {
    /// These names failed, each with its reason. An order without them may succeed.
    Names(BTreeMap<String, String>),
    /// The authority will not issue for some name, and has not said which.
    SomeName,
    /// The authority, the account, or the way there.
    Nobody,
}

impl Order<'_> {
    pub async fn place(&self, acme_state: &mut AcmeState) -> Result<Certificate, Refusal> {
        let client = Client::new(&self.authority.trust).map_err(|error| self.refusal(&error, BTreeMap::new(), None))?;
        let mut failed_names = BTreeMap::new();
        let result = timeout(ORDER_TIMEOUT, self.run(&client, acme_state, &mut failed_names)).await;
        let result = result.unwrap_or_else(|_| Err(anyhow!("the authority took too long")));
        result.map_err(|error| self.refusal(&error, failed_names, client.asked_wait()))
    }

    fn refusal(
        &self,
        error: &anyhow::Error,
        mut names: BTreeMap<String, String>,
        asked_wait: Option<Millis>,
    ) -> Refusal {
        let problem = match error.downcast_ref() {
            Some(instant_acme::Error::Api(problem)) => Some(problem),
            _ => None,
        };
        for part in problem.iter().flat_map(|problem| &problem.subproblems) {
            if let Some(Identifier::Dns(name)) = &part.identifier {
                names.insert(name.to_ascii_lowercase(), shortened(part.detail.as_deref().unwrap_or("it is refused")));
            }
        }
        names.retain(|name, _| self.names.contains(name));
        let kind = problem.and_then(|problem| problem.r#type.as_deref()?.strip_prefix(ERROR_PREFIX));
        let asked_wait = asked_wait.or((kind == Some("rateLimited")).then_some(UNSTATED_WAIT));
        let blame = match kind {
            _ if !names.is_empty() => Blame::Names(names),
            Some("caa" | "malformed" | "rejectedIdentifier") if asked_wait.is_none() => Blame::SomeName,
            _ => Blame::Nobody,
        };
        Refusal { blame, why: shortened(&format!("{error:#}")), asked_wait }
    }

    async fn run(
        &self,
        client: &Client,
        acme_state: &mut AcmeState,
        failed_names: &mut BTreeMap<String, String>,
    ) -> anyhow::Result<Certificate> {
        // As text, a fault of the account cannot be taken for one of the names.
        let account = self.account(client, acme_state).await.map_err(|error| anyhow!("{error:#}"))?;
        let mut order = self.open(client, &account).await?;
        self.prove(&mut order, failed_names).await?;
        let key = order.finalize().await?;
        let chain = order.poll_certificate(&RetryPolicy::default()).await?;
        Certificate::parse(chain.as_bytes(), key.as_bytes()).map_err(anyhow::Error::msg)
    }

    async fn account(&self, client: &Client, acme_state: &mut AcmeState) -> anyhow::Result<Account> {
        let builder = Account::builder_with_http(Box::new(client.clone()));
        if let Some(credentials) = acme_state.account() {
            let credentials: AccountCredentials = serde_json::from_str(&credentials.to_string())?;
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = self.authority.email.as_ref().map(|email| format!("mailto:{email}"));
        let new = NewAccount {
            contact: &Vec::from_iter(contact.as_deref()),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) = builder.create(&new, self.authority.directory.clone(), None).await?;
        acme_state.set_account(serde_json::to_value(credentials)?)?;
        Ok(account)
    }

    async fn open(&self, client: &Client, account: &Account) -> Result<instant_acme::Order, instant_acme::Error> {
        let identifiers: Vec<_> = self.names.iter().cloned().map(Identifier::Dns).collect();
        if let Some(replaced) = self.replaces.clone() {
            match account.new_order(&NewOrder::new(&identifiers).replaces(replaced)).await {
                // It may have been replaced already, or be from another edge's account. A plain order does as well.
                Err(error) if client.asked_wait().is_none() => tracing::debug!("not taken as a renewal: {error}"),
                result => return result,
            }
        }
        account.new_order(&NewOrder::new(&identifiers)).await
    }

    async fn prove(
        &self,
        order: &mut instant_acme::Order,
        failed_names: &mut BTreeMap<String, String>,
    ) -> anyhow::Result<()> {
        let mut unreached = |name: String, problem: &Problem| {
            let why = shortened(&problem.to_string());
            failed_names.insert(name, format!("{why}; the authority must reach this edge under that name, on port 80"));
        };
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status != AuthorizationStatus::Pending {
                continue;
            }
            let mut challenge =
                authorization.challenge(ChallengeType::Http01).context("the authority offers no HTTP challenge")?;
            let token = challenge.token.clone();
            let proof = challenge.key_authorization().as_str().to_owned();
            self.certificates.expect(token.clone(), proof.clone());
            // An edge that is not reached may not be the one that the authority asks.
            self.bus.broadcast(ExpectChallenge { token, proof }).await;
            match challenge.set_ready().await {
                // An authority that validates at once has failed the name already. The search below finds it.
                Err(instant_acme::Error::Api(_)) => break,
                result => result?,
            }
        }
        let status = order.poll_ready(&RetryPolicy::default()).await;
        if let Ok(OrderStatus::Ready) = status {
            return Ok(());
        }
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            let state = authorization.refresh().await?;
            if let Some(problem) = state.challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
                unreached(state.identifier().to_string(), problem);
            }
        }
        bail!("the order is {:?}", status?)
    }
}

/// The authority's words, made fit for the log and the saved state.
fn shortened(text: &str) -> String {
    input::printable(&text.chars().take(MAX_FAULT_CHARS).collect::<String>())
}
