//! Lookups to cells.

mod failures;
mod proof;
mod sets;
mod suffixes;

use std::io;
use std::sync::Arc;

use analysis::{
    Batch, Blocklists, Classifier, Event, Input, Limits, Lookup, Micros, NXDOMAIN, Pairer, Verdict, labels,
};
use failures::Failures;
use netmap::Geography;
use proof::Proof;
pub use sets::{HashKey, SetId};
pub use suffixes::Suffixes;
use wire::{Rtype, name};

use crate::{Cell, CellCollector, Counter, Day, Extra, Level, Parts, Period, Recipe};

/// Resolvers seldom keep anything longer, and an owner could otherwise raise a score by raising a TTL.
const MAX_TTL: u32 = 86_400;

/// How lookups are counted.
#[derive(Clone, Default)]
pub struct Rules {
    pub recipe: Recipe,
    pub key: Option<HashKey>,
    pub suffixes: Arc<Suffixes>,
    pub geography: Arc<Geography>,
    /// Lookups of other days are passed over. If it is empty, every day counts.
    pub periods: Vec<Period>,
    /// The day of lookups that have no time.
    pub undated: Day,
}

/// Pairs messages into lookups, tells their kinds, and adds the canonical ones to [`CellCollector`].
pub struct Counting {
    pairer: Pairer,
    classifier: Classifier,
    cells: CellMaker,
}

/// Makes the cells of each lookup.
struct CellMaker {
    rules: Rules,
    collector: CellCollector,
    proof: Proof,
    failures: Failures,
    /// A buffer for the text of one domain.
    text: Vec<u8>,
    /// The first failure to spill. The callbacks of pairing cannot return it, so it waits here for [`Counting`].
    error: Option<io::Error>,
}

impl Counting {
    /// If it is `live`, each lookup's kind is settled at once.
    pub fn new(rules: Rules, collector: CellCollector, lists: Blocklists, input: Input) -> Self {
        let limits = Limits::default();
        Self {
            pairer: Pairer::new(limits.unpaired, input),
            classifier: Classifier::new(lists, if input == Input::Live { 0 } else { limits.held }),
            cells: CellMaker {
                rules,
                collector,
                proof: Proof::new(),
                failures: Failures::new(),
                text: Vec::new(),
                error: None,
            },
        }
    }

    pub fn take(&mut self, batch: &Batch) -> io::Result<()> {
        for event in &batch.events {
            if let Event::Message(message) = event {
                self.pairer.take(message, batch, &mut |lookup| self.cells.take(lookup, &mut self.classifier));
            }
        }
        self.cells.error.take().map_or(Ok(()), Err)
    }

    /// Takes a lookup that needs no pairing, such as the node's own.
    pub fn take_lookup(&mut self, lookup: &Lookup<'_>) -> io::Result<()> {
        self.cells.take(lookup, &mut self.classifier);
        self.cells.error.take().map_or(Ok(()), Err)
    }

    pub fn collector(&mut self) -> &mut CellCollector {
        &mut self.cells.collector
    }

    /// Counts all that is still waiting.
    pub fn finish(mut self) -> io::Result<(CellCollector, Classifier)> {
        self.pairer.finish(&mut |lookup| self.cells.take(lookup, &mut self.classifier));
        self.classifier.finish(&mut |lookup, verdict| self.cells.count(lookup, verdict));
        self.cells.error.map_or(Ok((self.cells.collector, self.classifier)), Err)
    }
}

impl Rules {
    /// The day that a time counts for, unless that is passed over.
    #[inline]
    pub fn day(&self, time: Micros) -> Option<Day> {
        let day = Some(Day::of(time)).filter(|day| *day != Day::UNDATED).unwrap_or(self.undated);
        (self.periods.is_empty() || self.periods.iter().any(|period| period.contains(day))).then_some(day)
    }

    /// One input's traffic of one day, from the digests of its first message and of them all.
    pub fn part(&self, digests: [u64; 2]) -> Parts {
        let hash = |bytes: &[u8]| self.key.as_ref().map_or_else(|| blake3::hash(bytes), |key| key.hash(bytes));
        let [first_digest, whole_digest] = digests;
        let start = hash(&first_digest.to_le_bytes()).to_hex();
        let whole = hash(&whole_digest.to_le_bytes()).to_hex();
        Parts::one(&format!("{}-{}", &start[..12], &whole[..16]), 0)
    }
}

impl CellMaker {
    #[inline]
    fn take(&mut self, lookup: &Lookup<'_>, classifier: &mut Classifier) {
        self.proof.learn(lookup);
        if self.rules.recipe.level == Level::Tld {
            return self.count(lookup, None);
        }
        classifier.learn(lookup);
        if lookup.rcode == NXDOMAIN {
            self.count(lookup, classifier.verdict(lookup));
        } else {
            classifier.push(lookup, &mut |lookup, verdict| self.count(lookup, verdict));
        }
    }

