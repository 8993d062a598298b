//! Saved days: merging them, refusing them, and a node's own.

use nix::sys::signal::Signal;

use crate::ranking::EXAMPLE;
use crate::support::dns::ask;
use crate::support::lookups::{folder, log};
use crate::support::node::Folder;
use crate::support::peer::output;
use crate::support::wait_until;

#[path = "../../bench/src/oracle.rs"]
mod oracle;

const ALL: &str = "domain score bin magnitude www exact other hits";

/// Two servers' logs of two days, saved in folders of their own.
fn two_servers(flags: &str) -> Folder {
    let folder = folder(&EXAMPLE);
    folder.write("other", log(&["1 3-5 www.shop.com", "1 1 shop.at", "2 1-2 mail.news.org", "2 7 free.com NXDOMAIN"]));
    folder.write("key", "a secret of some length\n");
    for (input, days) in [("in", "a"), ("other", "b")] {
        folder.ranked(format!("{input} --save {days} {flags}").trim(), "rank");
    }
    folder
}

#[test]
fn days_merge_exactly_however_often_they_are_given() {
    let folder = two_servers("");
    let expected = folder.ranked("in other", ALL);
    assert_eq!(folder.ranked("a b --save both", ALL), expected);
    folder.write("copy", folder.bytes(&folder.files("a", "detailed.parquet")[0]));
    folder.write("in.copy", folder.bytes("in"));
    let summaries = folder.files("both", "summary.parquet").join(" ");
    for inputs in [
        "both",
        "a b copy",
        "both a b",
        "in b",
        "in in.copy b",
        "in a b",
        "in both",
        &summaries,
        &format!("{summaries} a"),
    ] {
        assert_eq!(folder.ranked(inputs, ALL), expected, "{inputs}");
    }
    assert_eq!(folder.ranked("both --unregistered", "domain"), "free.com");

    for _ in 0..2 {
        assert_eq!(folder.ranked("a other --save a", ALL), expected);
        assert_eq!(folder.files("a", "").len(), 4);
    }
}

#[test]
fn a_folder_of_captures_can_be_saved_again_as_it_grows_and_loses_its_oldest() {
    let folder = Folder::with("");
    let arrive = |hour: u8| folder.write(&format!("new/{hour}"), log(&[&format!("1 {hour} shop.com")]));
    for hour in 1..=3 {
        arrive(hour);
        folder.ranked("new --save days", "hits");
        assert_eq!((folder.ranked("days", "hits"), folder.files("days", "").len()), (hour.to_string(), 2));
    }
    std::fs::remove_file(folder.0.path().join("new/1")).unwrap();
    arrive(4);
    assert!(folder.refused("new --save days").contains("name days as an input too"));
    folder.ranked("new days --save days", "hits");
    assert_eq!(folder.ranked("days", "hits"), "4");

    folder.write("grown", log(&["1 4-5 shop.com"]));
    assert!(folder.run("rank days grown").stderr.contains("start with the same message"));
}

#[test]
fn what_cannot_be_merged_exactly_is_refused_by_name() {
    let folder = two_servers("");
    let [summary, detailed] = ["summary.parquet", "detailed.parquet"].map(|kind| folder.files("a", kind).remove(0));
    folder.write("third", log(&["1 9 shop.com"]));
    for saving in ["a b --save ab", "a third --save ac", "in --by ip --save ip", "in --hash-key key --save hashed"] {
        folder.ranked(saving, "rank");
    }
    for (inputs, named, cause) in [
        (format!("{summary} b"), &summary[..], "a summary cannot be merged"),
        ("ab ac".into(), "2026-12-01.", "would count twice"),
        ("b ip".into(), "ip/2026-12-01.", "`--by ip`"),
        ("a --level tld".into(), "a/2026-12-01.", "`--level domain`"),
        ("hashed other".into(), "hashed/2026-12-01.", "--hash-key"),
        ("a --hash-key key".into(), "a/2026-12-01.", "without a hash key"),
        ("hashed --hash-key other".into(), "hashed/2026-12-01.", "another hash key"),
        ("a --counter mail=1".into(), &detailed, "no added counter"),
        (format!("{summary} --proven"), "2026-12-01", "only as a summary"),
    ] {
        let error = folder.refused(&inputs);
        assert!(error.contains(named) && error.contains(cause), "{inputs}: {error}");
    }
}

#[test]
fn hashed_days_rank_without_their_key_and_added_counters_fold_into_other() {
    let folder = two_servers("--hash-key key --counter mail=1");
    assert_eq!(folder.ranked("a b", ALL), folder.ranked("in other", ALL));
    assert_eq!(
        folder.ranked("a other --hash-key key --counter mail=3", ALL),
        folder.ranked("in other --counter mail=3", ALL)
    );
}

#[test]
fn any_damage_or_a_newer_version_is_refused_by_name() {
    let folder = two_servers("");
    let name = folder.files("a", "detailed.parquet").remove(0);
    let whole = folder.bytes(&name);
    let flipped = (0..whole.len()).step_by(37).chain(whole.len() - 8..whole.len()).map(|at| {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x41;
        bytes
    });
    for bytes in flipped.chain([0, 3, 100, whole.len() - 1].map(|len| whole[..len].to_vec())) {
        folder.write(&name, bytes);
        let error = folder.refused("a b");
        assert!(error.contains(&name) && error.contains("damaged"), "{error}");
    }
    let mut newer = whole.clone();
    newer[whole.windows(10).rposition(|window| window == b"version 1,").unwrap() + 8] = b'2';
    folder.write(&name, &newer);
    assert!(folder.refused("a").contains("format version 2"));
    folder.ranked("other --save a", "rank");
    assert_eq!(folder.bytes(&name), newer);
}

