//! Sources that go on until they are stopped.

mod expression;
mod interface;
mod socket;

use std::time::Duration;

pub use expression::Expression;
pub use interface::{Interface, is_interface};
pub use socket::Socket;

/// How long a live source waits before it returns with what it has.
const TICK: Duration = Duration::from_millis(100);