    #[inline]
    fn count(&mut self, lookup: &Lookup<'_>, verdict: Verdict<'_>) {
        let Some(day) = self.rules.day(lookup.time) else { return };
        let Rules { recipe, key, suffixes, geography, .. } = &self.rules;
        let hits = u64::from(lookup.count);
        let facts = self.collector.facts(day);
        facts.lookups = facts.lookups.saturating_add(hits);

        let domain = match recipe.level {
            _ if lookup.name.is_empty() || verdict.is_some() => None,
            // Queries for the root belong to no top-level domain, but their sets are among all that were seen.
            Level::Tld => Some(analysis::top_level(lookup.name).unwrap_or(name::ROOT)),
            Level::Domain if name::is_within(lookup.name, b"\x04arpa\0") => None,
            // `_.co.nz` is a minimising resolver's way to ask for `co.nz`.
            Level::Domain => suffixes.domain(lookup.name).filter(|domain| !domain.starts_with(b"\x01_")),
        };
        let Some(domain) = domain else { return };
        if self.failures.excludes(lookup, domain) {
            return;
        }
        let counter = counter_of(lookup.name, domain, &recipe.counters);
        let scored = lookup.rcode != NXDOMAIN || recipe.level == Level::Tld;
        let set = SetId::of(lookup, recipe.by, geography);
        if scored {
            facts.counted = facts.counted.saturating_add(hits);
            facts.minimised =
                facts.minimised.saturating_add(hits * u64::from(looks_minimised(lookup, domain, counter)));
            facts.unplaced = facts.unplaced.saturating_add(hits * u64::from(set == SetId::UNKNOWN));
        }

        self.text.clear();
        name::write_text(domain, &mut self.text);
        let set = key.as_ref().map_or(set, |key| key.disguise(set));
        let proven = self.proof.is_proven(lookup);
        let ttl = hits * u64::from(lookup.hints.ttl.min(MAX_TTL));
        let is_denied = denies(lookup, domain, recipe.level);
        let cell = Cell { day, set, counter, proven, hits, ttl };
        if scored {
            self.add(cell);
        }
        if is_denied {
            self.add(Cell { counter: Counter::DENIED, ..cell });
        }
    }

    /// Adds a cell of the domain that is in `text`.
    #[inline]
    fn add(&mut self, cell: Cell) {
        if self.error.is_none()
            && let Err(error) = self.collector.add(&self.text, cell)
        {
            self.error = Some(error);
        }
    }
}

/// The counter under which a lookup of `name` is scored.
#[inline]
fn counter_of(name: &[u8], domain: &[u8], extras: &[Extra]) -> Counter {
    let first = labels(name).next().unwrap_or_default();
    let first_contains = |part: &[u8]| first.windows(part.len()).any(|window| window == part);
    let fits = |extra: &Extra| match extra {
        Extra::Labels(count) => labels(name).count() == usize::from(*count),
        Extra::First(part) => first_contains(part.as_bytes()),
    };
    if name.len() == domain.len() || first == b"_" && name.len() == domain.len() + 2 {
        Counter::EXACT
    } else if first_contains(b"www") {
        Counter::WWW
    } else {
        extras.iter().position(fits).map_or(Counter::OTHER, Counter::extra)
    }
}

/// Whether the response says that the domain itself does not exist, and not only some name in it. Without an SOA record
/// to show that, only names that nearly every domain has are believed.
#[inline]
fn denies(lookup: &Lookup<'_>, domain: &[u8], level: Level) -> bool {
    if lookup.rcode != NXDOMAIN {
        return false;
    }
    match usize::from(lookup.hints.exists) {
        0 => level == Level::Tld || matches!(&lookup.name[..lookup.name.len() - domain.len()], b"" | b"\x03www"),
        // A domain under a top-level domain that does not exist cannot be registered.
        exists => exists < domain.len() && (level == Level::Tld || exists > name::ROOT.len()),
    }
}

/// A minimising resolver (RFC 9156) asks the parent for the bare domain, with type A or NS, or for `_` below it.
#[inline]
fn looks_minimised(lookup: &Lookup<'_>, domain: &[u8], counter: Counter) -> bool {
    let bare =
        lookup.rtype == Some(Rtype::NS) || lookup.rtype == Some(Rtype::A) && (lookup.referral || !lookup.responded);
    counter == Counter::EXACT && domain != name::ROOT && (bare || lookup.name.len() > domain.len())
}
