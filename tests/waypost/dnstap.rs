//! The node's dnstap output.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;

use capture::dnstap::{ACCEPT, FINISH, READY, STOP, control_frame};

use crate::support::dns::{ask, connect, framed, query, read_framed, receive, socket};
use crate::support::node::Folder;
use crate::support::peer::output;
use crate::support::{ports, wait_until};

const NS: &str = "ns.example.test.";

/// Leaves the stream in the file `tapped`, and gives the client's UDP port.
fn record() -> (Folder, u16) {
    let collector = ports::address();
    let folder = Folder::with_plan(&format!("[metrics]\nlisten = '127.0.0.1:0'\n[dnstap]\naddress = '{collector}'"));
    let mut node = folder.serve();
    assert_eq!(ask(node.dns, NS, None), "127.0.0.1");
    wait_until("what had no collector is counted", || node.metrics().contains("waypost_dnstap_lost_total 1\n"));
    let (mut stream, _) = TcpListener::bind(collector).unwrap().accept().unwrap();
    let mut bytes = control_frame(READY);
    stream.read_exact(&mut bytes).unwrap();
    assert_eq!(bytes, control_frame(READY));
    stream.write_all(&[control_frame(ACCEPT), control_frame(FINISH)].concat()).unwrap();
    stream.read_exact(&mut bytes).unwrap();

    let udp = socket(node.dns);
    let mut tcp = connect(node.dns);
    udp.send(&query(NS, None)).unwrap();
    receive(&udp);
    tcp.write_all(&framed("nope.example.test.")).unwrap();
    read_framed(&mut tcp);
    node.process.stop();
    stream.read_to_end(&mut bytes).unwrap();
    assert!(bytes.ends_with(&control_frame(STOP)));
    folder.write("tapped", bytes);
    (folder, udp.local_addr().unwrap().port())
}

#[test]
fn each_query_and_reply_reaches_the_collector_and_none_waits_for_it() {
    let (folder, port) = record();
    let dumped = folder.run("dump tapped --format csv").stdout;
    let cells = |row: &str| [5, 7, 8, 10, 11].map(|at| row.split(',').nth(at).unwrap()).join(" ");
    let mut rows: Vec<_> = dumped.lines().skip(1).map(cells).collect();
    rows.sort();
    let expected = [
        "tcp false nope.example.test  ",
        "tcp true nope.example.test NXDOMAIN ",
        "udp false ns.example.test  ",
        "udp true ns.example.test NOERROR 127.0.0.1",
    ];
    assert_eq!(rows, expected);
    assert_eq!(dumped.matches(&format!(",127.0.0.1,{port},")).count(), 2);
}

#[test]
#[ignore = "needs dnstap-read"]
fn binds_reader_takes_it() {
    let (folder, port) = record();
    let lines = output(Command::new("dnstap-read").arg("tapped").current_dir(&folder.0));
    let has = |kind: &str| {
        lines
            .iter()
            .any(|line| line.contains(&format!("{kind} 127.0.0.1:{port} ")) && line.ends_with("ns.example.test/IN/A"))
    };
    assert!(lines.len() == 4 && has("AQ") && has("AR"), "{lines:?}");
}
