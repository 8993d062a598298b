use std::fs;
use std::path::Path;
use std::time::Duration;

use history::Store;
use history::records::{Batch, DAY, HOUR, Records, Span};

const NOW: i64 = 1_800_000_000;

fn open(folder: &Path) -> Records {
    Records::open(folder, Duration::from_secs(100 * DAY as u64)).unwrap()
}

fn batch(subject: &str, time: i64, value: i64) -> Batch {
    Batch { time, samples: vec![(["bytes", subject, "", ""].map(String::from), value)], events: Vec::new() }
}

fn total(records: &Records, subject: &str, span: Span) -> i64 {
    records.totals("bytes", &[subject], span).unwrap().iter().map(|(_, total)| total.sum).sum()
}

fn today() -> Span {
    Span::around(NOW - DAY, NOW + 1, NOW)
}

#[test]
fn every_span_has_the_sums_of_a_plain_list() {
    let folder = tempfile::tempdir().unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let records = open(folder.path());
    let mut plain = Vec::new();
    let mut moment = || NOW - rng.i64(1..1 << 23) % (1 << rng.u32(8..24));
    for value in 1..300 {
        let time = moment();
        records.add(&batch("a", time, value)).unwrap();
        plain.push((time, value));
    }
    records.tend(NOW).unwrap();

    let sum =
        |from, to| plain.iter().filter(|(time, _)| (from..to).contains(time)).map(|(_, value)| value).sum::<i64>();
    for _ in 0..200 {
        let one = moment();
        let other = moment();
        let span = Span::around(one.min(other), one.max(other), NOW);
        assert_eq!(total(&records, "a", span), sum(span.from, span.to), "{span:?}");
        let points = records.points("bytes", "a", span).unwrap();
        for (point, from) in points.iter().flat_map(|(_, points)| points).zip((span.from..).step_by(span.step as usize))
        {
            assert_eq!(point.sum, sum(from, from + span.step), "{span:?}");
        }
    }
}

#[test]
fn a_crash_at_any_point_neither_loses_nor_doubles() {
    let folder = tempfile::tempdir().unwrap();
    let spool = folder.path().join("history/spool");
    let records = open(folder.path());
    records.add(&batch("a", NOW, 1)).unwrap();
    let before_writing = fs::read(&spool).unwrap();
    records.tend(NOW).unwrap();
    drop(records);
    // It died after the commit and before the spool was emptied, and then in the middle of a line.
    fs::write(&spool, [&before_writing[..], &before_writing[..20]].concat()).unwrap();
    open(folder.path()).add(&batch("a", NOW, 10)).unwrap();
    let records = open(folder.path());
    records.tend(NOW).unwrap();
    assert_eq!((total(&records, "a", today()), fs::read(&spool).unwrap().len()), (11, 0));
}

#[test]
fn a_locked_database_only_delays_and_a_backup_has_what_waits() {
    let [folder, backup] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let records = open(folder.path());
    let other = rusqlite::Connection::open(folder.path().join("history/history.sqlite")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    records.add(&batch("a", NOW, 5)).unwrap();
    assert!(records.tend(NOW).is_err());
    records.add(&batch("a", NOW, 7)).unwrap();
    assert!(Records::copy(folder.path(), backup.path()).unwrap());
    drop(other);
    for records in [records, open(backup.path())] {
        records.tend(NOW).unwrap();
        assert_eq!(total(&records, "a", today()), 12);
    }
}

#[test]
fn age_takes_the_detail_and_then_all_but_what_is_billed() {
    let folder = tempfile::tempdir().unwrap();
    let records = open(folder.path());
    ["a", "@1"].iter().for_each(|subject| records.add(&batch(subject, NOW, 3)).unwrap());
    let seen_after = |days: i64| {
        records.tend(NOW + days * DAY).unwrap();
        let [minute, hour, day] =
            [60, HOUR, DAY].map(|step| Span { from: NOW / step * step, to: (NOW / step + 1) * step, step });
        [("a", minute), ("a", hour), ("a", day), ("@1", day)].map(|(subject, span)| total(&records, subject, span))
    };
    assert_eq!([1, 3, 95, 102].map(seen_after), [[3, 3, 3, 3], [0, 3, 3, 3], [0, 0, 3, 3], [0, 0, 0, 3]]);
}

#[test]
fn a_newer_schema_or_spool_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    drop(open(folder.path()));
    let [database, spool] = ["history.sqlite", "spool"].map(|name| folder.path().join("history").join(name));
    let is_refused = |path: &Path| {
        let before = fs::read(path).unwrap();
        let error = Records::open(folder.path(), Duration::ZERO).err().unwrap();
        format!("{error:#}").contains("use a newer release") && before == fs::read(path).unwrap()
    };
    fs::write(&spool, "{\"version\":2}\ntorn").unwrap();
    assert!(is_refused(&spool));
    rusqlite::Connection::open(&database).unwrap().execute_batch("PRAGMA user_version = 2").unwrap();
    assert!(is_refused(&database));
}
