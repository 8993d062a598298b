//! `kind = "file"`, and what holds for every source: last members, alerts and `check`.

use serde_json::json;

use super::*;
use crate::console::world::World;
use crate::edge::world::{Origin, response};

const FILE: &str = "{ kind = 'file', path = 'targets.json' }";

#[test]
fn a_file_is_followed_and_its_last_members_outlast_damage_an_empty_list_and_a_restart() {
    let folder = Folder::with_plan(&format!("{}[metrics]\nlisten = '127.0.0.1:0'", pool(FILE)));
    folder.write("targets.json", targets(&["192.0.2.1:9100", "192.0.2.1:9101"]));
    let mut node = folder.serve();
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");

    folder.write("next", targets(&["192.0.2.2", "192.0.2.3:80"]));
    std::fs::rename(folder.0.path().join("next"), folder.0.path().join("targets.json")).unwrap();
    await_answer(&node, "192.0.2.2 192.0.2.3");
    assert!(node.metrics().contains("waypost_source_up{pool=\"web\",source=\"file targets.json\"} 1"));

    folder.write("targets.json", "[{\"targets\": [\"192.0.2.4\",");
    node.process.expect("source `file targets.json` of pool `web` fails, and keeps 2 members: it is damaged");
    await_source(&folder, "fault", "line 1");
    assert!(folder.run("status").stdout.contains("FAULT    source file targets.json of pool web"));
    assert!(node.metrics().contains("waypost_source_up{pool=\"web\",source=\"file targets.json\"} 0"));

    node.process.stop();
    folder.write("targets.json", "[]");
    let mut node = folder.serve();
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.2 192.0.2.3");
    await_source(&folder, "fault", "it lists nothing");

    folder.write("waypost.toml", folder.read("waypost.toml").replace("kind =", "allow_empty = true, kind ="));
    node.reload();
    await_answer(&node, "");
    assert_eq!(folder.json("status")["pools"][0]["sources"][0]["fault"], json!(null));
}

#[test]
fn labels_set_a_members_keys_and_a_new_plan_starts_and_ends_sources() {
    let sources = format!("[{FILE}, {{ kind = 'file', path = 'more.yml', site = 'nyc', tier = 3 }}]");
    let plan = |discover: &str| format!("[site.fra]\n[site.nyc]\n{}", pool(discover));
    let folder = Folder::with_plan(&plan(FILE));
    folder.write("targets.json", targets(&["192.0.2.1"]));
    folder.write(
        "more.yml",
        "- targets: ['[2001:db8::1]:80']\n  labels: {site: fra, weight: 5, tier: 4, job: web}\n\
         - targets: [192.0.2.2]\n  labels: {site: mars}\n",
    );
    let mut node = folder.serve();
    let with = |discover: &str| Folder::with_plan(&plan(discover)).read("waypost.toml");
    folder.write("waypost.toml", with(&sources));
    node.reload();
    assert_eq!(servers(&folder), ["192.0.2.1 null 1 1", "192.0.2.2 nyc 3 1", "2001:db8::1 fra 4 5"]);
    assert!(folder.run("status").stdout.contains("the plan has no site `mars`"));

    folder.write(
        "waypost.toml",
        with(&sources.replace(&format!("{FILE}, "), "")).replace("pool.web", "pool.new").replace("'web'", "'new'"),
    );
    node.reload();
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.2");
    folder.write("waypost.toml", with(FILE).replace("pool.web", "pool.new").replace("'web'", "'new'"));
    node.reload();
    wait_until("only the first file's member is left", || servers(&folder) == ["192.0.2.1 null 1 1"]);
}

#[test]
fn a_failing_source_raises_an_alert_and_so_does_its_return() {
    let hook = Origin::new(|_, _| response(200, "", ""));
    let world = World::with(&format!(
        "alerts = {{ webhook = 'http://{}/', wait = '0s', every = '1s' }}\n{}",
        hook.address,
        pool(FILE)
    ));
    let has_told = |state: &str| {
        let alerts = hook.requests().into_iter().map(|alert| serde_json::from_str::<Value>(alert.text()).unwrap());
        let changes: Vec<Value> = alerts.flat_map(|alert| alert["changes"].as_array().unwrap().clone()).collect();
        changes
            .iter()
            .any(|change| change["kind"] == "source" && change["subject"] == "web" && change["state"] == state)
    };
    wait_until("the missing file is told of", || has_told("failing"));
    world.folder.write("targets.json", targets(&["192.0.2.1"]));
    wait_until("its return is told of", || has_told("up"));
}

