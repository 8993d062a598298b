//! Commands at nodes that have no console are in the audit log too.

use super::world::*;
use crate::console::audit::deeds;

fn count(api: &Api, action: &str) -> usize {
    deeds(api).iter().filter(|deed| deed.starts_with(&format!("{action}: "))).count()
}

#[test]
#[ignore = "needs nats-server"]
fn a_command_at_any_node_is_recorded_once_even_if_every_console_is_away() {
    let nats = Server::nats();
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    let mut console = Member::join(&nats, "fra-console", CONSOLE);
    let mut dns = Member::join(&nats, "fra-dns", AUTHORITY);
    let [mut edge, mut gone] = ["fra-edge", "nyc-edge"].map(|name| Member::join(&nats, name, EDGE));
    console.await_calm(4);
    dns.await_calm(4);
    console.push(&(service("server.a.address = '127.0.0.1'") + &origin_table(&origin)));
    let api = console.api();

    dns.run(&format!("prefill http://{WWW}/a"));
    gone.kill();
    edge.fail(&format!("purge http://{WWW}/a"));
    dns.run("forget nyc-edge");
    wait_until("all are there", || ["prefill", "purge", "forget_node"].map(|action| count(&api, action)) == [1; 3]);
    assert!(deeds(&api).iter().any(|deed| deed.starts_with("purge") && deed.contains("not reached: nyc-edge")));

    // A purge that reaches no edge at all is still made later.
    edge.kill();
    dns.fail(&format!("purge http://{WWW}/b"));
    wait_until("that purge is there", || count(&api, "purge") == 2);

    console.kill();
    dns.run("drain a");
    dns.kill();
    dns.start();
    console.start();
    let api = Api { address: console.address("console on http://"), ..api };
    wait_until("the drain is there", || count(&api, "drain") == 1);
    let entries = api.get("/audit");
    let drain = entries["items"].as_array().unwrap().iter().find(|deed| deed["action"] == "drain").unwrap();
    assert_eq!(drain["address"], "command line at fra-dns");
}
