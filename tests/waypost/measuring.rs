//! Signals on real sockets: the kinds of check, the probe, pins through a crash, and `replay`.

use std::io::{Read, Write};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::dns::{self, WWW, ask};
use crate::support::node::{AUTHORITY, EXAMPLE, Folder, addresses};
use crate::support::pcap::column;
use crate::support::{ports, wait_until};

const SITES: &str = "[site.a]\n[site.b]\n";
const SERVERS: &str =
    "server.a = { address = '127.0.0.1', site = 'a' }\nserver.b = { address = '127.0.0.2', site = 'b' }\n";

/// Says `greeting`, and then gives each connection what `reply` makes of its request. Returns the port.
fn server(greeting: &'static str, reply: fn(&str) -> String) -> u16 {
    let listener = ports::listener();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut request = [0; 2048];
            let len = stream.write_all(greeting.as_bytes()).and_then(|()| stream.read(&mut request)).unwrap_or(0);
            let _ = stream.write_all(reply(&String::from_utf8_lossy(&request[..len])).as_bytes());
        }
    });
    port
}

fn page(request: &str) -> String {
    let body = match request.split(' ').nth(1).unwrap_or_default() {
        "/live.m3u8" => "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nsd/index.m3u8\n",
        "/sd/index.m3u8" => "#EXTM3U\n#EXT-X-TARGETDURATION:60\n#EXTINF:2,\n7.ts\n",
        "/ended.m3u8" => "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n/sd/7.ts\n#EXT-X-ENDLIST\n",
        "/hollow.m3u8" => "#EXTM3U\n#EXT-X-TARGETDURATION:60\n#EXTINF:2,\ngone.ts\n",
        "/sd/7.ts" => "G",
        "/metrics" => "busy{pool=\"a\",n=\"1\"} 3\nbusy{pool=\"a\",n=\"2\"} 4.5\nbusy{pool=\"b\"} 100\n",
        _ => return "HTTP/1.1 404 Not Found\r\n\r\n".into(),
    };
    format!("HTTP/1.1 200 OK\r\n\r\n{body}")
}

/// Gives each check a service of its own, and returns their servers' status.
pub fn checked(checks: &[String]) -> (Folder, crate::support::node::Node, Vec<Value>) {
    let service = |(at, check): (usize, &String)| {
        format!("[service.'s{at:02}.example.test']\ncheck = {check}\nserver.x.address = '127.0.0.1'\n")
    };
    let folder = Folder::with_plan(&checks.iter().enumerate().map(service).collect::<String>());
    let node = folder.serve();
    let servers = folder.json("status")["servers"].as_array().unwrap().clone();
    (folder, node, servers)
}

#[test]
fn each_kind_of_check_passes_a_good_server_and_says_what_is_wrong_with_a_bad_one() {
    let web = server("", page);
    let peer = Folder::with_plan("[probe]\n[metrics]\nlisten = '127.0.0.1:0'");
    let peer = peer.serve();
    let name_server = peer.dns.port();
    let agent = addresses(&peer.process.log, "metrics on http://")[0].port();
    let rtsp = server("", |request| {
        format!("RTSP/1.0 {}\r\n\r\n", if request.contains("/cam ") { "200 OK" } else { "404 Not Found" })
    });
    let cases = [
        (
            format!(
                "'ftp', port = {}",
                server("120 soon\r\n220-hello\r\n230 not yet\r\n220 ready\r\n", |_| String::new())
            ),
            "up",
        ),
        (format!("'ftp', port = {}", server("421 too many users\r\n", |_| String::new())), "421 too many users"),
        (format!("'stream', port = {web}, path = '/live.m3u8'"), "up"),
        (format!("'stream', port = {web}, path = '/ended.m3u8'"), "the stream has ended"),
        (format!("'stream', port = {web}, path = '/ended.m3u8', live = false"), "up"),
        (format!("'stream', port = {web}, path = '/hollow.m3u8'"), "its newest segment: status 404"),
        (format!("'stream', port = {web}, path = '/metrics'"), "is not an HLS playlist"),
        (format!("'stream', protocol = 'rtsp', port = {rtsp}, path = '/cam'"), "up"),
        (format!("'stream', protocol = 'rtsp', port = {rtsp}"), "404 Not Found"),
        (format!("'dns', port = {name_server}, name = 'ns.example.test', expect = '127.0.0.1'"), "up"),
        (format!("'dns', port = {name_server}, name = 'ns.example.test', expect = '127.0.0.9'"), "lacks 127.0.0.9"),
        (format!("'dns', port = {name_server}, name = 'other.test'"), "REFUSED"),
        (format!("'prometheus', port = {web}, metric = 'busy', labels.pool = 'a'"), "up"),
        (format!("'agent', port = {agent}"), "up"),
        (format!("'agent', port = {web}"), "unknown"),
    ];
    let (_folder, _node, servers) = checked(&cases.each_ref().map(|(check, _)| format!("{{ kind = {check} }}")));
    for ((check, expected), server) in cases.iter().zip(&servers) {
        assert!(
            server["health"] == *expected || server["reason"].as_str().is_some_and(|reason| reason.contains(expected)),
            "{check}: {server}"
        );
    }
    assert_eq!([&servers[12]["load"], &servers[14]["load"]], [7.5, 1000.0]);
    assert!(servers[0]["load"].as_f64().unwrap() > 0.0 && servers[13]["load"] != 1000.0);
}

