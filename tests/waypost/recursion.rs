//! The resolver beside Unbound, under a root that BIND's tools sign and NSD serves, in a network namespace.

use std::process::Command;

use crate::support::host::Host;
use crate::support::node::{BINARY, Folder, Node, Process};
use crate::support::peer::{Peer, output};

const OURS: &str = "127.0.0.20";
const UNBOUND: &str = "127.0.0.21";
/// Finds the same by asking Unbound.
const FORWARDING: &str = "127.0.0.22";
const RECORDS: &str = "www A 198.18.0.1\nWWW MX 1 Mail.Example.\nalias CNAME www\nout CNAME www.insecure.test.\n*.wild A 198.18.0.2\n\
    *.hop CNAME www\na.empty TXT deep\nold DNAME wild\nloop CNAME loop2\nloop2 CNAME loop\ngone CNAME absent\n\
    srv SRV 1 1 1 Target.Example.\nnaptr NAPTR 1 1 \"U\" \"E2U\" \"\" Next.Example.\nchild NS ns.test.\n";
const QUESTIONS: [&str; 23] = [
    "www",
    "www MX",
    "www TXT",
    "alias",
    "alias CNAME",
    "out",
    "x.wild",
    "y.x.wild",
    "x.wild TXT",
    "wild",
    "x.hop",
    "empty",
    "a.empty TXT",
    "x.old",
    "absent",
    "x.absent.empty",
    "loop",
    "gone",
    "srv SRV",
    "naptr NAPTR",
    "www.child",
    "child DS",
    "big TXT",
];
/// Each leaf's algorithm, `dnssec-signzone`'s flags, and the reply to its `www`.
const LEAVES: [(&str, &str, &str, &str); 13] = [
    ("secure", "ECDSAP256SHA256", "", "NOERROR ad"),
    ("hashed", "RSASHA256", "-3 ab12 -H 5", "NOERROR ad"),
    ("optout", "ED25519", "-3 - -A", "NOERROR ad"),
    ("p384", "ECDSAP384SHA384", "-3 -", "NOERROR ad"),
    ("sha512", "RSASHA512", "", "NOERROR ad"),
    ("sha1", "RSASHA1", "", "NOERROR ad"),
    ("insecure", "", "", "NOERROR"),
    ("island", "ED25519", "", "NOERROR"),
    ("expired", "ED25519", "-P -s 20200101000000 -e 20200201000000", "SERVFAIL"),
    ("early", "ED25519", "-P -s now+864000 -e now+964000", "SERVFAIL"),
    ("altered", "ED25519", "", "SERVFAIL"),
    ("rekeyed", "ED25519", "", "SERVFAIL"),
    ("stripped", "ED25519", "", "SERVFAIL"),
];
const ODD_DELEGATIONS: &str = "lame NS ns.root.\nhalf NS ns.root.\nhalf NS ns.six\ndead NS ns.dead\nns.dead A 127.0.0.99\nns.six AAAA fd00::53\n\
    six NS ns.six\nglueless NS far.secure.test.\nring NS ns.ring2\nring2 NS ns.ring\n";

/// Writes the zone to NAME.zone, and returns its DS records.
pub fn write_zone(folder: &Folder, zone: &str, records: &str, algorithm: &str, flags: &str) -> String {
    let file = format!("{zone}zone");
    folder.write(&file, format!("$ORIGIN {zone}\n$TTL 300\n@ SOA ns.test. h.test. 1 2h 30m 2w 60\n{records}"));
    if algorithm.is_empty() {
        return String::new();
    }
    let script = format!(
        "mkdir {zone}keys; cd {zone}keys; dnssec-keygen -q -a {algorithm} {zone} >&2; key=$(dnssec-keygen -q -f KSK -a {algorithm} {zone})
         dnssec-signzone -S -O full {flags} -o {zone} -f signed ../{file} >&2; mv signed ../{file}; dnssec-dsfromkey -2 $key"
    );
    output(Command::new("sh").args(["-ec", &script]).current_dir(&folder.0)).join("\n") + "\n"
}

