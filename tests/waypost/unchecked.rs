//! Checks that the node itself cannot make. They say nothing of the server, unlike those that leave the node and fail.

use std::process::Command;

use serde_json::Value;

use crate::support::host::Host;
use crate::support::node::{AUTHORITY, BINARY, EXAMPLE, Folder, Node};
use crate::support::peer::output;
use crate::support::web::{HEALTHY, Web};
use crate::support::{ports, wait_until};

/// The keys of a check of each kind.
const KINDS: [&str; 9] = [
    "kind = 'tcp'",
    "kind = 'http'",
    "kind = 'https', verify = false",
    "kind = 'ftp'",
    "kind = 'stream', path = '/live.m3u8'",
    "kind = 'dns', name = 'example.test'",
    "kind = 'snmp', oid = '1.3.6.1.2.1.1.3.0', community = 'public'",
    "kind = 'prometheus', metric = 'load'",
    "kind = 'agent'",
];

/// A service for each kind of check, named `s0`, `s1` and so on, with this one server.
fn service_of_each_kind(port: u16, server: &str) -> String {
    let service = |(number, kind)| {
        format!(
            "[service.'s{number}.example.test']\nall_down = 'empty'\nserver.a = {{ {server} }}\n\
             check = {{ {kind}, port = {port}, every = '100ms', timeout = '1s' }}\n"
        )
    };
    KINDS.iter().enumerate().map(service).collect()
}

fn servers(folder: &Folder) -> Vec<Value> {
    folder.json("status")["servers"].as_array().unwrap().clone()
}

#[track_caller]
fn assert_unknown_and_in_use(server: &Value, reason: &str) {
    assert!(server["health"] == "unknown" && server["in_use"] == true && server["load"].is_null(), "{server}");
    assert!(server["reason"].as_str().is_some_and(|said| said.contains(reason)), "{server}");
}

fn serve_on(host: &Host, folder: &Folder) -> Node {
    Node::start(host.command(&format!("cd {}; exec {BINARY} serve", folder.0.path().display())))
}

/// A node and its router, with IPv4 addresses and only link-local IPv6 ones. The router has no other network.
fn node_and_router() -> [Host; 2] {
    let node = Host::new();
    let router = Host::new();
    node.run(&format!(
        "ip link add wire type veth peer name wire netns {}
         ip address add 10.1.0.2/24 dev wire; ip address add fe80::2/64 dev wire nodad; ip link set wire up",
        router.id()
    ));
    router.run(
        "ip address add 10.1.0.1/24 dev wire; ip address add fe80::1/64 dev wire nodad; ip link set wire up
         echo 1 >/proc/sys/net/ipv4/ip_forward",
    );
    node.run("ip route add default via 10.1.0.1");
    [node, router]
}

