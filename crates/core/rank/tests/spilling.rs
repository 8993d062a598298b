//! The bounded, sorting ranker against plain sets in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rank::{Cell, CellCollector, Counter, Day, Method, Period, Ranker, RateCard, SetId, Suffixes, Trust};

const DAYS: u16 = 3;

fn cells(seed: u64, count: usize) -> Vec<(String, Cell)> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut cell = || {
        let domain = rng.usize(..40) * rng.usize(..40);
        let set = rng.u128(..30) * rng.u128(..30);
        let day = Day(rng.u16(1..=DAYS));
        let counter = Counter(rng.u8(..4));
        let set = SetId(set << (set % 3 * 50));
        let domain = format!("a-long-shared-start-{domain}{}.com", ["", "-x"][domain % 2]);
        (domain, Cell { day, set, counter, proven: rng.u8(..20) == 0, hits: rng.u64(1..4), ttl: 0 })
    };
    (0..count).map(|_| cell()).collect()
}

/// With the number of scratch files that it took.
fn ranker(cells: &[(String, Cell)], memory: u64, trust: Trust) -> (Ranker, usize) {
    let files = Arc::new(AtomicUsize::new(0));
    let opened = files.clone();
    let mut collector = CellCollector::new(
        memory,
        Arc::new(move || {
            opened.fetch_add(1, Relaxed);
            Ok(Box::new(Cursor::new(Vec::new())))
        }),
    );
    (1..=DAYS).for_each(|day| collector.facts(Day(day)).lookups = 1);
    cells.iter().for_each(|(domain, cell)| collector.add(domain.as_bytes(), *cell).unwrap());
    (Ranker::new(collector.finish().unwrap(), Method { trust, ..Method::default() }).unwrap(), files.load(Relaxed))
}

/// Each domain's score and hits.
fn plainly(cells: &[(String, Cell)], trust: Trust) -> BTreeMap<String, (f64, u64)> {
    let days: BTreeSet<_> = cells.iter().map(|(_, cell)| (cell.set, cell.day)).collect();
    let proven: BTreeSet<_> = cells.iter().filter(|(_, cell)| cell.proven).map(|(_, cell)| cell.set).collect();
    let seen = |set| days.range((set, Day(0))..(set, Day(99))).count() as u16;
    let counts = |set| {
        trust == Trust::default()
            || trust.proven && proven.contains(&set)
            || trust.least_days.is_some_and(|least| seen(set) >= least)
    };
    let mut own = BTreeMap::<_, BTreeSet<_>>::new();
    let mut all = BTreeMap::<_, BTreeSet<_>>::new();
    let mut result = BTreeMap::<_, (f64, u64)>::new();
    for (domain, cell) in cells.iter().filter(|(_, cell)| counts(cell.set) && cell.counter != Counter::DENIED) {
        own.entry((domain, cell.day, cell.counter)).or_default().insert(cell.set);
        all.entry((cell.day, cell.counter)).or_default().insert(cell.set);
        result.entry(domain.clone()).or_default().1 += cell.hits;
    }
    for ((domain, day, counter), sets) in own {
        let share = sets.len() as f64 / all[&(day, counter)].len() as f64;
        result.get_mut(domain).unwrap().0 += [1.0, 0.5, 0.2][counter.at()] * share / f64::from(DAYS) / 1.7;
    }
    result
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_memory_bound_gives_the_exact_list(seed: u64, proven: bool, least_days in prop::option::of(2..4u16), top in 1..900usize) {
let cells = cells(seed, 8000);
let trust = Trust { proven, least_days };
        let mut expected: Vec<_> = plainly(&cells, trust).into_iter().collect();
        expected.sort_by_key(|(_, (score, _))| -(score * 1e12).round() as i64);
        for (memory, spills) in [(1 << 24, 0..1), (24_000, 60..usize::MAX)] {
let (mut ranker, files) = ranker(&cells, memory, trust);
let mut rows = Vec::new();
            prop_assert!(spills.contains(&files), "{files} files");
            ranker.list(Period::ALWAYS, top).unwrap().each(|domain, place| { rows.push((domain.to_owned(), place)); Ok(true) }).unwrap();
            prop_assert_eq!(rows.len(), top.min(expected.len()));
            for ((domain, place), (name, (score, hits))) in rows.iter().zip(&expected) {
                prop_assert_eq!((domain, place.score.hits), (name, *hits));
                prop_assert!((place.score.score - score).abs() < 1e-12);
            }
        }
    }

    #[test]
    fn a_history_has_the_places_of_each_days_own_list(seed: u64) {
        let cells = cells(seed, 2000);
let mut ranker = ranker(&cells, 1 << 20, Trust::default()).0;
let wanted = &cells[0].0;
        for (day, place) in ranker.history(wanted, Period::ALWAYS).unwrap() {
            let mut listed = None;
            ranker.list(Period::single(day), usize::MAX).unwrap().each(|domain, place| { listed = (domain == wanted).then_some(place); Ok(listed.is_none()) }).unwrap();
            prop_assert_eq!(place, listed);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_rate_card_is_refused_or_has_only_plain_prices(rows in "([-0-9.,\"€$ K]{0,6}[,\n]){0,6}") {
        let place = rank::Place { rank: 1, bin: 100, score: Default::default() };
        let card = RateCard::parse(format!("bin,price\n{rows}").as_bytes());
        prop_assert!(card.as_ref().ok().and_then(|card| card.price(&place)).is_none_or(|price| price.parse::<f64>().is_ok_and(|price| price >= 0.0)));
    }

    #[test]
    fn under_any_suffix_list_a_domain_is_an_ending_of_its_name(rules in "((\\*\\.|!)?[abé](\\.[ab]){0,2}\n){1,6}", name in "[ab](\\.[ab]){0,4}") {
let suffixes = Suffixes::parse(rules.as_bytes()).unwrap();
let name = wire::Name::parse(&name).unwrap();
        prop_assert!(suffixes.domain(name.wire()).is_none_or(|domain| domain.len() >= 5 && wire::name::is_within(name.wire(), domain)));
    }
}
