//! Transfers between nodes, and from a primary that misbehaves.

use std::net::SocketAddr;
use std::sync::mpsc;

use transfer::tsig::Session;
use wire::{CLASS_IN, Rtype, Section};

use super::world::*;
use crate::support::node::{Folder, Node};
use crate::support::{ports, wait_until};

const OPEN: &str = "file = 'example.zone'\ntransfer_to = '127.0.0.1'\nnotify = []\n";

#[test]
fn a_secondary_gets_the_current_tier_and_a_higher_serial_for_each_change() {
    let servers = "server.a.address = '192.0.2.1'\nserver.b.address = '2001:db8::1'\nserver.spare = { address = '192.0.2.99', tier = 2 }";
    let folder = folder(&format!("{OPEN}[service.'www.{APEX}']\n{servers}"), "");
    let mut node = folder.serve();
    wait_until("the zone can be fetched", || transfer(node.dns, None, None).is_ok());
    let whole = ["SOA 1", "example.test NS ns", "ns A 127.0.0.1", "www A 192.0.2.1", "www AAAA 2001:db8::1", "SOA 1"];
    assert_eq!(transfer(node.dns, None, None).unwrap(), whole);
    assert_eq!(transfer(node.dns, Some(1), None).unwrap(), ["SOA 1"]);
    let await_serial = |node: &Node, number: u32| {
        wait_until("the serial rises", || {
            transfer(node.dns, None, None).is_ok_and(|all| all[0] == format!("SOA {number}"))
        })
    };
    for (server, number) in [("a", 2), ("b", 3)] {
        folder.run(&format!("drain {server}"));
        await_serial(&node, number);
    }
    let steps = "SOA 3, SOA 1, www A 192.0.2.1, SOA 2, www A 192.0.2.99, SOA 2, www AAAA 2001:db8::1, SOA 3, SOA 3";
    assert_eq!(transfer(node.dns, Some(1), None).unwrap().join(", "), steps);

    // An edit without a new serial, one with a higher, one with a lower; and then nothing but a restart.
    for (own, records, number) in [(1, "a TXT 1", 4), (2026, "a TXT 1", 2026), (5, "a TXT 2", 2027)] {
        folder.write("example.zone", zone_file(300, own, records));
        node.reload();
        await_serial(&node, number);
    }
    drop(node);
    await_serial(&folder.serve(), 2027);
}

#[test]
fn a_secondary_is_notified_only_of_what_it_can_then_fetch() {
    let secondary = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    secondary.set_read_timeout(Some(crate::support::PATIENCE)).unwrap();
    let keys =
        format!("file = 'example.zone'\ntransfer_to = '127.0.0.1'\nnotify = '{}'\n", secondary.local_addr().unwrap());
    let folder = folder(&format!("{keys}[zone.'other.test']\nfile = 'example.zone'"), "");
    let node = folder.serve();
    let served_when_told = |wanted: u32| loop {
        let mut message = [0; 512];
        let len = secondary.recv(&mut message).unwrap();
        if message[len - 20..len - 16] == wanted.to_be_bytes() {
            break serial(node.dns);
        }
    };
    assert_eq!(served_when_told(1), 1);
    // The new plan waits for a check that gets no reply.
    let silent = ports::listener();
    let check = format!("check = {{ kind = 'http', port = {}, timeout = '1s' }}", silent.local_addr().unwrap().port());
    let service = format!("\n[service.'other.test']\nserver.a.address = '127.0.0.1'\n{check}");
    folder.write("waypost.toml", folder.read("waypost.toml") + &service);
    folder.write("example.zone", zone_file(300, 10, ""));
    node.process.signal(nix::sys::signal::Signal::SIGHUP);
    assert_eq!(served_when_told(10), 10);
}

#[test]
fn a_transfer_needs_both_the_address_and_the_key_that_are_set() {
    for (keys, allowed) in [
        ("", [false; 3]),
        ("transfer_to = '127.0.0.0/8'", [true; 3]),
        ("transfer_key = 'one'", [false, true, false]),
        ("transfer_key = 'one'\ntransfer_to = '127.0.1.0/24'", [false; 3]),
    ] {
        let folder = folder(&format!("file = 'example.zone'\n{keys}"), "$GENERATE 1-5000 h$ A 192.0.2.1");
        let node = folder.serve();
        let sizes = [None, Some("one"), Some("two")].map(|key| transfer(node.dns, None, key).map(|all| all.len()));
        assert_eq!(sizes, allowed.map(|is| if is { Ok(5004) } else { Err("REFUSED".into()) }), "{keys}");
    }
}

