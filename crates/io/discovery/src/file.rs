//! Prometheus's `file_sd`, and the reading of any file that a source names.
//!
//! The file's metadata is polled. Unlike inotify, that also follows a link that is turned, as Kubernetes does to update a
//! ConfigMap, a folder that does not exist yet, and a network file system.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use plan::discover::{FileContent, SourceFile};
use tokio::time::{Instant, sleep};

use crate::target_groups::{self, Format};
use crate::{Listing, Report, SourceError};

const POLL: Duration = Duration::from_millis(200);
/// A file that is being written in place may parse although it is only half there. So it is read once it has stayed the
/// same for this long.
const SETTLE: Duration = Duration::from_millis(50);
/// A file that never stays the same is read all the same after so many tries.
const MAX_SETTLES: usize = 10;
/// File times can be as coarse as two seconds, so a second write may leave the metadata as the first did. The file is
/// therefore read once more, this long after a change.
const CONFIRM_AFTER: Duration = Duration::from_millis(2100);
/// A failure may have had a cause outside the file, such as a lack of descriptors.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// The metadata that changes when a file is written or replaced.
#[derive(Clone, Copy, PartialEq)]
struct Version {
    device: u64,
    inode: u64,
    bytes: u64,
    changed_seconds: i64,
    changed_nanos: i64,
}

pub async fn follow(file: &SourceFile, report: Report<'_>) {
    let read_and_report = async || {
        let file = file.clone();
        let reading = net::blocking(move || read_targets(&file)).await;
        let has_failed = reading.is_err();
        report(reading);
        has_failed
    };
    let FileContent::OnDisk(path) = &file.content else {
        read_and_report().await;
        return std::future::pending().await;
    };
    let mut version = settled_version(path).await;
    let mut is_new = true;
    loop {
        let has_failed = read_and_report().await;
        let pause = if is_new { Some(CONFIRM_AFTER) } else { has_failed.then_some(RETRY_AFTER) };
        let read_again_at = pause.map(|pause| Instant::now() + pause);
        while version_of(path).await == version && read_again_at.is_none_or(|time| Instant::now() < time) {
            sleep(POLL).await;
        }
        let settled = settled_version(path).await;
        is_new = settled != version;
        version = settled;
    }
}

async fn settled_version(path: &Path) -> Option<Version> {
    let mut version = version_of(path).await;
    for _ in 0..MAX_SETTLES {
        sleep(SETTLE).await;
        if std::mem::replace(&mut version, version_of(path).await) == version {
            break;
        }
    }
    version
}

/// There is none for a file that cannot be looked at. Reading it then tells why.
async fn version_of(path: &Path) -> Option<Version> {
    let path = path.to_owned();
    let metadata = net::blocking(move || fs::metadata(path)).await.ok()?;
    Some(Version {
        device: metadata.dev(),
        inode: metadata.ino(),
        bytes: metadata.len(),
        changed_seconds: metadata.ctime(),
        changed_nanos: metadata.ctime_nsec(),
    })
}

/// This blocks.
pub fn read_targets(file: &SourceFile) -> Result<Listing, SourceError> {
    let extension = Path::new(&file.written).extension().map(|extension| extension.to_ascii_lowercase());
    let format = match extension.as_ref().and_then(|extension| extension.to_str()) {
        Some("json") => Format::Json,
        Some("yaml" | "yml") => Format::Yaml,
        _ => Format::Either,
    };
    target_groups::parse(read(file, target_groups::MAX_BYTES)?, format)
}

/// This blocks.
pub fn read(file: &SourceFile, max_bytes: usize) -> Result<Vec<u8>, SourceError> {
    let unreadable = |why: String| SourceError::Unreadable { file: file.written.clone(), why };
    let failed = |error: std::io::Error| unreadable(input::cause(&error));
    let mut bytes = Vec::new();
    match &file.content {
        FileContent::Carried(content) => bytes.extend_from_slice(content),
        FileContent::OnDisk(path) => {
            // Opening a pipe would wait for a writer.
            if !fs::metadata(path).map_err(failed)?.is_file() {
                return Err(unreadable("it is not a regular file".into()));
            }
            File::open(path).map_err(failed)?.take(max_bytes as u64 + 1).read_to_end(&mut bytes).map_err(failed)?;
        }
    }
    if bytes.len() > max_bytes { Err(unreadable(input::text::too_large(max_bytes as u64))) } else { Ok(bytes) }
}
