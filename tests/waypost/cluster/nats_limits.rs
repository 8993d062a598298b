//! NATS over a slow link, and with limits on its messages, its storage and its users.

use nix::sys::signal::Signal;
use serde_json::json;
use wire::Rtype;

use super::relay::{MBIT, Rates, SlowLink};
use super::world::*;
use crate::support::node::{EXAMPLE, Folder, ZONE};
use crate::zones::world::{KEYS, SECRET, answer, update};

const JETSTREAM: &str = "jetstream { store_dir: store }\n";

/// Text that compresses to three quarters of its length at best.
fn random_text(rng: &mut fastrand::Rng, length: usize) -> String {
    std::iter::repeat_with(|| rng.alphanumeric()).take(length).collect()
}

fn set_max_payload(nats: &Server, size: &str) {
    nats.folder.write("nats.conf", format!("listen: '{}'\n{JETSTREAM}max_payload: {size}\n", nats.address));
}

#[test]
#[ignore = "needs nats-server"]
fn a_node_that_joins_over_a_slow_link_fetches_a_large_entry_once() {
    const ENTRY_BYTES: usize = 1_000_000;
    let nats = Server::nats();
    let console = Member::join(&nats, "fra-console", CONSOLE);
    // The table's first entry stays, and the revisions that replace each other leave a hole after it.
    let details = json!({ "name": "Acme", "steering": true, "invoice_email": "pay@example.test" });
    let terms = json!({ "state": "active", "domains": ["customer.test"] });
    console.api().ok("POST /accounts", json!({ "details": details, "terms": terms }));
    for host in 1..8 {
        console.push(&service(&format!("server.a.address = '127.0.1.{host}'")));
    }
    let mut rng = fastrand::Rng::with_seed(1);
    let records: String = (0..4800).map(|n| format!("h{n} TXT {}\n", random_text(&mut rng, 250))).collect();
    console.folder.write("example.zone", format!("{ZONE}{records}"));
    console.push(&service("server.a.address = '127.0.0.1'"));

    for (name, rate) in [("nyc-dns", 20 * MBIT), ("sin-dns", 3 * MBIT)] {
        let link = SlowLink::to(nats.address, Rates { up: rate, down: rate });
        let node = Member::of(Member::folder(name, &format!("{}{AUTHORITY}", link.table())));
        wait_until("it has caught up", || node.answer(None) == "127.0.0.1");
        // JetStream sends an entry in base64, which adds a third.
        assert!(link.downloaded() < ENTRY_BYTES * 8 / 5, "{} bytes for {name}", link.downloaded());
        assert_eq!(link.connections(), 1);
    }
}

fn updatable(nats: &Server, name: &str) -> Member {
    let folder = Member::folder(name, &format!("{}{KEYS}{AUTHORITY}{EXAMPLE}update = 'one'\n", nats.table()));
    folder.write("secret", SECRET);
    Member::of(folder)
}

#[test]
#[ignore = "needs nats-server"]
fn updates_outgrow_one_message_and_a_max_payload_that_is_raised_is_used_and_one_that_is_lowered_loses_nothing() {
    let mut nats = Server::nats_with(Folder::with(""), &format!("{JETSTREAM}max_payload: 32KB\n"));
    let mut first = updatable(&nats, "fra-dns");
    first.await_calm(1);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut add_many = |round: usize, count: usize| {
        let changes: Vec<_> =
            (0..count).map(|n| format!("add n{round}-{n} TXT {}", random_text(&mut rng, 250))).collect();
        update(first.dns(), &changes.join("; "))
    };
    // Together these are more than 1 MB, however they are compressed. Only one update has to fit one message.
    assert!((0..70).all(|round| add_many(round, 80) == "NOERROR"));
    assert_eq!(add_many(70, 200), "SERVFAIL");

    // A server that reloads tells its clients nothing.
    set_max_payload(&nats, "4MB");
    nats.process.as_ref().unwrap().signal(Signal::SIGHUP);
    wait_until("the update is taken", || add_many(70, 200) == "NOERROR");
    first.process().expect("raise its max_payload");
    let has_it = |node: &Member| {
        ["n0-0", "n70-199"].iter().all(|owner| answer(node.dns(), owner, Rtype::TXT).starts_with("NOERROR \""))
    };
    let second = updatable(&nats, "nyc-dns");
    wait_until("another node has it", || has_it(&second));
    drop(second);

    nats.kill();
    std::fs::remove_dir_all(nats.folder.0.path().join("store")).unwrap();
    set_max_payload(&nats, "64KB");
    nats.start();
    let third = updatable(&nats, "sin-dns");
    wait_until("it has been put back in parts", || has_it(&third));
}

#[test]
#[ignore = "needs clickhouse-server and nats-server"]
fn a_parcel_that_is_on_its_way_in_parts_is_not_trimmed_with_those_of_other_nodes() {
    let nats = Server::nats_with(Folder::with(""), &format!("{JETSTREAM}max_payload: 4096\n"));
    let servers = Server::clickhouse::<1>();
    let roles = format!("{AUTHORITY}{EXAMPLE}[traffic]\n");
    let near = Member::join(&nats, "fra-dns", &format!("{roles}{}", history_table(&servers)));
    let link = SlowLink::to(nats.address, Rates { up: MBIT / 8, down: 20 * MBIT });
    let far = Member::of(Member::folder("sin-dns", &format!("{}{roles}", link.table())));
    far.await_calm(2);
    wait_until("the tables are made", || servers[0].sql("EXISTS TABLE waypost.version_1") == "1");

    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        ask(far.dns(), &format!("{}.{}.example.test", random_text(&mut rng, 60), random_text(&mut rng, 60)), None);
    }
    wait_until("all its lookups are written", || {
        near.answer(None);
        servers[0].sql("SELECT uniqExact(batch, position) FROM waypost.lookups WHERE node = 'sin-dns'") == "1000"
    });
}

#[test]
#[ignore = "needs nats-server"]
fn a_server_without_room_for_a_stream_is_named_in_status() {
    let nats = Server::nats_with(Folder::with(""), "jetstream { store_dir: store, max_file_store: 100MB }");
    let node = Member::join(&nats, "fra-1", &format!("{AUTHORITY}{CONSOLE}"));
    wait_until("status names the remedy", || node.run("status").contains("max_file_store"));
}

#[test]
#[ignore = "needs nats-server"]
fn what_a_nodes_user_may_not_do_is_named_in_its_status() {
    let denials = [
        ("subscribe: { deny: 'waypost.command.>' }", "waypost.command.fra-1"),
        ("publish: { deny: 'waypost.log.figures_lease.>' }", "waypost.log.figures_lease"),
    ];
    for (denial, subject) in denials {
        let users = format!("authorization {{ users: [{{ user: a, password: b, permissions: {{ {denial} }} }}] }}");
        let nats = Server::nats_with(Folder::with(""), &format!("{JETSTREAM}{users}"));
        let login = "user = 'a'\npassword_file = 'password'\n";
        let folder = Member::folder("fra-1", &format!("{}{login}{CONSOLE}", nats.table()));
        folder.write("password", "b");
        let node = Member::of(folder);
        wait_until("status names the subject", || node.run("status").contains(subject));
    }
}