#[test]
fn services_and_signatures_lie_over_a_hidden_primary_until_its_copy_expires() {
    let hidden = ports::address();
    let public = ports::address();
    let primary = folder(
        &format!("file = 'example.zone'\ntransfer_key = 'one'\nnotify = '{public}'\nupdate = 'one'"),
        "www A 192.0.2.50",
    );
    let secondary = folder(
        &format!(
            "primary = '{hidden}'\nprimary_key = 'one'\nsign = true\n[service.'www.{APEX}']\nserver.a.address = '192.0.2.1'"
        ),
        "",
    );
    for (folder, address) in [(&primary, hidden), (&secondary, public)] {
        folder.write("waypost.toml", folder.read("waypost.toml").replace("127.0.0.1:0", &address.to_string()));
    }
    let mut node = secondary.serve();
    assert_eq!(answer(public, "www", Rtype::A), "SERVFAIL");
    let mut first = primary.serve();
    node.process.expect_since_start("received all of serial 1");
    assert_eq!(update(hidden, "add new TXT a"), "NOERROR");
    node.process.expect("received the changes to serial 2");
    assert_eq!(
        [validated(public, "www", Rtype::A), validated(public, "new", Rtype::TXT)],
        ["NOERROR 192.0.2.1", "NOERROR \"a\""]
    );
    assert_eq!(update(public, "add new TXT b"), "REFUSED");

    // What cannot stand beside the service is not taken.
    assert_eq!(update(hidden, "add www NS ns"), "NOERROR");
    wait_until("that is refused", || fault(&secondary).contains("serial 3 from"));
    assert_eq!(validated(public, "www", Rtype::A), "NOERROR 192.0.2.1");
    assert_eq!(update(hidden, "delete www NS"), "NOERROR");

    drop((first, node));
    node = secondary.serve();
    assert_eq!(validated(public, "new", Rtype::TXT), "NOERROR \"a\"");
    wait_until("the primary is missed", || fault(&secondary).contains("its copy is good until"));

    primary.write("example.zone", zone_file(300, 10, "").replace("1h 1h 1w", "1 1 3"));
    first = primary.serve();
    node.process.expect_since_start("received the changes to serial 10");
    drop(first);
    node.process.expect("its copy has expired");
    wait_until("it is withheld", || answer(public, "www", Rtype::A) == "SERVFAIL");
    let _again = primary.serve();
    wait_until("it is served again", || {
        answer(public, "www", Rtype::A) == "NOERROR 192.0.2.1" && fault(&secondary).is_empty()
    });
}

type Script = fn(&[u8]) -> Vec<Vec<u8>>;

/// Answers each request with the messages of the latest script, and then closes the connection.
fn scripted_primary(scripts: mpsc::Receiver<Script>) -> SocketAddr {
    let listener = ports::listener();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        let mut script = scripts.recv().unwrap();
        for mut stream in listener.incoming().flatten() {
            script = scripts.try_iter().last().unwrap_or(script);
            let messages = script(&unframe(&mut stream));
            let framed = messages.iter().flat_map(|it| [&(it.len() as u16).to_be_bytes(), &it[..]].concat());
            let _ = std::io::Write::write_all(&mut stream, &framed.collect::<Vec<_>>());
        }
    });
    address
}

/// Each number is an SOA record of that serial, and 0 a TXT record of 255 bytes. `signed` says which messages are.
fn messages(request: &[u8], parts: &[&[u32]], signed: impl Fn(usize) -> bool) -> Vec<Vec<u8>> {
    let keys = [(wire::Name::parse("one").unwrap(), key("one", SECRET))].into();
    let mut session = Session::accept(request, &keys, net::Clock::SYSTEM.unix_seconds()).ok().unwrap();
    let message = |(at, part): (usize, &&[u32])| {
        let mut bytes = [&request[..2], &[0x84, 0], &[0; 8]].concat();
        for &serial in *part {
            let soa = [&[0, 0][..], [serial, 1, 1, 3600, 1].map(u32::to_be_bytes).as_flattened()].concat();
            let (rtype, data) = if serial == 0 { (Rtype::TXT, vec![255; 256]) } else { (Rtype::SOA, soa) };
            wire::message::append(&mut bytes, Section::Answer, name("@").wire(), rtype, CLASS_IN, &data);
        }
        if signed(at) {
            session.sign(&mut bytes, net::Clock::SYSTEM.unix_seconds());
        }
        bytes
    };
    parts.iter().enumerate().map(message).collect()
}

#[test]
fn a_transfer_that_breaks_off_is_too_large_or_fails_its_tsig_leaves_the_old_zone_serving() {
    let (scripts, receiver) = mpsc::channel::<Script>();
    scripts.send(|request| messages(request, &[&[1], &[1]], |_| true)).unwrap();
    let folder: Folder =
        folder(&format!("primary = '{}'\nprimary_key = 'one'\nmax_size = '1 MiB'", scripted_primary(receiver)), "");
    let mut node = folder.serve();
    node.process.expect_since_start("received all of serial 1");
    let faults: [(Script, _); _] = [
        (|request| messages(request, &[&[2, 0], &[0]], |_| true), "closed before the reply was whole"),
        (|request| messages(request, &[&[&[2][..]][..], &[&[0; 200][..]; 20]].concat(), |_| true), "larger than 1 MiB"),
        (|request| messages(request, &[&[2, 0], &[2]], |at| at == 0), "last message lacks a TSIG"),
        (|request| messages(request, &[&[2, 0, 7, 2]], |_| true), "serials do not follow"),
        (|request| messages(request, &[&[2, 0, 2]], |_| false), "reply lacks a TSIG"),
        (
            |request| {
                let mut all = messages(request, &[&[2], &[0], &[2]], |_| true);
                all[1][100] ^= 1;
                all
            },
            "signature is wrong",
        ),
        (|request| messages(request, &[&[u32::MAX]], |_| true), "is behind ours"),
    ];
    for (script, cause) in faults {
        scripts.send(script).unwrap();
        node.process.signal(nix::sys::signal::Signal::SIGHUP);
        node.process.expect(cause);
        assert_eq!((serial(node.dns), &*answer(node.dns, "@", Rtype::TXT)), (1, "NOERROR"), "{cause}");
    }
}
