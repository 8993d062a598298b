//! Timed drains and shifts on one node, from the command line.

use std::net::TcpListener;

use crate::support::dns::{WWW, ask};
use crate::support::node::{Folder, Node};
use crate::support::{ports, wait_until};

const POOL: &str = "[metrics]
listen = '127.0.0.1:0'
[pool.web.server]
a = { address = '192.0.2.1' }
spare = { address = '192.0.2.2', tier = 2 }
[service.'www.example.test']
pools = ['web']
[service.'shop.example.test']
pools = ['web']";

#[track_caller]
fn run(folder: &Folder, arguments: &str) -> String {
    let ran = folder.run(arguments);
    assert_eq!((ran.code, &*ran.stderr), (0, ""), "{arguments}");
    ran.stdout
}

fn both(node: &Node) -> [String; 2] {
    [WWW, "shop.example.test."].map(|name| ask(node.dns, name, None))
}

#[test]
fn a_timed_drain_holds_in_every_service_of_a_pool_outlasts_a_restart_and_ends_by_itself() {
    let folder = Folder::with_plan(POOL);
    let node = folder.serve();
    assert!(run(&folder, "drain a --for 2h --reason disks").contains("(disks)"));
    drop(node);
    let node = folder.serve();
    assert_eq!(both(&node), ["192.0.2.2"; 2]);
    assert!(run(&folder, "explain www.example.test --client 10.0.0.1").contains("Z (disks)"));
    let status = folder.json("status");
    assert!(status["drains"][0]["server"] == "a" && status["timed_drains"][0]["reason"] == "disks", "{status}");

    run(&folder, "drain a --for 200ms");
    wait_until("it has ended", || both(&node) == ["192.0.2.1"; 2]);
    assert!(!run(&folder, "status").contains("drained"));
}

#[test]
fn scheduled_drains_are_listed_and_can_be_cancelled_singly_or_together() {
    let folder = Folder::with_plan(POOL);
    let node = folder.serve();
    let day = |days: u64| input::time_text(net::Clock::SYSTEM.unix_seconds() + days * 86_400)[..10].to_owned();
    let first = day(2);
    let second = day(3);
    run(&folder, &format!("drain a --at {first}T23:00+01:00 --for 90m"));
    run(&folder, &format!("drain a --at {second}T22:00"));
    drop(node);
    let node = folder.serve();
    assert_eq!(both(&node), ["192.0.2.1"; 2]);
    let listed = format!("scheduled: server `a` from {first}T22:00:00Z until {first}T23:30:00Z\n");
    assert!(run(&folder, "status").contains(&listed));
    assert!(node.metrics().contains("waypost_drains_scheduled 2\n"));

    run(&folder, &format!("undrain a --at {first}T22:00Z"));
    assert!(run(&folder, "undrain a").ends_with(&format!("\n\ncancelled: server `a` from {second}T22:00:00Z\n")));
    assert_eq!(folder.json("status")["timed_drains"], serde_json::json!([]));
}

#[test]
fn what_cannot_be_meant_is_refused_with_its_cause() {
    let folder = Folder::with_plan(POOL);
    let _node = folder.serve();
    run(&folder, "shift www.example.test spare --to 60%");
    for (arguments, code, expected) in [
        ("drain a --for soon", 2, "such as 90s"),
        ("drain a --for 0s", 1, "must last for some time"),
        ("drain a --at tomorrow", 2, "such as 2027-01-31T22:00Z"),
        ("drain a --at 2020-01-01T00:00Z --for 1h", 1, "would have ended at 2020-01-01T01:00:00Z"),
        ("drain a --at 1400", 1, "more than a day ago"),
        ("drain a --at 2999-01-01", 1, "ten years"),
        ("drain a --reason a\x1b[2J", 1, "one line"),
        ("drain b --for 1h", 1, "there is no server `b`"),
        ("undrain a --at 22:00", 1, "no drain of server `a` is scheduled"),
        ("shift www.example.test spare", 2, "--to"),
        ("shift www.example.test spare --to 101%", 2, "from 0% to 100%"),
        ("shift www.example.test spare --to 0.5", 2, "write it with %"),
        ("shift www.example.test spare --to 5% --cancel", 2, "cannot be used with"),
        ("shift www.example.test spar --to 5%", 1, "did you mean `spare`?"),
        ("shift ww.example.test --cancel", 1, "did you mean `www.example.test`?"),
        ("shift www.example.test a --to 50%", 1, "take 60% of those answers"),
        ("rollback", 1, "has no console"),
    ] {
        let ran = folder.run(arguments);
        assert!(ran.code == code && ran.stderr.contains(expected), "{arguments}: {} {}", ran.code, ran.stderr);
    }
    assert_eq!(folder.json("status")["drains"], serde_json::json!([]));
}

