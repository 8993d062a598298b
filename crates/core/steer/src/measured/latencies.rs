//! Round trips from each site to each client network.
//!
//! The table has a row for each network and a column for each site. A figure is one word, so that readers need no lock:
//!
//! ```text
//! when it was measured (32 bits) | present (1) | partial (1) | shown (15) | mean (15)
//! ```
//!
//! The highest bits are on the left, and a word of 0 means that there is no figure. A stored [`Record`] is the network's
//! number, the digest of the site's name, and that word.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::rows::{Row, Rows, index_of};
use crate::{Band, MAX_SITES, Measuring, Network, Record, Seconds};

/// A figure is held in eighths of a millisecond, in 15 bits: up to 4 s.
const STEPS_PER_MS: f64 = 8.0;
const STEP_BITS: u32 = 15;
const MAX_STEPS: u64 = (1 << STEP_BITS) - 1;
const PARTIAL: u64 = 1 << 30;
/// Set in every figure, so that none packs to 0.
const PRESENT: u64 = 1 << 31;
const BAND: Band = Band { absolute: 2.0, relative: 0.1 };
/// The least weight of a new sample in the mean. The older the mean, the more the sample weighs.
const MIN_WEIGHT: f64 = 0.25;
/// Prefixes that hold a measured network are marked at every so many bits of length.
const STRIDE: usize = 4;
const MARKS_PER_SLOT: usize = 16;

/// One measurement from a site to a network.
#[derive(Clone, Copy)]
pub struct RoundTrip {
    pub ms: f64,
    /// The probe got only part of the way to the network.
    pub partial: bool,
    pub at: Seconds,
}

/// What is known of one site and one network.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figure {
    /// What steering uses. It follows `mean` only when that has really moved.
    pub shown: f64,
    mean: f64,
    /// The probe got only part of the way to the network, so the figure is a lower bound.
    pub partial: bool,
    pub at: Seconds,
}

impl Figure {
    #[inline]
    fn unpack(word: u64) -> Option<Self> {
        let ms = |steps: u64| (steps & MAX_STEPS) as f64 / STEPS_PER_MS;
        (word != 0).then_some(Self {
            shown: ms(word >> STEP_BITS),
            mean: ms(word),
            partial: word & PARTIAL != 0,
            at: (word >> 32) as Seconds,
        })
    }

    fn pack(self) -> u64 {
        let steps = |ms: f64| ((ms * STEPS_PER_MS).round() as u64).min(MAX_STEPS);
        let partial = if self.partial { PARTIAL } else { 0 };
        u64::from(self.at) << 32 | PRESENT | partial | steps(self.shown) << STEP_BITS | steps(self.mean)
    }

    #[inline]
    pub fn age(self, now: Seconds) -> u32 {
        now.saturating_sub(self.at)
    }

    /// The time between the figure and `now`, in either direction. A figure that is dated in the future is still used,
    /// since the clock may be behind now. But it falls due for replacement as an old one does, since the clock may have
    /// been ahead then.
    pub fn distance_from(self, now: Seconds) -> u32 {
        now.abs_diff(self.at)
    }
}

/// One network's figures, by column.
#[derive(Clone, Copy, Default)]
pub struct Figures<'a>(&'a Row);

impl Figures<'_> {
    #[inline]
    pub fn get(self, column: usize) -> Option<Figure> {
        Figure::unpack(self.0.get(column)?.load(Relaxed))
    }
}

#[derive(Clone, Default)]
pub struct Latencies {
    rows: Rows,
    /// The digest of each column's site's name.
    columns: Arc<Vec<u64>>,
    /// A Bloom filter of the prefixes that hold a measured network. It lets the answer to an unmeasured network have a
    /// wide scope. A bit that is set by chance only narrows a scope.
    marks: Arc<[AtomicU64]>,
}

impl Latencies {
    pub fn networks(&self) -> usize {
        self.rows.len()
    }

    /// An upper bound on the figures stored: a network may lack one for a site.
    pub fn figures(&self) -> usize {
        self.rows.len() * self.columns.len()
    }

    pub fn bytes(&self) -> usize {
        self.rows.bytes() + size_of_val(&*self.marks)
    }

    /// Whether the two share one table. A clone stops seeing new figures once the table has been rebuilt.
    pub fn is_same(&self, other: &Self) -> bool {
        self.rows.is_same(&other.rows)
    }

    pub fn column(&self, site: &str) -> Option<usize> {
        self.position(wire::digest(0, site.as_bytes()))
    }