#[test]
fn a_probe_keeps_to_its_networks_and_its_rate_and_its_figures_survive_a_restart() {
    let probe = "[probe]\nnetworks = '127.1.0.0/16'\nmethods = 'udp'\nrate = 20\nsources = { a = '127.0.0.1' }\n";
    let folder = Folder::with_plan(&format!("{probe}{SITES}[service.'www.example.test']\n{SERVERS}"));
    let mut node = folder.serve();
    let start = std::time::Instant::now();
    let ask_from = |source: String| {
        let socket = std::net::UdpSocket::bind((source, 0)).unwrap();
        socket.connect(node.dns).and_then(|()| socket.send(&dns::query(WWW, Some("127.1.250.0/24")))).unwrap();
        dns::receive(&socket);
    };
    wait_until("ten networks are measured", || {
        (0..200).for_each(|network| ask_from(format!("127.{}.{}.1", 2 - network % 2, network / 2)));
        folder.json("status")["nodes"][0]["measured_networks"].as_u64() >= Some(10)
    });
    let probed = folder.json("status")["nodes"][0]["measured_networks"].as_f64().unwrap();
    assert!(2.0 * probed <= 20.0 * start.elapsed().as_secs_f64() + 2.0, "{probed} networks in {:?}", start.elapsed());

    assert_eq!(node.process.stop(), Some(0));
    let _node = folder.serve();
    let source = |client: &str| {
        folder.json(&format!("explain {WWW} --client {client}"))["servers"][0]["score"]["latency_source"].clone()
    };
    assert!((0..100).any(|network| source(&format!("127.1.{network}.1")) == "measured"));
    assert_eq!(["127.2.0.1", "127.1.250.1"].map(source), ["unknown", "unknown"]);
}

#[test]
fn a_tcp_connection_gives_a_passive_figure_if_that_is_asked_for() {
    let folder = Folder::with(&format!(
        "measure.passive = true\nnode.site = 'a'\n{AUTHORITY}{EXAMPLE}{SITES}[service.'www.example.test']\n{SERVERS}"
    ));
    let node = folder.serve();
    let mut stream = dns::connect(node.dns);
    stream.write_all(&dns::framed(WWW)).unwrap();
    dns::read_framed(&mut stream);
    wait_until("it is measured", || {
        folder.json(&format!("explain {WWW} --client 127.0.0.1"))["servers"][0]["score"]["latency_source"] == "measured"
    });
}

