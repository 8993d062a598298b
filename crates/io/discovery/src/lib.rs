//! The sources that list a pool's members: DNS, Prometheus's file and HTTP formats, and Kubernetes.
//!
//! A source only says what it sees, again and again. The authority decides what to keep when one fails.

mod dns;
mod error;
mod families;
mod file;
pub mod fuzzing;
mod http;
mod kubernetes;
mod listing;
mod target_groups;
mod web;
mod yaml;

use std::net::IpAddr;

pub use dns::{LookupError, LookupFault, Resolver, wait_for_ttl};
pub use error::SourceError;
pub use families::{FailedFamily, FoundSets, look_up_both_families};
pub use listing::{Found, FoundTarget, Listing};
use plan::discover::{Cluster, ListedBy, Source};

/// Is given each reading of a source. Two in a row may be the same.
pub type Report<'a> = &'a (dyn Fn(Result<Listing, SourceError>) + Sync);

/// Reads a source for as long as the future is polled. With `public_only`, no private address is connected to or listed.
/// A `dns` source keeps those of the addresses that are being `served` whose family it cannot look up.
pub async fn follow(
    source: &Source,
    public_only: bool,
    resolver: &impl Resolver,
    served: Vec<IpAddr>,
    report: Report<'_>,
) {
    let report = |reading: Result<Listing, SourceError>| {
        report(reading.and_then(|listing| listing.admitted(public_only)));
    };
    match &source.listed_by {
        ListedBy::Dns(dns) => dns::follow(dns, public_only, resolver, served, &report).await,
        ListedBy::File(file) => file::follow(file, &report).await,
        ListedBy::Http(http) => http::follow(http, public_only, &report).await,
        ListedBy::Kubernetes(cluster) => {
            kubernetes::follow(cluster, source.site.as_deref(), public_only, &report).await
        }
    }
}

/// Reads the files that a source names, and connects to nothing. This blocks.
pub fn verify_files(source: &Source) -> Result<(), SourceError> {
    match &source.listed_by {
        ListedBy::Dns(_) => Ok(()),
        ListedBy::File(file) => file::read_targets(file).map(drop),
        ListedBy::Http(http) => web::Credentials::read(&http.server).map(drop),
        // The service account is there only in a pod, which need not be where the configuration is checked.
        ListedBy::Kubernetes(source) if source.cluster == Cluster::Own => Ok(()),
        ListedBy::Kubernetes(source) => web::Credentials::read(&kubernetes::locate(&source.cluster)?.access).map(drop),
    }
}
