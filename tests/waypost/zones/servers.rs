//! Transfers and updates with BIND and Knot.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::json;
use wire::Rtype;

use super::world::*;
use crate::console::filling::Form;
use crate::console::world::World;
use crate::support::node::{AUTHORITY, Folder};
use crate::support::peer::{Peer, dig, output};
use crate::support::{ports, wait_until};

const MANY: &str = "$GENERATE 1-3000 h$ TXT \"enough for a transfer of many messages\"\n";

/// With `is_primary`, `other` is its secondary; else its primary.
fn start(program: &str, own: SocketAddr, other: SocketAddr, is_primary: bool) -> Peer {
    let folder = Folder::with("");
    let port = other.port();
    let many: String = (0..3000).map(|at| format!("h{at} TXT \"enough for a transfer of many messages\"\n")).collect();
    folder.write("primary.zone", zone_file(300, 1, &format!("{RECORDS}www A 192.0.2.50\n{many}")));
    let (config, ready) = if program == "named" {
        let zone = match is_primary {
            true => format!(
                "type primary; file \"primary.zone\"; allow-update {{ key one; }}; also-notify {{ 127.0.0.1 port {port} key one; }};"
            ),
            false => format!("type secondary; primaries {{ 127.0.0.1 port {port} key one; }};"),
        };
        let options = "listen-on port PORT { 127.0.0.1; }; listen-on-v6 { none; }; recursion no; dnssec-validation no; notify explicit; \
                       notify-delay 0; pid-file none; session-keyfile none; allow-transfer { key one; };";
        let key = format!("key one {{ algorithm hmac-sha256; secret \"{SECRET}\"; }};");
        (format!("{key} options {{ {options} }}; controls {{ }}; zone \"{APEX}\" {{ {zone} }};"), "all zones loaded")
    } else {
        let zone = if is_primary { "file: primary.zone\n    notify: other" } else { "master: other" };
        let config = format!(
            "server:\n  listen: 127.0.0.1@PORT\n  rundir: FOLDER\ndatabase:\n  storage: FOLDER\nlog:\n  - target: stderr\n    any: info\n\
             key:\n  - id: one\n    algorithm: hmac-sha256\n    secret: {SECRET}\nremote:\n  - id: other\n    address: 127.0.0.1@{port}\n    key: one\n\
             acl:\n  - id: all\n    key: one\n    action: [transfer, notify, update]\n\
             zone:\n  - domain: {APEX}\n    storage: FOLDER\n    acl: all\n    {zone}\n"
        );
        (config, "server started")
    };
    Peer::start_at(None, own, program, &config, ready, folder)
}

fn nsupdate(folder: &Folder, server: SocketAddr, steps: &str) {
    folder.write("steps", format!("server {} {}\nzone {APEX}\n{steps}\nsend\n", server.ip(), server.port()));
    output(Command::new("nsupdate").args(["-y", &format!("hmac-sha256:one:{SECRET}"), "steps"]).current_dir(&folder.0));
}

fn whole(server: SocketAddr) -> Vec<String> {
    let mut lines = dig(server, &["-y", &format!("hmac-sha256:one:{SECRET}"), "+answer", APEX, "AXFR"]);
    lines.iter_mut().for_each(|line| line.make_ascii_lowercase());
    lines.sort();
    lines
}

