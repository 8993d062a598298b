use std::path::Path;
use std::time::Duration;

use input::{MemoryFiles, Problems, Table, read_document};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn read(files: MemoryFiles) -> (Option<Table>, Problems) {
    let mut problems = Problems::default();
    (read_document(Path::new("etc/main.toml"), &files, &mut problems), problems)
}

#[test]
fn included_tables_join_and_keep_their_own_folder() {
    let (table, mut problems) = read(
        MemoryFiles::default()
            .with("etc/main.toml", "include = ['plans/a.toml']\n[zone]\none = 'one.zone'")
            .with("etc/plans/a.toml", "[zone]\ntwo = 'two.zone'"),
    );
    let entries = table.unwrap().entries("zone", &mut problems);
    let paths: Vec<_> = entries.iter().map(|value| value.path(&mut problems).unwrap()).collect();
    assert_eq!(paths, [Path::new("etc/one.zone"), Path::new("etc/plans/two.zone")]);
}

#[test]
fn a_key_set_twice_names_both_places() {
    let files = MemoryFiles::default().with("etc/main.toml", "include = 'a.toml'\nx = 1").with("etc/a.toml", "x = 2");
    assert_eq!(read(files).1.to_string(), "etc/a.toml:1: `x` is already set at etc/main.toml:2; keep one of the two\n");
}

#[test]
fn an_include_cycle_is_refused() {
    let (table, problems) = read(MemoryFiles::default().with("etc/main.toml", "include = ['./main.toml']"));
    assert!(table.is_none());
    assert!(problems.to_string().contains("includes itself"), "{problems}");
}

#[test]
fn each_broken_line_is_reported_once() {
    let (_, problems) = read(MemoryFiles::default().with("etc/main.toml", "a = 192.0.2.1\nb = 1\nc = “x”\n"));
    let lines: Vec<u32> = problems.sorted().iter().map(|problem| problem.place.line).collect();
    assert_eq!(lines, [1, 3]);
    assert!(problems.to_string().contains("go in quotes") && problems.to_string().contains("curly"), "{problems}");
}

#[test]
fn a_syntax_error_gets_the_hint_for_its_slip() {
    let reported = |text: &str| read(MemoryFiles::default().with("etc/main.toml", text)).1.to_string();
    assert!(reported(r#"a = "C:\data""#).contains("'single quotes'"));
    assert!(reported("a = [10.0.0.0/8]").contains("go in quotes"));
    assert!(!reported("a$ = 1").contains("go in quotes"));
}

#[test]
fn a_legacy_code_page_is_warned_of_in_a_value_but_not_in_a_comment() {
    let (_, problems) = read(MemoryFiles::default().with("etc/main.toml", b"# M\xfcnchen\na = 'M\xfcnchen'"));
    assert_eq!(
        problems.to_string(),
        "etc/main.toml:2: warning: `a` is not UTF-8, and is read as Windows-1252; save the file as UTF-8\n"
    );
}

#[test]
fn deep_nesting_is_refused_without_exhausting_the_stack() {
    for text in [
        format!("a = {}", "[".repeat(9000)),
        format!("a = {}", "[".repeat(100_000)),
        format!("{}a = 1", "a.".repeat(100_000)),
    ] {
        assert!(read(MemoryFiles::default().with("etc/main.toml", text)).1.errors() > 0);
    }
}

#[test]
fn a_capital_m_is_minutes() {
    assert_eq!(input::parse_duration("5M"), Some(Duration::from_secs(300)));
}

#[test]
fn a_duration_past_all_use_is_refused() {
    assert_eq!(input::parse_duration("18446744073709551615s 1000ms"), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_text_gives_a_table_or_an_error(text in "[a1é=\\[\\]{}\"'.,#\\\\ \r\n]{0,40}") {
        let (table, problems) = read(MemoryFiles::default().with("etc/main.toml", text));
        prop_assert_eq!(table.is_none(), problems.errors() > 0);
    }
}
