//! One request: who answers it, and how it is counted.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use cache::target;
use http::{Method, StatusCode, header};

use crate::Engine;
use crate::body::Upload;
use crate::caching::HttpCache;
use crate::log::Line;
use crate::message::{Detail, ForwardReason, Reply, Request, Verdict};
use crate::published::PublishedFiles;
use crate::sharing::live::LiveSharing;
use crate::sites::{Site, SiteMatch, SiteTable, rest_of};
use crate::tls::Certificates;

/// A client's request and its reply. It is counted and logged when it is dropped, however the reply fared.
pub struct Exchange<'a> {
    engine: &'a Engine,
    request: Request,
    site: Option<Arc<Site>>,
    outcome: Option<Outcome>,
    /// The clock is read only where there is an access log.
    began: Option<Instant>,
    /// Whether a node that is stopping waits for this exchange.
    delays_stop: bool,
    /// The bytes of the reply's body that have been sent.
    pub sent: u64,
}

#[derive(Clone, Copy)]
struct Outcome {
    status: StatusCode,
    verdict: Verdict,
}

impl<'a> Exchange<'a> {
    pub fn begin(engine: &'a Engine, request: Request) -> Self {
        engine.connections.begin_request();
        let began = engine.log.as_ref().map(|_| Instant::now());
        Self { engine, request, site: None, outcome: None, began, delays_stop: true, sent: 0 }
    }

    /// Lets the node stop without waiting for this exchange.
    pub fn release(&mut self) {
        if self.delays_stop {
            self.delays_stop = false;
            self.engine.connections.end_request();
        }
    }

    pub async fn respond(&mut self, upload: Option<Upload>) -> Reply {
        let router = &self.engine.router;
        let reply = match router.find_site(&self.request) {
            Ok((site, request)) => {
                let is_named_by_path = matches!(request, Cow::Owned(_));
                let site = self.site.insert(site);
                let reply = router.serve(site, request, upload).await;
                if is_named_by_path {
                    let first_segment = self.request.target.split(['/', '?']).nth(1).unwrap_or_default();
                    reply.relocated(&format!("/{first_segment}"))
                } else {
                    reply
                }
            }
            Err(reply) => *reply,
        };
        self.outcome = Some(Outcome { status: reply.status, verdict: reply.verdict });
        reply
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        self.release();
        let Some(Outcome { status, verdict }) = self.outcome else { return };
        if let Some(site) = &self.site {
            site.counters.count_reply(status, verdict.is_hit, self.sent);
        }
        if let Some(log) = &self.engine.log
            && let Some(began) = self.began
        {
            let time = self.engine.clock.now();
            log.write(&Line { request: &self.request, status, verdict, sent: self.sent, time, took: began.elapsed() });
        }
    }
}

/// Finds the site that a request is for, and hands the request to the part of the edge that answers it.
pub struct Router {
    pub sites: Arc<SiteTable>,
    pub cache: Arc<HttpCache>,
    pub published: Arc<PublishedFiles>,
    /// These answer the challenges of an ACME authority.
    pub certificates: Arc<Certificates>,
    /// The cluster is told on this of what encoders push.
    pub live_sharing: Arc<LiveSharing>,
    /// The requests that reached no site, because they were malformed or their host is not served.
    pub requests_refused: AtomicU64,
}

impl Router {
    pub fn refuse(&self, status: StatusCode, detail: Detail, why: &str) -> Reply {
        self.requests_refused.fetch_add(1, Relaxed);
        Reply::generated(status, detail, why)
    }

    /// The site that a request is for, and the request as that site sees it. A request for no site gets its reply here.
    pub fn find_site<'a>(&self, request: &'a Request) -> Result<(Arc<Site>, Cow<'a, Request>), Box<Reply>> {
        if request.method == Method::CONNECT {
            return Err(self.refuse(StatusCode::NOT_IMPLEMENTED, Detail::NoProxy, "this is not a proxy").into());
        }
        if let Some(why) = target::fault(&request.target) {
            return Err(self.refuse(StatusCode::BAD_REQUEST, Detail::Malformed, why).into());
        }
        if let Some(proof) = self.certificates.proof(request) {
            return Err(proof.into());
        }
        match self.sites.load().find(&request.host, &request.target) {
            Some(SiteMatch { site, prefix_len: 0 }) => Ok((site.clone(), Cow::Borrowed(request))),
            Some(SiteMatch { site, prefix_len }) => {
                let target = rest_of(&request.target, prefix_len);
                Ok((site.clone(), Cow::Owned(Request { target, ..request.clone() })))
            }
            None => Err(self
                .refuse(StatusCode::MISDIRECTED_REQUEST, Detail::UnknownHost, "this host is not served here")
                .into()),
        }
    }

    /// A live event comes first, then published files, then the origin.
    pub async fn serve(&self, site: &Arc<Site>, request: Cow<'_, Request>, upload: Option<Upload>) -> Reply {
        if !(site.events.is_empty() && site.mounts.is_empty()) {
            let path = target::plain(target::path(&request.target));
            let path = String::from_utf8_lossy(&path);
            for live in &site.events {
                if let Some(name) = path.strip_prefix(&live.event.path) {
                    return Box::pin(live.respond(self, site, &request, name, upload)).await;
                }
            }
            if let Some(reply) = Box::pin(self.published.respond(site, &request, &path)).await {
                return reply;
            }
        }
        self.serve_from_origin(site, request, upload).await
    }

    /// Answers with what the site's origin has: through the cache, unless the request must go past it.
    pub async fn serve_from_origin(
        &self,
        site: &Arc<Site>,
        mut request: Cow<'_, Request>,
        upload: Option<Upload>,
    ) -> Reply {
        if site.pools.is_empty() {
            return if request.is_read() { Reply::not_found() } else { Reply::read_only() };
        }
        let gateway = &self.cache.gateway;
        if gateway.is_looping(&request.fields) {
            let why = "the request has been here before; the origin leads back to this edge";
            return Reply::generated(StatusCode::LOOP_DETECTED, Detail::Loop, why);
        }
        let rule = site.origin.rules.of(&request.target);
        // These two conditions are for the origin alone (RFC 9111, section 4.3.2).
        let is_for_origin =
            [header::IF_MATCH, header::IF_UNMODIFIED_SINCE].iter().any(|name| request.fields.contains_key(name));
        let is_for_one_client = request.wants_websocket || request.login(&site.origin.name).is_some();
        if !request.is_read() || upload.is_some() || is_for_one_client || is_for_origin || !rule.is_cached {
            let why = if request.is_read() { ForwardReason::Bypass } else { ForwardReason::Method };
            return Box::pin(gateway.pass(site, &request, upload, why)).await;
        }
        if let Cow::Owned(target) = rule.query.apply(&request.target) {
            request.to_mut().target = target;
        }
        self.cache.respond(site, &request, rule).await
    }
}
