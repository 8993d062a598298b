//! Waypost beside NSD and BIND, and behind Unbound.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use hickory_proto::op::{Message, Query, ResponseCode};
use hickory_proto::rr::{Name, Record, RecordType};

use crate::support::corpus;
use crate::support::dns::{connect, read_framed};
use crate::support::node::{AUTHORITY, Folder};
use crate::support::peer::{Peer, dig, output};

/// The start of each corpus file's name, and the zone that it holds.
const ORIGINS: [(&[&str], &str); 11] = [
    (&["bug009", "bug013", "bug052", "bug103"], "miek.nl"),
    (&["bug024", "bug077", "bug087", "bug144", "cname_", "ipseckey", "dnssec_"], "example.com"),
    (&["bug025"], "test.nl"),
    (&["bug034"], "example.nl"),
    (&["bug086", "bug101"], "spf-test.nl"),
    (&["bug090"], "text-test.nl"),
    (&["bug098"], "dnssec"),
    (&["bug236"], "bug236_rrs_before_soa.net"),
    (&["bug253"], "nibbler.net"),
    (&["dname"], "example"),
    (&["qroot-unsigned"], "example.org"),
];

fn serving(origin: &str, file: &Path) -> Folder {
    Folder::with(&format!("{AUTHORITY}[zone.'{origin}']\nfile = {file:?}"))
}

/// A record's owner and type.
fn question(record: &str) -> (&str, &str) {
    let fields: Vec<&str> = record.split(' ').collect();
    (fields[0], fields[3])
}

/// dig cannot be used for this, as it refuses some of the corpus's records.
fn send(stream: &mut TcpStream, name: &Name, rtype: RecordType) -> Message {
    let query = Message::query().add_query(Query::query(name.clone(), rtype)).to_vec().unwrap();
    stream.write_all(&[&(query.len() as u16).to_be_bytes()[..], &query].concat()).unwrap();
    read_framed(stream)
}

fn transfer(server: SocketAddr, origin: &Name) -> Vec<Record> {
    let mut stream = connect(server);
    let mut records = send(&mut stream, origin, RecordType::AXFR).answers;
    while records.len() < 2 || records[records.len() - 1].record_type() != RecordType::SOA {
        records.extend(read_framed(&mut stream).answers);
    }
    records
}

/// The status, AA, and the answer and authority sections, without their order or case.
fn essence(reply: Message) -> (ResponseCode, bool, [BTreeSet<String>; 2]) {
    let line = |record: &Record| {
        format!("{} {} {} {}", record.name, record.ttl, record.record_type(), record.data).to_lowercase()
    };
    let sections = [&reply.answers, &reply.authorities].map(|records| records.iter().map(line).collect());
    (reply.metadata.response_code, reply.metadata.authoritative, sections)
}

#[test]
#[ignore = "needs NSD and WAYPOST_CORPUS"]
fn corpus_zones_load_or_are_refused_as_by_nsd_and_then_answer_alike() {
    let mut loaded = 0;
    let mut refused = 0;
    for file in
        corpus("zones").read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.extension().is_some())
    {
        let name = file.file_name().unwrap().to_str().unwrap();
        let origin = ORIGINS
            .iter()
            .find(|(starts, _)| starts.iter().any(|start| name.starts_with(start)))
            .map_or(".", |known| known.1);
        let folder = serving(origin, &file);
        let accepted = Command::new("nsd-checkzone").arg(origin).arg(&file).output().unwrap().status.success();
        let ran = folder.run("check");
        assert_eq!(ran.code, if accepted { 0 } else { 2 }, "{name}: {}", ran.stderr);
        if !accepted {
            refused += 1;
            continue;
        }

        let node = folder.serve();
        let nsd = Peer::nsd(origin, &file);
        let mut ours = connect(node.dns);
        let mut theirs = connect(nsd.address);
        for record in transfer(nsd.address, &Name::from_ascii(origin).unwrap()) {
            let owner = &record.name;
            let below = record.name.prepend_label("x").unwrap();
            let questions = [
                (owner, record.record_type()),
                (owner, RecordType::A),
                (owner, RecordType::DS),
                (&owner.base_name(), RecordType::MX),
                (&below, RecordType::A),
            ];
            for (asked, rtype) in questions {
                assert_eq!(
                    essence(send(&mut ours, asked, rtype)),
                    essence(send(&mut theirs, asked, rtype)),
                    "{name}: {asked} {rtype}"
                );
            }
        }
        loaded += 1;
    }
    assert_eq!((loaded, refused), (21, 3));
}

#[test]
#[ignore = "needs BIND's tools"]
fn every_type_and_directive_is_read_as_bind_reads_it() {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/every-type.zone");
    let compiled =
        output(Command::new("named-compilezone").args("-q -i none -k ignore -o - example.test".split(' ')).arg(&file));
    // The cut's own NS records come as a referral, not as an answer.
    let theirs: BTreeSet<String> = compiled
        .into_iter()
        .filter(|line| !line.starts_with(';') && question(line) != ("sub.example.test.", "NS"))
        .collect();
    let folder = serving("example.test", &file);
    let node = folder.serve();
    let questions = theirs.iter().flat_map(|record| <[&str; 2]>::from(question(record)));
    let ours = BTreeSet::from_iter(dig(node.dns, &["+answer"].into_iter().chain(questions).collect::<Vec<_>>()));
    assert!(theirs.len() > 80);
    assert_eq!(ours.symmetric_difference(&theirs).collect::<Vec<_>>(), [""; 0]);
}

#[test]
#[ignore = "needs Unbound and dig"]
fn unbound_with_client_subnets_gives_two_classes_their_own_answers_and_caches_by_scope() {
    let folder = Folder::with_plan(
        "[site.fra]\n[site.nyc]\n[class.a]\nnetworks = ['10.1.0.0/16']\nprefer = ['fra']\n[class.b]\nnetworks = ['10.2.0.0/16']\nprefer = ['nyc']
        [service.'www.example.test']\nttl = '1h'\nserver.fra = { address = '192.0.2.1', site = 'fra' }\nserver.nyc = { address = '192.0.2.2', site = 'nyc' }",
    );
    let node = folder.serve();
    // The root is a stub too, so that nothing can leave loopback.
    let stubs = [".", "example.test"]
        .map(|zone| format!("stub-zone:\n name: {zone}\n stub-addr: 127.0.0.1@{}\n", node.dns.port()))
        .concat();
    let config = format!(
        "server:\n interface: 127.0.0.1@PORT\n username: \"\"\n chroot: \"\"\n directory: \"\"\n pidfile: \"\"\n use-syslog: no\n do-ip6: no\n \
         do-not-query-localhost: no\n local-zone: test. nodefault\n module-config: \"subnetcache iterator\"\n send-client-subnet: 127.0.0.1\n{stubs}"
    );
    let unbound = Peer::start("unbound", &config, "start of service");
    let ask = |subnet: &str| {
        dig(unbound.address, &["+answer", "+short", &format!("+subnet={subnet}"), "www.example.test"]).concat()
    };
    let upstream = || folder.json("status")["nodes"][0]["counters"]["client_subnets"].as_u64().unwrap();

    assert_eq!([ask("10.1.1.0/24"), ask("10.2.1.0/24")], ["192.0.2.1", "192.0.2.2"]);
    let before = upstream();
    assert_eq!([ask("10.1.200.0/24"), ask("10.2.200.0/24")], ["192.0.2.1", "192.0.2.2"]);
    assert!(before >= 2 && upstream() == before, "the rest of each /16 comes from the cache");
}
