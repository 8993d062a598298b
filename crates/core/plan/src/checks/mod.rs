//! What is tested of a server or a switch, and how often.

mod headers;
mod pattern;
mod read;
mod snmp;
mod vantage;

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

pub use headers::Header;
pub use input::Trust as Tls;
pub use pattern::{Pattern, PatternSearch, TooComplex};
pub(crate) use read::{Template, read, read_if_present};
pub use read::{authorities, host, tls};
pub(crate) use snmp::switch;
pub use snmp::{Security, Snmp};
use steer::Target;
pub use vantage::{Vantage, Voting};
use wire::{Name, Rtype};

/// One test of one server. Services whose checks are equal share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Check {
    pub target: Target,
    /// It is 0 for a ping.
    pub port: u16,
    pub test: Arc<Test>,
    pub every: Duration,
    pub timeout: Duration,
    /// It may reach no private network.
    pub public_only: bool,
    /// This is present if several sites make the check.
    pub voting: Option<Arc<Voting>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    Tcp,
    Ping,
    Http(Http),
    Ftp,
    /// With `live`, the playlist must advance.
    Hls {
        http: Http,
        live: bool,
    },
    Rtsp {
        path: String,
    },
    Dns {
        name: Name,
        rtype: Rtype,
        expect: Option<IpAddr>,
    },
    /// An empty `service` asks about the server as a whole.
    Grpc {
        http: Http,
        service: String,
    },
    Snmp(Snmp),
    /// A switch's octet counters, which give bits a second.
    Octets(Snmp),
    Prometheus {
        http: Http,
        metric: Metric,
    },
    /// Another node's figure for its host.
    Agent {
        http: Http,
        metric: Metric,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Http {
    pub path: String,
    /// For the Host header and SNI, in place of the server's own address or name.
    pub host: Option<String>,
    /// The statuses that pass. If the list is empty, 200 to 399 do.
    pub statuses: Vec<u16>,
    pub expect: Option<String>,
    pub pattern: Option<Pattern>,
    pub headers: Vec<Header>,
    pub tls: Option<Tls>,
}

/// The samples of this name that have these labels, and perhaps others.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Metric {
    pub name: String,
    pub labels: Vec<(String, String)>,
}

/// A check, and how many of its results in a row change a server's state.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Watch {
    pub check: Arc<Check>,
    pub rise: u32,
    pub fall: u32,
}

impl Test {
    pub fn http(&self) -> Option<&Http> {
        match self {
            Self::Http(http)
            | Self::Grpc { http, .. }
            | Self::Hls { http, .. }
            | Self::Prometheus { http, .. }
            | Self::Agent { http, .. } => Some(http),
            _ => None,
        }
    }

    /// Whether its load is a figure that it reads, and not its response time.
    pub fn reads_a_figure(&self) -> bool {
        match self {
            Self::Snmp(snmp) => snmp.expect.is_none(),
            _ => matches!(self, Self::Octets(_) | Self::Prometheus { .. } | Self::Agent { .. }),
        }
    }
}

/// It never shows a secret.
impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url())?;
        if let Some(Http { host: Some(host), .. }) = self.test.http() {
            write!(f, " as {host}")?;
        }
        if let Some(http) = self.test.http().filter(|http| !http.headers.is_empty()) {
            let names: Vec<&str> = http.headers.iter().map(|header| header.name.as_str()).collect();
            write!(f, " with {}", names.join(", "))?;
        }
        match &*self.test {
            Test::Http(Http { expect: Some(text), .. }) | Test::Snmp(Snmp { expect: Some(text), .. }) => {
                write!(f, " for {text:?}")?;
            }
            Test::Dns { expect: Some(address), .. } => write!(f, " for {address}")?,
            Test::Grpc { service, .. } if !service.is_empty() => write!(f, " for {service:?}")?,
            Test::Prometheus { metric, .. } | Test::Agent { metric, .. } => {
                write!(f, " for {}", metric.name)?;
                metric.labels.iter().try_for_each(|(label, value)| write!(f, " {label}={value:?}"))?;
            }
            _ => {}
        }
        if let Some(Http { pattern: Some(pattern), .. }) = self.test.http() {
            write!(f, " matching {pattern}")?;
        }
        self.voting.iter().try_for_each(|voting| write!(f, " from {}", voting.from))
    }
}

impl Check {
    /// The number by which nodes name this check to each other, so it must be the same in every release.
    ///
    /// No secret can be read from it. Headers' values count, through a one-way hash, because a check with the wrong
    /// token must not have its failures taken for those of one with the right token.
    pub fn key(&self) -> u64 {
        let http = self.test.http().map(|http| (&http.statuses, http.tls == Some(Tls::Unverified)));
        let is_live = matches!(*self.test, Test::Hls { live: true, .. });
        let every = self.every.as_millis();
        let timeout = self.timeout.as_millis();
        let mut text = format!("{self} {every} {timeout} {} {is_live} {http:?}", self.public_only);
        for header in self.test.http().iter().flat_map(|http| &http.headers) {
            text += &format!(" {}", blake3::hash(header.value.as_bytes()));
        }
        if let Some(voting) = &self.voting {
            text += &format!(" {} {}", voting.rise, voting.fall);
            if let Vantage::Listed(sites) = &voting.from {
                text.extend(sites.iter().flat_map(|site| [" ", &**site]));
            }
        }
        wire::digest(0, text.as_bytes())
    }

    pub fn url(&self) -> String {
        let (scheme, path) = match (&*self.test, self.test.http()) {
            (Test::Ping, _) => return format!("ping://{}", self.host()),
            (Test::Grpc { http, .. }, _) => (if http.tls.is_some() { "grpcs" } else { "grpc" }, String::new()),
            (_, Some(http)) => (if http.tls.is_some() { "https" } else { "http" }, http.path.clone()),
            (Test::Ftp, _) => ("ftp", String::new()),
            (Test::Rtsp { path }, _) => ("rtsp", path.clone()),
            (Test::Dns { name, rtype, .. }, _) => ("dns", format!("/{name}?type={rtype}")),
            (Test::Snmp(snmp) | Test::Octets(snmp), _) => ("snmp", format!("/{}", snmp.oids_text())),
            (Test::Tcp, _) => ("tcp", String::new()),
            (Test::Http(_) | Test::Hls { .. } | Test::Prometheus { .. } | Test::Agent { .. }, None) => {
                ("http", String::new())
            }
        };
        format!("{scheme}://{}:{}{path}", self.host(), self.port)
    }

    /// The server as a URL writes it.
    pub fn host(&self) -> String {
        match &self.target {
            Target::Address(IpAddr::V6(address)) => format!("[{address}]"),
            target => target.to_string(),
        }
    }

    /// A result older than this says nothing.
    pub fn lifetime(&self) -> Duration {
        3 * self.every + self.timeout + Duration::from_secs(2)
    }
}
