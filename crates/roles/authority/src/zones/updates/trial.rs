//! Trying the updates that wait for a zone, as one batch. A trial has no effects.

use std::sync::Arc;

use edition::{Built, Edition};
use plan::MaintainedZone;
use transfer::{Differences, Refusal, Target};
use wire::{Name, Rcode, Rtype};

use super::Update;
use super::document::Batch;
use super::state::{BatchPosition, Effect, Updates};
use crate::zones::builder::BuildInput;

/// A batch takes no further update once it has this many bytes of names and data, since it must fit one message of the bus.
const USUAL_BYTES: usize = 128 << 10;

pub struct Trial {
    pub planned: Arc<MaintainedZone>,
    /// It builds the zone with `before`.
    pub input: BuildInput,
    pub before: Updates,
    pub position: BatchPosition,
}

pub struct Tried {
    /// One for each update that was looked at, in order. The rest wait for the next batch.
    pub outcomes: Vec<Result<(), Refusal>>,
    /// Absent if the updates change nothing.
    pub accepted: Option<Accepted>,
}

pub struct Accepted {
    pub batch: Batch,
    pub after: Updates,
    pub built: Built,
}

/// The updates that have been accepted so far.
struct Progress {
    outcomes: Vec<Result<(), Refusal>>,
    effect: Effect,
    bytes: usize,
    differences: Differences,
    /// The edition that they make, if each is being built by itself.
    edition: Option<Edition>,
}

/// When the zone is built, to see whether it stays valid.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Building {
    AtTheEnd,
    AfterEach,
}

impl Trial {
    /// This blocks.
    pub fn run(&self, updates: &[Update]) -> Result<Tried, Refusal> {
        // Only if the batch as a whole cannot be built is it worth finding out which of its updates are to blame.
        self.finish(self.evaluate(updates, Building::AtTheEnd))
            .or_else(|_| self.finish(self.evaluate(updates, Building::AfterEach)))
    }

    fn evaluate(&self, updates: &[Update], building: Building) -> Progress {
        let mut progress = Progress {
            outcomes: Vec::new(),
            effect: Effect::default(),
            bytes: 0,
            differences: self.before.differences.clone(),
            edition: self.input.last.clone(),
        };
        for update in updates {
            let outcome = self.add(update, building, &mut progress);
            progress.outcomes.push(outcome);
            if progress.bytes >= USUAL_BYTES {
                break;
            }
        }
        progress
    }

    /// Leaves `progress` as it was if the update is refused.
    fn add(&self, update: &Update, building: Building, progress: &mut Progress) -> Result<(), Refusal> {
        let sources = &self.input.sources;
        let maintenance = &self.planned.maintenance;
        let grants: Vec<_> = maintenance.grants.iter().filter(|grant| grant.key == update.key).collect();
        let made_at = |name: &Name| {
            let mut types = sources.services.at(name.wire()).map(|service| service.types.clone()).unwrap_or_default();
            if maintenance.alias.is_some() && name == sources.base.origin() {
                types.extend([Rtype::A, Rtype::AAAA]);
            }
            types
        };
        let target = Target {
            file: &sources.base,
            serial: self.input.last.as_ref().map_or(0, |last| last.zone.serial()),
            differences: &progress.differences,
            grants: &grants,
            made_at: &made_at,
        };
        let change = transfer::update(&update.message, &target)?;
        let names = progress.differences.effect_of(&change, &sources.base)?;
        if names.is_empty() {
            return Ok(());
        }
        let differences = progress.differences.with(names.clone());
        if building == Building::AfterEach {
            progress.edition =
                Some(self.build(progress.edition.clone(), &progress.differences, differences.clone())?.edition);
        }
        progress.differences = differences;
        progress.bytes += names.values().map(|differences| differences.bytes()).sum::<usize>();
        progress.effect.names.extend(names);
        for (name, change) in change.by_name {
            progress.effect.cleared_sets.extend(change.cleared.into_iter().map(|rtype| (name.clone(), rtype)));
        }
        Ok(())
    }

    fn finish(&self, progress: Progress) -> Result<Tried, Refusal> {
        let Progress { outcomes, effect, .. } = progress;
        if effect.names.is_empty() {
            return Ok(Tried { outcomes, accepted: None });
        }
        let batch = self.before.batch_for(&effect, self.position.clone());
        let mut batches = Some(&batch);
        let after =
            self.before.after(self.planned.zone.origin(), |_| Ok(batches.take())).map_err(super::server_failure)?;
        let built = self.build(self.input.last.clone(), &self.before.differences, after.differences.clone())?;
        Ok(Tried { outcomes, accepted: Some(Accepted { batch, after, built }) })
    }

    /// The edition after `last`, with the differences `after`. No record may be left out that was not there `before`.
    fn build(&self, last: Option<Edition>, before: &Differences, after: Differences) -> Result<Built, Refusal> {
        let mut input = BuildInput { last, ..self.input.clone() };
        input.sources.differences = after;
        let built = input.build().map_err(|why| Refusal::new(Rcode::Refused, why))?;
        let was_there =
            |record: &zone::Record| before.at(&record.owner).is_some_and(|earlier| earlier.added.contains(record));
        if !built.edition.left_out.iter().all(was_there) {
            return Err(Refusal::new(Rcode::Refused, "a service or a DNAME is in the way of what it adds"));
        }
        Ok(built)
    }
}
