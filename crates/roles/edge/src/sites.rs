//! The hosts that are served: the plan's origins, with what has been published and pushed for them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bus::HostStatus;
use cache::target;
use foldhash::HashMap;
use input::{did_you_mean, quote};
use net::tls::{Connector, SetupError};
use plan::{Origin, Tls, WebServer};
use url::{Position, Url};

use crate::live::{Live, Shelves};
use crate::message::{Request, host_of};
use crate::origin::{Health, Pool};
use crate::published::{Mount, layers};

#[derive(Default)]
pub struct Counters {
    pub requests: AtomicU64,
    pub hits: AtomicU64,
    pub bytes: AtomicU64,
    pub errors: AtomicU64,
    pub origin_requests: AtomicU64,
    pub origin_bytes: AtomicU64,
    pub origin_errors: AtomicU64,
    pub backup_responses: AtomicU64,
}

pub struct Site {
    pub origin: Arc<Origin>,
    /// The origin's, then its backup's.
    pub pools: Vec<Arc<Pool>>,
    /// The longest prefix first. No path is in two of them.
    pub mounts: Vec<Mount>,
    pub events: Vec<Live>,
    pub counters: Arc<Counters>,
    pub health: Arc<Health>,
}

#[derive(Default)]
pub struct Sites {
    pub by_host: HashMap<String, Arc<Site>>,
    /// By name.
    pub all: Vec<Arc<Site>>,
    /// The node's site, if steering wants its round trips.
    pub measuring_from: Option<Arc<str>>,
}

/// What [`Sites`] are made from, and what lasts from one making to the next.
pub struct Builder {
    pub origins: Vec<Arc<Origin>>,
    pub measuring_from: Option<Arc<str>>,
    pub shelves: Shelves,
    counters: HashMap<String, Arc<Counters>>,
    /// By a site's name and its servers, so that a new server starts without the faults of the old.
    health: HashMap<(String, Vec<WebServer>), Arc<Health>>,
    pub pools: HashMap<WebServer, Arc<Pool>>,
}

impl Builder {
    pub fn new(shelves: Shelves) -> Self {
        Self {
            origins: Vec::new(),
            measuring_from: None,
            shelves,
            counters: HashMap::default(),
            health: HashMap::default(),
            pools: HashMap::default(),
        }
    }

    /// A host that has published files is served, whether or not the plan names it.
    pub fn build(&mut self, mounts: Vec<Mount>) -> Sites {
        let mut published: HashMap<String, Vec<Mount>> = HashMap::default();
        mounts.into_iter().for_each(|mount| published.entry(mount.host.clone()).or_default().push(mount));
        let mut origins: Vec<(Arc<Origin>, Vec<Mount>)> = self
            .origins
            .iter()
            .map(|origin| (origin.clone(), hosts(origin).filter_map(|host| published.remove(host)).flatten().collect()))
            .collect();
        origins.extend(
            published.into_iter().map(|(name, mounts)| (Arc::new(Origin { name, ..Origin::default() }), mounts)),
        );
        origins.sort_by(|one, other| one.0.name.cmp(&other.0.name));

        let mut old_pools = std::mem::take(&mut self.pools);
        let mut old_counters = std::mem::take(&mut self.counters);
        let mut old_health = std::mem::take(&mut self.health);
        // Reading the system's authorities takes a while, so it is done once for all.
        let mut connectors: HashMap<Tls, Result<Connector, SetupError>> = HashMap::default();
        let mut sites = Sites { measuring_from: self.measuring_from.clone(), ..Sites::default() };
        for (origin, mounts) in origins {
            let mut new_pool = |server: &WebServer| {
                let connector = |(trust, _): &(Tls, String)| {
                    connectors.entry(trust.clone()).or_insert_with(|| Connector::new(trust, b"http/1.1")).clone()
                };
                old_pools
                    .remove(server)
                    .unwrap_or_else(|| Pool::new(server.clone(), server.tls.as_ref().map(connector)))
            };
            let pools = origin
                .servers
                .iter()
                .map(|server| self.pools.entry(server.clone()).or_insert_with(|| new_pool(server)).clone())
                .collect();
            let counters = old_counters.remove(&origin.name).unwrap_or_default();
            self.counters.insert(origin.name.clone(), counters.clone());
            let health_key = (origin.name.clone(), origin.servers.clone());
            let health = old_health.remove(&health_key).unwrap_or_default();
            self.health.insert(health_key, health.clone());
            let mounts = layers::served(mounts);
            let events = origin.events.iter().map(|event| self.shelves.live(&origin.name, event)).collect();
            let site = Arc::new(Site { origin, pools, mounts, events, counters, health });
            sites.by_host.extend(hosts(&site.origin).map(|host| (host.clone(), site.clone())));
            sites.all.push(site);
        }
        sites
    }
}

