//! Filling the cache ahead of its clients. Each URL takes the way that a client's request would.

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cache::links::{self, Links, MAX_DOCUMENT_BYTES};
use cache::{fields, target};
use foldhash::{HashMap, HashSet};
use http::{HeaderName, Method, StatusCode, Version, header};
use net::Spawner;
use parking_lot::Mutex;
use plan::names::is_within;
use protocol::{Prefill, PrefillOutcome, PrefillProgress, Prefilled};
use shares::{Party, Place, Pool};
use tokio::task::JoinSet;
use url::{Position, Url};

use crate::ByProtocol;
use crate::budget::{Account, Budget};
use crate::message::{ConnectionContext, Detail, ForwardReason, Reply, Request, fields_of};
use crate::route::Router;
use crate::sites::{Address, HostNotServed};

const MAX_PREFILLS: usize = 16;
const MAX_URLS: usize = 1_000_000;
const MAX_JOBS: usize = 64;
/// A prefill that nobody has asked after for this long is given up, so that an interrupted command ends its prefill.
const ABANDON_AFTER: Duration = Duration::from_secs(10);
/// The `Accept-Encoding` that browsers send without TLS. Where a response varies by it, this variant is fetched too.
const ENCODINGS_WITHOUT_TLS: &[&str] = &["gzip, deflate"];
/// The same with TLS.
const ENCODINGS_WITH_TLS: &[&str] = &["gzip, deflate, br, zstd", "gzip, deflate, br"];
/// Each browser has its own values for these, and a prefill cannot guess them.
const SENT_BY_BROWSERS: [HeaderName; 3] = [header::ACCEPT, header::ACCEPT_LANGUAGE, header::USER_AGENT];

/// Why a prefill does not start, or has no progress to tell.
#[derive(Debug, thiserror::Error)]
pub enum PrefillError {
    /// A URL is malformed, has a wildcard, or has a scheme that the edge does not listen for.
    #[error("{0}")]
    BadUrl(String),
    #[error(transparent)]
    HostNotServed(#[from] HostNotServed),
    #[error("too many prefills are running already; try again when one has ended")]
    TooMany,
    #[error("the prefill was given up, since nobody asked after it; start it again")]
    Abandoned,
}

/// Starts prefills, and keeps their progress until it is asked for.
pub struct Prefiller {
    crawler: Arc<Crawler>,
    jobs: Mutex<Jobs>,
    /// They are shared by host, so that the prefills of a dead origin leave some for the others.
    places: Pool,
    tasks: Spawner,
}

#[derive(Default)]
struct Jobs {
    last_id: u64,
    by_id: HashMap<u64, ListedJob>,
}

/// One prefill.
struct Job {
    progress: PrefillProgress,
    last_polled: Instant,
}

/// A prefill that has not been given up, and whose end has not been told.
struct ListedJob {
    job: Arc<Mutex<Job>>,
    _place: Place,
}

impl Job {
    fn is_abandoned(&self) -> bool {
        self.last_polled.elapsed() >= ABANDON_AFTER
    }
}

impl Prefiller {
    pub fn new(router: Arc<Router>, addresses: &ByProtocol<SocketAddr>, budget: Arc<Budget>, tasks: Spawner) -> Self {
        let crawler = Crawler {
            router,
            budget,
            serves_http: !addresses.http.is_empty(),
            serves_https: !addresses.https.is_empty(),
        };
        Self { crawler: Arc::new(crawler), jobs: Mutex::default(), places: Pool::default(), tasks }
    }

    pub fn start(&self, order: Prefill) -> Result<PrefillProgress, PrefillError> {
        let mut first_site = None;
        for url in &order.urls {
            first_site.get_or_insert(self.crawler.check_named_url(url)?);
        }
        let mut jobs = self.jobs.lock();
        jobs.by_id.retain(|_, listed| !listed.job.lock().is_abandoned());
        let place = self.places.take(MAX_PREFILLS, [Party::new("site", first_site)]).ok_or(PrefillError::TooMany)?;
        jobs.last_id += 1;
        let progress = PrefillProgress { id: jobs.last_id, ..PrefillProgress::default() };
        let job = Arc::new(Mutex::new(Job { progress: progress.clone(), last_polled: Instant::now() }));
        jobs.by_id.insert(progress.id, ListedJob { job: job.clone(), _place: place });
        self.tasks.spawn_brief("a prefill", self.crawler.clone().crawl(order, job));
        Ok(progress)
    }

