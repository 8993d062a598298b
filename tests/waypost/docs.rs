//! The docs run.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::support::node::{AUTHORITY, EXAMPLE, Folder, ZONE};

fn page(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

/// Each with its path from docs/.
fn pages() -> Vec<(String, String)> {
    let docs = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")).unwrap();
    let names =
        docs.map(|entry| entry.unwrap().file_name().into_string().unwrap()).filter(|name| name.ends_with(".md"));
    names.chain(["../README.md".into()]).map(|name| (name.clone(), page(&format!("docs/{name}")))).collect()
}

#[test]
fn every_toml_example_compiles() {
    let mut compiled = 0;
    for (_, text) in pages() {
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
            folder.write("partner.key", crate::zones::world::SECRET);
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

#[test]
fn the_reference_of_commands_is_current_and_each_has_an_example() {
    let folder = Folder::with("");
    assert_eq!(folder.run("manuals made").code, 0);
    let made = folder.read("made/commands.md");
    assert!(made == page("docs/commands.md"), "run `waypost manuals FOLDER`, and copy its commands.md to docs/");
    for section in made.split("\n## ").skip(2) {
        let command = section.lines().next().unwrap();
        assert!(section.split_once("\nExample").is_some_and(|(_, rest)| rest.contains(command)), "{command}");
    }
    assert!(
        folder.read("made/man/waypost-explain.1").contains("client")
            && folder.read("made/waypost.bash").contains("--take-over")
    );
}

#[test]
fn every_key_of_the_configuration_is_in_the_docs() {
    let tables = [
        "node",
        "authority",
        "resolver",
        "resolver.zone.a",
        "resolver.class.a",
        "edge",
        "edge.acme",
        "probe",
        "traffic",
        "console",
        "console.mail",
        "console.alerts",
        "console.census",
        "metrics",
        "dnstap",
        "cluster",
        "cluster.shard",
        "history",
        "measure",
        "tsig.a",
        "zone.a",
        "zone.b.sign",
        "zone.c.update",
        "site.a",
        "class.a",
        "service.a",
        "service.a.score",
        "service.a.sticky",
        "service.a.server.a",
        "origin.a",
        "origin.a.path.'/'",
        "origin.a.live.a",
    ];
    let unknown = |table: &&str| format!("[{table}]\nqqqqqqqq = 1\n");
    let complaints: String = tables.iter().map(|table| Folder::with(&unknown(table)).run("check").stderr).collect();
    let text: String = pages().into_iter().filter(|(name, _)| name != "commands.md").map(|(_, text)| text).collect();
    let words: BTreeSet<&str> = text.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    let keys = complaints.lines().filter_map(|line| Some(line.split_once("the keys are ")?.1.split(", ")));
    let keys: BTreeSet<&str> = keys.flatten().collect();
    assert!(keys.len() > 100, "{complaints}");
    assert_eq!(Vec::from_iter(keys.difference(&words)), [&""; 0]);
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading.to_lowercase().replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "").replace(' ', "-")
    };
    for (name, text) in pages() {
        let links =
            text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|link| !link.contains("://"));
        for (file, fragment) in links.map(|link| link.split_once('#').unwrap_or((link, ""))) {
            let path = Path::new("docs").join(&name).with_file_name(if file.is_empty() {
                Path::new(&name).file_name().unwrap()
            } else {
                file.as_ref()
            });
            let target = fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(&path))
                .unwrap_or_else(|_| panic!("{name}: {file}"));
            let target = String::from_utf8_lossy(&target);
            let mut headings = target
                .lines()
                .filter(|line| line.starts_with('#'))
                .map(|line| anchor(line.trim_start_matches(['#', ' '])));
            assert!(fragment.is_empty() || headings.any(|heading| heading == fragment), "{name}: {file}#{fragment}");
        }
    }
}
