//! Lookups that were refused or failed, in `rank`, `census passive` and `top`.

use std::io::Write;
use std::process::Command;

use crate::support::dns::ask;
use crate::support::lookups::folder;
use crate::support::node::{BINARY, Folder, Process};
use crate::support::pcap::{self, Pcap, RAW, RESOLVER};

#[test]
fn a_domain_whose_responses_are_all_failures_is_not_ranked() {
    for rcode in ["REFUSED", "SERVFAIL", "FORMERR", "NOTIMP", "NOTAUTH", "16"] {
        let failed = format!("1 1-9 www.failed.org {rcode}");
        let partly = format!("1 3-9 www.good.com {rcode}");
        let folder = folder(&[&failed, &partly, "1 1-2 www.good.com"]);
        assert_eq!(folder.ranked("in --save days", "domain hits www"), "good.com 2 1.000000", "{rcode}");
        assert_eq!(folder.ranked("days", "domain hits"), "good.com 2", "{rcode}");
        assert_eq!(folder.ranked("in --level tld", "domain hits"), "com 2", "{rcode}");
    }
}

#[test]
fn nor_is_it_ranked_for_the_refusals_that_a_rate_limit_dropped() {
    let mut capture = Pcap::new(RAW);
    for network in 0..20 {
        let client = format!("10.1.{network}.1");
        let query = pcap::query(network, "flooded.com", "A");
        capture.frame(&pcap::udp(&client, 40_000, RESOLVER, 53, &query));
        if network % 5 == 4 {
            let mut refusal = query;
            refusal[2..4].copy_from_slice(&[0x80, 5]);
            capture.frame(&pcap::udp(RESOLVER, 53, &client, 40_000, &refusal));
        }
    }
    capture.lookups(&["good.com A 192.0.2.1", "good.com A -", "quiet.com A -"]);
    let folder = Folder::with("");
    folder.write("in", &capture.bytes);
    assert_eq!(folder.ranked("in", "domain hits"), "good.com 2; quiet.com 1");
}

#[test]
fn each_daemons_log_of_a_failure_keeps_it_out_of_the_ranking() {
    let bind = "named[1]: client @0x1 10.0.0.1#1 (no.com): query: no.com IN A + (10.0.0.53)
        named[1]: client @0x2 10.0.0.2#2 (good.com): query: good.com IN A + (10.0.0.53)
        named[1]: client @0x3 10.0.0.3#3 (good.com): query: good.com IN A + (10.0.0.53)
        named[1]: client @0x1 10.0.0.1#1 (no.com): query (cache) 'no.com/A/IN' denied
        named[1]: client @0x1 10.0.0.1#1 (no.com): query failed (REFUSED) for no.com/IN/A at query.c:5691
        named[1]: client @0x3 10.0.0.3#3 (good.com): query failed (timed out) for good.com/IN/A at query.c:7837";
    let unbound = "unbound: [1:0] info: 10.0.0.1 no.com. A IN
        unbound: [1:0] info: 10.0.0.1 no.com. A IN REFUSED 0.000000 1 12
        unbound: [1:0] info: 10.0.0.2 good.com. A IN NOERROR 0.000000 1 40";
    let dnsmasq = "dnsmasq[1]: query[A] no.com from 10.0.0.1
        dnsmasq[1]: config error is REFUSED (EDE: not ready)
        dnsmasq[1]: query[A] good.com from 10.0.0.2
        dnsmasq[1]: cached good.com is 192.0.2.1";
    for log in [bind, unbound, dnsmasq] {
        let folder = Folder::with("");
        folder.write("in", log.lines().map(|line| format!("2026-03-02T10:00:00Z fw {line}\n")).collect::<String>());
        assert_eq!(folder.ranked("in", "domain hits"), "good.com 1", "{log}");
    }
}

#[test]
fn a_node_does_not_rank_the_domains_that_it_refuses() {
    let folder =
        Folder::with("[authority]\nlisten = '127.0.0.1:0'\n[zone.'own.com']\nfile = 'example.zone'\n[traffic]\n");
    let node = folder.serve();
    for name in ["ns.own.com.", "www.other.com.", "www.other.com."] {
        ask(node.dns, name, None);
    }
    assert_eq!(folder.ranked("", "domain hits"), "own.com 1");
}

#[test]
fn a_failure_is_no_refill_of_a_cache() {
    let folder = folder(&["1 1 www.a.com", "2 1 www.a.com", "1 2 www.a.com REFUSED", "2 2 www.a.com SERVFAIL"]);
    let census = folder.json("census passive in --name www.a.com --type AAAA --ttl 300");
    assert_eq!(pcap::column(&census["estimates"], "resolver"), "10.0.1.1");
}

#[test]
fn piped_top_gives_no_response_codes_that_it_has_not_counted() {
    let folder = folder(&["1 1-3 a.com REFUSED", "1 1 b.com", "1 1 c.com 16"]);
    let ran = folder.run("top in --format csv");
    assert!(!ran.stdout.contains("Rcode") && ran.stderr.contains("Responses are not being counted"), "{}", ran.stdout);
    let counted = folder.run("top in -Q -R --format csv");
    assert!(counted.stdout.contains("Rcode,REFUSED,3\n") && counted.stdout.contains("Rcode,NOERROR,1\n"));
    assert_eq!(counted.stderr, "");
    assert!(folder.run("top in -f refused --format csv").stdout.contains("Rcode,REFUSED,3\n"));
}

#[test]
#[ignore = "needs script, of util-linux"]
fn tops_views_say_when_they_lack_responses() {
    let folder = folder(&["1 1-3 a.com REFUSED"]);
    folder.write("queries", "time,client,name\n1800000000,10.0.0.1,a.com\n");
    for (arguments, key, wanted) in [
        ("in", 'r', "Responses are not being counted"),
        ("in -R", 'r', "Refused"),
        ("queries -Q -R", 'r', "The input has had no response"),
        ("queries -Q -R", 'd', "The input has had no response"),
        ("queries -R", '1', "The input has had no response"),
        ("queries", 'b', "The input has had no response"),
        ("queries", 'k', "kinds go by the name alone"),
    ] {
        // The screen is drawn without line ends, so each move of the cursor is made one.
        let session = format!(
            "script -qfc 'stty cols 100 rows 30; exec {BINARY} top {arguments}' /dev/null | stdbuf -o0 tr '\\033' '\\n'"
        );
        let mut command = Command::new("sh");
        command.args(["-c", &session]).current_dir(&folder.0);
        let mut top = Process::start(command);
        let mut keys = top.child.stdin.take().unwrap();
        top.expect("end of input");
        write!(keys, "{key}").unwrap();
        let shown = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| top.expect(wanted)));
        write!(keys, "q").unwrap();
        assert!(top.child.wait().unwrap().success() && shown.is_ok(), "{arguments}, key {key}");
    }
}

#[test]
#[ignore = "needs script, of util-linux"]
fn top_ends_when_its_terminal_goes() {
    let folder = folder(&["1 1 a.com"]);
    let mut command = Command::new("script");
    let session = format!("stty cols 100 rows 30; echo $$ >pid; exec {BINARY} top in");
    command.args(["-qfc", &session, "screen"]).current_dir(&folder.0);
    folder.write("screen", "");
    let terminal = Process::start(command);
    crate::support::wait_until("it has drawn", || folder.read("screen").contains("end of input"));
    drop(terminal);
    let status = format!("/proc/{}/status", folder.read("pid").trim());
    let has_ended = || std::fs::read_to_string(&status).ok().is_none_or(|status| status.contains("zombie"));
    crate::support::wait_until("it has ended", has_ended);
}
