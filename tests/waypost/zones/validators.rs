//! Other people's validators and signers.

use std::net::SocketAddr;
use std::process::Command;

use super::world::*;
use crate::support::host::Host;
use crate::support::node::{AUTHORITY, BINARY, Folder, Node};
use crate::support::peer::{Peer, dig, output};
use crate::support::wait_until;

/// Static, steered, wildcard, empty and non-existent.
const QUESTIONS: [&str; 11] = [
    "static A",
    "www A",
    "a.b.hop A",
    "a.wild TXT",
    "a.old TXT",
    "a.wild A",
    "www AAAA",
    "below.empty A",
    "gone A",
    "nope A",
    "a.real.wild A",
];
const SERVICES: &str = "[service.'www.example.test']\nttl = 2\nserver.a.address = '192.0.2.1'\nserver.spare = { address = '192.0.2.99', tier = 2 }\n\
                        [service.'gone.example.test']\nttl = 2\nall_down = 'empty'\nserver.a.address = '192.0.2.1'\n";

fn split(question: &str) -> [String; 2] {
    let (owner, rtype) = question.split_once(' ').unwrap();
    [name(owner).to_string(), rtype.into()]
}

fn delv(folder: &Folder, server: SocketAddr, question: &str) -> String {
    let mut command = Command::new("delv");
    let ds = folder.run("ds").stdout;
    let [_, _, _, tag, algorithm, kind, digest] = ds.split_whitespace().collect::<Vec<_>>()[..] else { panic!("{ds}") };
    folder.write("anchor", format!("trust-anchors {{ {APEX}. static-ds {tag} {algorithm} {kind} \"{digest}\"; }};"));
    command.args([
        &format!("@{}", server.ip()),
        "-p",
        &server.port().to_string(),
        "-a",
        "anchor",
        &format!("+root={APEX}"),
    ]);
    output(command.args(split(question)).current_dir(&folder.0)).join("\n")
}

/// It signs `test`.
fn parent(child_ds: &str) -> Folder {
    let folder = Folder::with(&format!("{AUTHORITY}[zone.test]\nfile = 'example.zone'\nsign = true"));
    delegate(&folder, child_ds);
    folder
}

fn delegate(parent: &Folder, ds: &str) {
    parent.write("example.zone", zone_file(2, 1, &format!("example NS ns.example\nns.example A 127.0.0.1\n{ds}")));
}

#[test]
#[ignore = "needs unbound and delv"]
fn unbound_and_delv_validate_through_a_failover_and_a_roll_of_both_keys() {
    for algorithm in ["p256", "ed25519"] {
        let above = parent("");
        let mut registry = above.serve();
        let sign = format!(
            "algorithm = '{algorithm}', validity = '2m', zsk_lifetime = '6s', ksk_lifetime = '4s', propagation = '2s'"
        );
        let folder = folder(&format!("file = 'example.zone'\nsign = {{ {sign} }}\n{SERVICES}"), "");
        folder.write("example.zone", zone_file(2, 1, RECORDS));
        folder.write(
            "waypost.toml",
            folder.read("waypost.toml").replace("threads", &format!("resolvers = '{}'\nthreads", registry.dns)),
        );
        let node = folder.serve();
        let first_ds = folder.run("ds").stdout;
        delegate(&above, &first_ds);
        registry.reload();
        let stub = |zone, at: SocketAddr| format!("stub-zone:\n name: {zone}\n stub-addr: {}@{}\n", at.ip(), at.port());
        let config = format!(
            "server:\n interface: 127.0.0.1@PORT\n username: \"\"\n chroot: \"\"\n pidfile: \"\"\n use-syslog: no\n do-ip6: no\n val-log-level: 2\n \
             do-not-query-localhost: no\n local-zone: test nodefault\n aggressive-nsec: yes\n trust-anchor: \"{}\"\n{}{}{}",
            above.run("ds").stdout.trim(),
            stub("\".\"", registry.dns),
            stub("test", registry.dns),
            stub(APEX, node.dns)
        );
        let unbound = Peer::start("unbound", &config, "start of service");
        let keys = || status(&folder)["keys"].as_array().unwrap().clone();
        let (first_tags, mut questions): (Vec<_>, _) =
            (keys().iter().map(|key| key["tag"].clone()).collect(), QUESTIONS.iter().cycle());
        let mut all_validate_until = |what: &str, is_over: &dyn Fn() -> bool| {
            let mut asked = 0;
            wait_until(what, || {
                let question = questions.next().unwrap();
                let reply = dig(unbound.address, &["+comments", "+dnssec", &split(question)[0], &split(question)[1]])
                    .join("\n");
                assert!(reply.contains(" ad;"), "{question}: {reply}");
                let verdict = delv(&folder, node.dns, question);
                assert!(verdict.contains("fully validated"), "{question}: {verdict}");
                asked += 1;
                asked >= QUESTIONS.len() && is_over()
            });
        };
        all_validate_until("the new key waits", &|| keys().iter().any(|key| key["stage"] == "ready"));
        folder.run("drain a");
        all_validate_until("the spare answers", &|| {
            dig(unbound.address, &["+short", "+answer", "www.example.test"]) == ["192.0.2.99"]
        });
        all_validate_until("the first ZSK is gone", &|| keys().iter().all(|key| key["tag"] != first_tags[1]));
        assert!(keys()[0]["tag"] == first_tags[0] && keys()[0]["stage"] == "active");
        let ds = folder.run("ds");
        assert!(ds.stdout != first_ds && ds.stderr.contains("waits for its parent"));
        delegate(&above, &ds.stdout);
        registry.reload();
        all_validate_until("the first KSK is gone", &|| keys().iter().all(|key| key["tag"] != first_tags[0]));
        all_validate_until("each has been asked again", &|| true);
    }
}