#[test]
#[ignore = "needs root, iproute2 and dig"]
fn an_ipv6_server_is_unknown_to_a_node_without_ipv6_and_is_still_given_out() {
    for (routes, reason) in [
        ("true", "it has no IPv6 route"),
        ("ip -6 route add unreachable default", "it has no IPv6 route"),
        ("ip -6 route add default via fe80::1 dev wire", "it has no IPv6 address"),
    ] {
        let [host, _router] = node_and_router();
        host.run(routes);
        let folder = Folder::with_plan(&service_of_each_kind(80, "address = '2001:db8::1'"));
        let node = serve_on(&host, &folder);
        servers(&folder).iter().for_each(|server| assert_unknown_and_in_use(server, reason));
        let answer = host.run(&format!("dig -r +short @127.0.0.1 -p {} s0.example.test AAAA", node.dns.port()));
        assert_eq!(answer, ["2001:db8::1"]);
        let explanation = folder.run("explain s0.example.test --client 192.0.2.1 --type AAAA").stdout;
        assert!(explanation.contains("a is not checked") && explanation.contains(reason), "{explanation}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_ipv4_server_is_unknown_to_a_probe_without_ipv4() {
    let host = Host::new();
    let services = service_of_each_kind(80, "address = '10.9.0.1', site = 'a'");
    let folder = Folder::with_plan(&format!("[node]\nsite = 'a'\n[site.a]\n[probe]\n{services}"));
    let _node = serve_on(&host, &folder);
    servers(&folder).iter().for_each(|server| assert_unknown_and_in_use(server, "it has no IPv4 route"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_server_that_the_network_cannot_reach_is_down() {
    let [host, _router] = node_and_router();
    host.run("ip route add unreachable 10.8.0.0/24; ip route add blackhole 10.7.0.0/24");
    let folder = Folder::with_plan(
        "[service.'www.example.test']\ncheck = { kind = 'tcp', port = 80, timeout = '1s' }\n\
         server.beyond-the-router.address = '10.9.0.1'\nserver.absent-from-the-link.address = '10.1.0.9'\n\
         server.unreachable.address = '10.8.0.1'\nserver.discarded.address = '10.7.0.1'",
    );
    let _node = serve_on(&host, &folder);
    let servers = servers(&folder);
    assert!(servers.iter().all(|server| server["health"] == "down"), "{servers:?}");
    // The router's word is the very error that a node without a route gets from its own kernel.
    let beyond = servers.iter().find(|server| server["server"] == "beyond-the-router").unwrap();
    assert!(beyond["reason"].as_str().unwrap().ends_with("network is unreachable"), "{beyond}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_server_that_was_down_becomes_unknown_once_it_has_long_not_been_checked() {
    let [host, _router] = node_and_router();
    let check = "check = { kind = 'tcp', port = 80, every = '100ms', timeout = '200ms' }";
    let folder = Folder::with_plan(&format!("[service.'www.example.test']\n{check}\nserver.a.address = '10.9.0.1'"));
    let _node = serve_on(&host, &folder);
    assert_eq!(servers(&folder)[0]["health"], "down");
    host.run("ip route delete default");
    wait_until("its state has lapsed", || servers(&folder)[0]["health"] == "unknown");
    assert_unknown_and_in_use(&servers(&folder)[0], "it has no IPv4 route");
}

#[test]
fn a_source_that_the_host_lacks_makes_every_kind_of_check_unknown() {
    let web = Web::start(HEALTHY, None);
    let services = service_of_each_kind(web.port, "address = '127.0.0.1', site = 'a'");
    let folder = Folder::with_plan(&format!("[site.a]\n[probe]\nsources.a = '192.0.2.77'\n{services}"));
    let _node = folder.serve();
    servers(&folder).iter().for_each(|server| assert_unknown_and_in_use(server, "it cannot send from 192.0.2.77"));
}

#[test]
fn every_kind_of_check_leaves_from_the_source_of_its_site() {
    for (number, kind) in KINDS.iter().enumerate() {
        let address = ports::address();
        let tcp = std::net::TcpListener::bind(address).unwrap();
        let udp = std::net::UdpSocket::bind(address).unwrap();
        tcp.set_nonblocking(true).and(udp.set_nonblocking(true)).unwrap();
        let folder = Folder::with_plan(&format!(
            "[site.a]\n[probe]\nsources.a = '127.0.0.7'\n[service.'s{number}.example.test']\n\
             server.a = {{ address = '127.0.0.1', site = 'a' }}\ncheck = {{ {kind}, port = {}, timeout = '200ms' }}",
            address.port()
        ));
        let _node = folder.serve();
        let mut sender = None;
        wait_until("the check arrives", || {
            let over_tcp = tcp.accept().map(|(_, peer)| peer);
            sender = over_tcp.or_else(|_| udp.recv_from(&mut [0; 512]).map(|(_, peer)| peer)).ok();
            sender.is_some()
        });
        assert_eq!(sender.unwrap().ip().to_string(), "127.0.0.7", "{kind}");
    }
}

#[test]
#[ignore = "needs root and prlimit"]
fn a_node_without_descriptors_takes_no_server_for_dead() {
    let web = Web::start(HEALTHY, None);
    let services = service_of_each_kind(web.port, "address = '127.0.0.1'");
    let by_name = format!(
        "[service.'named.example.test']\nserver.a.cname = 'localhost'\ncheck = {{ kind = 'tcp', port = {}, every = '100ms' }}\n",
        web.port
    );
    let folder = Folder::with(&format!("{AUTHORITY}{EXAMPLE}{services}{by_name}"));
    let mut node = folder.serve();
    let pid = node.process.child.id().to_string();
    output(Command::new("prlimit").args(["--pid", &pid, "--nofile=1:"]));
    let unchecked = |log: &str| log.matches("is not checked: this node cannot connect: too many open files").count();
    while unchecked(&node.process.log) < KINDS.len() + 1 {
        node.process.expect("is not checked");
    }
    assert!(!node.process.log.contains("of named.example.test is down"), "{}", node.process.log);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_name_is_down_when_its_zone_fails_and_unknown_when_the_nodes_resolver_does() {
    let host = Host::new();
    let in_own_mounts = |folder: &Folder| {
        let script = format!("mount --bind resolv.conf /etc/resolv.conf && exec {BINARY} serve");
        Node::start(host.command(&format!("cd {}; exec unshare --mount sh -c '{script}'", folder.0.path().display())))
    };
    let resolver_folder =
        Folder::with("[resolver]\nlisten = ['127.0.0.1:53']\nvalidate = false\nforward = '127.0.0.1:5300'\n");
    let mut resolver = serve_on(&host, &resolver_folder);
    let folder = Folder::with_plan(
        "[service.'www.example.test']\nall_down = 'empty'\nserver.a.cname = 'a.cdn.test'\n\
         check = { kind = 'tcp', port = 80, every = '100ms', timeout = '1s' }",
    );
    folder.write("resolv.conf", "nameserver 127.0.0.1\n");
    let node = in_own_mounts(&folder);
    wait_until("it is down", || servers(&folder)[0]["health"] == "down");

    // First the resolver is silent, and then it is gone.
    resolver.process.signal(nix::sys::signal::Signal::SIGSTOP);
    wait_until("it is unknown", || servers(&folder)[0]["health"] == "unknown");
    assert_unknown_and_in_use(&servers(&folder)[0], "its resolver does not answer");
    resolver.process.child.kill().unwrap();
    drop(node);
    let _node = in_own_mounts(&folder);
    assert_unknown_and_in_use(&servers(&folder)[0], "its resolver does not answer");
}
