//! Pushes that change little of a large plan: only that part is read, sent and stored, and the result is the same.

use std::net::TcpListener;

use serde_json::json;

use super::world::*;
use crate::support::dns::ask;
use crate::support::node::{Folder, ZONE};
use crate::support::{ports, wait_until};

const SERVICES: usize = 1500;

/// Each service takes two lines. `keys` are those of `s700`.
fn plan(keys: &str) -> String {
    let service = |at| {
        let keys = if at == 700 { keys } else { "server.main.address = '127.0.0.1'" };
        format!("[service.'s{at}.example.test']\n{keys}\n")
    };
    (0..SERVICES).map(service).collect::<String>() + "[zone.'b.test']\nfile = 'b.zone'\n"
}

fn changed_by_push(folder: &Folder) -> Vec<String> {
    let reply = folder.json("push plan.toml");
    reply["changes"].as_array().unwrap().iter().map(|change| change["name"].as_str().unwrap().into()).collect()
}

#[test]
fn a_small_change_is_stored_by_itself_and_outlasts_a_crash_and_a_backup() {
    let world = World::with("");
    let folder = &world.folder;
    let hosts: String = (0..5000).map(|host| format!("host{host} A 127.0.0.7\n")).collect();
    folder.write("b.zone", format!("{ZONE}{hosts}"));
    folder.write("plan.toml", plan("server.main.address = '127.0.0.1'"));
    assert_eq!(changed_by_push(folder).len(), SERVICES + 1);
    let whole = folder.read("data/plan.json");
    assert!(whole.contains("\"version\": 2,"), "a release that ignores the changes must refuse this file");

    folder.write("plan.toml", plan("server.main.address = '127.0.0.2'").replace("s9.example", "new.example"));
    assert_eq!(changed_by_push(folder), ["new.example.test", "s700.example.test", "s9.example.test"]);
    assert!(folder.read("data/plan.json") == whole && folder.read("data/plan-changes.json").len() < 1000);
    let answers =
        |server| ["s700.example.test", "new.example.test", "host9.b.test"].map(|name| ask(server, name, None));
    let expected = ["127.0.0.2", "127.0.0.1", "127.0.0.7"];
    assert_eq!(answers(world.node.dns), expected);

    // Without a console, nothing but these two files can give the node its revision.
    let restored = Folder::with_plan("");
    assert_eq!(folder.run(&format!("backup {}/data", restored.0.path().display())).code, 0);
    let node = restored.serve();
    assert_eq!(answers(node.dns), expected);
    assert_ne!(ask(node.dns, "s9.example.test", None), "127.0.0.1");

    let world = World::start(world.crash());
    let folder = &world.folder;
    assert!(changed_by_push(folder).is_empty());
    let old_changes = folder.read("data/plan-changes.json");
    folder.write("b.zone", format!("{ZONE}{}", hosts.replace("127.0.0.7", "127.0.0.8")));
    assert_eq!(changed_by_push(folder), ["b.test"]);
    assert!(folder.read("data/plan.json") != whole);

    // A crash just after a whole revision is written leaves the changes to the one before it.
    let restored = Folder::with_plan("");
    restored.write("data/plan.json", folder.read("data/plan.json"));
    restored.write("data/plan-changes.json", old_changes);
    let node = restored.serve();
    assert_eq!(ask(node.dns, "host9.b.test", None), "127.0.0.8");
    assert_eq!(restored.json("status")["nodes"][0]["revision"], 3);
}

