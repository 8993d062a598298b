//! A zone in front of another server.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};

use hickory_proto::op::{Message, OpCode, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};

use crate::support::dns::{self, WWW, data};
use crate::support::node::{AUTHORITY, Folder, ZONE};
use crate::support::peer::{Peer, dig};
use crate::support::ports;

const RECORDS: &str =
    "www A 127.0.0.66\nwww TXT behind\nshop CNAME www\nold CNAME new.deep\nmail A 127.0.0.25\n@ MX 1 www\n";

fn in_front_of(behind: &[SocketAddr]) -> Folder {
    let services = "[service.'www.example.test'.server]\na.address = '127.0.0.80'\n[service.'new.deep.example.test'.server]\na.address = '127.0.0.81'";
    let behind: Vec<String> = behind.iter().map(ToString::to_string).collect();
    Folder::with(&format!("{AUTHORITY}[traffic]\n[zone.'example.test']\nforward = {behind:?}\n{services}"))
}

fn behind(records: &str) -> Folder {
    let folder = Folder::with_plan("");
    folder.write("example.zone", format!("{ZONE}{records}"));
    folder
}

fn ask(server: SocketAddr, name: &str, rtype: RecordType, opcode: OpCode) -> Message {
    let socket = dns::socket(server);
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii(format!("{name}example.test.")).unwrap(), rtype));
    (query.metadata.op_code, query.metadata.recursion_desired) = (opcode, true);
    socket.send(&query.to_vec().unwrap()).unwrap();
    dns::receive(&socket)
}

#[test]
fn services_answer_for_themselves_and_the_server_behind_for_the_rest() {
    let long: String = (0..60).map(|n| format!("big A 127.0.1.{n}\n")).collect();
    let back = behind(&format!("{RECORDS}{long}"));
    let dead = ports::address();
    let back = back.serve();
    let folder = in_front_of(&[dead, back.dns]);
    let node = folder.serve();
    for (name, rtype, code, answer) in [
        ("www.", RecordType::A, ResponseCode::NoError, "127.0.0.80"),
        ("www.", RecordType::TXT, ResponseCode::NoError, "behind"),
        ("MaiL.", RecordType::A, ResponseCode::NoError, "127.0.0.25"),
        ("absent.", RecordType::A, ResponseCode::NXDomain, ""),
        // What the server behind says of the services' names is not passed on.
        ("shop.", RecordType::A, ResponseCode::NoError, WWW),
        ("old.", RecordType::A, ResponseCode::NoError, "new.deep.example.test."),
        ("new.deep.", RecordType::MX, ResponseCode::NoError, ""),
        ("deep.", RecordType::NS, ResponseCode::NoError, ""),
        ("", RecordType::MX, ResponseCode::NoError, "1 www.example.test."),
    ] {
        let reply = ask(node.dns, name, rtype, OpCode::Query);
        assert_eq!(
            (reply.response_code, data(&reply), reply.authoritative, reply.additionals.len()),
            (code, answer.into(), true, 0),
            "{name} {rtype}"
        );
    }
    assert!(ask(node.dns, "big.", RecordType::A, OpCode::Query).truncation);
    let mut stream = dns::connect(node.dns);
    stream.write_all(&[dns::framed("big.example.test."), dns::framed(WWW)].concat()).unwrap();
    let lens = [(); 2].map(|()| dns::read_framed(&mut stream).answers.len());
    assert!(lens.contains(&60) && lens.contains(&1));
    assert_eq!(folder.json("report")["rcodes"], serde_json::json!({"NOERROR": 11, "NXDOMAIN": 1}));
}

#[test]
fn a_wildcard_service_spares_attribute_names_and_a_server_without_the_zone_is_passed_over() {
    let back = behind("k._domainkey CNAME keys.example.net.\nshop CNAME old.example.net.\nsub NS ns.example.net.\n");
    let lame = Folder::with(&format!("{AUTHORITY}[zone.test]\nfile = 'zone'"));
    lame.write("zone", "@ 60 SOA ns h 1 60 60 60 60\n@ NS ns\nns A 127.0.0.1\nexample NS ns\n");
    let back = back.serve();
    let lame = lame.serve();
    let folder = in_front_of(&[lame.dns, back.dns]);
    folder.write("waypost.toml", folder.read("waypost.toml").replace("'www.example", "'*.example"));
    let node = folder.serve();
    let [key, shop, sub] =
        ["k._domainkey.", "shop.", "x.sub."].map(|name| ask(node.dns, name, RecordType::TXT, OpCode::Query));
    assert_eq!([data(&key), data(&shop)], ["keys.example.net.", ""]);
    assert_eq!(sub.authorities[0].name.to_string(), "sub.example.test.");
}