    #[inline]
    pub fn of(&self, network: Network) -> Option<Figures<'_>> {
        self.rows.get(network.0).map(Figures)
    }

    /// The length of a wide prefix around an unmeasured network that holds no measured one.
    #[inline]
    pub(crate) fn clear_around(&self, network: Network) -> u8 {
        let is_marked = |len: &u8| self.mark(network, *len).is_some_and(|(word, bit)| word.load(Relaxed) & bit != 0);
        (0..network.prefix_len()).step_by(STRIDE).find(|len| !is_marked(len)).unwrap_or(network.prefix_len())
    }

    /// Takes a sample, and returns what is to be stored if it changed anything.
    pub fn record(&mut self, site: &str, network: Network, sample: RoundTrip, rules: &Measuring) -> Option<Record> {
        let RoundTrip { ms, partial, at } = sample;
        let site = wire::digest(0, site.as_bytes());
        let old = self
            .position(site)
            .and_then(|column| self.of(network)?.get(column))
            .filter(|old| old.distance_from(at) < rules.stale);
        let new = match old {
            // The sample is out of order, or is a mere bound where a full measurement is known.
            Some(old) if at < old.at || partial && !old.partial => return None,
            Some(old) if partial == old.partial => {
                let weight = (1.0 - (-f64::from(old.age(at)) / f64::from(rules.refresh)).exp()).max(MIN_WEIGHT);
                let mean = old.mean + weight * (ms - old.mean);
                Figure { shown: BAND.follow(old.shown, mean), mean, partial, at }
            }
            _ => Figure { shown: ms, mean: ms, partial, at },
        };
        let record = [network.0, site, new.pack()];
        self.restore(record, at, rules).then_some(record)
    }

    /// Stores a figure. Returns false, and stores nothing, if the record is empty or stale, or there are too many
    /// sites.
    pub fn restore(&mut self, [network, site, word]: Record, now: Seconds, rules: &Measuring) -> bool {
        if network == 0 || Figure::unpack(word).is_none_or(|figure| figure.age(now) >= rules.stale) {
            return false;
        }
        let column = self.position(site).unwrap_or(self.columns.len());
        if column >= MAX_SITES {
            return false;
        }
        let is_new_site = column == self.columns.len();
        if is_new_site {
            Arc::make_mut(&mut self.columns).push(site);
        }
        if is_new_site
            || self.rows.get(network).is_none() && self.rows.lacks_room(self.columns.len(), rules.max_networks)
        {
            self.sweep(now, rules);
        }
        self.set_marks(Network(network));
        self.rows.set(network, [(column, word)]);
        true
    }

    /// Drops the networks whose figures are all stale. When room is short, those with only partial ones go next, which
    /// is all that most forged sources give; then those measured longest ago.
    pub fn sweep(&mut self, now: Seconds, rules: &Measuring) {
        self.rows.rebuild(self.columns.len(), rules.max_networks, |row| {
            let figures = row
                .iter()
                .filter_map(|word| Figure::unpack(word.load(Relaxed)))
                .filter(|figure| figure.age(now) < rules.stale);
            figures.map(|figure| u64::from(!figure.partial) << 32 | u64::from(figure.at)).max()
        });
        self.marks =
            std::iter::repeat_with(AtomicU64::default).take(self.rows.slots() * MARKS_PER_SLOT / 64 + 1).collect();
        for (network, _) in self.rows.iter() {
            self.set_marks(Network(network));
        }
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        let words = self.rows.iter().flat_map(|(network, row)| {
            self.columns.iter().zip(row).map(move |(site, word)| [network, *site, word.load(Relaxed)])
        });
        words.filter(|[.., word]| *word != 0)
    }

    fn position(&self, site: u64) -> Option<usize> {
        self.columns.iter().position(|known| *known == site)
    }

    fn set_marks(&self, network: Network) {
        for (word, bit) in (0..network.prefix_len()).step_by(STRIDE).filter_map(|len| self.mark(network, len)) {
            word.store(word.load(Relaxed) | bit, Relaxed);
        }
    }

    /// The word of `marks`, and the bit in it, that stand for the prefix of length `len` around `network`.
    #[inline]
    fn mark(&self, network: Network, len: u8) -> Option<(&AtomicU64, u64)> {
        let hash = wire::mix(network.ancestor(len));
        Some((self.marks.get(index_of(hash, self.marks.len()))?, 1 << (hash % 64)))
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn network(number: u32) -> Network {
        Network::of(Ipv4Addr::from_bits(number << 8).into())
    }

    #[test]
    fn a_flood_of_partial_figures_stays_within_the_bound_and_spares_the_full_ones() {
        let mut table = Latencies::default();
        let rules = Measuring { max_networks: 1000, ..Measuring::default() };
        for number in 0..20_000 {
            table.record(
                "a",
                network(number),
                RoundTrip { ms: 10.0, partial: number >= 500, at: 100 + number },
                &rules,
            );
            assert!(table.networks() <= 1000);
        }
        assert!((0..500).all(|number| table.of(network(number)).is_some()));
    }

    #[test]
    fn five_sites_never_take_more_than_100_bytes_a_network() {
        let mut table = Latencies::default();
        let rules = Measuring::default();
        for number in 0..20_000 {
            for site in ["a", "b", "c", "d", "e"] {
                table.record(site, network(number), RoundTrip { ms: 10.0, partial: false, at: 1 }, &rules);
            }
            assert!(number < 200 || table.bytes() <= 100 * table.networks());
        }
    }

    #[test]
    fn a_clear_prefix_holds_no_measured_network() {
        let mut table = Latencies::default();
        let mut rng = fastrand::Rng::with_seed(5);
        let mut draw = || rng.u32(..1 << 24) & 0xe1_83_0f;
        let measured: Vec<u32> = (0..300).map(|_| draw()).collect();
        for number in &measured {
            table.record("a", network(*number), RoundTrip { ms: 1.0, partial: false, at: 1 }, &Measuring::default());
        }
        for number in (0..2000).map(|_| draw()).filter(|number| !measured.contains(number)) {
            let shared = measured.iter().map(|other| (other ^ number).leading_zeros() - 8).max().unwrap();
            assert!(u32::from(table.clear_around(network(number))) > shared);
        }
    }
}
