//! Measuring across real delay, loss and routers, in network namespaces; and Debian's snmpd and vsftpd.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::measuring::checked;
use crate::support::host::Host;
use crate::support::node::{BINARY, EXAMPLE, Folder, Node, Process};

use crate::support::{ports, wait_until};

#[path = "../../bench/src/mmdb.rs"]
pub mod mmdb;

/// A node has a link from each of three sites to a router; site a's has 30 ms of delay each way. Behind the router are
/// the sites' `ping` addresses, and four resolvers that each answer one method less than the last.
#[test]
#[ignore = "needs root, iproute2, nftables, vde-switch, vde-wirefilter and dig"]
fn answers_follow_the_wire_and_leave_a_site_that_loses_packets() {
    let [node, router, far] = [(); 3].map(|()| Host::new());
    let folder = Folder::with("");
    let hub = folder.0.path().join("hub").display().to_string();
    let _hub = Process::start(router.command(&format!("exec vde_switch --hub --tap at-a --sock {hub}")));
    wait_until("the hub is there", || {
        folder.0.path().join("hub/ctl").exists()
            && router.command("ip link show at-a").output().unwrap().status.success()
    });
    let _wire = Process::start(router.command(&format!("exec wirefilter -v {hub}:tap://to-a -d 30")));
    wait_until("the wire is there", || router.command("ip link show to-a").output().unwrap().status.success());
    router.run(&format!(
        "ip link set at-a netns {0}; for s in b c; do ip link add to-$s type veth peer name at-$s netns {0}; done
         ip link add to-far type veth peer name far netns {1}
         n=1; for s in a b c far; do ip address add 10.$n.0.1/24 dev to-$s; ip link set to-$s up; n=$((n+1)); done
         ip route add 198.18.0.0/15 via 10.4.0.2; echo 1 >/proc/sys/net/ipv4/ip_forward; echo 0 >/proc/sys/net/ipv4/icmp_ratelimit",
        node.id(), far.id()
    ));
    node.run(
        "n=1; for s in a b c; do ip address add 10.$n.0.2/24 dev at-$s; ip link set at-$s up; echo 0 >/proc/sys/net/ipv4/conf/at-$s/rp_filter
           ip route add default via 10.$n.0.1 table $n; ip rule add from 10.$n.0.2 table $n; n=$((n+1)); done
         echo 0 >/proc/sys/net/ipv4/conf/all/rp_filter",
    );
    far.run(
        "ip address add 10.4.0.2/24 dev far; ip link set far up; ip route add default via 10.4.0.1; echo 0 >/proc/sys/net/ipv4/icmp_ratelimit
         for a in 18.1.1 18.2.1 18.3.1 18.4.1 19.0.1 19.0.2; do ip address add 198.$a/32 dev far; done
         nft 'add table ip t; add chain ip t in { type filter hook input priority 0; }
              add rule ip t in ip daddr 198.18.2.0-198.18.4.255 icmp type echo-request drop
              add rule ip t in ip daddr 198.18.4.1 udp sport != 53 drop'",
    );
    let resolver = Folder::with(&format!("[authority]\nlisten = '198.18.2.1:53'\n{EXAMPLE}"));
    let serve = |host: &Host, folder: &Folder| {
        Node::start(host.command(&format!("cd {}; exec {BINARY} serve", folder.0.path().display())))
    };
    let _resolver = serve(&far, &resolver);

    folder.write("geo", mmdb::of(&[1, 2, 3, 4].map(|network| ([198, 18, network, 0].into(), [50.0, 8.0]))));
    folder.write("waypost.toml", format!(
        "geo = 'geo'\nmeasure.loss.every = '2s'\n[authority]\nlisten = '10.3.0.2:53'\n{EXAMPLE}\
         [probe]\nnetworks = '198.18.0.0/16'\nsources = {{ a = '10.1.0.2', b = '10.2.0.2', c = '10.3.0.2' }}\n\
         [site.a]\nlocation = [50, 8]\nping = '198.19.0.1'\n[site.b]\nlocation = [41, -4]\nping = '198.19.0.2'\n[site.c]\n\
         [service.'www.example.test'.server]\na = {{ address = '198.19.0.1', site = 'a' }}\nb = {{ address = '198.19.0.2', site = 'b' }}"
    ));
    let _node = serve(&node, &folder);
    let answer =
        |resolver: u8| far.run(&format!("dig -r +short -b 198.18.{resolver}.1 @10.3.0.2 www.example.test")).concat();
    assert_eq!([1, 2, 3, 4].map(answer), ["198.19.0.1"; 4]);
    wait_until("each resolver is sent to the site that is nearer on the wire", || {
        [1, 2, 3, 4].map(answer) == ["198.19.0.2"; 4]
    });

    let score = |resolver: u8| {
        folder.json(&format!("explain www.example.test --client 198.18.{resolver}.1"))["servers"][0]["score"].clone()
    };
    for (resolver, source) in [(1, "measured"), (2, "measured"), (3, "measured"), (4, "partial")] {
        let score = score(resolver);
        assert!(
            score["latency_source"] == source && (55.0..200.0).contains(&score["round_trip_ms"].as_f64().unwrap()),
            "{score}"
        );
    }
    let tally = |method: &Value| {
        format!("{} {} {} {}", method["method"].as_str().unwrap(), method["full"], method["partial"], method["silent"])
    };
    wait_until("each method has had its turn", || {
        folder.json("status")["methods"].as_array().unwrap()[..4].iter().map(tally).eq([
            "ping 1 0 3",
            "ptr 1 0 2",
            "udp 1 0 1",
            "ttl 0 1 0",
        ])
    });

    // Site b loses every tenth packet to it, and of its own probe's.
    router.run(
        "nft 'add table ip t; add chain ip t through { type filter hook forward priority 0; }
              add rule ip t through ip daddr 198.19.0.2 numgen inc mod 10 0 drop; add rule ip t through ip saddr 10.2.0.2 ip protocol icmp numgen inc mod 10 0 drop'",
    );
    wait_until("answers leave the site that loses packets", || (0..5).all(|_| answer(1) == "198.19.0.1"));
    let sites = &folder.json("status")["sites"];
    assert!(sites[0]["loss_percent"].as_f64() < Some(1.0) && sites[1]["loss_percent"].as_f64() > Some(2.0), "{sites}");
}