#[test]
#[ignore = "needs root and dnsviz"]
fn dnsviz_finds_no_error_and_does_find_a_wrong_ds() {
    let host = Host::new();
    let root = Folder::with(&format!("{AUTHORITY}[zone.'.']\nfile = 'example.zone'\nsign = true"));
    // It takes a name server with a private address for an error.
    host.run("ip addr add 20.0.0.1/32 dev lo; ip addr add 20.0.0.2/32 dev lo");
    let folder = folder(&format!("file = 'example.zone'\nsign = true\n{SERVICES}"), "");
    folder.write("example.zone", zone_file(300, 1, RECORDS).replace("127.0.0.1", "20.0.0.1"));
    let serve = |folder: &Folder, address| {
        folder.write("waypost.toml", folder.read("waypost.toml").replace("127.0.0.1:0", address));
        let mut command = host.command(&format!("exec {BINARY} serve"));
        command.current_dir(&folder.0);
        Node::start(command)
    };
    let mut registry = serve(&root, "20.0.0.2:53");
    let _node = serve(&folder, "20.0.0.1:53");
    folder.write(
        "anchor",
        format!(". DNSKEY 257 3 13 {}", root.json("ds")["records"][0]["public_key"].as_str().unwrap()),
    );
    folder.run("drain a");
    let mut findings = |ds: &str| {
        let delegation = format!("{APEX} NS ns.{APEX}\nns.{APEX} A 20.0.0.1\n{ds}");
        root.write("example.zone", zone_file(300, 1, &delegation).replace("127.0.0.1", "20.0.0.2"));
        registry.reload();
        let names: Vec<_> = QUESTIONS.iter().map(|question| split(question)[0].clone()).collect();
        let probe =
            format!("timeout 60 dnsviz probe -A -4 -a . -x .:ns=20.0.0.2 -R A,AAAA,TXT,CDS {APEX} {}", names.join(" "));
        host.run(&format!("cd {}; {probe} >probed; dnsviz print -t anchor -r probed", folder.0.path().display()))
            .join("\n")
    };
    // It marks what is secure with a dot, and errors and what is bogus with `!`.
    let ds = folder.run("ds").stdout;
    let found = findings(&ds);
    assert!(
        !found.contains('!') && !found.contains("\nE:") && found.matches("[.] RRSIG: example.test").count() > 30,
        "{found}"
    );
    assert!(findings(&ds.replace(" 13 2 ", " 13 2 00").replace(&ds[ds.len() - 3..], "\n")).contains("DIGEST_INVALID"));
}

#[test]
#[ignore = "needs nsd and dnssec-signzone"]
fn a_zone_signed_elsewhere_gets_the_proofs_that_nsd_gives() {
    for options in ["", "-3 -", "-3 abcd -H 3 -A"] {
        let folder =
            folder("file = 'example.zone.signed'\ntransfer_key = 'one'", &format!("{RECORDS}www A 192.0.2.1\n"));
        let script = format!(
            "dnssec-keygen -qa 13 {APEX}; dnssec-keygen -qa 13 -f KSK {APEX}; dnssec-signzone -qS {options} -o {APEX} example.zone"
        );
        output(Command::new("sh").args(["-ec", &script]).current_dir(&folder.0));
        let node = folder.serve();
        let nsd = Peer::nsd(APEX, &folder.0.path().join("example.zone.signed"));
        let more = [
            "a.open A",
            "open DS",
            "closed A",
            "closed DS",
            "far.away A",
            "away A",
            "alias A",
            "alias TXT",
            "@ DNSKEY",
            "@ TXT",
            "0 A",
        ];
        let made_up = (0..40).map(|at| format!("n{at}{} A", ["", ".empty", ".wild", ".static"][at % 4]));
        // NSD leaves out the proof for a wildcard that a DNAME leads to, and that of the encloser of `x.away` under opt-out.
        let questions = QUESTIONS.iter().filter(|question| !question.starts_with("a.old"));
        for [owner, rtype] in questions.chain(&more).map(|it| split(it)).chain(made_up.map(|it| split(&it))) {
            let [ours, theirs] = [node.dns, nsd.address].map(|server| {
                let mut lines = dig(server, &["+dnssec", "+norec", "+answer", "+authority", &owner, &rtype]);
                lines.iter_mut().for_each(|line| line.make_ascii_lowercase());
                lines.sort();
                lines
            });
            assert_eq!(ours, theirs, "{options}: {owner} {rtype}");
        }
        let ours = transfer(node.dns, None, Some("one")).unwrap();
        assert_eq!((ours.len(), &*ours[0]), (transfer(nsd.address, None, None).unwrap().len(), "SOA 1"));
    }
}
