//! What is tested of a server or a switch, and how often.

mod read;
mod snmp;

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

pub use input::Trust as Tls;
pub(crate) use read::{Template, read, read_if_present};
pub use read::{authorities, host, tls};
pub(crate) use snmp::switch;
pub use snmp::{Security, Snmp};
use steer::Target;
use wire::{Name, Rtype};

/// One test of one server. Services whose checks are equal share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Check {
    pub target: Target,
    pub port: u16,
    pub test: Arc<Test>,
    pub every: Duration,
    pub timeout: Duration,
    /// It may reach no private network.
    pub public_only: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    Tcp,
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
            Self::Http(http) | Self::Hls { http, .. } | Self::Prometheus { http, .. } | Self::Agent { http, .. } => {
                Some(http)
            }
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
        match &*self.test {
            Test::Http(Http { expect: Some(text), .. }) | Test::Snmp(Snmp { expect: Some(text), .. }) => {
                write!(f, " for {text:?}")
            }
            Test::Dns { expect: Some(address), .. } => write!(f, " for {address}"),
            Test::Prometheus { metric, .. } | Test::Agent { metric, .. } => {
                write!(f, " for {}", metric.name)?;
                metric.labels.iter().try_for_each(|(label, value)| write!(f, " {label}={value:?}"))
            }
            _ => Ok(()),
        }
    }
}

impl Check {
    /// The number by which nodes name this check to each other, so it must be the same in every release. No secret goes
    /// into it.
    pub fn key(&self) -> u64 {
        let http = self.test.http().map(|http| (&http.statuses, http.tls == Some(Tls::Unverified)));
        let is_live = matches!(*self.test, Test::Hls { live: true, .. });
        let every = self.every.as_millis();
        let timeout = self.timeout.as_millis();
        wire::digest(0, format!("{self} {every} {timeout} {} {is_live} {http:?}", self.public_only).as_bytes())
    }

    pub fn url(&self) -> String {
        let (scheme, path) = match (&*self.test, self.test.http()) {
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
