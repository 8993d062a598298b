//! A file of traffic in any format, through to its report.
#![no_main]

use std::sync::LazyLock;

use analysis::{Analysis, Batch, Detail, Options};
use tempfile::NamedTempFile;

static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new_in("/dev/shm").unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    std::fs::write(FILE.path(), bytes).unwrap();
    let Ok(mut reader) = capture::Reader::open(&[FILE.path().into()], Default::default()) else { return };
    let mut batch = Batch::default();
    let mut analysis = Analysis::new(Options::default());
    let mut has_more = true;
    while has_more {
        batch.clear();
        has_more = reader.fill(&mut batch) == Ok(true);
        analysis.take(&batch);
    }
    analysis.finish();
    analysis.report(Detail { top: 5, thresholds: [1.0; 2], interval: None, at: None, anonymous: false });
});
