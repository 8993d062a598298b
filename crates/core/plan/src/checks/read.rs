//! A service's `check`.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use input::{Files, Problems, Table, Value, quote_path};
use steer::{SiteId, Target};
use wire::{Name, Rtype};

use super::{Check, Http, Metric, Pattern, Test, Tls, Vantage, Voting, Watch, headers, snmp};
use crate::names;

const MAX_CHECKS: usize = 16;
const EVERY: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(86_400);
/// Start-up and reload wait for a first result, and so for as long as this.
const TIMEOUT: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(60);
const MAX_STREAK: u32 = 1000;
const MAX_TEXT_BYTES: usize = 4096;
const MAX_CA_BYTES: u64 = 4 << 20;
const GRPC_HEALTH_PATH: &str = "/grpc.health.v1.Health/Check";
const AGENT_METRIC: &str = "waypost_host_load";

/// A check as its service states it, for any server.
#[derive(Clone, Debug, PartialEq)]
pub struct Template {
    /// What is tested in place of the server itself.
    address: Option<Target>,
    port: u16,
    test: Arc<Test>,
    every: Duration,
    timeout: Duration,
    rise: u32,
    fall: u32,
    voting: Option<Arc<Voting>>,
}

impl Template {
    /// The same check for the addresses of `host`. That name goes in the Host header and SNI, unless the check has its own
    /// or tests another name.
    pub fn for_host(&self, host: &Name) -> Self {
        if matches!(self.address, Some(Target::Alias(_))) {
            return self.clone();
        }
        let mut test = Test::clone(&self.test);
        if let Test::Http(http)
        | Test::Grpc { http, .. }
        | Test::Hls { http, .. }
        | Test::Prometheus { http, .. }
        | Test::Agent { http, .. } = &mut test
        {
            let usual_port = if http.tls.is_some() { 443 } else { 80 };
            let port = if self.port == usual_port { String::new() } else { format!(":{}", self.port) };
            http.host.get_or_insert_with(|| format!("{host}{port}"));
        }
        Self { test: test.into(), ..self.clone() }
    }

    /// Whether it tests the server itself, and not an `address` of its own.
    pub fn tests_the_server(&self) -> bool {
        self.address.is_none()
    }

    /// Its own `address`, if that is not public. A name's addresses are known only when the check is made.
    pub fn private_address(&self) -> Option<IpAddr> {
        match self.address {
            Some(Target::Address(address)) if !netmap::is_public(address) => Some(address),
            _ => None,
        }
    }

    /// The sites that its `from` names.
    pub fn named_sites(&self) -> impl Iterator<Item = &str> {
        let listed = self.voting.iter().filter_map(|voting| match &voting.from {
            Vantage::Listed(sites) => Some(sites),
            Vantage::All | Vantage::Count(_) => None,
        });
        listed.flatten().map(|site| &**site)
    }

    pub fn watch(&self, target: &Target, public_only: bool) -> Watch {
        let Self { port, every, timeout, rise, fall, .. } = *self;
        Watch {
            check: Arc::new(Check {
                target: self.address.as_ref().unwrap_or(target).clone(),
                port,
                test: self.test.clone(),
                every,
                timeout,
                public_only,
                voting: self.voting.clone(),
            }),
            rise,
            fall,
        }
    }
}

/// Reads the keys of one kind, and gives its usual port, if it has one.
type ReadKind = fn(&mut KindReader<'_>) -> (Option<Test>, Option<u16>);

const KINDS: [(&str, ReadKind); 11] = [
    ("tcp", |_| (Some(Test::Tcp), None)),
    ("http", |check| (Some(Test::Http(check.page(false))), Some(80))),
    ("https", |check| (Some(Test::Http(check.page(true))), Some(443))),
    ("ping", |_| (Some(Test::Ping), None)),
    ("grpc", |check| (Some(check.grpc()), None)),
    ("ftp", |_| (Some(Test::Ftp), Some(21))),
    ("stream", |check| check.stream()),
    ("dns", |check| (check.dns(), Some(53))),
    ("snmp", |check| (snmp::check(check.table, check.alone, check.problems).map(Test::Snmp), Some(snmp::PORT))),
    ("prometheus", |check| (check.metric(None).map(|(http, metric)| Test::Prometheus { http, metric }), None)),
    ("agent", |check| {
        (check.metric(Some(AGENT_METRIC)).map(|(http, metric)| Test::Agent { http, metric }), Some(9153))
    }),
];

struct KindReader<'a> {
    table: &'a mut Table,
    /// It is the service's only check.
    alone: bool,
    files: &'a dyn Files,
    problems: &'a mut Problems,
}

