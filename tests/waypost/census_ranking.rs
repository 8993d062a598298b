//! What decides a name's rank in a census, and how the console shows bounds.

use crate::console::world::World;
use crate::support::node::Folder;
use crate::support::pcap::column;

/// A probe each TTL of an entry that is refilled `gap` seconds after each end; or never.
fn rows(resolver: &str, name: &str, gap: Option<u64>) -> String {
    let row = |probe: u64| {
        let left = gap.and_then(|gap| 300u64.checked_sub((300 * probe + 150) % (300 + gap))).filter(|left| *left > 0);
        let remaining = left.map(|left| left.to_string()).unwrap_or_default();
        format!("{},{resolver},{name},300,{remaining}\n", 1_800_000_000 + 300 * probe)
    };
    (0..120).map(row).collect()
}

/// `popular.com` is asked for far more than `modest.com`, but never at the third resolver.
fn log() -> String {
    let mut log = String::from("time,resolver,name,ttl,remaining\n");
    for (resolver, gap) in [("192.0.2.1", Some(7)), ("192.0.2.2", Some(7)), ("192.0.2.3", None)] {
        log += &rows(resolver, "popular.com", gap);
        log += &rows(resolver, "modest.com", Some(110));
    }
    log
}

const CAUSE: &str = "has rank 2 by its mean wait, but rank 1 by its population: 192.0.2.3 never refilled it";

#[test]
fn a_rank_that_one_resolver_decided_says_so_and_population_ranks_otherwise() {
    let folder = Folder::with("");
    folder.write("log", log());
    let text = folder.run("census estimate log").stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(text.contains(CAUSE) && text.contains("--rank-by population"), "{text}");
    let by_wait = folder.json("census estimate log");
    assert_eq!(column(&by_wait["names"], "name"), "modest.com popular.com");
    assert_eq!(by_wait["names"][1]["wait_decided_by"]["resolver"], "192.0.2.3");
    assert!(by_wait["names"][0]["wait_decided_by"].is_null());

    let by_population = folder.json("census estimate log --rank-by population");
    assert_eq!(column(&by_population["names"], "name"), "popular.com modest.com");
    assert_eq!((&by_population["ranked_by"], &by_population["names"][0]["rank"]), (&"population".into(), &1.into()));
    assert!(!by_population["notes"].to_string().contains("has rank"));
}

#[test]
fn the_console_gives_bounds_on_clients_and_both_orders() {
    let folder =
        Folder::with_plan("[console]\nlisten = '127.0.0.1:0'\ncensus = { logs = ['log'], client_rate = '1/h' }\n");
    folder.write("log", log() + &rows("192.0.2.1", "busy.com", Some(0)) + &rows("192.0.2.1", "unused.com", None));
    let world = World::start(folder);
    let page = world.visitor().get("/census");
    let row = |name: &str| page.text().split("<tr").find(|row| row.contains(&format!(">{name}<"))).unwrap();
    // With one query an hour from each client, the rate and the clients have the same bound.
    assert_eq!(row("busy.com").matches("at least ").count(), 2, "{}", row("busy.com"));
    assert_eq!(row("unused.com").matches("at most ").count(), 2, "{}", row("unused.com"));
    assert!(page.text().contains("192.0.2.3 never refilled it"));

    let by_population = world.admin.get("/census?rank_by=population");
    assert_eq!(column(&by_population["items"], "name"), "busy.com popular.com modest.com unused.com");
    assert_eq!(by_population["items"][0]["clients_low"], by_population["items"][0]["rate_low"]);
}