    /// The progress of a prefill, with the results that have come since the last call.
    pub fn progress(&self, id: u64) -> Result<PrefillProgress, PrefillError> {
        let mut jobs = self.jobs.lock();
        let job = jobs.by_id.get(&id).ok_or(PrefillError::Abandoned)?.job.clone();
        let mut job = job.lock();
        if job.is_abandoned() {
            return Err(PrefillError::Abandoned);
        }
        job.last_polled = Instant::now();
        if job.progress.is_done {
            jobs.by_id.remove(&id);
        }
        let results = std::mem::take(&mut job.progress.results);
        Ok(PrefillProgress { results, ..job.progress.clone() })
    }
}

/// How a URL came to be visited.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// The user named it. It is read as a sitemap if it is one.
    Named,
    Sitemap,
    /// A page or a sitemap links to it.
    Found,
}

struct Visit {
    url: String,
    role: Role,
    /// How many links further the crawl may go from here. `None` if the response is not to be read for links at all.
    depth: Option<u32>,
}

/// The links of one response, whose URLs may still be relative.
#[derive(Default)]
struct FoundLinks {
    /// What the document says that they are relative to.
    base: Option<String>,
    visits: Vec<Visit>,
    is_from_sitemap: bool,
}

/// Fetches URLs through the router, and follows their links.
struct Crawler {
    router: Arc<Router>,
    budget: Arc<Budget>,
    serves_http: bool,
    serves_https: bool,
}

impl Crawler {
    /// Returns the name of the URL's site.
    fn check_named_url(&self, url: &str) -> Result<String, PrefillError> {
        let address = Address::parse(url).map_err(PrefillError::BadUrl)?;
        let site_name = self.router.sites.load().locate(&address)?.0.origin.name.clone();
        if let Some(why) = self.scheme_fault(&address) {
            return Err(PrefillError::BadUrl(why));
        }
        if let Some(start) = target::before_wildcard(&address.target) {
            let start = input::quote(format!("{}{start}", address.host));
            let why = format!("`*` is not a wildcard; name a sitemap, or spider from {start} (--spider)");
            return Err(PrefillError::BadUrl(why));
        }
        Ok(site_name)
    }

    /// HTTP and HTTPS have separate copies, so one in a scheme that this edge does not listen for is never asked for.
    fn scheme_fault(&self, Address { is_secure, host, target }: &Address) -> Option<String> {
        let is_served = if *is_secure { self.serves_https } else { self.serves_http };
        if is_served {
            return None;
        }
        let key = if *is_secure { "listen_tls" } else { "listen" };
        let other_scheme = if *is_secure { "http" } else { "https" };
        let url = input::quote(format!("{other_scheme}://{host}{target}"));
        Some(format!("the edge has no `{key}`, so no client could get that copy; prefill {url}"))
    }

    async fn crawl(self: Arc<Self>, order: Prefill, job: Arc<Mutex<Job>>) {
        let mut seen = HashSet::default();
        let mut waiting = VecDeque::new();
        let mut running = JoinSet::new();
        let within: Option<Arc<[String]>> = order.within.map(Arc::from);
        let role = if order.sitemap { Role::Sitemap } else { Role::Named };
        let mut found: Vec<Visit> = order.urls.into_iter().map(|url| Visit { url, role, depth: order.depth }).collect();
        while !job.lock().is_abandoned() {
            for visit in found.drain(..) {
                let key = match Address::parse(&visit.url) {
                    Ok(Address { is_secure, host, target }) => {
                        crate::store::id([&[is_secure.into()], host.as_bytes(), target.as_bytes()])
                    }
                    // Its visit reports what is wrong with it.
                    Err(_) => crate::store::id([visit.url.as_bytes()]),
                };
                let progress = &mut job.lock().progress;
                if seen.len() >= order.limit.min(MAX_URLS) {
                    progress.left_out += usize::from(!seen.contains(&key));
                } else if seen.insert(key) {
                    progress.known += 1;
                    waiting.push_back(visit);
                }
            }
            while running.len() < order.jobs.clamp(1, MAX_JOBS)
                && let Some(visit) = waiting.pop_front()
            {
                running.spawn(self.clone().visit(visit, within.clone()));
            }
            // The wait is short, so that an abandoned prefill is noticed even while the origin is silent.
            match tokio::time::timeout(Duration::from_secs(1), running.join_next()).await {
                Ok(Some(Ok((result, links)))) => {
                    job.lock().progress.results.push(result);
                    found = links;
                }
                Ok(Some(Err(error))) => tracing::error!("a prefill has left out a URL: {error}"),
                Ok(None) => break,
                Err(_timed_out) => {}
            }
        }
        self.router.cache.store.disk.wait_until_written().await;
        job.lock().progress.is_done = true;
    }

