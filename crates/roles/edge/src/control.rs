//! Requests from the bus.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bus::{EdgeReply, EdgeRequest, EdgeStatus, Inbox, Message, Purged, Reply, Request};
use cache::{Query, target};
use input::quote;
use tokio::task::spawn_blocking;

use crate::Engine;
use crate::published::{self, Change, INDEX, Library, LibraryError, Location};
use crate::sites::{Address, Site, hosts};

const MAX_FILES_LISTED: usize = 5000;

pub async fn take_requests(engine: Arc<Engine>, mut inbox: Inbox) {
    while let Some(message) = inbox.recv().await {
        if let Message::Request(Request::Edge(request), reply) = message {
            let engine = engine.clone();
            tokio::spawn(async move { reply.send(engine.answer(request).await.map(Reply::Edge)).is_ok() });
        }
    }
}

impl Engine {
    async fn answer(self: Arc<Self>, request: EdgeRequest) -> Result<EdgeReply, String> {
        let name = |url: &Option<String>| {
            url.as_deref().map_or(Ok(String::new()), |url| self.published_location(url).map(|location| location.url()))
        };
        match request {
            EdgeRequest::Status => Ok(EdgeReply::Status(Box::new(self.status()))),
            EdgeRequest::Purge { url, prefix } => self.purge(&url, prefix).await.map(EdgeReply::Purged),
            EdgeRequest::Prefill(order) => {
                self.prefiller.start(order).map(EdgeReply::Prefill).map_err(|error| error.to_string())
            }
            EdgeRequest::PrefillProgress(id) => {
                self.prefiller.progress(id).map(EdgeReply::Prefill).map_err(|error| error.to_string())
            }
            EdgeRequest::Lacking(hashes) => {
                self.in_library(|library| library.lacking(hashes)).await.map(EdgeReply::Lacking)
            }
            EdgeRequest::Upload(pieces) => {
                self.in_library(move |library| library.upload(&pieces)).await.map(|()| EdgeReply::Uploaded)
            }
            EdgeRequest::Publish { url, listing, is_addition } => {
                let mut location = self.published_location(&url)?;
                location.path = format!("{}/", location.path.trim_end_matches('/'));
                self.switch(move |library| library.publish(&location, &listing, is_addition)).await
            }
            EdgeRequest::Remove { url } => {
                let location = self.published_location(&url)?;
                self.switch(move |library| library.remove(&location)).await
            }
            EdgeRequest::Rollback { url, to } => {
                let location = self.published_location(&url)?;
                self.switch(move |library| library.rollback(&location, to)).await
            }
            EdgeRequest::Files { url, after, most } => {
                let url = name(&url)?;
                let sites = self.sites.load_full();
                let list =
                    move || published::list(&sites, &url, &after.unwrap_or_default(), most.min(MAX_FILES_LISTED));
                spawn_blocking(list).await.map(EdgeReply::Files).map_err(|error| error.to_string())
            }
            EdgeRequest::Mirror(request) => self.mirror(request).await,
            EdgeRequest::Log { host } => {
                let read = spawn_blocking(move || self.log_of(host.as_deref())).await;
                read.map_err(|error| error.to_string())?.map(EdgeReply::Log)
            }
            EdgeRequest::Versions { url } => {
                let url = name(&url)?;
                self.in_library(move |library| Ok(library.versions(&url))).await.map(EdgeReply::Versions)
            }
        }
    }

    async fn purge(&self, url: &str, prefix: bool) -> Result<Purged, String> {
        let sites = self.sites.load_full();
        let address = Address::parse(url)?;
        if let Some(start) = target::before_wildcard(&address.target) {
            return Err(format!(
                "`*` is not a wildcard; purge {} as a prefix (--prefix) for all that starts with it, or write `%2A` for a star",
                quote(format!("{}{start}", address.host))
            ));
        }
        let located = sites.locate(&address);
        // Its plan may be behind the cluster's, and its cache may have the host from before.
        if let Some(host) = plan::host_name(&address.host).filter(|_| located.is_err() && self.bus.is_clustered()) {
            self.store.purge(&host, "/", true).await.map_err(|error| error.to_string())?;
        }
        let (site, target) = located.map_err(|error| error.to_string())?;
        let target = if prefix { target } else { site.origin.rules.of(&target).query.apply(&target).into_owned() };
        self.store.purge(&site.origin.name, &target, prefix).await.map_err(|error| error.to_string())?;
        tracing::info!("purged {}{}{target}", if prefix { "all under " } else { "" }, site.origin.name);
        let warnings = purge_warnings(site, &target, prefix);
        Ok(Purged { origin: site.origin.name.clone(), target, prefix, warnings })
    }

