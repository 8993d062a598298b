//! Loads a page and its parts as a browser would, and times each step.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ask::Query;
use cache::{fields, links};
use http_body_util::BodyExt;
use net::http::client::{self, Client, Connection};
use net::http::{Incoming, Method, header};
use net::tcp;
use net::tls::Trust;
use parking_lot::Mutex;
use plan::names::is_within;
use protocol::{PageLoad, PagePart, PageRequest};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use url::{Origin, Url};
use wire::{Name, Rtype};

const CONNECTIONS: usize = 6;
const MAX_PARTS: usize = 100;
const MAX_REDIRECTS: usize = 5;
const MAX_PART_BYTES: u64 = 32 << 20;
const MAX_DOCUMENT_BYTES: usize = 4 << 20;
const MAX_URL_BYTES: usize = 8 << 10;
const PAGE_TIMEOUT: Duration = Duration::from_secs(12);

/// What all requests of one page load share.
struct Visit {
    request: PageRequest,
    /// The local addresses by which packets leave through the site.
    sources: Vec<IpAddr>,
    /// The page's own host. Parts at any other are loaded only from public addresses.
    host: String,
    client: Client,
    began: Instant,
}

/// Makes one request at a time, and keeps a connection to each origin. A browser has six such connections to a host.
#[derive(Default)]
struct Fetcher {
    connections: HashMap<Origin, OpenConnection>,
}

struct OpenConnection {
    connection: Connection,
    address: SocketAddr,
}

/// One request's figures, and the further requests that it calls for.
struct Loaded {
    part: PagePart,
    found: Found,
}

/// Times the steps of one request, each from the end of the one before.
struct Stopwatch(Instant);

impl Stopwatch {
    fn lap_ms(&mut self) -> f64 {
        milliseconds(std::mem::replace(&mut self.0, Instant::now()).elapsed())
    }
}

/// What a reply leads to.
#[derive(Default)]
struct Found {
    redirect: Option<Url>,
    parts: Vec<Url>,
}

pub async fn load(request: PageRequest, sources: Vec<IpAddr>) -> Result<PageLoad, String> {
    let url = Url::parse(&request.url).map_err(|error| error.to_string())?;
    let client = net::blocking(|| Client::new(&Trust::SystemRoots)).await;
    let host = url.host_str().unwrap_or_default().into();
    let visit = Arc::new(Visit { request, sources, host, client, began: Instant::now() });
    let mut load = PageLoad::default();
    let mut fetchers: Vec<Fetcher> = std::iter::repeat_with(Fetcher::default).take(CONNECTIONS).collect();

    // First comes the page itself, through its redirects.
    let mut found = Found { redirect: Some(url), parts: Vec::new() };
    let mut seen = HashSet::new();
    while load.parts.len() <= MAX_REDIRECTS
        && let Some(url) = found.redirect.take()
    {
        let loaded = fetchers[0].get(&visit, &url).await;
        load.parts.push(loaded.part);
        seen.insert(url);
        found = loaded.found;
    }
    // Its parts are then loaded in waves. Each wave has what the one before it has led to.
    let mut wave = found.parts;
    while !wave.is_empty() {
        wave.retain(|url| seen.insert(url.clone()));
        let room = MAX_PARTS.saturating_sub(load.parts.len());
        load.left_out += wave.len().saturating_sub(room);
        let queue = Arc::new(Mutex::new(wave.drain(..).take(room).collect()));
        let mut running = JoinSet::new();
        for fetcher in fetchers.drain(..) {
            running.spawn(fetcher.work(visit.clone(), queue.clone()));
        }
        for (fetcher, results) in running.join_all().await {
            fetchers.push(fetcher);
            for Loaded { part, found } in results {
                load.parts.push(part);
                wave.extend(found.parts);
                wave.extend(found.redirect);
            }
        }
    }
    load.parts.sort_by(|one, other| one.start_ms.total_cmp(&other.start_ms));
    Ok(PageLoad { total_ms: milliseconds(visit.began.elapsed()), ..load })
}

fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

impl Fetcher {
    /// Loads URLs from `queue` until it is empty. The fetcher is given back, since its connections serve the next wave.
    async fn work(mut self, visit: Arc<Visit>, queue: Arc<Mutex<VecDeque<Url>>>) -> (Self, Vec<Loaded>) {
        let mut results = Vec::new();
        let next = || queue.lock().pop_front();
        while let Some(url) = next() {
            results.push(self.get(&visit, &url).await);
        }
        (self, results)
    }

    async fn get(&mut self, visit: &Visit, url: &Url) -> Loaded {
        let mut part =
            PagePart { url: url.to_string(), start_ms: milliseconds(visit.began.elapsed()), ..PagePart::default() };
        let result = timeout_at(visit.began + PAGE_TIMEOUT, self.fetch(visit, url, &mut part)).await;
        match result.unwrap_or_else(|_| Err(format!("the page took more than {} s", PAGE_TIMEOUT.as_secs()))) {
            Ok(found) => Loaded { part, found },
            Err(why) => Loaded { part: PagePart { error: Some(why), ..part }, found: Found::default() },
        }
    }

