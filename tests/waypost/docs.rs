//! The docs run.

use std::fs;
use std::path::Path;

use crate::support::node::{AUTHORITY, EXAMPLE, Folder, ZONE};

fn page(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

#[test]
fn every_toml_example_compiles() {
    let docs = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")).unwrap();
    let pages = docs.map(|entry| entry.unwrap().path()).filter(|path| path.extension().unwrap() == "md");
    let pages = pages.map(|path| fs::read_to_string(path).unwrap()).chain([page("README.md")]);
    let mut compiled = 0;
    for text in pages {
        for example in text.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next()) {
            let missing = |table: &str, text: &'static str| if example.contains(table) { "" } else { text };
            let folder = Folder::with(&format!(
                "{example}\n{}{}",
                missing("[authority]", AUTHORITY),
                missing("[zone.", EXAMPLE)
            ));
            folder.write("example.test.zone", ZONE);
            folder.write("geofeed.csv", "203.0.113.0/24,DE,DE-BY,Munich,\n");
            ["ads.txt", "adult.rpz"].iter().for_each(|list| folder.write(list, "a.example\n"));
            let ran = folder.run("check");
            assert_eq!((ran.code, &*ran.stderr), (0, ""), "{example}");
            compiled += 1;
        }
    }
    assert!(compiled >= 4);
}

#[test]
fn the_listed_metrics_are_the_ones_served() {
    // Nothing listens for the cluster.
    let folder = Folder::with_plan(
        "[cluster]\nnats = '127.0.0.1:1'\n[probe]\n[edge]\nlisten = '127.0.0.1:0'\n[resolver]\nlisten = '127.0.0.1:0'\n[metrics]\nlisten = ['127.0.0.1:0']",
    );
    let (metrics, text) = (folder.serve().metrics(), page("docs/operating.md"));
    let served: Vec<&str> =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    let listed: Vec<&str> =
        text.lines().filter(|line| line.starts_with("| `waypost_")).filter_map(|line| line.split('`').nth(1)).collect();
    assert_eq!(served, listed);
}
