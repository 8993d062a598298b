//! The hosts that are served: the plan's origins, with what has been published and pushed for them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::{ArcSwap, Guard};
use cache::target;
use foldhash::HashMap;
use http::StatusCode;
use input::{did_you_mean, quote};
use net::Clock;
use net::tls::{Connector, SetupError};
use parking_lot::Mutex;
use plan::tenure::Tenures;
use plan::{Origin, Tls, WebServer};
use protocol::HostStatus;
use url::{Position, Url};

use crate::live::{EventFolders, Live};
use crate::message::{Request, host_of};
use crate::origin::{Health, Pool};
use crate::published::{Mount, ServedFile, layers};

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

impl Counters {
    pub fn count_reply(&self, status: StatusCode, is_hit: bool, body_bytes: u64) {
        self.requests.fetch_add(1, Relaxed);
        if is_hit {
            self.hits.fetch_add(1, Relaxed);
        }
        if status.is_server_error() {
            self.errors.fetch_add(1, Relaxed);
        }
        if body_bytes > 0 {
            self.bytes.fetch_add(body_bytes, Relaxed);
        }
    }
}

/// One served host with its aliases.
pub struct Site {
    pub origin: Arc<Origin>,
    /// The connections to the origin, then those to its backup.
    pub pools: Vec<Arc<Pool>>,
    /// The published folders, with the longest prefix first. No path is in two of them.
    pub mounts: Vec<Mount>,
    pub events: Vec<Live>,
    pub counters: Arc<Counters>,
    pub health: Arc<Health>,
}

/// All the sites at one moment.
#[derive(Default)]
pub struct Sites {
    pub by_host: HashMap<String, Arc<Site>>,
    /// Each site once, in the order of their names.
    pub all: Vec<Arc<Site>>,
    /// The node's site in the plan, if steering wants the round trips to its clients.
    pub measuring_from: Option<Arc<str>>,
}

/// What the plan contributes to the sites.
#[derive(Default)]
pub struct Planned {
    pub origins: Vec<Arc<Origin>>,
    pub tenures: Arc<Tenures>,
    /// As [`Sites::measuring_from`].
    pub measuring_from: Option<Arc<str>>,
}

/// The current [`Sites`]. Requests read them without a lock, and each change replaces them whole.
pub struct SiteTable {
    current: ArcSwap<Sites>,
    builder: Mutex<Builder>,
}

impl SiteTable {
    pub fn new(event_folders: EventFolders, clock: Clock) -> Self {
        let builder = Builder {
            planned: Planned::default(),
            event_folders,
            counters: HashMap::default(),
            health: HashMap::default(),
            pools: HashMap::default(),
            clock,
        };
        Self { current: ArcSwap::default(), builder: Mutex::new(builder) }
    }

    #[inline]
    pub fn load(&self) -> Guard<Arc<Sites>> {
        self.current.load()
    }

    /// As [`Self::load`], for a caller that keeps the sites across a wait.
    pub fn load_full(&self) -> Arc<Sites> {
        self.current.load_full()
    }

    /// Makes the sites anew for another plan.
    pub fn set_plan(&self, planned: Planned, mounts: Vec<Mount>) {
        let mut builder = self.builder.lock();
        builder.event_folders.follow(planned.tenures.clone());
        builder.planned = planned;
        self.current.store(Arc::new(builder.build(mounts)));
    }

    /// Makes the sites anew for other published folders.
    pub fn set_mounts(&self, mounts: Vec<Mount>) {
        let mut builder = self.builder.lock();
        self.current.store(Arc::new(builder.build(mounts)));
    }

    pub fn close_idle_connections(&self) {
        for pool in self.builder.lock().pools.values() {
            pool.close_idle();
        }
    }
}

/// What [`Sites`] are made from, and what lasts from one making to the next.
struct Builder {
    planned: Planned,
    event_folders: EventFolders,
    /// Each site's counters, by its name.
    counters: HashMap<String, Arc<Counters>>,
    health: HashMap<HealthKey, Arc<Health>>,
    pools: HashMap<WebServer, Arc<Pool>>,
    clock: Clock,
}

/// The servers are part of the key, so that a new server starts without the faults of the old.
#[derive(PartialEq, Eq, Hash)]
struct HealthKey {
    site: String,
    servers: Vec<WebServer>,
}

impl Builder {
    /// Gives each origin its published folders. A host that has some is served, whether or not the plan names it.
    fn origins_with_mounts(&self, mounts: Vec<Mount>) -> Vec<(Arc<Origin>, Vec<Mount>)> {
        let mut mounts_by_host: HashMap<String, Vec<Mount>> = HashMap::default();
        for mount in mounts {
            mounts_by_host.entry(mount.host.clone()).or_default().push(mount);
        }
        let mut origins = Vec::new();
        for origin in &self.planned.origins {
            let mounts = hosts(origin).filter_map(|host| mounts_by_host.remove(host)).flatten().collect();
            origins.push((origin.clone(), mounts));
        }
        for (name, mounts) in mounts_by_host {
            origins.push((Arc::new(Origin { name, ..Origin::default() }), mounts));
        }
        origins.sort_by(|(left, _), (right, _)| left.name.cmp(&right.name));
        origins
    }