pub fn hosts(origin: &Origin) -> impl Iterator<Item = &String> {
    [&origin.name].into_iter().chain(&origin.aliases)
}

/// A URL that a command gives. Its scheme may be left out, and its port counts for nothing.
pub struct Address {
    pub is_secure: bool,
    pub host: String,
    pub target: String,
}

impl Address {
    pub fn parse(url: &str) -> Result<Self, String> {
        let wrong = |why: &str| format!("{} is not a URL such as http://cdn.example.com/images/: {why}", quote(url));
        let has_scheme = url.split_once("://").filter(|(scheme, _)| !scheme.contains(['/', '?']));
        let (scheme, rest) = has_scheme.unwrap_or(("http", url));
        let is_secure = scheme.eq_ignore_ascii_case("https");
        if !is_secure && !scheme.eq_ignore_ascii_case("http") {
            return Err(wrong("its scheme is not http or https"));
        }
        let rest = rest.split('#').next().unwrap_or_default();
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let host = host_of(authority.as_bytes())
            .filter(|host| !host.is_empty())
            .ok_or_else(|| wrong("it has no valid host"))?;
        let target = format!("/{}", target::encoded(target.strip_prefix('/').unwrap_or(target)));
        let fault = target::fault(&target).or((target.len() > target::MAX_BYTES).then_some("it is longer than 8 KiB"));
        fault.map_or(Ok(Self { is_secure, host, target }), |why| Err(wrong(why)))
    }
}

impl Sites {
    /// The site for a host and a target. Where the path's first segment names it, also how much of the target that is.
    pub fn find(&self, host: &str, target: &str) -> Option<(&Arc<Site>, usize)> {
        let site = self.by_host.get(host);
        if let Some(site) = site.filter(|site| site.origin.path_hosts.is_empty()) {
            return Some((site, 0));
        }
        let segment = target.get(1..)?.split(['/', '?']).next().unwrap_or_default().to_ascii_lowercase();
        let is_listed = match site {
            Some(site) => site.origin.path_hosts.contains(&segment),
            // The edge's own address has no content, nor any cookie, that another's could be mistaken for.
            None => {
                host.is_empty()
                    || host == "localhost"
                    || host.starts_with('[')
                    || host.parse::<std::net::Ipv4Addr>().is_ok()
            }
        };
        let named = self.by_host.get(&segment).filter(|_| is_listed).map(|site| (site, 1 + segment.len()));
        named.or(site.map(|site| (site, 0)))
    }

    /// The site that a command's URL leads to, and the target there.
    pub fn locate(&self, address: &Address) -> Result<(&Arc<Site>, String), String> {
        let (site, skipped) = self.find(&address.host, &address.target).ok_or_else(|| {
            let hint = did_you_mean(&address.host, self.by_host.keys().map(String::as_str));
            let hint = hint.unwrap_or_else(|| "use the name or an alias of an [origin.\"NAME\"] table".into());
            format!("{} {}; {hint}", quote(&address.host), bus::NOT_SERVED)
        })?;
        Ok((site, rest_of(&address.target, skipped)))
    }
}

/// A target without its first segment.
pub fn rest_of(target: &str, skipped: usize) -> String {
    let rest = &target[skipped..];
    format!("/{}", rest.strip_prefix('/').unwrap_or(rest))
}

impl Site {
    /// The target that a response's reference leads to, if that is at this site.
    pub fn own_target(&self, request: &Request, reference: &str) -> Option<String> {
        let url = Url::parse(&format!("http://{}{}", self.origin.name, request.target)).ok()?.join(reference).ok()?;
        let host = url.host_str()?;
        let origin = &self.origin;
        let is_ours =
            hosts(origin).any(|own| own == host) || host_of(origin.host.as_bytes()).is_some_and(|sent| sent == host);
        is_ours.then(|| url[Position::BeforePath..Position::AfterQuery].into())
    }

    pub fn status(&self) -> HostStatus {
        let counters = &self.counters;
        HostStatus {
            host: self.origin.name.clone(),
            aliases: self.origin.aliases.clone(),
            requests: counters.requests.load(Relaxed),
            hits: counters.hits.load(Relaxed),
            bytes: counters.bytes.load(Relaxed),
            errors: counters.errors.load(Relaxed),
            origin_requests: counters.origin_requests.load(Relaxed),
            origin_bytes: counters.origin_bytes.load(Relaxed),
            origin_errors: counters.origin_errors.load(Relaxed),
            backup_responses: counters.backup_responses.load(Relaxed),
            origin_fault: self.health.fault(),
        }
    }
}
