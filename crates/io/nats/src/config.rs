//! The keys of `[cluster]` that say how to connect.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use async_nats::ConnectOptions;
use input::{Files, Problems, Table, Value};
use net::tls::Pair;
use url::Url;

const MAX_SERVERS: usize = 32;

#[derive(Clone, PartialEq, Eq)]
pub struct Config {
    pub(crate) servers: Vec<String>,
    pub(crate) replicas: Option<usize>,
    login: Option<(String, String)>,
    token: Option<String>,
    credentials: Option<String>,
    ca: Option<PathBuf>,
    certificate: Option<[PathBuf; 2]>,
}

impl Config {
    pub fn read(table: &mut Table, files: &dyn Files, problems: &mut Problems) -> Self {
        let listed = table.list("nats");
        if !(1..=MAX_SERVERS).contains(&listed.len()) {
            let example = "nats = [\"nats://127.0.0.1:4222\"]";
            problems.error(&table.place, format!("[cluster] needs 1 to {MAX_SERVERS} servers, as in {example}"));
        }
        let servers: Vec<Url> = listed.iter().filter_map(|value| server(value, problems)).collect();
        let login = input::login(table, files, problems);
        let [token, credentials] = ["token_file", "credentials"].map(|key| table.take(key)?.secret(files, problems));
        if let Some(Err(why)) = credentials.as_deref().map(ConnectOptions::with_credentials) {
            problems.error(&table.place, format!("`credentials` is not a NATS .creds file: {why}"));
        }
        let ca = table.take("ca").and_then(|value| value.secret(files, problems).and(value.path(problems)));
        let certificate =
            table.take("certificate").and_then(|value| Pair::read(value, problems)).map(|pair| pair.paths);
        let is_open = |url: &&Url| {
            let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
            url.scheme() == "nats" && host != "localhost" && !host.parse().is_ok_and(|host: IpAddr| host.is_loopback())
        };
        if let Some(open) = servers.iter().find(is_open).filter(|_| ca.is_none() && certificate.is_none()) {
            problems.warn(&table.place, format!("plans, accounts and keys go to `{open}` in the clear; use tls://"));
        }
        let replicas = table.count("replicas", 5, problems);
        Self {
            servers: servers.into_iter().map(String::from).collect(),
            replicas,
            login,
            token,
            credentials,
            ca,
            certificate,
        }
    }

    pub(crate) fn user(&self) -> Option<&str> {
        self.login.as_ref().map(|(user, _)| &**user)
    }

    pub(crate) fn options(&self) -> anyhow::Result<ConnectOptions> {
        let mut options = ConnectOptions::new()
            .retry_on_initial_connect()
            .max_reconnects(None)
            .retain_servers_order()
            .ignore_discovered_servers()
            .no_echo()
            .connection_timeout(Duration::from_secs(2))
            .ping_interval(Duration::from_secs(1))
            .reconnect_delay_callback(|attempts| Duration::from_millis(50 * attempts.saturating_sub(1).min(6) as u64))
            .require_tls(self.ca.is_some() || self.certificate.is_some());
        if let Some((user, password)) = self.login.clone() {
            options = options.user_and_password(user, password);
        }
        if let Some(token) = self.token.clone() {
            options = options.token(token);
        }
        if let Some(ca) = self.ca.clone() {
            options = options.add_root_certificates(ca);
        }
        if let Some([chain, key]) = self.certificate.clone() {
            options = options.add_client_certificate(chain, key);
        }
        match &self.credentials {
            Some(text) => options.credentials(text).context("cannot use the `credentials` of [cluster]"),
            None => Ok(options),
        }
    }
}

fn server(value: &Value, problems: &mut Problems) -> Option<Url> {
    value.without_password(problems)?.parsed("a URL such as \"nats://127.0.0.1:4222\", or with tls", problems, |text| {
        let url = Url::parse(&if text.contains("://") { text.into() } else { format!("nats://{text}") }).ok()?;
        (["nats", "tls"].contains(&url.scheme()) && url.has_host() && url.path().len() <= 1).then_some(url)
    })
}
