//! Filling the cache ahead of its clients. Each URL takes the way that a client's request would.

use std::collections::VecDeque;
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bus::{Prefill, PrefillOutcome, PrefillProgress, Prefilled};
use cache::links::{self, Links, MAX_DOCUMENT_BYTES};
use cache::{fields, target};
use foldhash::{HashMap, HashSet};
use http::{HeaderName, Method, StatusCode, Version, header};
use parking_lot::Mutex;
use plan::names::is_within;
use tokio::task::JoinSet;
use url::{Position, Url};

use crate::message::{Reply, Request, Visitor, fields_of};
use crate::sites::Address;
use crate::{Engine, caching, route};

const MAX_PREFILLS: usize = 16;
const MAX_URLS: usize = 1_000_000;
const MAX_JOBS: usize = 64;
/// So that a command that is interrupted ends its prefill.
const ABANDON_AFTER: Duration = Duration::from_secs(10);
/// What browsers send with TLS and without. Where a response varies by it, these variants are fetched too.
const ENCODINGS: [&[&str]; 2] = [&["gzip, deflate"], &["gzip, deflate, br, zstd", "gzip, deflate, br"]];
/// Each browser has its own values for these, and a prefill cannot guess them.
const SENT_BY_BROWSERS: [HeaderName; 3] = [header::ACCEPT, header::ACCEPT_LANGUAGE, header::USER_AGENT];

type Job = Arc<Mutex<(PrefillProgress, Instant)>>;

#[derive(Default)]
pub struct Prefills(Mutex<(u64, HashMap<u64, Job>)>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// The user named it. It is read as a sitemap if it is one.
    Named,
    Sitemap,
    Found,
}

struct Visit {
    url: String,
    role: Role,
    /// How many links further one may go. Nothing if it is not to be read for them at all.
    depth: Option<u32>,
}

impl Engine {
    pub fn prefill(self: &Arc<Self>, order: Prefill) -> Result<PrefillProgress, String> {
        for url in &order.urls {
            let address = Address::parse(url)?;
            self.sites.load().locate(&address)?;
            if let Some(why) = self.scheme_fault(&address) {
                return Err(why);
            }
            if let Some(start) = target::before_wildcard(&address.target) {
                let start = input::quote(format!("{}{start}", address.host));
                return Err(format!("`*` is not a wildcard; name a sitemap, or spider from {start} (--spider)"));
            }
        }
        let (last, jobs) = &mut *self.prefills.0.lock();
        jobs.retain(|_, job| job.lock().1.elapsed() < ABANDON_AFTER);
        if jobs.len() >= MAX_PREFILLS {
            return Err(format!("{MAX_PREFILLS} prefills are running already; try again when one has ended"));
        }
        *last += 1;
        let progress = PrefillProgress { id: *last, ..PrefillProgress::default() };
        let job = jobs.entry(*last).or_insert(Arc::new(Mutex::new((progress.clone(), Instant::now()))));
        tokio::spawn(self.clone().crawl(order, job.clone()));
        Ok(progress)
    }

    /// HTTP and HTTPS have separate copies, so one in a scheme that this edge does not listen for is never asked for.
    fn scheme_fault(&self, Address { is_secure, host, target }: &Address) -> Option<String> {
        let [plain, secure, _] = &self.addresses;
        let (key, other) = match is_secure {
            true if secure.is_empty() => ("listen_tls", "http"),
            false if plain.is_empty() => ("listen", "https"),
            _ => return None,
        };
        let url = input::quote(format!("{other}://{host}{target}"));
        Some(format!("the edge has no `{key}`, so no client could get that copy; prefill {url}"))
    }

    pub fn prefill_progress(&self, id: u64) -> Result<PrefillProgress, String> {
        let (_, jobs) = &mut *self.prefills.0.lock();
        let job = jobs.get(&id).filter(|job| job.lock().1.elapsed() < ABANDON_AFTER).cloned();
        let job = job.ok_or("the prefill was given up, since nobody asked after it; start it again")?;
        let (progress, asked) = &mut *job.lock();
        *asked = Instant::now();
        if progress.is_done {
            jobs.remove(&id);
        }
        Ok(PrefillProgress { results: std::mem::take(&mut progress.results), ..progress.clone() })
    }

