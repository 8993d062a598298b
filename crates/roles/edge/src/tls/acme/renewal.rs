//! When a certificate is to be renewed: when its authority advises (RFC 9773), or else after two thirds of its life.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, ensure};
use cache::Millis;
use instant_acme::CertificateIdentifier;
use net::Clock;
use net::tls::Certificate;
use serde_json::Value;
use x509_parser::extensions::ParsedExtension;

use super::Authority;
use super::client::{Client, retry_after};

const MINUTE: Millis = 60_000;
const HOUR: Millis = 60 * MINUTE;
/// Where the authority does not say when to ask again (section 4.3.3), and the bounds on what it may say.
const ASK_EVERY: Millis = 6 * HOUR;
const ASK_AT_MOST_EVERY: Millis = MINUTE;
const ASK_AT_LEAST_EVERY: Millis = 24 * HOUR;
/// The most certificates that one review asks about, so that orders are not kept waiting.
const MAX_QUESTIONS: usize = 100;

pub struct Renewals {
    clock: Clock,
    /// The authority's advice, by the hash of the certificate.
    advice: HashMap<blake3::Hash, Advice>,
    /// The authority has asked for no more questions until then. Orders go on, or a certificate could expire for want
    /// of advice.
    paused_until: Millis,
}

#[derive(Default)]
struct Advice {
    window: Option<Range<Millis>>,
    ask_again_at: Millis,
}

fn hash(certificate: &Certificate) -> blake3::Hash {
    blake3::hash(certificate.key.cert.first().map_or(&[], |leaf| leaf.as_ref()))
}

/// What the authority calls a certificate (section 4.1). `None` for a certificate that does not name its issuer's key.
fn identifier(certificate: &Certificate) -> Option<CertificateIdentifier<'static>> {
    let (_, leaf) = x509_parser::parse_x509_certificate(certificate.key.cert.first()?).ok()?;
    let issuer_key = leaf.extensions().iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(issuer) => issuer.key_identifier.as_ref(),
        _ => None,
    })?;
    Some(CertificateIdentifier::new(issuer_key.0.into(), leaf.raw_serial().into()).into_owned())
}

impl Renewals {
    pub fn new(clock: Clock) -> Self {
        Self { clock, advice: HashMap::new(), paused_until: 0 }
    }

    fn window(&self, certificate: &Certificate) -> Option<&Range<Millis>> {
        self.advice.get(&hash(certificate))?.window.as_ref()
    }

    pub fn is_due(&self, certificate: &Certificate) -> bool {
        let from = certificate.valid.not_before;
        let until = certificate.valid.not_after;
        let life = until.saturating_sub(from);
        let Some(window) = self.window(certificate) else { return self.clock.unix_millis() >= until - life / 3 };
        // The hash spreads certificates over the window, and gives every edge of a cluster the same moment.
        let spread = u64::from_be_bytes(hash(certificate).as_bytes().first_chunk().copied().unwrap_or_default());
        // Whatever the advice, there must be time left to try again.
        self.clock.unix_millis() >= (window.start + spread % (window.end - window.start)).min(until - life / 10)
    }

    /// What an order calls the certificate that it renews, if the authority has shown that it knows it by that.
    pub fn replaced(&self, certificate: &Certificate) -> Option<CertificateIdentifier<'static>> {
        self.window(certificate).and_then(|_| identifier(certificate))
    }

    /// Asks about those of the certificates in use whose turn it is, and forgets all others.
    pub async fn refresh(&mut self, authority: &Authority, in_use: Vec<Arc<Certificate>>) {
        if self.clock.unix_millis() < self.paused_until {
            return;
        }
        let in_use: HashMap<_, _> = in_use.into_iter().map(|certificate| (hash(&certificate), certificate)).collect();
        self.advice.retain(|hash, _| in_use.contains_key(hash));
        let mut questions = Vec::new();
        for (hash, certificate) in
            in_use.iter().filter(|(_, certificate)| certificate.valid.not_after > self.clock.unix_millis())
        {
            let advice = self.advice.entry(*hash).or_default();
            if advice.ask_again_at <= self.clock.unix_millis() && questions.len() < MAX_QUESTIONS {
                advice.ask_again_at = self.clock.unix_millis() + ASK_EVERY;
                questions.extend(identifier(certificate).map(|identifier| (*hash, identifier)));
            }
        }
        if questions.is_empty() {
            return;
        }
        let mut asked_wait = None;
        let asking = async {
            let client = Client::new(&authority.trust)?;
            let result = self.ask(&client, authority, questions).await;
            asked_wait = client.asked_wait();
            result
        };
        if let Err(error) = asking.await {
            tracing::warn!("cannot ask the authority when to renew: {}", input::printable(&format!("{error:#}")));
        }
        self.paused_until = self.clock.unix_millis() + asked_wait.unwrap_or(0).min(ASK_AT_LEAST_EVERY);
    }

    async fn ask(
        &mut self,
        client: &Client,
        authority: &Authority,
        questions: Vec<(blake3::Hash, CertificateIdentifier<'static>)>,
    ) -> anyhow::Result<()> {
        let directory = json(&client.get(&authority.directory).await?)?;
        let Some(base) = directory["renewalInfo"].as_str() else { return Ok(()) };
        let mut result = Ok(());
        for (hash, CertificateIdentifier { authority_key_identifier, serial }) in questions {
            let reply =
                client.get(&format!("{}/{authority_key_identifier}.{serial}", base.trim_end_matches('/'))).await?;
            let advice = self.advice.entry(hash).or_default();
            if let Some(wait) = retry_after(reply.headers()) {
                advice.ask_again_at = self.clock.unix_millis() + wait.clamp(ASK_AT_MOST_EVERY, ASK_AT_LEAST_EVERY);
            }
            match json(&reply).and_then(|reply| window(&reply["suggestedWindow"])) {
                Ok(window) => advice.window = Some(window),
                Err(error) => result = Err(error),
            }
        }
        result
    }
}

fn json(reply: &http::Response<bytes::Bytes>) -> anyhow::Result<Value> {
    ensure!(reply.status().is_success(), "it said {}", reply.status());
    Ok(serde_json::from_slice(reply.body())?)
}

fn window(suggested: &Value) -> anyhow::Result<Range<Millis>> {
    let time = |key: &str| {
        let time: jiff::Timestamp = suggested[key].as_str().context("its reply has no window")?.parse()?;
        anyhow::Ok(time.as_millisecond().max(0) as Millis)
    };
    let window = time("start")?..time("end")?;
    ensure!(!window.is_empty(), "its window ends before it starts");
    Ok(window)
}
