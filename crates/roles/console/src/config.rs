//! The `[console]` table of the configuration.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use input::{Files, Place, Problems, Table, Value, quote_path};
use lettre::message::Mailbox;
use net::tls::Pair;
use rank::RateCard;
use url::{Position, Url};

const DAY: Duration = Duration::from_secs(86_400);
const MAX_RECIPIENTS: usize = 32;

#[derive(Clone)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub census: Option<CensusConfig>,
    pub(crate) certificate: Option<Pair>,
    pub(crate) url: Option<String>,
    pub(crate) provider: Provider,
    /// Customers without a domain get a name under it.
    pub(crate) domain: Option<String>,
    /// What customers delegate their zones to, and point their hosts at.
    pub(crate) name_servers: Vec<String>,
    pub(crate) edge_name: Option<String>,
    pub(crate) signup: bool,
    /// A change that removes most zones, services or origins must say that it means to.
    pub(crate) guard_removals: bool,
    pub(crate) rates: Option<Arc<RateCard>>,
    pub(crate) mail: Option<Mail>,
    pub(crate) alerts: Alerts,
    /// The table as it was written.
    written: plan::settings::Settings,
}

impl PartialEq for Config {
    fn eq(&self, other: &Self) -> bool {
        self.written == other.written
    }
}

impl Eq for Config {}

/// Who runs the network, as the pages, mail and invoices name them.
#[derive(Clone)]
pub struct Provider {
    pub name: String,
    /// The postal address that is printed on invoices.
    pub address: String,
}

#[derive(Clone, Default)]
pub struct CensusConfig {
    pub logs: Vec<PathBuf>,
    /// The rate at which one client is assumed to ask, in queries a second.
    pub client_rate: Option<f64>,
}

#[derive(Clone)]
pub struct Mail {
    pub server: Url,
    pub from: Mailbox,
    pub login: Option<(String, String)>,
    pub trust: plan::Tls,
    /// The name to give in EHLO, in place of the host's own.
    pub hello_name: Option<String>,
}

#[derive(Clone)]
pub struct Alerts {
    pub mail: Vec<String>,
    pub webhooks: Vec<Url>,
    pub wait: Duration,
    pub every: Duration,
}

impl Config {
    pub fn read(mut table: Table, files: &dyn Files, problems: &mut Problems) -> Self {
        let written = table.to_json();
        let listen = table.listen(([127, 0, 0, 1], 8053).into(), problems);
        let certificate = table.take("certificate");
        if let Some(open) = listen.iter().find(|address| !address.ip().is_loopback() && certificate.is_none()) {
            let way = "add certificate = { chain = \"fullchain.pem\", key = \"privkey.pem\" }";
            problems
                .error(&table.place, format!("`{open}` is not a loopback address, so the console needs TLS; {way}"));
        }
        let url = table.take("url").and_then(|value| {
            value.parsed("a URL without a path, such as \"https://console.example.com\"", problems, |text| {
                web_url(text)
                    .filter(|url| &url[Position::BeforePath..] == "/")
                    .map(|url| url.origin().ascii_serialization())
            })
        });
        let mut text = |key| table.take(key)?.text(problems).map(String::from);
        let provider = Provider {
            name: text("provider").unwrap_or("Waypost".into()),
            address: text("provider_address").unwrap_or_default(),
        };
        let mut host = |value: Value| value.parsed("a domain name", problems, plan::host_name);
        let domain = table.take("domain").and_then(&mut host);
        let edge_name = table.take("edge_name").and_then(&mut host);
        let name_servers = table.list("name_servers").into_iter().filter_map(host).collect();
        let signup = table.take("signup").and_then(|value| value.flag(problems)).unwrap_or(true);
        let guard_removals = table.take("guard_removals").and_then(|value| value.flag(problems)).unwrap_or(false);
        let rates = table.take("rates").and_then(|value| rates(&value, files, problems)).map(Arc::new);
        let census = table.table("census", problems).map(|table| census(table, problems));
        let mail = table.table("mail", problems).map(|table| mail(table, files, problems));
        let alerts = alerts(table.table("alerts", problems), mail.is_some(), problems);
        table.finish("[console]", problems);
        Self {
            listen,
            census,
            certificate: certificate.and_then(|value| Pair::read(value, problems)),
            url,
            provider,
            domain,
            name_servers,
            edge_name,
            signup,
            guard_removals,
            rates,
            mail: mail.flatten(),
            alerts,
            written,
        }
    }
}

