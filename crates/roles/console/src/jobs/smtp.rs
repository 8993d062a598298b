//! Handing one letter to a mail server (RFC 5321), with STARTTLS (RFC 3207) and a login (RFC 4954).
//!
//! `lettre` writes the letter. The conversation is held here, because what a refusal means depends on the step at which
//! it comes, and so that the connection and its TLS are made as all others of the node are.

use std::net::IpAddr;
use std::time::Duration;

use data_encoding::BASE64;
use lettre::Message;
use net::tls::{ClientStream, Connector};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::hello_name;
use super::sending::{Failure, Scope};
use crate::config::Mail;

/// The whole conversation is given long, since servers hold back their greeting, and scan a letter before they take it.
const SESSION_TIMEOUT: Duration = Duration::from_secs(120);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const QUIT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REPLY_BYTES: u64 = 64 << 10;
const MAX_SAID_CHARS: usize = 300;
const SERVICE_CLOSING: u16 = 421;
/// "Must issue a STARTTLS command first" or "Authentication required", and "Encryption required".
const NEEDS_TLS_OR_LOGIN: [u16; 2] = [530, 538];

#[derive(Clone, Copy)]
enum Step {
    /// The greetings, TLS, the login and the sender, which are the same for every letter.
    Session,
    /// The recipient, and the letter itself.
    Message,
}

struct Reply {
    code: u16,
    lines: Vec<String>,
}

enum Error {
    Refused(Step, Reply),
    /// The server offers neither of the ways to log in that are known here.
    NoLoginMethod,
    NoUtf8,
    Broken(String),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Broken(input::cause(&error))
    }
}

impl Error {
    fn may_pass_with_tls(&self) -> bool {
        match self {
            Self::Refused(_, reply) => NEEDS_TLS_OR_LOGIN.contains(&reply.code),
            Self::NoLoginMethod => true,
            Self::NoUtf8 | Self::Broken(_) => false,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(step, reply) => {
                let said: String = reply.lines.join(" ").chars().take(MAX_SAID_CHARS).collect();
                Self { why: format!("it said {} {}", reply.code, input::printable(&said)), scope: reply.scope(step) }
            }
            Error::NoLoginMethod => Self::of_target("it offers neither PLAIN nor LOGIN to log in with"),
            Error::NoUtf8 => Self { why: "it takes no address outside ASCII".into(), scope: Scope::Message },
            Error::Broken(why) => Self::of_target(why),
        }
    }
}

impl Reply {
    /// What this refusal means for the letter.
    fn scope(&self, step: Step) -> Scope {
        // Servers put off refusals of the client or the sender until the recipient is named. Their enhanced code
        // (RFC 3463) then tells of the system, the network, policy or the sender's address. An operator can mend those.
        let enhanced = self.lines.first().map_or("", String::as_str);
        let operator_can_fix =
            ["5.3.", "5.4.", "5.7.", "5.1.7 ", "5.1.8 "].iter().any(|start| enhanced.starts_with(start));
        match step {
            Step::Message if self.code >= 550 && !operator_can_fix => Scope::Final,
            Step::Message if self.code != SERVICE_CLOSING => Scope::Message,
            _ => Scope::Target { retry_after: None },
        }
    }

    /// For the reply to EHLO: the parameters of an extension, if it is offered. Old servers write `AUTH=LOGIN`.
    fn extension(&self, keyword: &str) -> Option<Vec<String>> {
        self.lines.iter().skip(1).find_map(|line| {
            let mut words = line.split([' ', '=']).map(str::to_ascii_uppercase);
            (words.next()? == keyword).then(|| words.collect())
        })
    }
}

/// TLS is required, except on loopback. There it is used if the server will not do without.
pub async fn submit(config: &Mail, message: &Message) -> Result<(), Failure> {
    let submitted = timeout(SESSION_TIMEOUT, converse(config, message)).await;
    Ok(submitted.map_err(|_| Failure::of_target("no reply in time"))??)
}

async fn converse(config: &Mail, message: &Message) -> Result<(), Error> {
    let host = config.server.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    let starts_with_tls = config.server.scheme() == "smtps";
    let usual_port = match (starts_with_tls, is_local) {
        (true, _) => 465,
        (false, true) => 25,
        (false, false) => 587,
    };
    let connecting = net::tcp::connect(host, config.server.port().unwrap_or(usual_port), false);
    let stream =
        timeout(CONNECT_TIMEOUT, connecting).await.map_err(|_| Error::Broken("no connection in time".into()))??;

    let mut secure = if starts_with_tls {
        let mut secure = Session::new(encrypt(config, host, stream).await?);
        secure.expect(Step::Session, 220).await?;
        secure
    } else {
        let mut plain = Session::new(stream);
        plain.expect(Step::Session, 220).await?;
        let offers = plain.hello(config).await?;
        let offers_tls = offers.extension("STARTTLS").is_some();
        if is_local {
            match plain.send(config, &offers, message).await {
                Err(error) if offers_tls && error.may_pass_with_tls() => {}
                sent => return plain.quit(sent).await,
            }
        } else if !offers_tls {
            return Err(Error::Broken("it does not offer STARTTLS, which is required off loopback".into()));
        }
        plain.command(Step::Session, "STARTTLS", 220).await?;
        // Whatever else was sent in the clear is dropped with the buffer, so it cannot pass for a reply within TLS.
        Session::new(encrypt(config, host, plain.0.into_inner()).await?)
    };
    let offers = secure.hello(config).await?;
    let sent = secure.send(config, &offers, message).await;
    secure.quit(sent).await
}

