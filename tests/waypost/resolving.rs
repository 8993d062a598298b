//! The resolver in a real node, before a real authority: its commands, metrics and reloads.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::process::Command;

use serde_json::json;

use crate::support::corpus;
use crate::support::dns::{self, WWW, ask};
use crate::support::node::{BINARY, Folder, Node};
use crate::support::pcap::column;

const REGIONS: &str = "[site.a]\n[site.b]\n[class.a]\nnetworks = '30.1.0.0/16'\nprefer = 'a'\n[class.b]\nnetworks = '0.0.0.0/0'\nprefer = 'b'
[service.'www.example.test']\nttl = 600\nserver.a = { address = '127.0.0.81', site = 'a' }\nserver.b = { address = '127.0.0.82', site = 'b' }";
const CLASSES: &str =
    "[class.north]\nnetworks = '10.1.0.0/16'\nrepresent = '30.1.0.0/24'\n[class.south]\nnetworks = '20.2.0.0/16'\n";

fn config(upstream: SocketAddr, more: &str) -> String {
    format!(
        "[resolver]\nlisten = '127.0.0.1:0'\nforward = '{upstream}'\nvalidate = false\nsubnet_domains = '.'\ntrusted_forwarders = '127.0.0.1'\n{more}"
    )
}

#[test]
fn each_class_gets_its_regions_answer_and_the_node_can_say_so() {
    let origin = Folder::with_plan(REGIONS);
    let authority = origin.serve();
    let folder =
        Folder::with(&config(authority.dns, &format!("[traffic]\n[metrics]\nlisten = '127.0.0.1:0'\n{CLASSES}")));
    let mut node = folder.serve();
    let server = node.dns;
    let ask_all = || {
        ["10.1.1.0/24", "20.2.1.0/24", "10.1.2.0/24", "20.2.2.0/24"]
            .map(|subnet| ask(server, WWW, Some(subnet)))
            .join(" ")
            .replace("127.0.0.", "")
    };
    assert_eq!(ask_all(), "81 82 81 82");
    assert_eq!(origin.json("status")["nodes"][0]["counters"]["queries"]["udp"], 2);
    assert_eq!(
        folder.json("status")["resolvers"][0]["classes"][1],
        json!({"class": "north", "represent": ["30.1.0.0/24"], "queries": 2, "hits": 1, "hit_rate": 0.5, "upstream_queries": 1})
    );
    assert!(node.metrics().contains("waypost_resolver_hits_total{class=\"south\"} 1\n"));
    assert_eq!(folder.json("report")["lookups"], 4);
    assert_eq!(column(&folder.json("cache show")["entries"], "audience"), "class south class north");
    let shown = folder.run("cache show www.example.test --client 10.1.9.9").stdout;
    assert!(["class north", "30.1.0.0/24", "127.0.0.81"].iter().all(|part| shown.contains(part)), "{shown}");

    folder.write("waypost.toml", folder.read("waypost.toml").replace("30.1.", "30.2."));
    node.reload();
    assert_eq!(column(&folder.json("cache show")["entries"], "audience"), "class south");
    assert_eq!(ask_all(), "82 82 82 82");
    assert_eq!(
        [folder.run("cache flush --class south").stdout, folder.run("cache flush --all").stdout],
        ["flushed 1 entry\n"; 2]
    );
    assert_eq!(
        [folder.run("cache flush").code, folder.run("cache flush --class west").code, origin.run("cache show").code],
        [2, 1, 1]
    );
    assert_eq!(node.process.stop(), Some(0));
}

#[test]
fn with_few_descriptors_a_flood_for_a_silent_zone_leaves_sockets_for_other_names_and_commands() {
    let upstream = UdpSocket::bind("127.0.0.1:0").unwrap();
    let folder =
        Folder::with(&config(upstream.local_addr().unwrap(), "threads = 1\nrecords = 'here.test A 127.0.0.9'"));
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -n 256; exec \"$0\" serve", BINARY]).current_dir(&folder.0);
    let node = Node::start(limited);
    let flood = dns::socket(node.dns);
    for number in 0..400 {
        flood.send(&dns::query(&format!("r{number}.silent.test."), None)).unwrap();
        // Waiting for a reply keeps the flood from overrunning the node's socket.
        assert_eq!(ask(node.dns, "here.test.", None), "127.0.0.9");
    }
    flood.send(&dns::query(WWW, None)).unwrap();
    upstream.set_read_timeout(flood.read_timeout().unwrap()).unwrap();
    while dns::receive(&upstream).queries[0].name.to_string() != WWW {}
    let status = &folder.json("status")["resolvers"][0];
    assert!(status["events"]["limited"].as_u64() > Some(0), "{status}");
    assert!(status["socket_limit"].as_u64() < Some(256), "{status}");
}

