//! The estimator on simulated caches. `bench/run census` does the same at length.

#[path = "../../../../bench/src/census/cache.rs"]
mod cache;

use audience::{Estimate, Observation, Population, Rate, SECOND, Series, estimate_all};
use cache::Cache;
use fastrand::Rng;

fn estimate(series: &Series) -> Estimate {
    estimate_all(&[series]).remove(0)
}

fn per_hour(rate: Rate) -> f64 {
    let Rate::Known { rate, .. } = rate else { panic!("{rate:?}") };
    3600.0 * rate
}

#[test]
fn every_kind_of_cache_gives_its_rate() {
    for at in [60.0, 2400.0].map(|per_hour| Cache::plain(per_hour, 300)) {
        let kinds = [
            at,
            Cache { jitter: 1.0, ..at },
            Cache { is_exact: true, ..at },
            Cache { is_exact: true, jitter: 1.0, ..at },
            Cache { lead: -1.0, ..at },
            Cache { lead: 2.0, ..at },
            Cache { lead: 30.0, ..at },
            Cache { lost: 0.3, ..at },
            Cache { evicted: 0.2, ..at },
            Cache { swing: 0.8, ..at },
            Cache { swing: 0.8, evicted: 0.05, ..at },
        ];
        for (number, cache) in kinds.iter().enumerate() {
            let ratio =
                per_hour(estimate(&cache.watch(3000, usize::MAX, &mut Rng::with_seed(3))).rate) / cache.per_hour;
            // With both, the day is cut only into blocks of four hours.
            let within = if cache.swing * cache.evicted > 0.0 { 0.12 } else { 0.07 };
            assert!((ratio - 1.0).abs() < within, "kind {number} at {}: {ratio}", cache.per_hour);
        }
    }
}

#[test]
fn sparse_probes_and_two_sites_clocks_do_not_mislead_and_a_wrong_ttl_gives_no_figure() {
    let watch = |per_hour, seed| Cache::plain(per_hour, 300).watch(600, usize::MAX, &mut Rng::with_seed(seed));
    for truth in [240.0, 2400.0] {
        let sparse =
            Series { observations: watch(truth, 1).observations.into_iter().step_by(2).collect(), is_complete: false };
        // The second site looks 100 s later, by a clock that is 2 s fast.
        let mut merged = watch(truth, 2);
        let later = |one: &Observation| {
            Some(Observation {
                time: one.time + 102 * SECOND,
                remaining: Some(one.remaining?.checked_sub(100)?),
                ..*one
            })
        };
        merged.observations.extend(merged.observations.iter().filter_map(later).collect::<Vec<_>>());
        merged.tidy();
        assert!([sparse, merged].iter().all(|series| (per_hour(estimate(series).rate) / truth - 1.0).abs() < 0.12));
    }
    let mut capped = watch(60.0, 3);
    capped.observations.iter_mut().for_each(|one| one.ttl = 600);
    assert_eq!(estimate(&capped).rate, Rate::Unknown);
}

#[test]
fn too_busy_and_too_quiet_give_bounds_that_hold() {
    let watch = |per_hour| estimate(&Cache::plain(per_hour, 300).watch(usize::MAX, 101, &mut Rng::with_seed(1)));
    let busy = watch(50_000.0);
    let quiet = watch(1e-6);
    assert!(matches!(busy.rate, Rate::AtLeast(least) if (2.0..50_000.0 / 3600.0).contains(&least)), "{busy:?}");
    assert!(matches!(quiet.rate, Rate::AtMost(most) if (most * 30_000.0 - 3.0).abs() < 0.01), "{quiet:?}");
    assert_eq!(
        estimate(&Series {
            observations: vec![Observation { time: SECOND, ttl: 9, remaining: Some(1) }],
            is_complete: false
        })
        .rate,
        Rate::Unknown
    );
}

#[test]
fn many_thinly_watched_resolvers_add_up_to_the_population() {
    let mut rng = Rng::with_seed(2);
    let estimates: Vec<_> = (0..3000)
        .map(|at| estimate(&Cache::plain([0.1, 2.0, 20.0][at % 3], 900).watch(usize::MAX, 12, &mut rng)))
        .collect();
    let population = Population::of(estimates.iter());
    assert!(
        (per_hour(population.rate) / 22_100.0 - 1.0).abs() < 0.04 && (2100..2400).contains(&population.footprint),
        "{:?}",
        population.rate
    );
}

#[test]
fn any_observations_give_finite_figures() {
    let mut rng = Rng::with_seed(4);
    for _ in 0..400 {
        let ttl = rng.choice([1, 2, 10, 300, i32::MAX as u32]).unwrap();
        let span = rng.choice([1, 50, 3000, 1 << 37]).unwrap();
        let draw = |_| Observation {
            time: rng.u64(..span * SECOND),
            ttl: if rng.u8(..9) == 0 { 1 } else { ttl },
            remaining: rng.bool().then(|| rng.u32(..=ttl)),
        };
        let mut series = Series { observations: (0..30).map(draw).collect(), is_complete: rng.bool() };
        series.observations.iter_mut().for_each(|one| one.remaining = one.remaining.map(|left| left.min(one.ttl)));
        series.observations.truncate(rng.usize(..30));
        series.tidy();
        let found = estimate(&series);
        match (found.rate, Population::of([&found, &found].into_iter()).rate) {
            (Rate::Known { rate, low, high }, all) => assert!(
                0.0 < low && low <= rate && rate <= high && high.is_finite() && per_hour(all) > 0.0,
                "{found:?}"
            ),
            (Rate::AtLeast(bound) | Rate::AtMost(bound), _) => assert!(bound > 0.0 && bound.is_finite(), "{found:?}"),
            (Rate::Unknown, all) => assert_eq!(all, Rate::Unknown),
        }
    }
}
