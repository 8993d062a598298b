//! A service's `check`.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use input::{Files, Problems, Table, Value, quote_path};
use steer::Target;

const MAX_CHECKS: usize = 16;
const EVERY: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(86_400);
/// Start-up and reload wait for a first result, and so for as long as this.
const TIMEOUT: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(60);
const MAX_STREAK: u32 = 1000;
const MAX_TEXT_BYTES: usize = 4096;
const MAX_CA_BYTES: u64 = 4 << 20;

/// One test of one server. Services whose checks are equal share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Check {
    pub target: Target,
    pub port: u16,
    /// Without it, a TCP connection is the whole test.
    pub http: Option<Arc<Http>>,
    pub every: Duration,
    pub timeout: Duration,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Http {
    pub path: String,
    /// For the Host header and SNI, in place of the server's own address or name.
    pub host: Option<String>,
    /// Those that pass. If empty, 200 to 399 do.
    pub statuses: Vec<u16>,
    pub expect: Option<String>,
    pub tls: Option<Tls>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tls {
    SystemRoots,
    /// The authorities to trust, in PEM.
    Roots(Arc<[u8]>),
    Unverified,
}

/// A check, and how many of its results in a row change a server's state.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Watch {
    pub check: Arc<Check>,
    pub rise: u32,
    pub fall: u32,
}

/// A bundle can be large, and its length tells two apart well enough.
impl Hash for Tls {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_usize(if let Self::Roots(pem) = self { pem.len() } else { 0 });
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url())?;
        let Some(http) = &self.http else { return Ok(()) };
        http.host.iter().try_for_each(|host| write!(f, " as {host}"))?;
        http.expect.iter().try_for_each(|text| write!(f, " for {text:?}"))
    }
}

impl Check {
    pub fn url(&self) -> String {
        let scheme = self.http.as_ref().map_or("tcp", |http| if http.tls.is_some() { "https" } else { "http" });
        format!("{scheme}://{}:{}{}", self.host(), self.port, self.http.as_ref().map_or("", |http| &http.path))
    }

    /// The server as a URL writes it.
    pub fn host(&self) -> String {
        match &self.target {
            Target::Address(IpAddr::V6(address)) => format!("[{address}]"),
            target => target.to_string(),
        }
    }
}

/// A check as its service states it, for any server.
pub struct Template {
    port: u16,
    http: Option<Arc<Http>>,
    every: Duration,
    timeout: Duration,
    rise: u32,
    fall: u32,
}

