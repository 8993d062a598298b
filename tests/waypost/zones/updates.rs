use transfer::tsig::Session;
use wire::Rtype;

use super::world::*;
use crate::support::dns::socket;
use crate::support::wait_until;

const UPDATED: &str = "file = 'example.zone'\nsign = true\nupdate = ['one', { key = 'two', names = '_acme.example.test', types = 'txt' }]\n\
                       [service.'www.example.test']\nserver.a.address = '192.0.2.1'\n";

#[test]
fn an_update_is_whole_or_nothing_and_follows_the_rules_of_rfc_2136() {
    let folder = folder(UPDATED, RECORDS);
    let node = folder.serve();
    for (steps, code, owner, rtype, after) in [
        ("lacks new ANY; add new TXT a; add new TXT b", "NOERROR", "new", Rtype::TXT, "NOERROR \"a\" \"b\""),
        ("lacks new ANY; add new TXT c", "YXDOMAIN", "new", Rtype::TXT, "NOERROR \"a\" \"b\""),
        ("lacks new TXT; delete new ANY", "YXRRSET", "new", Rtype::TXT, "NOERROR \"a\" \"b\""),
        ("has new TXT a; delete new ANY", "NXRRSET", "new", Rtype::TXT, "NOERROR \"a\" \"b\""),
        ("has empty ANY; delete new ANY", "NXDOMAIN", "new", Rtype::TXT, "NOERROR \"a\" \"b\""),
        ("has new TXT b; has new TXT a; has www A; delete new TXT a", "NOERROR", "new", Rtype::TXT, "NOERROR \"b\""),
        ("add new CNAME static", "NOERROR", "new", Rtype::CNAME, "NOERROR"),
        ("delete new ANY; add new CNAME www; add new CNAME static", "NOERROR", "new", Rtype::A, "NOERROR 192.0.2.7"),
        ("delete static A; add www A 192.0.2.2", "REFUSED", "static", Rtype::A, "NOERROR 192.0.2.7"),
        ("delete static A; add a.old TXT x", "REFUSED", "static", Rtype::A, "NOERROR 192.0.2.7"),
        ("delete static A; add www NS ns", "REFUSED", "static", Rtype::A, "NOERROR 192.0.2.7"),
        ("delete static A; add elsewhere.test. TXT x", "NOTZONE", "static", Rtype::A, "NOERROR 192.0.2.7"),
        ("delete static A; delete @ DNSKEY", "REFUSED", "static", Rtype::A, "NOERROR 192.0.2.7"),
        ("delete static A; add static MX x", "FORMERR", "static", Rtype::A, "NOERROR 192.0.2.7"),
        ("delete @ ANY; delete @ NS; delete @ NS ns", "NOERROR", "@", Rtype::NS, "NOERROR ns.example.test"),
        ("delete static ANY; add www TXT beside", "NOERROR", "static", Rtype::A, "NXDOMAIN"),
    ] {
        assert_eq!((&*update(node.dns, steps), &*validated(node.dns, owner, rtype)), (code, after), "{steps}");
    }
    assert_eq!(serial(node.dns), 1 + 5);
}