#[test]
fn a_pin_survives_a_crash_and_a_newer_file_is_refused_untouched() {
    let plan = |site: &str| {
        format!(
            "{AUTHORITY}{EXAMPLE}{SITES}[class.all]\nnetworks = '0.0.0.0/0'\nprefer = '{site}'\n[service.'www.example.test']\nsticky = true\n{SERVERS}"
        )
    };
    let folder = Folder::with(&plan("a"));
    let node = folder.serve();
    assert_eq!(ask(node.dns, WWW, Some("20.0.1.0/24")), "127.0.0.1");
    wait_until("the pin is on disk", || folder.0.path().join("data/pins").exists());
    node.process.signal(Signal::SIGKILL);
    drop(node);

    folder.write("waypost.toml", plan("b"));
    let whole = folder.bytes("data/pins");
    for (ending, warns) in [(&[1, 0, 0, 0, 9][..], false), (&[0xff; 50], true)] {
        folder.write("data/pins", [&whole, ending].concat());
        let node = folder.serve();
        assert_eq!(
            ["20.0.1.0/24", "20.0.2.0/24"].map(|subnet| ask(node.dns, WWW, Some(subnet))),
            ["127.0.0.1", "127.0.0.2"]
        );
        assert_eq!(node.process.log.contains("pins is damaged"), warns);
    }
    folder.write("data/pins", "waypost pins, version 2\n");
    assert!(folder.run("serve").stderr.contains("format version 2"));
    assert_eq!(folder.read("data/pins"), "waypost pins, version 2\n");
}

#[test]
fn replay_sets_an_edited_plan_or_a_failed_site_beside_the_live_one() {
    let plan = |cost: u32| {
        let class = |name: &str, network: &str, a: u32, b: u32| {
            format!("[class.{name}]\nnetworks = '{network}'\nlatency = {{ a = '{a}ms', b = '{b}ms' }}\n")
        };
        format!(
            "{AUTHORITY}{EXAMPLE}[site.a]\ncost = {cost}\n[site.b]\n{}{}[service.'www.example.test']\n{SERVERS}",
            class("near", "20.1.0.0/16", 10, 110),
            class("between", "20.2.0.0/16", 30, 50)
        )
    };
    let folder = Folder::with(&plan(0));
    folder.write(
        "log",
        format!(
            "client,name,subnet,count\n20.1.0.1,{WWW},,3\n20.1.0.1,{WWW},20.2.7.0/24,1\n20.1.0.1,ns.example.test,,5\n"
        ),
    );
    let failed = folder.json("replay log --fail a");
    assert_eq!((&failed["moved_share"], &failed["candidate"]["latency_ms"]), (&json!(1.0), &json!(95.0)));

    let _node = folder.serve();
    folder.write("waypost.toml", plan(50));
    let edited = folder.json("replay log");
    assert_eq!(["live_share", "candidate_share"].map(|side| column(&edited["sites"], side)), ["1.0 0.0", "0.75 0.25"]);
    assert_eq!(
        edited["moves"],
        json!([{"network": "20.2.7.0/24", "service": "www.example.test", "from": "a", "to": "b", "queries": 1, "live_ms": 30.0, "candidate_ms": 50.0}])
    );
    assert_eq!((&edited["queries"], column(&folder.json("status")["servers"], "answers")), (&json!(9), "0 0".into()));

    folder.run("drain b");
    assert_eq!(folder.json("replay log")["moved_share"], 0.0);
    assert_eq!(folder.run("replay log --fail c").code, 2);
}

#[test]
fn replay_fails_only_the_server_that_is_down_where_checks_are_shared() {
    let listeners = [(); 2].map(|()| ports::listener());
    let [open, closed] = listeners
        .each_ref()
        .map(|listener| format!("{{ kind = 'tcp', port = {} }}", listener.local_addr().unwrap().port()));
    let [_open, gone] = listeners;
    drop(gone);
    let service = |name: &str, checks: &str| {
        format!(
            "[service.'{name}.example.test']\ncheck = [{checks}]\nserver.a = {{ address = '127.0.0.1', site = 'a' }}\nserver.b = {{ address = '127.0.0.2', site = 'b' }}\n"
        )
    };
    let folder = Folder::with(&format!(
        "{AUTHORITY}{EXAMPLE}[site.a]\n[site.b]\n{}{}",
        service("www", &open),
        service("api", &format!("{open}, {closed}"))
    ));
    folder.write("log", format!("client,name\n20.1.0.1,{WWW}\n"));
    let _node = folder.serve();
    let replayed = folder.json("replay log");
    assert_eq!((&replayed["moved_share"], &replayed["sites"][0]["candidate_share"]), (&json!(0.0), &json!(1.0)));
}
