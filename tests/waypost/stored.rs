//! Data folders that earlier releases wrote. They are never made anew: a new format version gets a folder beside them.

use std::path::Path;
use std::process::Command;

use wire::Rtype;

use crate::console::world::{Api, send};
use crate::support::node::{Folder, Node, addresses};
use crate::support::peer::output;
use crate::zones::world::{answer, serial, validated};

fn open(name: &str) -> (Folder, Node) {
    let folder = Folder::with("");
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(name);
    output(Command::new("cp").arg("-R").arg(fixture.join(".")).arg(folder.0.path()));
    let node = folder.serve();
    assert!(!node.process.log.contains("ERROR") && !node.process.log.contains("damaged"), "{}", node.process.log);
    (folder, node)
}

#[test]
fn a_lone_nodes_folder_of_version_1_opens_whole() {
    let (folder, node) = open("1-alone");
    assert_eq!(folder.run("ds").stdout, folder.read("ds"));
    assert_eq!(validated(node.dns, "added", Rtype::TXT), "NOERROR \"kept\"");
    assert_eq!(answer(node.dns, "ns.copied.test.", Rtype::A), "NOERROR 127.0.0.1");
    assert!(serial(node.dns) > 2);
    // The revision has the service, and the first of its servers is drained.
    assert_eq!(validated(node.dns, "www", Rtype::A), "NOERROR 192.0.2.2");

    let address = |label| addresses(&node.process.log, label)[0];
    let fetch = |host: &str, path: &str| {
        send(address("delivering HTTP on "), &format!("GET {path}"), &format!("Host: {host}.example.test"), "")
    };
    // The origin is gone.
    assert_eq!([fetch("cdn", "/kept").text(), fetch("files", "/a.txt").text()], ["cached", "published"]);
    assert_eq!(fetch("cdn", "/purged/a").word(), "502");

    let api = Api { address: address("console on http://"), token: folder.read("token").trim().into() };
    assert_eq!(api.get("/revisions")["total"], 1);
    assert!(folder.run("rank --from 2026-12-24 --to 2026-12-24 --format csv").stdout.contains("2,example.com,"));
}

#[test]
fn a_members_folder_of_version_1_opens_whole_without_the_bus() {
    let (folder, node) = open("1-member");
    assert_eq!(validated(node.dns, "added", Rtype::TXT), "NOERROR \"kept\"");
    assert_eq!(validated(node.dns, "www", Rtype::A), "NOERROR 192.0.2.2");
    assert_eq!(folder.json("status")["nodes"][1]["name"], "other");
}

#[test]
fn a_certificate_and_a_live_event_of_version_1_are_served() {
    let (folder, node) = open("1-measured");
    let edge = addresses(&node.process.log, "delivering HTTP on ")[0];
    let fetch = |name| send(edge, &format!("GET /live/final/{name}"), "Host: tv.example.test", "").text().to_owned();
    assert!(fetch("hd.m3u8").contains("\n1.ts") && fetch("1.ts") == "segment");
    assert_eq!(folder.json("status")["edges"][0]["certificates"][0]["expires"], "2122-01-18T02:14:53Z");
}

#[test]
fn the_zones_of_version_1_take_further_changes_and_keep_them() {
    let (folder, node) = open("1-alone");
    let migrated_serial = serial(node.dns);
    assert_eq!(crate::zones::world::update(node.dns, "add later TXT new"), "NOERROR");
    drop(node);
    let node = folder.serve();
    assert_eq!(
        ["added", "later"].map(|owner| validated(node.dns, owner, Rtype::TXT)),
        ["NOERROR \"kept\"", "NOERROR \"new\""]
    );
    assert_eq!(serial(node.dns), migrated_serial + 1);
    // The first release must not take the document for all that there is.
    assert!(folder.read("data/zones/example.test/updates.json").contains("\"version\": 2"));
}

#[test]
fn the_journals_of_zones_open_whole() {
    let (_folder, node) = open("2-zones");
    let texts = ["first", "second", "gone"].map(|owner| validated(node.dns, owner, Rtype::TXT));
    assert_eq!(texts, ["NOERROR \"kept\"", "NOERROR \"kept\"", "NXDOMAIN"]);
    assert_eq!(answer(node.dns, "later.copied.test.", Rtype::TXT), "NOERROR \"kept\"");
    // The signatures may have been renewed since, which only adds a step.
    assert_eq!(crate::zones::world::transfer(node.dns, Some(1), None).unwrap()[1], "SOA 1");
}

#[test]
fn a_revision_with_pools_and_its_registrations_shifts_drains_and_discovered_members_open_whole() {
    let (folder, node) = open("3-pools");
    // The file of targets is gone. `www` is shifted to its canary, and in `api` only the registered server is not drained.
    let addresses = ["found", "www", "api"].map(|owner| answer(node.dns, owner, Rtype::A));
    assert_eq!(addresses, ["NOERROR 192.0.2.20", "NOERROR 192.0.2.9", "NOERROR 192.0.2.5"]);
    assert!(folder.run("status").stdout.contains("(New disks)"));
    assert!(folder.run("token list").stdout.contains("deploy"));
}