#[test]
fn the_first_format_version_opens() {
    let folder = Folder::with("");
    folder.write("detailed", include_bytes!("../fixtures/day-v1.detailed.parquet"));
    folder.write("summary", include_bytes!("../fixtures/day-v1.summary.parquet"));
    for inputs in ["detailed", "summary", "detailed summary"] {
        assert_eq!(folder.ranked(inputs, "domain score hits"), "shop.com 0.588235 4; news.org 0.558824 5");
    }
}

#[test]
fn an_interrupted_save_leaves_no_day_and_the_next_clears_up() {
    let folder = folder(&["1 1-3000 www.shop.com"]);
    let mut limited = std::process::Command::new("sh");
    limited
        .args(["-c", "ulimit -f 2; exec \"$0\" rank in --save days", crate::support::node::BINARY])
        .current_dir(&folder.0);
    assert!(!limited.output().unwrap().status.success());
    assert!(matches!(&folder.files("days", "")[..], [left] if left.starts_with("days/.saving-")));
    assert_eq!(folder.ranked("in --save days", "hits"), "3000");
    assert_eq!(folder.files("days", ""), folder.files("days", ".parquet"));
}

#[test]
fn a_node_saves_its_days_through_a_stop_and_a_crash_and_merges_the_pieces() {
    let folder = Folder::with_plan("[traffic]\nby = 'ip'");
    let mut node = folder.serve();
    ask(node.dns, "ns.example.test.", None);
    assert_eq!(node.process.stop(), Some(0));
    assert_eq!(folder.ranked("", "domain hits"), "example.test 1");

    let node = folder.serve();
    for hits in 2..=12 {
        ask(node.dns, "ns.example.test.", None);
        assert_eq!(folder.ranked("", "hits"), hits.to_string());
    }
    // Pieces are merged after a save, unless a reader holds them just then.
    wait_until("the pieces are merged", || {
        ask(node.dns, "other.invalid.", None);
        folder.ranked("", "hits");
        folder.files("data/days", ".parquet").len() < 8
    });
    node.process.signal(Signal::SIGKILL);
    drop(node);
    assert_eq!(folder.ranked("data/days --by ip", "domain hits"), "example.test 12");
}

#[test]
fn a_node_finishes_past_days_and_removes_those_it_is_not_to_keep() {
    let folder = Folder::with_plan("[traffic]\nkeep = '1000d'");
    let recently = analysis::time_text(capture::now() - 3 * 86_400 * analysis::SECOND, false);
    for (time, client) in [(&recently[..], "10.0.1.1"), (&recently, "10.0.2.1"), ("2001-01-01", "10.0.1.1")] {
        folder.write("in", format!("time,client,name\n{time},{client},shop.com\n"));
        folder.ranked("in --save data/days", "rank");
    }
    let _node = folder.serve();
    wait_until("one day is left, in two files", || folder.files("data/days", "").len() == 2);
    assert_eq!(folder.ranked("", "domain hits"), "shop.com 2");
}

#[test]
fn a_node_whose_days_fill_their_bound_says_so_and_keeps_what_it_counted() {
    let folder = Folder::with_plan("[traffic]\ndisk = '1 MiB'");
    folder.write("data/days/.ballast", vec![0; 1 << 20]);
    let mut node = folder.serve();
    ask(node.dns, "ns.example.test.", None);
    assert!(folder.run("rank").stderr.contains("has reached `disk`"));
    std::fs::remove_file(folder.0.path().join("data/days/.ballast")).unwrap();
    assert_eq!(node.process.stop(), Some(0));
    assert_eq!(folder.ranked("", "domain hits"), "example.test 1");
}

#[test]
#[ignore = "needs DuckDB"]
fn duckdb_gets_the_same_list_from_the_dump_and_opens_the_saved_days() {
    let mut rng = fastrand::Rng::with_seed(4);
    let mut line = || {
        let host = ["www.", "www2.a.", "", "_.", "mail."][rng.usize(..5)];
        let suffix = ["com", "co.uk"][rng.usize(..2)];
        let rcode = if rng.u8(..10) == 0 { "NXDOMAIN" } else { "NOERROR" };
        format!("{} {} {host}d{}.{suffix} {rcode}", rng.u8(1..4), rng.u16(..900), rng.u32(..50) * rng.u32(..50))
    };
    let lines: Vec<String> = (0..30_000).map(|_| line()).collect();
    let folder = folder(&lines.iter().map(String::as_str).collect::<Vec<_>>());
    folder.write("dump.csv", folder.run("dump in --format csv").stdout);
    let ours = folder.run("rank in --format csv --memory 1MiB --save days").stdout;
    output(oracle::duckdb(oracle::RANKING).current_dir(&folder.0));
    assert_eq!(oracle::difference(&ours, &folder.read("oracle.csv")), None);

    let sql = "COPY (SELECT domain, count(DISTINCT resolver_set), sum(hits) FROM 'days/2026-12-01.*.detailed.parquet' \
               WHERE counter <> 'nxdomain' GROUP BY ALL ORDER BY ALL) TO 'detailed.csv' (HEADER false); \
               COPY (SELECT domain, sets, hits FROM 'days/*.summary.parquet' \
               WHERE counter = 'any' AND day = DATE '2026-12-01' ORDER BY ALL) TO 'summary.csv' (HEADER false)";
    output(oracle::duckdb(sql).current_dir(&folder.0));
    assert!(folder.read("summary.csv").lines().count() > 500);
    assert_eq!(folder.read("detailed.csv"), folder.read("summary.csv"));
}
