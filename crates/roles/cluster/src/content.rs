//! Published folders and certificates. The table has each folder's record; its files go from edge to edge.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bus::{Changed, EdgeReply, EdgeRequest, Mirror, Mirrored, ODD_REPLY, Reach, Reply, Request, Role, Unreached};
use nats::{Link, Table};
use serde_json::Value;
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use crate::members::LONG;
use crate::peers::{Peer, Topic};
use crate::{Envoy, Result, edge_reply};

const FOLDER: &str = "folder ";
const CERTIFICATE: &str = "certificate ";
const FILES_AT_ONCE: usize = 128;
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// For one look at whether an edge has finished copying.
const AWAIT: Duration = Duration::from_secs(5);

pub struct Content {
    pub table: Table,
    has_new_certificates: AtomicBool,
    /// The table's changes, as of the certificates that the edge has.
    trusted: Mutex<Option<u64>>,
    /// The same, of what the copier is to do; and of what it has done, with why each folder that failed did.
    wanted: watch::Sender<u64>,
    copied: watch::Sender<Option<(u64, HashMap<String, String>)>>,
}

impl Content {
    pub fn open(link: &Link, folder: &Path) -> anyhow::Result<Self> {
        let table = Table::open(link, "content", folder)?;
        let (trusted, wanted, copied) = Default::default();
        Ok(Self { table, has_new_certificates: true.into(), trusted, wanted, copied })
    }

    pub fn note_certificates(&self) {
        self.has_new_certificates.store(true, Relaxed);
    }
}

impl Envoy {
    pub(crate) async fn mirror(&self, request: Mirror) -> Result<Mirrored> {
        if let EdgeReply::Mirror(reply) = self.edge(EdgeRequest::Mirror(request)).await? {
            Ok(reply)
        } else {
            Err(ODD_REPLY.into())
        }
    }

    pub(crate) async fn mirror_at(self: &Arc<Self>, node: &str, request: Mirror) -> Result<Mirrored> {
        let reply = self.ask(node, Peer::Local(Request::Edge(EdgeRequest::Mirror(request))), LONG).await??;
        if let EdgeReply::Mirror(reply) = edge_reply(reply)? { Ok(reply) } else { Err(ODD_REPLY.into()) }
    }

    async fn offer_folders(&self, url: Option<String>) -> Result<()> {
        let Mirrored::Folders(folders) = self.mirror(Mirror::Folders(url)).await? else { return Err(ODD_REPLY.into()) };
        folders
            .iter()
            .for_each(|(url, modified, record)| self.content.table.offer(&format!("{FOLDER}{url}"), *modified, record));
        self.content.table.save().await
    }

    pub(crate) async fn catch_up_on_content(&self) -> Result<()> {
        let Content { table, has_new_certificates, wanted, .. } = &self.content;
        let mut trusted = self.content.trusted.lock().await;
        if trusted.is_none() {
            self.offer_folders(None).await?;
        }
        if has_new_certificates.swap(false, Relaxed)
            && let Mirrored::Certificates(own) = self.mirror(Mirror::Certificates).await?
        {
            own.iter().for_each(|it| table.offer(&format!("{CERTIFICATE}{}", it.key), it.issued, it));
        }
        let exchanged = table.exchange(|_, _| true).await;
        if *trusted != Some(table.changes()) {
            *trusted = Some(table.changes());
            wanted.send_replace(table.changes());
            self.mirror(Mirror::Trust(table.all(CERTIFICATE).into_iter().map(|(.., it)| it).collect())).await?;
        }
        exchanged
    }

    /// One edge takes the change, and the others copy it from there.
    pub(crate) async fn publish(self: &Arc<Self>, request: EdgeRequest) -> Result<Changed> {
        let reply =
            self.ask_any(self.with_role(Role::Edge), Peer::ChangeContent(request), &self.absent("edge")).await?;
        let reply = edge_reply(reply)?;
        let reach = if let EdgeReply::Published(version, _) = &reply {
            self.await_edges(version.url.clone()).await
        } else {
            Reach::default()
        };
        Ok(Changed { reply, reach })
    }

