//! A connection to the edge, which must be framed alike wherever its bytes are split; and a cached object's file.
#![no_main]

use std::sync::LazyLock;

use edge::fuzzing::{is_object, requests};
use tokio::runtime::{Builder, Runtime};

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    is_object(bytes);
    let at = bytes.iter().map(|byte| usize::from(*byte)).sum::<usize>() % (bytes.len() + 1);
    RUNTIME.block_on(async { assert_eq!(requests(bytes, &[]).await, requests(&bytes[..at], &bytes[at..]).await) });
});
