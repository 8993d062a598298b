//! Services, Ingresses and EndpointSlices, and the servers that they stand for.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use input::quote;
use plan::discover::Resource;
use serde::Deserialize;

use crate::listing::Labels;
use crate::{Found, FoundTarget, Listing, SourceError};

/// Labels and annotations with this prefix set a server's keys. Without it they would clash with labels such as
/// `tier: frontend`, which many clusters have.
const PREFIX: &str = "waypost/";
/// A server's name may have 255 bytes.
const MAX_NAME_BYTES: usize = 255;

/// The fields that matter of all three kinds. The API writes an empty list as null in some places.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Object {
    metadata: Metadata,
    spec: Spec,
    status: ObjectStatus,
    endpoints: Option<Vec<Endpoint>>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Metadata {
    name: String,
    namespace: String,
    resource_version: String,
    deletion_timestamp: Option<String>,
    labels: Option<HashMap<String, String>>,
    annotations: Option<HashMap<String, String>>,
}

#[derive(Default, Deserialize)]
struct Spec {
    #[serde(rename = "externalIPs")]
    external_ips: Option<Vec<String>>,
    #[serde(rename = "externalName")]
    external_name: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ObjectStatus {
    load_balancer: LoadBalancer,
}

#[derive(Default, Deserialize)]
struct LoadBalancer {
    ingress: Option<Vec<IngressPoint>>,
}

#[derive(Deserialize)]
struct IngressPoint {
    ip: Option<String>,
    hostname: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Endpoint {
    addresses: Option<Vec<String>>,
    conditions: Conditions,
    target_ref: Option<Reference>,
}

#[derive(Default, Deserialize)]
struct Conditions {
    /// The API asks that an unknown state be taken as ready.
    ready: Option<bool>,
    terminating: Option<bool>,
}

#[derive(Deserialize)]
struct Reference {
    name: Option<String>,
}

/// The chosen objects of one cluster, each reduced to the servers that it stands for.
pub struct Objects {
    resource: Resource,
    site: Option<String>,
    /// By `NAMESPACE/NAME`.
    listings: BTreeMap<String, Listing>,
    /// The number of servers in all of `listings`.
    entries: usize,
    /// The resource version up to which the changes have been seen.
    pub version: String,
}

impl Objects {
    pub fn new(resource: Resource, site: Option<&str>) -> Self {
        Self { resource, site: site.map(String::from), listings: BTreeMap::new(), entries: 0, version: String::new() }
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    /// Says whether the servers have changed.
    pub fn put(&mut self, object: Object) -> Result<bool, SourceError> {
        self.advance_to(&object);
        let listing = self.listing_of(&object);
        if self.listings.get(&object.key()) == Some(&listing) {
            return Ok(false);
        }
        self.entries += listing.servers.len();
        self.entries -= self.listings.insert(object.key(), listing).map_or(0, |old| old.servers.len());
        if self.entries.max(self.listings.len()) > Listing::MAX_ENTRIES {
            return Err(SourceError::TooLarge { limit: Listing::MAX_ENTRIES, unit: "objects or endpoints" });
        }
        Ok(true)
    }

    /// Says whether the object was known.
    pub fn remove(&mut self, object: Object) -> bool {
        self.advance_to(&object);
        let removed = self.listings.remove(&object.key());
        self.entries -= removed.as_ref().map_or(0, |old| old.servers.len());
        removed.is_some()
    }

    pub fn advance_to(&mut self, object: &Object) {
        if !object.metadata.resource_version.is_empty() {
            self.version.clone_from(&object.metadata.resource_version);
        }
    }

    pub fn listing(&self) -> Listing {
        let parts = || self.listings.values();
        Listing {
            servers: parts().flat_map(|part| part.servers.iter().cloned()).collect(),
            has_withdrawn: parts().any(|part| part.has_withdrawn),
            warning: parts().find_map(|part| part.warning.clone()),
        }
    }

    /// What is wrong with one object is only a warning, since many teams may write to a cluster.
    fn listing_of(&self, object: &Object) -> Listing {
        let mut listing = match self.resource {
            _ if object.metadata.deletion_timestamp.is_some() => return Listing::default(),
            Resource::Services | Resource::Ingresses => object.external_servers(),
            Resource::EndpointSlices => object.ready_endpoints(),
        };
        let labels = Labels::read(|key| object.setting(key)).unwrap_or_else(|error| {
            listing.warn(|| format!("the settings of {} are passed over: {error}", quote(object.key())));
            Labels::default()
        });
        let site = self.site.as_ref().map(|site| format!(".{site}")).unwrap_or_default();
        for server in std::mem::take(&mut listing.servers) {
            let name = format!("{}.{}{site}", server.name, object.metadata.namespace);
            if name.len() <= MAX_NAME_BYTES {
                listing.servers.push(labels.put_on(Found { name, ..server }));
            } else {
                listing.warn(|| format!("{} is left out, since its name is too long", quote(name)));
            }
        }
        listing
    }
}

impl Object {
    fn key(&self) -> String {
        format!("{}/{}", self.metadata.namespace, self.metadata.name)
    }

    fn setting(&self, key: &str) -> Option<String> {
        let key = format!("{PREFIX}{key}");
        [&self.metadata.annotations, &self.metadata.labels].into_iter().flatten().find_map(|map| map.get(&key)).cloned()
    }

    /// Where a Service or an Ingress is reached from outside its cluster: one server with all its addresses, or else one
    /// for each host name.
    fn external_servers(&self) -> Listing {
        let name = &self.metadata.name;
        let points = || self.status.load_balancer.ingress.iter().flatten();
        let addresses = points().filter_map(|point| point.ip.as_ref()).chain(self.spec.external_ips.iter().flatten());
        let addresses: Vec<IpAddr> = addresses.filter_map(|address| address.parse().ok()).collect();
        if !addresses.is_empty() {
            return Listing::of(vec![Found::new(name.clone(), FoundTarget::Addresses(addresses))]);
        }
        let hosts = points().filter_map(|point| point.hostname.as_ref()).chain(&self.spec.external_name);
        let mut servers: Vec<Found> = hosts.filter_map(|host| Found::parse(host)).collect();
        let is_alone = servers.len() == 1;
        for server in &mut servers {
            server.name = if is_alone { name.clone() } else { format!("{}.{name}", server.name) };
        }
        let warning = servers.is_empty().then(|| format!("{} has no external address yet", quote(self.key())));
        Listing { warning, ..Listing::of(servers) }
    }

    /// An endpoint is named by its pod, so that the pod's entries in the slices of both families become one server.
    fn ready_endpoints(&self) -> Listing {
        let mut listing = Listing::default();
        for endpoint in self.endpoints.iter().flatten() {
            if endpoint.conditions.ready == Some(false) || endpoint.conditions.terminating == Some(true) {
                listing.has_withdrawn = true;
                continue;
            }
            // The API gives no meaning to any address but the first.
            let Some(server) = endpoint.addresses.iter().flatten().next().and_then(|first| Found::parse(first)) else {
                listing.warn(|| format!("an endpoint of {} has no usable address", quote(self.key())));
                continue;
            };
            let pod = endpoint.target_ref.as_ref().and_then(|pod| pod.name.clone()).filter(|name| !name.is_empty());
            listing.servers.push(Found { name: pod.unwrap_or(server.name), ..server });
        }
        listing
    }
}