fn web_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| {
        ["http", "https"].contains(&url.scheme()) && url.username().is_empty() && url.password().is_none()
    })
}

fn rates(value: &Value, files: &dyn Files, problems: &mut Problems) -> Option<RateCard> {
    let path = value.path(problems)?;
    let text = files.read_text(&path, RateCard::MAX_BYTES);
    let text =
        text.map_err(|why| problems.error(&value.place, format!("cannot read {}: {why}", quote_path(&path)))).ok()?;
    RateCard::parse(&text)
        .map_err(|rank::ParseError { line, why }| problems.error(&Place::whole(&path).at(line.unwrap_or(0)), why))
        .ok()
}

fn census(mut table: Table, problems: &mut Problems) -> CensusConfig {
    let logs = table.list("logs").iter().filter_map(|value| value.path(problems)).collect();
    let rate = table
        .take("client_rate")
        .and_then(|value| value.parsed("a rate such as \"2.63/h\"", problems, input::parse_rate));
    table.finish("[console.census]", problems);
    CensusConfig { logs, client_rate: rate }
}

fn mail(mut table: Table, files: &dyn Files, problems: &mut Problems) -> Option<Mail> {
    let place = table.place.clone();
    let server = table.take("server");
    let from = table.take("from");
    let login = input::login(&mut table, files, problems);
    let trust =
        table.take("ca").and_then(|value| plan::authorities(&value, files, problems)).unwrap_or(plan::Tls::SystemRoots);
    let hello_name =
        table.take("hello_name").and_then(|value| value.parsed("a domain name", problems, plan::host_name));
    table.finish("[console.mail]", problems);
    let Some((server, from)) = server.zip(from) else {
        problems.error(&place, "mail needs a `server`, such as \"smtp://127.0.0.1:25\", and a `from` address");
        return None;
    };
    let server = server.without_password(problems)?.parsed(
        "a URL such as \"smtp://mail.example.com:587\", or with smtps",
        problems,
        |text| Url::parse(text).ok().filter(|url| ["smtp", "smtps"].contains(&url.scheme()) && url.has_host()),
    );
    let from =
        from.parsed("a mail address, such as \"Billing <billing@example.com>\"", problems, |text| text.parse().ok());
    Some(Mail { server: server?, from: from?, login, trust, hello_name })
}

fn alerts(table: Option<Table>, can_mail: bool, problems: &mut Problems) -> Alerts {
    let mut alerts = Alerts {
        mail: Vec::new(),
        webhooks: Vec::new(),
        wait: Duration::from_secs(5),
        every: Duration::from_secs(300),
    };
    let Some(mut table) = table else { return alerts };
    let mail = table.list("mail");
    let webhooks = table.list("webhook");
    if mail.len() + webhooks.len() > MAX_RECIPIENTS {
        problems.error(&table.place, format!("alerts may have {MAX_RECIPIENTS} recipients; remove some"));
    }
    if !can_mail && let Some(first) = mail.first() {
        problems.error(&first.place, "alerts by mail need a [console.mail] table; add one");
    }
    let address = |text: &str| text.parse::<lettre::Address>().ok().map(|address| address.to_string());
    alerts.mail = mail.iter().filter_map(|value| value.parsed("a mail address", problems, address)).collect();
    alerts.webhooks =
        webhooks.iter().filter_map(|value| value.parsed("an http or https URL", problems, web_url)).collect();
    for (key, time) in [("wait", &mut alerts.wait), ("every", &mut alerts.every)] {
        *time = table.take(key).and_then(|value| value.duration(Duration::ZERO..=DAY, problems)).unwrap_or(*time);
    }
    table.finish("[console.alerts]", problems);
    alerts
}
