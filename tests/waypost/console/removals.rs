//! Changes that remove most of the plan.

use std::io::Write;
use std::process::Command;

use serde_json::{Value, json};

use super::filling::Form;
use super::world::*;
use crate::support::node::{BINARY, EXAMPLE, Folder, Process};
use crate::support::wait_until;

fn zones(names: &[&str]) -> String {
    names.iter().map(|name| format!("[zone.'{name}.test']\nfile = 'example.zone'\n")).collect()
}

/// It has three zones in its first revision.
fn world_with(console: &str) -> World {
    let world = World::with(console);
    world.folder.write("all.toml", zones(&["a", "b", "c"]));
    world.folder.write("none.toml", "");
    assert_eq!(world.folder.json("push all.toml")["revision"], 1);
    world
}

fn alerting(mail: &Mailbox) -> String {
    format!("{}alerts = {{ mail = 'noc@example.test', wait = '0s', every = '0s' }}\n", mail.table())
}

#[track_caller]
fn await_alert(mail: &Mailbox, text: &str) {
    wait_until(text, || mail.letters().iter().any(|letter| letter.contains(text)));
}

#[test]
fn with_the_guard_a_script_must_say_that_it_means_to_remove_most_of_a_kind() {
    let world = world_with("guard_removals = true");
    world.folder.write("one.toml", zones(&["a"]));
    for (plan, named) in [("none", "3 of 3 zones (a.test, b.test, c.test)"), ("one", "2 of 3 zones (b.test, c.test)")] {
        let refused = world.folder.run(&format!("push {plan}.toml"));
        assert!(refused.code == 1 && refused.stderr.contains(named), "{}", refused.stderr);
        assert!(refused.stderr.contains("--allow-removals"));
        assert_eq!(world.folder.json(&format!("push {plan}.toml --dry-run"))["removals"], json!([named]));
    }
    let remove = ["a.test", "b.test"].map(|name| json!({ "kind": "zone", "name": name }));
    for (route, body) in
        [("/revisions", json!({ "base": 1, "remove": remove })), ("/revisions/1/rollback", Value::Null)]
    {
        let (status, problem) = world.admin.call(&format!("POST {route}"), body);
        assert_eq!((status, &problem["field"]), (409, &json!("allow_removals")));
    }
    assert_eq!(world.admin.get("/revisions")["total"], 1);

    world.folder.write("two.toml", zones(&["a", "b"]) + "[service.'www.a.test']\nserver.a.address = '127.0.0.1'");
    assert_eq!(world.folder.json("push two.toml")["revision"], 2);
    assert!(world.folder.run("push all.toml").stderr.contains("1 of 1 service (www.a.test)"));
    world.admin.ok("POST /revisions/2/rollback", json!({ "allow_removals": true }));
    assert_eq!(world.folder.json("push none.toml --allow-removals")["revision"], 4);

    // In the browser, the review is the question.
    world.folder.json("push all.toml");
    let mut admin = world.visitor();
    let path = "/revisions/5?rollback=review";
    assert!(admin.get(path).text().contains("This removes 3 of 3 zones"));
    assert_eq!(Form::open(&mut admin, path, "Roll back").send(&mut admin).word(), "303");
}

#[test]
fn without_the_guard_it_is_done_with_a_warning_and_an_alert() {
    let mail = Mailbox::new(0);
    let world = world_with(&alerting(&mail));
    let pushed = world.folder.run("push none.toml");
    assert!(pushed.code == 0 && pushed.stderr.contains("this removes 3 of 3 zones"), "{}", pushed.stderr);
    await_alert(&mail, "plan revision 2 (zones): removed (3 of 3 zones (a.test, b.test, c.test))");
    wait_until("it is an event", || world.admin.get("/events")["items"][0]["state"] == "removed");
}

#[test]
fn a_reload_that_removes_the_zones_of_the_nodes_own_files_is_alerted() {
    let mail = Mailbox::new(0);
    let mut world = World::with(&alerting(&mail));
    await_alert(&mail, "started");
    world.folder.write("waypost.toml", world.folder.read("waypost.toml").replace(EXAMPLE, ""));
    world.node.reload();
    await_alert(&mail, "1 of 1 zone (example.test)");
}

#[test]
fn a_zone_that_moves_into_the_nodes_own_files_is_not_removed() {
    let mut world = world_with("guard_removals = true\n");
    world.folder.write("waypost.toml", world.folder.read("waypost.toml") + &zones(&["a", "b"]));
    world.node.reload();
    assert_eq!(world.folder.json("push none.toml")["removals"], json!([]));
}

#[test]
fn the_console_of_a_new_configuration_has_the_guard() {
    let folder = Folder::with("");
    assert_eq!(folder.run("init new").code, 0);
    let written = folder.read("new/waypost.toml");
    let console = written.split("\n\n").find(|block| block.starts_with("# [console]")).unwrap();
    assert!(console.contains("\n# guard_removals = true"));
    folder.write("new/waypost.toml", written.replace(console, &format!("\n{console}").replace("\n# ", "\n")));
    assert_eq!(folder.run("check -c new/waypost.toml").code, 0);
}

#[test]
#[ignore = "needs script, of util-linux"]
fn on_a_terminal_a_push_that_removes_every_zone_asks_first() {
    let world = world_with("guard_removals = true");
    let push = |meanwhile: &dyn Fn(), answer: &str, outcome: &str| {
        let mut command = Command::new("script");
        command.args(["-qec", &format!("'{BINARY}' push none.toml"), "/dev/null"]).current_dir(world.folder.0.path());
        let mut terminal = Process::start(command);
        terminal.expect("3 of 3 zones (a.test, b.test, c.test)");
        meanwhile();
        writeln!(terminal.child.stdin.as_ref().unwrap(), "{answer}").unwrap();
        terminal.expect(outcome);
        terminal.child.wait().unwrap().code()
    };
    assert_eq!(push(&|| (), "", "nothing has changed"), Some(1));
    // The answer does not cover what the question did not name.
    let add_a_site = || assert_eq!(world.admin.put("site", "nyc", json!({})).0, 200);
    assert_eq!(push(&add_a_site, "y", "was changed meanwhile"), Some(1));
    assert_eq!(push(&|| (), "y", "revision 3 is live"), Some(0));
}