fn write_zones(folder: &Folder) -> Vec<String> {
    let big: String = (0..30).map(|n| format!("big TXT {n:0100}\n")).collect();
    let mut tld = format!("@ NS ns.tld\nns.tld A 127.0.0.11\nns A 127.0.0.12\n{ODD_DELEGATIONS}");
    let mut zones = Vec::new();
    for (name, algorithm, flags, _) in LEAVES {
        let zone = format!("{name}.test.");
        let records = format!("@ NS ns.test.\nfar A 127.0.0.13\n{RECORDS}{big}")
            .replace("child NS ns.test.", "child NS ns.six.test.");
        let ds = write_zone(folder, &zone, &records, algorithm, flags);
        let file = format!("{zone}zone");
        match name {
            "altered" => folder.write(&file, folder.read(&file).replace("198.18.0.", "198.18.6.")),
            "stripped" => _ = write_zone(folder, &zone, &records, "", ""),
            "rekeyed" => {
                std::fs::remove_dir_all(folder.0.path().join(format!("{zone}keys"))).unwrap();
                write_zone(folder, &zone, &records, algorithm, flags);
            }
            _ => {}
        }
        tld += &format!("{name} NS ns\n{}", if name == "island" { "" } else { &ds });
        zones.push(zone);
    }
    let ds = write_zone(folder, "test.", &tld, "ECDSAP256SHA256", "-3 - -A");
    let root = format!("@ NS ns.root.\nns.root A 127.0.0.10\ntest NS ns.tld.test.\nns.tld.test A 127.0.0.11\n{ds}");
    folder.write("anchor", write_zone(folder, ".", &root, "RSASHA256", ""));
    folder.write("hints", ". 3600 NS ns.root.\nns.root. 3600 A 127.0.0.10\n");
    zones
}

pub fn nsd(host: &Host, folder: &Folder, addresses: &[&str], zones: &[String]) -> Peer {
    let listen: String = addresses.iter().map(|address| format!(" ip-address: {address}\n")).collect();
    let zones: String = zones
        .iter()
        .map(|zone| format!("zone:\n name: {zone}\n zonefile: {:?}\n", folder.0.path().join(format!("{zone}zone"))))
        .collect();
    Peer::start_on(Some(host), "nsd", &format!("server:\n{listen}{}{zones}", Peer::NSD_SETTINGS), "nsd started")
}

/// The code, `ad` if it is set, and the answer's records in order, without their TTLs.
fn dig(host: &Host, server: &str, question: &str) -> String {
    let lines = host
        .run(&format!("dig -r @{server} +noall +comments +answer +dnssec +nocrypto +tries=1 +timeout=25 {question}"));
    let status = lines.iter().find_map(|line| line.split("status: ").nth(1)?.split(',').next()).unwrap();
    let is_secure = lines.iter().any(|line| line.starts_with(";; flags") && line.contains(" ad"));
    let without_ttl = |line: &String| {
        line.split(' ').enumerate().filter(|(at, _)| *at != 1).map(|(_, word)| word.to_lowercase() + " ").collect()
    };
    let mut records: Vec<String> =
        lines.iter().filter(|line| !line.starts_with(';') && status != "SERVFAIL").map(without_ttl).collect();
    records.sort();
    format!("{status}{}\n{}", if is_secure { " ad" } else { "" }, records.join("\n"))
}

