//! What a checked server sends: a page of metrics, or a playlist.
#![no_main]

use check::fuzzing::{sample, segment_path};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let metric = plan::Metric { name: "busy".into(), labels: vec![("pool".into(), "a".into())] };
    let _ = m3u8_rs::parse_playlist_res(text.as_bytes());
    for line in text.lines() {
        sample(line, &metric);
        assert!(segment_path("/live/a.m3u8?k=/", line).starts_with('/'));
    }
});
