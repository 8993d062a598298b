//! Requests from the bus.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bus::{EdgeReply, EdgeRequest, EdgeStatus, Inbox, Message, Purged, Reply, Request, Version};
use cache::target;
use input::quote;
use tokio::task::spawn_blocking;

use crate::Engine;
use crate::published::Library;
use crate::sites::{Address, hosts};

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
        let name = |url: &Option<String>| url.as_deref().map_or(Ok(String::new()), |url| self.published_name(url));
        match request {
            EdgeRequest::Status => Ok(EdgeReply::Status(Box::new(self.status()))),
            EdgeRequest::Purge { url, prefix } => self.purge(&url, prefix).await.map(EdgeReply::Purged),
            EdgeRequest::Prefill(order) => self.prefill(order).map(EdgeReply::Prefill),
            EdgeRequest::PrefillProgress(id) => self.prefill_progress(id).map(EdgeReply::Prefill),
            EdgeRequest::Lacking(hashes) => {
                self.in_library(|library| library.lacking(hashes)).await.map(EdgeReply::Lacking)
            }
            EdgeRequest::Upload(pieces) => {
                self.in_library(move |library| library.upload(&pieces)).await.map(|()| EdgeReply::Uploaded)
            }
            EdgeRequest::Publish { url, listing } => {
                let url = format!("{}/", self.published_name(&url)?.trim_end_matches('/'));
                self.switch(move |library| library.publish(&url, &listing)).await
            }
            EdgeRequest::Remove { url } => {
                let url = self.published_name(&url)?;
                self.switch(move |library| library.remove(&url)).await
            }
            EdgeRequest::Rollback { url, to } => {
                let url = self.published_name(&url)?;
                self.switch(move |library| library.rollback(&url, to)).await
            }
            EdgeRequest::Files { url, after, most } => {
                let (url, after) = (name(&url)?, after.unwrap_or_default());
                self.in_library(move |library| Ok(library.files(&url, &after, most.min(MAX_FILES_LISTED))))
                    .await
                    .map(EdgeReply::Files)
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
        let located = sites.locate(&address);
        // Its plan may be behind the cluster's, and its cache may have the host from before.
        if let Some(host) = plan::host_name(&address.host).filter(|_| located.is_err() && self.bus.is_clustered()) {
            self.store.purge(&host, "/", true).await?;
        }
        let (site, target) = located?;
        let target = if prefix { target } else { site.origin.rules.of(&target).query.apply(&target).into_owned() };
        self.store.purge(&site.origin.name, &target, prefix).await?;
        tracing::info!("purged {}{}{target}", if prefix { "all under " } else { "" }, site.origin.name);
        Ok(Purged { origin: site.origin.name.clone(), target, prefix })
    }

    fn log_of(&self, host: Option<&str>) -> Result<String, String> {
        let log = self.log.as_ref().ok_or("the edge keeps no access log; set `access_log` in [edge]")?;
        let site =
            host.map(|host| self.sites.load().by_host.get(host).cloned().ok_or("the edge does not serve that host"));
        log.tail(site.transpose()?.as_ref().map(|site| hosts(&site.origin).collect()))
    }

    /// A URL as the library knows it: the origin's name and the decoded path. The host need not be in the plan.
    fn published_name(&self, url: &str) -> Result<String, String> {
        let address = Address::parse(url)?;
        let (host, target) = match self.sites.load().locate(&address) {
            Ok((site, target)) => (site.origin.name.clone(), target),
            Err(why) if address.host.parse::<std::net::IpAddr>().is_ok() => return Err(why),
            Err(why) => (plan::host_name(&address.host).ok_or(why)?, address.target),
        };
        let path = String::from_utf8(target::decoded(&target).into_owned())
            .ok()
            .filter(|path| !target.contains('?') && !path.contains("//"));
        path.map(|path| host + &path)
            .ok_or_else(|| format!("{} has a query, or a path that no file can have", quote(url)))
    }

    pub(crate) async fn in_library<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Library) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        let engine = self.clone();
        let done = spawn_blocking(move || work(&mut engine.library.lock())).await;
        done.map_err(|error| error.to_string())?.map_err(|error| format!("{error:#}"))
    }

    /// Changes a folder's version, and serves that.
    async fn switch(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Library) -> anyhow::Result<(Version, bool)> + Send + 'static,
    ) -> Result<EdgeReply, String> {
        let engine = self.clone();
        self.in_library(move |library| {
            let (version, is_new) = change(library)?;
            if is_new {
                engine.rebuild(library, |_| {});
                tracing::info!("serving version {} of {}", version.version, input::printable(&version.url));
            }
            Ok(EdgeReply::Published(version, is_new))
        })
        .await
    }

    fn status(&self) -> EdgeStatus {
        let ([listen, listen_tls, listen_ftp], sites) = (self.addresses.clone(), self.sites.load());
        let (disk_bytes, disk_errors, disk_fault) = self.store.disk.status();
        EdgeStatus {
            node: self.node.clone(),
            site: self.site.as_deref().map(String::from),
            listen,
            listen_tls,
            listen_ftp,
            connections: self.gate.open.load(Relaxed),
            connections_refused: self.gate.refused.load(Relaxed),
            requests_refused: self.requests_refused.load(Relaxed),
            round_trips: self.gate.round_trips.load(Relaxed),
            keeps_log: self.log.is_some(),
            log_lines_dropped: self.log.as_ref().map_or(0, |log| log.dropped.load(Relaxed)),
            memory_bytes: self.store.memory_bytes(),
            disk_bytes,
            disk_errors,
            disk_fault,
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