#[test]
fn only_an_ordinary_question_is_passed_on_and_without_recursion() {
    let back = UdpSocket::bind("127.0.0.1:0").unwrap();
    let folder = in_front_of(&[back.local_addr().unwrap()]);
    let mut node = folder.serve();
    assert!(node.process.log.contains("no server behind"));
    for (rtype, opcode) in [
        (RecordType::AXFR, OpCode::Query),
        (RecordType::IXFR, OpCode::Query),
        (RecordType::SOA, OpCode::Update),
        (RecordType::SOA, OpCode::Notify),
    ] {
        assert!(
            [ResponseCode::Refused, ResponseCode::NotImp].contains(&ask(node.dns, "", rtype, opcode).response_code)
        );
    }
    assert_eq!(ask(node.dns, "mail.", RecordType::A, OpCode::Query).response_code, ResponseCode::ServFail);
    let passed = [(); 2].map(|()| dns::receive(&back));
    assert_eq!(
        passed.map(|query| (query.queries[0].query_type, query.recursion_desired)),
        [(RecordType::DNSKEY, false), (RecordType::A, false)]
    );
    assert_eq!(node.process.stop(), Some(0));
}

#[test]
fn a_flood_for_a_zone_whose_server_is_silent_leaves_room_for_another_zone() {
    let back = behind(RECORDS);
    let back = back.serve();
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let folder = in_front_of(&[back.dns]);
    let silent_zone = format!("\n[zone.'silent.test']\nforward = '{}'\n", silent.local_addr().unwrap());
    folder.write("waypost.toml", folder.read("waypost.toml") + &silent_zone);
    let node = folder.serve();
    // Both kinds of query leave one socket, so the node takes them in order. A reply to the flood is a refusal.
    let socket = dns::socket(node.dns);
    let mut refused = 0;
    for _ in 0..40 {
        for _ in 0..40 {
            socket.send(&dns::query("any.silent.test.", None)).unwrap();
        }
        socket.send(&dns::query("mail.example.test.", None)).unwrap();
        let mut reply = dns::receive(&socket);
        while reply.queries[0].name.to_string() != "mail.example.test." {
            refused += 1;
            reply = dns::receive(&socket);
        }
        assert_eq!(data(&reply), "127.0.0.25");
    }
    assert!(refused > 0);
}

#[test]
fn services_over_a_zone_that_is_signed_elsewhere_are_refused() {
    let signed =
        behind("@ DNSKEY 257 3 13 AAAA\n@ RRSIG SOA 13 2 300 20300101000000 20200101000000 1 example.test. AAAA\n");
    let back = signed.serve();
    let ran = in_front_of(&[back.dns]).run("check");
    assert!(ran.code == 2 && (ran.stdout + &ran.stderr).contains("is signed by the server behind"));

    signed.write(
        "waypost.toml",
        signed.read("waypost.toml") + "[service.'www.example.test'.server]\na.address = '127.0.0.80'",
    );
    let ran = signed.run("check");
    assert!(ran.code == 2 && (ran.stdout + &ran.stderr).contains("signed elsewhere"));
}

#[test]
#[ignore = "needs BIND and dig"]
fn bind_behind_answers_through_us_but_gives_no_transfer() {
    let zone = behind(RECORDS);
    let bind = Peer::bind("example.test", &zone.0.path().join("example.zone"));
    let folder = in_front_of(&[bind.address]);
    let node = folder.serve();
    let answer =
        |server, arguments: &str| dig(server, &[&arguments.split(' ').collect::<Vec<_>>()[..], &["+answer"]].concat());
    for question in [
        "mail.example.test",
        "example.test SOA +tcp",
        "example.test NS +subnet=20.0.0.0/24 +dnssec",
        "www.example.test TXT +noedns",
    ] {
        assert!(
            !answer(node.dns, question).is_empty() && answer(node.dns, question) == answer(bind.address, question),
            "{question}"
        );
    }
    assert_eq!(answer(node.dns, "shop.example.test"), ["shop.example.test. 300 IN CNAME www.example.test."]);
    assert!(answer(bind.address, "example.test AXFR").len() > 5);
    assert_eq!(answer(node.dns, "example.test AXFR"), ["; Transfer failed."]);
}