    /// Returns what became of the URL, and the visits that it leads to. `within` is as in [`Prefill`].
    async fn visit(self: Arc<Self>, visit: Visit, within: Option<Arc<[String]>>) -> (Prefilled, Vec<Visit>) {
        let mut result =
            Prefilled { url: visit.url.clone(), status: 0, bytes: 0, outcome: PrefillOutcome::Failed, reason: None };
        match self.load(&visit, within.as_deref(), &mut result).await {
            Ok(links) => (result, links),
            Err(why) => (Prefilled { outcome: PrefillOutcome::Failed, reason: Some(why), ..result }, Vec::new()),
        }
    }

    async fn get(&self, Address { is_secure, host, target }: &Address, encodings: Option<&str>) -> Reply {
        let mut fields = fields_of([(header::USER_AGENT, "Waypost prefill"), (header::ACCEPT, "*/*")]);
        if let Some(encodings) = encodings {
            fields.extend(fields_of([(header::ACCEPT_ENCODING, encodings)]));
        }
        let request = Request {
            method: Method::GET,
            version: Version::HTTP_11,
            host: host.clone(),
            target: target.clone(),
            fields,
            client: Ipv4Addr::LOCALHOST.into(),
            is_secure: *is_secure,
            wants_websocket: false,
            context: ConnectionContext {
                account: Some(Account::of_edge(&self.budget)),
                ..ConnectionContext::default()
            },
        };
        match self.router.find_site(&request) {
            Ok((site, request)) => self.router.serve(&site, request, None).await,
            Err(reply) => *reply,
        }
    }

    /// Fetches one URL, and fills in `result`. An error is the reason to give the user.
    async fn load(
        &self,
        visit: &Visit,
        within: Option<&[String]>,
        result: &mut Prefilled,
    ) -> Result<Vec<Visit>, String> {
        let address = Address::parse(&visit.url)?;
        if within.is_some_and(|domains| !domains.iter().any(|domain| is_within(&address.host, domain))) {
            return Err("its host is not one of yours".into());
        }
        self.router.sites.load().locate(&address).map_err(|error| error.to_string())?;
        if let Some(why) = self.scheme_fault(&address) {
            result.outcome = PrefillOutcome::Uncacheable;
            result.reason = Some(why);
            return Ok(Vec::new());
        }
        let mut reply = self.get(&address, None).await;
        result.status = reply.status.as_u16();
        if result.status >= 400 {
            let said = if reply.verdict.forward_status.is_none() {
                reply.body.collect(1024, Account::unlimited()).await.ok()
            } else {
                None
            };
            return Err(
                said.map_or_else(|| reply.status.to_string(), |said| String::from_utf8_lossy(&said).trim().into())
            );
        }
        let path = target::path(&address.target);
        let media_type = fields::media_type(&reply.head.fields);
        result.outcome = self.outcome_of(&reply)?;
        let may_be_sitemap = visit.role == Role::Sitemap
            || visit.role == Role::Named
                && (media_type.ends_with("/xml") || path.ends_with(".xml") || path.ends_with(".xml.gz"));
        let is_read = may_be_sitemap || visit.depth.is_some() && links::is_document(path, &media_type);
        if result.outcome == PrefillOutcome::Uncacheable {
            result.reason = Some(why_unstored(&reply));
        }
        let unreadable = |error: io::Error| format!("its body cannot be read: {error}");
        // A document is bounded by the number of jobs, and a large one must not cost any client its connection.
        let body = if is_read && reply.status == StatusCode::OK {
            Some(reply.body.collect(MAX_DOCUMENT_BYTES, Account::unlimited()).await.map_err(unreadable)?)
        } else {
            None
        };
        result.bytes = body.as_ref().map_or(0, |body| body.len() as u64);
        if result.outcome != PrefillOutcome::Uncacheable {
            result.bytes += self.router.cache.read_into_store(&mut reply).await.map_err(unreadable)?;
            let varies_by = cache::vary::names(&reply.head.fields).unwrap_or_default();
            if let Some(name) = varies_by.iter().find(|name| SENT_BY_BROWSERS.contains(name)) {
                result.reason = Some(format!("it varies by `{name}`, so browsers will not be given this copy"));
            }
            if varies_by.contains(&header::ACCEPT_ENCODING) {
                for encodings in if address.is_secure { ENCODINGS_WITH_TLS } else { ENCODINGS_WITHOUT_TLS } {
                    let mut variant = self.get(&address, Some(encodings)).await;
                    result.bytes += self.router.cache.read_into_store(&mut variant).await.map_err(unreadable)?;
                }
            }
        }

        let Some(body) = body else {
            let mut links = FoundLinks::default();
            if reply.status.is_redirection()
                && let Some(location) = fields::text(&reply.head.fields, header::LOCATION)
            {
                links.visits.push(Visit { url: location.into(), role: visit.role, depth: visit.depth });
            }
            return Ok(self.next_visits(&address, links));
        };
        let must_be_sitemap = visit.role == Role::Sitemap;
        let depth = visit.depth;
        let read = move || {
            if may_be_sitemap && let Some(links) = links::of_sitemap(&body, must_be_sitemap) {
                Some(FoundLinks::new(links, depth, true))
            } else if must_be_sitemap {
                None
            } else {
                Some(FoundLinks::new(links::of_document(&body, &media_type), depth, false))
            }
        };
        let links = tokio::task::spawn_blocking(read).await.ok().flatten().ok_or("it is not a sitemap")?;
        Ok(self.next_visits(&address, links))
    }

