//! The census: its estimator on simulated caches, and `census probe` on real ones.

mod cache;
pub mod real;

use audience::{Estimate, Population, Rate, SECOND, Series};
use cache::Cache;
use fastrand::Rng;

use crate::figures::heading;

const RUNS: usize = 2000;

/// Percentages of the runs.
#[derive(Default)]
struct Score {
    sum: f64,
    near: f64,
    covered: f64,
    runs: f64,
}

impl Score {
    /// A bound counts as a miss.
    fn add(&mut self, rate: Rate, truth: f64) {
        let Rate::Known { rate, low, high } = rate else { return self.runs += 1.0 };
        self.sum = self.sum + rate / truth - 1.0;
        self.runs += 1.0;
        self.near += f64::from((rate / truth - 1.0).abs() <= 0.2);
        self.covered += f64::from((low..=high).contains(&truth));
    }

    fn cells(&self) -> [String; 3] {
        let [bias, near, covered] = [self.sum, self.near, self.covered].map(|sum| 100.0 * sum / self.runs);
        [format!("{bias:+.1}%"), format!("{near:.1}%"), format!("{covered:.1}%")]
    }
}

pub fn simulation() -> anyhow::Result<()> {
    let columns =
        ["Cache", "Queries an hour", "Bias", "Within 20%", "Interval covers", "Plain: bias", "Plain: within 20%"];
    heading("100 refills at TTL 300, in 2,000 simulated runs", &columns);
    let at = |per_hour| Cache::plain(per_hour, 300);
    let plain = [20.0, 60.0, 240.0, 800.0, 2400.0].map(|per_hour| ("whole seconds", at(per_hour), 100));
    let others = [240.0, 2400.0].into_iter().flat_map(|per_hour| {
        [
            ("exact clock, probes up to 1 s late", Cache { is_exact: true, jitter: 1.0, ..at(per_hour) }, 100),
            ("entries served at 0", Cache { lead: -1.0, ..at(per_hour) }, 100),
            ("a fifth of probes lost", Cache { lost: 0.2, ..at(per_hour) }, 100),
            ("a tenth evicted", Cache { evicted: 0.1, ..at(per_hour) }, 100),
            ("prefetch in the last 2 s", Cache { lead: 2.0, ..at(per_hour) }, 100),
            ("prefetch in the last 30 s", Cache { lead: 30.0, ..at(per_hour) }, 100),
            ("day and night, ±80%, 550 refills", Cache { swing: 0.8, ..at(per_hour) }, 550),
        ]
    });
    let mut others: Vec<_> = others.collect();
    others.sort_by_key(|(name, ..)| *name);
    for (name, cache, refills) in plain.into_iter().chain(others) {
        let [mut ours, mut theirs] = <[Score; 2]>::default();
        let truth = cache.per_hour / 3600.0;
        let mut rng = Rng::with_seed(1);
        for _ in 0..RUNS {
            let series = cache.watch(refills, usize::MAX, &mut rng);
            ours.add(estimate(&series).rate, truth);
            theirs.add(plain_rate(&series), truth);
        }
        println!(
            "| {name} | {} | {} | {} |",
            cache.per_hour,
            ours.cells().join(" | "),
            theirs.cells()[..2].join(" | ")
        );
    }
    published();
    Ok(())
}

fn published() {
    heading(
        "The published settings (simulated)",
        &["Setting", "Runs", "Mean estimate", "Within 20%", "Interval covers", "Footprint"],
    );
    let mut rng = Rng::with_seed(2);
    for (clients, each, ttl, resolvers, runs) in
        [(104, 2.63, 300, 1, RUNS), (26, 0.78, 600, 1, RUNS), (12_700, 0.156, 900, 1700, 200)]
    {
        let mut score = Score::default();
        let mut footprints = 0;
        for _ in 0..runs {
            // Each resolver has one client, and the rest crowd at a few of them.
            let mut behind = vec![1.0; resolvers];
            (resolvers..clients).for_each(|_| behind[(rng.f64().powi(3) * resolvers as f64) as usize] += 1.0);
            let [refills, probes] = if resolvers == 1 { [100, usize::MAX] } else { [usize::MAX, 100] };
            let estimates: Vec<_> = behind
                .iter()
                .map(|clients| estimate(&Cache::plain(clients * each, ttl).watch(refills, probes, &mut rng)))
                .collect();
            let population = Population::of(estimates.iter());
            score.add(population.rate, clients as f64 * each / 3600.0);
            footprints += population.footprint;
        }
        let mean = clients as f64 * (1.0 + score.sum / score.runs);
        let cells = score.cells()[1..].join(" | ");
        println!(
            "| {clients} clients at {each} an hour, TTL {ttl}, resolvers: {resolvers} | {runs} | {mean:.1} | {cells} | {} |",
            footprints / runs
        );
    }
}

fn estimate(series: &Series) -> Estimate {
    audience::estimate_all(&[series]).swap_remove(0)
}

/// Refills over the sum of gaps, with no correction.
fn plain_rate(series: &Series) -> Rate {
    let mut fills: Vec<(i64, i64)> = series
        .observations
        .iter()
        .filter_map(|one| Some(((one.time / SECOND) as i64 + i64::from(one.remaining?), i64::from(one.ttl))))
        .collect();
    fills.dedup();
    let rate = (fills.len() - 1) as f64
        / fills.array_windows().map(|[earlier, later]| (later.0 - later.1 - earlier.0).max(0)).sum::<i64>().max(1)
            as f64;
    Rate::Known { rate, low: rate, high: rate }
}
