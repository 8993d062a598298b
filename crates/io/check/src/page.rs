//! Loads a page and its parts as a browser would, and times each step.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use ask::Query;
use bus::{PageLoad, PagePart, PageRequest};
use cache::{fields, links};
use http_body_util::BodyExt;
use net::http::client::{self, Client, Connection};
use net::http::{Method, header};
use net::tcp;
use net::tls::Trust;
use plan::names::is_within;
use tokio::net::TcpStream;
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
const PATIENCE: Duration = Duration::from_secs(12);

struct Visit {
    request: PageRequest,
    /// The local addresses by which packets leave through the site.
    sources: Vec<IpAddr>,
    host: String,
    client: Client,
    began: Instant,
}

/// One of the connections that a browser would have to each host.
#[derive(Default)]
struct Lane(HashMap<Origin, (Connection, SocketAddr)>);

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
    let mut lanes = Vec::from([(); CONNECTIONS].map(|()| Lane::default()));

    let mut found = Found { redirect: Some(url), parts: Vec::new() };
    let mut seen = HashSet::new();
    while let Some(url) = found.redirect.take().filter(|_| load.parts.len() <= MAX_REDIRECTS) {
        let (part, next) = lanes[0].get(&visit, &url).await;
        load.parts.push(part);
        seen.insert(url);
        found = next;
    }
    let mut wave = found.parts;
    while !wave.is_empty() {
        wave.retain(|url| seen.insert(url.clone()));
        let room = MAX_PARTS.saturating_sub(load.parts.len());
        load.left_out += wave.len().saturating_sub(room);
        let queue = Arc::new(Mutex::new(wave.drain(..).take(room).collect()));
        let mut running = JoinSet::new();
        lanes.drain(..).for_each(|lane| _ = running.spawn(lane.work(visit.clone(), queue.clone())));
        for (lane, results) in running.join_all().await {
            lanes.push(lane);
            for (part, found) in results {
                load.parts.push(part);
                wave.extend(found.parts.into_iter().chain(found.redirect));
            }
        }
    }
    load.parts.sort_by(|one, other| one.start_ms.total_cmp(&other.start_ms));
    Ok(PageLoad { total_ms: milliseconds(visit.began.elapsed()), ..load })
}

fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

