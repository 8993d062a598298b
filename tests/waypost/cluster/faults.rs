//! A cluster that loses its nodes, its bus, and what that had stored.

use nix::sys::signal::Signal;

use super::world::*;
use crate::edge::secure::certify;
use crate::support::node::Folder;
use crate::support::ports;

fn at(address: &str) -> String {
    service(&format!("server.a.address = '{address}'"))
}

#[test]
fn a_wrong_cluster_table_is_named_and_no_password_is_repeated() {
    let ran = Folder::with("[edge]\n[cluster]\nnats = ['nats://a:secret@b', 'http://c']\nuser = 'a'\nshard.name = 'x'\n[history]\nclickhouse = ['http://a', 'http://b']").run("check");
    let faults = ["holds an `@`", "or with tls", "go together", "a shard needs", "name their `cluster`"];
    assert!(
        ran.code == 2 && faults.iter().all(|fault| ran.stderr.contains(fault)) && !ran.stderr.contains("secret"),
        "{}",
        ran.stderr
    );
}

#[test]
fn a_server_that_is_too_old_or_has_no_jetstream_is_refused() {
    use std::io::{BufRead, BufReader, Write};
    for (info, refusal) in [
        (r#""version":"2.9.10","jetstream":true"#, "is version 2.9.10; Waypost needs 2.11"),
        (r#""version":"2.11.0""#, "nats-server -js"),
    ] {
        let listener = ports::listener();
        let folder = Folder::with(&format!("{EDGE}[cluster]\nnats = '{}'", listener.local_addr().unwrap()));
        std::thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            write!(stream, "INFO {{{info},\"max_payload\":1048576,\"headers\":true}}\r\n").unwrap();
            let lines = BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
            lines.filter(|line| line == "PING").for_each(|_| _ = stream.write_all(b"PONG\r\n"));
        });
        let ran = folder.run("serve");
        assert!(ran.code == 1 && ran.stderr.contains(refusal), "{}", ran.stderr);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn an_edge_that_is_away_is_named_and_catches_up_before_it_serves() {
    let mut nats = Server::nats();
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    let roles = format!("{EDGE}{}", origin_table(&origin));
    let [mut fra, mut nyc] = ["fra-1", "nyc-1"].map(|name| Member::join(&nats, name, &roles));
    fra.await_calm(2);
    let hits = |edge: &Member| ["/a", "/b"].map(|path| edge.fetch(path).is_hit());
    assert_eq!([hits(&fra), hits(&nyc), hits(&nyc)], [[false; 2], [false; 2], [true; 2]]);
    assert!(
        Member::folder("nyc-1", &format!("{}{EDGE}", nats.table()))
            .run("serve")
            .stderr
            .contains("another node on the bus is named")
    );

    nyc.process().stop();
    assert!(fra.fail(&format!("purge {WWW}/a")).contains("not reached: nyc-1"));
    fra.folder.write("site/x", "x");
    assert!(fra.fail(&format!("publish site {WWW}/files/")).contains("not reached: nyc-1"));
    assert_eq!(fra.nodes("state"), ["fra-1 live", "nyc-1 silent"]);
    nyc.start();
    assert_eq!(hits(&nyc), [false, true]);
    wait_until("it has the files", || nyc.fetch("/files/x").text() == "x");

    // A purge that is made without the bus outlasts a crash of its node.
    nats.kill();
    assert!(fra.fail(&format!("purge {WWW}/b")).contains("not reached: nyc-1"));
    assert_eq!(hits(&nyc), [true; 2]);
    fra.start();
    nats.start();
    wait_until("it is purged", || !nyc.fetch("/b").is_hit());

    // Once the log is lost, nobody can say what was in it.
    nyc.process().stop();
    nats.kill();
    std::fs::remove_dir_all(nats.folder.0.path().join("store")).unwrap();
    nats.start();
    nyc.start();
    wait_until("the cache is emptied", || hits(&nyc) == [false; 2]);

    fra.await_calm(2);
    assert!(fra.fail("forget nyc-1").contains("is running"));
    nyc.kill();
    fra.run("forget nyc-1");
    fra.run(&format!("purge {WWW}/a"));
}

#[test]
#[ignore = "needs nats-server"]
fn a_purge_that_an_edge_cannot_save_is_applied_again_at_its_next_start() {
    let nats = Server::nats();
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    let roles = format!("{EDGE}{}", origin_table(&origin));
    let [mut nyc, fra] = ["nyc-1", "fra-1"].map(|name| Member::join(&nats, name, &roles));
    fra.await_calm(2);
    assert!(!nyc.fetch("/a").is_hit() && nyc.fetch("/a").is_hit());

    // A folder in the file's place can be neither replaced nor removed.
    let [file, aside] = ["data/cache/purges.json", "aside"].map(|name| nyc.folder.0.path().join(name));
    std::fs::rename(&file, &aside).and_then(|()| std::fs::create_dir(&file)).unwrap();
    let before = fra.folder.read("data/cluster/purges.json");
    assert!(fra.fail(&format!("purge {WWW}/a --prefix")).contains("cannot be saved"));
    wait_until("the log has been read", || fra.folder.read("data/cluster/purges.json") != before);
    // By now nyc would have saved its position too.
    let second = history::now();
    wait_until("a second has passed", || history::now() > second + 1);
    nyc.process().stop();
    std::fs::remove_dir(&file).and_then(|()| std::fs::rename(&aside, &file)).unwrap();
    nyc.start();
    assert!(!nyc.fetch("/a").is_hit());
}

#[test]
#[ignore = "needs nats-server"]
fn a_push_warns_of_a_node_whose_own_files_hide_it() {
    let nats = Server::nats();
    let console = Member::join(&nats, "fra-1", &format!("{AUTHORITY}{CONSOLE}"));
    let _hiding = Member::join(&nats, "nyc-1", &format!("{AUTHORITY}[site.nyc]"));
    console.await_calm(2);
    console.folder.write("plan.toml", ZONE_AND_SITES);
    let ran = console.folder.run("push plan.toml");
    let warning = "warning: site nyc: at node nyc-1, the node's files have site `nyc` too, so this one is not used\n";
    assert_eq!((ran.code, &*ran.stderr), (0, warning));
}

#[test]
#[ignore = "needs nats-server"]
fn a_push_that_fails_anywhere_changes_nothing_and_a_node_starts_without_the_bus() {
    let mut nats = Server::nats();
    let web = Origin::new(|_, _| response(200, "", ""));
    let console = Member::join(&nats, "fra-console", CONSOLE);
    let [fra, mut nyc] = ["fra-dns", "nyc-dns"].map(|name| Member::join(&nats, name, AUTHORITY));
    let _edge = Member::join(&nats, "sin-edge", EDGE);
    console.await_calm(4);
    let checked =
        |address| format!("{}check = {{ kind = 'tcp', port = {}, fall = 1 }}\n", at(address), web.address.port());
    assert!(console.push(&checked("127.0.0.1")).contains("nyc-dns      1         live"));
    let refused = |plan: &str| {
        console.folder.write("plan.toml", format!("{ZONE_AND_SITES}{plan}"));
        let ran = console.folder.run("push plan.toml");
        assert!(ran.code > 0 && console.nodes("revision").iter().all(|node| node.ends_with(" 1")), "{}", ran.stdout);
        assert_eq!(fra.answer(None), "127.0.0.1");
        ran.stderr
    };
    assert!(
        refused(&format!("{}[origin.'a.test']\nacme = true", at("127.0.0.2")))
            .contains("at node sin-edge, origin `a.test` has acme")
    );
    assert!(
        refused(&checked("127.0.0.2"))
            .contains("the canary, fra-dns, failed with it: service www.example.test had a server up")
    );
    let closed = format!("{}check = {{ kind = 'tcp', port = {} }}\n", at("127.0.0.1"), ports::port());
    assert!(refused(&closed).contains("had a server up before"));
    // This compiles, and is refused only when it is to be served.
    let config = nyc.folder.read("waypost.toml");
    nyc.folder.write("waypost.toml", config.replace(AUTHORITY, ""));
    assert!(refused(&at("127.0.0.2")).contains("node nyc-dns failed with it"));
    nyc.folder.write("waypost.toml", config);

    nyc.kill();
    let records: String = (0..60_000).map(|n| format!("h{n} TXT {:x}{:x}\n", wire::mix(n), wire::mix(!n))).collect();
    console.folder.write("example.zone", console.folder.read("example.zone") + &records);
    assert!(console.push(&at("127.0.0.3")).contains("nyc-dns      1         silent"));
    nyc.start();
    wait_until("it has caught up", || nyc.answer(None) == "127.0.0.3");

    nats.kill();
    nyc.start();
    assert_eq!(nyc.answer(None), "127.0.0.3");
    assert!(
        nyc.folder.run("drain a").stderr.contains("only at this node")
            && nyc.run("status").contains("no NATS server can be reached")
    );
    assert!(console.fail("push plan.toml").contains("out of reach"));

    // The nodes put back what the servers have lost.
    std::fs::remove_dir_all(nats.folder.0.path().join("store")).unwrap();
    nats.start();
    let sin = Member::join(&nats, "sin-dns", AUTHORITY);
    wait_until("a new node has the plan and the drain", || sin.folder.json("status")["servers"][0]["drained"] == true);
    wait_until("so has an old one", || fra.answer(None) != "127.0.0.3");
}

#[test]
#[ignore = "needs nats-server"]
fn namesakes_that_start_before_the_bus_are_found_out() {
    let mut nats = Server::nats();
    nats.kill();
    let edges = [(); 2].map(|()| Member::join(&nats, "fra-1", &format!("{EDGE}[origin.'{WWW}']\n")));
    wait_until("it tells of the bus", || edges[0].fail("token create --role admin").contains("cut off from the bus"));
    nats.start();
    wait_until("both say so", || edges.iter().all(|edge| edge.run("status").contains("is named `fra-1` too")));
    assert!(edges[0].fail(&format!("purge {WWW}/a")).contains("is named `fra-1` too"));
}

#[test]
#[ignore = "needs nats-server"]
fn health_is_the_next_authoritys_when_the_nearest_is_lost_and_unknown_without_any() {
    let nats = Server::nats();

    let mut console = Member::join(&nats, "fra-console", CONSOLE);
    let [mut fra, mut nyc] = ["fra-dns", "nyc-dns"].map(|name| Member::join(&nats, name, AUTHORITY));
    let edge = Member::join(&nats, "fra-edge", EDGE);
    console.await_calm(4);
    console.push(&at("127.0.0.1"));
    fra.run("drain a");
    assert!(edge.fail(&format!("--node fra-console explain {WWW} --client 127.0.0.1")).contains("has no [authority]"));
    fra.kill();
    assert_eq!(edge.folder.json("status")["servers"][0]["drained"], true);
    nyc.kill();
    assert_eq!(edge.folder.json("status")["servers"][0]["reason"], "no authority replies");
    console.process().stop();
}

#[test]
#[ignore = "needs nats-server"]
fn a_node_that_hangs_is_passed_over_quickly() {
    let nats = Server::nats();
    let [fra, mut nyc] = ["fra-1", "nyc-1"].map(|name| Member::join(&nats, name, &format!("{EDGE}{CONSOLE}")));
    fra.await_calm(2);
    nyc.process().signal(Signal::SIGSTOP);
    assert!(fra.push(&format!("[origin.'{WWW}']")).contains("nyc-1  0         silent"));
    assert!(fra.fail(&format!("purge {WWW}/a")).contains("nyc-1 (it did not reply in time)"));
    nyc.process().signal(Signal::SIGCONT);
    wait_until("it has the revision", || fra.nodes("revision") == ["fra-1 1", "nyc-1 1"]);
}

#[test]
#[ignore = "needs nats-server"]
fn with_tls_and_the_shipped_permissions_an_edge_works_and_cannot_push() {
    let folder = Folder::with("");
    certify(&folder, "nats.pem", "localhost");
    let passwords = ["CONSOLE", "EDGE", "AUTHORITY"].map(|user| format!("{user}_PASSWORD: secret\n")).concat();
    let users = std::fs::read_to_string(format!("{PACKAGING}/users.conf")).unwrap();
    let nats = Server::nats_with(
        folder,
        &format!(
            "jetstream {{ store_dir: store }}\ntls {{ cert_file: nats.pem, key_file: nats.pem }}\n{passwords}{users}"
        ),
    );
    let join = |name: &str, user: &str, password: &str, roles: &str| {
        let table = format!(
            "[cluster]\nnats = 'tls://localhost:{}'\nca = 'ca.pem'\nuser = '{user}'\npassword_file = 'password'\n",
            nats.address.port()
        );
        let folder = Member::folder(name, &format!("{table}{roles}"));
        folder.write("ca.pem", nats.folder.read("nats.pem"));
        folder.write("password", password);
        certify(&folder, "own.pem", WWW);
        Member::of(folder)
    };
    let console = join(
        "fra-console",
        "console",
        "secret\n",
        &format!("{CONSOLE}{EDGE}listen_tls = '127.0.0.1:0'\ncertificates.chain = 'own.pem'"),
    );
    let edge = join("fra-edge", "fra-edge", "secret", &format!("{EDGE}listen_tls = '127.0.0.1:0'\n[probe]"));
    let dns = join("fra-dns", "fra-dns", "secret", AUTHORITY);
    console.push(&format!("{}sticky = true\n[origin.'{WWW}']", at("127.0.0.1")));
    assert_eq!(dns.answer(None), "127.0.0.1");
    edge.folder.write("site/x", "x");
    edge.run(&format!("publish site {WWW}/"));
    edge.run(&format!("purge {WWW}/a"));
    dns.run("drain a");
    assert_eq!(console.fetch("/x").text(), "x");
    assert_eq!(edge.folder.json("status --node fra-edge")["edges"][0]["certificates"][0]["source"], "cluster");
    console.await_calm(3);

    edge.folder.write("plan.toml", "");
    assert!(edge.fail("push plan.toml").contains("Permissions Violation"));
    // Nor does it help to say that it is a console.
    let mut edge = edge;
    edge.folder.write("waypost.toml", edge.folder.read("waypost.toml") + "\n" + CONSOLE);
    edge.start();
    assert!(edge.fail("push plan.toml").contains("Permissions Violation"));
    assert!(console.nodes("revision").iter().all(|node| node.ends_with(" 1")));

    assert!(join("sin-1", "console", "wrong", EDGE).run("status").to_lowercase().contains("authorization"));
}

#[test]
#[ignore = "needs nats-server, pebble and curl"]
fn a_challenge_is_answered_by_an_edge_that_did_not_order() {
    let nats = Server::nats();
    let pebble = crate::edge::outside::Pebble::start("www A 127.0.0.1\n");
    let join = |name, port: u16, origin: &str| {
        let edge =
            format!("[edge]\nlisten = '127.0.0.1:{port}'\nlisten_tls = '127.0.0.1:0'\n{}\n{origin}", pebble.table());
        let folder = Member::folder(name, &format!("{}{edge}", nats.table()));
        pebble.furnish(&folder);
        Member::of(folder)
    };
    let reached = join("fra-1", pebble.http, &format!("[origin.'{WWW}']"));
    let _ordering = join("nyc-1", 0, &format!("[origin.'{WWW}']\nacme = true"));
    let port = reached.address("delivering HTTPS on ").port();
    let line = format!("curl -sS --cacert root.pem --resolve {WWW}:{port}:127.0.0.1 https://{WWW}:{port}/");
    wait_until("the other edge shows it", || {
        crate::edge::outside::tool(&reached.folder, &line).output().unwrap().status.success()
    });
}

#[test]
#[ignore = "needs nats-server"]
fn a_prefill_from_the_console_says_that_an_edge_did_not_take_it() {
    let nats = Server::nats();
    let origin = Origin::new(|_, _| response(200, FRESH, "page"));
    let console = Member::join(&nats, "fra-1", &format!("{CONSOLE}{EDGE}"));
    let mut stopped = Member::join(&nats, "nyc-1", EDGE);
    console.await_calm(2);
    console.push(&origin_table(&origin));
    stopped.process().stop();
    let job = console.api().ok("POST /prefills", serde_json::json!({ "url": format!("http://{WWW}/a") }));
    assert_eq!(job["left_out"][0]["reason"], "1 of the edges did not take it, and will not be prefilled");
}
