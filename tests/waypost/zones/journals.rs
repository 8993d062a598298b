//! What a zone keeps on the disk: through kills, torn and damaged files, compactions and restarts.

use std::path::PathBuf;
use std::sync::Mutex;

use wire::{Rtype, Section};

use super::world::*;
use crate::support::node::Folder;
use crate::support::{ports, wait_until};

const UPDATED: &str = "file = 'example.zone'\nupdate = 'one'\ntransfer_to = '127.0.0.0/8'\n";

fn path_of(folder: &Folder, file: &str) -> PathBuf {
    folder.0.path().join("data/zones/example.test").join(file)
}

/// Replaces a file in one step. A node that is retrying a damaged file would otherwise find it empty halfway through the
/// write, and take that for a journal whose whole content has been torn off.
fn alter(folder: &Folder, file: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(path_of(folder, file)).unwrap();
    change(&mut bytes);
    let altered = folder.0.path().join("altered");
    std::fs::write(&altered, bytes).unwrap();
    std::fs::rename(altered, path_of(folder, file)).unwrap();
}

#[test]
fn a_kill_amid_many_updates_loses_none_that_was_acknowledged_and_takes_no_serial_back() {
    let folder = folder(&format!("{UPDATED}sign = true"), "");
    let acknowledged = Mutex::new(Vec::new());
    let mut highest_serial = 0;
    for round in 0..4 {
        let node = folder.serve();
        let server = node.dns;
        assert!(serial(server) >= highest_serial);
        std::thread::scope(|scope| {
            for client in 0..4 {
                let acknowledged = &acknowledged;
                scope.spawn(move || {
                    let names = (0..10_000).map(|number| format!("n{round}-{client}-{number}"));
                    let is_taken = |owner: &String| {
                        try_update("one", server, &format!("add {owner} TXT a")).is_some_and(|code| code == "NOERROR")
                    };
                    names.take_while(is_taken).for_each(|owner| acknowledged.lock().unwrap().push(owner));
                });
            }
            wait_until("some are taken", || acknowledged.lock().unwrap().len() >= 25 * (round + 1));
            highest_serial = serial(server);
            drop(node);
        });
    }
    let node = folder.serve();
    for owner in acknowledged.into_inner().unwrap() {
        assert_eq!(validated(node.dns, &owner, Rtype::TXT), "NOERROR \"a\"");
    }
}

#[test]
fn a_restart_keeps_the_serial_the_signatures_and_the_history_and_an_edit_meanwhile_is_one_more_step() {
    let service = "[service.'www.example.test']\nserver.a.address = '192.0.2.1'\n";
    let folder = folder(&format!("{UPDATED}sign = true\n{service}"), RECORDS);
    let node = folder.serve();
    wait_until("the zone can be fetched", || transfer(node.dns, None, None).is_ok());
    assert_eq!([update(node.dns, "add one TXT a"), update(node.dns, "delete static A")], ["NOERROR"; 2]);
    let transfers = |server| {
        wait_until("the zone can be fetched", || transfer(server, None, None).is_ok());
        [None, Some(1), Some(2)].map(|since| transfer(server, since, None).unwrap())
    };
    let before = transfers(node.dns);
    assert_eq!([&before[1][..2], &before[2][..2]], [["SOA 3", "SOA 1"], ["SOA 3", "SOA 2"]]);
    drop(node);
    let node = folder.serve();
    assert_eq!(transfers(node.dns), before);

    let signature = |server| lookup(server, "one", Rtype::TXT).sets(Section::Answer)[0].signatures.clone();
    let kept = signature(node.dns);
    drop(node);
    folder.write("example.zone", zone_file(300, 1, &RECORDS.replace("hello", "edited")));
    let node = folder.serve();
    assert_eq!(transfers(node.dns)[1][..2], ["SOA 4", "SOA 1"]);
    let mut step = transfer(node.dns, Some(3), None).unwrap();
    step.retain(|line| !line.contains("RRSIG"));
    assert_eq!(step, ["SOA 4", "SOA 3", "static TXT \"hello\"", "SOA 4", "static TXT \"edited\"", "SOA 4"]);
    assert_eq!((signature(node.dns), &*validated(node.dns, "static", Rtype::TXT)), (kept, "NOERROR \"edited\""));
}

#[test]
fn a_torn_journal_ends_at_its_last_whole_entry_and_one_that_is_damaged_before_that_is_refused() {
    let folder = folder(UPDATED, "");
    let node = folder.serve();
    for owner in ["a", "b", "c", "d"] {
        assert_eq!(update(node.dns, &format!("add {owner} TXT x")), "NOERROR");
    }
    drop(node);
    alter(&folder, "updates.journal", |bytes| bytes.truncate(bytes.len() - 5));
    let node = folder.serve();
    assert!(node.process.log.contains("updates that were acknowledged are missing"), "{}", node.process.log);
    assert_eq!(["c", "d"].map(|owner| answer(node.dns, owner, Rtype::TXT)), ["NOERROR \"x\"", "NXDOMAIN"]);
    assert_eq!((update(node.dns, "add e TXT x"), serial(node.dns)), ("NOERROR".into(), 7));
    drop(node);

    // The last edition is lost, as by a power cut. Its serial must not come to stand for anything else.
    alter(&folder, "edition", |bytes| bytes.truncate(bytes.len() - 5));
    alter(&folder, "updates.journal", |bytes| bytes.extend([0xee; 30]));
    let node = folder.serve();
    assert_eq!((answer(node.dns, "e", Rtype::TXT), serial(node.dns)), ("NOERROR \"x\"".into(), 9));
    drop(node);

    alter(&folder, "edition", |bytes| bytes[60] ^= 1);
    alter(&folder, "updates.journal", |bytes| bytes[40] ^= 1);
    let checked = folder.run("check");
    let node = folder.serve();
    assert!(
        checked.code == 2 && checked.stderr.contains("updates.journal is damaged after byte 20"),
        "{}",
        checked.stderr
    );
    assert_eq!(answer(node.dns, "a", Rtype::TXT), "SERVFAIL");
    alter(&folder, "updates.journal", |bytes| bytes[40] ^= 1);
    wait_until("it is served again", || answer(node.dns, "e", Rtype::TXT) == "NOERROR \"x\"");
    assert!(serial(node.dns) > 9);
}

