//! Certificates from an ACME authority (RFC 8555), by the HTTP challenge.
//!
//! The `orderer` decides what to ask for and when, from what the `ledger` remembers and what `renewal` has been advised.
//! An `order` is one attempt, and the `client` carries its requests.

mod client;
mod ledger;
mod order;
mod orderer;
mod renewal;

use std::path::Path;
use std::sync::Arc;

use ledger::Ledger;
pub use orderer::keep_ordered;
use plan::{Origin, Tls};

use super::Certificates;

pub const FOLDER: &str = "acme";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authority {
    pub directory: String,
    pub email: Option<String>,
    pub trust: Tls,
}

/// The authority, and the origins that want its certificates.
pub type Wanted = Option<(Authority, Vec<Arc<Origin>>)>;

/// Shows the certificates that have been saved for what is wanted.
pub fn restore(certificates: &Certificates, data_dir: &Path, wanted: &Wanted) -> anyhow::Result<()> {
    match wanted {
        Some((authority, origins)) => Ledger::open(data_dir, authority)?.show(certificates, origins),
        None => certificates.set_orders(Default::default(), Default::default()),
    }
    Ok(())
}