/// The files are as the first release that had them wrote them.
#[test]
fn version_1_of_the_files_opens_and_a_newer_one_is_refused_untouched() {
    let folder = Folder::with_plan(POOL);
    let rule = r#"{"server": "a", "site": null, "service": null}"#;
    let drain =
        format!(r#"{{"rule": {rule}, "start": 1, "end": null, "reason": null, "except": ["shop.example.test"]}}"#);
    folder.write("data/timed-drains.json", format!(r#"{{"version": 1, "drains": [{drain}]}}"#));
    assert_eq!(both(&folder.serve()), ["192.0.2.2", "192.0.2.1"]);
    for file in ["data/shifts.json", "data/timed-drains.json"] {
        folder.write(file, r#"{"version": 2}"#);
        let ran = folder.run("serve");
        assert!(ran.code == 1 && ran.stderr.contains(&format!("{file} has format version 2")), "{}", ran.stderr);
        assert_eq!(folder.read(file), r#"{"version": 2}"#);
    }
}

/// A service whose canary, at 127.0.0.1, is up for as long as `listener` is open.
pub fn with_canary(service: &str, listener: &TcpListener) -> String {
    let port = listener.local_addr().unwrap().port();
    format!(
        "[service.'{service}'.server]
        old = {{ address = '192.0.2.1' }}
        canary = {{ address = '127.0.0.1', weight = 0, check = {{ kind = 'tcp', port = {port}, every = '100ms' }} }}\n"
    )
}

#[test]
fn a_shift_outlasts_a_restart_and_goes_back_for_good_when_its_server_fails() {
    let listener = ports::listener();
    let address = listener.local_addr().unwrap();
    let folder = Folder::with_plan(&format!("[metrics]\nlisten = '127.0.0.1:0'\n{}", with_canary(WWW, &listener)));
    let node = folder.serve();
    let canary_health = || folder.json("status")["servers"][1]["health"].clone();
    run(&folder, "shift WWW.example.test. canary --to 100% --over 300ms");
    wait_until("it has arrived", || node.metrics().contains("server=\"canary\"} 1\n"));
    drop(node);
    let node = folder.serve();
    assert_eq!(ask(node.dns, WWW, None), "127.0.0.1");
    assert!(run(&folder, "explain www.example.test --client 10.0.0.1").contains("by a shift"));

    drop(listener);
    wait_until("it is on disk", || folder.read("data/shifts.json").contains("reverted"));
    assert!(folder.run("shift www.example.test canary --to 5%").stderr.contains("shift to it when it is up"));
    drop(node);
    let _listener = TcpListener::bind(address).unwrap();
    let node = folder.serve();
    wait_until("the server is back", || canary_health() == "up");
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");
    let shift = &folder.json("status")["shifts"][0];
    assert!(shift["state"] == "reverted" && shift["reason"].as_str().unwrap().contains("failing tcp://"), "{shift}");

    run(&folder, "shift www.example.test canary --to 100");
    assert_eq!(ask(node.dns, WWW, None), "127.0.0.1");
    assert_eq!(run(&folder, "shift www.example.test canary --cancel"), "the shift of `canary` is cancelled\n");
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");
}

#[test]
fn shifts_hold_although_every_server_has_one() {
    let folder = Folder::with_plan(POOL);
    let node = folder.serve();
    run(&folder, "shift www.example.test spare --to 100%");
    run(&folder, "shift www.example.test a --to 0%");
    assert_eq!(both(&node), ["192.0.2.2", "192.0.2.1"]);
}

#[test]
fn a_weight_that_was_changed_while_the_node_was_stopped_ends_a_shift() {
    let folder = Folder::with_plan(POOL);
    let node = folder.serve();
    run(&folder, "shift www.example.test spare --to 100%");
    assert_eq!(both(&node), ["192.0.2.2", "192.0.2.1"]);
    drop(node);
    folder.write("waypost.toml", folder.read("waypost.toml").replace("tier = 2", "tier = 2, weight = 5"));
    assert_eq!(both(&folder.serve()), ["192.0.2.1"; 2]);
}
