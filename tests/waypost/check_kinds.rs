//! A check's `headers`, `address` and `pattern`, and the kinds `ping` and `grpc`.

use std::process::Command;

use serde_json::Value;

use crate::measuring::checked;
use crate::support::host::Host;
use crate::support::node::{BINARY, EXAMPLE, Folder, Node, Process};
use crate::support::web::{HEALTHY, Web};
use crate::support::{ports, wait_until};

#[track_caller]
fn assert_verdict(server: &Value, expected: &str) {
    let has_reason = server["reason"].as_str().is_some_and(|reason| reason.contains(expected));
    assert!(server["health"] == expected || has_reason, "not {expected}: {server}");
}

#[test]
fn headers_reach_the_server_and_their_values_are_never_shown() {
    let web = Web::start("HTTP/1.1 401 Unauthorized\r\n\r\n", None);
    let headers = "{ Authorization = 'Bearer sesame', user-agent = 'mine', Host = 'app.test' }";
    let (folder, node, _) = checked(&[format!("{{ kind = 'http', port = {}, headers = {headers} }}", web.port)]);
    wait_until("the request is recorded", || !web.requests("GET").is_empty());
    let request = &web.requests("GET")[0];
    for line in ["Authorization: Bearer sesame\n", "User-Agent: mine\n", "Host: app.test\n"] {
        assert!(request.contains(line), "{request}");
    }
    assert!(!request.contains("waypost/"), "{request}");

    wait_until("the state is stored", || folder.0.path().join("data/health.json").exists());
    let commands = ["status", "status --format json"];
    let outputs = commands.map(|command| folder.run(command).stdout);
    for shown in outputs.into_iter().chain([folder.read("data/health.json"), node.process.log.clone()]) {
        assert!(shown.contains("with authorization") && !shown.contains("sesame"), "{shown}");
    }
}

#[test]
fn a_pattern_must_match_the_body_beside_any_expected_text() {
    let chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n7\r\ndb=up\nl\r\n5\r\nag=12\r\n0\r\n\r\n";
    let web = Web::start(chunked, None);
    let cases = [
        (r"pattern = '^lag=\d{1,2}$'", "up"),
        (r"pattern = '^lag=\d$'", "does not match"),
        ("pattern = 'db=(up|slow)', expect = 'lag=12'", "up"),
        ("pattern = 'db=(up|slow)', expect = 'cache'", "lacks \"cache\""),
        ("pattern = 'cache', expect = 'db'", "does not match"),
    ];
    let (_folder, _node, servers) =
        checked(&cases.map(|(keys, _)| format!("{{ kind = 'http', port = {}, {keys} }}", web.port)));
    servers.iter().zip(cases).for_each(|(server, (_, expected))| assert_verdict(server, expected));
}

#[test]
fn another_address_is_tested_in_place_of_the_servers_and_public_only_applies_to_it() {
    let web = Web::start(HEALTHY, None);
    let service = |name: &str, server: &str, tested: &str, more: &str| {
        format!(
            "[service.'{name}.example.test']\n{more}\nserver.a = {{ {server} }}\n\
             check = {{ kind = 'http', port = {}, path = '/{name}', address = '{tested}' }}\n",
            web.port
        )
    };
    let folder = Folder::with_plan(
        &[
            service("a", "address = '127.0.0.99'", "127.0.0.1", ""),
            service("b", "address = '127.0.0.1'", "127.0.0.99", ""),
            service("c", "address = '127.0.0.99'", "localhost", ""),
            service("d", "cname = 'ns.example.test'", "localhost", "public_only = true"),
        ]
        .concat(),
    );
    let _node = folder.serve();
    let servers = &folder.json("status")["servers"];
    for (position, expected) in ["up", "down", "up", "public"].into_iter().enumerate() {
        assert_verdict(&servers[position], expected);
    }
    assert!(web.requests("GET /d ").is_empty());

    let private = Folder::with_plan(&service("e", "cname = 'ns.example.test'", "127.0.0.1", "public_only = true"));
    assert!(private.run("check").stderr.contains("127.0.0.1, which is not public"));
}

#[test]
fn check_names_each_fault_in_the_new_keys_and_repeats_no_secret() {
    let cases = [
        (
            "'http', headers = { A = \"sesame\\r\\nB: 1\" }",
            "the value of header `A` must be text in quotes, on one line",
        ),
        ("'http', headers = { A = 1 }", "the value of header `A`"),
        ("'http', headers = { 'A: sesame' = '' }", "a header's name must be"),
        ("'http', headers = 'A: sesame'", "`headers` must be a table"),
        ("'http', headers = { Content-Length = '5' }", "would change how the request is sent"),
        ("'http', headers = { A = 'sesame', a = '2' }", "is set twice"),
        ("'http', host = 'a.test', headers = { Host = 'b.test' }", "sets the Host header too"),
        ("'grpc', port = 1, headers = { grpc-timeout = '1S' }", "belongs to gRPC itself"),
        ("'grpc'", "has no default port"),
        ("'ping', port = 1", "unknown key `port` in a ping check"),
        ("'ping', address = '127.0.0.1:80'", "with no port"),
        ("'ping', address = '224.0.0.1'", "one host's"),
        ("'ping', address = '127.1'", "one host's"),
        ("'http', pattern = '(a'", "unclosed group"),
        ("'http', pattern = '(a{1000}){1000}'", "too large"),
        ("'ping', from = ['fra', 'nyx']", "unknown site `nyx`"),
        ("'ping', from = []", "empty list"),
        ("'ping', from = 0", "a number of sites from 1"),
        ("'ping', from = true", "a number of sites from 1"),
    ];
    let service = |(number, (keys, _)): (usize, &(&str, &str))| {
        format!(
            "service.'s{number}.example.test' = {{ server.a.address = '127.0.0.1', check = {{ kind = {keys} }} }}\n"
        )
    };
    let services: String = cases.iter().enumerate().map(service).collect();
    let said = Folder::with(&format!("{services}[site.fra]\n{EXAMPLE}")).run("check").stderr;
    for (line, (keys, expected)) in (1..).zip(cases) {
        let place = format!("waypost.toml:{line}:");
        assert!(said.lines().any(|it| it.starts_with(&place) && it.contains(expected)), "{keys}: {said}");
    }
    assert!(!said.contains("sesame"), "{said}");
}

