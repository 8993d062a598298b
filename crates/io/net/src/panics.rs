//! Counting panics. Most are caught, so that one bad query or request does not end the node, and would go unnoticed.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static COUNT: AtomicU64 = AtomicU64::new(0);

/// From now on, counts every panic in any thread or task before it is reported as usual.
pub fn start_counting() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        COUNT.fetch_add(1, Relaxed);
        report(panic);
    }));
}

/// How many panics this process has had since [`start_counting`].
pub fn count() -> u64 {
    COUNT.load(Relaxed)
}

/// The text that a panic was raised with.
pub fn message(panic: &(dyn Any + Send)) -> &str {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    formatted.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}
