//! Keys, updates and serials across authorities.

use wire::Rtype;

use super::world::*;
use crate::zones::world::{KEYS, SECRET, answer, fault, serial, status, transfer, update, validated};

const SEAL: &str = "a secret that only the authorities have";
const ZONE: &str = "[zone.'example.test']\nfile = 'example.zone'\nupdate = 'one'\ntransfer_key = 'one'\n";

fn join(nats: &Server, name: &str, seal: &str, sign: &str) -> Member {
    let service = service("ttl = 1\nserver.a.address = '192.0.2.1'\nserver.b.address = '192.0.2.2'");
    let folder = Member::folder(
        name,
        &format!("{}{KEYS}{AUTHORITY}key_secret_file = 'seal'\n{ZONE}sign = {sign}\n{service}", nats.table()),
    );
    folder.write("secret", SECRET);
    folder.write("seal", seal);
    folder.write("example.zone", crate::zones::world::zone_file(1, 1, ""));
    Member::of(folder)
}

#[test]
#[ignore = "needs nats-server"]
fn authorities_have_one_set_of_keys_one_order_of_updates_and_one_serial() {
    let mut nats = Server::nats();
    let [one, mut two] = std::thread::scope(|scope| {
        let nats = &nats;
        ["fra-1", "nyc-1"].map(|name| scope.spawn(move || join(nats, name, SEAL, "true"))).map(|it| it.join().unwrap())
    });
    one.await_calm(2);
    let same_serial = |nodes: [&Member; 2]| {
        wait_until("the serials agree", || {
            serial(nodes[0].dns()) > 0 && serial(nodes[0].dns()) == serial(nodes[1].dns())
        })
    };
    same_serial([&one, &two]);
    assert_eq!(one.run("ds"), two.run("ds"));
    let keys: serde_json::Value = serde_json::from_str(&one.folder.read("data/keys/example.test.json")).unwrap();
    let shared = one.folder.read("data/cluster/zones.json");
    assert!(shared.contains("keys example.test") && !shared.contains(keys["keys"][0]["pkcs8"].as_str().unwrap()));

    // Of two that race for one name, one wins; and each is everywhere once it is acknowledged.
    let addresses = [one.dns(), two.dns()];
    for round in 0..10 {
        let race = |at: usize| update(addresses[at], &format!("lacks n{round} ANY; add n{round} TXT {at}"));
        let codes =
            std::thread::scope(|scope| [0, 1].map(|at| scope.spawn(move || race(at))).map(|it| it.join().unwrap()));
        let winner = codes.iter().position(|code| code == "NOERROR").unwrap();
        assert_eq!(codes[1 - winner], "YXDOMAIN");
        assert_eq!(
            addresses.map(|it| validated(it, &format!("n{round}"), Rtype::TXT)),
            [0; 2].map(|_| format!("NOERROR \"{winner}\""))
        );
    }

    // A secondary that goes from one node to the other is given the whole zone, since their signatures differ.
    same_serial([&one, &two]);
    let before: u32 = transfer(one.dns(), None, Some("one")).unwrap()[0][4..].parse().unwrap();
    one.run("drain a");
    let since = |node: &Member| transfer(node.dns(), Some(before), Some("one")).unwrap();
    wait_until("both have a new serial", || serial(one.dns()) > before && serial(two.dns()) > before);
    assert!(since(&one)[1].starts_with("SOA") && !since(&two)[1].starts_with("SOA"));

    // One that was away, and has lost its keys.
    two.kill();
    std::fs::remove_dir_all(two.folder.0.path().join("data/keys")).unwrap();
    assert_eq!(update(one.dns(), "add missed TXT a"), "NOERROR");
    let highest = serial(one.dns());
    two.start();
    assert!(serial(two.dns()) >= highest);
    assert_eq!((validated(two.dns(), "missed", Rtype::TXT), two.run("ds")), ("NOERROR \"a\"".into(), one.run("ds")));

    let stranger = join(&nats, "sin-1", "another secret, which is just as long", "true");
    wait_until("it says why", || fault(&stranger.folder).contains("another `key_secret_file`"));
    assert_eq!(answer(stranger.dns(), "www", Rtype::A), "SERVFAIL");

    nats.kill();
    assert_eq!(update(one.dns(), "add lost TXT a"), "SERVFAIL");
    two.start();
    assert_eq!(validated(two.dns(), "missed", Rtype::TXT), "NOERROR \"a\"");
}

#[test]
#[ignore = "needs nats-server"]
fn a_roll_waits_for_an_authority_that_is_away() {
    let nats = Server::nats();
    let [mut one, mut two] = ["fra-1", "nyc-1"].map(|name| join(&nats, name, SEAL, "{ propagation = '1s' }"));
    one.await_calm(2);
    let tags = |node: &Member| {
        Vec::from_iter(status(&node.folder)["keys"].as_array().unwrap().iter().map(|key| key["tag"].clone()))
    };
    let first = tags(&one);
    two.kill();
    one.folder.write(
        "waypost.toml",
        one.folder.read("waypost.toml").replace("propagation", "zsk_lifetime = '1s', propagation"),
    );
    one.process().signal(nix::sys::signal::Signal::SIGHUP);
    wait_until("the roll is held", || fault(&one.folder).contains("waits for every authority: nyc-1"));
    assert_eq!(tags(&one), first);
    // Nor does it pass one that cannot store the next step.
    let obstacle = two.folder.0.path().join("data/keys/example.test.json.new");
    std::fs::create_dir(&obstacle).unwrap();
    two.start();
    wait_until("the roll is held again", || fault(&one.folder).contains("cannot take the keys of example.test"));
    assert!(tags(&one).starts_with(&first) && status(&one.folder)["keys"][1]["stage"] == "active");
    std::fs::remove_dir(obstacle).unwrap();
    wait_until("both have left the first key", || [&one, &two].iter().all(|node| !tags(node).contains(&first[1])));
    validated(two.dns(), "www", Rtype::A);
}