#[test]
#[ignore = "needs named, knotd, nsupdate and dnssec-verify"]
fn bind_and_knot_follow_a_signed_zone_through_an_update_and_a_failover() {
    for (program, steps_taken) in [("named", "Transfer status: success"), ("knotd", "IXFR, incoming")] {
        let address = ports::address();
        let service =
            "server.a.address = '192.0.2.1'\nserver.spare = { address = '192.0.2.99', tier = 2 }\nall_down = 'empty'";
        let keys =
            format!("file = 'example.zone'\nsign = true\ntransfer_key = 'one'\nnotify = '{address}'\nupdate = 'one'");
        let folder = folder(&format!("{keys}\n[service.'www.{APEX}']\n{service}"), &format!("{RECORDS}{MANY}"));
        let mut node = folder.serve();
        wait_until("the zone can be fetched", || transfer(node.dns, Some(1), Some("one")).is_ok());
        let mut peer = start(program, address, node.dns, false);
        wait_until("it has the zone", || answer(address, "www", Rtype::A) == "NOERROR 192.0.2.1");
        nsupdate(
            &folder,
            node.dns,
            "prereq nxdomain new.example.test\nupdate add new.example.test 60 MX 5 mail.example.test",
        );
        wait_until("it has the update", || answer(address, "new", Rtype::MX) == "NOERROR 5 mail.example.test");
        peer.process.expect(steps_taken);
        for (server, after) in [("a", "NOERROR 192.0.2.99"), ("spare", "NOERROR")] {
            folder.run(&format!("drain {server}"));
            wait_until("it has the failover", || answer(address, "www", Rtype::A) == after);
            assert_eq!(validated(address, "www", Rtype::A), after);
        }
        node.process.expect("sending the changes to serial 4");
        assert_eq!(node.process.log.matches("sending all of").count(), 1, "{}", node.process.log);
        assert_eq!(whole(address), whole(node.dns));
        folder.write(
            "copy.zone",
            dig(address, &["-y", &format!("hmac-sha256:one:{SECRET}"), "+answer", "+onesoa", APEX, "AXFR"]).join("\n")
                + "\n",
        );
        output(Command::new("dnssec-verify").args(["-o", APEX, "copy.zone"]).current_dir(&folder.0));
    }
}

#[test]
#[ignore = "needs named and knotd"]
fn bind_and_knot_follow_an_edit_in_the_console_and_its_undoing() {
    for program in ["named", "knotd"] {
        let address = ports::address();
        let folder = Folder::with(&format!("{KEYS}{AUTHORITY}[console]\nlisten = '127.0.0.1:0'\n"));
        folder.write("secret", SECRET);
        let world = World::start(folder);
        let zone = json!([{
            "kind": "zone",
            "name": APEX,
            "settings": { "file": "z", "transfer_key": "one", "notify": address.to_string() },
            "files": { "z": zone_file(300, 1, "www A 192.0.2.1\n") },
        }]);
        let (status, reply) = world.admin.put_all(zone);
        assert_eq!(status, 200, "{reply}");
        wait_until("the zone can be fetched", || transfer(world.node.dns, None, Some("one")).is_ok());
        let _peer = start(program, address, world.node.dns, false);
        wait_until("it has the zone", || answer(address, "www", Rtype::A) == "NOERROR 192.0.2.1");

        // The user leaves the serial as it is, and the zone's refresh time is an hour.
        let editor = format!("/plan/zone/{APEX}");
        let mut admin = world.visitor();
        let form = Form::open(&mut admin, &editor, "Review");
        let edited = form.with("records", &form.get("records").replace("192.0.2.1", "192.0.2.2"));
        let reviewed = edited.with("step", "review").then(&mut admin, "Make it live");
        assert_eq!(reviewed.with("step", "apply").send(&mut admin).word(), "303");
        wait_until("it has the edit", || answer(address, "www", Rtype::A) == "NOERROR 192.0.2.2");
        assert_eq!(whole(address), whole(world.node.dns));

        let edited_serial = serial(address);
        let revision = world.admin.get("/plan")["revision"].take();
        world.admin.ok(&format!("POST /revisions/{revision}/rollback"), json!({ "base": revision }));
        wait_until("it has the old address", || answer(address, "www", Rtype::A) == "NOERROR 192.0.2.1");
        assert!(serial(address) > edited_serial);
    }
}

#[test]
#[ignore = "needs named, knotd and nsupdate"]
fn a_zone_comes_from_bind_and_from_knot_whole_and_then_by_steps() {
    for program in ["named", "knotd"] {
        let address = ports::address();
        let keys = format!("primary = '{address}'\nprimary_key = 'one'\ntransfer_key = 'one'\n");
        let folder = folder(&keys, "");
        let mut node = folder.serve();
        let _peer = start(program, address, node.dns, true);
        node.process.expect_since_start("received all of serial 1");
        nsupdate(&folder, address, "update delete static.example.test A\nupdate add static.example.test 9 TXT more");
        node.process.expect("received the changes to serial 2");
        assert_eq!(whole(node.dns), whole(address));

        folder.write(
            "waypost.toml",
            config(&format!("{keys}sign = true\n[service.'www.{APEX}']\nserver.a.address = '192.0.2.1'")),
        );
        node.reload();
        nsupdate(&folder, address, "update add new.example.test 60 CNAME www.example.test");
        node.process.expect("received the changes to serial 3");
        assert_eq!(validated(node.dns, "new", Rtype::A), "NOERROR 192.0.2.1");
    }
}
