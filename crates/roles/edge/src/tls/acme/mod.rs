//! Certificates from an ACME authority (RFC 8555), by the HTTP challenge.
//!
//! The `orderer` decides what to ask for and when, from the saved `state` and what `renewal` has been advised.
//! An `order` is one attempt, and the `client` carries its requests.

mod client;
mod order;
mod orderer;
mod renewal;
mod state;

use std::path::Path;
use std::sync::Arc;

pub use orderer::keep_ordered;
use plan::{Origin, Tls};
use state::AcmeState;

use super::Certificates;

pub const FOLDER: &str = "acme";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authority {
    pub directory: String,
    pub email: Option<String>,
    pub trust: Tls,
}

/// The authority, and the origins that want its certificates.
#[derive(Clone)]
pub struct WantedCertificates {
    pub authority: Authority,
    pub origins: Vec<Arc<Origin>>,
}

/// `None` where the configuration names no authority.
pub type Wanted = Option<WantedCertificates>;

/// Shows the certificates that have been saved for what is wanted.
pub fn restore(certificates: &Certificates, data_dir: &Path, wanted: &Wanted) -> anyhow::Result<()> {
    match wanted {
        Some(WantedCertificates { authority, origins }) => {
            AcmeState::open(data_dir, authority, certificates.clock)?.load_into(certificates, origins)
        }
        None => certificates.set_orders(Default::default(), Default::default()),
    }
    Ok(())
}