impl Lane {
    async fn work(mut self, visit: Arc<Visit>, queue: Arc<Mutex<VecDeque<Url>>>) -> (Self, Vec<(PagePart, Found)>) {
        let mut results = Vec::new();
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).pop_front();
        while let Some(url) = next() {
            results.push(self.get(&visit, &url).await);
        }
        (self, results)
    }

    async fn get(&mut self, visit: &Visit, url: &Url) -> (PagePart, Found) {
        let mut part =
            PagePart { url: url.to_string(), start_ms: milliseconds(visit.began.elapsed()), ..PagePart::default() };
        let result = timeout_at(visit.began + PATIENCE, self.fetch(visit, url, &mut part)).await;
        match result.unwrap_or_else(|_| Err(format!("the page took more than {} s", PATIENCE.as_secs()))) {
            Ok(found) => (part, found),
            Err(why) => (PagePart { error: Some(why), ..part }, Found::default()),
        }
    }

    async fn fetch(&mut self, visit: &Visit, url: &Url, part: &mut PagePart) -> Result<Found, String> {
        let mut last = Instant::now();
        let mut lap = || milliseconds(std::mem::replace(&mut last, Instant::now()).elapsed());
        let mut kept = self.0.remove(&url.origin());
        if let Some((connection, _)) = &mut kept
            && !connection.is_reusable().await
        {
            kept = None;
        }
        let (mut connection, address) = match kept {
            Some(kept) => kept,
            None => {
                let addresses = visit.addresses(url).await.map_err(|error| input::cause(&error))?;
                part.dns_ms = lap();
                let (stream, address) = visit.connect(addresses).await.map_err(|error| input::cause(&error))?;
                part.connect_ms = lap();
                part.address = Some(address);
                let connection = visit.client.connect_over(stream, url).await.map_err(|error| error.to_string())?;
                part.tls_ms = if url.scheme() == "https" { lap() } else { 0.0 };
                (connection, address)
            }
        };
        part.address = Some(address);
        let request =
            client::request(Method::GET, url).header(header::ACCEPT_ENCODING, "gzip").body(Default::default());
        let response = connection.send(request.map_err(|error| error.to_string())?).await;
        let (head, mut body) = response.map_err(|error| error.to_string())?.into_parts();
        part.first_byte_ms = lap();
        part.status = Some(head.status.as_u16());
        part.cache_status = fields::text(&head.headers, "cache-status").map(|text| text.chars().take(200).collect());

        let media_type = fields::media_type(&head.headers);
        let mut document = Vec::new();
        let is_document = head.status.is_success() && links::is_document("", &media_type);
        while let Some(frame) = body.frame().await {
            let chunk = frame.map_err(|_| "the body broke off")?.into_data().unwrap_or_default();
            part.bytes += chunk.len() as u64;
            part.transfer_ms += lap();
            if part.bytes > MAX_PART_BYTES {
                return Err(format!("it is larger than {} MiB", MAX_PART_BYTES >> 20));
            } else if is_document && document.len() < MAX_DOCUMENT_BYTES {
                document.extend_from_slice(&chunk);
            }
        }
        self.0.insert(url.origin(), (connection, address));
        if fields::lists(&head.headers, header::CONTENT_ENCODING, "gzip") {
            let packed = std::mem::take(&mut document);
            // What could be unpacked is still read for parts.
            let _ =
                flate2::read::GzDecoder::new(&packed[..]).take(MAX_DOCUMENT_BYTES as u64).read_to_end(&mut document);
        }
        let links = links::of_document(&document, &media_type);
        let base = links.base.and_then(|base| url.join(&base).ok()).unwrap_or(url.clone());
        let location = fields::text(&head.headers, header::LOCATION).filter(|_| head.status.is_redirection());
        let parts = links.parts.iter().filter_map(|part| resolved(&base, part)).take(10 * MAX_PARTS).collect();
        Ok(Found { redirect: location.and_then(|location| resolved(url, location)), parts })
    }
}

fn resolved(base: &Url, reference: &str) -> Option<Url> {
    let mut url = base.join(reference).ok().filter(|url| ["http", "https"].contains(&url.scheme()))?;
    url.set_fragment(None);
    (url.as_str().len() <= MAX_URL_BYTES).then_some(url)
}

impl Visit {
    async fn addresses(&self, url: &Url) -> io::Result<Vec<SocketAddr>> {
        let host = url.host_str().unwrap_or_default();
        let port = url.port_or_known_default().unwrap_or(80);
        let is_in = |domains: &Vec<String>| domains.iter().any(|domain| is_within(host.trim_end_matches('.'), domain));
        if !self.request.within.as_ref().is_none_or(is_in) {
            return Err(io::Error::other("not loaded, since its host is not one of yours"));
        }
        let public_only = self.request.public_only || host != self.host;
        if let Some((server, name)) =
            self.request.authority.filter(|_| is_in(&self.request.zones)).zip(Name::parse(host).ok())
        {
            let mut found = Vec::new();
            for rtype in [Rtype::A, Rtype::AAAA] {
                let reply = Query::new(name.wire(), rtype, None).over_udp(server, self.source(server)).await?;
                found.extend(wire::client::addresses(&reply).map(|address| SocketAddr::new(address, port)));
            }
            if !found.is_empty() {
                return tcp::permitted(found, public_only);
            }
        }
        tcp::addresses(host, port, public_only).await
    }

    fn source(&self, to: SocketAddr) -> Option<IpAddr> {
        self.sources.iter().copied().find(|source| source.is_ipv4() == to.is_ipv4())
    }

    async fn connect(&self, addresses: Vec<SocketAddr>) -> io::Result<(TcpStream, SocketAddr)> {
        let stream = tcp::connect_to_any(addresses, &self.sources).await?;
        let address = stream.peer_addr()?;
        Ok((stream, address))
    }
}
