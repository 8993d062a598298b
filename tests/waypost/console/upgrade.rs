//! The console's database of an earlier version, opened by this release.

use std::path::Path;
use std::process::Command;

use rusqlite::Connection;

use super::audit::deeds;
use super::logins::is_open;
use super::world::*;
use crate::support::node::Folder;
use crate::support::peer::output;

const SESSION: &str = "a-session-that-version-one-has-opened";

fn database(folder: &Folder) -> Connection {
    Connection::open(folder.0.path().join("data/console/console.sqlite")).unwrap()
}

/// The stored sample, with three users. A link named `/join/N` was made for user N, N hours ago.
fn sample_with_users() -> Folder {
    let folder = Folder::with("");
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/1-alone/.");
    output(Command::new("cp").arg("-R").arg(sample).arg(folder.0.path()));
    let db = database(&folder);
    for user in 1..=3 {
        db.execute("INSERT INTO users VALUES (?1, ?1 || '@example.test', '\"admin\"', NULL, NULL, 0)", [user]).unwrap();
        let digest = blake3::hash(user.to_string().as_bytes()).to_string();
        db.execute("INSERT INTO links VALUES (?1, ?2, unixepoch() + (7 * 24 - ?2) * 3600)", (digest, user)).unwrap();
    }
    let digest = blake3::hash(SESSION.as_bytes()).to_string();
    db.execute("INSERT INTO sessions VALUES (?, 1, unixepoch() + 3600)", [digest]).unwrap();
    folder
}

#[test]
fn logins_and_the_audit_log_are_kept_and_a_link_works_until_anyone_loses_access() {
    let folder = sample_with_users();
    let removal = "INSERT INTO audit SELECT time * 1000000, time, NULL, 'a', '', 'remove_user', 'user = 7'
        FROM (SELECT unixepoch() - 9000 AS time)";
    database(&folder).execute(removal, []).unwrap();
    let world = World::start(folder);
    let version: i64 = database(&world.folder).pragma_query_value(None, "user_version", |row| row.get(0)).unwrap();
    assert_eq!(version, 3);
    assert!(deeds(&world.admin).contains(&"push: revision=1".into()));
    let mut visitor = Visitor::new(world.admin.address);
    visitor.get("/login");
    visitor.cookie = format!("{}={SESSION}", visitor.cookie.split('=').next().unwrap());
    assert_eq!(visitor.get("/access").word(), "200");

    // The user who was removed two and a half hours ago may have made the third.
    let open = || ["/join/1", "/join/2", "/join/3"].map(|link| is_open(&world.admin, link));
    assert_eq!(open(), [true, true, false]);
    assert_eq!(world.folder.run("token revoke 1").code, 0);
    assert_eq!(open(), [false; 3]);
}

#[test]
fn a_token_of_version_2_keeps_its_role_beside_a_new_deploy_token() {
    let world = World::with("");
    let token = world.admin.token.clone();
    let folder = world.crash();
    database(&folder).execute_batch("ALTER TABLE tokens DROP COLUMN scope; PRAGMA user_version = 2").unwrap();
    let world = World::start(folder);
    let old = Api { token, address: world.admin.address };
    let deploy = old.token_for(serde_json::json!({ "name": "ci", "role": "deploy", "pools": ["web"] }));
    assert_eq!([&old, &deploy].map(|api| api.call("GET /status", serde_json::Value::Null).0), [200, 403]);
}