async fn encrypt(config: &Mail, host: &str, stream: TcpStream) -> Result<ClientStream, Error> {
    let connector = Connector::new(&config.trust, b"").map_err(|error| Error::Broken(error.to_string()))?;
    connector
        .connect(host.into(), stream, "`server` and `ca` in [console.mail]")
        .await
        .map_err(|error| Error::Broken(error.to_string()))
}

struct Session<S>(BufReader<S>);

impl<S: AsyncRead + AsyncWrite + Unpin> Session<S> {
    fn new(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    /// The reply lists what the server offers.
    async fn hello(&mut self, config: &Mail) -> Result<Reply, Error> {
        let name = config.hello_name.clone().unwrap_or_else(|| hello_name::of_this_host(config.from.email.domain()));
        self.command(Step::Session, &format!("EHLO {name}"), 250).await
    }

    async fn send(&mut self, config: &Mail, offers: &Reply, message: &Message) -> Result<(), Error> {
        if let Some((user, password)) = &config.login {
            self.log_in(offers, user, password).await?;
        }
        let text = message.formatted();
        let recipients: Vec<_> = message.envelope().to().iter().map(|to| format!("RCPT TO:<{to}>")).collect();
        let mut sender = format!("MAIL FROM:<{}>", config.from.email);
        if !(sender.is_ascii() && recipients.iter().all(|command| command.is_ascii())) {
            offers.extension("SMTPUTF8").ok_or(Error::NoUtf8)?;
            sender += " SMTPUTF8";
        }
        if !text.is_ascii() && offers.extension("8BITMIME").is_some() {
            sender += " BODY=8BITMIME";
        }
        self.command(Step::Session, &sender, 250).await?;
        for recipient in &recipients {
            self.command(Step::Message, recipient, 250).await?;
        }
        self.command(Step::Message, "DATA", 354).await?;
        self.write(&with_end_mark(&text)).await?;
        self.expect(Step::Message, 250).await.map(drop)
    }

    async fn log_in(&mut self, offers: &Reply, user: &str, password: &str) -> Result<(), Error> {
        let methods = offers.extension("AUTH").unwrap_or_default();
        let encoded = |text: &str| BASE64.encode(text.as_bytes());
        let last_line = if methods.iter().any(|method| method == "PLAIN") {
            format!("AUTH PLAIN {}", encoded(&format!("\0{user}\0{password}")))
        } else if methods.iter().any(|method| method == "LOGIN") {
            self.command(Step::Session, "AUTH LOGIN", 334).await?;
            self.command(Step::Session, &encoded(user), 334).await?;
            encoded(password)
        } else {
            return Err(Error::NoLoginMethod);
        };
        self.command(Step::Session, &last_line, 235).await.map(drop)
    }

    /// Ends the session, and returns `outcome`.
    async fn quit(mut self, outcome: Result<(), Error>) -> Result<(), Error> {
        // The letter has been taken or refused already, so a failure to say goodbye is harmless.
        let _ = timeout(QUIT_TIMEOUT, self.command(Step::Session, "QUIT", 221)).await;
        outcome
    }

    async fn command(&mut self, step: Step, line: &str, wanted: u16) -> Result<Reply, Error> {
        self.write(format!("{line}\r\n").as_bytes()).await?;
        self.expect(step, wanted).await
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.0.write_all(bytes).await?;
        Ok(self.0.flush().await?)
    }

    /// Any code with the first digit of `wanted` will do.
    async fn expect(&mut self, step: Step, wanted: u16) -> Result<Reply, Error> {
        let mut input = (&mut self.0).take(MAX_REPLY_BYTES);
        let mut lines = Vec::new();
        loop {
            let mut bytes = Vec::new();
            if input.read_until(b'\n', &mut bytes).await? == 0 {
                return Err(Error::Broken("its reply does not end, or it closed the connection".into()));
            }
            let line = String::from_utf8_lossy(&bytes);
            let code = line.get(..3).and_then(|digits| digits.parse::<u16>().ok());
            let code = code.ok_or_else(|| Error::Broken("it does not speak SMTP".into()))?;
            lines.push(line.get(4..).unwrap_or_default().trim_end().to_owned());
            if line.get(3..4) != Some("-") {
                let reply = Reply { code, lines };
                return if code / 100 == wanted / 100 { Ok(reply) } else { Err(Error::Refused(step, reply)) };
            }
        }
    }
}

/// A line of one dot ends the letter, so a line of its own that starts with a dot gets a second. Every line ends with
/// CRLF, since servers disagree on what a lone CR or LF means.
fn with_end_mark(text: &[u8]) -> Vec<u8> {
    let mut data = Vec::with_capacity(text.len() + 8);
    let lines = text.strip_suffix(b"\n").unwrap_or(text).split(|byte| *byte == b'\n');
    for line in lines.flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|byte| *byte == b'\r')) {
        data.extend(line.first().filter(|first| **first == b'.'));
        data.extend(line);
        data.extend(b"\r\n");
    }
    data.extend(b".\r\n");
    data
}

#[test]
fn no_text_can_end_a_letter_early() {
    assert_eq!(with_end_mark(b"a\r\n.\r\n.b\n.\r.\r\n"), b"a\r\n..\r\n..b\r\n..\r\n..\r\n.\r\n");
    assert_eq!(with_end_mark(b"a"), b"a\r\n.\r\n");
}