#[test]
#[ignore = "needs root, iproute2 and dig"]
fn without_a_raw_socket_ping_is_named_once_and_the_other_methods_carry_on() {
    let plan = "[probe]\nnetworks = '127.0.0.0/8'\n[site.a]\n[site.b]\n[service.'www.example.test'.server]\n\
                a = { address = '127.0.0.1', site = 'a' }\nb = { address = '127.0.0.2', site = 'b' }";
    let host = Host::new();
    let folder = Folder::with(&format!("node.site = 'a'\n[authority]\nlisten = '127.0.0.1:53'\n{EXAMPLE}{plan}"));
    let mut node = Node::start(
        host.command(&format!("cd {}; exec setpriv --bounding-set -net_raw {BINARY} serve", folder.0.path().display())),
    );
    wait_until("three networks are measured", || {
        host.run("for n in 1 2 3; do dig -r +short -b 127.0.$n.1 @127.0.0.1 www.example.test; done");
        folder.json("status")["nodes"][0]["measured_networks"] == 3
    });
    node.process.stop();
    node.process.expect("waypost has stopped");
    assert_eq!(node.process.log.matches("grant CAP_NET_RAW").count(), 1, "{}", node.process.log);
}

fn snmpd(port: u16) -> (Process, Folder) {
    let folder = Folder::with("");
    folder.write("conf", "rocommunity secret 127.0.0.1\ncreateUser ops SHA-256 password1 AES password2\nrouser ops priv\nsysName edge\noverride .1.3.6.1.4.1.8072.9.1.0 integer 42\n");
    let mut command = Command::new("snmpd");
    command
        .args(["-f", "-Le", "-C", "-c", "conf", "-I", "-smux", &format!("udp:127.0.0.1:{port}")])
        .env("SNMP_PERSISTENT_DIR", folder.0.path())
        .env("MIBS", "")
        .current_dir(&folder.0);
    let mut process = Process::start(command);
    process.expect("NET-SNMP version");
    (process, folder)
}

