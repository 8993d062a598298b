//! The room of removed files that the file system does not yet show as free.
//!
//! ZFS and btrfs release it seconds later, and any file system keeps it while the file is open. A cache that took no
//! account of that would evict again at each look, until it was empty.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Room that has not shown up after this long is taken to have been used by something else.
const EXPECTED_FOR: Duration = Duration::from_secs(10);
/// Removals this close together share an entry, which bounds the list.
const MERGED_WITHIN: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Unreleased {
    /// The oldest is first.
    removals: VecDeque<Removal>,
    /// What the file system showed as free at the last look.
    last_free: u64,
}

struct Removal {
    at: Instant,
    bytes: u64,
}

impl Unreleased {
    pub fn bytes(&self) -> u64 {
        self.removals.iter().map(|removal| removal.bytes).sum()
    }

    /// The free room must have been noted just before the files were removed.
    pub fn note_removed(&mut self, bytes: u64, now: Instant) {
        match self.removals.back_mut() {
            Some(newest) if now - newest.at < MERGED_WITHIN => newest.bytes += bytes,
            _ => self.removals.push_back(Removal { at: now, bytes }),
        }
    }

    /// Any rise in the free room counts as a release.
    pub fn note_free(&mut self, free: u64, now: Instant) {
        let mut rise = free.saturating_sub(self.last_free);
        self.last_free = free;
        for removal in &mut self.removals {
            let released = rise.min(removal.bytes);
            removal.bytes -= released;
            rise -= released;
        }
        self.removals.retain(|removal| removal.bytes > 0 && now - removal.at < EXPECTED_FOR);
    }
}

#[test]
fn removed_bytes_count_until_they_show_up_or_are_overdue() {
    let start = Instant::now();
    let mut unreleased = Unreleased::default();
    unreleased.note_free(1000, start);
    unreleased.note_removed(300, start);
    let mut look = |free, seconds| {
        unreleased.note_free(free, start + Duration::from_secs(seconds));
        unreleased.bytes()
    };
    assert_eq!([look(1000, 0), look(900, 1), look(1100, 5), look(1100, 10)], [300, 300, 100, 0]);
}