#[test]
fn a_journal_or_an_edition_of_a_newer_release_is_refused_untouched() {
    let folder = folder(UPDATED, "");
    assert_eq!(update(folder.serve().dns, "add a TXT x"), "NOERROR");
    for file in ["updates.journal", "edition"] {
        // The version's last byte is the fourth after the first line.
        let set_version = |version| {
            alter(&folder, file, |bytes| {
                let line_end = bytes.iter().position(|byte| *byte == b'\n').unwrap();
                bytes[line_end + 4] = version;
            })
        };
        set_version(2);
        let newer = std::fs::read(path_of(&folder, file)).unwrap();
        assert!(folder.run("check").stderr.contains("format version 2"), "{file}");
        let node = folder.serve();
        assert!(fault(&folder).contains("format version 2") && answer(node.dns, "a", Rtype::TXT) == "SERVFAIL");
        assert_eq!(std::fs::read(path_of(&folder, file)).unwrap(), newer);
        drop(node);
        set_version(1);
    }
}

#[test]
fn journals_are_compacted_while_changes_go_on_at_a_primary_and_its_secondary() {
    let public = ports::address();
    let primary = folder(&format!("{UPDATED}notify = '{public}'"), "");
    let node = primary.serve();
    let secondary = folder(&format!("primary = '{}'", node.dns), "");
    secondary.write("waypost.toml", secondary.read("waypost.toml").replace("127.0.0.1:0", &public.to_string()));
    let mut follower = secondary.serve();
    follower.process.expect_since_start("received all of serial 1");

    // Each round rewrites 100 of 400 names with 25 kB of text, and all rounds come to 5 MB of changes or more in each file.
    let text = |round: usize| format!("{round:0>250}");
    for round in 0..80 {
        let replace = |host| format!("delete h{0}-{host} TXT; add h{0}-{host} TXT {1}", round % 4, text(round));
        assert_eq!(update(node.dns, &Vec::from_iter((0..100).map(replace)).join(";")), "NOERROR");
        if round % 20 == 19 {
            wait_until("the secondary has it", || serial(public) == serial(node.dns));
        }
    }
    for (file, most) in [("updates.journal", 400_000), ("edition", 1_600_000)] {
        wait_until(file, || path_of(&primary, file).metadata().unwrap().len() < most);
    }
    assert_eq!(primary.run("backup saved").code, 0);
    let whole = transfer(node.dns, None, None).unwrap();
    let last_step = transfer(node.dns, Some(80), None).unwrap();
    drop((node, follower));

    std::fs::remove_dir_all(primary.0.path().join("data")).unwrap();
    std::fs::rename(primary.0.path().join("saved"), primary.0.path().join("data")).unwrap();
    let _follower = secondary.serve();
    assert_eq!((serial(public), answer(public, "h3-99", Rtype::TXT)), (81, format!("NOERROR \"{}\"", text(79))));
    let node = primary.serve();
    assert!(
        transfer(node.dns, None, None).unwrap() == whole && transfer(node.dns, Some(80), None).unwrap() == last_step
    );
    assert_eq!((whole.len(), last_step.len()), (404, 204));
}

#[test]
fn updates_that_come_together_are_each_judged_alone() {
    let folder = folder(UPDATED, RECORDS);
    let node = folder.serve();
    let server = node.dns;
    let outcomes = std::thread::scope(|scope| {
        let steps_of = |client| match client % 3 {
            0 => format!("add n{client}.old TXT below-a-dname"),
            1 => format!("lacks contested ANY; add contested TXT {client}"),
            _ => format!("add n{client} TXT a"),
        };
        let clients = Vec::from_iter((0..30).map(|client| scope.spawn(move || update(server, &steps_of(client)))));
        Vec::from_iter(clients.into_iter().map(|client| client.join().unwrap()))
    });
    let count =
        |kind: usize, code: &str| outcomes.iter().skip(kind).step_by(3).filter(|outcome| *outcome == code).count();
    assert_eq!([count(0, "REFUSED"), count(1, "NOERROR"), count(1, "YXDOMAIN"), count(2, "NOERROR")], [10, 1, 9, 10]);
    assert_eq!(answer(server, "contested", Rtype::TXT).split(' ').count(), 2);
    assert!(fault(&folder).is_empty());
}

#[test]
fn many_zones_of_a_silent_primary_hold_up_no_other_and_need_few_threads() {
    // It takes connections into its queue, and never answers.
    let silent = ports::listener();
    socket2::SockRef::from(&silent).listen(1024).unwrap();
    let primary = folder(UPDATED, "");
    let theirs = primary.serve();
    let mut zones = String::new();
    for number in 0..100 {
        zones += &format!("[zone.'a{number}.test']\nprimary = '{}'\nsign = true\n", silent.local_addr().unwrap());
    }
    let folder = folder(&format!("primary = '{}'\n{zones}", theirs.dns), "");
    let mut node = folder.serve();
    node.process.expect_since_start("received all of serial 1");
    assert!(!node.process.log.contains("it was silent"));
    let threads = std::fs::read_dir(format!("/proc/{}/task", node.process.id())).unwrap().count();
    assert!(threads < 40, "{threads} threads");
}
