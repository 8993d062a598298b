//! Counts captures and logs, each of them once.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;

use analysis::{Blocklists, Classifier, Event};
use capture::{Origins, Reader, Settings};
use history::days::{Kind, SavedDay};
use rank::{CellCollector, Counting, Day, Parts, Rules};

use crate::cli::rank::Rank;
use crate::commands::report::blocklists;
use crate::output::count;
use crate::reading::Reading;

pub struct Captures<'a> {
    pub arguments: &'a Rank,
    pub rules: &'a Rules,
    pub saved: &'a [SavedDay],
}

/// What one reading of all the inputs gave.
struct Pass {
    collector: CellCollector,
    classifier: Classifier,
    origins: Origins,
    warnings: Vec<String>,
}

impl Captures<'_> {
    pub fn collector(&self) -> CellCollector {
        CellCollector::new(self.arguments.memory, history::scratch_in(&std::env::temp_dir()))
    }

    /// Only reading shows that an input repeats other traffic, or that a zone is a blocklist. Then files are read again.
    pub fn count(
        &self,
        reader: Reader,
        mut settings: Settings,
        warnings: &mut Vec<String>,
    ) -> anyhow::Result<CellCollector> {
        let lists = self.arguments.blocklists.as_deref().map(blocklists::load).transpose()?.unwrap_or_default();
        let repeatable = reader.size().is_some();
        let mut pass = self.pass(reader, lists)?;
        let duplicates = self.duplicates(&pass.origins, warnings);
        if repeatable && (pass.classifier.found_a_list_too_late() || !duplicates.is_empty()) {
            let lists = pass.classifier.blocklists().clone();
            drop(pass);
            settings.skipped.extend(duplicates);
            let reader = Reader::open(&self.arguments.files, Settings { meter: Default::default(), ..settings });
            let reader = reader.map_err(anyhow::Error::msg)?;
            if reader.is_empty() {
                return Ok(self.collector());
            }
            pass = self.pass(reader, lists)?;
        } else if let Some(path) = duplicates.first() {
            anyhow::bail!(
                "{} would count twice, and a pipe cannot be read again without it; leave it out",
                path.display()
            );
        }
        warnings.append(&mut pass.warnings);

        let mut parts = BTreeMap::<Day, Vec<Parts>>::new();
        for (day, part) in pass.origins.values().flat_map(|days| self.parts(days)) {
            parts.entry(day).or_default().push(part);
        }
        for day in pass.collector.days().keys().copied().collect::<Vec<_>>() {
            // A pipe that was left unfinished is like no other.
            let unknown = || vec![self.rules.part([0, 1].map(|n| RandomState::new().hash_one(n)))];
            pass.collector.facts(day).parts = parts.remove(&day).unwrap_or_else(unknown).into_iter().collect();
        }
        Ok(pass.collector)
    }

    fn pass(&self, reader: Reader, lists: Blocklists) -> anyhow::Result<Pass> {
        let mut counting = Counting::new(self.rules.clone(), self.collector(), lists, analysis::Input::Recorded);
        let mut reading = Reading::with_threads(reader, self.arguments.threads.into())?;
        let mut has_messages = false;
        let mut undecodable = 0;
        reading.show_progress();
        while let Some(batch) = reading.next()? {
            counting.take(batch)?;
            for event in &batch.events {
                has_messages |= matches!(event, Event::Message(_));
                undecodable += usize::from(matches!(event, Event::Undecodable(_)));
            }
        }
        let (collector, classifier) = counting.finish()?;
        let mut warnings = reading.warnings(!has_messages);
        if undecodable > 0 {
            warnings.push(format!("{} could not be decoded", count(undecodable, "item")));
        }
        Ok(Pass { collector, classifier, origins: reading.take_origins(), warnings })
    }

    /// The inputs whose traffic is all in an earlier one, or in the saved days.
    fn duplicates(&self, origins: &Origins, warnings: &mut Vec<String>) -> Vec<PathBuf> {
        let mut duplicates = Vec::new();
        let mut seen = HashMap::new();
        let is_saved = |(day, part): (Day, Parts)| {
            let mut files = self.saved.iter().map(|file| &file.header);
            files.any(|header| (header.day, header.kind) == (day, Kind::Detailed) && header.facts.parts.covers(&part))
        };
        for (path, days) in origins.iter().filter(|(_, days)| self.parts(days).next().is_some()) {
            let original = *seen.entry(days).or_insert(path);
            if original != path {
                warnings.push(format!(
                    "{}: it has the same traffic as {}, and is not counted",
                    path.display(),
                    original.display()
                ));
            }
            if original != path || self.parts(days).all(is_saved) {
                duplicates.push(path.clone());
            }
        }
        duplicates
    }

    fn parts(&self, days: &BTreeMap<u64, [u64; 2]>) -> impl Iterator<Item = (Day, Parts)> {
        days.iter().filter_map(|(time, digests)| Some((self.rules.day(*time)?, self.rules.part(*digests))))
    }
}
