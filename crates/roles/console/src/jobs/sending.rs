//! One attempt at one letter.

use std::time::Duration;

use ask::{Connector, web};
use hyper::{Method, header};
use lettre::message::header::ContentType;
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::{Message, SmtpTransport, Transport};
use url::Url;

use super::outbox::{Channel, Failure, Letter};
use crate::App;
use crate::config::Mail;

const PATIENCE: Duration = Duration::from_secs(15);

/// `id` is the same at each attempt, so that a receiver can tell a repeat.
pub fn send(app: &App, letter: &Letter<'_>, id: &str) -> Result<(), Failure> {
    match (letter.channel, &app.config.mail) {
        (Channel::Mail, Some(config)) => mail(config, letter, id),
        (Channel::Mail, None) => Err(for_now("there is no [console.mail] table")),
        (Channel::Webhook, _) => {
            let url = Url::parse(letter.to).map_err(for_good)?;
            let posted = app
                .node
                .runtime
                .block_on(async { tokio::time::timeout(PATIENCE, webhook(&url, letter.body, id)).await });
            // The rest of its URL is often its secret.
            let host = url.host_str().unwrap_or_default();
            posted
                .unwrap_or(Err("no reply in time".into()))
                .map_err(|why| for_now(format!("the webhook at {host}: {why}")))
        }
    }
}

fn for_now(why: impl ToString) -> Failure {
    Failure { why: why.to_string(), is_final: false }
}

fn for_good(why: impl ToString) -> Failure {
    Failure { why: why.to_string(), is_final: true }
}

/// TLS is required, but for plain SMTP on loopback.
fn mail(Mail { server, from, login, trust }: &Mail, letter: &Letter<'_>, id: &str) -> Result<(), Failure> {
    let message = Message::builder()
        .from(from.clone())
        .to(letter.to.parse().map_err(for_good)?)
        .subject(letter.subject)
        .message_id(Some(format!("<{id}@{}>", from.email.domain())))
        .header(ContentType::TEXT_PLAIN)
        .body(letter.body.to_owned())
        .map_err(for_good)?;
    let host = server.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let parameters = || match trust {
        plan::Tls::Roots(pem) => {
            TlsParameters::builder(host.into()).add_root_certificate(Certificate::from_pem(pem)?).build()
        }
        _ => TlsParameters::new(host.into()),
    };
    let is_local = host == "localhost" || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback());
    let (tls, port) = match server.scheme() {
        "smtps" => (Tls::Wrapper(parameters().map_err(for_now)?), 465),
        _ if is_local => (Tls::None, 25),
        _ => (Tls::Required(parameters().map_err(for_now)?), 587),
    };
    let mut transport =
        SmtpTransport::builder_dangerous(host).port(server.port().unwrap_or(port)).tls(tls).timeout(Some(PATIENCE));
    if let Some((user, password)) = login {
        transport = transport.credentials(Credentials::new(user.clone(), password.clone()));
    }
    transport.build().send(&message).map(drop).map_err(|error| {
        // Codes from 550 are about this letter. Those below are about the login, which the operator can mend.
        let is_final = error.status().is_some_and(|code| u16::from(code) >= 550);
        Failure { why: format!("the mail server: {error}"), is_final }
    })
}

async fn webhook(url: &Url, body: &str, id: &str) -> Result<(), String> {
    let stream =
        web::connect(url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(80), false).await;
    let tls = Connector::new(&plan::Tls::SystemRoots, b"http/1.1");
    let mut sender = web::open(stream.map_err(|error| input::cause(&error))?, url, &tls).await?;
    let request =
        web::request(Method::POST, url).header(header::CONTENT_TYPE, "application/json").header("idempotency-key", id);
    let request = request.body(body.to_owned().into()).map_err(|error| error.to_string())?;
    let status = sender.send_request(request).await.map_err(|error| error.to_string())?.status();
    if status.is_success() { Ok(()) } else { Err(format!("it said {status}")) }
}
