//! A cluster in which a console of version 1 has written.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use super::world::*;
use crate::console::logins::{is_open, user};
use crate::console::world::Visitor;

const SESSION: &str = "a-session-that-version-one-has-opened";

/// Appends rows to the consoles' log as version 1 does.
fn share_as_version_1(nats: &Server, serial: u64, is_copy: bool, rows: &[(&str, Value)]) {
    let changes: Vec<_> = rows.iter().map(|(table, row)| json!([table, row.to_string(), true])).collect();
    let standing = json!({ "has_users": true, "serial": serial, "lineage": "old", "last": serial.to_string() });
    let entry =
        format!("\x01\0{}", json!({ "schema": 1, "standing": standing, "is_copy": is_copy, "changes": changes }));
    let mut server = TcpStream::connect(nats.address).unwrap();
    let publish = format!("PUB waypost.log.console.entry.all done {}\r\n{entry}\r\n", entry.len());
    write!(server, "CONNECT {{\"verbose\":false}}\r\nSUB done 1\r\n{publish}").unwrap();
    assert!(BufReader::new(server).lines().map(Result::unwrap).any(|line| line.contains("\"seq\"")));
}

#[test]
#[ignore = "needs nats-server"]
fn its_rows_are_taken_whole_and_its_late_session_does_not_outlast_a_new_password() {
    let nats = Server::nats();
    let console = Member::join(&nats, "fra-console", CONSOLE);
    let api = Api { address: console.address("console on http://"), token: "old".into() };
    let digest = |secret: &str| blake3::hash(secret.as_bytes()).to_string();
    let in_a_week = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 7 * 86_400;
    let admin = "\"admin\"";
    let ann = json!({ "id": 1, "email": "ann@a.test", "role": admin, "account": null, "password": null, "created": 0 });
    let token = json!({ "id": 1, "digest": digest("old"), "name": "a", "role": admin, "account": null, "user": 1, "created": 0 });
    let link = json!({ "digest": digest("link"), "user": 1, "expires": in_a_week });
    let session = json!({ "digest": digest(SESSION), "user": 1, "expires": in_a_week });
    let copy = [("users", ann), ("sessions", session.clone()), ("links", link), ("tokens", token)];
    share_as_version_1(&nats, 100, true, &copy);

    wait_until("its token works", || api.call("GET /users", Value::Null).0 == 200);
    let mut browser = Visitor::new(api.address);
    browser.get("/login");
    browser.cookie = format!("{}={SESSION}", browser.cookie.split('=').next().unwrap());
    assert_eq!(browser.get("/access").word(), "200");
    assert!(is_open(&api, "/join/link"));

    // A console that is cut off can open a session with the old password, and share it later.
    assert_eq!(Visitor::new(api.address).post("/join/link", &[("password", "another long one")]).word(), "303");
    let bob = json!({ "id": 2, "email": "bob@a.test", "role": admin, "account": null, "password": null, "created": 0 });
    share_as_version_1(&nats, 200, false, &[("sessions", session), ("users", bob)]);
    wait_until("it is applied", || api.get("/users")["total"] == 2);
    assert_eq!(user(&api, "ann@a.test")["has_password"], true);
    assert_eq!(browser.get("/").field("location"), "/login");
}
