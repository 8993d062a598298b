//! The drains, shifts, latencies, pins and last health in the data folder.

pub mod drains;
pub mod journal;
pub mod last_health;
pub mod shifts;

use std::path::Path;

use crate::{Output, Steering};
use journal::{Journal, LATENCIES, PINS};
use last_health::HealthWriter;

pub struct Stores {
    latencies: Journal,
    pins: Journal,
    health: HealthWriter,
}

impl Stores {
    pub fn start(data_dir: &Path) -> std::io::Result<Self> {
        Ok(Self {
            latencies: Journal::start(data_dir, LATENCIES)?,
            pins: Journal::start(data_dir, PINS)?,
            health: HealthWriter::start(data_dir)?,
        })
    }

    /// Takes the latencies and pins out of `output`, and hands them to the threads that write. It never waits.
    pub fn add(&mut self, output: &mut Output, steering: &Steering) {
        let steer::Measured { latencies, pins, .. } = steering.measured();
        self.latencies.add(std::mem::take(&mut output.latencies), latencies.figures(), || {
            let table = latencies.clone();
            Box::new(move |take| table.records().for_each(take))
        });
        self.pins.add(std::mem::take(&mut output.pins), pins.count(), || {
            let table = pins.clone();
            Box::new(move |take| table.records().for_each(take))
        });
        self.health.update(steering.health().changes(), || steering.health().checked());
    }

    /// The function that it returns blocks until all is on disk.
    pub(crate) fn finish(self, steering: &Steering) -> impl FnOnce() + use<> {
        let changes = steering.health().changes();
        let checked = steering.health().checked();
        move || {
            let Self { latencies, pins, health } = self;
            health.finish(changes, checked);
            drop((latencies, pins));
        }
    }
}
