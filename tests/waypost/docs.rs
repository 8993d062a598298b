//! The docs run.

use std::fs;
use std::path::Path;

use crate::support::node::{AUTHORITY, EXAMPLE, Folder, ZONE};

const KUBECONFIG: &str = "contexts: [{name: frankfurt, context: {cluster: fra}}]\n\
    clusters: [{name: fra, cluster: {server: 'https://127.0.0.1:6443'}}]";

pub fn page(name: &str) -> String {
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
            folder.write("targets.json", "[]");
            folder.write("nyc.token", "token");
            folder.write("clusters.yaml", KUBECONFIG);
            let ran = folder.run("check");
            assert_eq!((ran.code, &*ran.stderr), (0, ""), "{example}");
            compiled += 1;
        }
    }
    assert!(compiled >= 4);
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
