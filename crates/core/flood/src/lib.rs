//! What keeps forged queries from turning a name server on a victim: a limit on like responses to one network, and
//! cookies by which a client proves that its address is its own.

mod cookies;
mod limiter;

pub use cookies::{Cookie, Cookies, Proof};
pub use limiter::{Limiter, Verdict};

pub type Secret = [u8; 16];