#[test]
fn what_the_console_remembers_of_a_push_hides_no_change_and_no_fault() {
    let world = World::with("");
    let folder = &world.folder;
    let certificate = |serial: u8| format!("{serial}\n-----END CERTIFICATE-----\n");
    let with_ca = "[service.'ca.example.test']\nserver.a.address = '127.0.0.1'\ncheck = { kind = 'https', port = 9, ca = 'ca.pem' }\n";
    let plain = "[service.'www.example.test']\nserver.a.address = '127.0.0.1'\n";
    let sound = format!("{with_ca}{plain}[zone.'b.test']\nfile = 'b.zone'\n");
    folder.write("ca.pem", certificate(1));
    folder.write("b.zone", format!("{ZONE}$INCLUDE more\n"));
    folder.write("more", "mail A 127.0.0.3\n");
    folder.write("plan.toml", &sound);
    assert_eq!(changed_by_push(folder).len(), 3);
    assert!(changed_by_push(folder).is_empty());

    folder.write("more", "mail A 127.0.0.4\n");
    folder.write("ca.pem", certificate(2));
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.5")).0, 200);
    assert_eq!(changed_by_push(folder), ["b.test", "ca.example.test", WWW]);
    assert_eq!([WWW, "mail.b.test"].map(|name| ask(world.node.dns, name, None)), ["127.0.0.1", "127.0.0.4"]);

    for (more, fault) in [
        ("[service.'x.example.test']\nserver.a.address = 127.0.0.1", "plan.toml:9: "),
        (&plain.replace("www", "WWW"), "plan.toml:8: this service is already defined at plan.toml:4"),
    ] {
        folder.write("plan.toml", format!("{sound}{more}"));
        let ran = folder.run("push plan.toml");
        assert!(ran.code == 2 && ran.stderr.contains(fault), "{}", ran.stderr);
    }
}

#[test]
fn the_history_and_a_review_see_the_few_services_that_matter_among_many() {
    let server = ports::listener();
    let address = server.local_addr().unwrap();
    let check = format!("check = {{ kind = 'tcp', port = {}, every = '50ms', fall = 1, rise = 1 }}", address.port());
    let quiet: String =
        (0..SERVICES).map(|at| format!("[service.'s{at}.example.test']\nserver.a.address = '127.0.0.3'\n")).collect();
    let watched = "[service.'watched.example.test']\nserver.a = { address = '127.0.0.1', site = 'fra' }";
    let beside_it = "[service.'beside.example.test']\nserver.a = { address = '127.0.0.2', site = 'fra' }";
    let world = World::with(&format!("{quiet}{watched}\n{check}\n{beside_it}\n"));
    let events = || -> Vec<String> {
        let items = world.admin.get("/events")["items"].take();
        let others = items.as_array().unwrap().iter().filter(|event| event["kind"] != "node");
        let mut events: Vec<_> =
            others.map(|event| format!("{} {}", event["kind"], event["state"]).replace('"', "")).collect();
        events.sort();
        events
    };
    drop(server);
    // The site is not down, since a service that is in no trouble has a server up there.
    wait_until("the failure is recorded", || events() == ["server down", "service down"]);

    // A new server has the health that its address has in any other service.
    let servers = json!({ "failed": { "address": "127.0.0.1" }, "well": { "address": "127.0.0.3" } });
    let alias = json!({ "server": { "only": { "cname": "inner.example.test" } } });
    let put = json!([
        { "kind": "service", "name": "inner.example.test", "settings": { "server": servers } },
        { "kind": "service", "name": WWW, "settings": alias },
    ]);
    let replay = world.admin.ok("POST /plan/review", json!({ "base": 0, "put": put }))["replay"]["servers"].take();
    let chosen = replay.as_array().unwrap().iter().filter(|server| server["candidate_share"].as_f64() > Some(0.0));
    assert_eq!(chosen.map(|server| &server["server"]).collect::<Vec<_>>(), ["well"]);

    let _server = TcpListener::bind(address).unwrap();
    wait_until("the recovery is recorded", || events() == ["server down", "server up", "service down", "service up"]);

    // A service that comes back counts from 0 again, and may reach its old count.
    for total in [3.0, 6.0] {
        assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
        let removal =
            json!({ "base": world.admin.get("/plan")["revision"], "remove": [{ "kind": "service", "name": WWW }] });
        assert_eq!(world.admin.put("service", "other.example.test", service(&format!("127.0.0.{total}"))).0, 200);
        (0..3).for_each(|_| assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.1"));
        wait_until("the queries are recorded", || world.admin.total("queries") == total);
        world.admin.ok("POST /revisions", removal);
    }
}
