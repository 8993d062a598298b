//! One attempt at one letter.

use std::time::Duration;

use hyper::{HeaderMap, Method, StatusCode, header};
use jiff::fmt::rfc2822::DateTimeParser;
use lettre::Message;
use lettre::message::header::ContentType;
use net::http::client::{self, Client};
use net::tls::Trust;
use tokio::time::timeout;
use url::Url;

use super::outbox::{Channel, OutgoingMessage};
use super::smtp;
use crate::App;
use crate::clock::{self, Seconds};
use crate::config::Mail;

const WEBHOOK_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Failure {
    pub why: String,
    pub scope: Scope,
}

/// What a failure says about trying again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The mail server or webhook would take no other letter either. It may have said how long to wait.
    Target { retry_after: Option<Seconds> },
    /// This letter may be taken later, and others now.
    Message,
    /// This letter will never be taken.
    Final,
}

impl Failure {
    pub fn of_target(why: impl ToString) -> Self {
        Self { why: why.to_string(), scope: Scope::Target { retry_after: None } }
    }

    fn permanent(why: impl ToString) -> Self {
        Self { why: why.to_string(), scope: Scope::Final }
    }

    fn at(self, target: &str) -> Self {
        Self { why: format!("{target}: {}", self.why), ..self }
    }
}

/// `id` is the same at each attempt, so that a receiver can tell a repeat.
pub fn send(app: &App, letter: &OutgoingMessage<'_>, id: &str) -> Result<(), Failure> {
    // The console's own runtime ends at a stop, which a timer on it must not outlive.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::of_target)?;
    match (letter.channel, &app.config.mail) {
        (Channel::Mail, Some(config)) => {
            let message = message(config, letter, id)?;
            runtime.block_on(smtp::submit(config, &message)).map_err(|failure| failure.at("the mail server"))
        }
        (Channel::Mail, None) => Err(Failure::of_target("there is no [console.mail] table")),
        (Channel::Webhook, _) => {
            let url = Url::parse(letter.to).map_err(Failure::permanent)?;
            let posted = runtime.block_on(async { timeout(WEBHOOK_TIMEOUT, post(&url, letter.body, id)).await });
            // The rest of its URL is often its secret.
            let target = format!("the webhook at {}", url.host_str().unwrap_or_default());
            posted.unwrap_or(Err(Failure::of_target("no reply in time"))).map_err(|failure| failure.at(&target))
        }
    }
}

fn message(config: &Mail, letter: &OutgoingMessage<'_>, id: &str) -> Result<Message, Failure> {
    Message::builder()
        .from(config.from.clone())
        .to(letter.to.parse().map_err(Failure::permanent)?)
        .subject(letter.subject)
        .message_id(Some(format!("<{id}@{}>", config.from.email.domain())))
        .header(ContentType::TEXT_PLAIN)
        .body(letter.body.to_owned())
        .map_err(Failure::permanent)
}

async fn post(url: &Url, body: &str, id: &str) -> Result<(), Failure> {
    let mut connection = Client::new(&Trust::SystemRoots).connect(url).await.map_err(Failure::of_target)?;
    let request = client::request(Method::POST, url)
        .header(header::CONTENT_TYPE, "application/json")
        .header("idempotency-key", id);
    let request = request.body(body.to_owned().into()).map_err(Failure::permanent)?;
    let response = connection.send(request).await.map_err(Failure::of_target)?;
    let status = response.status();
    if status.is_success() {
        return Ok(());
    }
    let retry_after = retry_after(response.headers());
    let is_unavailable = status == StatusCode::TOO_MANY_REQUESTS || (502..=504).contains(&status.as_u16());
    let scope = if is_unavailable || retry_after.is_some() { Scope::Target { retry_after } } else { Scope::Message };
    Err(Failure { why: format!("it said {status}"), scope })
}

/// `Retry-After` holds seconds or a date (RFC 9110, 10.2.3). Some chat services give seconds with a fraction.
fn retry_after(fields: &HeaderMap) -> Option<Seconds> {
    let text = |name| fields.get(name)?.to_str().ok();
    let date = |name| DateTimeParser::new().parse_timestamp(text(name)?).ok().map(|time| time.as_second());
    if let Ok(seconds) = text(header::RETRY_AFTER)?.parse::<f64>() {
        return Some(seconds.ceil() as Seconds);
    }
    // The reply's own date stands for now, so that the two clocks need not agree.
    Some(date(header::RETRY_AFTER)? - date(header::DATE).unwrap_or_else(clock::now))
}
