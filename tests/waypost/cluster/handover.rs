//! A domain that changes hands while a node is away.

use serde_json::json;
use wire::Rtype;

use super::world::*;
use crate::console::handover::*;
use crate::zones::world::{APEX, KEYS, SECRET, answer, update};

fn open_account(admin: &Api, name: &str) -> Api {
    let details = json!({ "name": name, "steering": true, "delivery": true, "invoice_email": "pay@example.test" });
    let terms = json!({ "state": "active", "domains": [APEX], "private_networks": true });
    let account = admin.ok("POST /accounts", json!({ "details": details, "terms": terms }))["id"].take();
    admin.token_for(json!({ "name": name, "role": "customer", "account": account }))
}

#[test]
#[ignore = "needs nats-server"]
fn a_node_that_was_away_while_a_domain_moved_serves_only_what_the_next_holder_has() {
    let nats = Server::nats();
    let join = |name: &str, more: &str| {
        let roles = format!("{KEYS}{AUTHORITY}key_secret_file = 'seal'\n{EDGE}{more}");
        let folder = Member::folder(name, &format!("{}{roles}", nats.table()));
        folder.write("secret", SECRET);
        folder.write("seal", "ab".repeat(32));
        Member::of(folder)
    };
    let home = join("fra-1", "[console]\nlisten = '127.0.0.1:0'\n");
    let mut away = join("nyc-1", "");
    let admin = home.api();
    let edge = |member: &Member| member.address("delivering HTTP on ");
    let content =
        |member: &Member| ["/page", "/files/a", "/live/final/1.ts"].map(|path| member.fetch(path).text().to_owned());

    let first_origin = origin_saying("private page");
    let first = open_account(&admin, "First");
    assert_eq!(first.put_all(shop(WWW, &first_origin)).0, 200);
    add_signed_zone(&admin);
    // Each switch puts the folder's time a second further ahead, so the next holder's is earlier.
    (0..30).for_each(|version| _ = publish(&first, WWW, &format!("private {version}")));
    first.ok("POST /drain", json!({ "service": WWW, "server": "a" }));
    assert_eq!(push_segment(edge(&away), WWW, "private segment"), "201");
    assert_eq!(update(away.dns(), "add old TXT private"), "NOERROR");
    for member in [&home, &away] {
        wait_until("it has all", || content(member) == ["private page", "private 29", "private segment"]);
    }
    let old_keys = answer(home.dns(), "@", Rtype::DNSKEY);
    set_terms(&admin, 1, "suspended", &[APEX]);
    assert_eq!([push_segment(edge(&away), WWW, "more"), update(away.dns(), "add more TXT a")], ["403", "REFUSED"]);

    away.kill();
    wait_until("it is missed", || home.nodes("state").contains(&"nyc-1 silent".into()));
    set_terms(&admin, 1, "closed", &[]);
    let second_origin = origin_saying("new page");
    let second = open_account(&admin, "Second");
    assert_eq!(second.put_all(shop(WWW, &second_origin)).0, 200);
    add_signed_zone(&admin);
    assert_eq!(second.get("/published")["total"], 0);
    let files = json!([{ "path": "a", "base64": "bmV3" }]);
    assert_eq!(second.call("POST /published", json!({ "url": format!("{WWW}/files/"), "files": files })).0, 503);
    assert_eq!(update(home.dns(), "add new TXT own"), "NOERROR");

    away.start();
    let late = join("sin-1", "");
    home.await_calm(3);
    let new_keys = answer(home.dns(), "@", Rtype::DNSKEY);
    assert_ne!(new_keys, old_keys);
    for member in [&home, &away, &late] {
        wait_until("it has the new file", || content(member)[..2] == ["new page", "new"]);
        wait_until("it has the new update", || answer(member.dns(), "new", Rtype::TXT) == "NOERROR \"own\"");
        assert_eq!(member.fetch("/live/final/1.ts").word(), "404");
        assert_eq!(member.answer(None), "127.0.0.7 127.0.0.8");
        assert_eq!(
            [answer(member.dns(), "old", Rtype::TXT), answer(member.dns(), "@", Rtype::DNSKEY)],
            ["NXDOMAIN", &new_keys]
        );
        for folder in ["data/published", "data/live"] {
            assert!(!has_on_disk(&member.folder.0.path().join(folder), "private"), "{folder}");
        }
    }
    assert_eq!(second.get("/published")["total"], 1);
}