    pub(crate) async fn change_content(&self, request: EdgeRequest) -> Result<EdgeReply> {
        // A version's number follows from the last that any edge has made.
        if !matches!(request, EdgeRequest::Upload(_)) {
            self.await_content("").await.ok();
        }
        let reply = self.edge(request).await?;
        if let EdgeReply::Published(version, _) = &reply {
            self.offer_folders(Some(version.url.clone())).await?;
            // If this fails, the others are named as not reached.
            self.catch_up_on_content().await.ok();
        }
        Ok(reply)
    }

    pub(crate) async fn await_edges(self: &Arc<Self>, url: String) -> Reach {
        let mut reach = Reach::default();
        for (node, answer) in self.ask_each(self.with_role(Role::Edge), Peer::AwaitContent(url), LONG).await {
            match answer.flatten() {
                Ok(Reply::Verdict(true)) => reach.edges += 1,
                Ok(_) => reach.copying.push(node),
                Err(reason) => reach.unreached.push(Unreached { node, reason }),
            }
        }
        reach
    }

    pub(crate) async fn await_content(&self, url: &str) -> Result<bool> {
        self.catch_up(Topic::Content).await?;
        let wanted = *self.content.wanted.borrow();
        let mut copied = self.content.copied.subscribe();
        match timeout(AWAIT, copied.wait_for(|copied| copied.as_ref().is_some_and(|(done, _)| *done >= wanted))).await {
            Ok(Ok(copied)) => copied.as_ref().and_then(|(_, faults)| faults.get(url).cloned()).map_or(Ok(true), Err),
            _ => Ok(false),
        }
    }

    async fn adopt(self: &Arc<Self>, url: &str, record: &Value, whole: bool) -> Result<()> {
        loop {
            let request = Mirror::Adopt { url: url.into(), record: record.clone(), whole };
            let EdgeReply::Lacking(mut lacking) = self.edge(EdgeRequest::Mirror(request)).await? else {
                return Err(ODD_REPLY.into());
            };
            if lacking.is_empty() {
                return Ok(());
            }
            // Those that have finished are sources too, so the first edge is not asked by all.
            let mut sources = self.with_role(Role::Edge);
            sources.retain(|node| *node != self.me.name);
            while !lacking.is_empty() {
                let source = sources.first().ok_or_else(|| format!("no edge in reach has the files of {url}"))?;
                let wanted = lacking[..lacking.len().min(FILES_AT_ONCE)].to_vec();
                match self.mirror_at(source, Mirror::Read(wanted)).await {
                    Ok(Mirrored::Pieces(pieces)) if !pieces.is_empty() => {
                        let done: Vec<_> = pieces.iter().map(|piece| piece.is_last).collect();
                        self.edge(EdgeRequest::Upload(pieces)).await?;
                        let asked: Vec<_> = lacking
                            .drain(..done.len().min(lacking.len()))
                            .zip(done)
                            .filter(|(_, is_last)| !is_last)
                            .map(|((hash, _), _)| hash)
                            .collect();
                        if let EdgeReply::Lacking(rest) = self.edge(EdgeRequest::Lacking(asked)).await? {
                            lacking.splice(..0, rest);
                        }
                    }
                    _ => drop(sources.remove(0)),
                }
            }
        }
    }
}

/// Has the edge serve what the table says: first each folder's current version, and then those that it can go back to.
pub async fn copy(envoy: Arc<Envoy>) {
    let Content { table, wanted, copied, .. } = &envoy.content;
    let mut adopted = HashMap::<(String, bool), Value>::new();
    let mut wanted = wanted.subscribe();
    while envoy.is(Role::Edge) {
        let changes = *wanted.borrow_and_update();
        let mut results = [HashMap::new(), HashMap::new()];
        for (whole, result) in [false, true].into_iter().zip(&mut results) {
            for (url, _, record) in table.all::<Value>(FOLDER) {
                if adopted.get(&(url.clone(), whole)) != Some(&record)
                    && !(whole && wanted.has_changed().unwrap_or(true))
                {
                    match envoy.adopt(&url, &record, whole).await {
                        Ok(()) => drop(adopted.insert((url, whole), record)),
                        Err(why) => drop(result.insert(url, why)),
                    }
                }
            }
            if !whole {
                envoy.note("published files", &result.values().next().cloned().map_or(Ok(()), Err));
                copied.send_replace(Some((changes, result.clone())));
            }
        }
        let _ = timeout(
            if results.iter().any(|faults| !faults.is_empty()) { RETRY_AFTER } else { LONG * 100 },
            wanted.changed(),
        )
        .await;
    }
}
