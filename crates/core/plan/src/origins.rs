//! `[origin."NAME"]`: the hosts that edges serve, and where their content comes from.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cache::{Millis, Query, Rule, Rules, target};
use input::{Diagnosis, Files, Hint, Place, ProblemKind, Problems, Severity, Table, Value, quote};
use url::{Position, Url};

use crate::events::{self, Event};
use crate::names::{domain, domain_tables, entries};
use crate::{Tls, checks};

const MAX_ORIGINS: usize = 100_000;
/// The most entries in each of an origin's lists: aliases, paths and query parameters.
const MAX_LISTED: usize = 1000;
const KEYS: [&str; 9] = ["url", "aliases", "backup", "host", "path", "live", "default_ttl", "query", "acme"];
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Debug, Default)]
pub struct Origin {
    pub name: String,
    pub aliases: Vec<String>,
    /// Other origins' hosts, which the first segment of a path may name.
    pub path_hosts: Vec<String>,
    /// The origin, then its backup. There is none where everything is published or pushed.
    pub servers: Vec<WebServer>,
    /// The `Host` that they are sent.
    pub host: String,
    pub rules: Rules,
    pub events: Vec<Arc<Event>>,
    pub acme: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct WebServer {
    pub host: String,
    pub port: u16,
    /// Goes before every path. It has no final slash.
    pub base: String,
    /// Whom to trust, and the name to ask for.
    pub tls: Option<(Tls, String)>,
    /// The longest that the server may be silent.
    pub timeout: Duration,
    /// The server's address may not be in a private network.
    pub public_only: bool,
}

impl WebServer {
    /// Reads an `http` or `https` URL.
    pub fn at(url: &Url, trust: &Tls, timeout: Duration) -> Option<Self> {
        let host = url.host_str()?.trim_matches(['[', ']']).to_owned();
        let tls = (url.scheme() == "https").then(|| (trust.clone(), host.clone()));
        let port = url.port_or_known_default()?;
        let base = url.path().trim_end_matches('/').into();
        ["http", "https"].contains(&url.scheme()).then_some(Self { host, port, base, tls, timeout, public_only: false })
    }
}

/// A host as requests name it: in lower case, without a final dot.
pub fn host_name(text: &str) -> Option<String> {
    let name = domain(text).ok()?.to_string();
    (name != "." && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))).then_some(name)
}

pub fn read(root: &mut Table, files: &dyn Files, problems: &mut Problems) -> Vec<Arc<Origin>> {
    let mut origins = Vec::new();
    let mut places = Vec::new();
    let mut taken = HashMap::<String, Place>::new();
    for (name, table) in domain_tables(root, "origin", &KEYS, MAX_ORIGINS, problems) {
        let name = name.to_string();
        let place = table.place.clone();
        if host_name(&name).is_none() {
            let rule = "use letters, digits, `-` and `_`, and no wildcard";
            problems.error(&place, format!("origin {} is not a host name; {rule}", quote(&name)));
        }
        let origin = origin(name, table, files, problems);
        for host in [&origin.name].into_iter().chain(&origin.aliases) {
            if let Some(first) = taken.insert(host.clone(), place.clone()) {
                problems.error(&place, format!("{} already names the origin at {first}; keep one", quote(host)));
            }
        }
        origins.push(Arc::new(origin));
        places.push(place);
    }
    for (origin, place) in origins.iter().zip(&places) {
        for host in origin.path_hosts.iter().filter(|host| !taken.contains_key(*host)) {
            let hint = Hint::nearest(host, taken.keys().map(String::as_str))
                .unwrap_or_else(|| Hint::Advice(format!("add an [origin.\"{host}\"] table")));
            let cause = format!("`path_hosts` has {}, which is no origin", quote(host));
            let diagnosis = Diagnosis { kind: ProblemKind::UnknownOrigin, cause, hint: Some(hint) };
            problems.diagnose(place, Severity::Error, diagnosis);
        }
    }
    origins
}

fn origin(name: String, mut table: Table, files: &dyn Files, problems: &mut Problems) -> Origin {
    let servers = servers(&mut table, files, problems);
    let aliases = host_names(&mut table, "aliases", problems);
    let path_hosts = host_names(&mut table, "path_hosts", problems);
    let host = table
        .take("host")
        .and_then(|value| value.parsed("a host name, with or without a port", problems, checks::host));
    // A lifetime for the whole site says nothing about which of its pages are personal.
    let general = Rule { is_impersonal: false, ..rule(&mut table, &Rule::default(), problems) };
    let mut paths = Vec::new();
    for entry in entries(&mut table, "path", MAX_LISTED, problems) {
        let prefix = entry.key.clone();
        let place = entry.place.clone();
        if target::fault(&prefix).is_some() || prefix.contains(['*', '?']) {
            let example = format!("[origin.\"{name}\".path.\"/images/\"]");
            problems.error(&place, format!("{} is not the start of a path; head it as in {example}", quote(&*prefix)));
        }
        let Some(mut table) = entry.into_table(problems) else { continue };
        paths.push((target::plain(&prefix).into_owned(), rule(&mut table, &general, problems)));
        table.finish(&format!("path {}", quote(&*prefix)), problems);
    }
    let events = events::read(&mut table, !servers.is_empty(), files, problems);
    let mut rules = Rules { general, paths };
    rules.paths.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.len()));
    for event in &events {
        // What is pulled for an event stays for its window.
        let rule = Rule { default_ttl: Some(event.window), is_impersonal: true, ..rules.of(&event.path).clone() };
        let at = rules.paths.partition_point(|(prefix, _)| prefix.len() >= event.path.len());
        rules.paths.insert(at, (event.path.clone().into(), rule));
    }
    let acme = table.take("acme").and_then(|value| value.flag(problems)).unwrap_or(false);
    table.finish(&format!("origin {}", quote(&name)), problems);
    Origin { host: host.unwrap_or_else(|| name.clone()), name, aliases, path_hosts, servers, rules, events, acme }
}