#[test]
fn only_a_listed_key_may_update_and_only_what_it_is_granted() {
    let folder = folder(&format!("{UPDATED}[tsig.three]\nsecret_file = 'secret'"), "");
    let node = folder.serve();
    assert_eq!(update_as("two", node.dns, "add a._acme TXT token"), "NOERROR");
    for steps in ["add acme TXT token", "add _acme A 192.0.2.1", "delete ns ANY"] {
        assert_eq!(update_as("two", node.dns, steps), "REFUSED");
    }
    assert_eq!(update_as("three", node.dns, "add new TXT a"), "REFUSED");

    let socket = socket(node.dns);
    let now = net::Clock::SYSTEM.unix_seconds();
    let wrong = SECRET.replace('c', "d");
    for (signer, code, complaint) in [
        (None, 5, ""),
        (Some(("one", &*wrong, now)), 9, "secrets differ"),
        (Some(("four", SECRET, now)), 9, "not known"),
        (Some(("one", SECRET, now - 400)), 9, "clocks differ"),
    ] {
        let mut message = update_message("add new TXT a");
        let mut reply = [0; 512];
        let mut session = signer.map(|(name, secret, _)| Session::new(key(name, secret)));
        session.iter_mut().zip(signer).for_each(|(session, (.., time))| session.sign(&mut message, time));
        socket.send(&message).unwrap();
        let len = socket.recv(&mut reply).unwrap();
        assert_eq!(reply[3] & 0xf, code);
        assert!(session.is_none_or(|mut session| session.verify(&reply[..len], now).unwrap_err().contains(complaint)));
    }
    assert_eq!(answer(node.dns, "new", Rtype::TXT), "NXDOMAIN");
}

#[test]
fn an_added_record_that_a_new_service_is_in_the_way_of_costs_only_itself() {
    let folder = folder(UPDATED, "");
    let mut node = folder.serve();
    assert_eq!(update(node.dns, "add shop TXT a; add api A 192.0.2.7"), "NOERROR");
    folder.write("waypost.toml", config(&format!("{UPDATED}[service.'shop.{APEX}']\nserver.a.cname = 'api.{APEX}'")));
    node.reload();
    assert!(fault(&folder).contains("in the way of 1 record from updates, such as the TXT of `shop.example.test`"));
    assert_eq!(validated(node.dns, "shop", Rtype::A), "NOERROR 192.0.2.7");
    assert_eq!([update(node.dns, "add more TXT a"), update(node.dns, "delete shop TXT")], ["NOERROR"; 2]);
    wait_until("the fault is gone", || fault(&folder).is_empty());
}

#[test]
fn an_update_outlasts_a_crash_and_edits_of_the_file_and_one_that_is_undone_leaves_nothing() {
    let folder = folder(UPDATED, "a TXT file\nb TXT file\n");
    let node = folder.serve();
    assert_eq!(update(node.dns, "add a TXT added; delete b TXT file; add c TXT added"), "NOERROR");
    let before = serial(node.dns);
    drop(node);
    folder.write("example.zone", zone_file(300, 1, "a TXT edited\nb TXT file\nc CNAME a\n"));
    let node = folder.serve();
    let both = "NOERROR \"added\" \"edited\"";
    assert_eq!(["a", "b", "c"].map(|owner| validated(node.dns, owner, Rtype::TXT)), [both, "NXDOMAIN", both]);
    assert!(serial(node.dns) > before);
    assert_eq!(update(node.dns, "delete a TXT added; delete c TXT; add d TXT x; delete d ANY"), "NOERROR");
    drop(node);
    folder.write("example.zone", zone_file(300, 1, "b TXT file\n"));
    let node = folder.serve();
    assert_eq!(["a", "b", "c", "d"].map(|owner| validated(node.dns, owner, Rtype::TXT)), ["NXDOMAIN"; 4]);

    // One that cannot be stored is not acknowledged, and not served.
    let journal = folder.0.path().join("data/zones/example.test/updates.journal");
    std::fs::remove_file(&journal).and_then(|()| std::fs::create_dir(journal.with_added_extension("new"))).unwrap();
    for _ in 0..2 {
        assert_eq!([update(node.dns, "add e TXT x"), answer(node.dns, "e", Rtype::TXT)], ["SERVFAIL", "NXDOMAIN"]);
    }
    std::fs::remove_dir(journal.with_added_extension("new")).unwrap();
    assert_eq!(update(node.dns, "add f TXT x"), "NOERROR");
    drop(node);
    let node = folder.serve();
    assert_eq!(
        ["b", "e", "f"].map(|owner| answer(node.dns, owner, Rtype::TXT)),
        ["NXDOMAIN", "NXDOMAIN", "NOERROR \"x\""]
    );
}
