//! What a node's roles ask each other is not counted as traffic.

use crate::support::dns::ask;
use crate::support::node::{Folder, Node, ZONE, addresses};
use crate::support::pcap::column;
use crate::support::wait_until;

const OWN_ZONE: &str = "[zone.'own.com']\nfile = 'example.zone'\n";

/// A node with both DNS roles. `AUTHORITY` in `plan` stands for its own address.
fn node_that_asks_itself(folder: &Folder, plan: &str) -> Node {
    let roles =
        "[traffic]\n[authority]\nlisten = '127.0.0.1:0'\n[resolver]\nlisten = '127.0.0.1:0'\nvalidate = false\n";
    // The resolver's way to every other name ends at a port of this host.
    let roles = format!("{roles}forward = '127.0.0.1:9'\n{OWN_ZONE}");
    folder.write("waypost.toml", &roles);
    let mut node = folder.serve();
    let plan = plan.replace("AUTHORITY", &node.dns.to_string());
    folder.write("waypost.toml", format!("{roles}{plan}"));
    node.reload();
    node
}

#[test]
fn a_lookup_that_the_resolver_passes_to_the_nodes_own_authority_counts_once() {
    let folder = Folder::with("");
    // So many addresses do not fit a datagram, and the resolver asks again over TCP.
    folder.write("example.zone", format!("{ZONE}$GENERATE 1-200 big A 192.0.2.$\n"));
    let node = node_that_asks_itself(&folder, "[resolver.zone.'own.com']\nstub = 'AUTHORITY'\n");
    let resolver = addresses(&node.process.log, "resolving on ")[0];
    assert_eq!(ask(resolver, "ns.own.com.", None), "127.0.0.1");
    ask(resolver, "big.own.com.", None);
    // A client on the same address as the resolver still counts.
    assert_eq!(ask(node.dns, "ns.own.com.", None), "127.0.0.1");

    let report = folder.json("report");
    assert_eq!(column(&report["names"], "name"), "ns.own.com big.own.com");
    assert_eq!(report["lookups"], 3);
    assert_eq!(folder.ranked("", "domain hits"), "own.com 3");
    assert!(folder.run("top --format csv").stdout.contains("Sources,127.0.0.1,3\n"));
}

#[test]
fn the_nodes_checks_of_itself_are_no_lookups() {
    let folder = Folder::with("");
    let mut node = node_that_asks_itself(&folder, "");
    let service = format!(
        "[service.'www.own.com']\ncheck = {{ kind = 'dns', port = {}, name = 'ns.own.com', every = '50ms' }}\nserver.a.address = '127.0.0.1'\n",
        node.dns.port()
    );
    folder.write("waypost.toml", folder.read("waypost.toml") + &service);
    node.reload();
    wait_until("it has checked itself", || {
        folder.json("status")["nodes"][0]["counters"]["queries"]["udp"].as_u64() > Some(2)
    });
    assert_eq!(folder.json("report")["lookups"], 0);
}