pub fn read(
    service: &mut Table,
    sites: &HashMap<String, SiteId>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Vec<Template> {
    let values = service.list("check");
    if let Some(extra) = values.get(MAX_CHECKS) {
        problems.error(&extra.place, format!("a service may have {MAX_CHECKS} checks; remove some"));
    }
    let alone = values.len() == 1;
    values
        .into_iter()
        .take(MAX_CHECKS)
        .filter_map(|value| template(value.into_table(problems)?, alone, sites, files, problems))
        .collect()
}

/// For a table whose checks, even an empty list of them, take the place of those that it would inherit.
pub fn read_if_present(
    table: &mut Table,
    sites: &HashMap<String, SiteId>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Option<Arc<[Template]>> {
    let is_present = table.has("check");
    let templates = read(table, sites, files, problems);
    is_present.then(|| templates.into())
}

fn template(
    mut table: Table,
    alone: bool,
    sites: &HashMap<String, SiteId>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Option<Template> {
    let kind = match table.take("kind") {
        Some(kind) => kind.choice(&KINDS.map(|kind| (kind.0, kind)), problems),
        None => {
            problems
                .error(&table.place, "this check has no `kind`; add one such as kind = \"tcp\", \"http\" or \"https\"");
            None
        }
    };
    // A check of unknown kind is read as https, the likeliest with the most keys, so that its other faults are found too.
    let (_, read_kind) = kind.or(KINDS.into_iter().find(|(name, _)| *name == "https")).unwrap_or(KINDS[0]);
    let (test, default_port) = read_kind(&mut KindReader { table: &mut table, alone, files, problems });
    let article = if kind.is_some_and(|(name, _)| ["http", "https", "ftp", "snmp", "agent"].contains(&name)) {
        "an"
    } else {
        "a"
    };
    let within = kind.map_or("a check".into(), |(name, _)| format!("{article} {name} check"));
    let errors = problems.errors();
    let port = if test == Some(Test::Ping) { Some(0) } else { port(&mut table, default_port, problems) };
    if port.is_none() && problems.errors() == errors {
        problems.error(&table.place, format!("{within} has no default port; add `port`"));
    }
    let Timing { every, timeout } = timing(&mut table, 5, problems);
    let mut streak = |key| table.take(key).and_then(|value| value.integer(1..=MAX_STREAK, problems));
    let rise = streak("rise").unwrap_or(2);
    let fall = streak("fall").unwrap_or(3);
    let address = table.take("address").and_then(|value| tested_address(&value, problems));
    let from = table.take("from").and_then(|value| Vantage::read(value, sites, problems));
    let voting = from.map(|from| Arc::new(Voting { from, rise, fall }));
    table.finish(&within, problems);
    kind.and(Some(Template { address, port: port?, test: test?.into(), every, timeout, rise, fall, voting }))
}

fn tested_address(value: &Value, problems: &mut Problems) -> Option<Target> {
    value.parsed("one host's IP address or name, with no port", problems, |text| match text.parse::<IpAddr>() {
        Ok(address) => {
            let address = address.to_canonical();
            let is_one_host = !address.is_unspecified() && !address.is_multicast() && address != Ipv4Addr::BROADCAST;
            is_one_host.then_some(Target::Address(address))
        }
        // The system's resolver would take a name that ends in a number, such as 192.0.2, for a short form of an address.
        Err(_) if text.trim_end_matches('.').rsplit('.').next()?.bytes().all(|byte| byte.is_ascii_digit()) => None,
        Err(_) if text.contains(':') => None,
        Err(_) => names::domain(&host(text)?).ok().map(Target::Alias),
    })
}

pub fn port(table: &mut Table, default: Option<u16>, problems: &mut Problems) -> Option<u16> {
    table.take("port").map_or(default, |port| port.integer(1..=65_535, problems).map(|port| port as u16))
}

pub struct Timing {
    pub every: Duration,
    pub timeout: Duration,
}

pub fn timing(table: &mut Table, default_every_seconds: u64, problems: &mut Problems) -> Timing {
    let every = table.take("every").and_then(|value| value.duration(EVERY, problems));
    let timeout = table.take("timeout").and_then(|value| value.duration(TIMEOUT, problems));
    Timing {
        every: every.unwrap_or(Duration::from_secs(default_every_seconds)),
        timeout: timeout.unwrap_or(Duration::from_secs(2)),
    }
}

pub fn text(value: &Value, problems: &mut Problems) -> Option<String> {
    match value.as_text() {
        Some(text) if text.len() <= MAX_TEXT_BYTES => Some(text.into()),
        _ => value.wrong(&format!("text in quotes, of {MAX_TEXT_BYTES} bytes at most"), problems),
    }
}

impl KindReader<'_> {
    fn flag(&mut self, key: &'static str, default: bool) -> bool {
        self.table.take(key).and_then(|value| value.flag(self.problems)).unwrap_or(default)
    }

    fn required(&mut self, key: &'static str, example: &str) -> Option<Value> {
        let value = self.table.take(key);
        if value.is_none() {
            self.problems.error(&self.table.place, format!("this check needs `{key}`, such as \"{example}\""));
        }
        value
    }

    fn path(&mut self, value: Option<Value>) -> Option<String> {
        let plain = |byte: u8| byte.is_ascii_graphic() && !b"\"#<>\\^`{|}".contains(&byte);
        value?.parsed("a path such as \"/health\", with %XX for spaces and odd characters", self.problems, |text| {
            (text.starts_with('/') && text.len() <= MAX_TEXT_BYTES && text.bytes().all(plain)).then(|| text.into())
        })
    }

    fn request(&mut self, path: String, secure: bool) -> Http {
        let key = self.table.take("host");
        let headers = headers::read(self.table, self.problems);
        if let Some(header) = headers.host.as_ref().filter(|_| key.is_some()) {
            self.problems.error(&header.place, "`host` sets the Host header too; keep one of the two");
        }
        let host = key
            .or(headers.host)
            .and_then(|value| value.parsed("a host name such as \"www.example.com\"", self.problems, host));
        let tls = secure.then(|| tls(self.table, self.files, self.problems));
        Http { path, host, headers: headers.fields, tls, ..Http::default() }
    }

    fn grpc(&mut self) -> Test {
        let service = self.table.take("service").and_then(|value| text(&value, self.problems)).unwrap_or_default();
        let secure = self.flag("tls", false);
        let http = self.request(GRPC_HEALTH_PATH.into(), secure);
        for header in
            http.headers.iter().filter(|header| header.name == "content-type" || header.name.starts_with("grpc-"))
        {
            self.problems
                .error(&self.table.place, format!("header `{}` belongs to gRPC itself; remove it", header.name));
        }
        Test::Grpc { http, service }
    }

    fn page(&mut self, secure: bool) -> Http {
        let path = self.table.take("path");
        let path = self.path(path).unwrap_or("/".into());
        let statuses = self
            .table
            .list("status")
            .iter()
            .filter_map(|value| value.integer(100..=599, self.problems))
            .map(|n| n as u16)
            .collect();
        let expect =
            self.table.take("expect").and_then(|value| text(&value, self.problems)).filter(|text| !text.is_empty());
        let pattern = self.table.take("pattern").and_then(|value| Pattern::read(&value, self.files, self.problems));
        Http { statuses, expect, pattern, ..self.request(path, secure) }
    }

    fn stream(&mut self) -> (Option<Test>, Option<u16>) {
        if self.table.take("protocol").and_then(|value| value.choice(&[("hls", false), ("rtsp", true)], self.problems))
            == Some(true)
        {
            let path = self.table.take("path");
            return (Some(Test::Rtsp { path: self.path(path).unwrap_or("/".into()) }), Some(554));
        }
        let path = self.required("path", "/live/index.m3u8");
        let secure = self.flag("tls", false);
        let live = self.flag("live", true);
        let path = self.path(path).unwrap_or_default();
        (Some(Test::Hls { http: self.request(path, secure), live }), Some(if secure { 443 } else { 80 }))
    }

    fn dns(&mut self) -> Option<Test> {
        let name = self
            .required("name", "example.com")
            .and_then(|value| value.parsed("a domain name", self.problems, |text| Name::parse(text).ok()));
        let expect = self
            .table
            .take("expect")
            .and_then(|value| value.parsed("an IP address", self.problems, |text| text.parse::<IpAddr>().ok()));
        let rtype = self.table.take("type").and_then(|value| {
            let is_ordinary = |rtype: &Rtype| !matches!(*rtype, Rtype::AXFR | Rtype::IXFR | Rtype::OPT);
            value.parsed("a record type such as \"SOA\"", self.problems, |text| {
                Rtype::parse(text.as_bytes()).filter(is_ordinary)
            })
        });
        let default = if expect.is_some_and(|address| address.is_ipv6()) { Rtype::AAAA } else { Rtype::A };
        Some(Test::Dns { name: name?, rtype: rtype.unwrap_or(default), expect })
    }

    fn metric(&mut self, default: Option<&str>) -> Option<(Http, Metric)> {
        let name = if default.is_some() { self.table.take("metric") } else { self.required("metric", "node_load1") };
        let plain = |text: &str| {
            !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:".contains(&byte))
        };
        let wanted = "a metric's name alone, such as \"node_load1\"; its labels go in `labels`";
        let name = name
            .and_then(|value| value.parsed(wanted, self.problems, |text| plain(text).then(|| text.into())))
            .or(default.map(String::from));
        let labels = self.table.entries("labels", self.problems);
        let labels =
            labels.iter().filter_map(|value| Some((value.key.to_string(), text(value, self.problems)?))).collect();
        let path = self.table.take("path");
        let secure = self.flag("tls", false);
        let path = self.path(path).unwrap_or("/metrics".into());
        Some((self.request(path, secure), Metric { name: name?, labels }))
    }
}

/// A `Host` header: a name or an IPv4 address, perhaps with a port.
pub fn host(text: &str) -> Option<String> {
    let name = text.split_once(':').map_or(Some(text), |(name, port)| port.parse::<u16>().ok().map(|_| name))?;
    let ascii = wire::name::to_ascii(name).ok()?;
    let plain = ascii.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    (plain && wire::Name::parse(&ascii).is_ok()).then(|| format!("{ascii}{}", &text[name.len()..]))
}

pub fn tls(table: &mut Table, files: &dyn Files, problems: &mut Problems) -> Tls {
    let verify = table.take("verify").and_then(|value| value.flag(problems)).unwrap_or(true);
    match (table.take("ca"), verify) {
        (None, true) => Tls::SystemRoots,
        (None, false) => Tls::Unverified,
        (Some(ca), true) => authorities(&ca, files, problems).unwrap_or(Tls::SystemRoots),
        (Some(ca), false) => {
            problems.error(&ca.place, "`ca` is not used with verify = false; remove one of them");
            Tls::Unverified
        }
    }
}

/// A `ca` file.
pub fn authorities(value: &Value, files: &dyn Files, problems: &mut Problems) -> Option<Tls> {
    let path = value.path(problems)?;
    let read = input::reuse(files, path.clone(), problems, |files, _| {
        let pem = files.read_text(&path, MAX_CA_BYTES)?;
        let has_certificate = String::from_utf8_lossy(&pem).contains("-----END CERTIFICATE-----");
        if has_certificate { Ok(Tls::Roots(pem.into())) } else { Err(String::from("it holds no PEM certificate")) }
    });
    read.map_err(|why| problems.error(&value.place, format!("cannot read {}: {why}", quote_path(&path)))).ok()
}
