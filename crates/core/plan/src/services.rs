//! `[service."NAME"]` and its servers.

use std::net::IpAddr;
use std::time::Duration;

use input::{Files, Place, Problems, Table, Value, parse_duration, quote};
use steer::{AllDown, Factors, Lane, MAX_ANSWERS, Server, Target};
use wire::Name;
use zone::{Catalog, Holding};

use crate::checks::{self, Watch};
use crate::classes::milliseconds;
use crate::names;
use crate::sites::Sites;

const MAX_SERVICES: usize = 100_000;
const MAX_SERVERS: usize = 10_000;
const MAX_WEIGHT: u32 = 1_000_000_000;
const MAX_TIER: u32 = 1_000_000;
const MAX_FACTOR: f64 = 1e6;
const MAX_TTL: u32 = i32::MAX as u32;
const KEYS: [&str; 8] = ["ttl", "answers", "min_up", "all_down", "check", "score", "sticky", "server"];

pub struct Read {
    pub steering: steer::Service,
    pub watches: Vec<Vec<Watch>>,
    pub place: Place,
}

impl Read {
    pub fn warn_of_dead_aliases(&self, catalog: &Catalog, problems: &mut Problems) {
        for server in &self.steering.servers {
            let Target::Alias(target) = &server.target else { continue };
            let fault = match catalog.holding(target.wire()) {
                _ if wire::name::suffixes(target.wire()).count() <= 2 => "has one label; a `cname` is a whole name",
                Holding::Absent => "is not in its zone; add it, or correct the name",
                _ => continue,
            };
            problems.warn(&self.place, format!("server {} leads to `{target}`, which {fault}", quote(&server.name)));
        }
    }

    pub fn is_alias(&self) -> bool {
        self.steering.servers.first().is_some_and(|server| server.target.lane() == Lane::Alias)
    }
}

pub fn read(root: &mut Table, sites: &Sites, files: &dyn Files, problems: &mut Problems) -> Vec<Read> {
    let tables = names::domain_tables(root, "service", &KEYS, MAX_SERVICES, problems);
    tables.into_iter().map(|(name, table)| service(name, table, sites, files, problems)).collect()
}

fn service(name: Name, mut table: Table, sites: &Sites, files: &dyn Files, problems: &mut Problems) -> Read {
    let (subject, place) = (format!("service `{name}`"), table.place.clone());
    let answers = table.take("answers");
    let steering = steer::Service {
        ttl: table.take("ttl").and_then(|value| ttl(&value, problems)).unwrap_or(30),
        answers: answers.as_ref().and_then(|value| value.integer(1..=MAX_ANSWERS as u32, problems)).unwrap_or(1)
            as usize,
        min_up: table.take("min_up").and_then(|value| value.number(0.0..=1.0, problems)).unwrap_or(0.0),
        all_down: table
            .take("all_down")
            .and_then(|value| value.choice(&[("answer", AllDown::Answer), ("empty", AllDown::Empty)], problems))
            .unwrap_or(AllDown::Answer),
        factors: table.table("score", problems).map(|table| factors(table, problems)).unwrap_or_default(),
        servers: servers(&mut table, &name, sites, problems),
        name,
    };
    let templates = checks::read(&mut table, files, problems);
    table.refuse(&["sticky"], problems);
    table.finish(&subject, problems);

    let watches = steering
        .servers
        .iter()
        .map(|server| templates.iter().map(|check| check.watch(&server.target)).collect())
        .collect();
    let read = Read { steering, watches, place };
    if let Some(answers) = answers.filter(|_| read.is_alias() && read.steering.answers > 1) {
        answers.wrong::<()>("1, because a name can have only one CNAME", problems);
    }
    read
}

fn ttl(value: &Value, problems: &mut Problems) -> Option<u32> {
    let from_text = |text: &str| match text.parse() {
        Ok(seconds) => Some(seconds),
        Err(_) => parse_duration(text).filter(|ttl| ttl.subsec_nanos() == 0)?.as_secs().try_into().ok(),
    };
    let seconds = value.as_integer().or_else(|| from_text(value.as_text()?.trim()));
    let ttl = seconds.and_then(|seconds| u32::try_from(seconds).ok()).filter(|ttl| *ttl <= MAX_TTL);
    ttl.or_else(|| value.wrong(&format!("whole seconds up to {MAX_TTL}, such as 30 or \"5m\""), problems))
}

