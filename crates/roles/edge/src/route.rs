//! One request: who answers it, and how it is counted.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use cache::target;
use http::{Method, StatusCode, header};

use crate::body::Upload;
use crate::log::Line;
use crate::message::{Reply, Request, Verdict};
use crate::sites::{Site, rest_of};
use crate::{Engine, caching, published};

/// It is counted and logged when it is dropped, however its reply fared.
pub struct Exchange<'a> {
    engine: &'a Arc<Engine>,
    request: Request,
    site: Option<Arc<Site>>,
    outcome: Option<(StatusCode, Verdict)>,
    /// Only where there is a log.
    began: Option<Instant>,
    is_in_hand: bool,
    /// Of the body.
    pub sent: u64,
}

impl<'a> Exchange<'a> {
    pub fn begin(engine: &'a Arc<Engine>, request: Request) -> Self {
        engine.gate.in_hand.fetch_add(1, Relaxed);
        let began = engine.log.as_ref().map(|_| Instant::now());
        Self { engine, request, site: None, outcome: None, began, is_in_hand: true, sent: 0 }
    }

    /// A node that is stopping no longer waits for it.
    pub fn release(&mut self) {
        self.engine.gate.in_hand.fetch_sub(std::mem::take(&mut self.is_in_hand).into(), Relaxed);
    }

    pub async fn respond(&mut self, upload: Option<Upload>) -> Reply {
        let reply = match self.engine.place(&self.request) {
            Ok((site, request)) => {
                let is_named_by_path = matches!(request, Cow::Owned(_));
                let site = self.site.insert(site);
                let target = &self.request.target;
                let reply = serve(self.engine, site, request, upload).await;
                let segment = || target.split(['/', '?']).nth(1).unwrap_or_default();
                if is_named_by_path { reply.relocated(&format!("/{}", segment())) } else { reply }
            }
            Err(reply) => *reply,
        };
        self.outcome = Some((reply.status, reply.verdict));
        reply
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        self.release();
        let Some((status, verdict)) = self.outcome else { return };
        if let Some(site) = &self.site {
            site.count(verdict.is_hit, status.is_server_error(), self.sent);
        }
        if let Some((log, began)) = self.engine.log.as_ref().zip(self.began) {
            log.write(&Line { request: &self.request, status, verdict, sent: self.sent, took: began.elapsed() });
        }
    }
}

impl Site {
    pub fn count(&self, is_hit: bool, is_error: bool, sent: u64) {
        let counters = &self.counters;
        for (counter, amount) in [
            (&counters.requests, 1),
            (&counters.hits, is_hit.into()),
            (&counters.errors, is_error.into()),
            (&counters.bytes, sent),
        ] {
            if amount > 0 {
                counter.fetch_add(amount, Relaxed);
            }
        }
    }
}

impl Engine {
    pub fn refuse(&self, status: StatusCode, detail: &'static str, why: &str) -> Reply {
        self.requests_refused.fetch_add(1, Relaxed);
        Reply::own(status, detail, why)
    }

    /// The site that a request is for, and the request as that site sees it.
    pub fn place<'a>(&self, request: &'a Request) -> Result<(Arc<Site>, Cow<'a, Request>), Box<Reply>> {
        if request.method == Method::CONNECT {
            return Err(self.refuse(StatusCode::NOT_IMPLEMENTED, "no-proxy", "this is not a proxy").into());
        }
        if let Some(why) = target::fault(&request.target) {
            return Err(self.refuse(StatusCode::BAD_REQUEST, "malformed", why).into());
        }
        if let Some(proof) = self.certificates.proof(request) {
            return Err(proof.into());
        }
        match self.sites.load().find(&request.host, &request.target) {
            Some((site, 0)) => Ok((site.clone(), Cow::Borrowed(request))),
            Some((site, skipped)) => {
                Ok((site.clone(), Cow::Owned(Request { target: rest_of(&request.target, skipped), ..request.clone() })))
            }
            None => {
                Err(self.refuse(StatusCode::MISDIRECTED_REQUEST, "unknown-host", "this host is not served here").into())
            }
        }
    }
}

/// A live event comes first, then published files, then the origin.
pub async fn serve(engine: &Arc<Engine>, site: &Arc<Site>, request: Cow<'_, Request>, upload: Option<Upload>) -> Reply {
    if !(site.events.is_empty() && site.mounts.is_empty()) {
        let path = target::plain(target::path(&request.target));
        let path = String::from_utf8_lossy(&path);
        if let Some((live, name)) =
            site.events.iter().find_map(|live| Some((live, path.strip_prefix(&live.event.path)?)))
        {
            return Box::pin(live.respond((engine, site), &request, name, upload)).await;
        }
        if let Some(reply) = Box::pin(published::respond(engine, site, &request, &path)).await {
            return reply;
        }
    }
    from_origin(engine, site, request, upload).await
}

pub async fn from_origin(
    engine: &Arc<Engine>,
    site: &Arc<Site>,
    mut request: Cow<'_, Request>,
    upload: Option<Upload>,
) -> Reply {
    if site.pools.is_empty() {
        return if request.is_read() { Reply::not_found() } else { Reply::read_only() };
    }
    if engine.is_looping(&request.fields) {
        return Reply::own(
            StatusCode::LOOP_DETECTED,
            "loop",
            "the request has been here before; the origin leads back to this edge",
        );
    }
    let rule = site.origin.rules.of(&request.target);
    // These two conditions are for the origin alone (RFC 9111, section 4.3.2).
    let is_for_origin =
        [header::IF_MATCH, header::IF_UNMODIFIED_SINCE].iter().any(|name| request.fields.contains_key(name));
    let is_for_one_client = request.wants_websocket || request.login(&site.origin.name).is_some();
    if !request.is_read() || upload.is_some() || is_for_one_client || is_for_origin || !rule.is_cached {
        let why = if request.is_read() { "bypass" } else { "method" };
        return Box::pin(engine.pass(site, &request, upload, why)).await;
    }
    if let Cow::Owned(target) = rule.query.apply(&request.target) {
        request.to_mut().target = target;
    }
    caching::respond(engine, site, &request, rule).await
}
