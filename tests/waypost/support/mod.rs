pub mod dns;
pub mod host;
pub mod lookups;
pub mod node;
pub mod pcap;
pub mod peer;
pub mod ports;
pub mod web;

use std::path::PathBuf;
use std::time::{Duration, Instant};

/// How long anything may take before a test gives up on it.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::park_timeout(Duration::from_millis(5));
    }
}

/// A file of the public test data.
pub fn corpus(path: &str) -> PathBuf {
    std::path::absolute(PathBuf::from(std::env::var_os("WAYPOST_CORPUS").expect("WAYPOST_CORPUS is set")).join(path))
        .unwrap()
}
