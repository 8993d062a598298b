//! What a job is waiting for, so that a client whose wait times out is told which zone is at fault.

use parking_lot::Mutex;
use wire::Name;

use crate::link::{ExtendedError, code};

/// The zone whose servers were asked last. It is absent if a forwarder was asked, or nobody yet.
#[derive(Default)]
pub struct Progress(Mutex<Option<Name>>);

impl Progress {
    pub(super) fn note_asked(&self, zone: Option<Name>) {
        *self.0.lock() = zone;
    }

    pub fn timed_out(&self) -> ExtendedError {
        match &*self.0.lock() {
            Some(zone) => ExtendedError::new(code::UNREACHABLE, format!("no server of {zone} gave an answer in time")),
            None => ExtendedError::new(code::UNREACHABLE, "no answer came in time"),
        }
    }
}
