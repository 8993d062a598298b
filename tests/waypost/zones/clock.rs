//! Signing and transfers under a wall clock that is wrong, or jumps.

use serde_json::Value;
use wire::Rtype;

use super::world::*;
use crate::support::node::{Folder, Node};
use crate::support::wait_until;

const DAY: u64 = 86_400;
const KEY_FILE: &str = "data/keys/example.test.json";

fn signed(policy: &str, ttl: u32) -> Folder {
    let folder = folder(&format!("file = 'example.zone'\nsign = {{ {policy} }}"), "");
    folder.write("example.zone", zone_file(ttl, 1, ""));
    folder
}

fn zone_signing_keys(folder: &Folder, field: &str) -> Vec<Value> {
    let status = status(folder);
    status["keys"].as_array().unwrap().iter().filter(|key| key["role"] == "zsk").map(|key| key[field].clone()).collect()
}

fn stored_keys(folder: &Folder) -> Value {
    serde_json::from_str(&folder.read(KEY_FILE)).unwrap()
}

/// Its wall clock is ahead of the true one by the offset in the file `offset`, which may change while it runs.
fn serve_with_false_clock(folder: &Folder) -> Node {
    set_clock(folder, "+0");
    let mut command = folder.command("serve");
    command.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    command.env("FAKETIME_TIMESTAMP_FILE", folder.0.path().join("offset")).env("FAKETIME_NO_CACHE", "1");
    Node::start(command)
}

fn set_clock(folder: &Folder, offset: &str) {
    folder.write("offset.new", offset);
    std::fs::rename(folder.0.path().join("offset.new"), folder.0.path().join("offset")).unwrap();
}

#[test]
fn a_roll_that_was_begun_while_the_clock_was_ahead_resumes_and_the_zone_has_a_fault_meanwhile() {
    let folder = signed("zsk_lifetime = '1s', propagation = '1h'", 1);
    let node = folder.serve();
    wait_until("a roll has begun", || zone_signing_keys(&folder, "stage") == ["active", "published"]);
    let successor = zone_signing_keys(&folder, "tag")[1].clone();
    drop(node);

    let mut stored = stored_keys(&folder);
    stored["keys"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|key| key["since"] = (net::Clock::SYSTEM.unix_seconds() + 400 * DAY).into());
    folder.write(KEY_FILE, stored.to_string());
    folder.write("waypost.toml", folder.read("waypost.toml").replace("'1s'", "'90d'").replace("'1h'", "'3s'"));
    let node = folder.serve();
    assert!(node.process.log.contains("the clock has jumped, or is behind the times of its keys"));
    wait_until("the roll has ended", || zone_signing_keys(&folder, "tag") == [successor.clone()]);
    wait_until("the fault is gone", || fault(&folder).is_empty());
    assert_eq!(validated(node.dns, "ns", Rtype::A), "NOERROR 127.0.0.1");
    let keys = stored_keys(&folder)["keys"].take();
    assert!(
        keys.as_array().unwrap().iter().all(|key| key["since"].as_u64().unwrap() <= net::Clock::SYSTEM.unix_seconds())
    );
}

#[test]
#[ignore = "needs libfaketime"]
fn a_jump_ahead_and_back_leaves_valid_signatures_and_a_roll_that_ends() {
    let folder = signed("propagation = '5s'", 1);
    let node = serve_with_false_clock(&folder);
    let first = zone_signing_keys(&folder, "tag");
    set_clock(&folder, "+400d");
    wait_until("the keys seem old", || zone_signing_keys(&folder, "tag").len() == 2);
    set_clock(&folder, "+0");
    let in_a_month = input::time_text(net::Clock::SYSTEM.unix_seconds() + 30 * DAY);
    wait_until("it is signed anew", || status(&folder)["signatures_expire"].as_str().unwrap() < in_a_month.as_str());
    assert_eq!(validated(node.dns, "ns", Rtype::A), "NOERROR 127.0.0.1");
    assert!(fault(&folder).contains("the clock has jumped"));
    wait_until("the roll has ended", || {
        let tags = zone_signing_keys(&folder, "tag");
        tags.len() == 1 && tags != first
    });
}

#[test]
#[ignore = "needs libfaketime"]
fn a_jump_ahead_ends_no_wait_for_caches() {
    let folder = signed("zsk_lifetime = '1s'", 300);
    let _node = serve_with_false_clock(&folder);
    wait_until("a roll has begun", || zone_signing_keys(&folder, "stage") == ["active", "published"]);
    set_clock(&folder, "+400d");
    // The key-signing key now seems old, so its roll shows that steps have been taken since the jump.
    wait_until("the jump has been acted on", || status(&folder)["keys"].as_array().unwrap().len() == 4);
    assert_eq!(zone_signing_keys(&folder, "stage"), ["active", "published"]);
    assert!(fault(&folder).contains("the clock has jumped"));
}

#[test]
#[ignore = "needs libfaketime"]
fn a_secondary_keeps_its_copy_through_a_jump_ahead_and_goes_on_refreshing_after_a_jump_back() {
    let primary = folder("file = 'example.zone'\ntransfer_to = '127.0.0.0/8'", "");
    let publish = |serial| primary.write("example.zone", zone_file(300, serial, "").replace("1h 1h", "1 1"));
    publish(1);
    let mut theirs = primary.serve();
    let folder = folder(&format!("primary = '{}'", theirs.dns), "");
    let mut node = serve_with_false_clock(&folder);
    wait_until("it has a copy", || serial(node.dns) == 1);
    for (offset, next) in [("+400d", 2), ("+0", 3)] {
        set_clock(&folder, offset);
        publish(next);
        theirs.reload();
        node.process.expect(&format!("serial {next} from"));
    }
    assert!(!node.process.log.contains("its copy has expired"), "{}", node.process.log);
}

#[test]
fn a_signature_that_is_not_valid_yet_is_a_fault() {
    let start = net::Clock::SYSTEM.unix_seconds() + 400 * DAY;
    let folder =
        folder("file = 'example.zone'", &format!("@ RRSIG SOA 13 2 300 {} {start} 1 example.test. AAAA", start + DAY));
    let _node = folder.serve();
    assert!(fault(&folder).contains("a signature is not valid until"), "{}", fault(&folder));
}
