//! Revisions, by the API, by `push` and by the editor.

use serde_json::{Value, json};

use super::world::*;
use crate::edge::world::{FRESH, Origin, response};
use crate::support::dns::ask;
use crate::support::node::ZONE;
use crate::support::wait_until;

#[test]
fn a_change_is_reviewed_goes_live_outlasts_a_crash_and_is_rolled_back() {
    let world = World::with("[traffic]\n[site.nyc]");
    assert_eq!(world.admin.put("service", "WWW.example.test.", service("127.0.0.1")).1["revision"], 1);
    assert_eq!(ask(world.node.dns, WWW, Some("198.51.100.0/24")), "127.0.0.1");
    let moved = json!({ "server": { "a": { "address": "127.0.0.2", "site": "nyc" } } });
    let change = json!({ "base": 1, "note": "Move", "put": [{ "kind": "service", "name": WWW, "settings": moved }] });
    let review = world.admin.ok("POST /plan/review", change.clone());
    assert!(review["changes"][0]["diff"].as_str().unwrap().contains("+server.a.address = \"127.0.0.2\""));
    let moves = &review["replay"]["moves"][0];
    assert_eq!(
        [&moves["network"], &moves["to"], &review["replay_is_simulated"]],
        [&json!("198.51.100.0/24"), &json!("nyc"), &json!(false)]
    );
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.1");
    world.admin.ok("POST /revisions", change.clone());
    assert_eq!(world.admin.call("POST /revisions", change).0, 409);
    world.admin.ok("POST /revisions", json!({ "base": 1, "put": [{ "kind": "site", "name": "sin", "settings": {} }] }));

    let world = World::start(world.crash());
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.2");
    assert_eq!(world.admin.call("POST /revisions/1/rollback", Value::Null).0, 409);
    assert_eq!(world.admin.ok("POST /revisions/2/rollback", Value::Null)["revision"], 4);
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.1");
    assert_eq!(world.admin.get("/plan/site/sin")["read_only"], false);
    assert_eq!(world.admin.get("/revisions/2")["note"], "Move");

    // The console's record and the node's file each restore the other.
    for lost in ["data/plan.json", "data/console"] {
        let folder = World::start(restarted(&world, lost));
        wait_until("they agree", || {
            folder.admin.get("/revisions")["items"][0]["number"] == 4 && folder.admin.get("/plan")["revision"] == 4
        });
        assert_eq!(ask(folder.node.dns, WWW, None), "127.0.0.1");
    }
}

/// A new node's folder, from a backup without one of its parts.
fn restarted(world: &World, lost: &str) -> crate::support::node::Folder {
    let folder = crate::support::node::Folder::with(&world.folder.read("waypost.toml"));
    assert_eq!(world.folder.run(&format!("backup {}/data", folder.0.path().display())).code, 0);
    let path = folder.0.path().join(lost);
    std::fs::remove_file(&path).or_else(|_| std::fs::remove_dir_all(&path)).unwrap();
    folder
}

#[test]
fn a_bad_change_names_its_key_and_the_nodes_files_are_read_only() {
    let world = World::with("");
    let (status, problem) = world.admin.put(
        "service",
        WWW,
        json!({ "ttl": 5, "server": { "a": { "address": "127.0.0.1", "site": "far" } } }),
    );
    assert_eq!((status, &problem["faults"][0]["key"]), (422, &json!(["server", "a", "site"])));
    let zone = json!([{ "kind": "zone", "name": "b.test", "settings": { "file": "z" }, "files": { "z": format!("{ZONE}www A 1.2.3") } }]);
    assert_eq!(world.admin.put_all(zone).1["faults"][0]["line"], 5);
    assert!(world.admin.put("site", "fra", json!({})).1["detail"].as_str().unwrap().contains("node's own files"));
    assert_eq!(world.admin.get("/plan/zone/example.test")["files"]["example.zone"], ZONE);
    assert_eq!([&world.admin.get("/revisions")["total"], &world.admin.get("/overview")["concerns_total"]], [0, 0]);
}

#[test]
fn push_makes_the_same_revisions_and_spares_customers() {
    let world = World::with("");
    assert_eq!(world.customer("Acme", json!({})).1.put("service", "acme-1.example.test", service("127.0.0.5")).0, 200);
    world.folder.write("next/zones/b.zone", format!("{ZONE}$INCLUDE more.inc\n"));
    world.folder.write("next/zones/more.inc", "mail A 127.0.0.3\n");
    world.folder.write(
        "next/plan.toml",
        "[zone.'b.test']\nfile = 'zones/b.zone'\n[service.'www.b.test']\nserver.a.address = '127.0.0.4'",
    );
    let dry = world.folder.run("push next/plan.toml --dry-run");
    assert!(
        dry.stdout.contains("added service www.b.test\n  +server.a.address") && dry.stdout.ends_with("dry run\n"),
        "{}{}",
        dry.stdout,
        dry.stderr
    );
    assert_eq!(world.folder.json("push next/plan.toml --note first")["revision"], 2);
    assert_eq!(["mail.b.test", "www.b.test"].map(|name| ask(world.node.dns, name, None)), ["127.0.0.3", "127.0.0.4"]);
    assert_eq!(world.folder.run("push next/plan.toml").stdout, "nothing differs from revision 2\n");

    for (plan, fault) in
        [("[service.'a.nowhere']\nserver.a.address = '127.0.0.1'", "lies in no zone"), ("[edge]", "unknown key `edge`")]
    {
        world.folder.write("next/plan.toml", plan);
        let ran = world.folder.run("push next/plan.toml");
        assert!(ran.code == 2 && ran.stderr.contains(fault), "{}", ran.stderr);
    }
    world.folder.write("next/plan.toml", "");
    assert_eq!(world.folder.json("push next/plan.toml")["changes"].as_array().unwrap().len(), 2);
    assert_eq!(ask(world.node.dns, "acme-1.example.test", None), "127.0.0.5");
    assert!(world.admin.get("/revisions/2")["author"].as_str().unwrap().ends_with("(command line)"));
    let folder = world.crash();
    folder.write("data/plan.json", "{\"version\": 4}");
    assert!(folder.run("serve").stderr.contains("use a newer release"));
}