    fn log_of(&self, host: Option<&str>) -> Result<String, String> {
        let log = self.log.as_ref().ok_or("the edge keeps no access log; set `access_log` in [edge]")?;
        let site =
            host.map(|host| self.sites.load().by_host.get(host).cloned().ok_or("the edge does not serve that host"));
        log.tail(site.transpose()?.as_ref().map(|site| hosts(&site.origin).collect()))
    }

    /// A URL as the library knows it. The host need not be in the plan.
    fn published_location(&self, url: &str) -> Result<Location, String> {
        let address = Address::parse(url)?;
        let (host, aliases, target) = match self.sites.load().locate(&address) {
            Ok((site, target)) => (site.origin.name.clone(), site.origin.aliases.clone(), target),
            Err(why) if address.host.parse::<std::net::IpAddr>().is_ok() => return Err(why.to_string()),
            Err(why) => (plan::host_name(&address.host).ok_or_else(|| why.to_string())?, Vec::new(), address.target),
        };
        let path = String::from_utf8(target::decoded(&target).into_owned())
            .ok()
            .filter(|path| !target.contains('?') && !path.contains("//"));
        path.map(|path| Location { host, aliases, path })
            .ok_or_else(|| format!("{} has a query, or a path that no file can have", quote(url)))
    }

    pub(crate) async fn in_library<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Library) -> Result<T, LibraryError> + Send + 'static,
    ) -> Result<T, String> {
        self.published.with_library(work).await.map_err(|error| error.to_string())
    }

    /// Changes a folder's version, and serves that.
    async fn switch(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Library) -> Result<Change, LibraryError> + Send + 'static,
    ) -> Result<EdgeReply, String> {
        let Change { version, is_new } = self.published.switch(change).await.map_err(|error| error.to_string())?;
        Ok(EdgeReply::Published(version, is_new))
    }

    fn status(&self) -> EdgeStatus {
        let sites = self.sites.load();
        let disk = self.store.disk.status();
        EdgeStatus {
            node: self.node.clone(),
            site: self.site.as_deref().map(String::from),
            listen: self.addresses.http.clone(),
            listen_tls: self.addresses.https.clone(),
            listen_ftp: self.addresses.ftp.clone(),
            connections: self.connections.open.load(Relaxed),
            connections_refused: self.connections.refused.load(Relaxed),
            requests_refused: self.router.requests_refused.load(Relaxed),
            round_trips: self.connections.round_trips.load(Relaxed),
            keeps_log: self.log.is_some(),
            log_lines_dropped: self.log.as_ref().map_or(0, |log| log.dropped.load(Relaxed)),
            memory_bytes: self.store.memory_bytes(),
            disk_bytes: disk.bytes,
            disk_errors: disk.errors,
            disk_fault: disk.fault,
            hosts: sites.all.iter().map(|site| site.status()).collect(),
            events: sites
                .all
                .iter()
                .flat_map(|site| site.events.iter().map(|live| live.status(&site.origin.name)))
                .collect(),
            certificates: self.certificates.status(),
        }
    }
}

/// Why a purge that succeeded may not have done what its user meant.
fn purge_warnings(site: &Site, target: &str, is_prefix: bool) -> Vec<String> {
    let path = String::from_utf8_lossy(&target::plain(target::path(target))).into_owned();
    let file = if path.ends_with('/') { format!("{path}{INDEX}") } else { path.clone() };
    let is_pushed = site.events.iter().any(|live| live.event.token.is_some() && path.starts_with(&live.event.path));
    let mut warnings = Vec::new();
    if site.pools.is_empty() || is_pushed || !is_prefix && site.file(&file).is_some() {
        warnings.push(
            "what is published or pushed there is not part of the cache, and is still served; \
             `waypost published remove` takes published files down",
        );
    } else if !is_prefix && target.ends_with('/') {
        warnings.push("that was one object; for all below a folder, purge its URL as a prefix (--prefix)");
    }
    if target.contains('*') {
        warnings.push("`*` was taken as it stands; for all that starts alike, purge that start as a prefix (--prefix)");
    }
    if is_prefix && target.contains('?') && site.origin.rules.of(target).query != Query::Keep {
        warnings.push("the origin's `query` rewrites queries, so this prefix may match nothing; end it before the `?`");
    }
    warnings.into_iter().map(String::from).collect()
}