#[test]
fn a_revision_reads_only_the_files_that_come_with_it() {
    let world = World::with("");
    world.folder.write("targets.json", targets(&["192.0.2.1"]));
    world.folder.write("token", "of the node");
    let on_disk = |name: &str| world.folder.0.path().join(name).to_str().unwrap().to_owned();
    for source in [
        json!({ "kind": "file", "path": "../../../targets.json" }),
        json!({ "kind": "file", "path": on_disk("targets.json") }),
        json!({ "kind": "http", "url": "http://127.0.0.1:1/", "token_file": on_disk("token") }),
        json!({ "kind": "kubernetes", "selector": "app", "kubeconfig": on_disk("token") }),
    ] {
        let (status, problem) = world.admin.put("pool", "web", json!({ "discover": source }));
        assert!(status >= 400 && problem.to_string().contains("only the files that come with it"), "{problem}");
    }

    world.folder.write("plan.toml", pool(FILE));
    let pushed = world.folder.run("push plan.toml");
    assert_eq!(pushed.code, 0, "{}", pushed.stderr);
    assert!((pushed.stdout + &pushed.stderr).contains("its targets change only with a new one"));
    assert_eq!(ask(world.node.dns, WWW, None), "192.0.2.1");
}

#[test]
fn check_names_what_is_wrong_with_a_source() {
    for (discover, code, expected) in [
        (FILE, 0, "can list no members at this node for now: cannot read `targets.json`: no such file"),
        ("{ kind = 'fiel' }", 2, "did you mean `file`?"),
        ("{ kind = 'file', path = 'a', site = 'fra' }", 2, "unknown site `fra`"),
        (&format!("[{FILE}, {FILE}]"), 2, "has the source `file targets.json` twice"),
        ("{ kind = 'dns', name = 'a.test', type = 'MX' }", 2, "one of \"A\", \"AAAA\", \"SRV\""),
        ("{ kind = 'http', url = 'http://127.0.0.1/' }\npublic_only = true", 2, "a URL whose address is public"),
        ("{ kind = 'kubernetes', kubeconfig = 'example.zone' }", 2, "needs `labels`"),
        ("{ kind = 'kubernetes', kubeconfig = 'example.zone', selector = 'a' }", 0, "it is not a kubeconfig file"),
    ] {
        let ran = Folder::with_plan(&pool(discover)).run("check");
        assert!(ran.code == code && ran.stderr.contains(expected), "{discover}: {}", ran.stderr);
    }
}

#[test]
fn a_damaged_store_is_passed_over_and_a_newer_one_is_refused_untouched() {
    let folder = Folder::with_plan(&pool(FILE));
    folder.write("targets.json", targets(&["192.0.2.1"]));
    folder.write("data/discovery.json", "{\"version\": 2}");
    let refused = folder.run("serve");
    assert!(refused.code != 0 && refused.stderr.contains("format version 2"), "{}", refused.stderr);
    assert_eq!(folder.read("data/discovery.json"), "{\"version\": 2}");

    folder.write("data/discovery.json", "{\"vers");
    let node = folder.serve();
    assert!(node.process.log.contains("discovery.json cannot be read"));
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");
}

#[test]
fn a_backup_has_the_last_members_of_a_source_that_fails() {
    let [folder, restored] = [(); 2].map(|()| Folder::with_plan(&pool(FILE)));
    folder.write("targets.json", targets(&["192.0.2.1"]));
    folder.serve().process.stop();
    assert_eq!(folder.run(&format!("backup {}/data", restored.0.path().display())).code, 0);
    assert_eq!(ask(restored.serve().dns, WWW, None), "192.0.2.1");
}