fn factors(mut table: Table, problems: &mut Problems) -> Factors {
    let default = Factors::default();
    let [latency, cost] = [("latency", default.latency), ("cost", default.cost)].map(|(key, default)| {
        table.take(key).and_then(|value| value.number(0.0..=MAX_FACTOR, problems)).unwrap_or(default)
    });
    for (key, default) in [("load", 0.0), ("loss", 20.0), ("link", 0.0)] {
        if let Some(value) = table.take(key)
            && value.number(0.0..=MAX_FACTOR, problems).is_some_and(|factor| factor != default && factor != 0.0)
        {
            problems.warn(&value.place, format!("`{key}` has no effect in this version, which does not measure it"));
        }
    }
    let tolerance = table
        .take("tolerance")
        .and_then(|value| value.duration(Duration::ZERO..=Duration::from_secs(86_400), problems));
    table.finish("`score`", problems);
    Factors { latency, cost, tolerance: tolerance.map_or(default.tolerance, milliseconds) }
}

fn servers(table: &mut Table, service: &Name, sites: &Sites, problems: &mut Problems) -> Vec<Server> {
    let errors = problems.errors();
    let mut servers: Vec<Server> = Vec::new();
    for entry in names::entries(table, "server", MAX_SERVERS, problems) {
        let place = entry.place.clone();
        let Some(server) = server(entry, sites, problems) else { continue };
        let is_alias = |server: &Server| server.target.lane() == Lane::Alias;
        let fault = match servers.first() {
            Some(first) if is_alias(first) != is_alias(&server) => {
                format!("and server {} mix `address` and `cname`; use one kind in a service", quote(&first.name))
            }
            _ if matches!(&server.target, Target::Alias(name) if name == service) => {
                "is a CNAME to its own service; name another".into()
            }
            _ => {
                servers.push(server);
                continue;
            }
        };
        problems.error(&place, format!("server {} {fault}", quote(&server.name)));
    }
    if servers.is_empty() && problems.errors() == errors {
        let example = format!("[service.\"{service}\".server], as in a = {{ address = \"192.0.2.1\" }}");
        problems.error(&table.place, format!("service `{service}` has no servers; list them under {example}"));
    }
    servers
}

fn server(entry: Value, sites: &Sites, problems: &mut Problems) -> Option<Server> {
    let name = names::label(&entry, "server", problems);
    let subject = format!("server {}", quote(&name));
    if entry.as_text().is_some() {
        return entry.wrong("a table, as in { address = \"192.0.2.1\" }", problems);
    }
    let mut table = entry.into_table(problems)?;
    let target = match (table.take("address"), table.take("cname")) {
        (Some(value), None) => address(&value, problems),
        (None, Some(value)) => alias(&value, problems),
        _ => {
            problems.error(&table.place, format!("{subject} must have either `address` or `cname`"));
            None
        }
    };
    let site = table.take("site").and_then(|value| {
        let site = value.text(problems)?;
        sites.find(site, &format!("{subject} is at"), &value.place, problems)
    });
    let weight = table.take("weight").and_then(|value| match value.as_integer() {
        Some(0) => value.wrong("at least 1; to hold a server back, give it a higher `tier` or drain it", problems),
        _ => value.integer(1..=MAX_WEIGHT, problems),
    });
    let tier = table.take("tier").and_then(|value| value.integer(0..=MAX_TIER, problems));
    table.finish(&subject, problems);
    Some(Server { name, target: target?, site, weight: weight.unwrap_or(1), tier: tier.unwrap_or(1) })
}

fn address(value: &Value, problems: &mut Problems) -> Option<Target> {
    let wanted = "one IP address with no port, such as \"192.0.2.1\" (a host name goes in `cname`)";
    value.parsed(wanted, problems, |text| text.parse().ok()).map(Target::Address)
}

fn alias(value: &Value, problems: &mut Problems) -> Option<Target> {
    let text = value.text(problems)?.trim();
    match names::domain(text) {
        _ if text.parse::<IpAddr>().is_ok() => value.wrong("a name (an address goes in `address`)", problems),
        Ok(name) => Some(Target::Alias(name)),
        Err(why) => value.wrong(&format!("a domain name, but {why}"), problems),
    }
}