    fn build(&mut self, mounts: Vec<Mount>) -> Sites {
        let mut old_pools = std::mem::take(&mut self.pools);
        let mut old_counters = std::mem::take(&mut self.counters);
        let mut old_health = std::mem::take(&mut self.health);
        // Reading the system's authorities takes a while, so it is done once for all.
        let mut connectors: HashMap<Tls, Result<Connector, SetupError>> = HashMap::default();
        let mut sites = Sites { measuring_from: self.planned.measuring_from.clone(), ..Sites::default() };
        for (origin, mounts) in self.origins_with_mounts(mounts) {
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
            let health_key = HealthKey { site: origin.name.clone(), servers: origin.servers.clone() };
            let health = old_health.remove(&health_key).unwrap_or_else(|| Arc::new(Health::new(self.clock)));
            self.health.insert(health_key, health.clone());
            let mounts = layers::served(mounts);
            let events = origin.events.iter().map(|event| self.event_folders.live(&origin.name, event)).collect();
            let site = Arc::new(Site { origin, pools, mounts, events, counters, health });
            sites.by_host.extend(hosts(&site.origin).map(|host| (host.clone(), site.clone())));
            sites.all.push(site);
        }
        sites
    }
}

/// An origin's name, and then its aliases.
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
        let with_scheme = url.split_once("://").filter(|(scheme, _)| !scheme.contains(['/', '?']));
        let (scheme, rest) = with_scheme.unwrap_or(("http", url));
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

/// A command's URL has a host that is none of the edge's sites.
#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "{} is not a host that the edge serves; {}",
    quote(.host),
    .suggestion.as_deref().unwrap_or("use the name or an alias of an [origin.\"NAME\"] table")
)]
pub struct HostNotServed {
    pub host: String,
    /// The "did you mean" question, if a served host is spelt much alike. That host may be another customer's.
    pub suggestion: Option<String>,
}

impl HostNotServed {
    /// The error's words, without any that name another host.
    pub fn without_suggestion(&self) -> String {
        match self.suggestion {
            Some(_) => format!("{} is not a host that the edge serves", quote(&self.host)),
            None => self.to_string(),
        }
    }
}

/// The site that a request is for.
pub struct SiteMatch<'a> {
    pub site: &'a Arc<Site>,
    /// The length of the path's first segment with its slash, if that is what names the site. Otherwise 0.
    pub prefix_len: usize,
}

impl Sites {
    pub fn find(&self, host: &str, target: &str) -> Option<SiteMatch<'_>> {
        let site = self.by_host.get(host);
        if let Some(site) = site.filter(|site| site.origin.path_hosts.is_empty()) {
            return Some(SiteMatch { site, prefix_len: 0 });
        }
        let segment = target.get(1..)?.split(['/', '?']).next().unwrap_or_default().to_ascii_lowercase();
        let may_name_site = match site {
            Some(site) => site.origin.path_hosts.contains(&segment),
            // The edge's own address has no content, nor any cookie, that another's could be mistaken for.
            None => {
                host.is_empty()
                    || host == "localhost"
                    || host.starts_with('[')
                    || host.parse::<std::net::Ipv4Addr>().is_ok()
            }
        };
        if may_name_site && let Some(site) = self.by_host.get(&segment) {
            return Some(SiteMatch { site, prefix_len: 1 + segment.len() });
        }
        site.map(|site| SiteMatch { site, prefix_len: 0 })
    }

    /// The site that a command's URL leads to, and the target there.
    pub fn locate(&self, address: &Address) -> Result<(&Arc<Site>, String), HostNotServed> {
        let Some(SiteMatch { site, prefix_len }) = self.find(&address.host, &address.target) else {
            let suggestion = did_you_mean(&address.host, self.by_host.keys().map(String::as_str));
            return Err(HostNotServed { host: address.host.clone(), suggestion });
        };
        Ok((site, rest_of(&address.target, prefix_len)))
    }
}

/// A target without the prefix that names its site.
pub fn rest_of(target: &str, prefix_len: usize) -> String {
    let rest = &target[prefix_len..];
    format!("/{}", rest.strip_prefix('/').unwrap_or(rest))
}

impl Site {
    /// The published file at this decoded path, from the innermost folder that has one.
    pub fn file(&self, path: &str) -> Option<ServedFile<'_>> {
        self.mounts.iter().find_map(|mount| {
            let content = *mount.files.get(path.strip_prefix(&mount.prefix)?)?;
            Some(ServedFile { mount, content })
        })
    }

    /// The target that a response's reference leads to, if that is at this site.
    pub fn own_target(&self, request: &Request, reference: &str) -> Option<String> {
        let url = Url::parse(&format!("http://{}{}", self.origin.name, request.target)).ok()?.join(reference).ok()?;
        let host = url.host_str()?;
        let origin = &self.origin;
        let is_ours =
            hosts(origin).any(|name| name == host) || host_of(origin.host.as_bytes()).is_some_and(|sent| sent == host);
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