#[test]
#[ignore = "needs root, iproute2, NSD, Unbound, dig and BIND's signing tools"]
fn it_agrees_with_unbound_on_secure_insecure_bogus_lame_and_looping_zones() {
    let host = Host::new();
    let folder = Folder::with("");
    host.run("ip address add fd00::53/128 dev lo nodad");
    let leaves = write_zones(&folder);
    let below: Vec<String> = leaves
        .iter()
        .map(|leaf| format!("child.{leaf}"))
        .chain(["half", "six", "glueless"].map(|name| format!("{name}.test.")))
        .collect();
    below.iter().for_each(|zone| {
        _ = write_zone(
            &folder,
            zone,
            &format!(
                "@ NS ns.six.test.\nwww A 198.18.0.9\n{}",
                if zone == "six.test." { "ns AAAA fd00::53\n" } else { "" }
            ),
            "",
            "",
        )
    });
    let _servers = [
        nsd(&host, &folder, &["127.0.0.10"], &[".".into()]),
        nsd(&host, &folder, &["127.0.0.11"], &["test.".into()]),
        nsd(&host, &folder, &["127.0.0.12"], &leaves),
        nsd(&host, &folder, &["127.0.0.13", "fd00::53"], &below),
    ];
    let made = rcgen::generate_simple_self_signed(["dns.test".into()]).unwrap();
    folder.write("ca.pem", made.cert.pem());
    folder.write("key.pem", made.signing_key.serialize_pem());
    let unbound = format!(
        "server:\n interface: {UNBOUND}\n interface: {UNBOUND}@853\n username: \"\"\n chroot: \"\"\n pidfile: \"\"\n use-syslog: no\n directory: {:?}\n \
         root-hints: hints\n trust-anchor-file: anchor\n do-not-query-localhost: no\n local-zone: test. nodefault\n aggressive-nsec: no\n \
         tls-service-key: key.pem\n tls-service-pem: ca.pem\n",
        folder.0.path()
    );
    let _unbound = Peer::start_on(Some(&host), "unbound", &unbound, "start of service");
    let serve = |address: &str, upstream: &str| {
        folder.write(
            address,
            format!(
                "data_dir = '{address}.data'\n[resolver]\nlisten = '{address}:53'\ntrust_anchor = 'anchor'\n{upstream}"
            ),
        );
        let mut command = host.command(&format!("exec {BINARY} serve -c {address}"));
        command.current_dir(&folder.0);
        Node::start(command)
    };
    let _nodes = [
        serve(OURS, "root_hints = 'hints'"),
        serve(FORWARDING, &format!("forward = 'tls://{UNBOUND}#dns.test'\nca = 'ca.pem'")),
    ];

    let odd = [
        ("lame", "SERVFAIL"),
        ("half", "NOERROR"),
        ("dead", "SERVFAIL"),
        ("six", "NOERROR"),
        ("glueless", "NOERROR"),
        ("ring", "SERVFAIL"),
    ];
    let stated = LEAVES.iter().map(|(name, .., reply)| (*name, *reply)).chain(odd);
    for (name, reply) in stated.clone() {
        assert_eq!(dig(&host, OURS, &format!("www.{name}.test")).lines().next(), Some(reply), "{name}");
    }
    let in_leaves = LEAVES.iter().enumerate().flat_map(|(at, (leaf, .., reply))| {
        let questions = if at < 3 || *reply == "NOERROR" { &QUESTIONS[..] } else { &["www +cd", "absent", "x.wild"] };
        questions.iter().map(move |question| format!("{question} ").replacen(' ', &format!(".{leaf}.test "), 1))
    });
    let others = [
        "absent.test",
        "x.absent",
        ". DNSKEY",
        "test DS",
        "secure.test DS",
        "insecure.test DS",
        "secure.test DNSKEY",
        "secure.test NS",
    ];
    let mut differences = Vec::new();
    // Unbound takes half a minute to give up on a dead server.
    for question in stated
        .filter(|(name, _)| *name != "dead")
        .map(|(name, _)| format!("www.{name}.test"))
        .chain(in_leaves)
        .chain(others.map(String::from))
    {
        let [ours, theirs, forwarded] = [OURS, UNBOUND, FORWARDING].map(|server| dig(&host, server, &question));
        differences.extend(
            (ours != theirs || forwarded != theirs)
                .then(|| format!("{question}:\nours {ours}\nUnbound {theirs}\nforwarded {forwarded}")),
        );
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));

    let _wrong = serve("127.0.0.23", &format!("forward = 'tls://{UNBOUND}#other.test'\nca = 'ca.pem'"));
    assert!(host.run("dig -r @127.0.0.23 www.secure.test").join(" ").contains("not valid for name"));
}

#[test]
#[ignore = "needs root, iproute2, dnsmasq and dig"]
fn a_subscriber_id_from_dnsmasq_gives_its_class() {
    let host = Host::new();
    let folder = Folder::with(&format!(
        "[resolver]\nlisten = '{OURS}:53'\ntrusted_forwarders = '127.0.0.0/8'\nrecords = 'who.test A 198.18.0.1'\n\
         [resolver.class.gold]\nrecords = 'who.test A 198.18.0.2'\n[class.gold]\nsubscribers = 'box-7'"
    ));
    let mut command = host.command(&format!("exec {BINARY} serve"));
    command.current_dir(&folder.0);
    let _node = Node::start(command);
    assert_eq!(folder.json("cache show who.test --client 127.0.0.1 --subscriber BOX-7")["client"]["class"], "gold");
    let flags = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces --listen-address=127.0.0.1 --add-cpe-id=Box-7";
    let mut dnsmasq = Process::start(host.command(&format!("exec dnsmasq {flags} --server={OURS}")));
    dnsmasq.expect("using nameserver");
    assert_eq!(
        [OURS, "127.0.0.1"].map(|server| host.run(&format!("dig -r +short @{server} who.test")).join("")),
        ["198.18.0.1", "198.18.0.2"]
    );
}