fn host_names(table: &mut Table, key: &'static str, problems: &mut Problems) -> Vec<String> {
    let values = listed(table.list(key), problems);
    values
        .iter()
        .filter_map(|value| value.parsed("a host name, such as \"img.example.com\"", problems, host_name))
        .collect()
}

/// The first `MAX_LISTED` of the values. Any more are an error.
fn listed(mut values: Vec<Value>, problems: &mut Problems) -> Vec<Value> {
    if let Some(extra) = values.get(MAX_LISTED) {
        problems.error(&extra.place, format!("`{}` has more than {MAX_LISTED} entries; remove some", extra.key));
    }
    values.truncate(MAX_LISTED);
    values
}

fn servers(table: &mut Table, files: &dyn Files, problems: &mut Problems) -> Vec<WebServer> {
    let url = table.take("url");
    let backup = table.take("backup");
    if url.is_none()
        && let Some(backup) = &backup
    {
        problems.error(&backup.place, "there is a `backup` but no `url`; name the origin too");
    }
    let trust = checks::tls(table, files, problems);
    let sni = table.take("sni").and_then(|value| value.parsed("a host name", problems, host_name));
    let limits = Duration::from_millis(100)..=Duration::from_secs(3600);
    let timeout = table.take("timeout").and_then(|value| value.duration(limits, problems)).unwrap_or(DEFAULT_TIMEOUT);
    let public_only = table.take("public_only").and_then(|value| value.flag(problems)).unwrap_or(false);
    let read = |value: &Value| {
        // A value with a password is not repeated.
        if value.as_text().is_some_and(|text| text.contains('@')) {
            problems.error(&value.place, format!("`{}` holds an `@`; it cannot have a user or a password", value.key));
            return None;
        }
        let server =
            value.parsed("a URL without a query, such as \"https://origin.example.com\"", problems, |text| {
                let url = Url::parse(text).ok().filter(|url| url[Position::AfterPath..].is_empty())?;
                let mut server = WebServer::at(&url, &trust, timeout).filter(|server| server.port > 0)?;
                if let Some((_, name)) = &mut server.tls
                    && let Some(sni) = &sni
                {
                    name.clone_from(sni);
                }
                Some(WebServer { public_only, ..server })
            })?;
        let is_private = public_only && server.host.parse().is_ok_and(|address| !netmap::is_public(address));
        if is_private { value.wrong("at a public address", problems) } else { Some(server) }
    };
    url.iter().chain(&backup).filter_map(read).collect()
}

pub fn millis(value: Option<Value>, problems: &mut Problems) -> Option<Millis> {
    Some(value?.duration(Duration::ZERO..=YEAR, problems)?.as_millis() as Millis)
}

/// Reads a rule for caching. What the table does not give is taken from `wider`.
fn rule(table: &mut Table, wider: &Rule, problems: &mut Problems) -> Rule {
    let default_ttl = millis(table.take("default_ttl"), problems);
    let revalidate = millis(table.take("revalidate"), problems);
    let query = table.take("query").and_then(|value| query(value, problems));
    let heeds = table.take("client_directives").and_then(|value| value.flag(problems));
    let cached = table.take("cache").and_then(|value| value.flag(problems));
    Rule {
        default_ttl: default_ttl.or(wider.default_ttl),
        is_impersonal: default_ttl.is_some(),
        revalidate: revalidate.or(wider.revalidate),
        query: query.unwrap_or_else(|| wider.query.clone()),
        heeds_clients: heeds.unwrap_or(wider.heeds_clients),
        is_cached: cached.unwrap_or(wider.is_cached),
    }
}

fn query(value: Value, problems: &mut Problems) -> Option<Query> {
    if value.as_text().is_some() {
        let choices = [("keep", &Query::Keep), ("ignore", &Query::Ignore), ("sort", &Query::Sort)];
        return value.choice(&choices, problems).cloned();
    }
    let mut table = value.into_table(problems)?;
    let mut parameters = |key| {
        let names = listed(table.take(key)?.into_list(), problems);
        Some(names.iter().filter_map(|name| name.text(problems).map(String::from)).collect())
    };
    let only = parameters("only");
    let except = parameters("except");
    if only.is_some() == except.is_some() {
        problems.error(&table.place, "`query` needs either `only` or `except`, as in { except = [\"utm_*\"] }");
    }
    table.finish("`query`", problems);
    only.map(Query::Only).or(except.map(Query::Except))
}
