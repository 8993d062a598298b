//! Whom a TLS client trusts, as `ca` and `verify` set it.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

/// The certificate authorities against which a server's certificate is verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trust {
    SystemRoots,
    /// Only these authorities, in PEM.
    Roots(Arc<[u8]>),
    /// Any certificate is accepted.
    Unverified,
}

/// A bundle can be large, and its length tells two apart well enough.
impl Hash for Trust {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_usize(if let Self::Roots(pem) = self { pem.len() } else { 0 });
    }
}