#[test]
#[ignore = "needs grpcio and grpcio-health-checking"]
fn a_grpc_check_asks_the_health_service_in_plain_and_over_tls() {
    let [plain, tls, bare, closed] = [(); 4].map(|()| ports::port());
    let made = rcgen::generate_simple_self_signed(["app.test".into()]).unwrap();
    let home = Folder::with("");
    home.write("ca.pem", made.cert.pem());
    home.write("key.pem", made.signing_key.serialize_pem());
    let mut command = Command::new("python3");
    command.args(["-c", include_str!("grpc_server.py")]).args([plain, tls, bare].map(|port| port.to_string()));
    command.current_dir(&home.0);
    let mut server = Process::start(command);
    server.expect("ready");

    let web = Web::start(HEALTHY, None);
    let secure = format!("{tls}, tls = true, ca = {:?}", home.0.path().join("ca.pem"));
    let cases = [
        (format!("{plain}, headers = {{ X-Token = 'sesame' }}"), "up"),
        (format!("{plain}, service = 'shop.Cart'"), "up"),
        (format!("{plain}, service = '{}'", "x".repeat(300)), "up"),
        (format!("{plain}, service = 'shop.Till'"), "it says NOT_SERVING"),
        (format!("{plain}, service = 'shop.Gone'"), "does not know the service `shop.Gone`"),
        (format!("{secure}, host = 'app.test', service = 'shop.Cart'"), "up"),
        (format!("{secure}, host = 'other.test'"), "not valid for name"),
        (format!("{tls}, tls = true, verify = false"), "up"),
        (format!("{tls}"), "see the check's `port` and `tls`"),
        (format!("{plain}, tls = true, verify = false"), "TLS"),
        (format!("{bare}"), "it has no health service"),
        (format!("{}", web.port), "no gRPC reply"),
        (format!("{closed}"), "refused"),
    ];
    let checks = cases.each_ref().map(|(keys, _)| format!("{{ kind = 'grpc', timeout = '10s', port = {keys} }}"));
    let (_folder, _node, servers) = checked(&checks);
    servers.iter().zip(cases).for_each(|(server, (_, expected))| assert_verdict(server, expected));
    server.expect("'x-token': 'sesame'");
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_ping_follows_both_families_by_any_permitted_socket_and_is_unknown_without_one() {
    let host = Host::new();
    host.run(
        "ip address add fd00::2/128 dev lo
         nft 'add table inet t; add chain inet t in { type filter hook input priority 0; }
              add rule inet t in ip daddr 127.0.0.2 drop; add rule inet t in ip6 daddr fd00::2 drop
              add rule inet t in ip daddr 127.0.0.3 icmp type echo-request numgen inc mod 2 0 drop'",
    );
    let servers = ["127.0.0.1", "::1", "127.0.0.2", "fd00::2", "127.0.0.3"];
    let servers: String =
        (0..).zip(servers).map(|(n, address)| format!("server.s{n}.address = '{address}'\n")).collect();
    let health = |node_keys: &str, wrapper: &str| {
        let folder = Folder::with(&format!(
            "{node_keys}\n[authority]\nlisten = '127.0.0.1:0'\n{EXAMPLE}[service.'www.example.test']\n\
             check = {{ kind = 'ping', timeout = '900ms' }}\n{servers}"
        ));
        let path = folder.0.path().display();
        let _node = Node::start(host.command(&format!("cd {path}; chmod 755 .; exec {wrapper} {BINARY} serve")));
        folder.json("status")["servers"].take()
    };
    let states = |servers: &Value| crate::support::pcap::column(servers, "health");
    let without_raw_sockets = "setpriv --bounding-set -net_raw";

    assert_eq!(states(&health("", "")), "up up down down up");
    assert_eq!(states(&health("node.user = 'nobody'", "")), "up up down down up");
    let refused = health("", without_raw_sockets);
    assert_eq!(states(&refused), ["unknown"; 5].join(" "));
    assert_verdict(&refused[0], "grant CAP_NET_RAW");
    host.run("echo 0 0 >/proc/sys/net/ipv4/ping_group_range");
    assert_eq!(states(&health("", without_raw_sockets)), "up up down down up");
}