#[test]
#[ignore = "needs snmpd"]
fn snmpd_gives_a_load_in_both_versions_and_a_wrong_secret_is_named_once() {
    let port = ports::port();
    let _agent = snmpd(port);
    let snmp = |keys: &str| format!("{{ kind = 'snmp', port = {port}, every = '100ms', timeout = '1s', {keys} }}");
    let figure = "oid = '1.3.6.1.4.1.8072.9.1.0'";
    let user = "user = 'ops', auth = 'sha-256', privacy_password = 'password2'";
    let (folder, mut node, servers) = checked(&[
        snmp(&format!("community = 'secret', {figure}")),
        snmp(&format!("{user}, auth_password = 'password1', {figure}")),
        snmp("community = 'secret', oid = '1.3.6.1.2.1.1.5.0', expect = 'core'"),
        snmp(&format!("{user}, auth_password = 'mistaken', oid = '1.3.6.1.2.1.1.3.0'")),
        format!(
            "[{}, {}]",
            snmp("community = 'mistaken', oid = '1.3.6.1.2.1.1.7.0'"),
            snmp("community = 'secret', oid = '1.3.6.1.2.1.1.5.0', expect = 'edge'")
        ),
    ]);
    assert_eq!(crate::support::pcap::column(&servers.clone().into(), "health"), "up up down down unknown");
    assert!(servers[0]["load"] == 42.0 && servers[1]["load"] == 42.0 && servers[4]["in_use"] == true);
    wait_until("the checks have been repeated", || {
        folder.json("status")["nodes"][0]["counters"]["checks"]["passed"].as_u64() > Some(60)
    });
    assert!(!folder.run("status --format json").stdout.contains("mistaken"));
    node.process.stop();
    node.process.expect("waypost has stopped");
    assert_eq!(
        ["`community` is wrong", "a password is wrong"].map(|cause| node.process.log.matches(cause).count()),
        [1, 1],
        "{}",
        node.process.log
    );
}

#[test]
#[ignore = "needs snmpd"]
fn a_sites_link_is_read_from_its_switch_through_a_restart() {
    let port = ports::port();
    let agent = snmpd(port);
    // snmpInPkts, which only this node's own requests move.
    let switch = format!(
        "{{ address = '127.0.0.1', port = {port}, community = 'secret', oids = '1.3.6.1.2.1.11.1.0', every = '200ms', timeout = '200ms' }}"
    );
    let loopback =
        format!("{{ address = '127.0.0.1', port = {port}, community = 'secret', interfaces = 1, every = '4s' }}");
    let folder = Folder::with_plan(&format!(
        "[site.a]\nlink = '100 bit/s'\nswitches = {switch}\n[site.b]\nlink = '1 Gbit/s'\nswitches = {loopback}"
    ));
    let mut node = folder.serve();
    let percent = |site: usize| folder.json("status")["sites"][site]["link_percent"].as_f64();
    wait_until("both links have a figure", || {
        percent(0).is_some_and(|percent| (25.0..70.0).contains(&percent)) && percent(1) > Some(0.0)
    });
    drop(agent);
    node.process.expect("gives no figure");
    wait_until("the figure is stale", || percent(0).is_none());
    let _agent = snmpd(port);
    wait_until("it has one again", || percent(0).inspect(|percent| assert!(*percent < 200.0, "{percent}")).is_some());
}

#[test]
#[ignore = "needs root and vsftpd"]
fn vsftpd_passes_while_it_runs() {
    let port = ports::port();
    let home = Folder::with("");
    home.write("conf", format!("listen=YES\nlisten_address=127.0.0.1\nlisten_port={port}\nanonymous_enable=YES\nsecure_chroot_dir={}\nseccomp_sandbox=NO\n", home.0.path().display()));
    let mut command = Command::new("vsftpd");
    command.arg(home.0.path().join("conf")).stdin(Stdio::null());
    let server = Process::start(command);
    let (folder, ..) = &checked(&[format!("{{ kind = 'ftp', port = {port}, every = '50ms' }}")]);
    wait_until("it is up", || folder.json("status")["servers"][0]["health"] == "up");
    drop(server);
    wait_until("it is down", || folder.json("status")["servers"][0]["health"] == "down");
}
