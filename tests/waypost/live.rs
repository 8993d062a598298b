//! Live sources: the node's own listeners, a dnstap socket and an interface.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use serde_json::json;

use crate::support::dns::ask;
use crate::support::node::{BINARY, EXAMPLE, Folder, Node, Process};
use crate::support::peer::output;
use crate::support::{pcap, wait_until};

#[test]
fn a_node_with_traffic_reports_its_own_queries_and_one_without_says_how() {
    let folder = Folder::with_plan("[traffic]");
    let node = folder.serve();
    ["ns.example.test.", "NS.example.test.", "wpad.corp."].iter().for_each(|name| _ = ask(node.dns, name, None));
    let report = folder.json("report");
    assert_eq!(report["kinds"], json!({"canonical": 2, "overloaded": 0, "unwanted": 1}));
    assert_eq!(report["names"][0], json!({"name": "ns.example.test", "lookups": 2, "clients": 1}));
    assert!(folder.run("top --format csv").stdout.contains("Sources,127.0.0.1,3\n"));

    let plain = Folder::with_plan("");
    let _node = plain.serve();
    assert!(plain.run("report").stderr.contains("add a [traffic] table"));
}

#[test]
fn a_dnstap_sender_gets_its_handshake_and_its_frames_are_read() {
    let folder = Folder::with("");
    let mut dump = Process::start(folder.command("dump unix:tap"));
    let path = folder.0.path().join("tap");
    wait_until("it listens", || UnixStream::connect(&path).is_ok());
    let control = |kind: u8| {
        [&[0, 0, 0, 0, 0, 0, 0, 34, 0, 0, 0, kind, 0, 0, 0, 1, 0, 0, 0, 22][..], b"protobuf:dnstap.Dnstap"].concat()
    };
    let mut sender = UnixStream::connect(&path).unwrap();
    let mut accept = [0; 42];
    sender.write_all(&control(4)).and_then(|()| sender.read_exact(&mut accept)).unwrap();
    assert_eq!(accept[..], control(1));

    let query = pcap::query(7, "a.com", "MX");
    let message = [&[0x08, 5, 0x18, 3, 0x22, 4, 10, 0, 0, 1, 0x52, query.len() as u8][..], &query].concat();
    sender
        .write_all(
            &[&control(2)[..], &[0, 0, 0, message.len() as u8 + 2, 0x72, message.len() as u8], &message].concat(),
        )
        .unwrap();
    dump.expect("10.0.0.1 > - tls 7 query a.com MX");
    assert_eq!((dump.stop(), path.exists()), (Some(0), false));
}

#[test]
#[ignore = "needs root, iproute2 and dig"]
fn an_interface_shows_each_packet_once() {
    let folder = Folder::with(&format!("[authority]\nlisten = ['127.0.0.1:53']\n{EXAMPLE}"));
    let mut command = Command::new("unshare");
    command.args(["--net", "sh", "-c", "ip link set lo up && exec \"$0\" serve", BINARY]).current_dir(&folder.0);
    let node = Node::start(command);
    let inside = |arguments: &[&str]| {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &node.process.child.id().to_string()]).args(arguments);
        command
    };
    for device in ["lo", "any"] {
        let mut top = Process::start(inside(&[BINARY, "top", device, "-r", "2", "--format", "csv"]));
        let sockets = format!("/proc/{}/net/packet", node.process.child.id());
        wait_until("it captures", || {
            std::fs::read_to_string(&sockets).unwrap().contains(if device == "lo" {
                " 3    0003"
            } else {
                " 2    0003"
            })
        });
        output(&mut inside(&["dig", "-r", "@127.0.0.1", "ns.example.test", "ns.example.test", "+tcp"]));
        assert_eq!(top.expect("Sources"), "Sources,127.0.0.1,2");
    }
}