#[test]
fn a_query_that_waits_holds_up_no_other_on_its_connection_and_is_answered_before_the_node_stops() {
    let upstream = UdpSocket::bind("127.0.0.1:0").unwrap();
    let folder = Folder::with(&config(upstream.local_addr().unwrap(), "records = 'here.test A 127.0.0.9'"));
    let node = folder.serve();
    let mut stream = dns::connect(node.dns);
    let socket = dns::socket(node.dns);
    stream.write_all(&[dns::framed(WWW), dns::framed("here.test.")].concat()).unwrap();
    assert_eq!(dns::data(&dns::read_framed(&mut stream)), "127.0.0.9");

    socket.send(&dns::query(WWW, None)).unwrap();
    crate::support::wait_until("both wait", || folder.json("status")["resolvers"][0]["classes"][0]["queries"] == 2);
    node.process.signal(nix::sys::signal::Signal::SIGTERM);
    let mut query = [0; 512];
    let (len, resolver) = upstream.recv_from(&mut query).unwrap();
    // Without its OPT record.
    query[11] = 0;
    upstream.send_to(&crate::support::pcap::response(&query[..len - 11], &["127.0.0.7"]), resolver).unwrap();
    assert_eq!([dns::data(&dns::read_framed(&mut stream)), dns::data(&dns::receive(&socket))], ["127.0.0.7"; 2]);
}

#[test]
fn suggested_classes_can_be_pasted_and_a_network_that_moved_joins_none() {
    let mut log = String::from("time,client,name,type,rcode,answers\n");
    let mut rng = fastrand::Rng::with_seed(1);
    for n in 0..4000 {
        let network = rng.usize(..61);
        let name = rng.usize(..6);
        // One name is the same for all, and one tells only two of the regions from the third.
        let region = if network == 60 { n % 3 } else { network / 20 }.min([0, 1, 2, 2, 2, 2][name]);
        let first = rng.usize(..3);
        log += &format!(
            "{},20.0.{network}.9,n{name}.test,A,NOERROR,9.{name}.{region}.{first} 9.{name}.{region}.{}\n",
            1_800_000_000 + n / 100,
            (first + 1) % 3
        );
    }
    let folder = Folder::with("");
    folder.write("log", log);
    let found = folder.json("classes suggest log");
    let mut classes: Vec<String> =
        found["classes"].as_array().unwrap().iter().map(|class| class["networks"].to_string()).collect();
    classes.sort();
    assert_eq!(
        classes,
        [
            r#"["20.0.0.0/20","20.0.16.0/22"]"#,
            r#"["20.0.20.0/22","20.0.24.0/21","20.0.32.0/21"]"#,
            r#"["20.0.40.0/21","20.0.48.0/21","20.0.56.0/22"]"#
        ]
    );
    assert_eq!(
        [&found["tailored_names"], &found["unplaced_networks"], &found["hit_rate"]],
        [&json!(5), &json!(1), &json!((4000.0 - 21.0) / 4000.0)]
    );
    folder.write("waypost.toml", config("127.0.0.1:9".parse().unwrap(), &folder.run("classes suggest log").stdout));
    assert_eq!(folder.run("check").stdout, "waypost.toml is valid: a resolver with 3 classes and 0 listed names\n");
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn unclassed_clients_of_one_network_and_region_share_its_least_prefix() {
    let [city, asn] = ["City", "ASN"].map(|kind| corpus(&format!("geo/GeoLite2-{kind}-Test.mmdb")));
    let folder = Folder::with(&format!(
        "geo = [{city:?}, {asn:?}]\n{}",
        config("127.0.0.1:9".parse().unwrap(), "unclassed = 'network'")
    ));
    let _node = folder.serve();
    let sent = |client: &str| folder.json(&format!("cache show {WWW} --client {client}"))["client"]["subnet"].clone();
    assert_eq!(
        ["1.128.0.1", "1.140.9.1", "89.160.20.129", "8.8.8.8"].map(sent),
        [json!("1.128.0.0/24"), json!("1.128.0.0/24"), json!("89.160.20.0/24"), json!(null)]
    );
}
