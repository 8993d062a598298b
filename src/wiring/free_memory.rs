//! Gives free memory back to the system.
//!
//! The GNU allocator by itself returns only what is free at the end of each of its heaps. A large push or status frees
//! hundreds of megabytes below that, and each thread has a heap of its own, so a node would keep the sum of its peaks.
//! Returning pages stops each heap for a moment, so it is done only after the process has grown.

use std::time::Duration;
use std::{fs, io, thread};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// The process has grown if it has gained this much, and an eighth of its size.
const LEAST_GROWTH: u64 = 16 << 20;
/// What made the process grow may still be at work. So pages are returned at once, and again this many looks later.
const LOOKS_UNTIL_REPEAT: u32 = 4;

pub fn keep_returning() -> io::Result<()> {
    net::Supervisor::of_process().thread("free memory", watch).map(drop)
}

/// It ends at once where the process's size cannot be read.
fn watch() {
    let Some(mut settled) = resident_bytes() else { return };
    let mut looks_until_repeat = None;
    loop {
        thread::sleep(LOOK_EVERY);
        let resident = resident_bytes().unwrap_or(settled);
        let has_grown = resident > settled + LEAST_GROWTH.max(settled / 8);
        if has_grown || looks_until_repeat == Some(0) {
            return_free_pages();
            settled = resident_bytes().unwrap_or(resident);
        } else {
            settled = settled.min(resident);
        }
        looks_until_repeat =
            if has_grown { Some(LOOKS_UNTIL_REPEAT) } else { looks_until_repeat.and_then(|left| left.checked_sub(1)) };
    }
}

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?.split_whitespace().next()?;
    kibibytes.parse::<u64>().ok().map(|kibibytes| kibibytes << 10)
}

#[allow(unsafe_code)]
fn return_free_pages() {
    // SAFETY: `malloc_trim` takes no pointer, touches only memory that is free, and may be called from any thread.
    #[cfg(target_env = "gnu")]
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
