//! The edges' hosts: their figures, logs, live events and purges.

use std::collections::{BTreeMap, BTreeSet};

use history::records::Span;
use plan::revision::{Entry, Kind};
use protocol::edge::{PurgeEverywhere, ReadAccessLog};
use protocol::{EventStatus, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::common::{Listing, Paging, Search, Times, matches_search};
use super::withheld::hosts_in;
use super::{edges, figures};
use crate::caller::{Caller, Permission};
use crate::clock::{self, Seconds};
use crate::problem::{Problem, Result};
use history::Metric;

#[derive(Clone, Default, Serialize, JsonSchema)]
pub struct Delivered {
    /// Of a host, or of a site.
    pub name: String,
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub errors: u64,
    /// Why the origin's last request failed, if it did.
    pub origin_fault: Option<String>,
}

/// Those that the caller sees.
pub fn names<'a>(caller: &Caller, status: &'a Status) -> BTreeSet<&'a String> {
    status.edges.iter().flat_map(|edge| &edge.hosts).map(|host| &host.host).filter(|host| caller.sees(host)).collect()
}

/// For each of the hosts, its figures at each site.
fn by_site(caller: &Caller, status: &Status, hosts: &[&str], span: Span) -> Result<Vec<Vec<Delivered>>> {
    let of = |metric| figures::by_site(caller, metric, hosts, span);
    let sums = [of(Metric::EdgeRequests)?, of(Metric::EdgeHits)?, of(Metric::EdgeBytes)?, of(Metric::EdgeErrors)?];
    let one = |(at, host): (usize, &&str)| {
        let mut faults: BTreeMap<&String, _> = sums[0][at].keys().map(|site| (site, None)).collect();
        for edge in &status.edges {
            let own = edge.hosts.iter().filter(|own| own.host == *host);
            faults.extend(own.map(|own| (edge.site.as_ref().unwrap_or(&edge.node), own.origin_fault.clone())));
        }
        let site = |(name, origin_fault): (&String, _)| {
            let [requests, hits, bytes, errors] = sums.each_ref().map(|sums| sums[at].get(name).copied().unwrap_or(0));
            Delivered { name: name.clone(), requests, hits, bytes, errors, origin_fault }
        };
        faults.into_iter().map(site).collect()
    };
    Ok(hosts.iter().enumerate().map(one).collect())
}