impl Template {
    pub fn watch(&self, target: &Target) -> Watch {
        let Self { port, every, timeout, rise, fall, .. } = *self;
        Watch {
            check: Arc::new(Check { target: target.clone(), port, http: self.http.clone(), every, timeout }),
            rise,
            fall,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Tcp,
    Http,
    Https,
}

pub fn read(service: &mut Table, files: &dyn Files, problems: &mut Problems) -> Vec<Template> {
    let values = service.list("check");
    if let Some(extra) = values.get(MAX_CHECKS) {
        problems.error(&extra.place, format!("a service may have {MAX_CHECKS} checks; remove some"));
    }
    values
        .into_iter()
        .take(MAX_CHECKS)
        .filter_map(|value| template(value.into_table(problems)?, files, problems))
        .collect()
}

fn template(mut table: Table, files: &dyn Files, problems: &mut Problems) -> Option<Template> {
    let kind = match table.take("kind") {
        Some(kind) => kind.choice(&[("tcp", Kind::Tcp), ("http", Kind::Http), ("https", Kind::Https)], problems),
        None => {
            problems.error(&table.place, "this check has no `kind`; add kind = \"tcp\", \"http\" or \"https\"");
            None
        }
    };
    let port = match (table.take("port"), kind) {
        (Some(port), _) => port.integer(1..=65_535, problems).map(|port| port as u16),
        (None, Some(Kind::Tcp)) => {
            problems.error(&table.place, "a tcp check has no default port; add `port`");
            None
        }
        (None, Some(Kind::Https)) => Some(443),
        (None, _) => Some(80),
    };
    let [every, timeout] = [("every", EVERY, 5), ("timeout", TIMEOUT, 2)].map(|(key, range, default)| {
        table.take(key).and_then(|value| value.duration(range, problems)).unwrap_or(Duration::from_secs(default))
    });
    let [rise, fall] = [("rise", 2), ("fall", 3)].map(|(key, default)| {
        table.take(key).and_then(|value| value.integer(1..=MAX_STREAK, problems)).unwrap_or(default)
    });
    // A check of unknown kind is read as the kind with the most keys, so that its other faults are found too.
    let http = (kind != Some(Kind::Tcp)).then(|| {
        let tls = (kind != Some(Kind::Http)).then(|| tls(&mut table, files, problems));
        Arc::new(http(&mut table, tls, problems))
    });
    let within = match kind {
        Some(Kind::Tcp) => "a tcp check",
        Some(Kind::Http) => "an http check",
        _ => "a check",
    };
    table.finish(within, problems);
    kind.and(Some(Template { port: port?, http, every, timeout, rise, fall }))
}

fn http(table: &mut Table, tls: Option<Tls>, problems: &mut Problems) -> Http {
    let path = table.take("path").and_then(|value| {
        let plain = |byte: u8| byte.is_ascii_graphic() && !b"\"#<>\\^`{|}".contains(&byte);
        value.parsed("a path such as \"/health\", with %XX for spaces and odd characters", problems, |text| {
            (text.starts_with('/') && text.len() <= MAX_TEXT_BYTES && text.bytes().all(plain)).then(|| text.into())
        })
    });
    let host =
        table.take("host").and_then(|value| value.parsed("a host name such as \"www.example.com\"", problems, host));
    let statuses =
        table.list("status").iter().filter_map(|value| value.integer(100..=599, problems)).map(|n| n as u16).collect();
    let expect = table.take("expect").and_then(|value| match value.as_text() {
        Some(text) if text.len() <= MAX_TEXT_BYTES => Some(text.into()),
        _ => value
            .wrong(&format!("text in quotes, of {MAX_TEXT_BYTES} bytes at most, that the body must hold"), problems),
    });
    Http {
        path: path.unwrap_or("/".into()),
        host,
        statuses,
        expect: expect.filter(|text: &String| !text.is_empty()),
        tls,
    }
}

/// A name or an IPv4 address, perhaps with a port.
fn host(text: &str) -> Option<String> {
    let name = text.split_once(':').map_or(Some(text), |(name, port)| port.parse::<u16>().ok().map(|_| name))?;
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    (plain && wire::Name::parse(name).is_ok()).then(|| text.into())
}

fn tls(table: &mut Table, files: &dyn Files, problems: &mut Problems) -> Tls {
    let verify = table.take("verify").and_then(|value| value.flag(problems)).unwrap_or(true);
    match (table.take("ca"), verify) {
        (None, true) => Tls::SystemRoots,
        (None, false) => Tls::Unverified,
        (Some(ca), true) => roots(&ca, files, problems).unwrap_or(Tls::SystemRoots),
        (Some(ca), false) => {
            problems.error(&ca.place, "`ca` is not used with verify = false; remove one of them");
            Tls::Unverified
        }
    }
}

fn roots(value: &Value, files: &dyn Files, problems: &mut Problems) -> Option<Tls> {
    let path = value.path(problems)?;
    let why = match files.read_text(&path, MAX_CA_BYTES) {
        Ok(pem) if String::from_utf8_lossy(&pem).contains("-----END CERTIFICATE-----") => {
            return Some(Tls::Roots(pem.into()));
        }
        Ok(_) => "it holds no PEM certificate".into(),
        Err(why) => why,
    };
    problems.error(&value.place, format!("cannot read {}: {why}", quote_path(&path)));
    None
}
