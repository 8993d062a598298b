//! Loading a zone's file, or taking the zone that an earlier compile made of it.
//!
//! The services are no part of what identifies a load. A zone that was loaded with other services is edited at their names,
//! and its file is read again only if a warning or an error would have to name a line of it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use input::{Files, MemoryFiles, Problems};
use wire::Name;
use zone::{Loaded, Overlay, Source, Zone};

/// Where a zone's text is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Text {
    /// In the file at the source's path.
    InFile,
    /// The zone has no file, and this stands in for one.
    StandIn(&'static str),
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    origin: Name,
    path: PathBuf,
    /// The file that names the zone. An `$INCLUDE` is also looked for beside it.
    named_in: Arc<Path>,
    text: Text,
    is_signed_here: bool,
}

/// The latest reading of files that have not changed. A reading with an error is not kept.
#[derive(Default)]
struct Latest(Mutex<Option<Arc<Reading>>>);

struct Reading {
    loaded: Loaded,
    warnings: Arc<Problems>,
}

pub fn load(source: &Source<'_>, text: Text, files: &dyn Files, problems: &mut Problems) -> Option<Zone> {
    let key = Key {
        origin: source.origin.clone(),
        path: source.path.into(),
        named_in: source.named_at.file.clone(),
        text,
        is_signed_here: source.is_signed_here,
    };
    let mut is_reused = true;
    let latest = input::reuse(files, key, problems, |files, problems| {
        is_reused = false;
        Arc::new(Latest(read(source, text, files, problems).into()))
    });
    let lock = || latest.0.lock().unwrap_or_else(PoisonError::into_inner);
    let earlier = lock().clone();
    let reading = match earlier.and_then(|reading| reading.for_services(source.services)) {
        Some(reading) => reading,
        None if is_reused => read(source, text, files, problems)?,
        // The file has just been read and had errors, which are reported already.
        None => return None,
    };
    // The next compile is likely to have the same services as this one.
    *lock() = Some(reading.clone());
    problems.append(&reading.warnings);
    Some(reading.loaded.zone_for_plan(source.forward))
}

/// It reports to `problems` only if there are errors. Warnings alone are kept with the reading.
fn read(source: &Source<'_>, text: Text, files: &dyn Files, problems: &mut Problems) -> Option<Arc<Reading>> {
    let mut found = problems.continuation();
    let loaded = match text {
        Text::InFile => zone::load(source, files, &mut found),
        Text::StandIn(text) => zone::load(source, &MemoryFiles::default().with(source.path, text), &mut found),
    };
    let found = found.without_errors_of(problems);
    let Some(loaded) = loaded else {
        problems.append(&found);
        return None;
    };
    Some(Reading { loaded, warnings: found.into() }.into())
}

impl Reading {
    fn for_services(self: Arc<Self>, services: &[Overlay]) -> Option<Arc<Self>> {
        if self.loaded.is_for(services) {
            return Some(self);
        }
        Some(Self { loaded: self.loaded.with_services(services)?, warnings: self.warnings.clone() }.into())
    }
}