    fn outcome_of(&self, reply: &Reply) -> Result<PrefillOutcome, String> {
        if reply.verdict.is_hit {
            return Ok(PrefillOutcome::Present);
        }
        if reply.verdict.detail.is_origin_failure() {
            return Err("the origin fails, so there is only a stale copy".into());
        }
        let fits = reply.length.is_none_or(|length| self.router.cache.store.can_ever_hold(length));
        // Only what comes from the store has a time left.
        Ok(if fits && reply.verdict.ttl.is_some() { PrefillOutcome::Stored } else { PrefillOutcome::Uncacheable })
    }

    /// Makes the links' URLs absolute. A spider keeps to its site, but what a sitemap lists elsewhere is kept, to be
    /// fetched or reported.
    fn next_visits(&self, from: &Address, links: FoundLinks) -> Vec<Visit> {
        let scheme = if from.is_secure { "https" } else { "http" };
        let Ok(page) = Url::parse(&format!("{scheme}://{}{}", from.host, from.target)) else { return Vec::new() };
        let base = links.base.and_then(|base| page.join(&base).ok()).unwrap_or(page);
        let sites = self.router.sites.load();
        let site_of =
            |address: &Address| sites.find(&address.host, &address.target).map(|found| Arc::as_ptr(found.site));
        let mut visits = Vec::new();
        for visit in links.visits {
            let Some(url) = base.join(&visit.url).ok().filter(|url| url.scheme().starts_with("http")) else { continue };
            let url = &url[..Position::AfterQuery];
            if links.is_from_sitemap || Address::parse(url).is_ok_and(|address| site_of(&address) == site_of(from)) {
                visits.push(Visit { url: url.into(), ..visit });
            }
        }
        visits
    }
}

impl FoundLinks {
    /// Chooses the links to follow from a document that was visited with `depth`.
    fn new(Links { base, parts, pages, sitemaps }: Links, depth: Option<u32>, is_from_sitemap: bool) -> Self {
        let mut visits: Vec<Visit> =
            sitemaps.into_iter().map(|url| Visit { url, role: Role::Sitemap, depth }).collect();
        if depth.is_some() {
            visits.extend(parts.into_iter().map(|url| Visit { url, role: Role::Found, depth }));
        }
        // Only a step from one page to another uses up depth.
        if is_from_sitemap {
            visits.extend(pages.into_iter().map(|url| Visit { url, role: Role::Found, depth }));
        } else if let Some(depth @ 1..) = depth {
            visits.extend(pages.into_iter().map(|url| Visit { url, role: Role::Found, depth: Some(depth - 1) }));
        }
        Self { base, visits, is_from_sitemap }
    }
}

fn why_unstored(reply: &Reply) -> String {
    let fields = &reply.head.fields;
    match fields::text(fields, "cdn-cache-control").or(fields::text(fields, header::CACHE_CONTROL)) {
        _ if reply.verdict.ttl.is_some() => "it is larger than the cache".into(),
        _ if reply.verdict.detail == Detail::TooManyFills => "too many other bodies are filling".into(),
        _ if reply.verdict.forward == Some(ForwardReason::Bypass) => "its path has cache = false".into(),
        _ if cache::Kind::of(reply.status, fields) == cache::Kind::Endless => "it is an endless stream".into(),
        _ if cache::vary::names(fields).is_none() => "its `Vary` suits no other request".into(),
        Some(said) => format!("the origin says {}", input::quote(said)),
        None if fields.contains_key(header::SET_COOKIE) => "it sets a cookie, and states no lifetime".into(),
        None if reply.status.is_redirection() => "it is a redirection that states no lifetime".into(),
        None => "it states no lifetime; set `default_ttl`".into(),
    }
}