    /// Fills in `part` step by step, so that it shows how far a request that failed had got.
    async fn fetch(&mut self, visit: &Visit, url: &Url, part: &mut PagePart) -> Result<Found, String> {
        let mut stopwatch = Stopwatch(Instant::now());
        let mut open = match self.reusable_connection(url).await {
            Some(open) => open,
            None => visit.connect(url, part, &mut stopwatch).await?,
        };
        part.address = Some(open.address);
        let request =
            client::request(Method::GET, url).header(header::ACCEPT_ENCODING, "gzip").body(Default::default());
        let response = open.connection.send(request.map_err(|error| error.to_string())?).await;
        let (head, body) = response.map_err(|error| error.to_string())?.into_parts();
        part.first_byte_ms = stopwatch.lap_ms();
        part.status = Some(head.status.as_u16());
        part.cache_status = fields::text(&head.headers, "cache-status").map(|text| text.chars().take(200).collect());

        let media_type = fields::media_type(&head.headers);
        let is_document = head.status.is_success() && links::is_document("", &media_type);
        let bytes_to_keep = if is_document { MAX_DOCUMENT_BYTES } else { 0 };
        let mut document = read_body(body, bytes_to_keep, part, &mut stopwatch).await?;
        self.connections.insert(url.origin(), open);
        if fields::lists(&head.headers, header::CONTENT_ENCODING, "gzip") {
            document = gunzip(&document);
        }

        let links = links::of_document(&document, &media_type);
        let base = links.base.and_then(|base| url.join(&base).ok()).unwrap_or(url.clone());
        let parts = links.parts.iter().filter_map(|part| resolved(&base, part)).take(10 * MAX_PARTS).collect();
        let location = if head.status.is_redirection() { fields::text(&head.headers, header::LOCATION) } else { None };
        Ok(Found { redirect: location.and_then(|location| resolved(url, location)), parts })
    }

    async fn reusable_connection(&mut self, url: &Url) -> Option<OpenConnection> {
        let mut open = self.connections.remove(&url.origin())?;
        open.connection.is_reusable().await.then_some(open)
    }
}

/// Reads and times the whole body, and returns about `bytes_to_keep` of its start.
async fn read_body(
    mut body: Incoming,
    bytes_to_keep: usize,
    part: &mut PagePart,
    stopwatch: &mut Stopwatch,
) -> Result<Vec<u8>, String> {
    let mut kept = Vec::new();
    while let Some(frame) = body.frame().await {
        let chunk = frame.map_err(|_| "the body broke off")?.into_data().unwrap_or_default();
        part.bytes += chunk.len() as u64;
        part.transfer_ms += stopwatch.lap_ms();
        if part.bytes > MAX_PART_BYTES {
            return Err(format!("it is larger than {} MiB", MAX_PART_BYTES >> 20));
        }
        if kept.len() < bytes_to_keep {
            kept.extend_from_slice(&chunk);
        }
    }
    Ok(kept)
}

fn gunzip(packed: &[u8]) -> Vec<u8> {
    let mut document = Vec::new();
    // If the rest is damaged or was not kept, what could be unpacked is still read for parts.
    let _ = flate2::read::GzDecoder::new(packed).take(MAX_DOCUMENT_BYTES as u64).read_to_end(&mut document);
    document
}

fn resolved(base: &Url, reference: &str) -> Option<Url> {
    let mut url = base.join(reference).ok().filter(|url| ["http", "https"].contains(&url.scheme()))?;
    url.set_fragment(None);
    (url.as_str().len() <= MAX_URL_BYTES).then_some(url)
}

impl Visit {
    /// A name in the plan's zones is asked of the node's own authority, and any other of the system's resolver.
    async fn addresses(&self, url: &Url) -> io::Result<Vec<SocketAddr>> {
        let host = url.host_str().unwrap_or_default();
        let port = url.port_or_known_default().unwrap_or(80);
        let is_in = |domains: &Vec<String>| domains.iter().any(|domain| is_within(host.trim_end_matches('.'), domain));
        if !self.request.within.as_ref().is_none_or(is_in) {
            return Err(io::Error::other("not loaded, since its host is not one of yours"));
        }
        let public_only = self.request.public_only || host != self.host;
        if is_in(&self.request.zones)
            && let Some(server) = self.request.authority
            && let Ok(name) = Name::parse(host)
        {
            let source = tcp::source_for(server.ip(), &self.sources);
            let mut found = Vec::new();
            for rtype in [Rtype::A, Rtype::AAAA] {
                let reply = Query::new(name.wire(), rtype, None).over_udp(server, source).await?;
                found.extend(wire::client::addresses(&reply).map(|address| SocketAddr::new(address, port)));
            }
            if !found.is_empty() {
                return tcp::permitted(found, public_only);
            }
        }
        tcp::addresses(host, port, public_only).await
    }

    async fn connect(
        &self,
        url: &Url,
        part: &mut PagePart,
        stopwatch: &mut Stopwatch,
    ) -> Result<OpenConnection, String> {
        let describe = |error: io::Error| input::cause(&error);
        let addresses = self.addresses(url).await.map_err(describe)?;
        part.dns_ms = stopwatch.lap_ms();
        let stream = tcp::connect_to_any(addresses, &self.sources).await.map_err(describe)?;
        let address = stream.peer_addr().map_err(describe)?;
        part.connect_ms = stopwatch.lap_ms();
        part.address = Some(address);
        let connection = self.client.connect_over(stream, url).await.map_err(|error| error.to_string())?;
        if url.scheme() == "https" {
            part.tls_ms = stopwatch.lap_ms();
        }
        Ok(OpenConnection { connection, address })
    }
}
