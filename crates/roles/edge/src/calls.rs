//! Answers the calls that concern this edge alone. Those that edges act on together are answered in `sharing`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use net::Spawner;
use protocol::edge::{
    ExpectChallenge, FindLacking, GetEdgeStatus, GetPrefillProgress, LackingFile, ListFiles, ListVersions,
    ReadAccessLog, UploadPieces,
};
use protocol::{CallError, EdgeStatus, Prefill, PrefillProgress, PublishedFile, Refusal, RefusalKind, Version};

use crate::Engine;
use crate::prefill::PrefillError;
use crate::published::{self, LibraryError};
use crate::sites::{HostNotServed, hosts};
use crate::store::PurgeNotSaved;

const MAX_FILES_LISTED: usize = 5000;

pub fn serve(engine: &Arc<Engine>, tasks: &Spawner) {
    let bus = &engine.bus;
    bus.serve(tasks, engine, status);
    bus.serve(tasks, engine, access_log);
    bus.serve(tasks, engine, prefill);
    bus.serve(tasks, engine, prefill_progress);
    bus.serve(tasks, engine, find_lacking);
    bus.serve(tasks, engine, upload);
    bus.serve(tasks, engine, list_files);
    bus.serve(tasks, engine, list_versions);
    bus.serve(tasks, engine, expect_challenge);
}

async fn status(engine: Arc<Engine>, _: GetEdgeStatus) -> Result<EdgeStatus, CallError> {
    let sites = engine.sites.load();
    let disk = engine.store.disk.status();
    let events = sites.all.iter().flat_map(|site| site.events.iter().map(|live| live.status(&site.origin.name)));
    Ok(EdgeStatus {
        node: engine.bus.node_name().into(),
        site: engine.site.as_deref().map(String::from),
        listen: engine.addresses.http.clone(),
        listen_tls: engine.addresses.https.clone(),
        listen_ftp: engine.addresses.ftp.clone(),
        connections: engine.budget.open_connections() as u64,
        connection_limit: engine.budget.limits.connections as u64,
        buffer_bytes: engine.budget.memory_used(),
        descriptors: engine.budget.descriptors_used(),
        shed: engine.budget.shed_counts(),
        connections_refused: engine.connections.refused.load(Relaxed),
        requests_refused: engine.router.requests_refused.load(Relaxed),
        round_trips: engine.connections.round_trips.load(Relaxed),
        keeps_log: engine.log.is_some(),
        log_lines_dropped: engine.log.as_ref().map_or(0, |log| log.dropped.load(Relaxed)),
        memory_bytes: engine.store.memory_bytes(),
        disk_bytes: disk.bytes,
        disk_limit_bytes: disk.limit,
        disk_evicted_for_reserve: disk.evicted_for_reserve,
        disk_errors: disk.errors,
        disk_fault: disk.fault,
        hosts: sites.all.iter().map(|site| site.status()).collect(),
        events: events.collect(),
        certificates: engine.certificates.status(),
    })
}

async fn access_log(engine: Arc<Engine>, ReadAccessLog { host }: ReadAccessLog) -> Result<String, CallError> {
    net::blocking(move || {
        let no_log = || CallError::refused("the edge keeps no access log; set `access_log` in [edge]");
        let log = engine.log.as_ref().ok_or_else(no_log)?;
        let sites = engine.sites.load();
        let not_served = || Refusal::new(RefusalKind::HostNotServed, "the edge does not serve that host");
        let site = host.map(|host| sites.by_host.get(&host).ok_or_else(not_served)).transpose()?;
        log.tail(site.map(|site| hosts(&site.origin).collect())).map_err(CallError::failed)
    })
    .await
}

async fn prefill(engine: Arc<Engine>, order: Prefill) -> Result<PrefillProgress, CallError> {
    Ok(engine.prefiller.start(order)?)
}

async fn prefill_progress(engine: Arc<Engine>, call: GetPrefillProgress) -> Result<PrefillProgress, CallError> {
    Ok(engine.prefiller.progress(call.id)?)
}

async fn find_lacking(engine: Arc<Engine>, call: FindLacking) -> Result<Vec<LackingFile>, CallError> {
    Ok(engine.published.with_library(|library| library.lacking(call.hashes)).await?)
}

async fn upload(engine: Arc<Engine>, UploadPieces(pieces): UploadPieces) -> Result<(), CallError> {
    Ok(engine.published.with_library(move |library| library.upload(&pieces)).await?)
}

async fn list_files(engine: Arc<Engine>, call: ListFiles) -> Result<Vec<PublishedFile>, CallError> {
    let url = library_url(&engine, call.url.as_deref())?;
    let sites = engine.sites.load_full();
    let after = call.after.unwrap_or_default();
    Ok(net::blocking(move || published::list(&sites, &url, &after, call.max_files.min(MAX_FILES_LISTED))).await)
}

async fn list_versions(engine: Arc<Engine>, call: ListVersions) -> Result<Vec<Version>, CallError> {
    let url = library_url(&engine, call.url.as_deref())?;
    Ok(engine.published.with_library(move |library| library.versions(&url)).await)
}

async fn expect_challenge(engine: Arc<Engine>, call: ExpectChallenge) -> Result<(), CallError> {
    engine.certificates.expect(call.token, call.proof);
    Ok(())
}

/// A user's URL as the library spells it. The empty one stands for all that is published.
fn library_url(engine: &Engine, url: Option<&str>) -> Result<String, CallError> {
    match url {
        Some(url) => Ok(engine.published.locate(url)?.url()),
        None => Ok(String::new()),
    }
}

impl From<HostNotServed> for CallError {
    fn from(error: HostNotServed) -> Self {
        let message = error.without_suggestion();
        Refusal { kind: RefusalKind::HostNotServed, message, suggestion: error.suggestion }.into()
    }
}

impl From<PrefillError> for CallError {
    fn from(error: PrefillError) -> Self {
        match error {
            PrefillError::HostNotServed(error) => error.into(),
            PrefillError::BadUrl(_) | PrefillError::Abandoned => Self::refused(error),
            PrefillError::TooMany => Self::failed(error),
        }
    }
}

impl From<LibraryError> for CallError {
    fn from(error: LibraryError) -> Self {
        match error {
            LibraryError::Refused(why) => Self::refused(why),
            LibraryError::Disk(why) => Self::Failed(why),
        }
    }
}

impl From<PurgeNotSaved> for CallError {
    fn from(error: PurgeNotSaved) -> Self {
        Self::NotDurable(error.to_string())
    }
}