pub fn hosts(caller: &Caller, Search { q, times, paging }: Search) -> Result<Listing<Delivered>> {
    caller.require(Permission::Read)?;
    let status = caller.app.node.status()?;
    let span = times.span()?;
    let hosts =
        paging.of(names(caller, &status).into_iter().filter(|host| matches_search(host, &q)).map(String::as_str));
    let mut sites = by_site(caller, &status, &hosts.items, span)?.into_iter();
    hosts.try_map(|host| {
        let add = |sum: Delivered, site: Delivered| Delivered {
            requests: sum.requests + site.requests,
            hits: sum.hits + site.hits,
            bytes: sum.bytes + site.bytes,
            errors: sum.errors + site.errors,
            origin_fault: sum.origin_fault.or(site.origin_fault),
            ..sum
        };
        Ok(sites.next().into_iter().flatten().fold(Delivered { name: host.into(), ..Delivered::default() }, add))
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct OneHost {
    pub host: String,
    #[serde(flatten)]
    pub times: Times,
}

#[derive(Serialize, JsonSchema)]
pub struct Host {
    pub host: String,
    pub sites: Vec<Delivered>,
}

fn own_host(caller: &Caller, host: &str) -> Result<String> {
    let host = caller.visible_name("host", host)?;
    let status = caller.app.node.status()?;
    Some(host).filter(|host| names(caller, &status).contains(host)).ok_or(Problem::missing("host"))
}

pub fn host(caller: &Caller, OneHost { host, times }: OneHost) -> Result<Host> {
    caller.require(Permission::Read)?;
    let host = own_host(caller, &host)?;
    Ok(Host { sites: by_site(caller, &*caller.app.node.status()?, &[&host], times.span()?)?.concat(), host })
}

#[derive(Deserialize, JsonSchema)]
pub struct OfHost {
    /// All, if it is left out.
    pub host: Option<String>,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Deserialize, JsonSchema)]
pub struct LogQuestion {
    /// Only the provider may leave it out.
    pub host: Option<String>,
}

pub fn log(caller: &Caller, LogQuestion { host }: LogQuestion) -> Result<String> {
    caller.require(if host.is_some() { Permission::Read } else { Permission::ReadNetwork })?;
    let host = host.map(|host| own_host(caller, &host)).transpose()?;
    // The lines of the host's aliases come too, and one of those may have been another account's until lately.
    let status = caller.app.node.status()?;
    let origins = status.edges.iter().flat_map(|edge| &edge.hosts).filter(|it| Some(&it.host) == host.as_ref());
    let mut since = 0;
    for name in origins.flat_map(|origin| &origin.aliases).chain(&host).collect::<BTreeSet<_>>() {
        since = since.max(caller.previous_holder_until(name)?);
    }
    let logs =
        edges::ask_each(caller, ReadAccessLog { host }).map_err(|problem| Problem::unavailable(problem.detail))?;
    let lines = logs.iter().flat_map(|log| log.reply.split_inclusive('\n'));
    Ok(lines.filter(|line| since == 0 || time_of(line).is_some_and(|time| time > since)).collect())
}

/// Of a line in either of the access log's formats.
fn time_of(line: &str) -> Option<Seconds> {
    match serde_json::from_str::<serde_json::Value>(line) {
        Ok(fields) => clock::parse(fields["time"].as_str()?),
        Err(_) => {
            let time = line.split_once('[')?.1.split_once(']')?.0;
            jiff::Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", time).ok().map(|time| time.as_second())
        }
    }
}

pub fn live_events(caller: &Caller, OfHost { host, paging }: OfHost) -> Result<Listing<EventStatus>> {
    caller.require(Permission::Read)?;
    let host = host.map(|host| own_host(caller, &host)).transpose()?;
    let status = caller.app.node.status()?;
    let mut events: Vec<_> = status.edges.iter().flat_map(|edge| &edge.events).collect();
    events.retain(|event| caller.sees(&event.host) && host.as_ref().is_none_or(|host| *host == event.host));
    // Of each, the edge that was pushed to last.
    events.sort_by_key(|event| (&event.host, &event.name, std::cmp::Reverse(&event.last_push)));
    events.dedup_by_key(|event| (&event.host, &event.name));
    Ok(paging.of(events.into_iter().cloned()))
}

/// A URL of a host that the caller sees, spelt so that the edge can only read it the same way.
pub fn own_url(caller: &Caller, text: &str) -> Result<Url> {
    let text = text.trim();
    let url = Url::parse(&if text.contains("://") { text.into() } else { format!("https://{text}") }).ok();
    let url = url.filter(|url| {
        ["http", "https"].contains(&url.scheme()) && url[Position::BeforeUsername..Position::BeforeHost].is_empty()
    });
    let mut url = url.ok_or(Problem::field("url", "give a URL such as https://www.example.com/"))?;
    url.set_fragment(None);
    let is_own = |host: &str| plan::host_name(host).is_some_and(|host| caller.sees(&host));
    if caller.is_confined() && !url.domain().is_some_and(is_own) {
        return Err(Problem {
            field: Some("url".into()),
            ..Problem::forbidden(format!("that host is not within {}", caller.domains_in_words()))
        });
    }
    Ok(url)
}

/// As [`url_to_remove`], for what adds to an edge's content.
pub fn url_to_change(caller: &Caller, text: &str) -> Result<Url> {
    let url = url_to_remove(caller, text)?;
    if !caller.delivers() {
        return Err(Problem::forbidden("the account has not chosen delivery, so its content can only be removed"));
    }
    Ok(url)
}

/// As [`own_url`], for what takes from an edge's content.
pub fn url_to_remove(caller: &Caller, text: &str) -> Result<Url> {
    caller.require(Permission::Write)?;
    let url = own_url(caller, text)?;
    // It may be an alias that the provider has given to an origin of its own.
    let status = caller.app.node.status()?;
    let host = url.domain().unwrap_or_default().trim_end_matches('.');
    let mut origins = status.edges.iter().flat_map(|edge| &edge.hosts);
    if origins.any(|origin| !caller.sees(&origin.host) && origin.aliases.iter().any(|alias| alias == host)) {
        return Err(Problem::forbidden("that host shares the cache of an origin that is not the account's"));
    }
    // The provider may have put another's host in the origin's `path_hosts`, where the path's first segment names it.
    let segment = url.path_segments().and_then(|mut segments| segments.next()).unwrap_or_default().to_lowercase();
    if !caller.sees(&segment) && is_path_host(caller, host, &segment)? {
        return Err(Problem::forbidden("that path leads to a host that is not the account's"));
    }
    Ok(url)
}

fn is_path_host(caller: &Caller, host: &str, segment: &str) -> Result<bool> {
    let outline = caller.app.node.outline()?;
    let entries = outline.revision.entries.iter().chain(outline.declared.iter().map(|declared| &declared.entry));
    let has = |origin: &Entry, key: &str, name: &str| hosts_in(origin, key).iter().any(|listed| listed == name);
    let origins = entries.filter(|entry| entry.kind == Kind::Origin).map(|origin| origin.without_files());
    let serves_host = |origin: &Entry| origin.name == host || has(origin, "aliases", host);
    Ok(origins.filter(serves_host).any(|origin| has(&origin, "path_hosts", segment)))
}

#[derive(Deserialize, JsonSchema)]
pub struct Purge {
    pub url: String,
    /// Every URL that starts with it.
    #[serde(default)]
    pub prefix: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct Purged {
    pub edges: usize,
    /// Why it may not have done what was meant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

pub fn purge(caller: &Caller, Purge { url, prefix }: Purge) -> Result<Purged> {
    let url = url_to_remove(caller, &url)?.into();
    let purged = edges::change_all(caller, PurgeEverywhere { url, prefix })?;
    Ok(Purged { edges: purged.reach.edges, warnings: purged.result.warnings })
}
