//! The cluster's table of zone documents. No other file here calls the bus.

use std::sync::Arc;

pub use bus::Document;
use bus::{Bus, ClusterRequest, ODD_REPLY, Reply, Request};
use tokio::sync::Semaphore;
use wire::Name;

use super::seal::Seal;

/// The key of a zone's document of one kind, such as `keys example.com`.
pub fn key(kind: &str, zone: &Name) -> String {
    format!("{kind} {zone}")
}

pub fn kind_of(key: &str) -> &str {
    key.split_once(' ').map_or(key, |(kind, _zone)| kind)
}

pub fn zone_of(key: &str) -> Option<Name> {
    let (_kind, zone) = key.split_once(' ')?;
    Name::parse(zone).ok()
}

pub struct SharedDocuments {
    bus: Bus,
    seal: Seal,
    /// Limits the fetches and swaps that are under way.
    slots: Arc<Semaphore>,
}

impl SharedDocuments {
    pub fn new(bus: Bus, seal: Seal, slots: Arc<Semaphore>) -> Self {
        Self { bus, seal, slots }
    }

    pub fn is_clustered(&self) -> bool {
        self.bus.is_clustered()
    }

    /// What a secret document must be sealed with before it is shared.
    pub fn seal(&self) -> &Seal {
        &self.seal
    }

    pub async fn fetch(&self, key: String) -> Result<Option<Document>, String> {
        let _slot = self.slots.acquire().await;
        match self.request(ClusterRequest::Fetch(key)).await? {
            Reply::Document(document) => Ok(document),
            _ => Err(ODD_REPLY.into()),
        }
    }

    /// Stores the document only if the cluster's still has the version `expected`, and says whether it had.
    pub async fn swap(&self, expected: Option<u64>, document: Document) -> Result<bool, String> {
        let _slot = self.slots.acquire().await;
        let reply = self.request(ClusterRequest::Swap(expected, document)).await?;
        Ok(matches!(reply, Reply::Verdict(true)))
    }

    /// Hands over a document that is to replace any lower version. This waits on no network, so it takes no slot and
    /// does not queue behind the calls that do.
    pub async fn offer(&self, document: Document) -> Result<(), String> {
        self.request(ClusterRequest::Offer(document)).await?;
        Ok(())
    }

    /// Waits for every authority to serve what the cluster has now, and returns those that do not, each with the
    /// reason. This takes no slot, since it waits for maintainers that may need one.
    pub async fn lagging_authorities(&self) -> Result<Vec<String>, String> {
        match self.request(ClusterRequest::AwaitAuthorities).await? {
            Reply::Reach(reach) => {
                Ok(reach.unreached.iter().map(|lagging| format!("{} ({})", lagging.node, lagging.reason)).collect())
            }
            _ => Err(ODD_REPLY.into()),
        }
    }

    async fn request(&self, request: ClusterRequest) -> Result<Reply, String> {
        self.bus.request(Request::Cluster(request)).await
    }
}
