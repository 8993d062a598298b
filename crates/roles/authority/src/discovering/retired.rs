//! When the rows of a source or host that this node follows no more are erased, which frees their slot.
//!
//! They stay for a while, so that a plan which is rolled back finds its last members and addresses.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use super::source_or_host::Kind;

/// Rows are erased after one to two times this at the latest.
pub const SWEEP_EVERY: Duration = Duration::from_secs(3600);
/// Only so many sources, and so many hosts, keep their rows until then, however fast they come and go.
const MAX_KEPT: usize = 1000;

/// Sources and hosts are named by their keys.
#[derive(Default)]
pub struct Retired {
    /// Those that were dropped lately, oldest first.
    latest: HashMap<Kind, VecDeque<String>>,
    unused_at_last_sweep: HashSet<String>,
}

impl Retired {
    /// Returns the one whose rows must go to make room, unless it is followed again.
    pub fn add(&mut self, key: &str) -> Option<String> {
        let latest = self.latest.entry(Kind::of(key)).or_default();
        latest.push_back(key.into());
        if latest.len() > MAX_KEPT { latest.pop_front() } else { None }
    }

    /// Returns those of the `unused` that were so at the last sweep too.
    pub fn sweep(&mut self, unused: HashSet<String>) -> Vec<String> {
        let long_unused = unused.intersection(&self.unused_at_last_sweep).cloned().collect();
        self.unused_at_last_sweep = unused;
        long_unused
    }
}

#[test]
fn hosts_that_come_and_go_push_out_only_older_hosts() {
    let mut retired = Retired::default();
    assert_eq!(retired.add("source s"), None);
    let pushed_out = (0..MAX_KEPT + 2).filter_map(|number| retired.add(&format!("host {number}")));
    assert_eq!(Vec::from_iter(pushed_out), ["host 0", "host 1"]);
}