#[test]
fn of_two_edits_at_once_the_second_is_told_and_kept() {
    let world = World::with("");
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
    let mut visitor = world.visitor();
    let mut send = |address: &str, [base, step, reviewed]: [&str; 3]| {
        let row = [("r.server.0.name", "a"), ("r.server.0.address", address), ("r.server.0.more", "")];
        visitor.post(
            "/plan/service/www.example.test",
            &[&row[..], &[("_action", "edit"), ("base", base), ("step", step), ("reviewed", reviewed)]].concat(),
        )
    };
    let bad = send("127.0.0", ["1", "review", ""]);
    assert!(
        bad.text().split("value=\"127.0.0\"").nth(1).unwrap().split('>').next().unwrap().contains("aria-invalid"),
        "{}",
        bad.text()
    );
    let review = send("127.0.0.3", ["1", "review", ""]);
    let mark = value(review.text(), "reviewed");
    assert!(
        send("127.0.0.4", ["1", "apply", mark]).text().contains("not live yet"),
        "it differs from what was reviewed"
    );
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.2")).0, 200);

    let told = send("127.0.0.3", ["1", "apply", mark]);
    assert_eq!(
        [told.word(), value(told.text(), "r.server.0.address"), value(told.text(), "base")],
        ["409", "127.0.0.3", "2"]
    );
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.2");
    let review = send("127.0.0.3", ["2", "review", ""]);
    assert_eq!(send("127.0.0.3", ["2", "apply", value(review.text(), "reviewed")]).word(), "303");
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.3");
}

#[test]
fn an_origins_content_is_checked_prefilled_purged_and_logged() {
    let origin = Origin::new(|request, _| match request.word() {
        "/" => response(302, "Location: /page", ""),
        "/page" => response(
            200,
            &format!("{FRESH}\nContent-Type: text/html"),
            "<link rel=stylesheet href=a.css><img src=//127.0.0.1:1/x>",
        ),
        _ => response(200, &format!("{FRESH}\nContent-Type: text/css"), "a { background: url(b.png) }"),
    });
    let world = World::with(&format!("[node]\nsite = 'fra'\n[probe]\n{EDGE}"));
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
    assert_eq!(world.admin.put("origin", WWW, json!({ "url": format!("http://{}", origin.address) })).0, 200);
    let edge = world.admin.get("/status")["edges"][0]["listen"][0].as_str().unwrap().replace("127.0.0.1", WWW);
    let site = world.admin.ok("POST /page-check", json!({ "url": format!("http://{edge}/"), "twice": true }))["sites"]
        [0]
    .take();
    let told = |load: usize| -> Vec<String> {
        let part = |part: &Value| {
            let outcome = part["error"].as_str().unwrap_or(if part["cache_status"].to_string().contains("; hit") {
                "hit"
            } else {
                "miss"
            });
            format!("{} {outcome}", part["url"].as_str().unwrap().rsplit('/').next().unwrap())
        };
        let mut parts: Vec<_> = site["loads"][load]["parts"].as_array().unwrap().iter().map(part).collect();
        parts.sort();
        parts
    };
    assert_eq!(told(0), [" miss", "a.css miss", "b.png miss", "page miss", "x its address is not public"]);
    assert_eq!(told(1)[1..4], ["a.css hit", "b.png hit", "page hit"]);
    assert!(site["site"] == "fra" && site["loads"][0]["parts"][0]["dns_ms"].as_f64() > Some(0.0));

    world.admin.ok("POST /purge", json!({ "url": WWW, "prefix": true }));
    assert!(!world.fetch(WWW, "/b.png").is_hit());
    world.admin.ok("POST /prefills", json!({ "url": format!("http://{WWW}/page"), "spider": true }));
    wait_until("the prefill ends", || world.admin.get("/prefills")["items"][0]["edges_running"] == 0);
    assert!(world.fetch(WWW, "/a.css").is_hit() && world.admin.get("/prefills")["items"][0]["cached"] == 3);

    for (name, text) in [("a", "MQ=="), ("b", "Mg==")] {
        world
            .admin
            .ok("POST /published", json!({ "url": "other.test/x/y", "files": [{ "path": name, "base64": text }] }));
    }
    assert_eq!(["/x/y/a", "/x/y/b"].map(|path| world.fetch("other.test", path).text().to_owned()), ["1", "2"]);
    let log = world.admin.get(&format!("/access-log?host={WWW}"));
    assert!(log.as_str().unwrap().contains("/a.css") && !log.as_str().unwrap().contains("other.test"));
}
