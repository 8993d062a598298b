//! Published folders that lie within one another.

use std::collections::BTreeMap;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::world::*;
use crate::console::world::World;

/// Publishes exactly these files, each of which holds `text`.
fn publish(edge: &Edge, url: &str, names: &[&str], text: &str) -> Value {
    let local = format!("local-{}", fastrand::u64(..));
    names.iter().for_each(|name| edge.folder.write(&format!("{local}/{name}"), text));
    edge.run(&format!("publish {local} {url}"))
}

/// Each listed path with the text that is served for it, as in "/w/a=1". It checks that no other of `paths` is served.
#[track_caller]
fn served(edge: &Edge, paths: &[&str]) -> String {
    let files = edge.run("published list @/")["files"].take();
    let listed: Vec<&str> =
        files.as_array().unwrap().iter().map(|file| file["path"].as_str().unwrap().trim_start_matches(HOST)).collect();
    for path in paths.iter().filter(|path| !listed.contains(path)) {
        assert_eq!(edge.get(path).word(), "404", "{path} is not listed");
    }
    listed.iter().map(|path| format!("{path}={}", edge.get(path).text())).collect::<Vec<_>>().join(" ")
}

const PATHS: [&str; 4] = ["/w/css/a", "/w/css/b", "/w/css/c", "/w/i"];

#[test]
fn what_was_published_last_is_served_listed_and_removed() {
    let edge = Edge::with("");
    publish(&edge, "@/w/", &["i", "css/a", "css/b"], "1");
    publish(&edge, "@/w/css/", &["a", "c"], "2");
    assert_eq!(served(&edge, &PATHS), "/w/css/a=2 /w/css/c=2 /w/i=1");
    let since = format!("If-Modified-Since: {}", edge.get("/w/css/a").field("last-modified"));

    // These are the files that /w/ already has.
    let again = publish(&edge, "@/w/", &["i", "css/a", "css/b"], "1");
    assert_eq!(again["changed"], true);
    assert!(again["warnings"][0].as_str().unwrap().contains("/w/css/` was published by itself, and is replaced"));
    assert_eq!(served(&edge, &PATHS), "/w/css/a=1 /w/css/b=1 /w/i=1");
    assert_eq!(edge.ask("/w/css/a", &since).text(), "1");

    publish(&edge, "@/w/", &["i", "css/a", "css/b"], "3");
    edge.run("published rollback @/w/css/");
    assert_eq!(served(&edge, &PATHS), "/w/css/a=2 /w/css/c=2 /w/i=3");
    edge.run("published remove @/w/css/a");
    let edge = Edge::start(edge.crash());
    assert_eq!(served(&edge, &PATHS), "/w/css/c=2 /w/i=3");
    edge.run("published rollback @/w/");
    assert_eq!(served(&edge, &PATHS), "/w/css/a=1 /w/css/b=1 /w/i=1");

    publish(&edge, "@/w/css/", &["c"], "4");
    publish(&edge, "@/w/", &["i"], "5");
    assert_eq!(served(&edge, &PATHS), "/w/i=5", "the site had css/, and now has none");

    publish(&edge, "@/w/css/", &["c"], "6");
    let beside = publish(&edge, "@/w/", &["i"], "7");
    assert!(beside["warnings"][0].as_str().unwrap().ends_with("is still served"));
    assert_eq!(served(&edge, &PATHS), "/w/css/c=6 /w/i=7");
    edge.run("published remove @/w/");
    assert_eq!(served(&edge, &PATHS), "");
}

#[test]
fn any_order_of_changes_serves_what_a_plain_map_of_paths_would() {
    let edge = Edge::with("");
    let paths = ["/a/b/x", "/a/b/y", "/a/x", "/a/y", "/x", "/y"];
    let mut random = fastrand::Rng::with_seed(18);
    let mut expected = BTreeMap::new();
    for step in 0..30 {
        let folder = *random.choice(&["/", "/a/", "/a/b/"]).unwrap();
        let file = *random.choice(&paths).unwrap();
        let taken_down = if random.bool() { folder } else { file };
        if random.u8(..3) == 0 && expected.keys().any(|path: &&str| path.starts_with(taken_down)) {
            edge.run(&format!("published remove @{taken_down}"));
            expected.retain(|path, _| !path.starts_with(taken_down));
        } else {
            // Each version has a file in every folder below it, so all of those are its own.
            let is_chosen = |path: &&str| path.starts_with(folder) && (path.ends_with('x') || random.bool());
            let chosen: Vec<&str> = paths.into_iter().filter(is_chosen).collect();
            let names: Vec<&str> = chosen.iter().map(|path| &path[folder.len()..]).collect();
            publish(&edge, &format!("@{folder}"), &names, &step.to_string());
            expected.retain(|path, _| !path.starts_with(folder));
            expected.extend(chosen.into_iter().map(|path| (path, step)));
        }
        let expected: Vec<String> = expected.iter().map(|(path, step)| format!("{path}={step}")).collect();
        assert_eq!(served(&edge, &paths), expected.join(" "), "step {step}");
    }
}

#[test]
fn nested_folders_of_version_1_are_served_as_they_were_and_can_be_removed() {
    let edge = Edge::with("");
    publish(&edge, "@/w/", &["i", "css/a", "css/b"], "1");
    publish(&edge, "@/w/css/", &["a"], "2");
    let folder = edge.crash();
    let mut saved: Value = serde_json::from_str(&folder.read("data/published/folders.json")).unwrap();
    saved["version"] = 1.into();
    for record in saved["folders"].as_object_mut().unwrap().values_mut() {
        record["versions"]["1"].as_object_mut().unwrap().remove("covers");
    }
    folder.write("data/published/folders.json", saved.to_string());

    let edge = Edge::start(folder);
    assert_eq!(served(&edge, &PATHS), "/w/css/a=2 /w/css/b=1 /w/i=1");
    edge.run("published remove @/w/css/a");
    assert_eq!(served(&edge, &PATHS), "/w/css/b=1 /w/i=1");
}

#[test]
fn a_folder_of_a_host_that_became_an_alias_is_listed_and_removed() {
    let mut edge = Edge::with("");
    publish(&edge, "old.example.test/w/", &["i"], "1");
    edge.folder.write("waypost.toml", Edge::config(&format!("[origin.'{HOST}']\naliases = ['old.example.test']")));
    edge.process.signal(Signal::SIGHUP);
    edge.process.expect("reloaded");
    assert_eq!(served(&edge, &PATHS), "/w/i=1");
    edge.run("published remove old.example.test/w/i");
    assert_eq!(served(&edge, &PATHS), "");
}

#[test]
fn a_file_that_is_added_by_the_api_takes_no_other_down() {
    let world = World::with(crate::console::world::EDGE);
    let add = |folder: &str, path: &str| {
        let files = json!([{ "path": path, "base64": "MQ==" }]);
        world.admin.ok("POST /published", json!({ "url": format!("{HOST}{folder}"), "files": files }));
    };
    let mut added = Vec::new();
    for (folder, path) in [("/w/", "css/a"), ("/w/css/", "b"), ("/w/", "i"), ("/w/", "css/c"), ("/w/", "j")] {
        add(folder, path);
        added.push(format!("{folder}{path}"));
        assert!(added.iter().all(|path| world.fetch(HOST, path).text() == "1"), "{added:?}");
        assert_eq!(world.admin.get(&format!("/published/files?url={HOST}/w/"))["total"], added.len());
    }
}
