//! The latencies, pins and last health in the data folder.

use std::path::Path;

use crate::State;
use crate::journal::{self, Journal, LATENCIES, PINS};
use crate::last_health::HealthWriter;
use crate::sensing::Output;

pub struct Stores {
    latencies: Journal,
    pins: Journal,
    health: HealthWriter,
}

impl State {
    /// Changes no file, and returns any warnings.
    pub fn restore(&mut self, data_dir: &Path) -> anyhow::Result<Vec<String>> {
        let latencies = journal::read(data_dir, LATENCIES, |record| self.restore_latency(record))?;
        let pins = journal::read(data_dir, PINS, |record| _ = self.restore_pin(record))?;
        self.publish();
        Ok(latencies.into_iter().chain(pins).collect())
    }
}

impl Stores {
    pub fn start(data_dir: &Path) -> std::io::Result<Self> {
        Ok(Self {
            latencies: Journal::start(data_dir, LATENCIES)?,
            pins: Journal::start(data_dir, PINS)?,
            health: HealthWriter::start(data_dir)?,
        })
    }

    pub fn add(&mut self, output: &mut Output, state: &State) {
        let steer::Measured { latencies, pins, .. } = state.measured();
        self.latencies.add(std::mem::take(&mut output.latencies), latencies.figures(), || {
            let table = latencies.clone();
            Box::new(move |take| table.records().for_each(take))
        });
        self.pins.add(std::mem::take(&mut output.pins), pins.count(), || {
            let table = pins.clone();
            Box::new(move |take| table.records().for_each(take))
        });
        self.health.update(state.healths.changes(), || state.healths.checked());
    }

    /// The function that it returns blocks until all is on disk.
    pub(crate) fn finish(self, state: &State) -> impl FnOnce() + use<> {
        let changes = state.healths.changes();
        let checked = state.healths.checked();
        move || {
            let Self { latencies, pins, health } = self;
            health.finish(changes, checked);
            drop((latencies, pins));
        }
    }
}
