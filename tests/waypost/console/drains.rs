//! What the pages and commands say of drained servers and sites.

use serde_json::json;

use super::world::*;
use crate::support::{ports, wait_until};

const SERVICE_PAGE: &str = "/services/www.example.test";

/// The words in the state badges of the table row that has `name`.
fn states_in_row(page: &str, name: &str) -> Vec<String> {
    let row = page.split("<tr>").skip(1).find(|row| row.split("</td>").next().unwrap().contains(&format!(">{name}<")));
    let badges = row.unwrap().split("</tr>").next().unwrap().split("class=\"state ").skip(1);
    badges.map(|badge| badge.split(['>', '<']).nth(1).unwrap().into()).collect()
}

/// Presses a button, and returns the page that it leads to.
fn press(visitor: &mut Visitor, path: &str, form: &[(&str, &str)]) -> String {
    let reply = visitor.post(path, form);
    assert_eq!(reply.word(), "303", "{}", reply.text());
    visitor.get(reply.field("location")).text().into()
}

#[test]
fn a_page_gives_the_nodes_warnings_about_a_drain() {
    let world = World::with("");
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
    let mut visitor = world.visitor();

    let drained = press(&mut visitor, "/map", &[("_action", "drain"), ("site", "fra")]);
    assert!(drained.contains("has no server left, so its answers are empty"), "{drained}");

    let undrained = press(&mut visitor, SERVICE_PAGE, &[("_action", "undrain"), ("service", WWW), ("server", "a")]);
    assert!(undrained.contains("is still drained, as site") && !undrained.contains("Undrained."), "{undrained}");
}

#[test]
fn a_drained_site_is_not_called_down_and_a_drain_hides_no_failure() {
    let listener = ports::listener();
    let check = json!({ "kind": "tcp", "port": listener.local_addr().unwrap().port(), "every": "100ms" });
    let world = World::with("");
    let mut settings = service("127.0.0.1");
    settings["check"] = check;
    let (status, reply) = world.admin.put("service", WWW, settings);
    assert_eq!(status, 200, "{reply}");
    let mut visitor = world.visitor();

    world.admin.ok("POST /drain", json!({ "server": "a" }));
    assert_eq!(states_in_row(visitor.get("/map").text(), "fra"), ["drained"]);
    assert_eq!(states_in_row(visitor.get(SERVICE_PAGE).text(), "a"), ["drained"]);

    drop(listener);
    wait_until("it is down", || world.admin.get("/sites")["items"][0]["servers_down"] == 1);
    assert_eq!(states_in_row(visitor.get("/map").text(), "fra"), ["down", "drained"]);
    let page = visitor.get(SERVICE_PAGE);
    assert_eq!(states_in_row(page.text(), "a"), ["down", "drained"]);
    assert!(page.text().contains(", and failing tcp://"), "{}", page.text());
    assert!(world.folder.run("status").stdout.contains("down, drained"));
    assert!(world.folder.run("undrain a").stderr.contains("is still failing tcp://"));
}

#[test]
fn undraining_what_is_not_drained_says_so() {
    let world = World::with("");
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
    assert!(world.folder.run("undrain a").stderr.contains("that was not drained"));
    world.folder.run("drain a");
    assert_eq!(world.folder.run("undrain a").stderr, "");
}
