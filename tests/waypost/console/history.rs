//! What is recorded, and who is told.

use serde_json::{Value, json};

use super::world::*;
use crate::edge::world::{Origin, response};
use crate::support::dns::ask;
use crate::support::{ports, wait_until};

#[test]
fn counts_are_exact_through_reloads_a_locked_database_a_crash_and_a_stop() {
    let world = World::with("");
    let ask_some = |world: &World, count| (0..count).for_each(|_| assert_ne!(ask(world.node.dns, WWW, None), ""));
    for address in ["127.0.0.1", "127.0.0.2"] {
        assert_eq!(world.admin.put("service", WWW, service(address)).0, 200);
        ask_some(&world, 10);
        wait_until("they are recorded", || {
            world.admin.total("queries") % 10.0 == 0.0
                && world
                    .admin
                    .get("/history?metric=answers&by=part&subject=www.example.test")
                    .to_string()
                    .contains(address)
        });
    }
    wait_until("all are recorded", || world.admin.total("queries") == 20.0);
    let lock = rusqlite::Connection::open(world.folder.0.path().join("data/history/history.sqlite")).unwrap();
    lock.busy_timeout(crate::support::PATIENCE).unwrap();
    lock.execute_batch("BEGIN IMMEDIATE").unwrap();
    ask_some(&world, 1);
    wait_until("it is spooled", || world.folder.read("data/history/spool").contains("\"queries\""));
    wait_until("the overview says so", || world.admin.get("/overview").to_string().contains("wait in the spool"));
    let folder = world.crash();
    drop(lock);

    let mut world = World::start(folder);
    ask_some(&world, 5);
    assert_eq!(world.node.process.stop(), Some(0));
    let world = World::start(world.crash());
    assert_eq!(
        ["queries", "answers", "answers&subject=www.example.test&range=30d"].map(|metric| world.admin.total(metric)),
        [26.0; 3]
    );
    wait_until("the start is recorded", || world.admin.get("/events")["total"] == 4);
    let events = world.admin.get("/events")["items"].take();
    assert_eq!(
        [1, 2].map(|at| format!("{} {}", events[at]["state"], events[at]["detail"])),
        ["\"stopped\" \"\"", "\"started\" \"it had not stopped cleanly\""]
    );
}

#[test]
fn a_sites_failure_is_one_alert_and_a_webhook_is_tried_again() {
    let hook = Origin::new(|_, before| response(if before == 0 { 500 } else { 200 }, "", ""));
    let mailbox = Mailbox::new(0);
    let server = ports::listener();
    let check =
        format!("check = {{ kind = 'tcp', port = {}, every = '50ms', fall = 1 }}", server.local_addr().unwrap().port());
    let services: String = (0..20)
        .map(|at| {
            format!("[service.'s{at}.example.test']\n{check}\nserver.a = {{ address = '127.0.0.1', site = 'fra' }}\n")
        })
        .collect();
    let alerts =
        format!("alerts = {{ webhook = 'http://{}/secret', mail = 'ops@example.test', wait = '0s' }}", hook.address);
    let world = World::with(&format!("{}{alerts}\n{services}", mailbox.table()));
    wait_until("the start is told, at the second try", || hook.count() == 2);
    assert_eq!(hook.requests()[0].field("idempotency-key"), hook.requests()[1].field("idempotency-key"));
    drop(server);
    wait_until("the failure is told", || hook.count() == 3 && mailbox.letters().len() == 2);
    let alert: Value = serde_json::from_slice(&hook.requests()[2].body).unwrap();
    assert_eq!([&alert["total"], &alert["changes"][0]["kind"]], [&json!(41), &json!("site")]);
    assert!(mailbox.letters()[1].contains("Subject: [Waypost] site fra: down, and 40 more"), "{:?}", mailbox.letters());
    assert_eq!(world.admin.get("/overview")["concerns"][0]["state"], "down");
}

#[test]
fn a_newer_database_is_refused_untouched() {
    let folder = World::with("").crash();
    let path = folder.0.path().join("data/console/console.sqlite");
    rusqlite::Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 4").unwrap();
    let before = std::fs::read(&path).unwrap();
    let ran = folder.run("serve");
    assert!(
        ran.code == 1 && ran.stderr.contains("use a newer release") && before == std::fs::read(&path).unwrap(),
        "{}",
        ran.stderr
    );
}
