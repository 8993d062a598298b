//! Building a zone's next edition, away from its maintainer's task.

use edition::{Built, Circumstances, Edition, SerialStart, Sources};

use super::context::ZoneContext;
use super::faults::FaultKind;
use super::jobs::Workers;

/// All that a build takes. It is cheap to clone.
#[derive(Clone)]
pub struct BuildInput {
    pub sources: Sources,
    pub last: Option<Edition>,
    /// It counts only if there is no last edition.
    pub start: SerialStart,
    pub circumstances: Circumstances,
}

impl BuildInput {
    /// This blocks.
    pub fn build(self) -> Result<Built, String> {
        match &self.last {
            Some(last) => last.next(self.sources, self.circumstances),
            None => Edition::first(self.sources, self.start, self.circumstances),
        }
    }

    pub async fn build_on(self, workers: &Workers) -> Result<Built, String> {
        let is_an_edit = self.last.as_ref().is_some_and(|last| last.is_close_to(&self.sources));
        let records_read =
            if is_an_edit { 0 } else { self.sources.base.records() + self.sources.differences.records() };
        workers.run_over(records_read, move || self.build()).await
    }
}

/// A plan can be sound by itself, and not go with a zone's copy or its updates. Then the zone is built without what
/// does not fit, and has a fault that says so. Nothing is returned if it cannot be built even then.
pub async fn build_what_fits(input: BuildInput, zone: &mut ZoneContext) -> Option<Built> {
    let workers = &zone.resources.workers;
    let why = match input.clone().build_on(workers).await {
        Ok(built) => {
            zone.faults.record(FaultKind::Build, built.edition.check_nothing_left_out());
            return Some(built);
        }
        Err(why) => why,
    };
    let mut reduced = input;
    let sources = &mut reduced.sources;
    let left_out = if zone.planned.maintenance.is_secondary() {
        sources.services = Default::default();
        sources.alias_addresses.clear();
        sources.adds_records = sources.signer.is_some();
        "services and alias"
    } else {
        sources.differences = Default::default();
        "dynamic updates"
    };
    // The first error is the one to report, since it is about the zone as it should be.
    let built = reduced.build_on(workers).await.ok();
    let fault = match built {
        Some(_) => format!("it is served without its {left_out}: {why}"),
        None => format!("it cannot be served: {why}"),
    };
    zone.faults.raise(FaultKind::Build, fault);
    built
}
