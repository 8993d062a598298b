//! What is wrong with a zone at present.

use std::collections::BTreeMap;

use wire::Name;

/// What can be wrong, the worst first. A zone has at most one fault of each kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    /// Its files in the data folder cannot be read.
    Files,
    /// It has no keys to sign with.
    Keys,
    /// It cannot be built, or only without some of its records.
    Build,
    /// Its copy cannot be refreshed from a primary.
    Primary,
    /// Its documents cannot be compared with the cluster's.
    Cluster,
    /// The wall clock has been wrong lately.
    Clock,
    /// Its key roll is held up.
    Roll,
    /// Its DS record cannot be looked up.
    Parent,
    /// Its alias does not resolve.
    Alias,
    /// Its state cannot be written.
    Disk,
    /// Its edition cannot be written, so a restart would have to build and sign it anew.
    Journal,
    /// One of its journals cannot be made shorter.
    Compaction,
}

pub struct Faults {
    zone: Name,
    current: BTreeMap<FaultKind, String>,
}

impl Faults {
    pub fn new(zone: Name) -> Self {
        Self { zone, current: BTreeMap::new() }
    }

    /// Raises a fault on an error and resolves it on success, and passes on the value.
    pub fn record<T>(&mut self, kind: FaultKind, result: Result<T, String>) -> Option<T> {
        match result {
            Ok(value) => {
                self.resolve(kind);
                Some(value)
            }
            Err(why) => {
                self.raise(kind, why);
                None
            }
        }
    }

    /// Sets a fault, and logs it unless the zone has the very same one already.
    pub fn raise(&mut self, kind: FaultKind, why: String) {
        if self.current.get(&kind) == Some(&why) {
            return;
        }
        if matches!(kind, FaultKind::Files | FaultKind::Keys | FaultKind::Build) {
            tracing::error!("zone `{}`: {}", self.zone, input::printable(&why));
        } else {
            tracing::warn!("zone `{}`: {}", self.zone, input::printable(&why));
        }
        self.current.insert(kind, why);
    }

    /// Ends a fault, and logs that if it was the zone's last.
    pub fn resolve(&mut self, kind: FaultKind) {
        if self.current.remove(&kind).is_some() && self.current.is_empty() {
            tracing::info!("zone `{}` is well again", self.zone);
        }
    }

    /// Drops a fault without a log line, because the zone no longer does what failed.
    pub fn forget(&mut self, kind: FaultKind) {
        self.current.remove(&kind);
    }

    pub fn has(&self, kind: FaultKind) -> bool {
        self.current.contains_key(&kind)
    }

    pub fn get(&self, kind: FaultKind) -> Option<&str> {
        self.current.get(&kind).map(String::as_str)
    }

    /// All faults in one line, the worst first.
    pub fn summary(&self) -> Option<String> {
        join(self.current.values().cloned())
    }
}

pub fn join(faults: impl IntoIterator<Item = String>) -> Option<String> {
    faults.into_iter().reduce(|earlier, next| format!("{earlier}; {next}"))
}