    async fn crawl(self: Arc<Self>, order: Prefill, job: Job) {
        let mut seen = HashSet::default();
        let mut waiting = VecDeque::new();
        let mut running = JoinSet::new();
        let within: Option<Arc<[String]>> = order.within.map(Arc::from);
        let role = if order.sitemap { Role::Sitemap } else { Role::Named };
        let mut found: Vec<Visit> = order.urls.into_iter().map(|url| Visit { url, role, depth: order.depth }).collect();
        while job.lock().1.elapsed() < ABANDON_AFTER {
            for visit in found.drain(..) {
                let key = match Address::parse(&visit.url) {
                    Ok(Address { is_secure, host, target }) => {
                        crate::store::id([&[is_secure.into()], host.as_bytes(), target.as_bytes()])
                    }
                    // Its visit reports what is wrong with it.
                    Err(_) => crate::store::id([visit.url.as_bytes()]),
                };
                let progress = &mut job.lock().0;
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
            match tokio::time::timeout(Duration::from_secs(1), running.join_next()).await {
                Ok(Some(Ok((result, links)))) => {
                    job.lock().0.results.push(result);
                    found = links;
                }
                Ok(None) => break,
                _ => {}
            }
        }
        self.store.disk.settled().await;
        job.lock().0.is_done = true;
    }

    /// `within` is as in [`Prefill`].
    async fn visit(self: Arc<Self>, visit: Visit, within: Option<Arc<[String]>>) -> (Prefilled, Vec<Visit>) {
        let mut result =
            Prefilled { url: visit.url.clone(), status: 0, bytes: 0, outcome: PrefillOutcome::Failed, reason: None };
        let links = self.load(&visit, within.as_deref(), &mut result).await.unwrap_or_else(|why| {
            result.outcome = PrefillOutcome::Failed;
            result.reason = Some(why);
            Vec::new()
        });
        (result, links)
    }

    async fn get(self: &Arc<Self>, Address { is_secure, host, target }: &Address, encodings: Option<&str>) -> Reply {
        let mut fields = fields_of([(header::USER_AGENT, "Waypost prefill"), (header::ACCEPT, "*/*")]);
        fields.extend(encodings.map(|encodings| fields_of([(header::ACCEPT_ENCODING, encodings)])).unwrap_or_default());
        let method = Method::GET;
        let version = Version::HTTP_11;
        let client = Ipv4Addr::LOCALHOST.into();
        let request = Request {
            method,
            version,
            host: host.clone(),
            target: target.clone(),
            fields,
            client,
            is_secure: *is_secure,
            wants_websocket: false,
            visitor: Visitor::default(),
        };
        match self.place(&request) {
            Ok((site, request)) => route::serve(self, &site, request, None).await,
            Err(reply) => *reply,
        }
    }

    async fn load(
        self: &Arc<Self>,
        visit: &Visit,
        within: Option<&[String]>,
        result: &mut Prefilled,
    ) -> Result<Vec<Visit>, String> {
        let address = Address::parse(&visit.url)?;
        if within.is_some_and(|domains| !domains.iter().any(|domain| is_within(&address.host, domain))) {
            return Err("its host is not one of yours".into());
        }
        self.sites.load().locate(&address)?;
        if let Some(why) = self.scheme_fault(&address) {
            result.outcome = PrefillOutcome::Uncacheable;
            result.reason = Some(why);
            return Ok(Vec::new());
        }
        let mut reply = self.get(&address, None).await;
        result.status = reply.status.as_u16();
        if result.status >= 400 {
            let said = if reply.verdict.forward_status.is_none() { reply.body.collect(1024).await.ok() } else { None };
            return Err(
                said.map_or_else(|| reply.status.to_string(), |said| String::from_utf8_lossy(&said).trim().into())
            );
        }
        let path = target::path(&address.target);
        let media_type = fields::media_type(&reply.head.fields);
        let verdict = reply.verdict;
        result.outcome = match verdict {
            _ if verdict.is_hit => PrefillOutcome::Present,
            _ if verdict.detail.starts_with("origin-") || verdict.detail == "stale-if-error" => {
                return Err("the origin fails, so there is only a stale copy".into());
            }
            _ if reply.length.is_some_and(|length| !self.store.can_ever_hold(length)) => PrefillOutcome::Uncacheable,
            // Only what comes from the store has a time left.
            _ if verdict.ttl.is_some() => PrefillOutcome::Stored,
            _ => PrefillOutcome::Uncacheable,
        };
        let may_be_sitemap = visit.role == Role::Sitemap
            || visit.role == Role::Named
                && (media_type.ends_with("/xml") || path.ends_with(".xml") || path.ends_with(".xml.gz"));
        let is_read = may_be_sitemap || visit.depth.is_some() && links::is_document(path, &media_type);
        if result.outcome == PrefillOutcome::Uncacheable {
            result.reason = Some(why_unstored(&reply));
        }
        let broke = |error: io::Error| format!("its body cannot be read: {error}");
        let body = if is_read && reply.status == StatusCode::OK {
            Some(reply.body.collect(MAX_DOCUMENT_BYTES).await.map_err(broke)?)
        } else {
            None
        };
        result.bytes = body.as_ref().map_or(0, |body| body.len() as u64);
        if result.outcome != PrefillOutcome::Uncacheable {
            result.bytes += caching::fill(self, &mut reply).await.map_err(broke)?;
            let varies_by = cache::vary::names(&reply.head.fields).unwrap_or_default();
            if let Some(name) = varies_by.iter().find(|name| SENT_BY_BROWSERS.contains(name)) {
                result.reason = Some(format!("it varies by `{name}`, so browsers will not be given this copy"));
            }
            for encodings in ENCODINGS[usize::from(address.is_secure)]
                .iter()
                .filter(|_| varies_by.contains(&header::ACCEPT_ENCODING))
            {
                result.bytes +=
                    caching::fill(self, &mut self.get(&address, Some(encodings)).await).await.map_err(broke)?;
            }
        }

        let Some(body) = body else {
            let moved = fields::text(&reply.head.fields, header::LOCATION).filter(|_| reply.status.is_redirection());
            return Ok(self.onward(&address, None, moved.map(|to| (to.into(), visit.role, visit.depth)), false));
        };
        let is_sitemap = visit.role == Role::Sitemap;
        let read = move || match may_be_sitemap.then(|| links::of_sitemap(&body, is_sitemap)).flatten() {
            Some(links) => Some((links, true)),
            None => (!is_sitemap).then(|| (links::of_document(&body, &media_type), false)),
        };
        let read = tokio::task::spawn_blocking(read).await.ok().flatten();
        let (Links { base, parts, pages, sitemaps }, is_list) = read.ok_or("it is not a sitemap")?;
        let page_depth =
            if is_list { Some(visit.depth) } else { visit.depth.and_then(|depth| depth.checked_sub(1)).map(Some) };
        let links = (sitemaps.into_iter().map(|url| (url, Role::Sitemap, visit.depth)))
            .chain(parts.into_iter().filter(|_| visit.depth.is_some()).map(|url| (url, Role::Found, visit.depth)))
            .chain(pages.into_iter().filter_map(|url| Some((url, Role::Found, page_depth?))));
        Ok(self.onward(&address, base, links, is_list))
    }

    /// A spider keeps to its site. What a sitemap lists elsewhere is kept, to be fetched or reported.
    fn onward(
        &self,
        from: &Address,
        base: Option<String>,
        links: impl IntoIterator<Item = (String, Role, Option<u32>)>,
        is_list: bool,
    ) -> Vec<Visit> {
        let scheme = if from.is_secure { "https" } else { "http" };
        let Ok(page) = Url::parse(&format!("{scheme}://{}{}", from.host, from.target)) else { return Vec::new() };
        let base = base.and_then(|base| page.join(&base).ok()).unwrap_or(page);
        let sites = self.sites.load();
        let site = |address: &Address| sites.find(&address.host, &address.target).map(|(site, _)| Arc::as_ptr(site));
        let visit = |(link, role, depth): (String, Role, Option<u32>)| {
            let url = base.join(&link).ok().filter(|url| url.scheme().starts_with("http"))?[..Position::AfterQuery]
                .to_owned();
            (is_list || site(&Address::parse(&url).ok()?) == site(from)).then_some(Visit { url, role, depth })
        };
        links.into_iter().filter_map(visit).collect()
    }
}

fn why_unstored(reply: &Reply) -> String {
    let fields = &reply.head.fields;
    match fields::text(fields, "cdn-cache-control").or(fields::text(fields, header::CACHE_CONTROL)) {
        _ if reply.verdict.ttl.is_some() => "it is larger than the cache".into(),
        _ if reply.verdict.detail == "fills" => "too many other bodies are filling".into(),
        _ if reply.verdict.forward == "bypass" => "its path has cache = false".into(),
        _ if cache::Kind::of(reply.status, fields) == cache::Kind::Endless => "it is an endless stream".into(),
        _ if cache::vary::names(fields).is_none() => "its `Vary` suits no other request".into(),
        Some(said) => format!("the origin says {}", input::quote(said)),
        None if fields.contains_key(header::SET_COOKIE) => "it sets a cookie, and states no lifetime".into(),
        None if reply.status.is_redirection() => "it is a redirection that states no lifetime".into(),
        None => "it states no lifetime; set `default_ttl`".into(),
    }
}
